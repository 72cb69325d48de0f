"""Checking that a game's members fit together. Any of them may have been replaced since the game was built."""

import math
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.modes import as_list, is_plain
from mfoml_torch.engine.tables import compact
from mfoml_torch.game.labels import Labels
from mfoml_torch.game.layout import Layout
from mfoml_torch.game.shocks import Shocks

_BUILD_ANEW = "For other sizes, build a new Game."
# A discount above 1 may make the last step count this many times as much as the first, before that is lost in rounding.
_MOST_GROWTH = 1e12


class Members(Protocol):
    """What a `Game` is made of."""

    reward: nn.Module
    transition: nn.Module
    terminal_reward: nn.Module | None
    shocks: Shocks | None
    initial: Tensor
    shares: Tensor | None
    action_mask: Tensor | None
    discount: float | Tensor
    horizon: int | None
    n_states: int
    n_actions: int
    state_labels: Labels
    action_labels: Labels

    @property
    def layout(self) -> Layout: ...
    @property
    def successors(self) -> Tensor | None: ...
    @property
    def tree(self) -> Any: ...


def as_member(name: str, value: Any) -> Any:
    """Return what is assigned to a game under this `name`, checked as far as it can be by itself."""
    if name == "discount":
        if not isinstance(value, Tensor) or (is_plain(value) and not isinstance(value, nn.Parameter)):
            return checks.real_number(name, value, above=0)
        if value.numel() != 1:
            raise ValueError(f"discount: expected one number, got shape {list(value.shape)}.")
    if name == "n_actions" or (name == "horizon" and value is not None):
        return checks.whole_number(name, value)
    if name == "shocks" and not isinstance(value, Shocks | None):
        raise TypeError(f"shocks: expected mf.Shocks(initial, transition), got {type(value).__name__}.")
    is_needed = name in ("reward", "transition") or (name == "terminal_reward" and value is not None)
    if is_needed and not isinstance(value, nn.Module):
        raise TypeError(f"{name}: expected an nn.Module, got {value!r}. Game.from_functions takes plain functions.")
    return value


def check_ending(game: Members) -> None:
    """Refuse a discount that does not suit the horizon, and what needs an end in a game that has none."""
    values = as_list(game.discount) if isinstance(game.discount, Tensor) else [game.discount]
    discount = max(checks.real_number("discount", value, above=0) for value in values)
    if game.horizon is not None:
        if game.horizon * math.log(discount) > math.log(_MOST_GROWTH):
            raise ValueError(
                f"discount: {discount:g} makes the last of {game.horizon:,} steps count over {_MOST_GROWTH:.0e} times "
                "as much as the first. Use a lower one, or fewer steps."
            )
        return
    if game.shocks is not None:
        raise ValueError("shocks: need a horizon, since each of their histories has a flow of its own.")
    if discount >= 1:
        trained = " To keep a trained one there, clamp it after each step, or use fit_game."
        raise ValueError(
            f"horizon: None means no end, and so needs a discount below 1, got {discount:g}."
            + trained * isinstance(game.discount, nn.Parameter)
        )
    if game.terminal_reward is not None:
        raise ValueError("terminal_reward: would never be paid, since horizon=None means no end.")


def check_members(game: Members) -> None:
    """Refuse a game whose members differ in their sizes, or have the wrong types. It is quick enough for every use."""
    check_ending(game)
    initial, shares, n_states, n_actions = game.initial, game.shares, game.n_states, game.n_actions
    for name, count, labels in (
        ("n_states", n_states, game.state_labels),
        ("n_actions", n_actions, game.action_labels),
    ):
        if count != len(labels):
            raise ValueError(f"{name}: is {count}, but the game was built with {len(labels)}. {_BUILD_ANEW}")
    if not (isinstance(initial, Tensor) and initial.is_floating_point()):
        raise TypeError(f"initial: expected a floating-point tensor, got {getattr(initial, 'dtype', initial)}.")
    if initial.shape != (shape := (n_states,) if shares is None else (shares.numel(), n_states)):
        letters = "[S]" if shares is None else "[P, S], with a row for each of the shares,"
        raise ValueError(f"initial: expected shape {letters} = {list(shape)}, got {list(initial.shape)}. {_BUILD_ANEW}")
    checks.check_game_size(game.horizon or 1, initial.numel(), n_actions)
    if (mask := game.action_mask) is not None:
        _check_mask(mask, game.horizon, initial.shape, n_actions)
    if (successors := getattr(game.transition, "successors", None)) is not None:
        if not isinstance(successors, Tensor) or successors.dtype != torch.long:
            raise TypeError("transition.successors: expected a long tensor [S, A, K], as a buffer.")
        checks.as_successors("transition.successors", successors, n_states, n_actions)


def _check_mask(mask: Tensor, horizon: int | None, states: tuple[int, ...], n_actions: int) -> None:
    if mask.dtype != torch.bool:
        raise TypeError(f"action_mask: expected bools, True where an action is allowed, got {mask.dtype}.")
    steps = () if horizon is None else (horizon,)
    axes = *["t"] * len(steps), *["population"] * (len(states) - 1), "state", "action"
    if not (checks.broadcasts(mask.shape, shape := (*steps, *states, n_actions)) and compact(mask, 0).any(-1).all()):
        checks.as_mask(mask, shape, axes)


def initial_distribution(game: Members) -> Tensor:
    """Return `game.initial` `[S]` or `[P, S]`, checked again, since it may have been trained or cast."""
    if checks.are_distributions(game.initial):
        return game.initial
    return checks.normalised(checks.as_initial(game.initial))
