"""The histories of a common shock, as the nodes of a tree."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Self

import torch
from torch import Tensor

from mfoml_torch.engine import checks


@dataclass(frozen=True, eq=False)
class Histories:
    """One node for each history of shocks that can happen, N in all, by step and then in lexicographic order.

    Attributes:
        step: `[N]`, long. A node's time t.
        shock: `[N]`, long. The last shock of its history, which is the one that holds at t.
        parent: `[N]`, long. The node of the history before that shock, and -1 at t = 0.
        chance: `[N]`. The probability of the node's shock, given its parent.
        widths: The number of nodes at each step.
    """

    step: Tensor
    shock: Tensor
    parent: Tensor
    chance: Tensor
    widths: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.step)

    def __repr__(self) -> str:
        return f"Tree({len(self):,} nodes, {len(self.widths)} steps, {self.widths[-1]:,} whole histories)"

    @cached_property
    def levels(self) -> tuple[slice, ...]:
        """The nodes of each step."""
        return tuple(slice(*edges) for edges in pairwise(accumulate(self.widths, initial=0)))

    @property
    def probability(self) -> Tensor:
        """`[N]`. The probability of each node's history. Those of a step sum to 1."""
        parts = [self.chance[self.levels[0]]]
        for before, level in pairwise(self.levels):
            parts.append(parts[-1][self.parent[level] - before.start] * self.chance[level])
        return torch.cat(parts)

    def path(self, history: Sequence[int] | Tensor) -> Tensor:
        """Return the nodes `[t]` that a `history` `[t]` of shocks passes, so that `flow[path]` is the flow along it.

        Histories `[..., t]` give `[..., t]`.
        """
        shocks = checks.as_tensor("history", history)
        if not shocks.ndim or not 1 <= shocks.shape[-1] <= len(self.widths):
            raise ValueError(f"history: expected 1 to {len(self.widths)} shocks, got shape {list(shocks.shape)}.")
        shocks = checks.as_indices("history", shocks, 2**31, ("t",)).to(self.step.device)
        path = [torch.full_like(shocks[..., 0], -1)]
        for t, shock in enumerate(shocks.unbind(-1)):
            path.append(self.child(path[-1], shock))
            if (missing := path[-1] < 0).any():
                raise impossible(shocks[checks.first_true(missing)][: t + 1])
        return torch.stack(path[1:], -1)

    def child(self, nodes: Tensor, shocks: Tensor) -> Tensor:
        """Return the nodes `[...]` that follow `nodes` after `shocks`, or -1 where there is none."""
        wanted = nodes * 2**31 + shocks
        found = torch.searchsorted(self._keys, wanted).clamp(max=len(self) - 1)
        return torch.where(self._keys[found] == wanted, found, -1)

    @cached_property
    def _keys(self) -> Tensor:
        """They ascend, by the order of the nodes."""
        return self.parent * 2**31 + self.shock

    def among_all(self, n_shocks: int, count: int) -> Tensor | None:
        """Return each node's place `[N]` in the tree of all histories of Z shocks, if that has `count` nodes."""
        if n_shocks == 1 or (n_shocks ** len(self.widths) - 1) * n_shocks != count * (n_shocks - 1):
            return None
        places = self.shock.clone()
        for level in self.levels[1:]:
            places[level] += n_shocks * (places[self.parent[level]] + 1)
        return places

    @classmethod
    def apart(cls, shocks: Tensor, like: Tensor) -> Self:
        """Return B equally likely histories `[T, B]` side by side, which share no node."""
        (horizon, count), nodes = shocks.shape, torch.arange(shocks.numel(), device=shocks.device)
        chance = torch.where(nodes < count, like.new_ones(()) / count, 1)
        return cls(nodes // count, shocks.flatten(), (nodes - count).clamp(min=-1), chance, (count,) * horizon)

    def extended(self) -> Self:
        """Return these with one more step, in which each history keeps its last shock."""
        leaves = torch.arange(len(self), device=self.step.device)[last := self.levels[-1]]
        more = self.step[last] + 1, self.shock[last], leaves, self.chance.new_ones(len(leaves))
        own = self.step, self.shock, self.parent, self.chance
        step, shock, parent, chance = map(torch.cat, zip(own, more, strict=True))
        return type(self)(step, shock, parent, chance, (*self.widths, len(leaves)))


def impossible(history: Tensor) -> ValueError:
    """Return the error for a `history` `[t]` whose last shock cannot come."""
    return ValueError(
        f"history: {history.tolist()} cannot happen: its shock at t={len(history) - 1} has probability 0."
    )
