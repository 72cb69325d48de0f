"""Drawing many agents' choices at once, and counting where they are."""

import torch
from torch import Tensor

from mfoml_torch.engine.kernels import Kernel

# Millions of draws are made this many at a time, which keeps their temporaries in the processor's cache.
_BLOCK = 2**17


def draw(probabilities: Tensor, rows: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw an index for each entry of `rows`, from that row of `probabilities` `[R, K]`.

    It bisects the cumulative sums, so memory is R·K plus the number of draws, and never their product.
    An entry of probability 0 is never drawn.
    """
    cumulative = probabilities.cumsum(-1)
    cumulative = cumulative / cumulative[:, -1:]
    drawn = torch.empty(rows.shape, dtype=torch.long, device=rows.device)
    for block, out in zip(rows.reshape(-1).split(_BLOCK), drawn.view(-1).split(_BLOCK), strict=True):
        levels = torch.rand(len(block), generator=generator, dtype=cumulative.dtype, device=(generator or rows).device)
        _bisect(cumulative, block, levels.to(rows.device), out)
    return drawn


def _bisect(cumulative: Tensor, rows: Tensor, levels: Tensor, out: Tensor) -> None:
    """Write to `out` the first index at which each of `rows` of `cumulative` is above its level."""
    width = cumulative.shape[-1]
    first, flat = rows * width, cumulative.flatten()
    out.copy_(first)
    while width > 1:  # the answer lies within `width` entries from `out`
        half = width // 2
        out.add_(flat[half - 1 :].index_select(0, out) <= levels, alpha=half)
        width -= half
    out.sub_(first)


def moved(pairs: Tensor, kernel: Kernel, generator: torch.Generator) -> Tensor:
    """Draw the next states of agents at the flat `pairs` `[E, N]`, from a shared kernel or one for each episode."""
    table, rows = kernel.probabilities.flatten(0, -2), pairs
    if len(table) > (n_pairs := kernel.probabilities.shape[-3:-1].numel()):
        rows = pairs + n_pairs * torch.arange(len(pairs), device=pairs.device).unsqueeze(-1)
    return kernel.reached(rows, draw(table, rows, generator))


def tally(indices: Tensor, size: int, weights: Tensor) -> Tensor:
    """Return `[..., size]`, the sum of `weights` at each value of `indices` `[..., N]`. Weights broadcast."""
    return weights.new_zeros(*indices.shape[:-1], size).scatter_add_(-1, indices, weights.expand_as(indices))


def empirical_flow(pairs: Tensor, n_states: int, n_actions: int, dtype: torch.dtype) -> Tensor:
    """Return the flow `[..., S, A]` of agents at the flat state-action `pairs` `[..., N]`."""
    counts = tally(pairs, n_states * n_actions, pairs.new_ones(()))
    return counts.to(dtype).div_(pairs.shape[-1]).unflatten(-1, (n_states, n_actions))
