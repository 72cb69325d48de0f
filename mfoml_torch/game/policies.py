"""Checking a user's policy or flow."""

from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import NOISE, TensorLike
from mfoml_torch.engine.modes import on_values
from mfoml_torch.engine.tables import compact
from mfoml_torch.game.game import Game
from mfoml_torch.game.layout import Spaces
from mfoml_torch.game.master import PolicyLike, tabulated


def uniform_policy(game: Game) -> Tensor:
    """Return the policy, in the game's shape, that gives every allowed action the same probability."""
    return checks.normalised(game.allowed.to(game.initial.dtype))


def as_table(name: str, game: Spaces, value: TensorLike) -> Tensor:
    """Return a user's values `[..., *game.shape]` in the game's dtype and on its device."""
    table, shape, layout = checks.as_floats(name, value), game.shape, game.layout
    if (given := table.shape[-len(shape) :]) == shape:
        return table.to(game.initial)
    advice = ""
    if layout.n_shocks and given[1:] == shape[1:]:
        # A learner that does not know which histories can happen has an entry for each.
        if (nodes := game.tree.among_all(layout.n_shocks, given[0])) is not None:
            return table.to(game.initial).index_select(-len(shape), nodes)
        advice = (
            " It needs an entry for each history of shocks. A table [T, ...] that ignores them is table[tree.step]."
        )
    expected = f"[..., {layout.letters}] = {list(shape)}"
    raise ValueError(f"{name}: expected shape {expected}, got {list(table.shape)}.{advice}")


def as_policy(name: str, game: Spaces, value: PolicyLike) -> Tensor:
    """Return a user's policy `[..., *game.shape]`, checked, free of rounding, and in the flat form `[..., T, S, A]`."""
    if callable(value):
        if not isinstance(game, Game):
            raise TypeError(f"{name}: expected a table here, got {type(value).__name__}.")
        return tabulated(name, value, game)
    policy, layout = as_table(name, game, value), game.layout
    if checks.are_distributions(policy) and (game.action_mask is None or not _breaks(policy, compact(game.allowed, 0))):
        return layout.flat(policy)
    advice = f" Actions belong on the last axis: [{layout.letters}]."
    checks.check_distributions(name, policy, layout.axes[:-1], "action", advice)
    if game.action_mask is not None:
        on_values(lambda forbidden: _check_unused(name, forbidden, layout.axes), (policy > NOISE) & ~game.allowed)
        policy = policy * game.allowed
    return layout.flat(checks.normalised(policy))


def _breaks(policy: Tensor, action_mask: Tensor) -> bool:
    """Tell whether a policy without negative entries takes a forbidden action."""
    return bool((policy.sum_to_size(action_mask.shape) * ~action_mask).any())


def _check_unused(name: str, forbidden: Tensor, axes: tuple[str, ...]) -> None:
    if forbidden.any():
        where = checks.place(checks.first_true(forbidden), axes)
        raise ValueError(f"{name}: the probability{where} is not 0, but action_mask forbids that action.")


def first_policy(name: str, game: Game, value: PolicyLike | None) -> Tensor:
    """Return a user's single policy in the flat form `[T, S, A]`, or the uniform one for None."""
    if value is None:
        return game.layout.flat(uniform_policy(game))
    policy = as_policy(name, game, value)
    if policy.ndim != 3:
        raise ValueError(
            f"{name}: expected one policy {list(game.shape)}, got {list(game.layout.public(policy).shape)}."
        )
    return policy
