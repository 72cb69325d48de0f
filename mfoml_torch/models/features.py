"""What the ready-made estimators read of a flow."""

import torch
from torch import Tensor

# It keeps a logarithm finite and Lipschitz, and lies below the share of one agent in most populations.
_TRACE = 1e-6
N_STEPS = 10


def crowd(kind: str, flow: Tensor) -> Tensor:
    """Return the share of agents with the same state ("s"), action ("a") or both ("sa"), as `[..., S|1, A|1]`."""
    return flow if kind == "sa" else flow.sum(-1 if kind == "s" else -2, keepdim=True)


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


def standardised(features: Tensor) -> Tensor:
    """Give each column of `features` `[S, D]` mean 0 and variance 1, so that its unit does not matter."""
    centred = features - features.mean(0)
    spread = centred.square().mean(0).sqrt()
    return centred / torch.where(spread > 0, spread, 1)
