"""Policies: checking a user's, and making one from weights or from a flow."""

import torch
from torch import Tensor

from mfoml_torch.core import checks, compiled
from mfoml_torch.core.checks import NOISE, TensorLike
from mfoml_torch.core.game import Game, in_use
from mfoml_torch.core.layout import Spaces
from mfoml_torch.core.master import PolicyLike, tabulated
from mfoml_torch.core.modes import all_entries, eager, on_values
from mfoml_torch.core.tables import compact, row_sums


@eager
def policy_from_flow(flow: TensorLike, *, action_mask: TensorLike | None = None) -> Tensor:
    """Return the policy `[..., S, A]` that a flow `[..., S, A]` follows.

    Entries below 1e-10 count as zero. A state without mass gets the uniform policy over the actions that
    `action_mask` allows.
    """
    flow = checks.as_floats("flow", flow)
    if flow.ndim < 2:
        raise ValueError(f"flow: expected shape [..., T, S, A], or [S, A] if stationary, got {list(flow.shape)}.")
    axes = ("t", "state", "action")[-flow.ndim :] if flow.ndim < 4 else ("...", "state", "action")
    checks.check_finite("flow", flow, axes[-2:] if flow.ndim > 3 else axes)
    mask = checks.as_mask(action_mask, flow.shape, axes)
    allowed = torch.ones_like(flow, dtype=torch.bool) if mask is None else mask.to(flow.device)
    return proportional(torch.where(flow > NOISE, flow, 0), allowed)


def proportional(weights: Tensor, allowed: Tensor) -> Tensor:
    """Return the policy in proportion to `weights` `[..., S, A]` on allowed actions, uniform where all are 0."""
    weights = weights * allowed
    totals = row_sums(weights).unsqueeze(-1)
    if not all_entries(totals > 0).all():
        weights = torch.where(totals > 0, weights, allowed.to(weights.dtype))
        totals = weights.sum(-1, keepdim=True)
    return weights / totals


def followed_by(flow: Tensor, elsewhere: Tensor, allowed: Tensor) -> Tensor:
    """Return the policy that a flow `[..., S, A]` follows, which is `elsewhere` in the states that have no mass."""
    return proportional(torch.where(flow.any(-1, keepdim=True), flow, elsewhere), allowed)


def nearest_distribution(points: Tensor) -> Tensor:
    """Project the last axis onto the probability simplex. An entry of -inf gets nothing."""
    if compiled.suits(points):
        nearest, width = compiled.empty(points.shape, points), points.shape[-1]
        compiled.rows.nearest_distribution(points.contiguous().view(-1, width), nearest.view(-1, width))
        return nearest
    points = points - points.amax(-1, keepdim=True)
    ranks = torch.arange(1, points.shape[-1] + 1, device=points.device)
    level = ((points.sort(-1, descending=True).values.cumsum(-1) - 1) / ranks).amax(-1, keepdim=True)
    return (points - level).clamp(min=0)


def log_policy(policy: Tensor) -> Tensor:
    """Return log π, with 0 read as rounding, so that a method that multiplies probabilities can revive an action."""
    return policy.clamp(min=torch.finfo(policy.dtype).eps).log()


def tilted(scores: Tensor, q: Tensor, weight: float, allowed: Tensor) -> Tensor:
    """Return the logarithm of the policy in proportion to exp(scores + weight·q), without overflow."""
    q = q.masked_fill(~allowed, -torch.inf)
    limits = torch.finfo(q.dtype)
    gains = (min(weight, limits.max) * (q - q.amax(-1, keepdim=True))).clamp(min=limits.min / 4)
    return (scores.clamp(min=limits.min / 4) + gains).masked_fill(~allowed, -torch.inf).log_softmax(-1)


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
        with in_use(game) as modules:
            return tabulated(name, value, modules)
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
