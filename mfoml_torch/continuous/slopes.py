"""Checking that autograd sees all that an action does in a known game."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from mfoml_torch.continuous.environment import normal
from mfoml_torch.continuous.game import ContinuousGame, Crowd
from mfoml_torch.continuous.paths import Draws, Paths, frozen, returns_of
from mfoml_torch.engine.modes import NoGradient, differentiating, evaluating

# Actions change by about this share of their range, and the slope is taken at so many points on the way.
_CHANGE, _POINTS = 0.02, 8
# What the slopes may miss of the change in a result. A kink leaves far less.
_MISSED = 0.05


def check_slopes(game: ContinuousGame, played: Paths) -> None:
    """Raise `NoGradient` unless the slopes in the actions add up to their effects, near paths that were `played`."""
    generator, low, high = torch.Generator().manual_seed(0), game.action_low, game.action_high
    states, actions, steps = played.states[:-1], played.actions, torch.arange(game.horizon, device=low.device)
    crowd, noise = Crowd(states, actions), normal(states.shape, generator, states)
    change = (actions + _CHANGE * (high - low) * normal(actions.shape, generator, low)).clamp(low, high) - actions

    def reward(share: Tensor) -> Tensor:
        return game.rewards(steps, states, actions + share.unsqueeze(-1) * change, crowd)

    def moved(share: Tensor, coordinate: Tensor) -> Tensor:
        return game.moved(steps, states, actions + share.unsqueeze(-1) * change, crowd, noise) @ coordinate

    def whole(share: Tensor) -> Tensor:
        chosen = actions + share.unsqueeze(-1) * change / game.horizon**0.5
        paths = Paths.of(game, lambda t, *_: chosen[t], Draws(states[0], noise, chosen), played)
        return returns_of(game, paths.rewards(game, played))[None]

    mixture = normal(states.shape[-1:], generator, states) / states.flatten(0, 1).std(0).clamp(min=1e-30)
    mixture = mixture * (played.states.diff(dim=0) != 0).any(0).any(0)
    with evaluating(game), frozen(game):
        for name, function in (("reward", reward), ("transition", lambda share: moved(share, mixture))):
            if (t := _first_hidden(function, torch.zeros_like(actions[..., 0]))) is not None:
                raise _refusal(f"{name}: autograd does not see all that the action does at t={t}.")
        if _first_hidden(whole, torch.zeros_like(actions[:1, :, 0])) is not None:
            raise _refusal("reward, transition or terminal_reward: autograd does not see all that the state does.")


def _first_hidden(function: Callable[[Tensor], Tensor], zeros: Tensor) -> int | None:
    """Return the first row `[T, N]` in which the mean slope from 0 to 1 is not the difference, entry by entry."""
    with torch.no_grad():
        first, last = function(zeros), function(zeros + 1)
    slopes = torch.zeros_like(first)
    with differentiating(), warnings.catch_warnings(action="ignore"):
        for point in range(_POINTS):
            share = (zeros + (point + 0.5) / _POINTS).requires_grad_()
            try:
                if (total := function(share).sum()).requires_grad:
                    slopes += torch.autograd.grad(total, share, materialize_grads=True)[0] / _POINTS
            except RuntimeError:  # it was handed to NumPy, or changed in place
                return 0
    rounding = 16 * torch.finfo(first.dtype).eps * (first.abs() + last.abs())
    missed = ((last - first - slopes).abs() - rounding).clamp(min=0).sum(1)
    sizes = (last - first).abs().sum(1)
    hidden = ~(missed <= _MISSED * (sizes + sizes.mean()))
    return int(hidden.byte().argmax()) if hidden.any() else None


def _refusal(cause: str) -> NoGradient:
    return NoGradient(
        f"{cause} It jumps, has no finite slope, or is detached, rounded or passed through NumPy. Learn the game from "
        "play instead, by passing mf.Population(game, n_agents) in its place."
    )
