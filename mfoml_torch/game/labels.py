"""What states and actions are called in tables and plots."""

import math
import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils._pytree import tree_map_only

from mfoml_torch.engine.checks import whole_number

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class Labels:
    """The axes of a flat set of states or actions, in row-major order, and their names if they have any."""

    shape: tuple[int, ...]
    names: tuple[str, ...] | None = None

    @classmethod
    def checked(cls, kind: str, count: int, shape: Sequence[int] | None, names: Sequence[str] | None) -> "Labels":
        """Build the labels of `count` things of a `kind`, "state" or "action", from a user's arguments."""
        sizes = (count,) if shape is None else tuple(whole_number(f"{kind}_shape", size) for size in shape)
        if math.prod(sizes) != count:
            raise ValueError(f"{kind}_shape: {list(sizes)} holds {math.prod(sizes)} {kind}s, not {count}.")
        if names is not None and (isinstance(names, str) or len(names) != count):
            raise ValueError(f"{kind}_names: expected a list of {count} names, got {names!r}.")
        return cls(sizes, None if names is None else tuple(map(as_label, names)))

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __iter__(self) -> Iterator[str]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> str:
        """Return the name of a flat index, or else its coordinates."""
        if self.names is not None:
            return self.names[index]
        coordinates = tuple(int(i) for i in np.unravel_index(index, self.shape))
        return str(coordinates if len(coordinates) > 1 else index)


def as_label(value: object) -> str:
    """Spell a value with all its digits, whatever NumPy's version and print options."""
    if not isinstance(value, Tensor | np.ndarray | list | tuple | dict):
        return str(value)
    whole: dict[str, Any] = {"floatmode": "unique", "threshold": sys.maxsize, "linewidth": sys.maxsize}
    with np.printoptions(**whole, suppress=False, sign="-", legacy=False):
        return str(tree_map_only((Tensor, np.generic), _plain, value))


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.numpy(force=True)
    return float(str(value)) if isinstance(value, np.floating) else value.item()  # with its own precision's digits


def in_natural_order(labels: Iterable[str]) -> list[str]:
    """Sort numbers by value, and other labels so that "room 2" comes before "room 10"."""

    def key(label: str) -> tuple[float, list[tuple[int, str]], str]:
        if _NUMBER.fullmatch(label):
            return float(label), [], label
        parts = re.split(r"0*(\d+)", label.casefold())
        return math.inf, [(len(part) * (index % 2), part) for index, part in enumerate(parts)], label

    return sorted(labels, key=key)


def as_cell(label: str) -> str:
    """Keep a spreadsheet from running a label as a formula, by a leading apostrophe. A plain number is harmless."""
    return f"'{label}" if label.lstrip("' ").startswith(_FORMULA_STARTS) and not _NUMBER.fullmatch(label) else label


def from_cell(cell: str) -> str:
    """Return the label in a cell: without padding, in one Unicode form, and with `as_cell` undone."""
    label = unicodedata.normalize("NFC", cell.strip())
    return label[1:] if label.startswith("'") and as_cell(label[1:]) == label else label


def printable(label: str) -> str:
    """Spell out control characters, which a terminal would obey and a font cannot draw."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), label)
