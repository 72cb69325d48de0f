"""What a kernel is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Kernel(ABC):
    """P, the `probabilities` `[..., S, A, K]` with which each pair moves to each of its K `targets`."""

    probabilities: Tensor

    @property
    @abstractmethod
    def targets(self) -> Tensor:
        """The next states `[S, A, K]`."""

    @abstractmethod
    def like(self, probabilities: Tensor) -> "Kernel":
        """Return the kernel of other `probabilities` of the same targets. P is linear in them, so a change will do."""

    @abstractmethod
    def push_forward(self, flow: Tensor) -> Tensor:
        """Return Pᵀ L, the state masses `[..., S]` that follow from a flow `[..., S, A]`."""

    @abstractmethod
    def expect(self, values: Tensor) -> Tensor:
        """Return P V, for each pair the mean `[..., S, A]` of the next state's `values` `[..., S]`."""

    @abstractmethod
    def under(self, policy: Tensor) -> tuple[Tensor, Tensor]:
        """Return the chances and the targets, both `[S, M]`, of one kernel's moves under one `policy` `[S, A]`."""

    @abstractmethod
    def reached(self, pairs: Tensor, entries: Tensor) -> Tensor:
        """Return the next states of agents at the flat `pairs`, who have drawn these `entries` of their rows."""

    def lasting(self) -> "Kernel":
        """Return one kernel in the form that is fastest over many products."""
        return self

    def steps(self, count: int) -> list["Kernel"]:
        """Split a kernel whose last leading axis, if it has any, runs over `count` steps."""
        if self.probabilities.ndim == 3:
            return [self] * count
        stack = self.probabilities.expand(*self.probabilities.shape[:-4], count, -1, -1, -1)
        return [self.like(step) for step in stack.unbind(-4)]

    def matrices(self, n_moves: int, horizon: int, as_sparse: bool) -> np.ndarray | sparse.csr_matrix:
        """Return each step's P, with a row for each pair: as `[T, S·A, S]`, or as one block-diagonal matrix.

        It is zero after the first `n_moves` steps.
        """
        stack = self.probabilities.expand(n_moves, -1, -1, -1).numpy(force=True)
        _, n_states, n_actions, _ = stack.shape
        t, state, action, entry = stack.nonzero()
        rows, values = (t * n_states + state) * n_actions + action, stack[t, state, action, entry]
        targets, n_rows = self.targets.numpy(force=True)[state, action, entry], horizon * n_states * n_actions
        if as_sparse:
            return sparse.csr_matrix((values, (rows, t * n_states + targets)), (n_rows, horizon * n_states))
        entries = np.bincount(rows * n_states + targets, values, n_rows * n_states)
        return entries.astype(float, copy=False).reshape(horizon, -1, n_states)
