"""One step of a transition kernel, dense `[..., S, A, S]` or sparse `[..., S, A, K]` with its successors."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.core.checks import check_size


def push_forward(flow: Tensor, kernel: Tensor, successors: Tensor | None) -> Tensor:
    """Return the state masses `[..., S]` that follow from a flow `[..., S, A]`."""
    if successors is None and flow.ndim == 2 and kernel.ndim == 3:  # the same as below, in fewer operations
        return flow.flatten() @ kernel.flatten(0, 1)
    if successors is None:
        return (flow.flatten(-2).unsqueeze(-2) @ kernel.flatten(-3, -2)).squeeze(-2)
    moved = (flow.unsqueeze(-1) * kernel).flatten(-3)
    masses = moved.new_zeros(*moved.shape[:-1], flow.shape[-2])
    return masses.scatter_add(-1, successors.flatten().expand_as(moved), moved)


def expect(values: Tensor, kernel: Tensor, successors: Tensor | None) -> Tensor:
    """Return, for each pair, the mean `[..., S, A]` of the next state's `values` `[..., S]`."""
    if successors is None and values.ndim == 1:  # the same as below, in fewer operations
        return kernel @ values
    if successors is None:
        return (values.unsqueeze(-2) @ kernel.flatten(-3, -2).mT).squeeze(-2).unflatten(-1, kernel.shape[-3:-1])
    ahead = values.index_select(-1, successors.flatten()).unflatten(-1, successors.shape)
    return torch.einsum("...k,...k->...", ahead, kernel)


def reachable_pairs(initial: Tensor, kernels: Sequence[Tensor], successors: Tensor | None, allowed: Tensor) -> Tensor:
    """Return the pairs `[..., T, S, A]` on which some policy puts mass, given T-1 kernels and a mask `[T, S, A]`."""
    pairs = [(initial > 0).unsqueeze(-1) & allowed[0]]
    for kernel, allowed_next in zip(kernels, allowed[1:], strict=True):
        arrivals = push_forward(pairs[-1].to(kernel.dtype), kernel.detach(), successors)
        pairs.append((arrivals > 0).unsqueeze(-1) & allowed_next)
    return torch.stack(torch.broadcast_tensors(*pairs), -3)


def compact(tensor: Tensor, n_axes: int) -> Tensor:
    """Undo `expand` on all but the last `n_axes` axes, so that arithmetic on the result copies nothing."""
    if tensor.requires_grad and tensor.is_leaf:  # each of its entries has a gradient of its own
        return tensor
    for axis in range(tensor.ndim - n_axes):
        if tensor.stride(axis) == 0 and tensor.shape[axis] > 1:
            tensor = tensor.narrow(axis, 0, 1)
    return tensor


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
