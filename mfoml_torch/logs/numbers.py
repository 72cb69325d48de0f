"""Reading a column of numbers whose decimal mark is not known beforehand."""

import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

_OTHER = {".": ",", ",": "."}
_SPACES = " '’"


class NumberColumn:
    """Reads text under both decimal marks, piece by piece, until one reading fails."""

    def __init__(self, role: str, decimal: str | None) -> None:
        self.role = role
        self.readings: dict[str, list[np.ndarray]] = {mark: [] for mark in decimal or ".,"}
        self.faults: dict[str, tuple[int, str]] = {}
        self.doubt: tuple[int, str] | None = None
        self.largest_plain = 0.0  # of the numbers that have no mark

    def add(self, column: pd.Series, rows: np.ndarray) -> None:
        """Read the cells of `column`, which stand in `rows`. One that is a number already has no mark to doubt."""
        cells, is_text = column.astype(object).to_numpy(na_value=""), _is_text(column)
        typed = np.zeros(len(cells))
        typed[~is_text] = cells[~is_text]
        texts = np.array(list(map(str, cells[is_text])), dtype=object)
        for mark in list(self.readings):
            values = typed.copy()
            values[is_text] = _parsed(texts, mark)
            if np.isfinite(values).all():
                self.readings[mark].append(values)
            else:
                first = int(np.isfinite(values).argmin())
                self.faults[mark] = int(rows[first]), str(cells[first]).strip()
                del self.readings[mark]
        if len(self.readings) == 2:
            differs = self.readings["."][-1] != self.readings[","][-1]
            self.largest_plain = abs(self.readings["."][-1][~differs]).max(initial=self.largest_plain)
            if self.doubt is None and differs.any():
                self.doubt = int(rows[differs.argmax()]), str(cells[differs.argmax()]).strip()

    def values(self, usual: str, where: Callable[[int], str]) -> np.ndarray:
        """Return the numbers. If both readings hold, the `usual` mark of such a file decides.

        It does not if it is not used, or if thousands are as likely: for a count, or for 1.250 beside 980.
        """
        if not self.readings:
            row, cell = max(self.faults.values())
            mixed = np.isfinite([_parsed(np.array([cell], dtype=object), mark) for mark in ".,"]).any()
            cause = "has another decimal mark than was given or used before" if mixed else "is no finite number"
            raise ValueError(f"{where(row)}: the {self.role} " + (f"{cell!r} {cause}." if cell else "is empty."))
        may_be_large = self.role == "count" or self.largest_plain >= 100
        if len(self.readings) == 2 and self.doubt is not None and (usual not in self.doubt[1] or may_be_large):
            raise ValueError(
                f"{where(self.doubt[0])}: the {self.role} {self.doubt[1]!r} may have a decimal mark or a thousands "
                "mark. Say which is the decimal mark, with decimal='.' or decimal=','."
            )
        return np.concatenate(self.readings.get(usual) or next(iter(self.readings.values())))


def _is_text(column: pd.Series) -> np.ndarray:
    """Return which cells are no numbers yet. A missing one counts as empty text."""
    if pd.api.types.is_numeric_dtype(column):
        return column.isna().to_numpy()
    if pd.api.types.infer_dtype(column) == "string":
        return np.ones(len(column), dtype=bool)
    return column.isna().to_numpy() | np.array([not isinstance(x, Real | Decimal) for x in column], dtype=bool)


def _parsed(cells: np.ndarray, mark: str) -> np.ndarray:
    """Return the numbers. From the first cell that is none, they are NaN."""
    joined = "\0".join(cells)
    if _OTHER[mark] not in joined and "_" not in joined:
        try:
            return np.fromiter(map(float, joined.replace(mark, ".").split("\0")), float, len(cells))
        except ValueError:
            pass
    groups = _OTHER[mark] + _SPACES
    number = re.compile(rf"[-+]?([1-9]\d{{0,2}}([{groups}]\d{{3}})+|\d*)([{mark}]\d*)?([eE][-+]?\d+)?")
    plain, values = str.maketrans(mark, ".", groups), np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-")
        try:
            values[index] = float(text.translate(plain) if number.fullmatch(text) else "")
        except ValueError:
            break
    return values
