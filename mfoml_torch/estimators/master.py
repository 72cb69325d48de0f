"""The ready-made master policy."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.estimators import features
from mfoml_torch.estimators.estimator import as_features

_HIDDEN, _BUMPS = 128, 32
# The tables of logits hold about this many weights, or else this few tables.
_TABLE_WEIGHTS, _FEWEST_TABLES = 2**19, 8
# Adam moves all weights at one rate, and a logit has far to go.
_GAIN = 8.0


class MasterPolicy(nn.Module):
    """Maps `(t, mass, shock)` to probabilities `[..., S, A]`, in the dtype of the masses `[..., S]`.

    Its logits are a weighted sum of tables `[S, A]`, and a network of the step, the shock and the masses gives the
    weights. With `state_features`, it also reads the masses around some places, and has tables that vary smoothly.

    Args:
        shape: `(T, S, A)`, or `(T, P, S, A)`.
        n_shocks: Z, or 0.
        action_mask: Bools that broadcast to `shape`.
        state_features: `[S, D]`.
    """

    action_mask: Tensor | None
    bumps: Tensor | None
    clock: Tensor

    def __init__(
        self,
        shape: Sequence[int],
        n_shocks: int,
        action_mask: Tensor | None = None,
        state_features: TensorLike | None = None,
    ) -> None:
        super().__init__()
        self.shape, self.n_shocks = tuple(shape), n_shocks
        self.state_features = as_features("state", state_features)
        horizon, n_states, n_pairs = shape[0], math.prod(shape[1:-1]), math.prod(shape[1:])
        self.register_buffer("action_mask", None if action_mask is None else action_mask.clone(), persistent=False)
        self.register_buffer("clock", _clock(horizon), persistent=False)
        self.register_buffer("bumps", None if self.state_features is None else _bumps(self.state_features, shape[-2]))
        n_tables = min(max(_TABLE_WEIGHTS // n_pairs, _FEWEST_TABLES), _HIDDEN)
        self.from_clock, self.shocks = nn.Linear(self.clock.shape[1], _HIDDEN), nn.Embedding(max(n_shocks, 1), _HIDDEN)
        self.from_masses = nn.Linear(n_states, _HIDDEN, bias=False)
        self.layers = nn.ModuleList(nn.Linear(_HIDDEN, _HIDDEN) for _ in range(2))
        self.weighing, self.tables = nn.Linear(_HIDDEN, n_tables), nn.Parameter(torch.zeros(n_tables + 1, n_pairs))
        if self.bumps is not None:
            n_bumps = n_states // shape[-2] * self.bumps.shape[1]
            self.from_bumps = nn.Linear(n_bumps, _HIDDEN, bias=False)
            self.smooth_tables = nn.Parameter(torch.zeros(n_tables + 1, n_bumps * shape[-1]))

    def settings(self) -> dict[str, Any]:
        """Return the arguments of the constructor."""
        return {name: getattr(self, name) for name in ("shape", "n_shocks", "action_mask", "state_features")}

    def forward(self, t: Tensor | int, mass: TensorLike, shock: Tensor | int | None = None) -> Tensor:
        given, own = checks.as_floats("mass", mass), self.shape[1:-1]
        if given.shape[-len(own) :] != own:
            raise ValueError(f"mass: expected shape [..., {', '.join(map(str, own))}], got {list(given.shape)}.")
        if (shock is None) != (self.n_shocks == 0):
            raise TypeError(f"shock: this policy is of a game with {self.n_shocks or 'no'} shocks.")
        masses = given.to(self.tables.dtype).to(self.tables.device)
        t = checks.as_indices("t", t, self.shape[0], ()).to(masses.device)
        shock = checks.as_indices("shock", 0 if shock is None else shock, max(self.n_shocks, 1), ()).to(masses.device)
        hidden = (
            self.from_masses(_crowding(masses).flatten(-len(own)))
            + self.from_clock(self.clock[t].to(masses))
            + self.shocks(shock)
        )
        if self.bumps is not None:
            hidden = hidden + self.from_bumps(_crowding(masses @ self.bumps).flatten(-len(own)))
        for layer in self.layers:
            hidden = hidden + layer(silu(hidden))
        weights = self.weighing(silu(hidden))
        weights = _GAIN * nn.functional.pad(weights / weights.shape[-1] ** 0.5, (0, 1), value=1.0)
        # Actions come before states, since a softmax over a short last axis is slow.
        axes = *own[:-1], self.shape[-1], -1
        logits = (weights @ self.tables).unflatten(-1, axes)
        if self.bumps is not None:
            logits = logits + (weights @ self.smooth_tables).unflatten(-1, axes) @ self.bumps.T
        if self.action_mask is not None:
            logits = logits.masked_fill(~self.action_mask.expand(self.shape)[t].mT, -torch.inf)
        return (
            logits.to(given.device).to(torch.promote_types(given.dtype, torch.float32)).softmax(-2).mT.to(given.dtype)
        )


def _crowding(masses: Tensor) -> Tensor:
    """Return inputs that are linear in the masses around an even spread, and logarithmic in a dense crowd."""
    return 3 * ((masses.shape[-1] * masses - 1) / 3).asinh()


def _clock(horizon: int) -> Tensor:
    """Return each step's features `[T, k]`. A policy changes fastest near the start and the end."""
    t = torch.arange(horizon).unsqueeze(-1)
    spans = torch.tensor([0.5, 1.5, 4, 12, 40])
    return torch.cat(
        [2 * (-t / spans).exp(), 2 * (-t.flip(0) / spans).exp(), (torch.pi * t / horizon * torch.arange(1, 7)).cos()],
        -1,
    )


def _bumps(state_features: Tensor, n_states: int) -> Tensor:
    """Return `[S, J]`, each state's shares in J places. Each place is the state farthest from those before it."""
    if len(state_features) != n_states:
        raise ValueError(f"state_features: expected shape [S, D] = [{n_states}, D], got {list(state_features.shape)}.")
    points = features.standardised(state_features.cpu()).to(torch.get_default_dtype())
    squares = [(points - points[0]).square().sum(-1)]
    nearest = squares[0]
    while len(squares) < min(_BUMPS, n_states // 2):
        squares.append((points - points[nearest.argmax()]).square().sum(-1))
        nearest = nearest.minimum(squares[-1])
    return (-torch.stack(squares, -1) / (2 * nearest.max().clamp(min=1e-6))).softmax(-1)
