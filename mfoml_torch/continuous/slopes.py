"""Checking that autograd sees all that an action does in a game."""

import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from mfoml_torch.continuous.environment import normal
from mfoml_torch.continuous.game import ContinuousGame, Crowd
from mfoml_torch.continuous.paths import Draws, Paths, frozen, returns_of
from mfoml_torch.engine.modes import NoGradient, differentiating, evaluating, seeded

# Near what was played, actions change by about this share of their range, and the slope is taken at so many points.
_CHANGE, _POINTS = 0.02, 8
# A long way is halved so many times, and what is left is a jump if it is this many times what its slopes explain.
_HALVINGS, _STEEP = 16, 100
# What the slopes may miss of the change in a result. A kink leaves far less.
_MISSED = 0.05

# From the shares `[T, N]` of a change that each agent's action has made to results `[T, N]`.
Results = Callable[[Tensor], Tensor]

FROM_PLAY = "Learn the game from play instead, by passing mf.Population(game, n_agents) in its place."


def check_slopes(game: ContinuousGame, played: Paths, way_out: str = FROM_PLAY) -> None:
    """Raise `NoGradient` unless the slopes in the actions add up to their effects.

    That is tried near paths that were `played`, and on the way from there to any action that is held throughout.
    """
    generator, low, high = torch.Generator().manual_seed(0), game.action_low, game.action_high
    states, actions, steps = played.states[:-1], played.actions, torch.arange(game.horizon, device=low.device)
    crowd, noise = Crowd(states, actions), normal(states.shape, generator, states)
    near = (actions + _CHANGE * (high - low) * normal(actions.shape, generator, low)).clamp(low, high)
    far = torch.lerp(low, high, torch.rand(actions.shape[1:], generator=generator).to(low)).expand_as(actions)
    mixture = normal(states.shape[-1:], generator, states) / states.flatten(0, 1).std(0).clamp(min=1e-30)
    mixture = mixture * (played.states.diff(dim=0) != 0).any(0).any(0)

    def reward(chosen: Tensor) -> Tensor:
        return game.rewards(steps, states, chosen, crowd)

    def moved(chosen: Tensor) -> Tensor:
        return game.moved(steps, states, chosen, crowd, noise) @ mixture

    def whole(chosen: Tensor) -> Tensor:
        paths = Paths.of(game, lambda t, *_: chosen[t], Draws(states[0], noise, chosen), played)
        return returns_of(game, paths.rewards(game, played))[None]

    def along(end: Tensor, function: Results, shares: Tensor) -> Tensor:
        with seeded(0):  # a function may draw noise of its own
            return function(actions + shares.unsqueeze(-1) * (end - actions))

    zeros = torch.zeros_like(actions[..., 0])
    with evaluating(game), frozen(game), torch.no_grad():
        for end, missed in ((near, _unexplained), (far, _jumps)):
            if (t := _first_hidden(missed, partial(along, end, reward), zeros)) is not None:
                cause = f"reward: autograd does not see all that the action does at t={t}."
            elif _first_hidden(missed, partial(along, end, whole), zeros[:1]) is None:
                continue  # a move may jump, as an angle does, so long as no return shows it
            elif (t := _first_hidden(missed, partial(along, end, moved), zeros)) is not None:
                cause = f"transition: autograd does not see all that the action does at t={t}."
            else:
                cause = "reward, transition or terminal_reward: autograd does not see all that the state does."
            raise NoGradient(
                f"{cause} It jumps, has no finite slope, or is detached, rounded or passed through NumPy. {way_out}"
            )


def _first_hidden(missed: Callable[..., Tensor], function: Results, zeros: Tensor) -> int | None:
    """Return the first row in which too much is `missed` of the results' changes between the shares 0 and 1."""
    first, last = function(zeros), function(zeros + 1)
    try:
        excess = missed(function, first, last) - 16 * torch.finfo(first.dtype).eps * (first.abs() + last.abs())
    except RuntimeError:  # it was handed to NumPy, or changed in place
        return 0
    finite = (last - first).isfinite()  # training names any other result that it meets
    sizes = (last - first).abs().where(finite, 0).sum(1)
    hidden = ~(excess.clamp(min=0).where(finite, 0).sum(1) <= _MISSED * (sizes + sizes.mean()))
    return int(hidden.byte().argmax()) if hidden.any() else None


def _unexplained(function: Results, first: Tensor, last: Tensor) -> Tensor:
    """Return how far each change is from the mean slope on its way. A few on a steep ramp count as typical ones."""
    slopes = [_slopes(function, torch.full_like(first, (point + 0.5) / _POINTS)) for point in range(_POINTS)]
    return (last - first - torch.stack(slopes).mean(0)).abs().minimum((last - first).abs().nanmean(1, keepdim=True))


def _jumps(function: Results, first: Tensor, last: Tensor) -> Tensor:
    """Return the height of a jump on each way, or 0. It is sought in the half that changes more."""
    start, width = torch.zeros_like(first), 1.0
    for _ in range(_HALVINGS):
        middle = function(start + (width := width / 2))
        later = (last - middle).abs() > (middle - first).abs()
        start, first, last = start + width * later, middle.where(later, first), last.where(later, middle)
    explained = width * torch.maximum(_slopes(function, start).abs(), _slopes(function, start + width).abs())
    return (height := (last - first).abs()).where(height > _STEEP * explained, 0)


def _slopes(function: Results, shares: Tensor) -> Tensor:
    with differentiating(), warnings.catch_warnings(action="ignore"):
        shares = shares.clone().requires_grad_()
        if not (total := function(shares).sum()).requires_grad:
            return torch.zeros_like(shares)
        return torch.autograd.grad(total, shares, materialize_grads=True)[0]
