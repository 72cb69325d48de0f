"""Pictures of policies, flows, values and curves. Each is a Matplotlib figure, and leaves pyplot alone.

A panel shows one or two axes of a table, and there is a panel, or a line, for each place on the others. A game with
`Dynamics` is drawn in its grid's coordinates. Three or more of those are shown in pairs, as marginals.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import constant
from mfoml_torch.game.game import Game, along, check_game, in_use, shape_by_step
from mfoml_torch.game.histories import Histories
from mfoml_torch.game.master import PolicyLike
from mfoml_torch.game.policies import as_policy
from mfoml_torch.plots.panels import picture
from mfoml_torch.plots.sample import over_time
from mfoml_torch.plots.table import Table, numbers_in

__all__ = ["agents", "curves", "flow", "policy", "values"]

History = Sequence[int] | Tensor | None
_NAMED_SHOCKS = 16
_UNKNOWN = ", along one history"  # for a table that comes without its shocks


@constant
def flow(game: Game, flow: TensorLike, *, history: History = None) -> Figure:
    """Draw the mass in each state, from a flow in the game's shape, or on a grid the density.

    With a terminal reward, step T is drawn too. With shocks, it draws the flow along a `history` `[T]` of them, or else
    the mean and the standard deviation over all histories. It also takes the flow `[T, S, A]` along one.
    """
    game, table, tree, note = _on_history("flow", game, flow, history)
    masses, title = table.sum(-1), "Where the population is" if game.shares is None else "Where each population is"
    if game.terminal_reward is not None and note != _UNKNOWN:
        with in_use(game) as (flat, _):
            masses = game.layout.public_flow(flat.completed(game.layout.flat_flow(table))).sum(-1)
        tree = tree and tree.extended()
    if tree is not None:
        mean = _mean(tree, masses)
        masses = torch.stack([mean, _mean(tree, (masses - mean[tree.step]).square()).sqrt()], 1)
    shown = Table.of(game, masses.numpy(force=True), density=True, spread=tree is not None)
    unit = "density of agents" if shown.coordinates else "share of agents"
    return picture(shown, title + (note if tree is None else ", over all histories"), unit, _crowd_colours, floor=0)


@constant
def values(game: Game, values: TensorLike, *, history: History = None) -> Figure:
    """Draw a solution's `values`, which have the game's shape without the actions.

    With shocks, it draws those along a `history` `[T]` of them, or else the mean over all histories.
    """
    game, table, tree, note = _on_history("values", game, values, history, by_action=False)
    shown = Table.of(game, _mean(tree, table).numpy(force=True))
    return picture(shown, f"The most that an agent can earn{note}", "value", _own_range)


@constant
def policy(game: Game, policy: PolicyLike, *, by_action: bool = False, history: History = None) -> Figure:
    """Draw each action's probability, from a policy in the game's shape or a module. Only the likeliest get a panel.

    If the game's `action_names` all read as numbers, draw the mean action against the state, unless `by_action`. With
    shocks, it draws the policy along a `history` `[T]` of them, or else the mean over all histories.
    """
    check_game(game)
    if callable(policy):
        played = game if history is None else along(game, history)
        policy = played.layout.public(as_policy("policy", played, policy))
    game, given, tree, note = _on_history("policy", game, policy, history)
    table, amounts = _mean(tree, given).numpy(force=True), numbers_in(game.action_labels)
    if checks.flag("by_action", by_action) or amounts is None:
        return picture(Table.of(game, table), f"Policy{note}", "probability", lambda _: Normalize(0, 1), floor=0)
    return picture(Table.of(game, table @ amounts), f"Policy{note}", "mean action", _own_range, by_state=True)


@constant
def agents(played: Any, name: str = "state") -> Figure:
    """Draw the real states or actions of some agents over time.

    Args:
        played: What `mf.play` returns for a continuous game, or the values `[T, N, D]` themselves.
        name: "state" or "action".
    """
    checks.one_of("name", name, ("state", "action"))
    if hasattr(played, "columns"):
        if not (own := played.filter(regex=rf"^{name}_\d+$")).columns.size:
            raise ValueError(f"played: has no column {name}_0. For listed states, use plots.flow and plots.policy.")
        played = [rows.to_numpy() for _, rows in own.groupby(played["step"])]
    values = checks.as_floats("played", played)
    if values.ndim != 3 or not values.numel():
        raise ValueError(f"played: expected shape [T, N, D], got {list(values.shape)}.")
    return over_time(values.numpy(force=True), name)


def curves(x_label: str, x: Sequence[float], series: Mapping[str, Sequence[float]]) -> Figure:
    """Draw each of `series` against `x` in a panel of its own, on a log scale if it spans many powers of ten."""
    figure = Figure(figsize=(4.2 * len(series), 3.2), layout="constrained")
    for axes, (name, values) in zip(figure.subplots(1, len(series), squeeze=False)[0], series.items(), strict=True):
        axes.plot(x, values, marker="." if len(x) < 30 else "")
        positive = [value for value in values if value > 0]
        if positive and max(positive) > 1000 * min(positive):
            axes.set_yscale("log")
        axes.set_xlabel(x_label, parse_math=False)
        axes.set_ylabel(name, parse_math=False)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
    return figure


def _on_history(
    name: str, game: Game, value: TensorLike, history: History, by_action: bool = True
) -> tuple[Game, Tensor, Histories | None, str]:
    """Return a game and its table along any `history`, the tree if that still branches, and words for the title."""
    check_game(game)
    table, end = checks.as_floats(name, value).to(game.initial), None if by_action else -1
    by_step, chosen = table.shape == shape_by_step(game)[:end], game if history is None else along(game, history)
    if not by_step and table.shape != game.shape[:end]:
        letters = game.layout.letters.removesuffix("" if by_action else ", A")
        raise ValueError(f"{name}: expected shape [{letters}] = {list(game.shape[:end])}, got {list(table.shape)}.")
    if history is not None:
        shocks = "".join(f" {z}" for z in chosen.tree.shock[:_NAMED_SHOCKS].tolist())
        note = f"\nalong the shocks{shocks}{' …' * (len(chosen.tree) > _NAMED_SHOCKS)}"
        return chosen, table if by_step else table[game.tree.path(history)], None, note
    if by_step:
        return game, table, None, _UNKNOWN * bool(game.layout.n_shocks)
    return game, table, game.tree, "\nas a mean over all histories"


def _mean(tree: Histories | None, table: Tensor) -> Tensor:
    """Return a table's mean over each step's nodes."""
    if tree is None:
        return table
    weighted = tree.probability.to(table).view(-1, *[1] * (table.ndim - 1)) * table
    return torch.stack([weighted[level].sum(0) for level in tree.levels])


def _own_range(table: Table) -> Normalize:
    return Normalize(table.numbers.min(), table.numbers.max())


def _crowd_colours(table: Table) -> Normalize:
    # A crowd that starts or ends in one place would leave all other steps dark on a linear scale. So would a mean
    # leave its deviation.
    peaks = table.numbers.reshape(len(table.axes.get("step", [0])), -1).max(-1)
    return PowerNorm(0.5 if peaks.max() > 4 * peaks.min() or "statistic" in table.axes else 1, 0, peaks.max())
