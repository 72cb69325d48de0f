"""A kernel with a few listed next states for each pair."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine import compiled
from mfoml_torch.engine.checks import check_size
from mfoml_torch.engine.kernels.base import SMALL, Kernel
from mfoml_torch.engine.tables import compact, row_sums

# Up to this many states, a Markov chain is quicker to factorise dense than sparse.
_FEW_STATES = 200


@dataclass(frozen=True, eq=False)
class SparseKernel(Kernel):
    """Its `probabilities` `[..., S, A, K]` are those of the `successors`: `[S, A, K]` for all, or in the same shape."""

    successors: Tensor

    @property
    def targets(self) -> Tensor:
        return self.successors

    @property
    def tables(self) -> tuple[Tensor, ...]:
        return (self.probabilities,) if self.successors.ndim == 3 else (self.probabilities, self.successors)

    def like(self, probabilities: Tensor, successors: Tensor | None = None) -> Kernel:
        return replace(
            self, probabilities=probabilities, successors=self.successors if successors is None else successors
        )

    def joined(self, later: Sequence[Kernel]) -> Kernel:
        if self.successors.ndim == 3 and all(kernel.targets is self.successors for kernel in later):
            return super().joined(later)
        parts = zip(*(torch.broadcast_tensors(x.probabilities, x.targets) for x in (self, *later)), strict=True)
        return self.like(*(torch.stack(torch.broadcast_tensors(*x), -4) for x in parts)) if later else self

    def signature(self) -> Tensor:
        """Rounding may put a point on either side of a node, so a row counts by its mean of some irregular values."""
        values = torch.arange(self.probabilities.shape[-3]).to(self.probabilities).square().cos()
        return self.expect(values).unsqueeze(-1)

    def push_forward(self, flow: Tensor) -> Tensor:
        if self._compiles(flow, 2):
            masses, (n_states, n_actions) = flow.new_empty(flow.shape[:-1]), flow.shape[-2:]
            flows = flow.contiguous().view(-1, n_states, n_actions)
            compiled.steps.push_forward(flows, *self.arrays, masses.view(-1, n_states))
            return masses
        moved, successors = flow.unsqueeze(-1) * self.probabilities, compact(self.successors, 1)
        moved = moved.sum_to_size(*moved.shape[:-3], *successors.shape[-3:]).flatten(-3)
        masses = moved.new_zeros(*moved.shape[:-1], flow.shape[-2])
        return masses.scatter_add(-1, successors.flatten(-3).expand_as(moved), moved)

    def expect(self, values: Tensor) -> Tensor:
        if self._compiles(values, 1):
            means, shape = values.new_empty(*values.shape, self.successors.shape[1]), self.successors.shape[:2]
            compiled.steps.expect(values.contiguous().view(-1, shape[0]), *self.arrays, means.view(-1, *shape))
            return means
        successors = compact(self.successors, 1)  # what all states or all actions share is looked up once
        batch = np.broadcast_shapes(values.shape[:-1], successors.shape[:-3])
        ahead = values.expand(*batch, -1).gather(-1, successors.flatten(-3).expand(*batch, -1))
        return row_sums(ahead.unflatten(-1, successors.shape[-3:]) * self.probabilities)

    def under(self, policy: Tensor) -> tuple[Tensor, Tensor]:
        probabilities, targets = self.probabilities, self.successors
        if (
            compiled.suits(policy, probabilities)
            and 4 * (most := int(policy.count_nonzero(-1).max())) <= policy.shape[-1]
        ):
            policy, taken = policy.topk(most)  # the few actions that are in use
            probabilities, targets = (x.take_along_dim(taken.unsqueeze(-1), 1) for x in (probabilities, targets))
        targets = targets[:, :1] if targets.stride(1) == 0 else targets
        weights = (policy.unsqueeze(-1) * probabilities).sum_to_size(targets.shape).flatten(1)
        targets = targets.flatten(1)
        if (n_states := len(policy)) > max(_FEW_STATES, 8 * targets.shape[1]):
            return weights, targets
        every = torch.arange(n_states, device=policy.device).expand(n_states, -1)
        return weights.new_zeros(every.shape).scatter_add(1, targets, weights), every

    def reached(self, rows: Tensor, entries: Tensor) -> Tensor:
        if self.successors.shape != self.probabilities.shape:  # all kernels of a batch share them
            rows = rows % self.successors.shape[:-1].numel()
        return self.successors.take(entries.add(rows, alpha=self.successors.shape[-1]))

    def _compiles(self, table: Tensor, n_axes: int) -> bool:
        if "arrays" not in vars(self) and self.successors.numel() <= SMALL:
            return False
        shape = self.successors.shape
        fits = self.probabilities.ndim == 3 and table.shape[-n_axes:] == shape[:n_axes]
        return fits and compiled.suits(table, self.probabilities)


def successor_table(pairs: np.ndarray, targets: np.ndarray, n_states: int, n_actions: int) -> Tensor:
    """Return successors `[S, A, K]` from distinct moves, given as flat `pairs` in rising order and their `targets`.

    A short row repeats its first successor, and a pair without moves leads to its own state.
    """
    slots = np.arange(len(pairs)) - np.searchsorted(pairs, pairs)
    shape = n_states, n_actions, int(slots.max(initial=0)) + 1
    check_size("transition", shape, "Use fewer states.")
    first = np.arange(n_states).repeat(n_actions)
    first[pairs[slots == 0]] = targets[slots == 0]
    table = first[:, None].repeat(shape[2], 1)
    table[pairs, slots] = targets
    return torch.from_numpy(table).view(shape)
