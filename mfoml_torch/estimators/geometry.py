"""Coordinates for states that come without any, from the moves that were seen between them."""

import torch
from torch import Tensor

# Enough for three axes that wrap around, or for two of very unlike lengths.
N_COORDINATES = 8


def coordinates(moves: Tensor, like: Tensor) -> Tensor:
    """Return `[S, 8]`, in which states that are few moves apart lie close together. Those never seen lie at 0.

    They are the slowest modes of a random walk along `moves` `[S, A, S]`, which are counts (Belkin and Niyogi, 2003).
    Of all their rotations, it is the one closest to `like` `[S, 8]`, so that a network can keep what it has learnt.
    """
    links = (moves / (moves.sum(-1, keepdim=True) + 1)).amax(1).double().fill_diagonal_(0)
    links = torch.maximum(links, links.T)
    seen, result = links.any(1), links.new_zeros(like.shape)
    scale = links[seen].sum(1, keepdim=True).rsqrt()
    kept, modes = torch.linalg.eigh(scale * links[seen][:, seen] * scale.T)
    # The last mode is the constant. Dividing by the root of its decay makes a move as long in each mode.
    modes = (scale * modes / (1.001 - kept).sqrt()).flip(1)[:, 1 : N_COORDINATES + 1]
    result[seen, : modes.shape[1]] = modes / modes.square().mean().sqrt()
    if like.any():
        left, _, right = torch.linalg.svd(result.T @ like.to(result))
        result = result @ left @ right
    return result.to(like)


def spacing(places: Tensor) -> Tensor:
    """Return the typical distance from one of `places` `[S, D]` to the next, or 1 if they are all alike."""
    distances = torch.cdist(places, places, compute_mode="donot_use_mm_for_euclid_dist")
    return distances.masked_fill(distances < 1e-4, torch.inf).amin(1).median().nan_to_num(posinf=1)
