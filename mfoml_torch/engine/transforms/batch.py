"""A batch: variants of a game side by side, as one game on a forest."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.kernels import Kernel, kernel_of
from mfoml_torch.engine.modes import is_plain
from mfoml_torch.engine.tables import compact
from mfoml_torch.engine.timelines import Tree

# Calls a function of one table on each variant's row of `[B, ...]`, while that variant holds. It stacks the results.
ForEach = Callable[[Callable[[Tensor], Sequence[Tensor]], Tensor], Sequence[Tensor]]


def batched(game: FlatGame, inflows: Tensor, for_each: ForEach) -> FlatGame:
    """Return B variants of a game with the `inflows` `[B, N, S]`. Node n of variant b is node n·B + b."""
    tree = game.timeline
    assert isinstance(tree, Tree)
    count = len(inflows)

    def gathered(function: Callable[..., Sequence[Tensor]], n_axes: int, nodes: Tensor, flow: Tensor) -> list[Tensor]:
        """Return what `function` gives for each node's variant, where one node's tables have `n_axes`."""
        variants, axis = torch.arange(count, device=nodes.device), -1 - n_axes
        own = torch.atleast_1d(nodes)[..., ::count] // count
        if whole := torch.equal(nodes, (count * own[..., None] + variants).flatten(-2)):
            flows = flow.unflatten(-3, (-1, count)).movedim(-3, 0)
        else:  # the nodes are no whole levels, so every variant is asked about each
            own, flows = nodes // count, flow.expand(count, *flow.shape)

        def by_node(tables: Tensor) -> Tensor:
            if tables.ndim == -axis and _are_one(tables):  # one for all nodes of all variants
                return tables[0]
            tables = tables.movedim(0, axis).expand(*own.shape, *[-1] * -axis)
            if whole:
                return tables.flatten(axis - 1, axis)
            return tables[variants == nodes[..., None] % count].view(*nodes.shape, *tables.shape[axis + 1 :])

        return [by_node(tables) for tables in for_each(lambda x: function(own, x), flows)]

    def tables(nodes: Tensor, flow: Tensor) -> Sequence[Tensor]:
        own = game.kernel(nodes, flow)
        return (own.probabilities, own.targets) if own.listed else (own.probabilities,)

    def kernel(nodes: Tensor, flow: Tensor) -> Kernel:
        probabilities, *listed = gathered(tables, 3, nodes, flow)
        if not listed:
            return kernel_of(probabilities, None)
        return kernel_of(torch.broadcast_tensors(probabilities, listed[0])[0], listed[0])

    allowed = compact(game.allowed, 0)
    allowed = allowed if len(allowed) == 1 else allowed.repeat_interleave(count, 0)
    return replace(
        game,
        timeline=tree.side_by_side(count, inflows),
        inflow=by_level(inflows),
        allowed=allowed.expand(count * tree.n_nodes, *game.shape[1:]),
        reward=lambda nodes, flow: gathered(lambda *x: [game.reward(*x)], 2, nodes, flow)[0].expand(flow.shape),
        kernel=kernel,
        place=lambda node, *pair: game.place(node // count, *pair),
        n_terminal=count * game.n_terminal,
    )


def _are_one(tables: Tensor) -> bool:
    """Tell whether all variants have the same table, and no derivatives of their own."""
    return tables.stride(0) == 0 or (is_plain(tables) and bool((tables == tables[0]).all()))


def by_variant(table: Tensor, count: int) -> Tensor:
    """Return a table `[N·B, ...]` of `count` variants as `[B, N, ...]`."""
    return table.unflatten(0, (-1, count)).transpose(0, 1)


def by_level(tables: Tensor) -> Tensor:
    """Undo `by_variant`."""
    return tables.transpose(0, 1).flatten(0, 1)
