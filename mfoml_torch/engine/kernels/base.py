"""What a kernel is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mfoml_torch.engine import compiled
from mfoml_torch.engine.checks import check_size

# Up to this many entries, work on a kernel costs less than calling the operations that do it.
SMALL = 2**12


@dataclass(frozen=True, eq=False)
class Kernel(ABC):
    """P, the `probabilities` `[..., S, A, K]` with which each pair moves to each of its K `targets`."""

    probabilities: Tensor
    listed: ClassVar[bool] = True  # False if the targets are all states in order

    @property
    @abstractmethod
    def targets(self) -> Tensor:
        """The next states, which broadcast to the shape of the probabilities."""

    @property
    def tables(self) -> tuple[Tensor, ...]:
        """What has the leading axes, if there are any: the arguments of `like`."""
        return (self.probabilities,)

    @abstractmethod
    def like(self, probabilities: Tensor) -> "Kernel":
        """Return the kernel of other `probabilities` of the same targets, or of other `tables`."""

    @abstractmethod
    def push_forward(self, flow: Tensor) -> Tensor:
        """Return Pᵀ L, the state masses `[..., S]` that follow from a flow `[..., S, A]`."""

    @abstractmethod
    def expect(self, values: Tensor) -> Tensor:
        """Return P V, for each pair the mean `[..., S, A]` of the next state's `values` `[..., S]`."""

    @abstractmethod
    def under(self, policy: Tensor) -> tuple[Tensor, Tensor]:
        """Return the probabilities and targets, both `[S, M]`, of one kernel's moves under one `policy` `[S, A]`."""

    @abstractmethod
    def reached(self, rows: Tensor, entries: Tensor) -> Tensor:
        """Return the next states of agents who have drawn these `entries` of their `rows`, counted over all axes."""

    @cached_property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """Plain kernels as the compiled loops take them: each pair's row, and the rows' probabilities and targets."""
        n_states, n_actions, width = self.probabilities.shape[-3:]
        rows = np.arange(n_states * n_actions, dtype=np.uint32).reshape(n_states, n_actions)
        probabilities = np.ascontiguousarray(self.probabilities.numpy().reshape(-1, rows.size, width))
        return (
            rows,
            probabilities,
            _as_listed(self._targets_in_range().reshape(-1, rows.size, width) if self.listed else None),
        )

    def lasting(self) -> Self:
        """Return one kernel that will serve for many products. Pairs that move alike then share their row."""
        if compiled.suits(self.probabilities) and self.probabilities.numel() > SMALL // 8:
            probabilities, targets = self.probabilities.numpy(), self._targets_in_range()
            rows = np.empty(probabilities.shape[:2], np.uint32)
            firsts = np.empty((rows.size, 2), np.int64)
            if count := compiled.steps.share_rows(probabilities, targets, rows, firsts):
                pairs = tuple(firsts[:count].T[:, None])
                listed = _as_listed(targets[pairs] if self.listed else None)
                vars(self)["arrays"] = rows, np.ascontiguousarray(probabilities[pairs]), listed
        return self

    def joined(self, later: Sequence["Kernel"]) -> "Kernel":
        """Return this one kernel and `later` ones of its kind as one, with a last leading axis for the steps."""
        tables = zip(*(kernel.tables for kernel in (self, *later)), strict=True)
        return self.like(*(torch.stack(torch.broadcast_tensors(*x), -4) for x in tables)) if later else self

    def _targets_in_range(self) -> np.ndarray:
        """They may have been changed since they were checked, and a compiled loop would reach past its arrays."""
        if (targets := self.targets.numpy()).view(np.uint64).max() >= targets.shape[-3]:
            raise ValueError(f"transition.successors: an entry is outside 0..{targets.shape[-3] - 1}.")
        return targets

    def steps(self, count: int) -> "Steps":
        """Split a kernel whose last leading axis, if it has any, runs over `count` steps."""
        return Steps(self, count)

    def signature(self) -> Tensor:
        """Return `[..., S, A, M]`, numbers by which two kernels of one transition can be compared row by row."""
        return self.probabilities

    def dense(self) -> Tensor:
        """Return the probabilities `[..., S, A, S]` of all next states."""
        shape = (*self.probabilities.shape[:-1], self.probabilities.shape[-3])
        check_size("transition", shape, "This method needs a probability for each next state. Use fewer states.")
        return self.probabilities.new_zeros(shape).scatter_add(
            -1, self.targets.expand_as(self.probabilities), self.probabilities
        )

    def matrices(self, n_moves: int, horizon: int, as_sparse: bool) -> np.ndarray | sparse.csr_matrix:
        """Return each step's P, with a row for each pair: as `[T, S·A, S]`, or as one block-diagonal matrix.

        It is zero after the first `n_moves` steps.
        """
        stack = self.probabilities.expand(n_moves, -1, -1, -1).numpy(force=True)
        _, n_states, n_actions, _ = stack.shape
        t, state, action, entry = stack.nonzero()
        rows, values = (t * n_states + state) * n_actions + action, stack[t, state, action, entry]
        targets = self.targets.expand(stack.shape).numpy(force=True)[t, state, action, entry]
        n_rows = horizon * n_states * n_actions
        if as_sparse:
            return sparse.csr_matrix((values, (rows, t * n_states + targets)), (n_rows, horizon * n_states))
        entries = np.bincount(rows * n_states + targets, values, n_rows * n_states)
        return entries.astype(float, copy=False).reshape(horizon, -1, n_states)


class Steps(Sequence[Kernel]):
    """The kernels of so many steps, held as a `whole`. A compiled loop takes that, so it is split only on demand."""

    def __init__(self, whole: Kernel, count: int) -> None:
        self.whole, self._count = whole, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        return self._each[index]

    def __iter__(self) -> Iterator[Kernel]:
        return iter(self._each)

    @cached_property
    def _each(self) -> list[Kernel]:
        if self.whole.probabilities.ndim == 3:
            return [self.whole] * self._count
        # They are kept, and so must not lose their gradient if they are first asked for where none is wanted.
        with torch.enable_grad():
            stacks = [x.expand(*x.shape[:-4], self._count, -1, -1, -1).unbind(-4) for x in self.whole.tables]
        return [self.whole.like(*step) for step in zip(*stacks, strict=True)]


def _as_listed(targets: np.ndarray | None) -> np.ndarray:
    """Unsigned indices spare a loop the test for negative ones. They are a copy, which no module can change."""
    return np.empty((1, 0, 0), np.uint32) if targets is None else targets.astype(np.uint32, order="C")
