"""Gains in any small game, from the Markov chain of one agent's state and the counts of the others.

The deviator does not see those counts, so its best policy is searched for, by branch and bound. One who sees them gives
the bound.
"""

import math
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from mfoml_torch.simulation.nash import lattice
from mfoml_torch.simulation.nash.profile import CHUNK_ENTRIES, Bounds, Profile, chunk_size, met
from mfoml_torch.simulation.nash.ties import Counted

_MAX_WORK, _MAX_ENTRIES = 6e9, 2**26
_SEARCH_WORK, _SEARCH_ENTRIES = 2e10, 2**24


def _groups(profile: Profile, kind: int) -> dict[int, int]:
    """Return how many of the others play each policy."""
    sizes = profile.sizes.new_zeros(len(profile.policies)).index_add(0, profile.policy_of, profile.others(kind))
    return {policy: size for policy, size in enumerate(sizes.tolist()) if size}


def fits(counted: Counted, profile: Profile) -> bool:
    """Tell whether the chains of all kinds are affordable."""
    (horizon, n_states, n_actions), work = counted.game.shape, 0.0
    pairs = n_states * n_actions
    for kind in range(len(profile.sizes)):
        sizes = _groups(profile, kind).values()
        cases, counts = (math.prod(lattice.n_spreads(size, width) for size in sizes) for width in (pairs, n_states))
        per_case = (
            pairs * counted.game.moves.n_next + counts * n_states + sum(lattice.work(size, n_states) for size in sizes)
        )
        work += horizon * cases * pairs * (per_case + counted.overhead)
        lattices = sum(lattice.work(size, pairs) for size in sizes)
        entries = max(horizon * counts * counts * n_states * pairs, 4 * lattices, 4 * cases * pairs)
        if work > _MAX_WORK or entries > _MAX_ENTRIES:
            return False
    return True


class Chain:
    """What an agent of one `kind` faces. C is the number of ways in which the others can be spread over the states.

    Attributes:
        start: `[C, S]`, the law of the others' counts and the own state at t = 0.
        rewards: T tables `[C, S, A]`, discounted.
        moves: T − 1 tables `[C, S, A, C, S]`.
        independent: Whether every flow that can occur was seen to give the same kernel.
    """

    def __init__(self, counted: Counted, profile: Profile, kind: int) -> None:
        self.counted, game = counted, counted.game
        (horizon, n_states, n_actions), device = game.shape, profile.policies.device
        self.game, self.allowed, groups = game, game.allowed, _groups(profile, kind)
        self.policy = profile.policies[profile.policy_of[kind]]
        self._by_state = [lattice.Lattice(size, n_states, device) for size in groups.values()]
        self._by_pair = [lattice.Lattice(size, n_states * n_actions, device) for size in groups.values()]
        self._policies = [profile.policies[policy] for policy in groups]
        laws = []
        for policy, spreads in zip(groups, self._by_state, strict=True):
            sizes = profile.others(kind) * (profile.policy_of == policy)
            laws.append(spreads.distribution(profile.initials.repeat_interleave(sizes, 0)[None]))
        self.start = _product(laws, self.policy.new_ones(1, 1)).T * profile.initials[kind]
        self.rewards: list[Tensor] = []
        self.moves: list[Tensor] = []
        self.independent, possible = True, self.start > 0
        for t in range(horizon):
            self._add_step(t, possible, t < horizon - 1)
            possible = self.moves[-1].sum((0, 1, 2)) > 0 if self.moves else possible

    def gain(self) -> Bounds:
        """Return what the best deviation earns above the agent's own policy. The ends differ if the search is cut."""
        laws = [self.start]
        for moves, step in zip(self.moves, self.policy, strict=False):
            laws.append(torch.einsum("cs,sa,csadn->dn", laws[-1], step, moves))
        own = sum(
            (law.unsqueeze(-1) * step * r).sum() for law, step, r in zip(laws, self.policy, self.rewards, strict=True)
        )
        # If nobody's moves depend on anybody's, the counts can be averaged out, and the bound is reached.
        rewards = self.rewards
        if self.independent:
            rewards = [
                torch.einsum("c,csa->sa", law.sum(1), r).expand_as(r) for law, r in zip(laws, rewards, strict=True)
            ]
        q = [rewards[-1]]
        for t in reversed(range(len(self.moves))):
            values = q[0].masked_fill(~self.allowed[t + 1], -torch.inf).amax(-1)
            q.insert(0, rewards[t] + torch.einsum("csadn,dn->csa", self.moves[t], values))
        size = self.start.numel() * self.policy.shape[-1]
        width = int(max(1, min(_SEARCH_WORK / (len(q) * size * self.start.numel()), _SEARCH_ENTRIES / size)))
        found, bound = self._search(rewards, q, 1, -math.inf)
        if bound > found:
            found, bound = self._search(rewards, q, width, found)
        return Bounds(max(found - float(own), 0), max(bound - float(own), 0))

    def _search(self, rewards: list[Tensor], q: list[Tensor], width: int, found: float) -> Bounds:
        """Fix one step and state at a time, keeping the `width` best partial policies that may beat `found`."""
        laws, earned, dropped = self.start[None], self.start.new_zeros(1), -math.inf
        rounding = 1e-13 * max(float(x.abs().max()) for x in q)
        for t, allowed in enumerate(self.allowed):
            hopes = torch.einsum("ncs,csa->nsa", laws, q[t]).masked_fill(~allowed, -torch.inf)
            best, actions = hopes.max(-1)
            bounds, parents = earned + best.sum(-1), torch.arange(len(laws), device=laws.device)
            if t == len(self.moves):
                found = max(found, bounds.max().item())
                break
            losses = best.unsqueeze(-1) - hopes
            # In a state that it cannot be in, one action is enough.
            losses.masked_fill_((laws.sum(1) == 0).unsqueeze(-1) & (one_hot(actions, hopes.shape[-1]) == 0), torch.inf)
            for state in range(hopes.shape[1]):
                children = (bounds.unsqueeze(-1) - losses[parents, state]).flatten()
                bounds, order = children.sort(descending=True, stable=True)
                kept = int((bounds > found + rounding).sum())
                dropped = max(dropped, bounds[width].item()) if kept > width else dropped
                bounds, order = bounds[: min(kept, width)], order[: min(kept, width)]
                parents, actions = parents[order // hopes.shape[-1]], actions[order // hopes.shape[-1]]
                actions[:, state] = order % hopes.shape[-1]
            if not len(bounds):
                break
            played = laws[parents].unsqueeze(-1) * one_hot(actions, hopes.shape[-1]).unsqueeze(1)
            earned = earned[parents] + torch.einsum("ncsa,csa->n", played, rewards[t])
            laws = torch.einsum("ncsa,csadm->ndm", played, self.moves[t])
        return Bounds(found, dropped if dropped > found + rounding else found)

    def _add_step(self, t: int, possible: Tensor, moving: bool) -> None:
        """Tabulate a step, for the counts and own states `[C, S]` that are `possible`."""
        n_counts, (n_states, n_actions) = len(possible), self.policy.shape[1:]
        n_pairs, (counts, origins, probabilities, members) = n_states * n_actions, self._choices(t)
        cases = (possible[origins].unsqueeze(-1) & self.allowed[t]).flatten(1).nonzero()
        rewards, first = probabilities.new_zeros(n_counts * n_pairs), None
        moves = probabilities.new_zeros(n_counts * n_pairs, n_counts * n_states * moving)
        size = min(chunk_size(self.game, moving), CHUNK_ENTRIES // (n_states * (n_counts + members.shape[1])) + 1)
        for rows, pairs in (part.T for part in cases.split(size)):
            earned, kernels = met(self.counted, t, counts, rows, pairs, moving)
            places = origins[rows] * n_pairs + pairs
            rewards.index_add_(0, places, probabilities[rows] * earned, alpha=self.game.timeline.plain_discount**t)
            if moving:
                first = kernels[:1] if first is None else first
                self.independent &= bool((kernels == first).all())
                *others, own = self._rows(kernels, torch.cat([members[rows], pairs[:, None]], 1)).split(
                    [*self._sizes, 1], 1
                )
                laws = [spreads.distribution(group) for spreads, group in zip(self._by_state, others, strict=True)]
                moves.index_add_(0, places, _product([*laws, own[:, 0]], probabilities[rows, None]))
        self.rewards.append(rewards.view(n_counts, n_states, n_actions))
        if moving:
            self.moves.append(moves.view(n_counts, n_states, n_actions, n_counts, n_states))

    @property
    def _sizes(self) -> list[int]:
        return [int(spreads.counts[0].sum()) for spreads in self._by_state]

    def _choices(self, t: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return each way `[B]` for the others to choose their actions.

        That is their counts by pair `[B, S·A]`, the index of their counts by state, its probability given those, and
        each one's pair `[B, N − 1]`.
        """
        shape, device = self.policy.shape[1:], self.policy.device
        counts = torch.zeros(1, shape.numel(), dtype=torch.long, device=device)
        origins, probabilities, members = counts[:, 0], self.policy.new_ones(1), counts[:, :0]
        for states, pairs, policy in zip(self._by_state, self._by_pair, self._policies, strict=True):
            spread, by_state = pairs.counts.to(policy), pairs.counts.unflatten(1, shape).sum(-1)
            logs = (by_state.to(policy) + 1).lgamma().sum(-1) + (
                spread.xlogy(policy[t].flatten()) - (spread + 1).lgamma()
            ).sum(-1)
            old, new = torch.cartesian_prod(torch.arange(len(counts), device=device), logs.isfinite().nonzero()[:, 0]).T
            own = torch.arange(shape.numel(), device=device).repeat(len(logs)).repeat_interleave(pairs.counts.flatten())
            counts, probabilities = counts[old] + pairs.counts[new], probabilities[old] * logs[new].exp()
            origins = origins[old] * len(states.counts) + states.index(by_state)[new]
            members = torch.cat([members[old], own.view(len(logs), -1)[new]], 1)
        return counts, origins, probabilities, members

    def _rows(self, kernels: Tensor, pairs: Tensor) -> Tensor:
        """Return the next state's law `[B, agents, S]` for agents at `pairs` `[B, agents]`."""
        rows, successors = kernels.take_along_dim(pairs.unsqueeze(-1), 1), self.game.moves.successors
        if successors is None:
            return rows
        return rows.new_zeros(*pairs.shape, len(successors)).scatter_add_(2, successors.flatten(0, 1)[pairs], rows)


def _product(laws: list[Tensor], weights: Tensor) -> Tensor:
    """Return the joint law `[B, C₁·C₂…]` of independent `laws` `[B, Cᵢ]`, times `weights` `[B, 1]`."""
    return reduce(lambda joint, law: (joint.unsqueeze(-1) * law.unsqueeze(-2)).flatten(1), laws, weights)
