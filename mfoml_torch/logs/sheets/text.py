"""Text with separators, as people save it."""

import csv
import io
import itertools
import warnings
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import pandas as pd

from mfoml_torch.logs.columns import Roles
from mfoml_torch.logs.encoding import encoding_of, opened
from mfoml_torch.logs.packing import MAX_BYTES
from mfoml_torch.logs.sheets.sheet import CHUNK_CELLS, TITLE_LINES, Sheet

_SEPARATORS = ",;\t|"
# The characters within which the header must end.
_HEAD = 2**20
# pandas holds a whole line, at some twenty bytes for each of its cells, before it finds that there are too many.
_LONGEST_LINE = 2**24


def from_text(path: Path, roles: Roles, encoding: str | None) -> Sheet:
    """Find the encoding, the separator and the header of a file, which may be compressed."""
    file = _File(path, roles, encoding)
    return Sheet(file.header, file.positions, file.chunks(), file.where, "," if file.separator == ";" else ".")


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """Lift the `csv` module's limit, which pandas does not have. It is global, so it is put back."""
    before = csv.field_size_limit(MAX_BYTES - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


class _BoundedLines(io.TextIOBase):
    """Hands on the text of a file from its line number `line` on, and refuses a line that is too long."""

    def __init__(self, path: Path, file: TextIO, line: int) -> None:
        self.path, self.file, self.line, self.length = path, file, line, 0

    def read(self, size: int | None = -1) -> str:
        text = self.file.read(size or -1)
        self.line += text.count("\n")
        self.length = len(text.rpartition("\n")[2]) + self.length * ("\n" not in text)
        if self.length > _LONGEST_LINE:
            raise ValueError(f"{self.path}, line {self.line}: is above the limit of {_LONGEST_LINE:,} characters.")
        return text


class _File:
    """pandas reads the records. The `csv` module, which counts lines, finds the header and places what is wrong."""

    def __init__(self, path: Path, roles: Roles, encoding: str | None) -> None:
        self.path, self.encoding = path, encoding_of(path, encoding, guess=False)
        with opened(path, self.encoding) as file:
            lines = io.StringIO(file.read(_HEAD)).readlines()
        starts = [start for start, line in enumerate(lines[:TITLE_LINES]) if line.strip()]
        if not starts:
            raise ValueError(f"{path}: is empty, or its first {TITLE_LINES} lines are.")

        def guess(start: int, separator: str) -> tuple[list[str], str, int, int]:
            reader = csv.reader(itertools.islice(lines, start, None), delimiter=separator, skipinitialspace=True)
            return next(reader), separator, start + 1, start + reader.line_num

        with _cells_of_any_length():
            guesses = itertools.starmap(guess, itertools.product(starts, _SEPARATORS))
            header, self.separator, first, self.header_end = max(guesses, key=lambda x: roles.score(x[0]))
        self.header, self.positions = header, roles.positions(header, f"{path}, line {first}")
        self.width = max(position for position, cell in enumerate(header) if cell.strip()) + 1
        self.n_fields = len(header) + 1  # one to spare, which shows a row that is too long

    def chunks(self) -> Generator[pd.DataFrame, None, None]:
        options = {"sep": self.separator, "names": range(self.n_fields), "index_col": False, "dtype": object}
        options |= {"na_filter": False, "skip_blank_lines": False, "skipinitialspace": True, "low_memory": False}
        with self._body() as file, warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            lines = _BoundedLines(self.path, file, self.header_end + 1)
            try:
                for chunk in pd.read_csv(lines, chunksize=1 + CHUNK_CELLS // self.n_fields, **options):
                    if any("".join(chunk[spare].to_numpy()).strip() for spare in range(self.width, self.n_fields)):
                        raise pd.errors.ParserError("a row is too long")
                    yield chunk
            except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
                raise ValueError(self._fault(error)) from error

    def where(self, record: int) -> str:
        """Name the line on which a record begins. A quoted cell may span lines, so it reads the file again."""
        with self._records() as records:
            return f"{self.path}, line {next(itertools.islice(records, record, None))[0]}"

    def _fault(self, error: Exception) -> str:
        with self._records() as records:
            for line, cells in records:
                if len(cells) > self.n_fields or "".join(cells[self.width :]).strip():
                    return (
                        f"{self.path}, line {line}: has {len(cells)} cells, and the header {self.width}. A cell that "
                        f"holds {self.separator!r}, such as a label or a number, needs quotes, and row names need a "
                        "header."
                    )
        if "EOF inside string" in str(error):
            return f"{self.path}, line {line}: a quote is opened and never closed."
        return f"{self.path}: cannot be read as a table: {error}"

    @contextmanager
    def _records(self) -> Iterator[Iterator[tuple[int, list[str]]]]:
        """Give each record with the line on which it begins."""
        with self._body() as file, _cells_of_any_length():
            reader = csv.reader(file, delimiter=self.separator, skipinitialspace=True)
            yield zip((self.header_end + reader.line_num + 1 for _ in itertools.count()), reader, strict=False)

    @contextmanager
    def _body(self) -> Iterator[TextIO]:
        with opened(self.path, self.encoding) as file:
            for _ in range(self.header_end):
                file.readline(_HEAD)
            yield file
