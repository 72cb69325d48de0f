"""A log's six columns, from a file as people save it or from a DataFrame."""

import csv
import itertools
import os
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfoml_torch.core import checks
from mfoml_torch.core.labels import from_cell, in_natural_order
from mfoml_torch.logs.encoding import encoding_of
from mfoml_torch.logs.numbers import NumberColumn

LABELS = ("episode", "step", "agent", "state", "action")
COLUMNS = (*LABELS, "reward")
MAX_BYTES, MAX_ROWS = 2 * 2**30, 100_000_000
_SEPARATORS, _TITLE_LINES, _LONGEST_LINE, _CHUNK_CELLS = ",;\t|", 100, 2**17, 2**21


class Table(NamedTuple):
    """R rows that are not empty.

    Attributes:
        codes: For each column but the reward, indices `[R]` into its `labels`, which are in natural order.
        rewards: `[R]`.
        where: Names the line of a row.
    """

    codes: dict[str, np.ndarray]
    labels: dict[str, list[str]]
    rewards: np.ndarray
    where: Callable[[int], str]


def read_table(source: Any, columns: Mapping[str, str] | None, encoding: str | None, decimal: str | None) -> Table:
    """Read a path or a DataFrame. `columns` maps our names to the user's."""
    names = _wanted_names({} if columns is None else columns)
    decimal = None if decimal is None else checks.one_of("decimal", decimal, (".", ","))
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, names, decimal)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"log: expected a path or a DataFrame, got a {type(source).__name__}.")
    file = _File(Path(source), names, encoding)
    return _collected(file.chunks(), str(source), file.where, decimal, "," if file.separator == ";" else ".")


def _wanted_names(columns: Mapping[str, str]) -> list[str]:
    if not isinstance(columns, Mapping):
        raise TypeError(f"columns: expected a dict such as {{'state': 'place'}}, got {columns!r}.")
    given = {checks.one_of("a key of columns", _folded(ours), COLUMNS): _folded(x) for ours, x in columns.items()}
    names = [given.get(name, name) for name in COLUMNS]
    if len(set(names)) < len(names):
        raise ValueError(f"columns: {max(names, key=names.count)!r} would serve as two of {', '.join(COLUMNS)}.")
    return names


def _folded(name: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").casefold().split())


def _positions(header: Sequence[object], names: list[str], place: str) -> list[int]:
    """Return where each of `names` stands in a header."""
    folded = [_folded(cell) for cell in header]
    if missing := [name for name in names if name not in folded]:
        raise ValueError(
            f"{place}: has no column {', '.join(map(repr, missing))}. It has {str(list(header))[:300]}. "
            "Separate columns by commas, semicolons or tabs, and map other names with the option columns."
        )
    if twice := [name for name in names if folded.count(name) > 1]:
        raise ValueError(f"{place}: has two columns named {twice[0]!r}.")
    return [folded.index(name) for name in names]


class _File:
    """A text file, with its header found among the first lines."""

    def __init__(self, path: Path, names: list[str], encoding: str | None) -> None:
        if path.exists() and not path.is_file():
            raise ValueError(f"{path}: is a folder or a stream, and no file.")
        if (size := path.stat().st_size) > MAX_BYTES:
            raise ValueError(
                f"{path}: has {size / 2**30:,.1f} GiB, above the limit of {MAX_BYTES // 2**30} GiB. "
                "Keep fewer episodes."
            )
        self.path, self.encoding = path, encoding_of(path, encoding)
        with self._opened(0) as file:
            lines = [file.readline(_LONGEST_LINE) for _ in range(_TITLE_LINES)]
        if not "".join(lines).strip():
            raise ValueError(f"{path}: is empty.")
        guesses = [
            (number, separator, next(csv.reader([line], delimiter=separator, skipinitialspace=True)))
            for (number, line), separator in itertools.product(enumerate(lines, 1), _SEPARATORS)
            if line.strip()
        ]
        self.header_line, self.separator, header = max(
            guesses, key=lambda x: (len({*map(_folded, x[2])} & {*names}), len(x[2]) > 1)
        )
        self.positions = _positions(header, names, f"{path}, line {self.header_line}")
        self.width = max(position for position, cell in enumerate(header) if cell.strip()) + 1
        self.n_fields = len(header) + 1  # one to spare, which shows a row that is too long

    def chunks(self) -> Iterator[list[np.ndarray]]:
        """Yield the six columns as arrays of strings, with a row for each record, empty or not."""
        options = {"sep": self.separator, "names": range(self.n_fields), "index_col": False, "dtype": object}
        options |= {"na_filter": False, "skip_blank_lines": False, "skipinitialspace": True, "low_memory": False}
        with self._opened(self.header_line) as file, warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            try:
                for chunk in pd.read_csv(file, chunksize=1 + _CHUNK_CELLS // self.n_fields, **options):
                    if any("".join(chunk[spare].to_numpy()).strip() for spare in range(self.width, self.n_fields)):
                        raise pd.errors.ParserError("a row is too long")
                    yield [chunk[position].to_numpy() for position in self.positions]
            except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
                raise ValueError(self._fault()) from error

    def where(self, record: int) -> str:
        """Name the line on which a record begins. A quoted cell may span lines, so it reads the file again."""
        return f"{self.path}, line {next(itertools.islice(self._records(), record, None))[0]}"

    def _fault(self) -> str:
        for line, cells in self._records():
            if len(cells) > self.n_fields or "".join(cells[self.width :]).strip():
                return (
                    f"{self.path}, line {line}: has {len(cells)} cells, and the header {self.width}. A cell that holds "
                    f"{self.separator!r}, such as a label or a number, needs quotes, and row names need a header."
                )
        return f"{self.path}, line {line}: a quote is opened and never closed."

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        with self._opened(self.header_line) as file:
            reader, done = csv.reader(file, delimiter=self.separator, skipinitialspace=True), 0
            try:
                for cells in reader:
                    yield self.header_line + done + 1, cells
                    done = reader.line_num
            except csv.Error:  # a cell without end
                yield self.header_line + done + 1, []

    def _opened(self, skipped: int) -> Any:
        file = self.path.open(encoding=self.encoding)
        for _ in range(skipped):
            file.readline(_LONGEST_LINE)
        return file


def _from_frame(frame: pd.DataFrame, names: list[str], decimal: str | None) -> Table:
    if len(frame) > MAX_ROWS:
        raise ValueError(f"log: has {len(frame):,} rows, above the limit of {MAX_ROWS:,}. Keep fewer episodes.")
    levels = [name for name in frame.index.names if _folded(name) in {*names} - {*map(_folded, frame.columns)}]
    flat = frame.reset_index(levels) if levels else frame
    positions, size = _positions(list(flat.columns), names, "log"), _CHUNK_CELLS // len(COLUMNS)
    chunks = (
        [_as_strings(flat.iloc[first : first + size, x], x == positions[-1]) for x in positions]
        for first in range(0, len(flat), size)
    )
    return _collected(chunks, "log", lambda row: f"log, row {frame.index[row : row + 1].tolist()[0]!r}", decimal, ".")


def _as_strings(column: pd.Series, is_reward: bool) -> np.ndarray:
    """Return a column as a file would hold it. Whole floats lose their ".0", which a missing value gives them."""
    if is_reward and pd.api.types.is_bool_dtype(column):
        column = column.astype("Float64")
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # lists and arrays, such as coordinates
        codes, values = pd.factorize(column.map(str, na_action="ignore"))
    texts = [str(int(x)) if isinstance(x, float | np.floating) and x.is_integer() else str(x) for x in values.array]
    return np.array([*texts, ""], dtype=object)[codes]


def _collected(
    chunks: Iterable[list[np.ndarray]], name: str, where: Callable[[int], str], decimal: str | None, usual: str
) -> Table:
    known: dict[str, dict[str, int]] = {column: {"": 0} for column in LABELS}
    parts: dict[str, list[np.ndarray]] = {column: [] for column in (*LABELS, "record")}
    rewards, done = NumberColumn(decimal), 0
    for *columns, amounts in chunks:
        codes = np.stack([_coded(cells, known[column]) for column, cells in zip(LABELS, columns, strict=True)])
        kept = codes.any(0)
        kept[~kept] = [bool(cell.strip()) for cell in amounts[~kept]]
        if (holes := kept & ~codes.all(0)).any():
            row = int(holes.argmax())
            raise ValueError(f"{where(done + row)}: the {LABELS[codes[:, row].argmin()]} is empty.")
        records, done = done + np.flatnonzero(kept), done + len(kept)
        for column, values in zip(parts, (*codes[:, kept], records), strict=True):
            parts[column].append(values.astype(np.int32))
        rewards.add(amounts[kept], records)
    if not sum(map(len, parts["record"])):
        raise ValueError(f"{name}: has a header, but no rows.")
    records, labels, ordered = np.concatenate(parts.pop("record")), {}, {}
    for column, numbering in known.items():
        labels[column] = in_natural_order(list(numbering)[1:])
        ranks = np.zeros(len(numbering), dtype=np.int32)
        ranks[[numbering[label] for label in labels[column]]] = np.arange(len(labels[column]))
        ordered[column] = ranks[np.concatenate(parts.pop(column))]
    return Table(ordered, labels, rewards.values(usual, where), lambda row: where(int(records[row])))


def _coded(cells: np.ndarray, numbering: dict[str, int]) -> np.ndarray:
    """Return each cell's number, and add new labels to `numbering`."""
    codes, values = pd.factorize(cells)
    return np.array([numbering.setdefault(from_cell(x), len(numbering)) for x in values], dtype=np.int32)[codes]
