"""Numbers as people write them: in a column of amounts, and as labels."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import NoReturn

import numpy as np

from mfoml_torch.data.logs.columns import option

# What spreadsheets show, and export, in place of a formula that failed: #N/A, #DIV/0!, #WERT!, Err:502 and so on.
FAILURE = re.compile(r"#(N/?[ADV]|[¡¿]?[A-ZÀ-ÞА-Я]{3,}(/0)?[!?]|Н/Д)|Err:\d{3}")
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_WHOLE = re.compile(r"[-+−]?\d+([.,]0*)?")
_CODE = re.compile(r"[-+−]?0\d")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")


def as_numbers(
    cells: np.ndarray, role: str, given: str | None, usual: str, refuse: Callable[[int, str], NoReturn]
) -> np.ndarray:
    """Return the numbers in some cells under the `given` decimal mark, or else under the one that fits them all.

    If both marks give numbers, and different ones, the file's `usual` mark decides. It does not if it is not used, or
    if thousands are as likely: for a count, or for 1.250 beside 980.
    """
    readings = {mark: _parsed(cells, mark) for mark in given or ".,"}
    if not (marks := [mark for mark, values in readings.items() if np.isfinite(values).all()]):
        index = max(int(np.isfinite(values).argmin()) for values in readings.values())
        mixed = np.isfinite([_parsed(cells[[index]], mark) for mark in ".,"]).any()
        refuse(index, "has another decimal mark than was given or used before" if mixed else "is no finite number")
    if len(marks) == 1 or not (differs := readings["."] != readings[","]).any():
        return readings[marks[0]]
    if usual not in cells[differs][0] or role == "count" or (abs(readings[usual][~differs]) >= 100).any():
        ways = f"{option('decimal', '.')} or {option('decimal', ',')}"
        refuse(
            int(differs.argmax()), f"may have a decimal mark or a thousands mark. Name the decimal mark, with {ways}"
        )
    return readings[usual]


def _parsed(cells: np.ndarray, mark: str) -> np.ndarray:
    """Return the numbers under a decimal `mark`. From the first cell that is none, they may all be NaN."""
    other = ".,".replace(mark, "")
    with suppress(TypeError, ValueError):  # the quick way, if all are plain text
        if other not in (joined := "".join(cells)) and "_" not in joined:
            return np.fromiter((float(cell.replace(mark, ".")) for cell in cells), float)
    groups = other + " '’\xa0\u2009\u202f"
    number = re.compile(rf"[-+−]?(\d*|[1-9]\d{{0,2}}([{groups}]\d{{3}})+)([{mark}]\d*)?([eE][-+−]?\d+)?")
    plain, values = str.maketrans(f"{mark}−", ".-", groups), np.full(len(cells), np.nan)
    with suppress(TypeError, ValueError):
        for index, cell in enumerate(cells):
            if isinstance(cell, str) and not number.fullmatch(cell):
                break
            values[index] = float(cell.translate(plain) if isinstance(cell, str) else cell)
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
