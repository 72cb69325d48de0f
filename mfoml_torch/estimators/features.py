"""What the ready-made estimators read of a flow."""

import torch
from torch import Tensor

from mfoml_torch.engine.equations import crowd

# It keeps a logarithm finite and Lipschitz, and lies below the share of one agent in most populations.
_TRACE = 1e-6
N_STEPS = 10


def curve(name: str, shares: Tensor) -> Tensor:
    """Return rising functions `[..., k]` of `shares` `[...]`: "line", "square", "log", or a set of smooth "steps"."""
    shares = shares.unsqueeze(-1)
    if name == "line":
        return shares
    if name == "square":
        return shares * shares.abs()
    shares = shares.clamp(min=0) + _TRACE
    if name == "log":
        return shares.log()
    # Spaced by the root of the share, since small shares are the common ones.
    return torch.tanh(N_STEPS * shares.sqrt() - torch.arange(N_STEPS).to(shares) - 0.5)


def across_populations(whose: str, kind: str, flows: Tensor, shares: Tensor) -> Tensor:
    """Return the crowd of a `kind` that each flat pair meets in `flows` `[..., P, S, A]`, as `[..., P·S, A|1, k]`.

    It is that of its "own" population, of all in "total" by their `shares` `[P]`, or of "each", for which k is P.
    """
    crowds = crowd(kind, flows)
    if whose == "total":
        crowds = (shares.to(flows).view(-1, 1, 1) * crowds).sum(-3, keepdim=True)
    crowds = crowds.movedim(-3, -1).unsqueeze(-4) if whose == "each" else crowds.unsqueeze(-1)
    return crowds.expand(*flows.shape[:-1], -1, -1).flatten(-4, -3)


def standardised(features: Tensor) -> Tensor:
    """Give each column of `features` `[S, D]` mean 0 and variance 1, so that its unit does not matter."""
    centred = features - features.mean(0)
    spread = centred.square().mean(0).sqrt()
    return centred / torch.where(spread > 0, spread, 1)
