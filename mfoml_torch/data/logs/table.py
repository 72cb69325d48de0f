"""The one reader of logs: from a file or a DataFrame to columns of labels and of numbers."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from mfoml_torch.data.logs.columns import NUMBERS, Roles, folded
from mfoml_torch.data.logs.numbers import FAILURE, as_numbers, as_whole_numbers, unified
from mfoml_torch.data.logs.sheets import sheet_of
from mfoml_torch.engine import checks
from mfoml_torch.game.labels import as_label, from_cell, in_natural_order

_IDENTIFIERS = ("episode", "agent")
# Of any other role. More than these are measurements, or a wrong column, and would fill the memory.
_MAX_LABELS = 2_000_000
_FAILED = "is a formula that failed"


class Table(NamedTuple):
    """R rows that are not empty.

    Attributes:
        codes: For each role that holds labels, indices `[R]` into its `labels`, which are in natural order.
        numbers: `[R]` for each role that holds numbers.
        where: Names the line of a row.
        decimal: The decimal mark that was given, or else the usual one of such a file.
        unused: The names of the columns that have no role.
    """

    codes: dict[str, np.ndarray]
    labels: dict[str, list[str]]
    numbers: dict[str, np.ndarray]
    where: Callable[[int], str]
    decimal: str
    unused: list[str]

    def label(self, role: str, row: int) -> str:
        """Return a row's label."""
        return self.labels[role][self.codes[role][row]]

    def first(self, role: str, marked: Any) -> str:
        """Name the first line with one of the labels that are `marked`, by a bool for each, and that label."""
        row = int(np.asarray(marked)[self.codes[role]].argmax())
        return f"{self.where(row)}: the {role} {self.label(role, row)[:100]!r}"


def read_table(source: Any, roles: Roles, encoding: str | None = None, decimal: str | None = None) -> Table:
    """Read a path or a DataFrame. Each distinct label is interpreted once."""
    decimal = None if decimal is None else checks.one_of("decimal", decimal, (".", ","))
    sheet, name = sheet_of(source, roles, encoding), "log" if isinstance(source, pd.DataFrame) else str(source)
    role_at = {place: role for role, places in sheet.positions.items() for place in places}
    columns = {place: _distinct(sheet.rows[place], role, name) for place, role in role_at.items()}
    empty = np.array([(cells == "")[codes] for codes, cells in columns.values()])
    if not (filled := ~empty.all(0)).any():
        raise ValueError(f"{name}: has a header, but no rows.")
    line = sheet.where  # the table outlives the sheet's cells
    unused = [folded(x) for place, x in enumerate(sheet.header) if place not in role_at]
    table = Table({}, {}, {}, lambda row: line(int(np.flatnonzero(filled)[row])), decimal or sheet.decimal, unused)
    if (holes := filled & empty.any(0)).any():
        lacking = [role for role, x in zip(role_at.values(), empty[:, holes.argmax()], strict=True) if x]
        hint = " Drop rows of totals, units or notes." * (len(lacking) > 1)
        raise ValueError(f"{line(int(holes.argmax()))}: the {lacking[0]} is empty.{hint}")

    def column(role: str, place: int) -> Any:
        codes, cells = columns.pop(place)
        used = cells != ""
        codes, cells = (used.cumsum(dtype=np.int32) - 1)[codes[filled]], cells[used]

        def refuse(index: int, cause: str) -> NoReturn:
            cell = str(cells[index])
            cause = _FAILED if FAILURE.fullmatch(cell) else cause
            raise ValueError(f"{table.where(int((codes == index).argmax()))}: the {role} {cell!r} {cause}.")

        if role in NUMBERS:
            return as_numbers(cells, role, decimal, sheet.decimal, refuse)[codes]
        if failed := [index for index, cell in enumerate(cells) if FAILURE.fullmatch(cell)]:
            refuse(failed[0], _FAILED)
        spellings = unified(cells.tolist(), table.decimal, identifiers=role in _IDENTIFIERS)
        spellings = as_whole_numbers(spellings, table.decimal) if role == "step" else spellings
        ranks = {label: rank for rank, label in enumerate(in_natural_order(set(spellings)))}
        return np.array([ranks[x] for x in spellings], dtype=np.int32)[codes], list(ranks)

    for role, places in sheet.positions.items():
        parts = [column(role, place) for place in places]
        if role in NUMBERS:
            table.numbers[role] = parts[0]
        else:
            table.codes[role], table.labels[role] = parts[0] if len(parts) == 1 else _joined(role, parts)
    return table


def _distinct(cells: pd.Series, role: str, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's index into some cells, and those, as labels or as amounts. An empty cell is ""."""
    if role == "reward":  # nearly all differ, and finding those that do not would take as long as parsing the file
        codes, values = np.arange(len(cells)), pd.Series(cells.to_numpy(object, na_value=""), dtype=object)
    else:
        try:
            codes, values = pd.factorize(cells)
        except TypeError:  # lists and arrays, such as coordinates
            codes, values = pd.factorize(cells.map(as_label, na_action="ignore"))
    if role in NUMBERS:
        distinct = [str(x).strip() if isinstance(x, (str, np.ndarray)) else x for x in values.tolist()]
    elif len(values) > _MAX_LABELS and role not in _IDENTIFIERS:
        raise ValueError(f"{name}: has more {role}s than the limit of {_MAX_LABELS:,}. Use bins.")
    else:
        distinct = [from_cell(_as_text(x)) for x in values.array]
    return codes.astype(np.int32), np.fromiter([*distinct, ""], object)  # a missing value has the index -1


def _as_text(cell: object) -> str:
    """Return a cell as a file would hold it. A whole float loses its ".0", which a missing value may have given it."""
    if isinstance(cell, float | np.floating) and cell.is_integer():
        return str(int(cell))
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else as_label(cell)


def _joined(role: str, columns: list[tuple[np.ndarray, list[str]]]) -> tuple[np.ndarray, list[str]]:
    """Make one label of each combination that occurs: "(2, north)", as coordinates are written, or a date and time."""
    codes = np.zeros(len(columns[0][0]), dtype=np.int64)
    combinations: list[list[str]] = [[]]
    for more, labels in columns:
        codes, pairs = pd.factorize(codes * len(labels) + more, sort=True)
        combinations = [[*combinations[pair // len(labels)], labels[pair % len(labels)]] for pair in pairs.tolist()]
    if role == "step":  # a date that has a type comes with a midnight of its own
        return codes, [" ".join(parts).replace(" 00:00:00 ", " ") for parts in combinations]
    # Quotes keep ("a, b", "c") apart from ("a", "b, c").
    return codes, [f"({', '.join(repr(x) if ', ' in x else x for x in parts)})" for parts in combinations]
