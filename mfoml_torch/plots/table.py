"""A game's table with labelled axes, and the cuts through it that fit in a picture."""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from matplotlib import font_manager
from matplotlib.axis import Axis
from matplotlib.ticker import AutoLocator, MaxNLocator

from mfoml_torch.game.game import Game
from mfoml_torch.game.grid import Dynamics
from mfoml_torch.game.labels import Labels, printable

# What a reader can take in: the places on an axis that get a panel each, all panels, and the names along an edge.
MAX_PLACES, _MAX_ACTIONS, _MAX_PANELS, MAX_NAMES = 6, 12, 18, 24


@dataclass
class Table:
    """Numbers with labelled `axes`, by name. Those of a grid have `coordinates`. `omitted` says what is not shown."""

    numbers: np.ndarray
    axes: dict[str, Labels]
    coordinates: dict[str, np.ndarray] = field(default_factory=dict)
    density: bool = False
    omitted: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, game: Game, numbers: np.ndarray, density: bool = False, spread: bool = False) -> "Table":
        """Label a game's table. With `density`, the masses on a grid are divided by the sizes of their cells.

        With `spread`, its second axis holds a mean and a standard deviation.
        """
        states, lines = _neat(game.state_labels), []
        if isinstance(game.transition, Dynamics):
            states = Labels(game.transition.grid.shape)
            lines = [axis.double().numpy(force=True) for axis in game.transition.grid.axes]
        if len(states.shape) > 1 and (lines or is_thin(states.shape)):
            parts = {f"state[{index}]": Labels((length,)) for index, length in enumerate(states.shape)}
        else:
            parts = {"state": states}
        axes: dict[str, Labels] = {}
        named = {"action": _neat(game.action_labels), "statistic": Labels((2,), ("mean", "standard deviation"))}
        first, *others = game.layout.axes
        for name, size in zip([first, *["statistic"] * spread, *others], numbers.shape, strict=False):
            labels = named.get(name, Labels((size,)))
            axes |= parts if name == "state" else {"step" if name in ("t", "node") else name: labels}
        numbers = numbers.reshape([len(labels) for labels in axes.values()])
        table = cls(numbers, axes, dict(zip(parts, lines, strict=False)), density)
        for name in table.coordinates if density else ():
            table.numbers = table.numbers / table._widths(name)
        return table

    def edges(self, name: str) -> np.ndarray:
        """Return the bounds of an axis's cells, which lie halfway between its nodes."""
        nodes = self.coordinates.get(name, np.arange(len(self.axes[name])))
        padded = np.pad(nodes, 1, "reflect", reflect_type="odd") if len(nodes) > 1 else np.arange(-1, 2)
        return (padded[1:] + padded[:-1]) / 2

    def _widths(self, name: str) -> np.ndarray:
        return np.diff(self.edges(name)).reshape([-1 if other == name else 1 for other in self.axes])

    def marginal(self, *kept: str) -> "Table":
        """Integrate a density over the coordinates that are not `kept`, and average anything else."""
        numbers, gone = self.numbers, [name for name in self.coordinates if name not in kept]
        for name in gone:
            weights = self._widths(name) / (1 if self.density else self._widths(name).sum())
            numbers = (numbers * weights).sum(list(self.axes).index(name), keepdims=True)
        axes = {name: labels for name, labels in self.axes.items() if name not in gone}
        numbers = numbers.reshape([len(labels) for labels in axes.values()])
        return Table(numbers, axes, {name: self.coordinates[name] for name in kept}, self.density)

    def places(self, *kept: str) -> dict[str, list[int]]:
        """Choose where to cut each axis that is not `kept`: at the likeliest actions, and evenly on the others."""
        chosen: dict[str, list[int]] = {}
        for name, labels in self.axes.items():
            if name in kept:
                continue
            room = max(_MAX_PANELS // math.prod(len(x) for other, x in chosen.items() if other != "step"), 2)
            if name == "action":
                weights = self.numbers.reshape(-1, len(labels)).sum(0)
                indices = np.argsort(-weights, kind="stable")[: min(room, _MAX_ACTIONS)]
            else:
                indices = np.linspace(0, len(labels) - 1, min(room, MAX_PLACES)).round().astype(int)
            chosen[name] = np.unique(indices).tolist()
            if name != "step" and len(chosen[name]) < len(labels):
                count = f"the {len(indices)} likeliest" if name == "action" else len(indices)
                self.omitted.append(f"{count} of {len(labels)} {name}s" if name.isalpha() else f"{count} of {name}")
        return chosen

    def cuts(self, places: Mapping[str, list[int]]) -> Iterator[tuple[list[str], dict[str, int]]]:
        """Yield the names and the indices of each combination of `places`."""
        for indices in itertools.product(*places.values()):
            at = dict(zip(places, indices, strict=True))
            yield [self._named(name, index) for name, index in at.items()], at

    def _named(self, name: str, index: int) -> str:
        labels = self.axes[name]
        if name in self.coordinates:
            return f"{name} = {_short(self.coordinates[name])[index]}"
        return drawn(labels, index) if labels.names else f"{name}{' ' if name.isalpha() else ' = '}{labels[index]}"

    def cut(self, at: Mapping[str, int], *order: str) -> np.ndarray:
        """Return the numbers `at` some indices, with the other axes in this `order`."""
        left = [name for name in self.axes if name not in at]
        part = self.numbers[tuple(at.get(name, slice(None)) for name in self.axes)]
        return part.transpose([left.index(name) for name in order])

    def mark(self, edge: Axis, name: str) -> None:
        """Put an axis's name and ticks on an `edge` of a panel."""
        labels = self.axes[name]
        edge.set_label_text(name)
        if name in self.coordinates:
            edge.set_major_locator(AutoLocator())
        elif len(labels) <= MAX_NAMES and name != "step":
            names = [drawn(labels, index) for index in range(len(labels))]
            slanted = edge is edge.axes.xaxis and sum(map(len, names)) > 24 and max(map(len, names)) > 2
            edge.set_ticks(range(len(labels)), names, parse_math=False, rotation=90 * slanted)
        else:
            edge.set_major_locator(MaxNLocator(nbins=6, integer=True, min_n_ticks=1))


def is_thin(shape: Sequence[int]) -> bool:
    """Tell whether states of this shape are two axes that are too unequal for a map."""
    return len(shape) == 2 and min(shape) <= MAX_PLACES and max(shape) > MAX_NAMES


def numbers_in(labels: Labels) -> np.ndarray | None:
    """Return the names as numbers, if they all read as finite ones."""
    try:
        numbers = np.array([float(name) for name in labels.names or ["nan"]])
    except ValueError:
        return None
    return numbers if np.isfinite(numbers).all() else None


def _neat(labels: Labels) -> Labels:
    """Shorten names like 0.30000000000000004. Whole numbers may be codes, and stay as they are."""
    if (numbers := numbers_in(labels)) is None or not any("." in name for name in labels):
        return labels
    return replace(labels, names=_short(numbers))


def _short(numbers: np.ndarray) -> tuple[str, ...]:
    """Write numbers with as few digits as keep them apart, and a rounding error beside 0 as 0."""
    rounded = np.where(abs(numbers) < 1e-7 * abs(numbers).max(), 0, numbers)
    choices = (tuple(f"{x:z.{digits}g}" for x in rounded) for digits in range(4, 16))
    return next((names for names in choices if len(set(names)) == len(names)), tuple(map(str, numbers)))


def drawn(labels: Labels, index: int) -> str:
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
