"""Master policies: modules `policy(t, mass, shock)` of the masses, where a table reads the history of shocks."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import NOISE
from mfoml_torch.engine.equations import flow_of, next_masses
from mfoml_torch.engine.modes import evaluating, on_values
from mfoml_torch.engine.timelines import Tree
from mfoml_torch.game.calling import check_takes, in_dtype
from mfoml_torch.game.game import Game, in_use
from mfoml_torch.game.layout import Layout

# A table, or a module or function that depends on the population.
PolicyLike: TypeAlias = checks.TensorLike | Callable[..., Any]


class AsModule(nn.Module):
    """A user's master policy, which may be a plain function. Its errors begin with `name`."""

    def __init__(self, name: str, policy: Callable[..., Any], has_shocks: bool) -> None:
        super().__init__()
        if isinstance(policy, type) or not callable(policy):
            raise TypeError(f"{name}: expected a module of t, the masses and any shock, got {policy!r}.")
        check_takes(name, policy, "t", "mass", *["shock"] * has_shocks)
        self.name, self.policy = name, policy

    def forward(self, *arguments: Tensor) -> Any:
        return self.policy(*arguments)


class CheckedPolicy(AsModule):
    """The same as a policy of the flat form of a game with this `layout`."""

    def __init__(self, name: str, policy: Callable[..., Any], layout: Layout, n_actions: int) -> None:
        super().__init__(name, policy, bool(layout.n_shocks))
        self.layout, self.n_actions = layout, n_actions

    def unchecked(self, t: Tensor, mass: Tensor, shock: Tensor, like: Tensor) -> Tensor:
        """Return `[..., P·S, A]` for `t` and `shock` `[...]` and flat masses `[..., P·S]`.

        The module runs in the dtype and on the device of `like`.
        """
        own = Layout(shares=self.layout.shares).public_flow(mass.unsqueeze(-1)).squeeze(-1).to(like.dtype)
        arguments = (x.to(like.device) for x in (t, own, *[shock] * bool(self.layout.n_shocks)))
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
        where = Layout(shares=self.layout.shares).flat_place(table.shape[-2], int(t[index[:-1]]), index[-1])
        where += f" under shock {int(shock[index[:-1]])}" * bool(self.layout.n_shocks)
        fault = "are not 0 for an action that action_mask forbids" if rounded[index] else "are no distribution"
        row = ", ".join(f"{x:.4g}" for x in table[index][:8].tolist()) + ", ..." * (self.n_actions > 8)
        raise ValueError(f"{self.name}: its probabilities{where} {fault}: [{row}].")


def tabulated(name: str, policy: Callable[..., Any], game: Game, flow: Tensor | None = None) -> Tensor:
    """Return the flat table `[..., N, S, A]` that a master policy plays: in its own flow, or in this flat one."""
    with in_use(game) as (flat, layout):
        if layout.stationary and flow is None:
            raise ValueError(
                f"{name}: one that depends on the population is scored only in a game with a horizon. Pass a table."
            )
        checked, timeline, count = CheckedPolicy(name, policy, layout, game.n_actions), flat.timeline, layout.n_rows
        t, allowed = timeline.times(flat.inflow)[:count], flat.allowed[:count]
        shock = torch.zeros_like(t) if game.shocks is None else game.tree.shock
        with evaluating(checked):
            if flow is not None:
                masses = flow[..., :count, :, :].sum(-1)
                return checked.at(t.expand(masses.shape[:-1]), masses, shock.expand(masses.shape[:-1]), allowed)
            assert isinstance(timeline, Tree)
            levels, masses = [], flat.inflow[: timeline.widths[0]]
            for time, nodes in enumerate(
                torch.arange(len(t), device=t.device).split(list(timeline.widths[: game.horizon]))
            ):
                levels.append(checked.at(t[nodes], masses, shock[nodes], allowed[nodes]))
                if time + 1 != game.horizon:
                    pairs = flow_of(masses, levels[-1])
                    masses = timeline.inherited(time + 1, next_masses(pairs, flat.moves.at(nodes, pairs)))
            return torch.cat(levels)
