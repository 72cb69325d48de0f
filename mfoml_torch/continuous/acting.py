"""Whether a policy suits a game, and its actions outside of any."""

from typing import Any

import torch
from torch import Tensor, nn

from mfoml_torch.continuous.environment import answer
from mfoml_torch.continuous.game import PolicyLike
from mfoml_torch.continuous.networks import ContinuousPolicy
from mfoml_torch.engine import checks


def check_policy(policy: object, source: Any) -> None:
    """Refuse what cannot be a policy in a `ContinuousGame` or a `Player`."""
    if not callable(policy):
        raise TypeError(
            f"policy: with real actions, expected a function of (t, state, noise), got {type(policy).__name__}."
        )
    sizes = source.horizon, source.state_size, len(source.action_low)
    if isinstance(policy, ContinuousPolicy) and policy.sizes != sizes:
        raise ValueError(f"policy: was made for the sizes (T, D, K) = {policy.sizes}, and this game has {sizes}.")


def takes_reals(policy: object) -> bool:
    """Tell whether a policy is known to be one of real states."""
    return isinstance(policy, ContinuousPolicy) or hasattr(policy, "action_bounds")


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
    else:
        size = len(bounds[0]) if bounds else _action_size(policy, t, rows)
    actions = answer(policy, t, rows, size, generator)
    actions = actions.clamp(*map(actions.new_tensor, bounds)) if bounds else actions
    return actions.reshape(*states.shape[:-1], size).to(states.device)


def _action_size(policy: PolicyLike, t: int, rows: Tensor) -> int:
    """Return the K of a policy that was never trained, from its result for noise that broadcasts."""
    try:
        return policy(torch.tensor(t), rows, torch.zeros_like(rows[:, :1])).shape[-1]
    except RuntimeError as error:
        raise ValueError(
            f"policy: fails with: {error} If its noise must be [..., K], set policy.action_bounds = (low, high), "
            "two lists of K numbers."
        ) from error
