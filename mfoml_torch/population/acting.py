"""Putting a policy to use."""

import torch
from torch import Tensor

from mfoml_torch.core import checks
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.population.sampling import draw


def act(policy: TensorLike, t: int, states: TensorLike | int, generator: torch.Generator | None = None) -> Tensor:
    """Draw an action for each of `states`, which may have any shape. The result is long, and has that shape.

    Args:
        policy: `[T, S, A]`, or `[S, A]` in a stationary game. Of several populations, pass one's own part:
            `policy[..., p, :, :]`.
        t: The step, counted from 0. A stationary policy is the same at all steps.
        states: Whole numbers in 0..S-1.
        generator: By default torch's global one.
    """
    table, t = checks.as_floats("policy", policy).detach(), checks.whole_number("t", t, 0)
    if table.ndim not in (2, 3):
        raise ValueError(
            f"policy: expected shape [T, S, A] or [S, A], got {list(table.shape)}. "
            "For the agents of population p, pass policy[..., p, :, :]."
        )
    if table.ndim == 3 and t >= len(table):
        raise ValueError(f"t: {t} is past the policy's last step, {len(table) - 1}.")
    if not isinstance(generator, torch.Generator | None):
        raise TypeError(f"generator: expected a torch.Generator, got {generator!r}.")
    table = table[t] if table.ndim == 3 else table
    checks.check_distributions("policy", table, ("state",), "action", " Actions belong on the last axis.")
    rows = checks.as_tensor("states", states)
    rows = checks.as_indices("states", rows if rows.numel() else rows.long(), len(table), ["index"] * rows.ndim)
    return draw(table.clamp(min=0), rows.to(table.device), generator).to(rows.device)
