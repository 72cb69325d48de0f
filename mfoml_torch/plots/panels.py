"""The kinds of picture, and which one suits a table."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mfoml_torch.plots.table import MAX_NAMES, MAX_PLACES, Table, is_thin

_DASHES = ("-", "--", "-.", ":")  # so that lines which coincide can all be seen


def picture(
    table: Table,
    title: str,
    unit: str,
    colours: Callable[[Table], Normalize],
    floor: float | None = None,
    by_state: bool = False,
) -> Figure:
    """Draw maps if the states have several axes, and else the states against the steps, the actions or nothing.

    `colours` gives a table's colour scale. A scale for lines reaches down to `floor`. With `by_state`, lines run along
    the states however many there are.
    """
    figure, axes = Figure(layout="constrained"), table.axes
    states = [name for name in axes if name.startswith("state")]
    along = max(states, key=lambda name: len(axes[name]))
    if len(axes.get("population", ())) > max(len(axes[along]), MAX_PLACES):  # as in a graphon game
        along = "population"
    if len(table.coordinates) > 1 and not is_thin([len(axes[name]) for name in states]):
        _planes(figure, table, unit, colours)
    elif len(axes[states[0]].shape) > 1:
        _maps(figure, table, colours(table))
    elif by_state and "step" in axes:
        _lines(figure, table, along, "step", unit, floor)
    elif len(axes[along]) <= MAX_PLACES and len(axes.get("step", ())) > 2:
        _lines(figure, table, "step", along, unit, floor)
    elif across := next((name for name in ("step", "action") if name in axes), None):
        _heatmaps(figure, table, along, across, colours(table))
    else:
        _profiles(figure, table, along, unit, floor)
    if not figure.subfigs and (drawn := [*figure.axes[0].images, *figure.axes[0].collections]):
        figure.colorbar(drawn[0], ax=figure.axes, label=unit, shrink=0.9, aspect=30)
    figure.suptitle(f"{title}: {', '.join(table.omitted)}" if table.omitted else title, wrap=True)
    return figure


def _legend(figure: Figure, handles: Sequence[Artist], names: Sequence[list[str]]) -> None:
    legend = figure.legend(handles, [""] * len(names), loc="outside right center")
    for text, parts in zip(legend.get_texts(), names, strict=True):
        text.set(text=", ".join(parts), parse_math=False)


def _panels(
    figure: Figure, table: Table, x: str, other: str, size: tuple[float, float]
) -> Iterator[tuple[Axes, dict[str, int], bool]]:
    """Yield a panel for each cut that keeps the two axes, with its indices and whether it starts a row."""
    cuts = list(table.cuts(places := table.places(x, other)))
    columns = math.ceil(len(cuts) / 4)  # narrow, since TensorBoard shrinks a picture to the width of its card
    if len(places) > 1 and (last := len([*places.values()][-1])) <= MAX_PLACES:
        columns = last
    rows, height = math.ceil(len(cuts) / columns), size[1] + 0.2 * max(len(cuts[0][0]) - 1, 0)
    figure.set_size_inches(size[0] + 2.2 * columns, 1.1 + 0.6 * (x == "action") + rows * height)
    for position, (names, at) in enumerate(cuts):
        axes = figure.add_subplot(rows, columns, position + 1)
        axes.set_title("\n".join(names), parse_math=False, fontsize="medium")
        table.mark(axes.xaxis, x)
        if position + columns < len(cuts):
            axes.set_xlabel("")
            axes.tick_params(labelbottom=False)
        yield axes, at, position % columns == 0


def _lines(figure: Figure, table: Table, along: str, across: str, unit: str, floor: float | None) -> None:
    """Draw a line for each of a few states, or of a few steps, which then go from dark to light."""
    x = table.coordinates.get(along, np.arange(len(table.axes[along])))
    others = [name for name in table.axes if name != across]
    lines = list(table.cuts(table.places(*others)))
    shades = colormaps["viridis"](np.linspace(0, 0.85, len(lines)))
    for axes, at, is_first in _panels(figure, table, along, across, (4.2, 2.5 if len(others) == 1 else 1.5)):
        for index, (_, line) in enumerate(lines):
            style = {"color": shades[index]} if across == "step" else {"linestyle": _DASHES[index % len(_DASHES)]}
            axes.plot(x, table.cut(at | line, along), marker="." * (len(x) <= MAX_NAMES), **style)
        if floor is not None:
            axes.update_datalim([(x[0], floor)])
        if axes is not figure.axes[0]:
            axes.sharey(figure.axes[0])
        axes.set_ylabel(unit * is_first)
        axes.tick_params(labelleft=is_first)
        axes.grid(alpha=0.3)
    figure.axes[0].autoscale(axis="y")
    _legend(figure, figure.axes[0].lines, [names for names, _ in lines])


def _profiles(figure: Figure, table: Table, along: str, unit: str, floor: float | None) -> None:
    """Draw bars for a few states, and lines for many or for a grid's."""
    figure.set_size_inches(6.4, 3.6)
    axes, cuts = figure.add_subplot(), list(table.cuts(table.places(along)))
    x = table.coordinates.get(along, np.arange(len(table.axes[along])))
    for position, (_, at) in enumerate(cuts):
        heights, colour = table.cut(at, along), f"C{position}"
        if len(x) > MAX_NAMES or along in table.coordinates:
            axes.plot(x, heights, color=colour, linestyle="--" if position >= 10 else "-")
        else:
            axes.bar(x + 0.8 * ((position + 0.5) / len(cuts) - 0.5), heights, 0.8 / len(cuts), color=colour)
    table.mark(axes.xaxis, along)
    axes.set_ylabel(unit)
    axes.set_ylim(bottom=floor)
    axes.grid(axis="y", alpha=0.3)
    if len(cuts) > 1:
        handles = [bars[0] for bars in axes.containers] or axes.lines
        _legend(figure, handles, [names for names, _ in cuts])


def _heatmaps(figure: Figure, table: Table, along: str, across: str, colours: Normalize) -> None:
    size = 4.2 if table.coordinates else 2.5, min(0.7 + 0.16 * len(table.axes[along]), 3)
    for axes, at, is_first in _panels(figure, table, across, along, size):
        if along in table.coordinates:
            axes.pcolormesh(table.edges(across), table.edges(along), table.cut(at, along, across), norm=colours)
        else:
            axes.imshow(table.cut(at, along, across), norm=colours, aspect="auto", interpolation="nearest")
        if is_first:
            table.mark(axes.yaxis, along)
        else:
            axes.set_yticks([])


def _planes(figure: Figure, table: Table, unit: str, colours: Callable[[Table], Normalize]) -> None:
    """Draw a grid's axes in pairs, each with its own colours. An odd axis out is paired with the one before it."""
    names = list(table.coordinates)
    pairs = [names[min(start, len(names) - 2) :][:2] for start in range(0, len(names), 2)]
    rows, columns = _rows_and_columns(table, *names)
    if len(pairs) > 1 and not table.density:
        table.omitted.append("averaged over the other axes")
    width = 3.6 if len(columns) == 1 else 1.6
    figure.set_size_inches(2 + width * len(columns), 0.6 + (width + 0.4) * len(rows) * len(pairs))
    for block, (x, y) in zip(figure.subfigures(len(pairs), squeeze=False)[:, 0], pairs, strict=True):
        plane = table.marginal(x, y)
        grid, norm = block.subplots(len(rows), len(columns), sharex=True, sharey=True, squeeze=False), colours(plane)
        for panels, (row_names, row) in zip(grid, rows, strict=True):
            for axes, (column_names, column) in zip(panels, columns, strict=True):
                mesh = axes.pcolormesh(plane.edges(x), plane.edges(y), plane.cut(row | column, y, x), norm=norm)
                axes.set_title("".join(column_names), parse_math=False, fontsize="medium")
                axes.set_xlabel(x)
                axes.set_ylabel("\n".join([*row_names, y]), parse_math=False)
                axes.label_outer()
        block.colorbar(mesh, ax=grid, label=unit, aspect=12 * len(rows), pad=0.02)


def _rows_and_columns(table: Table, *kept: str) -> list[list[tuple[list[str], dict[str, int]]]]:
    """Cut a column for each of a few steps, or in a stationary game for each place on the last axis."""
    places = table.places(*kept)
    across = {name: places.pop(name) for name in (["step"] if "step" in places else list(places)[-1:])}
    return [list(table.cuts(places)), list(table.cuts(across))]


def _maps(figure: Figure, table: Table, colours: Normalize) -> None:
    (rows, columns), states = _rows_and_columns(table, "state"), table.axes["state"]
    height, width = states.shape[-2:]
    layers, scale = len(states) // (height * width), 2 if len(columns) == 1 and len(rows) == 1 else 1
    panel_width = scale * min(1.2 + 0.45 * layers, 3.5)
    panel_height = min(max(panel_width * height / (layers * width), 0.6), 2.5 * scale)
    figure.set_size_inches(1.8 + panel_width * len(columns), max(1.1 + (panel_height + 0.1) * len(rows), 2.2))
    grid = figure.subplots(len(rows), len(columns), squeeze=False, gridspec_kw={"wspace": 0.12})
    for panels, (names, row) in zip(grid, rows, strict=True):
        panels[0].set_ylabel("\n".join(names), parse_math=False)
        for axes, (_, column) in zip(panels, columns, strict=True):
            # The leading axes, such as floors, stand side by side with a blank column between them.
            tiles = table.cut(row | column, "state").reshape(layers, height, width)
            tiles = np.pad(tiles, [(0, 0), (0, 0), (0, 1)], constant_values=np.nan)
            axes.imshow(np.hstack(list(tiles))[:, :-1], norm=colours, interpolation="nearest")
            axes.set(xticks=[], yticks=[], frame_on=False)
    for first, last, (names, _) in zip(grid[0], grid[-1], columns, strict=True):
        first.set_title("".join(names), parse_math=False, fontsize="medium")
        if 1 < layers <= 12:
            last.set_xticks(np.arange(layers) * (width + 1) + (width - 1) / 2, map(str, range(layers)))
            last.set_xlabel("first axis of the state" if len(states.shape) == 3 else "leading axes of the state")
