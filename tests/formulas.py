"""Tiny games, each written as one formula."""

import torch
from torch import nn

import mfoml_torch as mf

F64 = torch.float64


class Fn(nn.Module):
    """A module from a function of (module, t, flow), with float64 parameters."""

    def __init__(self, function, **parameters):
        super().__init__()
        self.function = function
        for name, value in parameters.items():
            setattr(self, name, nn.Parameter(torch.tensor(value, dtype=F64)))

    def forward(self, *arguments):
        return self.function(self, *arguments)


def fixed(kernel):
    return Fn(lambda m, t, f: torch.as_tensor(kernel, dtype=f.dtype))


def go_there(n=2):
    return fixed(torch.eye(n).expand(n, n, n))


def crowding():
    """With go_there, the equilibrium has 0.675 in state 0: 0.7 - 2x = -2(1 - x)."""
    return Fn(lambda m, t, f: torch.tensor([[0.7], [0.0]], dtype=f.dtype) - 2 * f.sum(-1, keepdim=True))


def one_state(reward, n_actions, horizon=1, dtype=F64, **options):
    return mf.Game(
        reward, fixed(torch.ones(1, n_actions, 1)), torch.ones(1, dtype=dtype), horizon, n_actions, **options
    )
