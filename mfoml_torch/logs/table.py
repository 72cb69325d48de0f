"""The one reader of logs: from a file or a DataFrame to columns of labels and of numbers."""

import os
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfoml_torch.core import checks, storage
from mfoml_torch.core.labels import as_label, from_cell, in_natural_order
from mfoml_torch.logs.columns import NUMBERS, Roles, folded
from mfoml_torch.logs.numbers import NumberColumn
from mfoml_torch.logs.packing import kind_of, unpacked
from mfoml_torch.logs.sheets.frame import from_frame
from mfoml_torch.logs.sheets.parquet import from_parquet
from mfoml_torch.logs.sheets.sheet import Sheet, check_rows
from mfoml_torch.logs.sheets.text import from_text
from mfoml_torch.logs.sheets.workbook import from_workbook
from mfoml_torch.logs.spelling import FAILURE, as_whole_numbers, unified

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
    sheet, name = _sheet(source, roles, encoding), "log" if isinstance(source, pd.DataFrame) else str(source)
    numbers = {role: NumberColumn(role, decimal) for role in sheet.positions if role in NUMBERS}
    texts = {x: _LabelColumn(role) for role, places in sheet.positions.items() if role not in numbers for x in places}
    filled, done = [], 0
    with closing(sheet.chunks) as chunks:
        for chunk in chunks:
            check_rows(name, done + len(chunk))
            codes = np.stack([column.coded(chunk[place]) for place, column in texts.items()])
            amounts = {role: chunk[sheet.positions[role][0]] for role in numbers}
            kept = codes.any(0)
            for cells in amounts.values():
                kept[~kept] = _LabelColumn("number").coded(cells[~kept]) > 0
            if (holes := kept & ~codes.all(0)).any():
                row = int(holes.argmax())
                role = list(texts.values())[codes[:, row].argmin()].role
                raise ValueError(f"{sheet.where(done + row)}: the {role} is empty.")
            for column, values in zip(texts.values(), codes[:, kept], strict=True):
                column.add(values, name)
            for role, cells in amounts.items():
                numbers[role].add(cells[kept], done + np.flatnonzero(kept))
            filled.append(kept)
            done += len(chunk)
    if not any(kept.any() for kept in filled):
        raise ValueError(f"{name}: has a header, but no rows.")

    def where(row: int) -> str:
        return sheet.where(int(np.flatnonzero(np.concatenate(filled))[row]))

    values = {role: column.values(sheet.decimal, sheet.where) for role, column in numbers.items()}
    used = {place for places in sheet.positions.values() for place in places}
    unused = [folded(name) for place, name in enumerate(sheet.header) if place not in used]
    table = Table({}, {}, values, where, decimal or sheet.decimal, unused)
    for role, places in sheet.positions.items():
        if role not in numbers:
            parts = [texts.pop(place).finished(table.decimal) for place in places]
            for own, labels in parts:
                if any(failed := [bool(FAILURE.fullmatch(x)) for x in labels]):
                    row = int(np.array(failed)[own].argmax())
                    raise ValueError(f"{where(row)}: the {role} {labels[own[row]]!r} is a formula that failed.")
            table.codes[role], table.labels[role] = parts[0] if len(parts) == 1 else _joined(role, parts)
    return table


def _sheet(source: Any, roles: Roles, encoding: str | None) -> Sheet:
    if isinstance(source, pd.DataFrame):
        return from_frame(source, roles)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"log: expected a path or a DataFrame, got a {type(source).__name__}.")
    path = storage.as_path(source)
    with unpacked(path, measure=True) as file:
        reader = {"workbook": from_workbook, "Parquet": from_parquet}.get(kind_of(file))
    return reader(path, roles) if reader else from_text(path, roles, encoding)


class _LabelColumn:
    """Numbers the labels of one column as they come. An empty cell is 0."""

    def __init__(self, role: str) -> None:
        self.role, self.numbering = role, {"": 0}
        self.parts: list[np.ndarray] = []

    def coded(self, cells: pd.Series) -> np.ndarray:
        try:
            codes, values = pd.factorize(cells)
        except TypeError:  # lists and arrays, such as coordinates
            codes, values = pd.factorize(cells.map(as_label, na_action="ignore"))
        known = [self.numbering.setdefault(from_cell(_as_text(x)), len(self.numbering)) for x in values.array]
        return np.array([*known, 0], dtype=np.int32)[codes]

    def add(self, codes: np.ndarray, name: str) -> None:
        if len(self.numbering) > _MAX_LABELS + 1 and self.role not in _IDENTIFIERS:
            raise ValueError(f"{name}: has more {self.role}s than the limit of {_MAX_LABELS:,}. Put them into bins.")
        self.parts.append(codes.astype(np.min_scalar_type(len(self.numbering))))

    def finished(self, decimal: str) -> tuple[np.ndarray, list[str]]:
        """Return the codes `[R]`, and the labels that they index."""
        spellings = unified(list(self.numbering)[1:], decimal, identifiers=self.role in _IDENTIFIERS)
        if self.role == "step":
            spellings = as_whole_numbers(spellings, decimal)
        labels = in_natural_order(set(spellings))
        ranks = {label: rank for rank, label in enumerate(labels)}
        return np.array([0, *map(ranks.get, spellings)], dtype=np.int32)[np.concatenate(self.parts)], labels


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
