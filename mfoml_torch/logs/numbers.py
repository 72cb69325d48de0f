"""Numbers as people write them: in a column of amounts, and as labels."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from mfoml_torch.logs.columns import option
from mfoml_torch.logs.sheets import Sheet

# What spreadsheets show, and export, in place of a formula that failed: #N/A, #DIV/0!, #WERT!, Err:502 and so on.
FAILURE = re.compile(r"#(N/?[ADV]|[¡¿]?[A-ZÀ-ÞА-Я]{3,}(/0)?[!?]|Н/Д)|Err:\d{3}")
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_WHOLE = re.compile(r"[-+−]?\d+([.,]0*)?")
_CODE = re.compile(r"[-+−]?0\d")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")


def as_numbers(cells: pd.Series, role: str, marks: str, sheet: Sheet) -> tuple[np.ndarray, str]:
    """Return the numbers in some cells, and those of the decimal `marks` that they leave possible.

    If both marks give numbers, and different ones, the sheet's usual mark decides. It does not if it is not used, or
    if thousands are as likely: for a count, or for 1.250 beside 980.
    """

    def fault(row: int, cause: str) -> ValueError:
        cell = "" if cells.isna().iloc[row] else str(cells.iloc[row]).strip()
        cause = "is a formula that failed" if FAILURE.fullmatch(cell) else cause
        return ValueError(f"{sheet.where(cells.index[row])}: the {role} {f'{cell!r} {cause}' if cell else 'is empty'}.")

    readings = {mark: _parsed(cells, mark) for mark in marks}
    if not (marks := "".join(mark for mark, values in readings.items() if np.isfinite(values).all())):
        row = max(int(np.isfinite(values).argmin()) for values in readings.values())
        mixed = np.isfinite([_parsed(cells.iloc[[row]], mark) for mark in ".,"]).any()
        raise fault(row, "has another decimal mark than was given or used before" if mixed else "is no finite number")
    if len(marks) == 2 and (differs := readings["."] != readings[","]).any():
        row, marks = int(differs.argmax()), sheet.decimal
        if marks not in cells.iloc[row] or role == "count" or (abs(readings[marks][~differs]) >= 100).any():
            ways = f"{option('decimal', '.')} or {option('decimal', ',')}"
            raise fault(row, f"may have a decimal mark or a thousands mark. Name the decimal mark, with {ways}")
    return readings[marks[0]], marks


def _parsed(cells: pd.Series, mark: str) -> np.ndarray:
    """Return the numbers under a decimal `mark`. From the first cell that is none, they may all be NaN."""
    if pd.api.types.is_numeric_dtype(cells):
        return cells.to_numpy(float, na_value=np.nan)
    other, objects = ".,".replace(mark, ""), cells.to_numpy(object)
    with suppress(TypeError, ValueError):  # all at once, if they are plain text
        if other not in (joined := "\0".join(objects)) and "_" not in joined:
            return np.fromiter(map(float, joined.replace(mark, ".").split("\0")), float, len(cells))
    number = re.compile(rf"[-+]?([1-9]\d{{0,2}}([{other} '’]\d{{3}})+|\d*)([{mark}]\d*)?([eE][-+]?\d+)?")
    plain, values = str.maketrans(mark, ".", f"{other} '’"), np.full(len(cells), np.nan)
    with suppress(ValueError):
        for index, cell in enumerate(objects):
            if not isinstance(cell, Real | Decimal):
                text = unicodedata.normalize("NFKC", str(cell)).strip().replace("−", "-")
                cell = text.translate(plain) if number.fullmatch(text) else ""
            values[index] = float(cell)
    return values


def number_in(label: str, decimal: str = ".") -> Decimal | None:
    """Return the exact number that a label spells, if it is one beyond doubt.

    A leading zero marks a code, as in 007. And 1,000 is a number only in a file whose `decimal` mark is the comma.
    """
    grouped = _THOUSANDS.fullmatch(label)
    if not _NUMBER.fullmatch(label) or _CODE.match(label) or (grouped and grouped[1] != decimal):
        return None
    return Decimal(label.replace(",", ".").replace("−", "-"))


def unified(labels: Sequence[str], decimal: str, *, identifiers: bool) -> Sequence[str]:
    """Return `labels` with each number in its shortest spelling among them, if all of them are numbers.

    Fractions stay as they are where 1.1 and 1.10 are likely to differ: as `identifiers`, and with a comma, as in a
    pair of coordinates.
    """
    if all(map(str.isdecimal, labels)) or not all(map(_NUMBER.fullmatch, labels)):
        return labels

    def meaning(label: str) -> Decimal | str:
        number = number_in(label, decimal)
        return label if number is None or ((identifiers or "," in label) and not _WHOLE.fullmatch(label)) else number

    shortest = {meaning(label): label for label in sorted(labels, key=lambda x: (len(x), x), reverse=True)}
    return [shortest[meaning(label)] for label in labels]


def as_whole_numbers(labels: Sequence[str], decimal: str) -> Sequence[str]:
    """Spell whole numbers plainly, if all were written as floats, such as 1.000000 or 1e+00."""
    numbers = [None if label.isdecimal() else number_in(label, decimal) for label in labels]
    whole = [str(int(x)) for x in numbers if x is not None and 0 <= x < 10**18 and x == int(x)]
    return whole if len(whole) == len(labels) else labels
