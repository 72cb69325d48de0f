"""Putting a policy to use."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mfoml_torch.continuous.acting import real_actions, takes_reals
from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import evaluating
from mfoml_torch.game.calling import in_dtype
from mfoml_torch.game.master import AsModule, PolicyLike
from mfoml_torch.simulation.sampling import draw


def act(
    policy: PolicyLike,
    t: int,
    states: TensorLike | int,
    generator: torch.Generator | None = None,
    *,
    mass: TensorLike | None = None,
    shock: Tensor | int | None = None,
) -> Tensor:
    """Draw an action for each of `states`, which may have any shape. The result is long, and has that shape.

    With the policy of a continuous game, `states` are floats `[..., D]`, and the result is `[..., K]`.

    Args:
        policy: `[T, S, A]`, or `[S, A]` in a stationary game. Of several populations, pass one's own part:
            `policy[..., p, :, :]`. With shocks, pass the part along those so far: `policy[game.tree.path(history)]`.
            Or a module `policy(t, mass, shock)` that depends on the population.
        t: The step, counted from 0. A stationary policy is the same at all steps.
        states: Whole numbers in 0..S-1.
        generator: By default torch's global one.
        mass: For a module, the population's distribution `[S]`. With `[..., S]`, such as one for each episode or
            population, `states` begins with the same axes.
        shock: For a module of a game with shocks, the present one, or one for each of the masses.
    """
    t = checks.whole_number("t", t, 0)
    if not isinstance(generator, torch.Generator | None):
        raise TypeError(f"generator: expected a torch.Generator, got {generator!r}.")
    if (
        callable(policy)
        and mass is None
        and (takes_reals(policy) or checks.as_tensor("states", states).is_floating_point())
    ):
        return real_actions(policy, t, checks.as_floats("states", states), generator)
    if not callable(policy) and not (mass is None and shock is None):
        raise TypeError("mass, shock: a table reads neither. With shocks, pass policy[game.tree.path(history)].")
    table = _answer(policy, t, mass, shock) if callable(policy) else _step_of(policy, t)
    checks.check_distributions("policy", table, ("state",), "action", " Actions belong on the last axis.")
    rows, batch = checks.as_tensor("states", states), table.shape[:-2]
    rows = checks.as_indices("states", rows if rows.numel() else rows.long(), table.shape[-2], ["index"] * rows.ndim)
    if rows.shape[: len(batch)] != batch:
        raise ValueError(f"states: must begin with the axes {list(batch)} of mass, got shape {list(rows.shape)}.")
    first = table.shape[-2] * torch.arange(batch.numel(), device=table.device).view(
        (*batch, *[1] * (rows.ndim - len(batch)))
    )
    return draw(table.clamp(min=0).flatten(0, -2), first + rows.to(table.device), generator).to(rows.device)


@torch.no_grad()
def _answer(policy: Callable[..., Any], t: int, mass: TensorLike | None, shock: Tensor | int | None) -> Tensor:
    """Return a module's probabilities `[..., S, A]`."""
    if mass is None:
        raise TypeError("mass: a policy that depends on the population needs the population's distribution, [S].")
    masses = checks.as_floats("mass", mass)
    checks.check_distributions("mass", masses, (), "state")
    shocks = [] if shock is None else [checks.as_indices("shock", shock, 2**31, ()).to(masses.device)]
    module = AsModule("policy", policy, has_shocks=shock is not None)
    with evaluating(module):
        times = torch.full(shocks[0].shape if shocks else (), t, device=masses.device)
        table = checks.as_floats("policy", in_dtype(module, masses.dtype)(times, masses, *shocks))
    if not checks.broadcasts(table.shape[:-1], masses.shape):
        raise ValueError(f"policy: expected shape {[*masses.shape]} and then A, got {list(table.shape)}.")
    return table.expand(*masses.shape, -1)


def _step_of(policy: TensorLike, t: int) -> Tensor:
    """Return a table's probabilities `[S, A]`."""
    table = checks.as_floats("policy", policy).detach()
    if table.ndim not in (2, 3):
        raise ValueError(
            f"policy: expected shape [T, S, A] or [S, A], got {list(table.shape)}. "
            "For the agents of population p, pass policy[..., p, :, :]."
        )
    if table.ndim == 3 and t >= len(table):
        raise ValueError(f"t: {t} is past the policy's last step, {len(table) - 1}.")
    return table[t] if table.ndim == 3 else table
