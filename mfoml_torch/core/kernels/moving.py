"""A kernel whose next states change with the step or the flow."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfoml_torch.core.kernels.base import Kernel
from mfoml_torch.core.kernels.sparse import SparseKernel
from mfoml_torch.core.tables import row_sums


@dataclass(frozen=True, eq=False)
class MovingKernel(SparseKernel):
    """Its `successors` have the shape `[..., S, A, K]` of its `probabilities`. With no leading axes, it is sparse."""

    @property
    def tables(self) -> tuple[Tensor, ...]:
        return self.probabilities, self.successors

    def like(self, probabilities: Tensor, successors: Tensor | None = None) -> Kernel:
        return MovingKernel(probabilities, self.successors if successors is None else successors)

    def push_forward(self, flow: Tensor) -> Tensor:
        if self.successors.ndim == 3:
            return super().push_forward(flow)
        moved = (flow.unsqueeze(-1) * self.probabilities).flatten(-3)
        masses = moved.new_zeros(*moved.shape[:-1], flow.shape[-2])
        return masses.scatter_add(-1, self.successors.flatten(-3).expand_as(moved), moved)

    def expect(self, values: Tensor) -> Tensor:
        if self.successors.ndim == 3:
            return super().expect(values)
        batch = torch.broadcast_shapes(values.shape[:-1], self.successors.shape[:-3])
        ahead = values.expand(*batch, -1).gather(-1, self.successors.flatten(-3).expand(*batch, -1))
        return row_sums(ahead.unflatten(-1, self.successors.shape[-3:]) * self.probabilities)

    def signature(self) -> Tensor:
        """Rounding may put a point on either side of a node, so a row counts by its mean of some irregular values."""
        values = torch.arange(self.probabilities.shape[-3]).to(self.probabilities).square().cos()
        return self.expect(values).unsqueeze(-1)
