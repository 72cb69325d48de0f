"""Steps that branch: the nodes of a tree of shocks, or of several games side by side."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.core.equations import flow_of, next_masses, q_of
from mfoml_torch.core.kernels import Kernel
from mfoml_torch.core.modes import is_plain
from mfoml_torch.core.timelines.finite import Finite
from mfoml_torch.core.timelines.links import Links
from mfoml_torch.core.tree import Tree


@dataclass(frozen=True)
class Branching(Finite):
    """Each step is a node of the `tree`, and a level holds the W nodes of one time.

    A node gets the masses that its parent sends, and its Q holds the mean of its children's values. Initial masses are
    `[S]`, or `[W, S]` with a row for each root, and terminal values are `[..., W, S]`.
    """

    tree: Tree = field(kw_only=True)

    @cached_property
    def links(self) -> Links:
        return Links(
            self.tree.parent.numpy(force=True), self.tree.chance.numpy(force=True).astype(float), self.tree.widths
        )

    @property
    def depth(self) -> int:
        return len(self.tree.widths)

    @property
    def last(self) -> slice:
        return self.tree.levels[-1]

    @cached_property
    def probabilities(self) -> np.ndarray:
        return self.tree.probability.numpy(force=True)[:, None] * self.n_games

    def times(self, like: Tensor) -> Tensor:
        return self.tree.step.to(like.device)

    def weights(self, like: Tensor) -> Tensor:
        return self.discount ** self.tree.step.to(like) * self.tree.probability.to(like)

    def total(self, by_step: Tensor) -> Tensor:
        return (by_step * self.weights(by_step)).sum(-1)

    def levels(self, table: Tensor, axis: int = -3) -> Sequence[Tensor]:
        return table.split(list(self.tree.widths), axis)

    def joined(self, levels: Iterable[tuple[int, Tensor]]) -> Tensor:
        held = dict(levels)
        batch = torch.broadcast_shapes(*(x.shape[:-3] for x in held.values()))
        return torch.cat([held[t].expand(*batch, -1, -1, -1) for t in range(self.depth)], -3)

    def forward(
        self, initial: Tensor, policy: Tensor, kernel_at: Callable[[int, Tensor], Kernel]
    ) -> tuple[Tensor, list[Kernel]]:
        flows, kernels, masses = [], [], initial
        for t, (nodes, level) in enumerate(zip(self.tree.levels, self.levels(policy), strict=True)):
            flows.append(flow := flow_of(masses, level))
            if nodes.start < self.n_moves:
                kernels += (kernel := kernel_at(t, flow)).steps(self.tree.widths[t])
            if t < self.depth - 1:
                masses = self.tree.inherited(t + 1, next_masses(flow, kernel))
        return self.joined(enumerate(flows)), kernels

    def kernel_of_level(self, t: int, kernels: Sequence[Kernel]) -> Kernel:
        first, *others = kernels[self.tree.levels[t]]
        if any(kernel is not first for kernel in others):
            return first.joined(others)
        return first if first.probabilities.ndim == 3 else first.like(*(x.unsqueeze(-4) for x in first.tables))

    def backward(
        self,
        rewards: Tensor,
        kernels: Sequence[Kernel],
        terminal: Tensor | None,
        values_at: Callable[[int, Tensor], Tensor],
    ) -> Iterator[tuple[int, Tensor, Tensor]]:
        later = terminal
        for t, level in reversed(list(enumerate(self.levels(rewards)))):
            q = level if later is None else q_of(level, self.kernel_of_level(t, kernels), later, self.discount)
            yield t, q, (values := values_at(t, q))
            later = self.tree.expected(t, values) if t else None

    def reachable(self, initial: Tensor, kernels: Sequence[Kernel], allowed: Tensor) -> Tensor:
        first, *later = self.levels(allowed)
        pairs = [(initial > 0).unsqueeze(-1) & first]
        for t, level in enumerate(later):
            kernel = self.kernel_of_level(t, kernels)
            arrivals = next_masses(pairs[-1].to(kernel.probabilities.dtype), kernel)
            pairs.append((self.tree.inherited(t + 1, arrivals) > 0).unsqueeze(-1) & level)
        return self.joined(enumerate(pairs))

    def at_once(
        self, initial: Tensor, flow: Tensor, values: Tensor, rewards: Tensor, kernels: Kernel, terminal: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        tree, n_roots = self.tree, self.tree.widths[0]
        parents, weighted = tree.parent[n_roots:], (tree.chance.to(values).unsqueeze(-1) * values)[n_roots:]
        later = weighted.new_zeros(self.last.start, values.shape[-1]).index_add(0, parents, weighted)
        later = later if terminal is None else torch.cat([later, terminal])
        q = torch.cat([q_of(rewards[: self.n_moves], kernels, later, self.discount), rewards[self.n_moves :]])
        return q, torch.cat([initial.expand(n_roots, -1), next_masses(flow[: self.n_moves], kernels)[parents]])

    def _suits_loops(self, by_state: Tensor | None) -> bool:
        return (by_state is None or by_state.ndim <= 2) and is_plain(self.tree.chance)
