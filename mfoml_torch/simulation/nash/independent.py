"""Exact gains where transitions ignore the flow.

The others are then independent of the deviator and of each other, so the deviator faces a plain MDP, whose reward is a
mean over the others' counts.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from mfoml_torch.engine.equations import crowd
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.mdp import MDP
from mfoml_torch.engine.tables import node_numbers
from mfoml_torch.simulation.nash import lattice
from mfoml_torch.simulation.nash.declared import CROWDS
from mfoml_torch.simulation.nash.profile import Profile, chunk_size, met
from mfoml_torch.simulation.nash.ties import Counted

_MAX_WORK, _MAX_ENTRIES = 4e9, 2**26


class Independent:
    """Holds each kind's own flow `[G, T, S, A]`, and the pairs `[T, S, A]` that a deviator can reach."""

    def __init__(self, counted: Counted, profile: Profile, reads: str) -> None:
        self.counted, self.game, self.profile, self.reads = counted, (game := counted.game), profile, reads
        some = Evaluation(game, game.uniform())
        self.some_flow, self.mdp = some.flow, MDP(game.timeline, some.flow, some.kernels, game.mask)
        self.live = game.timeline.reachable(profile.inflows().sum(0), some.kernels, game.allowed)
        self.flows = profile.flows(self.mdp)

    @staticmethod
    def fits(counted: Counted, profile: Profile, reads: str) -> bool:
        """Tell whether `gain` is affordable for a reward that `reads` this much of the flow."""
        (horizon, n_states, n_actions), n, kinds = counted.game.shape, profile.n_agents, len(profile.sizes)
        pairs = n_states * n_actions
        if reads == "flow":
            work = lattice.work(n - 1, pairs) * kinds + lattice.n_spreads(n - 1, pairs) * pairs * (
                pairs + kinds + counted.overhead / 8
            )
            return horizon * work <= _MAX_WORK / 4 and lattice.work(n - 1, pairs) <= _MAX_ENTRIES / 4
        table = 0 if reads == "nothing" else n * pairs
        work = 100 * horizon * table * kinds.bit_length()
        return work <= 4 * _MAX_WORK and max(2 * table, pairs * horizon * kinds) <= _MAX_ENTRIES

    def gain(self) -> float:
        """Return NashConv."""
        if self.reads == "nothing":
            rewards = self.game.finite_reward(node_numbers(self.some_flow), self.some_flow, self.live)
        else:
            mean = self._over_all_counts if self.reads == "flow" else self._over_own_count
            rewards = torch.stack([mean(t) for t in range(len(self.live))], 1)
        return self.profile.mean(replace(self.mdp, rewards=rewards).gap(self.flows))

    def _over_all_counts(self, t: int) -> Tensor:
        """Return each kind's mean rewards `[G, S, A]`, by a sum over the count vectors of the pairs in use."""
        live, profile = self.live[t].flatten(), self.profile
        flows, pairs = self.flows[:, t].flatten(1), live.nonzero()[:, 0]
        used = flows.any(0)
        spreads = lattice.Lattice(profile.n_agents - 1, int(used.sum()), flows.device)
        counts = spreads.counts.new_zeros(len(spreads.counts), len(used))
        counts[:, used] = spreads.counts
        cases = torch.cartesian_prod(torch.arange(len(counts), device=flows.device), pairs).view(-1, 2)
        parts = cases.split(chunk_size(self.game, moves=False))
        rewards = torch.cat([met(self.counted, t, counts, part[:, 0], part[:, 1], False)[0] for part in parts])
        means = torch.zeros_like(flows)
        for kind in range(len(flows)):
            law = spreads.distribution(flows[:, used].repeat_interleave(profile.others(kind), 0)[None])
            means[kind, pairs] = law[0] @ rewards.view(len(counts), -1)
        return means.view_as(self.flows[:, t])

    def _over_own_count(self, t: int) -> Tensor:
        """Return each kind's mean rewards `[G, S, A]`, where they read one count, which is a sum of binomials."""
        kind, n = CROWDS[self.reads], self.profile.n_agents
        allowed = self.game.allowed[t].to(self.flows)
        # Every crowd gets the same size at once. That is no distribution, but each pair reads only its own.
        shares = torch.arange(1, n + 1).to(allowed).view(-1, 1, 1) / n
        # A crowd stands in one pair, since parts would not sum to exactly k/N, and a reward may jump there.
        flows = shares * (allowed if kind == "sa" else allowed * (allowed.cumsum(-1 if kind == "s" else -2) == 1))
        table = self.counted.reward(torch.full((n,), t, device=flows.device), flows, self.live[t], apart=True)
        probabilities = crowd(kind, self.flows[:, t]).clamp(0, 1).numpy(force=True)
        # A Fourier transform would lose a small probability beside a huge reward.
        mild = bool(table.abs().max() <= 1e3 * table.abs().mean((1, 2)).median())
        means = _Crowds(probabilities, self.profile.sizes.tolist(), mild).means(table.numpy(force=True))
        return torch.from_numpy(np.stack(means)).to(allowed)


class _Crowds:
    """A binary tree over kinds of agents, with each one's `probabilities` `[G, ...]` of being in a crowd.

    Leaving out one agent of each kind in turn then costs no more than a few convolutions, which may be `fast` ones.
    """

    def __init__(self, probabilities: np.ndarray, sizes: list[int], fast: bool) -> None:
        self.probabilities, self.total, half = probabilities, sum(sizes), len(sizes) // 2
        sides = (slice(half), slice(half, None)) if half else ()
        self.parts, self.fast = [_Crowds(probabilities[side], sizes[side], fast) for side in sides], fast

    @cached_property
    def law(self) -> np.ndarray:
        """The distribution `[total + 1, ...]` of how many of these agents are in the crowd."""
        if not self.parts:
            return self._binomial(self.total)
        return self._convolved(*(part.law for part in self.parts))

    def means(self, table: np.ndarray) -> list[np.ndarray]:
        """Return for each kind the mean of `table` `[total, ...]`, indexed by the count of all but one of that kind."""
        if not self.parts:
            return [(self._binomial(self.total - 1) * table).sum(0)]
        means = []
        for part, rest in (self.parts, self.parts[::-1]):
            means += part.means(self._convolved(table, rest.law[::-1])[rest.total : self.total])
        return means

    def _convolved(self, *arrays: np.ndarray) -> np.ndarray:
        short, long = sorted(arrays, key=len)
        size = len(short) + len(long) - 1
        if self.fast and len(short) > 16:
            length = fft.next_fast_len(size, real=True)
            return fft.irfft(fft.rfft(short, length, 0) * fft.rfft(long, length, 0), length, 0)[:size]
        result = np.zeros((size, *np.broadcast_shapes(short.shape[1:], long.shape[1:])))
        for shift, weights in enumerate(short):
            result[shift : shift + len(long)] += weights * long
        return result

    def _binomial(self, n: int) -> np.ndarray:
        if n <= 1:
            return (
                np.stack([1 - self.probabilities[0], self.probabilities[0]]) if n else np.ones_like(self.probabilities)
            )
        from scipy import stats  # which takes half a second to import

        return stats.binom.pmf(
            np.arange(n + 1).reshape(-1, 1, 1), n, np.where(self.probabilities > 1e-200, self.probabilities, 0)
        )
