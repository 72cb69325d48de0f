"""A solution as a table."""

from typing import Any

import numpy as np
import pandas as pd

from mfoml_torch.engine import checks
from mfoml_torch.game.game import Game, check_game
from mfoml_torch.solvers.solution import Solution

_FIGURES = {"policy": "policy", "flow": "flow", "q_values": "q_value", "values": "value"}


def to_frame(game: Game, solution: Solution) -> pd.DataFrame:
    """Return a row for each step, state and action of a `solution` of `game`, in the order of its tables.

    The columns are step, state, action, policy, flow, q_value and value. States and actions are their names if the game
    has any, and else their indices. A stationary game has no step, and populations add a column. With shocks there is a
    row for each node in place of each step, with the columns node, step, shock and probability. An `Optimum` has no
    values.
    """
    check_game(game)
    if not (hasattr(solution, "policy") and hasattr(solution, "flow")):
        raise TypeError(f"solution: expected a Solution, such as mf.solve(game), got {type(solution).__name__}.")
    if solution.policy.shape != (shape := game.shape):
        expected = f"[{game.layout.letters}] = {list(shape)}"
        raise ValueError(f"solution: expected one game's policy {expected}, got {list(solution.policy.shape)}.")
    checks.check_size("solution", (*shape, 12), "Index its tables instead.")
    indices = dict(zip(game.layout.axes, np.indices(shape).reshape(len(shape), -1), strict=True))
    columns: dict[str, Any] = {"step": indices.pop("t")} if "t" in indices else {}
    if (tree := game.tree) is not None:
        columns["node"] = nodes = indices.pop("node")
        columns |= {name: getattr(tree, name).numpy(force=True)[nodes] for name in ("step", "shock", "probability")}
    columns |= indices
    for name, labels in (("state", game.state_labels), ("action", game.action_labels)):
        columns[name] = pd.Index(labels.names or range(len(labels))).to_numpy()[indices[name]]
    for member, name in _FIGURES.items():
        if (table := getattr(solution, member, None)) is not None and table.numel():
            columns[name] = table.reshape(*shape[:-1], -1).expand(shape).numpy(force=True).ravel()
    return pd.DataFrame(columns)
