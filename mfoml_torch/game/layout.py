"""The axes of a game's tables as users see them, and as algorithms do.

A user's table is `[T, P, S, A]`, without T if the game is stationary, and without P if it has one population.
Algorithms see every game flat, as `[T, P·S, A]`: a stationary game has one step, and a population is a block of states
that nobody leaves, which holds its share of all the mass. With shocks, the N nodes of their tree take the place of T.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.modes import on_values


@dataclass(frozen=True)
class Layout:
    """Whether a game is `stationary`, the `shares` `[P]` of its populations, and its number of shocks, or 0.

    Users see the first `n_rows` nodes of a flat table, by default all. Any others pay a terminal reward.
    """

    stationary: bool = False
    shares: Tensor | None = None
    n_shocks: int = 0
    n_rows: int | None = None

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of a table's axes."""
        steps = () if self.stationary else ("node" if self.n_shocks else "t",)
        return *steps, *(() if self.shares is None else ("population",)), "state", "action"

    @property
    def letters(self) -> str:
        """Those axes as "T, S, A", for a message."""
        return ", ".join(name[0].upper() for name in self.axes)

    def flat(self, table: Tensor, after_states: int = 1) -> Tensor:
        """Return a policy, or values, which have no axis `after_states`, in the flat form."""
        if self.shares is not None:
            table = table.flatten(-2 - after_states, -1 - after_states)
        return table.unsqueeze(-2 - after_states) if self.stationary else table

    def public(self, table: Tensor, after_states: int = 1) -> Tensor:
        """Undo `flat`."""
        if self.stationary:
            table = table.squeeze(-2 - after_states)
        elif self.n_rows is not None and table.shape[-2 - after_states] > self.n_rows:
            table = table.narrow(-2 - after_states, 0, self.n_rows)
        return table if self.shares is None else table.unflatten(-1 - after_states, (len(self.shares), -1))

    def flat_flow(self, flow: Tensor) -> Tensor:
        """Return a flow in the flat form, in which a population's sums to its share."""
        return self.flat(flow if self.shares is None else flow * self.shares.to(flow)[:, None, None])

    def public_flow(self, flow: Tensor) -> Tensor:
        """Undo `flat_flow`."""
        flow = self.public(flow)
        return flow if self.shares is None else flow / self.shares.to(flow)[:, None, None]

    def place(self, t: int, *rest: int, shock: int | None = None, timed: bool = True) -> str:
        """Name a step, with any population, a state and maybe an action."""
        named = ({"t": t} if timed and not self.stationary else {}) | ({} if shock is None else {"shock": shock})
        named |= zip(("population", "state", "action")[self.shares is None :], rest, strict=False)
        return checks.place(list(named.values()), list(named))

    def flat_place(self, n_states: int, t: int, state: int) -> str:
        """Name a step and one of the `n_states` of the flat form."""
        return self.place(t, *([state] if self.shares is None else divmod(state, n_states // len(self.shares))))


class Spaces(Protocol):
    """What a game or an environment tells of its policies."""

    initial: Tensor
    action_mask: Tensor | None

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def layout(self) -> Layout: ...
    @property
    def allowed(self) -> Tensor: ...
    @property
    def tree(self) -> Any: ...


def as_shares(value: object, count: int | None) -> Tensor:
    """Return the shares `[P]` of `count` populations, or of any number for None. They are checked but not rescaled."""
    shares = checks.as_floats("shares", value)
    if shares.ndim != 1 or not len(shares) or count not in (None, len(shares)):
        expected = "[P]" if count is None else f"[P] = [{count}], one for each row of initial"
        raise ValueError(f"shares: expected shape {expected}, got {list(shares.shape)}.")
    checks.check_distributions("shares", shares, (), "population")
    on_values(_check_positive, shares)
    return shares


def _check_positive(shares: Tensor) -> None:
    if not shares.min() > 0:
        index = int(torch.argmin(shares))
        raise ValueError(f"shares: must all be above 0, but that of population {index} is {shares[index].item():g}.")
