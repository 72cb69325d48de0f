"""A flat game's kernels, without a call where one serves for all nodes and flows."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.kernels import Kernel, SparseKernel
from mfoml_torch.engine.tables import node_numbers

UNSTEADY = (
    "transition: returns one kernel for a whole batch at some flows, and not at others. Keep its leading axes "
    "whenever it may depend on t or on the flow."
)


class Moves:
    """The `kernel` of a game with `count` moves, which is first tried at a `flow` `[S, A]` of the first node."""

    def __init__(self, kernel: Callable[[Tensor, Tensor], Kernel], count: int, flow: Tensor) -> None:
        self._kernel, self._count, self._flow = kernel, count, flow
        self._samples: dict[torch.dtype, Kernel] = {}
        self._varies = False
        self.confirmed = False  # `holds_along` has been asked

    def sample(self, dtype: torch.dtype | None = None) -> Kernel:
        """Return the kernel of a batch of two first nodes. Without a move, it is one that leads anywhere."""
        if (dtype := dtype or self._flow.dtype) not in self._samples:
            flow = self._flow.to(dtype)
            if self._count:
                kernel = self._kernel(flow.new_zeros(2, dtype=torch.long), torch.stack([flow, flow]))
            else:
                kernel = SparseKernel(
                    torch.ones_like(flow)[..., None], flow.new_zeros(*flow.shape, 1, dtype=torch.long)
                )
            self._samples[dtype] = kernel.lasting() if self._count and kernel.probabilities.ndim == 3 else kernel
        return self._samples[dtype]

    def fixed(self, dtype: torch.dtype | None = None) -> Kernel | None:
        """Return the one kernel of all nodes and flows, if the game shows that by leaving out a batch's axes."""
        return None if self._varies or (kernel := self.sample(dtype)).probabilities.ndim > 3 else kernel

    def at(self, nodes: Tensor, flow: Tensor) -> Kernel:
        """Return the kernel at `nodes` `[...]` and flows `[..., S, A]`."""
        return self.fixed(flow.dtype) or self._kernel(nodes, flow)

    def along(self, flow: Tensor) -> Kernel:
        """Return the kernels of all moves at a flow `[..., N, S, A]`, as one."""
        moving = flow[..., : self._count, :, :]
        return self.fixed(flow.dtype) or self._kernel(node_numbers(moving), moving)

    def holds_along(self, flow: Tensor) -> bool:
        """Tell whether the `fixed` kernel, if any, is also that of a flow `[..., N, S, A]`. If not, it is given up."""
        self.confirmed = True
        if self.fixed(flow.dtype) is None or not self._count:
            return True
        moving = flow.detach()[..., : self._count, :, :]
        self._varies = self._kernel(node_numbers(moving), moving).probabilities.ndim > 3
        return not self._varies

    @property
    def width(self) -> int:
        """K, the entries of a kernel's row."""
        return self.sample().probabilities.shape[-1]

    @cached_property
    def successors(self) -> Tensor | None:
        """The next states `[S, A, K]` that all kernels list, if there are such."""
        return sample.targets if (sample := self.sample()).listed and sample.targets.ndim == 3 else None

    @property
    def n_next(self) -> int:
        """The entries of a row of `tabulated`."""
        return len(self._flow) if self.successors is None else self.width

    def tabulated(self, kernel: Kernel) -> Tensor:
        """Return a kernel's probabilities `[..., S, A, n_next]`: those of the `successors`, or else of all states."""
        if self.successors is None:
            return kernel.dense()
        if not (kernel.targets is self.successors or torch.equal(kernel.targets, self.successors)):
            raise ValueError(UNSTEADY)
        return kernel.probabilities

    def check_size(self, way_out: str) -> None:
        """Refuse kernels that would not fit, one for each move."""
        if self.fixed() is None:
            checks.check_size("transition", (self._count, *self._flow.shape, self.width), way_out)

    def check_tabulated(self, name: str, way_out: str) -> None:
        """Refuse kernels that would not fit once `tabulated`, for the method of this `name`."""
        if self.sample().listed and self.successors is None:
            shape = self._count, *self._flow.shape, self.n_next
            checks.check_size(name, shape, f"It cannot follow moving successors without a dense table. {way_out}")
