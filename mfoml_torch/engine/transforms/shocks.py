"""Common shocks: a node for each of their histories, in the place of a step."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.tables import rows_at
from mfoml_torch.engine.timelines import Tree


def with_shocks(game: FlatGame, tree: Tree, shock: Tensor) -> FlatGame:
    """Return a game on the nodes of a `tree`, from one on steps whose functions also take the `shock` `[N]`."""
    step = tree.times(shock)

    def at_nodes(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda nodes, flow: function(step.take(nodes), flow, shock.take(nodes))

    return replace(
        game,
        timeline=tree,
        inflow=game.inflow[step],
        allowed=rows_at(game.allowed, step),
        reward=at_nodes(game.reward),
        kernel=at_nodes(game.kernel),
        place=lambda node, *pair: game.place(int(step[node]), *pair, shock=int(shock[node])),
    )
