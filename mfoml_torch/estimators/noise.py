"""How noisy the rewards are at each step, state and action."""

import torch
from torch import Tensor

# The axes of [T, S, A] that are pooled over, in turn, from the coarsest pool to each cell by itself.
_POOLS = ((1, 2), (0, 1), (0, 2), (0,), (1,), (2,), ())
# A pool needs about this many degrees of freedom to count as much as the coarser ones.
_PRIOR = 50
# A cell without noise still has the model's error. This is its variance, as a share of the typical one.
_FLOOR = 0.1


def scatter(counts: Tensor, sums: Tensor) -> Tensor:
    """Return `[2, T, S, A]`, the squared differences among episodes' mean rewards, and their degrees of freedom.

    `counts` and `sums` of rewards are `[E, T, S, A]`. Results of several calls add up.
    """
    squares = ((sums - counts * sums.sum(0) / counts.sum(0)).square() / counts).nansum(0)
    return torch.stack([squares, ((counts > 0).sum(0) - 1).clamp(min=0)])


def variances(scattered: Tensor) -> Tensor:
    """Return the variance `[T, S, A]` of one reward, from a `scatter`. It is 0 if that shows none."""
    squares, freedom = scattered
    result = (squares.sum() / freedom.sum()).nan_to_num().expand_as(squares)
    for axes in _POOLS:  # a cell that was seldom seen borrows from those like it
        shown, n = (x.sum(axes, keepdim=True) if axes else x for x in (squares / result, freedom))
        result = result * (shown.nan_to_num() + _PRIOR) / (n + _PRIOR)
    return result


def weights(scattered: Tensor, counts: Tensor) -> Tensor:
    """Return a weight `[T, S, A]` for each cell's squared error, from a `scatter`. It is about 1 where `counts` are.

    It falls as 1/σ, and not as 1/σ². Noisy rewards tend to be large ones, whose fit would else be neglected.
    """
    found = variances(scattered)
    typical = (counts * found.sqrt()).sum() / counts.sum()
    return ((found / typical**2).nan_to_num(1) + _FLOOR).rsqrt()
