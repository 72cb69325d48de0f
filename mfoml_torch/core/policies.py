"""Policies: checking a user's, and making one from weights or from a flow."""

import torch
from torch import Tensor

from mfoml_torch.core import checks
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.game import Game, check_game

# Entries of a flow up to this size are a solver's noise, not mass.
NOISE = 1e-10


def policy_from_flow(flow: TensorLike, *, action_mask: TensorLike | None = None) -> Tensor:
    """Return the policy `[..., T, S, A]` that a flow `[..., T, S, A]` follows.

    Entries below 1e-10 count as zero. A state without mass gets the uniform policy over the actions that
    `action_mask` allows.
    """
    flow = checks.as_floats("flow", flow)
    if flow.ndim < 3:
        raise ValueError(f"flow: expected shape [..., T, S, A], got {list(flow.shape)}.")
    checks.check_finite("flow", flow, ("t", "state", "action"))
    horizon, n_states, n_actions = flow.shape[-3:]
    mask = checks.as_mask(action_mask, (horizon, n_states, n_actions))
    allowed = torch.ones_like(flow, dtype=torch.bool) if mask is None else mask.to(flow.device)
    return proportional(torch.where(flow > NOISE, flow, 0), allowed)


def proportional(weights: Tensor, allowed: Tensor) -> Tensor:
    """Return the policy in proportion to `weights` `[..., S, A]` on allowed actions, uniform where all are 0."""
    weights = weights * allowed
    weights = torch.where(weights.sum(-1, keepdim=True) > 0, weights, allowed.to(weights.dtype))
    return weights / weights.sum(-1, keepdim=True)


def nearest_distribution(points: Tensor) -> Tensor:
    """Project the last axis onto the probability simplex. An entry of -inf gets nothing."""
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
    """Return the policy `[T, S, A]` that gives every allowed action the same probability."""
    return checks.normalised(game.allowed.to(game.initial.dtype))


def as_table(name: str, game: Game, value: TensorLike) -> Tensor:
    """Return a user's `[..., T, S, A]` values in the game's dtype and on its device."""
    check_game(game)
    table = checks.as_floats(name, value)
    if table.shape[-3:] != game.shape:
        raise ValueError(f"{name}: expected shape [..., T, S, A] = {list(game.shape)}, got {list(table.shape)}.")
    return table.to(game.initial)


def as_policy(name: str, game: Game, value: TensorLike) -> Tensor:
    """Return a user's policy `[..., T, S, A]`, checked and free of rounding."""
    policy = as_table(name, game, value)
    if checks.are_distributions(policy) and (game.action_mask is None or not (policy * ~game.action_mask).any()):
        return policy
    advice = " Actions belong on the last axis: [T, S, A]."
    checks.check_distributions(name, policy, ("t", "state"), "action", advice)
    if game.action_mask is not None:
        forbidden = (policy > NOISE) & ~game.action_mask
        if forbidden.any():
            where = checks.place(checks.first_true(forbidden), ("t", "state", "action"))
            raise ValueError(f"{name}: the probability{where} is not 0, but action_mask forbids that action.")
        policy = policy * game.action_mask
    return checks.normalised(policy)


def first_policy(name: str, game: Game, value: TensorLike | None) -> Tensor:
    """Return a user's single policy `[T, S, A]` to start from, or the uniform one for None."""
    if value is None:
        return uniform_policy(game)
    policy = as_policy(name, game, value)
    if policy.ndim != 3:
        raise ValueError(f"{name}: expected one policy {list(game.shape)}, got {list(policy.shape)}.")
    return policy
