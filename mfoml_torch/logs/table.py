"""The one reader of logs: from a file or a DataFrame to columns of labels and of numbers."""

from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfoml_torch.core import checks
from mfoml_torch.core.labels import as_label, from_cell, in_natural_order
from mfoml_torch.logs.columns import NUMBERS, Roles, folded
from mfoml_torch.logs.numbers import FAILURE, as_numbers, as_whole_numbers, unified
from mfoml_torch.logs.sheets import check_rows, sheet_of

_IDENTIFIERS = ("episode", "agent")
# Of any other role. More than these are measurements, or a wrong column, and would fill the memory.
_MAX_LABELS = 2_000_000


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
    """Read a path or a DataFrame, in chunks. Of each row it keeps a few bytes for each role."""
    decimal = None if decimal is None else checks.one_of("decimal", decimal, (".", ","))
    sheet, name = sheet_of(source, roles, encoding), "log" if isinstance(source, pd.DataFrame) else str(source)
    positions = roles.positions(sheet.header, sheet.where(-1))
    role_at = {place: role for role, places in positions.items() for place in places}
    numberings = {place: {"": 0} for place, role in role_at.items() if role not in NUMBERS}
    parts: dict[int, list[np.ndarray]] = {place: [] for place in role_at}
    filled: list[np.ndarray] = []
    marks = decimal or ".,"
    with closing(sheet.chunks(list(role_at))) as chunks:
        for chunk in chunks:
            check_rows(name, sum(x.size for x in filled) + len(chunk))
            codes = {place: _coded(chunk[place], numbering) for place, numbering in numberings.items()}
            filled.append(kept := np.any(list(codes.values()), axis=0))
            for place in role_at.keys() - codes:
                kept[~kept] = _coded(chunk[place][~kept], {"": 0}) > 0
            for place, own in codes.items():
                if (holes := kept & (own == 0)).any():
                    row = holes.argmax()
                    hint = " Drop rows of totals, units or notes." * (sum(not x[row] for x in codes.values()) > 1)
                    raise ValueError(f"{sheet.where(chunk.index[row])}: the {role_at[place]} is empty.{hint}")
                if len(numberings[place]) > _MAX_LABELS + 1 and role_at[place] not in _IDENTIFIERS:
                    raise ValueError(f"{name}: has more {role_at[place]}s than the limit of {_MAX_LABELS:,}. Use bins.")
                parts[place].append(own[kept].astype(np.min_scalar_type(len(numberings[place]))))
            for place in role_at.keys() - codes:
                values, marks = as_numbers(chunk[place][kept], role_at[place], marks, sheet)
                parts[place].append(values)
    if not any(kept.any() for kept in filled):
        raise ValueError(f"{name}: has a header, but no rows.")

    def where(row: int) -> str:
        return sheet.where(int(np.flatnonzero(np.concatenate(filled))[row]))

    def column(place: int) -> tuple[np.ndarray, list[str]]:
        role, codes, spelt = role_at[place], np.concatenate(parts.pop(place)), list(numberings.pop(place))
        if any(failed := [bool(FAILURE.fullmatch(x)) for x in spelt]):
            row = int(np.array(failed)[codes].argmax())
            raise ValueError(f"{where(row)}: the {role} {spelt[codes[row]]!r} is a formula that failed.")
        spellings = unified(spelt[1:], table.decimal, identifiers=role in _IDENTIFIERS)
        spellings = as_whole_numbers(spellings, table.decimal) if role == "step" else spellings
        ranks = {label: rank for rank, label in enumerate(in_natural_order(set(spellings)))}
        return np.array([0, *map(ranks.get, spellings)], dtype=np.int32)[codes], list(ranks)

    unused = [folded(x) for place, x in enumerate(sheet.header) if place not in role_at]
    table = Table({}, {}, {}, where, decimal or sheet.decimal, unused)
    for role, places in positions.items():
        if role in NUMBERS:
            table.numbers[role] = np.concatenate(parts.pop(places[0]))
        else:
            columns = [column(place) for place in places]
            table.codes[role], table.labels[role] = columns[0] if len(places) == 1 else _joined(role, columns)
    return table


def _coded(cells: pd.Series, numbering: dict[str, int]) -> np.ndarray:
    """Return the number of each cell's label, and add new labels to the `numbering`. An empty cell is 0."""
    try:
        codes, values = pd.factorize(cells)
    except TypeError:  # lists and arrays, such as coordinates
        codes, values = pd.factorize(cells.map(as_label, na_action="ignore"))
    known = [numbering.setdefault(from_cell(_as_text(x)), len(numbering)) for x in values.array]
    return np.array([*known, 0], dtype=np.int32)[codes]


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
