"""An Excel workbook. It is read row by row: `pandas.read_excel` would hold the whole rectangle of its cells."""

import itertools
import re
import warnings
import zipfile
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from mfoml_torch.core import checks
from mfoml_torch.logs.columns import Roles
from mfoml_torch.logs.packing import check_bytes, unpacked
from mfoml_torch.logs.sheets.sheet import TITLE_LINES, Sheet, places
from mfoml_torch.logs.spelling import FAILURES

# A full sheet of ten columns has less than this. It is lower than for text, as all of a workbook's texts are held.
_MAX_BYTES = 2**29
_CHUNK_ROWS = 2**16


def from_workbook(path: Path, roles: Roles) -> Sheet:
    """Take the one sheet that has the columns. A formula gives the value that was saved with it."""
    with unpacked(path) as file, zipfile.ZipFile(file) as archive:
        check_bytes(path, sum(member.file_size for member in archive.filelist), _MAX_BYTES)
        if _holds(archive, "xl/workbook.xml", rb"purl.oclc.org/ooxml"):
            raise ValueError(f"{path}: is in Strict Open XML. Save it as an ordinary Excel workbook.")
        has_formulas = _holds(archive, "xl/worksheets/", rb"[<:]f[ >]")
        never_computed = _holds(archive, "xl/workbook.xml", rb'fullCalcOnLoad="(1|true)"')
    with _opened(path) as book:
        guesses = [
            (["" if cell is None else cell for cell in row], sheet.title, number)
            for sheet in book.worksheets
            for number, row in enumerate(itertools.islice(_rows(sheet), TITLE_LINES), 1)
            if row
        ]
    if not guesses:
        raise ValueError(f"{path}: is empty.")
    header, title, header_row = max(guesses, key=lambda x: roles.score(x[0]))
    positions = roles.positions(header, f"{path}, sheet {title!r}, row {header_row}")
    if others := [name for row, name, _ in guesses if name != title and roles.score(row)[0]]:
        raise ValueError(
            f"{path}: the sheets {title!r} and {others[0]!r} both hold a log. Keep one, or join them in one sheet."
        )
    read = places(positions)
    body: dict[str, Any] = {"min_row": header_row + 1, "max_col": max(read) + 1}

    def where(record: int) -> str:
        return f"{path}, sheet {title!r}, row {header_row + 1 + record}"

    def frames() -> Iterator[pd.DataFrame]:
        with _opened(path) as book:
            rows = _rows(book[title], **body)
            while cells := [[row[place] for place in read] for row in itertools.islice(rows, _CHUNK_ROWS)]:
                yield pd.DataFrame(cells, columns=read, dtype=object)

    def chunks() -> Generator[pd.DataFrame, None, None]:
        for number, frame in enumerate(frames()):
            for row, column in zip(*frame.isin(FAILURES).to_numpy().nonzero(), strict=True):
                raise ValueError(f"{where(number * _CHUNK_ROWS + row)}: a formula gave {frame.iat[row, column]}.")
            yield frame

    if has_formulas and (record := _unsaved_formula(path, title, body, read, never_computed)) is not None:
        raise ValueError(f"{where(record)}: a formula has no saved value. Open the file in a spreadsheet, and save it.")
    return Sheet(header, positions, chunks(), where)


def _unsaved_formula(path: Path, title: str, body: dict[str, Any], read: list[int], never_computed: bool) -> int | None:
    """Return a record with such a formula. Programs that compute none save nothing for them, or 0 for all."""
    first: dict[bool, int] = {}  # by whether the value is 0
    with _opened(path) as saved, _opened(path, data_only=False) as written:
        rows = zip(*(_rows(book[title], values_only=False, **body) for book in (saved, written)), strict=True)
        for record, (values, formulas) in enumerate(rows):
            for cell in (values[place] for place in read if formulas[place].data_type == "f"):
                if cell.value is None and cell.data_type != "str":
                    return record
                first.setdefault(cell.value == 0, record)
    return first.get(True) if never_computed and False not in first else None


def _holds(archive: zipfile.ZipFile, start: str, pattern: bytes) -> bool:
    """Tell whether a pattern occurs in a member whose name has that `start`."""
    for name in (name for name in archive.namelist() if name.startswith(start)):
        with archive.open(name) as member:
            text = b""
            while more := member.read(2**20):
                if re.search(pattern, text := text[-100:] + more):
                    return True
    return False


def _rows(sheet: Any, values_only: bool = True, **bounds: int) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs declare a wrong size, which would cut rows off
    return sheet.iter_rows(values_only=values_only, **bounds)


@contextmanager
def _opened(path: Path, data_only: bool = True) -> Iterator[Any]:
    openpyxl = checks.import_extra("openpyxl", "excel")
    with unpacked(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and the like, which are not needed
        try:
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)) as book:
                yield book
        except (LookupError, SyntaxError, TypeError, ValueError) as error:  # as its XML is broken here or there
            raise ValueError(f"{path}: cannot be read as a workbook: {error}") from error
