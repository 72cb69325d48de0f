"""A 95% interval for the gain, from simulated episodes.

A first sample picks a deviation. Fresh replicates value it, which gives the lower end. Each also values the best reply
to its own noise, which is biased upward and gives the upper end.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfoml_torch.engine.distributions import proportional
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.kernels import Kernel, kernel_of
from mfoml_torch.engine.mdp import MDP
from mfoml_torch.game.forms import Form
from mfoml_torch.simulation.nash.profile import CHUNK_ENTRIES, Bounds, Profile, chunk_size, met
from mfoml_torch.simulation.nash.ties import Counted
from mfoml_torch.simulation.sampling import draw, moved, tally

_WORK, _MAX_COST = 1e7, 2e8
_REPLICATES, _FEWEST, _MOST = 32, 32, 8000


class _Episodes(NamedTuple):
    """What a deviator would meet in each pair, as E problems, and the states `[E, T]` in which it really was."""

    mdp: MDP
    states: Tensor


class _Coupled(Exception):
    """An episode has shown that the transitions depend on the flow."""


class Sampler:
    """Simulates the agents of a `profile`, in at most `max_episodes` at once."""

    def __init__(self, counted: Counted, profile: Profile, max_episodes: int, seed: int) -> None:
        self.profile, self.counted, self.game, self.max_episodes = profile, counted, counted.game, max_episodes
        self.seed, self.generator = seed, torch.Generator()

    def bounds(self, episodes: int | None) -> Bounds:
        """Return the interval, from about `episodes` episodes: by default a second's worth, or the fewest that do."""
        try:  # first as if the transitions ignored the flow, which is far cheaper and gives a narrower interval
            return self._bounds(episodes, Evaluation(self.game, self.game.uniform()).kernels)
        except _Coupled:
            return self._bounds(episodes, None)

    def _bounds(self, episodes: int | None, kernels: Sequence[Kernel] | None) -> Bounds:
        self.kernels, n_agents = kernels, self.profile.n_agents
        horizon, pairs = self.game.shape[0], self.game.allowed[0].numel()
        entries = horizon * pairs * (1 if kernels is not None else 1 + self.game.moves.n_next)
        self.batch = max(1, min(self.max_episodes, CHUNK_ENTRIES // entries))
        cost = horizon * n_agents + (entries + horizon * self.counted.overhead) * pairs / 16
        if cost > _MAX_COST:
            raise ValueError(
                f"env: sampling {n_agents:,} agents, {horizon:,} steps and {pairs:,} pairs would take too long. "
                "Declare depends_on on the modules, or use exploitability."
            )
        self.generator.manual_seed(self.seed)
        episodes = max(_FEWEST, episodes or min(_MOST, int(_WORK / cost)))
        pilot = self._mean(self._agents(episodes // 2))
        if self.kernels is None:
            agents = self._agents(max(_FEWEST, episodes // 4))
            ends = torch.cat([self._coupled(part, pilot) for part in agents.split(self.batch)])
        else:
            agents = self._agents(_REPLICATES)
            ends = torch.stack([self._free(agent.expand(episodes // _REPLICATES), pilot) for agent in agents])
        # What the pilot says of each kind takes out the spread between agents.
        kinds = torch.arange(len(self.profile.sizes), device=agents.device).split(self.batch)
        expected = torch.cat([pilot.gap(self.profile.flows(pilot, part)) for part in kinds])
        ends += (self.profile.mean(expected) - expected[self.profile.kind_of[agents]]).unsqueeze(-1)
        # 2.04 is Student's t for 32 replicates, and rounding gets a margin too.
        margins = 2.04 * ends.std(0) / len(ends) ** 0.5 + 1e-12 * pilot.optimal_q.amax(-1).abs().max()
        margins += 3 / (len(ends) if self.kernels is None else episodes) * self._most_at_stake(pilot, episodes)
        (lower, upper), (below, above) = ends.mean(0).tolist(), margins.tolist()
        return Bounds(max(min(lower - below, upper - above), 0), max(upper + above, lower + below, 0))

    def _most_at_stake(self, pilot: MDP, episodes: int) -> float:
        """Return how far a gain could move if a module that jumps met a crowd that no episode has shown.

        What comes three times in as many episodes is missed one time in 20. Its size is taken from crowds that
        stand in a single pair, since those pass any threshold on a share.
        """
        jumps, steps = {name: form > Form.CONTINUOUS for name, form in self.counted.forms.items()}, []
        if not any(jumps.values()):
            return 0.0
        values = pilot.optimal_q.amax(-1)
        live = self.game.timeline.reachable(self.game.inflow, pilot.kernels, self.game.allowed)
        for t, pairs in enumerate(live.flatten(1)):
            moving = jumps["transition"] and t < self.game.timeline.n_moves
            crowded = (pairs & self.profile.policies[:, t].any(0).flatten().bool()).nonzero()[:, 0]
            tried = crowded[torch.randperm(len(crowded), generator=self.generator)[:episodes].to(crowded.device)]
            most = values.new_zeros(())
            for part in tried.split(max(1, self.batch // (1 + self.game.moves.n_next * moving))):
                rewards, moves = self._tables(t, self._crowds(part, crowded), moving)
                change = (rewards - pilot.rewards[t]) * jumps["reward"]
                if moving:
                    later = kernel_of(moves, self.game.moves.successors).expect(values[t + 1])
                    change += self.game.timeline.plain_discount * (later - pilot.kernels[t].expect(values[t + 1]))
                most = most.maximum(change[:, live[t]].abs().max())
            steps.append(most)
        return self.game.timeline.total(torch.stack(steps)).item()

    def _crowds(self, pairs: Tensor, used: Tensor) -> Tensor:
        """Return counts `[B, S·A]` of N − 1 agents, with a whole population at each of the flat `pairs` `[B]`.

        Any other population stands at the first of its pairs that are `used`, which ascend.
        """
        sizes, n_pairs = self.counted.sizes.clone(), self.game.allowed[0].numel()
        sizes[sizes.argmax()] -= 1
        block = n_pairs // len(sizes)
        firsts = used[torch.searchsorted(used, block * torch.arange(len(sizes), device=used.device))]
        return tally(firsts.expand(len(pairs), -1).scatter(1, pairs[:, None] // block, pairs[:, None]), n_pairs, sizes)

    def _free(self, agents: Tensor, pilot: MDP) -> Tensor:
        """Return one replicate's two gains, for an agent who does not move the others."""
        mdp, kind = self._mean(agents), self.profile.kind_of[agents[:1]]
        deviating = replace(self.profile, policies=pilot.best_policy()[None], policy_of=0 * self.profile.policy_of)
        own, chosen = self.profile.flows(mdp, kind), deviating.flows(mdp, kind)
        return torch.cat([mdp.gap(own) - mdp.gap(chosen), mdp.gap(own)])

    def _coupled(self, agents: Tensor, pilot: MDP) -> Tensor:
        """Return the two gains `[E, 2]` of each episode, replayed with the same random numbers for each behaviour.

        For the upper end, the deviator knows the flows to come, and picks among those that the behaviours lead to.
        """
        kinds, game, seed = self.profile.kind_of[agents], self.game, self._seed()
        random = torch.rand(2, len(agents), *game.shape, generator=self.generator).to(pilot.rewards) ** 8
        own, values = self.profile.policies[self.profile.policy_of[kinds]], pilot.optimal_q.amax(-1)
        worth, hindsight, every = [], [], torch.arange(len(agents), device=agents.device)
        for behaviour in (own, pilot.best_policy().expand_as(own), *proportional(random, game.allowed)):
            mdp, states = self._played(agents, behaviour, seed)
            # A return is the first value plus each step's advantage, which leaves out most of the noise.
            advantages = (behaviour * mdp.q_values(lambda t, _: values[t])).sum(-1) - values
            worth.append(mdp.timeline.total(advantages.take_along_dim(states.unsqueeze(-1), -1)[..., 0]))
            hindsight.append((mdp.optimal_q[:, 0].amax(-1) - values[0])[every, states[:, 0]])
        return torch.stack([worth[1], torch.stack(hindsight).amax(0)], -1) - worth[0].unsqueeze(-1)

    def _mean(self, agents: Tensor) -> MDP:
        """Return the mean problem of deviating `agents` `[E]`, each in an episode of its own."""
        sums: list[Any] = []
        for part in agents.split(self.batch):
            own = self.profile.policies[self.profile.policy_of[self.profile.kind_of[part]]]
            mdp = self._played(part, own, self._seed()).mdp
            tables = [mdp.rewards, *(kernel.probabilities for kernel in mdp.kernels if self.kernels is None)]
            sums = [total + x.sum(0) / len(agents) for total, x in zip(sums or [0] * len(tables), tables, strict=True)]
        return replace(
            mdp, rewards=sums[0], kernels=self.kernels or [kernel_of(x, self.game.moves.successors) for x in sums[1:]]
        )

    def _played(self, agents: Tensor, behaviours: Tensor, seed: int) -> _Episodes:
        """Play E episodes, in each of which one of `agents` `[E]` follows its row of `behaviours` `[E, T, S, A]`."""
        game, profile, generator = self.game, self.profile, torch.Generator().manual_seed(seed)
        every, (_, n_states, n_actions) = torch.arange(len(agents), device=agents.device), game.shape
        tables = profile.policy_of[profile.kind_of].repeat(len(agents), 1)
        tables[every, agents] = len(profile.policies) + every
        states, visited, rewards, kernels = (
            draw(profile.initials, profile.kind_of.expand(len(agents), -1), generator),
            [],
            [],
            [],
        )
        for t in range(game.shape[0]):
            choices = torch.cat([profile.policies[:, t], behaviours[:, t]]).flatten(0, 1)
            actions = draw(choices, tables * n_states + states, generator)
            pairs = states * n_actions + actions
            counts = tally(pairs, n_states * n_actions, pairs.new_ones(()))
            nodes, flow = torch.full_like(every, t), (counts.double() / profile.n_agents).unflatten(1, game.shape[1:])
            if self.kernels is not None and t < game.timeline.n_moves:
                moves = self.counted.transition(nodes, flow)
                if (moves - self.game.moves.tabulated(self.kernels[t])).abs().max() > 1e-12:
                    raise _Coupled
            counts[every, pairs[every, agents]] -= 1
            earned, moves = self._tables(t, counts, self.kernels is None and t < self.game.timeline.n_moves)
            visited.append(states[every, agents])
            rewards.append(earned)
            kernels.append(kernel_of(moves, self.game.moves.successors))
            states = moved(pairs, game.moves.at(nodes, flow), generator) if t < self.game.timeline.n_moves else states
        mdp = MDP(self.game.timeline, torch.stack(rewards, 1), self.kernels or kernels[:-1], game.mask)
        return _Episodes(mdp, torch.stack(visited, 1))

    def _tables(self, t: int, counts: Tensor, moving: bool) -> tuple[Tensor, Tensor]:
        """Return the rewards `[E, S, A]` and kernel rows of one more agent, beside others with `counts` `[E, S·A]`."""
        shape = (len(counts), *self.game.shape[1:])
        rewards = self.profile.policies.new_zeros(counts.shape)
        kernels = rewards.new_zeros(*counts.shape, self.game.moves.n_next * moving)
        cases = self.game.allowed[t].flatten().expand_as(counts).nonzero()
        for rows, pairs in (part.T for part in cases.split(chunk_size(self.game, moving))):
            rewards[rows, pairs], moves = met(self.counted, t, counts, rows, pairs, moving)
            kernels[rows, pairs] = moves[torch.arange(len(rows), device=rows.device), pairs]
        return rewards.view(shape), kernels.view(*shape, kernels.shape[-1])

    def _agents(self, count: int) -> Tensor:
        return torch.randint(self.profile.n_agents, (count,), generator=self.generator).to(self.profile.kind_of.device)

    def _seed(self) -> int:
        return int(torch.randint(2**62, (), generator=self.generator))
