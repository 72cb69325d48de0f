"""Transition kernels: a file for each way to hold one. Nothing else asks which it has."""

from torch import Tensor

from mfoml_torch.engine.kernels.base import Kernel, Steps
from mfoml_torch.engine.kernels.dense import DenseKernel
from mfoml_torch.engine.kernels.sparse import SparseKernel

__all__ = ["Kernel", "SparseKernel", "Steps", "kernel_of"]


def kernel_of(probabilities: Tensor, successors: Tensor | None) -> Kernel:
    """Return the kernel of `probabilities` `[..., S, A, S]`, or `[..., S, A, K]` with `successors` `[S, A, K]`."""
    return DenseKernel(probabilities) if successors is None else SparseKernel(probabilities, successors)
