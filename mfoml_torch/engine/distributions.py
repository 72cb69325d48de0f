"""Making policies: from weights, from a flow, or from scores."""

import torch
from torch import Tensor

from mfoml_torch.engine import checks, compiled
from mfoml_torch.engine.checks import NOISE, TensorLike
from mfoml_torch.engine.modes import all_entries, eager
from mfoml_torch.engine.tables import row_sums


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
