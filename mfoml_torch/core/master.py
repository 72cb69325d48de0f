"""Master policies: modules `policy(t, mass, shock)` that read the crowd, where a table reads the history of shocks."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from mfoml_torch.core import checks
from mfoml_torch.core.calling import in_dtype
from mfoml_torch.core.checks import NOISE
from mfoml_torch.core.equations import flow_of, next_masses
from mfoml_torch.core.layout import Layout
from mfoml_torch.core.modes import evaluating, on_values
from mfoml_torch.core.modules import CheckedModules
from mfoml_torch.core.nodes import check_takes
from mfoml_torch.core.tree import line

# A table, or a module or function that reads the crowd.
PolicyLike: TypeAlias = checks.TensorLike | Callable[..., Any]


class MassesLast(nn.Module):
    """A user's master policy with the masses as its last argument, where `in_dtype` wants them."""

    def __init__(self, name: str, policy: Callable[..., Any], has_shocks: bool) -> None:
        super().__init__()
        if isinstance(policy, type) or not callable(policy):
            raise TypeError(f"{name}: expected a module of t, the masses and any shock, got {policy!r}.")
        check_takes(name, policy, "t", "mass", *["shock"] * has_shocks)
        self.policy = policy

    def forward(self, *arguments: Tensor) -> Any:
        t, *shock, mass = arguments
        return self.policy(t, mass, *shock)


class CheckedPolicy(MassesLast):
    """The same as a policy of the flat form of a game with this `layout`. Its errors begin with `name`."""

    def __init__(self, name: str, policy: Callable[..., Any], layout: Layout, n_actions: int) -> None:
        super().__init__(name, policy, bool(layout.n_shocks))
        self.name, self.layout, self.n_actions = name, layout, n_actions

    def unchecked(self, t: Tensor, mass: Tensor, shock: Tensor, like: Tensor) -> Tensor:
        """Return `[..., P·S, A]` for `t` and `shock` `[...]` and flat masses `[..., P·S]`.

        The module runs in the dtype and on the device of `like`.
        """
        own = Layout(shares=self.layout.shares).public_flow(mass.unsqueeze(-1)).squeeze(-1).to(like.dtype)
        arguments = (x.to(like.device) for x in (t, *[shock] * bool(self.layout.n_shocks), own))
        table, shape = checks.as_floats(self.name, in_dtype(self, like.dtype)(*arguments)), (*own.shape, self.n_actions)
        if table.shape[-1:] != shape[-1:] or not checks.broadcasts(table.shape, shape):
            raise ValueError(f"{self.name}: expected shape [..., S, A] = {list(shape)}, got {list(table.shape)}.")
        return table.expand(shape).reshape(*mass.shape, -1)

    def at(self, t: Tensor, mass: Tensor, shock: Tensor, allowed: Tensor | None, like: Tensor | None = None) -> Tensor:
        """Return the same as distributions over the `allowed` actions, in the dtype and on the device of `mass`."""
        if like is None:  # a network on another device runs there, in its own dtype
            like = next((x for x in self.parameters() if x.device != mass.device), mass)
        table = self.unchecked(t, mass, shock, like).to(mass.device)
        table = table.to(mass.dtype, copy=True, memory_format=torch.contiguous_format)
        if checks.are_distributions(table) and (allowed is None or not (table * ~allowed).any()):
            return table
        on_values(partial(self._check, allowed), t, shock, table)
        return checks.normalised(table if allowed is None else table * allowed)

    def _check(self, allowed: Tensor | None, t: Tensor, shock: Tensor, table: Tensor) -> None:
        rounded = ((table.sum(-1) - 1).abs() <= checks.ROUNDING) & (table.amin(-1) >= -checks.ROUNDING / 10)
        faults = ~rounded if allowed is None else ~rounded | ((table > NOISE) & ~allowed).any(-1)
        if not faults.any():
            return
        index = checks.first_true(faults)
        where = Layout(shares=self.layout.shares).place(table.shape[-2], int(t[index[:-1]]), index[-1])
        where += f" under shock {int(shock[index[:-1]])}" * bool(self.layout.n_shocks)
        fault = "are not 0 for an action that action_mask forbids" if rounded[index] else "are no distribution"
        row = ", ".join(f"{x:.4g}" for x in table[index][:8].tolist()) + ", ..." * (self.n_actions > 8)
        raise ValueError(f"{self.name}: its probabilities{where} {fault}: [{row}].")


def tabulated(name: str, policy: Callable[..., Any], modules: CheckedModules, flow: Tensor | None = None) -> Tensor:
    """Return the table `[..., T, S, A]` that a master policy plays in a flat game: in its own flow, or in this one."""
    game, layout = modules.game, modules.layout
    if layout.stationary and flow is None:
        raise ValueError(f"{name}: one that reads the crowd is scored only in a game with a horizon. Pass a table.")
    checked, tree = (
        CheckedPolicy(name, policy, layout, game.shape[-1]),
        layout.tree or line(game.shape[0], game.initial),
    )
    with evaluating(checked):
        if flow is not None:
            t, shock = (x.expand(flow.shape[:-2]) for x in (tree.step, tree.shock))
            return checked.at(t, flow.sum(-1), shock, game.allowed)
        levels, mass = [], modules.initial.expand(tree.widths[0], -1)
        for time, nodes in enumerate(torch.arange(len(tree), device=mass.device).split(list(tree.widths))):
            levels.append(checked.at(tree.step[nodes], mass, tree.shock[nodes], game.allowed[nodes]))
            if time + 1 < len(tree.widths):
                pairs = flow_of(mass, levels[-1])
                mass = tree.inherited(time + 1, next_masses(pairs, modules.kernel(nodes, pairs)))
        return torch.cat(levels)
