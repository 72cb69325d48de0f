"""A kernel with an entry for each next state."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mfoml_torch.engine.kernels.base import Kernel


@dataclass(frozen=True, eq=False)
class DenseKernel(Kernel):
    """Its `probabilities` are `[..., S, A, S]`."""

    listed = False

    @property
    def targets(self) -> Tensor:
        shape = self.probabilities.shape[-3:]
        return torch.arange(shape[-1], device=self.probabilities.device).expand(shape)

    def like(self, probabilities: Tensor) -> Kernel:
        return DenseKernel(probabilities)

    def push_forward(self, flow: Tensor) -> Tensor:
        if flow.ndim == 2 and self.probabilities.ndim == 3:  # as below, in fewer operations
            return flow.flatten() @ self.probabilities.flatten(0, 1)
        return (flow.flatten(-2).unsqueeze(-2) @ self.probabilities.flatten(-3, -2)).squeeze(-2)

    def expect(self, values: Tensor) -> Tensor:
        kernel = self.probabilities
        if values.ndim == 1:  # likewise
            return kernel @ values
        return (values.unsqueeze(-2) @ kernel.flatten(-3, -2).mT).squeeze(-2).unflatten(-1, kernel.shape[-3:-1])

    def under(self, policy: Tensor) -> tuple[Tensor, Tensor]:
        return (policy.unsqueeze(-2) @ self.probabilities).squeeze(-2), self.targets[:, 0]

    def reached(self, rows: Tensor, entries: Tensor) -> Tensor:
        return entries

    def dense(self) -> Tensor:
        return self.probabilities

    def matrices(self, n_moves: int, horizon: int, as_sparse: bool) -> np.ndarray | sparse.csr_matrix:
        if as_sparse:
            return super().matrices(n_moves, horizon, as_sparse)
        stack = self.probabilities.expand(n_moves, -1, -1, -1).flatten(1, 2).numpy(force=True)
        return np.concatenate([stack, np.zeros((horizon - n_moves, *stack.shape[1:]))])
