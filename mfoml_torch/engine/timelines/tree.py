"""Nodes that each follow one parent: the steps of a game, the histories of its shocks, or several games at once."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine import compiled
from mfoml_torch.engine.equations import flow_of, next_masses, q_of
from mfoml_torch.engine.kernels import Kernel, Steps
from mfoml_torch.engine.matrices import Matrices
from mfoml_torch.engine.modes import is_plain
from mfoml_torch.engine.tables import BLOCK, blocks, stacked
from mfoml_torch.engine.timelines.base import Factorisation, KernelAt, Timeline, ValuesAt
from mfoml_torch.engine.timelines.links import Links
from mfoml_torch.engine.timelines.sweeps import Band, Sweep


@dataclass(eq=False)
class Tree(Timeline):
    """Levels of these `widths`. A node gets the masses that its parent sends, and its Q holds its children's mean V.

    Attributes:
        branches: Each node's parent `[N]`, which is -1 at a root, and its probability `[N]` given that parent. They are
            None in a plain line of steps, which is a tree of width 1.
        count: How many games it holds. Node n belongs to game n % count.
    """

    discount: float | Tensor
    widths: tuple[int, ...]
    branches: tuple[Tensor, Tensor] | None = None
    count: int = 1

    def __post_init__(self) -> None:
        self.n_nodes, self.n_moves = sum(self.widths), sum(self.widths[:-1])
        self.depth = self.memory = len(self.widths)
        self.games = [slice(first, None, self.count) for first in range(self.count)]

    @classmethod
    def line(cls, n_steps: int, discount: float | Tensor = 1.0) -> Self:
        """Return the tree in which step t + 1 follows step t."""
        return cls(discount, (1,) * n_steps)

    def extended(self) -> Self:
        """Return the tree in which each leaf has one child."""
        if self.branches is None:
            return replace(self, widths=(*self.widths, 1))
        (parent, probability), width = self.branches, self.widths[-1]
        leaves = torch.arange(self.n_moves, self.n_nodes, device=parent.device)
        branches = torch.cat([parent, leaves]), torch.cat([probability, probability.new_ones(width)])
        return replace(self, widths=(*self.widths, width), branches=branches)

    def side_by_side(self, count: int, like: Tensor) -> Self:
        """Return a forest of `count` equally likely copies. Node n of copy b is node n·count + b."""
        own = self.branches or (torch.arange(self.n_nodes, device=like.device) - 1, like.new_ones(self.n_nodes))
        parent, probability = (x.repeat_interleave(count) for x in own)
        probability = torch.where(parent < 0, probability / count, probability)
        parent = (parent * count + torch.arange(len(parent), device=parent.device) % count).clamp(min=-1)
        return replace(self, widths=tuple(count * n for n in self.widths), branches=(parent, probability), count=count)

    @cached_property
    def links(self) -> Links:
        """The branches as NumPy and the compiled loops take them."""
        if self.branches is None:
            return _line(self.n_nodes)
        parent, probability = (x.numpy(force=True) for x in self.branches)
        return Links(parent, probability.astype(float), self.widths)

    @property
    def ancestry(self) -> Links:
        return self.links

    @cached_property
    def _nodes(self) -> list[slice]:
        return Links.levels_of(self.widths)

    def times(self, like: Tensor) -> Tensor:
        levels = torch.arange(self.depth, device=like.device)
        return levels if self.branches is None else levels.repeat_interleave(levels.new_tensor(self.widths))

    def levels(self, table: Tensor, axis: int = -3) -> Sequence[Tensor]:
        return table.unbind(axis) if self.branches is None else table.split(list(self.widths), axis)

    def _joined(self, levels: Iterable[tuple[int, Tensor]]) -> Tensor:
        """Return the table `[..., N, S, A]` of `levels`, which come with their numbers in any order."""
        if self.branches is None:
            return stacked(levels, self.depth)
        held = dict(levels)
        batch = torch.broadcast_shapes(*(x.shape[:-3] for x in held.values()))
        return torch.cat([held[t].expand(*batch, -1, -1, -1) for t in range(self.depth)], -3)

    def children_mean(self, vectors: np.ndarray) -> np.ndarray:
        return self.links.children_mean(vectors)

    def of_parents(self, vectors: np.ndarray) -> np.ndarray:
        return self.links.of_parents(vectors)

    def inherited(self, t: int, sent: Tensor) -> Tensor:
        """Return for each node of level t its parent's row of `sent` `[..., W, S]`."""
        return sent if self.branches is None else sent.index_select(-2, self._parents(t))

    def _expected(self, t: int, values: Tensor) -> Tensor:
        """Return for each node of level t − 1 the mean of its children's `values` `[..., W, S]`."""
        if self.branches is None:
            return values
        weighted = self.branches[1][self._nodes[t]].to(values).unsqueeze(-1) * values
        means = weighted.new_zeros(*weighted.shape[:-2], self.widths[t - 1], weighted.shape[-1])
        return means.index_add(-2, self._parents(t), weighted)

    def _parents(self, t: int) -> Tensor:
        assert self.branches is not None
        return self.branches[0][self._nodes[t]] - self._nodes[t - 1].start

    def _kernel_of_level(self, t: int, kernels: Sequence[Kernel]) -> Kernel:
        if self.branches is None:
            return kernels[t]
        if isinstance(kernels, Steps) and kernels.whole.probabilities.shape[-4:-3] == (self.n_moves,):
            tables = (x.expand(*x.shape[:-4], self.n_moves, -1, -1, -1) for x in kernels.whole.tables)
            return kernels.whole.like(*(x[..., self._nodes[t], :, :, :] for x in tables))
        first, *others = kernels[self._nodes[t]]
        if any(kernel is not first for kernel in others):
            return first.joined(others)
        return first if first.probabilities.ndim == 3 else first.like(*(x.unsqueeze(-4) for x in first.tables))

    @cached_property
    def probabilities(self) -> np.ndarray | None:
        if self.branches is None:
            return None
        return self.occurrences(self.branches[1]).numpy(force=True)[:, None] * self.count

    @cached_property
    def _is_plain(self) -> bool:
        return not isinstance(self.discount, Tensor) and (self.branches is None or is_plain(self.branches[1]))

    def weights(self, like: Tensor) -> Tensor:
        if self._is_plain and compiled.suits(like):
            return torch.from_numpy(self.links.occurrences * self.plain_discount**self.links.times).to(like.dtype)
        discounts = self.discount ** self.times(like).to(like.dtype)
        return discounts if self.branches is None else discounts * self.occurrences(like)

    def occurrences(self, like: Tensor) -> Tensor:
        if self.branches is None:
            return like.new_ones(self.n_nodes)
        parts = list(self.levels(self.branches[1].to(like), 0))
        for t in range(1, self.depth):
            parts[t] = parts[t - 1][self._parents(t)] * parts[t]
        return torch.cat(parts)

    def forward(self, inflow: Tensor, policy: Tensor, kernel_at: KernelAt) -> tuple[Tensor, Sequence[Kernel]]:
        kernels: list[Kernel] = []

        def flows() -> Iterator[tuple[int, Tensor]]:
            entering = self.levels(inflow, -2)
            masses, closed = entering[0], is_plain(inflow) and not inflow[..., self.widths[0] :, :].any()
            for t, level in enumerate(self.levels(policy)):
                yield t, (flow := flow_of(masses, level))
                if t < self.depth - 1:
                    kernels.append(kernel := kernel_at(t, flow))
                    masses = self.inherited(t + 1, next_masses(flow, kernel))
                    masses = masses if closed else masses + entering[t + 1]

        return self._joined(flows()), self._by_node(kernels)

    def _by_node(self, kernels: list[Kernel]) -> Sequence[Kernel]:
        """Return a kernel for each move, from one for each level. Small ones of one kind are put into one table."""
        if self.branches is None or not kernels:
            return kernels
        first, levels = kernels[0], list(zip(kernels, self.widths, strict=False))
        alike = all(x.probabilities.ndim == 4 and (not x.listed or x.targets is first.targets) for x in kernels)
        if alike and len(first.tables) == 1 and self.n_moves * first.probabilities[0].numel() <= 16 * BLOCK:
            whole = torch.cat([kernel.probabilities.expand(width, -1, -1, -1) for kernel, width in levels])
            return first.like(whole).steps(self.n_moves)
        return [one for kernel, width in levels for one in kernel.steps(width)]

    def forward_along(self, inflow: Tensor, policy: Tensor, kernels: Sequence[Kernel]) -> Tensor:
        if inflow.shape != policy.shape[:2] or not self._compiles(kernels, policy, inflow):
            return self.forward(inflow, policy, lambda t, _: self._kernel_of_level(t, kernels))[0]
        (slots, n_slots), choices, entering = self.links.slots, policy.contiguous().numpy(), inflow.contiguous().numpy()
        flow, masses = np.empty_like(choices), np.zeros((n_slots, policy.shape[1]), choices.dtype)
        for nodes, kernel in self._pieces(kernels):
            compiled.steps.forward(choices[nodes], *kernel.arrays, slots[nodes], entering[nodes], masses, flow[nodes])
        return torch.from_numpy(flow)

    def backward(
        self, rewards: Tensor, kernels: Sequence[Kernel], ending: Tensor | None, values_at: ValuesAt
    ) -> Tensor:
        def levels(later: Tensor | None) -> Iterator[tuple[int, Tensor]]:
            for t, level in reversed(list(enumerate(self.levels(rewards)))):
                q = level if later is None else q_of(level, self._kernel_of_level(t, kernels), later, self.discount)
                yield t, q
                later = self._expected(t, values_at(t, q)) if t else None

        return self._joined(levels(ending))

    def compiled_backward(
        self,
        rewards: Tensor,
        kernels: Sequence[Kernel],
        allowed: Tensor,
        temperature: float,
        policy: Tensor | None,
        flow: Tensor | None,
        with_q: bool,
    ) -> tuple[Tensor, Tensor] | None:
        if not (self._is_plain and self._compiles(kernels, rewards, policy, flow)):
            return None
        q, (slots, n_slots) = (
            compiled.empty(rewards.shape if with_q or policy is not None else (0, 0, 0), rewards),
            self.links.slots,
        )
        table, mask = (np.ascontiguousarray(x if x.strides[0] else x[:1]) for x in (rewards.numpy(), allowed.numpy()))
        values, gaps = np.zeros((n_slots, 2, table.shape[1]), table.dtype), np.empty(self.n_nodes, table.dtype)
        wanted = (table[:0] if x is None else x.contiguous().numpy() for x in (policy, flow, q))
        tables = table, slots, self.links.probabilities, mask, *wanted, gaps
        for nodes, kernel in self._pieces(kernels, backward=True):
            earned, *rest = (x[nodes] if len(x) > 1 else x for x in tables)
            compiled.steps.backward(earned, *kernel.arrays, self.discount, temperature, values, *rest)
        return q, torch.from_numpy(gaps)

    def _pieces(self, kernels: Sequence[Kernel], backward: bool = False) -> Iterator[tuple[slice, Kernel]]:
        """Yield all nodes in pieces, each with its kernels as one. A leaf leads nowhere, so any kernel will do."""
        if isinstance(kernels, Steps) or len(set(kernels)) == 1:
            yield slice(None), kernels.whole if isinstance(kernels, Steps) else kernels[0]
            return
        moves = [*kernels, *[kernels[-1]] * self.widths[-1]]
        for nodes in blocks(self.n_nodes, kernels[0].probabilities.numel())[:: -1 if backward else 1]:
            yield nodes, moves[nodes][0].joined(moves[nodes][1:])

    def _compiles(self, kernels: Sequence[Kernel], first: Tensor, *others: Tensor | None) -> bool:
        """Tell whether a loop can take each node's kernel, a table `[N, S, A]`, and others like it or its masses."""
        shape = self.n_nodes, *first.shape[-2:]
        if isinstance(kernels, Steps):
            probabilities = [kernels.whole.probabilities]
            fits = probabilities[0].shape[:-1] in (shape[1:], (1, *shape[1:]), (self.n_moves, *shape[1:]))
        else:
            probabilities = [kernel.probabilities for kernel in set(kernels)]
            fits = {x.shape[:-1] for x in probabilities} == {shape[1:]}
        return (
            fits
            and len(kernels) > 0
            and all(x is None or x.shape in (shape, shape[:2]) for x in (first, *others))
            and compiled.suits(first, *others, *probabilities)
        )

    def reachable(self, inflow: Tensor, kernels: Sequence[Kernel], allowed: Tensor) -> Tensor:
        pairs: list[Tensor] = []
        for t, (states, level) in enumerate(zip(self.levels(inflow > 0, -2), self.levels(allowed), strict=True)):
            if t:
                kernel = self._kernel_of_level(t - 1, kernels)
                states = states | (self.inherited(t, next_masses(pairs[-1].to(kernel.probabilities.dtype), kernel)) > 0)
            pairs.append(states.unsqueeze(-1) & level)
        return self._joined(enumerate(pairs))

    def at_once(
        self, inflow: Tensor, flow: Tensor, values: Tensor, rewards: Tensor, kernels: Kernel
    ) -> tuple[Tensor, Tensor]:
        n_roots, n_moves = self.widths[0], self.n_moves
        later, sent = values[n_roots:], next_masses(flow[:n_moves], kernels)
        if self.branches is not None:
            parents, probabilities = (x[n_roots:] for x in self.branches)
            weighted = probabilities.to(values).unsqueeze(-1) * later
            later, sent = weighted.new_zeros(sent.shape).index_add(0, parents, weighted), sent[parents]
        q = torch.cat([q_of(rewards[:n_moves], kernels, later, self.discount), rewards[n_moves:]])
        return q, torch.cat([inflow[:n_roots], inflow[n_roots:] + sent])

    def factorise(self, order: np.ndarray | None, *blocks: Matrices) -> Factorisation:
        if order is None:
            return Sweep(self.links, *blocks)
        game = order // (len(order) // self.n_nodes) % self.count
        return Band(self.links, order[np.argsort(game, kind="stable")], *blocks)

    def band_widths(self, n_states: int, jump: int) -> tuple[int, int]:
        # Values are coupled over one move between nodes, and over a move back and one forth within a node.
        return self.links.reach // self.count * n_states + jump, self.n_nodes // self.count * 2 * jump + 1

    def band_size(self, n_states: int, n_actions: int, width: int) -> tuple[float, int]:
        return float(self.n_nodes * n_states) * width**2, self.n_nodes * n_states * (width + 4 * n_actions**2)


@lru_cache(maxsize=16)
def _line(n_steps: int) -> Links:
    return Links(np.arange(n_steps) - 1, np.ones(n_steps), (1,) * n_steps)
