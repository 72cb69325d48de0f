"""Working through tables `[T, S, A]` in pieces. In a large game, fresh memory costs more than arithmetic does."""

from collections.abc import Iterable

import torch
from torch import Tensor

from mfoml_torch.engine.modes import suits_numpy

# Entries in a piece: a few temporaries of this size fit a core's cache, and dwarf the cost of calling an operation.
BLOCK = 2**16


def blocks(count: int, width: int, size: int = BLOCK) -> list[slice]:
    """Cut `count` rows of `width` entries into pieces of about `size` entries, or of one row if that is more."""
    rows = max(size // width, 1)
    return [slice(first, first + rows) for first in range(0, count, rows)]


def stacked(steps: Iterable[tuple[int, Tensor]], horizon: int) -> Tensor:
    """Return the table `[..., T, S, A]` of steps `[..., S, A]`, which come with their t in any order.

    Where it can, it moves each step into a large table at once, so that the next one reuses its memory.
    """
    held: dict[int, Tensor] = {}
    table = None
    for t, step in steps:
        if not held and horizon * step.numel() > BLOCK:
            table = torch.empty(horizon, *step.shape[-2:], dtype=step.dtype, device=step.device)
        if table is not None and not (step.ndim == 2 and suits_numpy(step)):
            table = None
        held[t] = step if table is None else table[t].copy_(step)
    if table is not None:
        return table
    return torch.stack(torch.broadcast_tensors(*(held[t] for t in range(horizon))), -3)


def copied(table: Tensor) -> Tensor:
    """Return `table.clone()`. NumPy asks for huge pages, and so its large copies are far quicker to touch."""
    return torch.from_numpy(table.numpy().copy()) if table.numel() > BLOCK and suits_numpy(table) else table.clone()


def row_sums(table: Tensor) -> Tensor:
    """Return `table.sum(-1)`. Over a short axis, a product with ones is twice as fast."""
    # A global setting may round float32 products coarsely, and a tiny table does not repay the ones.
    if table.dtype == torch.float64 and table.numel() > 2**10 and table.is_contiguous():
        return table @ table.new_ones(table.shape[-1])
    return table.sum(-1)


def compact(tensor: Tensor, n_axes: int) -> Tensor:
    """Undo `expand` on all but the last `n_axes` axes, so that arithmetic on the result copies nothing."""
    # Each entry of a leaf has a gradient of its own.
    if all(strides := tensor.stride()) or (tensor.requires_grad and tensor.is_leaf):
        return tensor
    for axis in range(len(strides) - n_axes):
        if strides[axis] == 0 and tensor.shape[axis] > 1:
            tensor = tensor.narrow(axis, 0, 1)
    return tensor


def rows_at(table: Tensor, rows: Tensor) -> Tensor:
    """Return `table[rows]`, in which the axes that were expanded stay so."""
    small = compact(table, 0)
    return (small if len(small) == 1 else small[rows]).expand(len(rows), *table.shape[1:])


def node_numbers(flow: Tensor) -> Tensor:
    """Return the nodes `[..., N]` that go with a flow `[..., N, S, A]`."""
    nodes = torch.arange(flow.shape[-3], device=flow.device)
    return nodes if flow.ndim == 3 else nodes.expand(flow.shape[:-2]).contiguous()
