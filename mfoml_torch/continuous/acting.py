"""A policy's actions outside of any game."""

import torch
from torch import Tensor, nn

from mfoml_torch.continuous.environment import answer
from mfoml_torch.continuous.game import PolicyLike
from mfoml_torch.continuous.networks import ContinuousPolicy
from mfoml_torch.engine import checks


def label(policy: nn.Module, low: Tensor, high: Tensor) -> nn.Module:
    """Let a user's policy remember the bounds `[K]` within which it was trained, and return it."""
    policy.action_bounds = low.tolist(), high.tolist()  # type: ignore[assignment]
    return policy


@torch.no_grad()
def real_actions(policy: PolicyLike, t: int, states: Tensor, generator: torch.Generator | None) -> Tensor:
    """Return actions `[..., K]` for `states` `[..., D]`, within the policy's bounds if it knows them."""
    checks.check_finite("states", states, ("coordinate",))
    rows, bounds = states.reshape(-1, *states.shape[-1:] or (1,)), getattr(policy, "action_bounds", None)
    if isinstance(policy, ContinuousPolicy):
        horizon, state_size, size = policy.sizes
        if t >= horizon:
            raise ValueError(f"t: {t} is past the policy's last step, {horizon - 1}.")
        if rows.shape[-1] != state_size:
            raise ValueError(f"states: expected shape [..., D] with D = {state_size}, got {list(states.shape)}.")
    else:  # one that was never trained tells K by its result
        size = len(bounds[0]) if bounds else policy(torch.tensor(t), rows, torch.zeros_like(rows[:, :1])).shape[-1]
    actions = answer(policy, t, rows, size, generator)
    actions = actions.clamp(*map(actions.new_tensor, bounds)) if bounds else actions
    return actions.reshape(*states.shape[:-1], size).to(states.device)
