"""Pictures of policies, flows and curves. Each function returns a Matplotlib figure, and leaves pyplot alone."""

import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.game import Game
from mfoml_torch.core.labels import Labels, printable
from mfoml_torch.core.policies import as_table

__all__ = ["curves", "flow", "policy"]

_MAX_STEPS, _MAX_ACTIONS, _MAX_NAMES = 6, 12, 24
_Panels = Sequence[tuple[str, np.ndarray]]


def flow(game: Game, flow: TensorLike) -> Figure:
    """Draw the mass in each state over time, from a flow `[T, S, A]`."""
    masses = _array("flow", game, flow).sum(-1)
    return _heatmaps([("", masses)], game.state_labels, "Where the population is", "share of agents", masses.max())


def policy(game: Game, policy: TensorLike) -> Figure:
    """Draw each action's probability by state and time, from a policy `[T, S, A]`: the 12 likeliest at most."""
    table = _array("policy", game, policy)
    shown = np.sort(np.argsort(-table.sum((0, 1)), kind="stable")[:_MAX_ACTIONS])
    labels = game.action_labels
    panels = [(_drawn(labels, a) if labels.names else f"action {labels[a]}", table[..., a]) for a in shown]
    title = "Policy" if len(shown) == len(labels) else f"Policy: the {len(shown)} likeliest of {len(labels)} actions"
    return _heatmaps(panels, game.state_labels, title, "probability", 1.0)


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


def _array(name: str, game: Game, value: TensorLike) -> np.ndarray:
    table = as_table(name, game, value)
    if table.ndim != 3:
        raise ValueError(f"{name}: expected shape [T, S, A] = {list(game.shape)}, got {list(table.shape)}.")
    return table.detach().cpu().numpy()


def _heatmaps(panels: _Panels, states: Labels, title: str, unit: str, top: float) -> Figure:
    """Draw `[T, S]` tables: state against time, or maps at a few steps if the states have several axes."""
    figure = Figure(layout="constrained")
    (_timelines if len(states.shape) == 1 else _maps)(figure, panels, states, top)
    figure.colorbar(figure.axes[0].images[0], ax=figure.axes, label=unit, shrink=0.9, aspect=30)
    figure.suptitle(title)
    return figure


def _timelines(figure: Figure, panels: _Panels, states: Labels, top: float) -> None:
    columns = math.ceil(len(panels) / 4)  # narrow, since TensorBoard shrinks a picture to the width of its card
    rows = math.ceil(len(panels) / columns)
    figure.set_size_inches(2.5 + 2.2 * columns, 1.1 + rows * min(0.7 + 0.16 * len(states), 3))
    for position, (name, table) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, position + 1)
        axes.imshow(table.T, vmin=0, vmax=top, aspect="auto", interpolation="nearest")
        axes.set_title(name, parse_math=False, fontsize="medium")
        axes.set_xlabel("step" if position + columns >= len(panels) else "")
        _whole_ticks(axes)
        if position % columns:
            axes.set_yticks([])
            continue
        axes.set_ylabel("state")
        if len(states) <= _MAX_NAMES:
            axes.set_yticks(range(len(states)), [_drawn(states, s) for s in range(len(states))], parse_math=False)


def _maps(figure: Figure, panels: _Panels, states: Labels, top: float) -> None:
    horizon = len(panels[0][1])
    steps = np.unique(np.linspace(0, horizon - 1, _MAX_STEPS).round().astype(int))
    height, width = states.shape[-2:]
    layers = len(states) // (height * width)
    panel_width = min(1.2 + 0.45 * layers, 3.5)
    panel_height = min(max(panel_width * height / (layers * width), 0.6), 2.5)
    figure.set_size_inches(1.8 + panel_width * len(steps), max(1.1 + (panel_height + 0.1) * len(panels), 2.2))
    grid = figure.subplots(len(panels), len(steps), squeeze=False, gridspec_kw={"wspace": 0.12})
    for row, (name, table) in zip(grid, panels, strict=True):
        row[0].set_ylabel(name, parse_math=False)
        for axes, t in zip(row, steps, strict=True):
            # The leading axes, such as floors, stand side by side with a blank column between them.
            tiles = np.pad(table[t].reshape(layers, height, width), [(0, 0), (0, 0), (0, 1)], constant_values=np.nan)
            axes.imshow(np.hstack(list(tiles))[:, :-1], vmin=0, vmax=top, interpolation="nearest")
            axes.set(xticks=[], yticks=[], frame_on=False)
    for first, last, t in zip(grid[0], grid[-1], steps, strict=True):
        first.set_title(f"step {t}", fontsize="medium")
        if 1 < layers <= 12:
            last.set_xticks(np.arange(layers) * (width + 1) + (width - 1) / 2, map(str, range(layers)))
            last.set_xlabel("first axis of the state" if len(states.shape) == 3 else "leading axes of the state")


def _drawn(labels: Labels, index: int) -> str:
    """Return a label cut to fit, or its number if no chosen font has its letters."""
    label, families = printable(labels[index]), font_manager.FontProperties().get_family()
    fonts = [
        font_manager.get_font(font_manager.findfont(font_manager.FontProperties(family=[name]))) for name in families
    ]
    if not all(any(font.get_char_index(ord(letter)) for font in fonts) for letter in label):
        warnings.warn(
            "Labels that the font cannot draw are shown as #0, #1 and so on, by their index. "
            "Add a font that has their letters to Matplotlib's font.family.",
            stacklevel=1,
        )
        return f"#{index}"
    return label if len(label) <= 28 else f"{label[:18]}…{label[-9:]}"


def _whole_ticks(axes: Axes) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(nbins=6, integer=True, min_n_ticks=1))
