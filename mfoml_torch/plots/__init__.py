"""Pictures of policies, flows, values and curves. Each is a Matplotlib figure, and leaves pyplot alone.

A panel shows one or two axes of a table, and there is a panel, or a line, for each place on the others. A game with
`Dynamics` is drawn in its grid's coordinates. Three or more of those are shown in pairs, as marginals.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from mfoml_torch.core import checks
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.equations import next_masses
from mfoml_torch.core.evaluation import kernels_along
from mfoml_torch.core.game import Game, check_game, flat
from mfoml_torch.core.modes import constant, evaluating
from mfoml_torch.core.modules import CheckedModules
from mfoml_torch.plots.panels import picture
from mfoml_torch.plots.table import Table, numbers_in

__all__ = ["curves", "flow", "policy", "values"]


@constant
def flow(game: Game, flow: TensorLike) -> Figure:
    """Draw the mass in each state, from a flow in the game's shape, or on a grid the density.

    With a terminal reward, step T is drawn too.
    """
    table = _checked("flow", game, flow)
    masses = table.sum(-1).numpy(force=True)
    if game.terminal_reward is not None:
        inner, pairs = flat(game), game.layout.flat_flow(table)
        with evaluating(game):
            last = kernels_along(CheckedModules(inner), pairs).steps(len(pairs))[-1]
        ending = game.layout.public_flow(next_masses(pairs[-1], last)[None, :, None])[..., 0]
        masses = np.concatenate([masses, ending.numpy(force=True)])
    title = "Where the population is" if game.shares is None else "Where each population is"
    shown = Table.of(game, masses, density=True)
    return picture(
        shown, title, "density of agents" if shown.coordinates else "share of agents", _crowd_colours, floor=0
    )


def values(game: Game, values: TensorLike) -> Figure:
    """Draw a solution's `values`, which have the game's shape without the actions."""
    table = _checked("values", game, values, by_action=False).numpy(force=True)
    return picture(Table.of(game, table), "The most that an agent can earn", "value", _own_range)


def policy(game: Game, policy: TensorLike, *, by_action: bool = False) -> Figure:
    """Draw each action's probability, from a policy in the game's shape. Only the likeliest get a panel.

    If the game's `action_names` all read as numbers, draw the mean action against the state, unless `by_action`.
    """
    table, amounts = _checked("policy", game, policy).numpy(force=True), numbers_in(game.action_labels)
    if checks.flag("by_action", by_action) or amounts is None:
        return picture(Table.of(game, table), "Policy", "probability", lambda _: Normalize(0, 1), floor=0)
    return picture(Table.of(game, table @ amounts), "Policy", "mean action", _own_range, by_state=True)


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


def _checked(name: str, game: Game, value: TensorLike, by_action: bool = True) -> Tensor:
    check_game(game)
    table, shape = checks.as_floats(name, value), game.shape if by_action else game.shape[:-1]
    if table.shape != shape:
        letters = game.layout.letters.removesuffix("" if by_action else ", A")
        raise ValueError(f"{name}: expected shape [{letters}] = {list(shape)}, got {list(table.shape)}.")
    return table.to(game.initial)


def _own_range(table: Table) -> Normalize:
    return Normalize(table.numbers.min(), table.numbers.max())


def _crowd_colours(table: Table) -> Normalize:
    # A crowd that starts or ends in one place would leave all other steps dark on a linear scale.
    peaks = table.numbers.reshape(len(table.axes.get("step", [0])), -1).max(-1)
    return PowerNorm(0.5 if peaks.max() > 4 * peaks.min() else 1, 0, peaks.max())
