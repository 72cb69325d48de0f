"""All histories of shocks at once, as a recombining tree.

A master policy reads only the step, the masses and the shock. Histories that agree in those have one future, and are
followed as one. Where the crowd can be in few places, that makes a tree of any depth small.
"""

from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from mfoml_torch.learning.master.paths import Choose, Rollout, Sampler

# Masses that differ only in this many of their 52 bits count as equal.
ROUNDED_BITS = 8


class Merged(Rollout):
    """The distinct situations of each step. `grown` makes one."""

    def __init__(self, sampler: Sampler, choose: Choose) -> None:
        super().__init__(sampler, choose)
        self._children: list[Tensor] = []  # `[W, Z]`, where each situation before a step leads under each shock

    @classmethod
    def grown(cls, sampler: Sampler, choose: Choose, limit: int) -> Self | None:
        """Return the tree, or None once it is on course for more than `limit` situations in all."""
        tree, masses = cls(sampler, choose), sampler.initial[None]
        for t in range(sampler.horizon):
            firsts, crowd = _distinct(masses)
            probabilities = tree._chances(t)
            possible = (
                probabilities.new_zeros(len(firsts), probabilities.shape[1]).index_add(0, crowd, probabilities) > 0
            )
            if (width := int(possible.sum())) * (sampler.horizon - t) > limit:
                return None
            limit, (crowds, shocks) = limit - width, possible.nonzero().T
            tree._children.append((possible.flatten().cumsum(0) - 1).clamp(min=0).view_as(possible)[crowd])
            if (moved := tree._step(masses[firsts[crowds]], shocks)) is not None:
                masses = moved
        return tree

    def _chances(self, t: int) -> Tensor:
        before = self.shocks[t - 1] if t else self.sampler.initial.new_zeros(1, dtype=torch.long)
        return self.sampler.chain.probabilities(t, before)

    def _handed_on(self, t: int, sent: Tensor) -> Tensor:
        if t + 1 == len(self.shocks):
            return sent
        arrived = torch.zeros_like(self.masses[t + 1])
        for children, probabilities in zip(self._children[t + 1].T, self._chances(t + 1).T, strict=True):
            arrived.index_add_(0, children, sent * (probabilities > 0).unsqueeze(-1))
        return arrived

    def _before_the_shock(self, t: int, values: Tensor) -> tuple[Tensor, Tensor]:
        table, probabilities = values.transpose(0, 1).flatten(1), self._chances(t).contiguous()
        means = embedding_bag(self._children[t], table, mode="sum", per_sample_weights=probabilities)
        return (means := means.unflatten(1, (len(values), -1)).transpose(0, 1)), means


def _distinct(masses: Tensor) -> tuple[Tensor, Tensor]:
    """Return the first `[U]` of each set of equal rows of float64 `masses` `[W, S]`, and each row's set `[W]`."""
    bits = np.ascontiguousarray(masses.numpy(force=True)).view(np.int64)
    keys = (bits + 2 ** (ROUNDED_BITS - 1) >> ROUNDED_BITS).view(f"V{bits[0].nbytes}")[:, 0]
    _, firsts, sets = np.unique(keys, return_index=True, return_inverse=True)
    return torch.from_numpy(firsts).to(masses.device), torch.from_numpy(sets).to(masses.device)
