"""A DataFrame or a file as a header and the rows below it. A file's name tells its kind, as in pandas."""

import io
import os
import re
import zipfile
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import reduce
from pathlib import Path, PurePath
from typing import IO, Any, NamedTuple

import pandas as pd
from pandas.io.common import get_handle

from mfoml_torch.core import checks, storage
from mfoml_torch.logs.columns import NUMBERS, Roles, folded
from mfoml_torch.logs.text import CHUNK_CELLS, TITLE_LINES, Text

# A full sheet of ten columns is below the limit for workbooks, which calamine holds whole.
MAX_ROWS, _MAX_BYTES, _MAX_WORKBOOK_BYTES = 100_000_000, 2**31, 2**29
# A cell of an .xlsx file that has a formula: its column, its row, its attributes and its saved value.
_FORMULA = re.compile(rb'<c r="([A-Z]+)(\d+)"([^>]*)><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v>([^<]*))?')


class Sheet(NamedTuple):
    """The rows below a header, empty or not.

    Attributes:
        header: The names of all columns.
        chunks: Given some positions in the header, yields those columns, some rows at a time. The index counts rows.
        where: Names the line of a row. The header is row -1.
        decimal: The decimal mark that is usual in such a file.
    """

    header: Sequence[object]
    chunks: Callable[[list[int]], Generator[pd.DataFrame, None, None]]
    where: Callable[[int], str]
    decimal: str = "."


def sheet_of(source: Any, roles: Roles, encoding: str | None) -> Sheet:
    """Take a DataFrame, or open a file and find the header that has the `roles`."""
    if isinstance(source, pd.DataFrame):
        return _frame(source, lambda row: "log" if row < 0 else f"log, row {source.index[[row]].tolist()[0]!r}")
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"log: expected a path or a DataFrame, got a {type(source).__name__}.")
    if (path := storage.as_path(source)).exists() and not path.is_file():
        raise ValueError(f"{path}: is a folder or a stream, and no file.")
    path.open("rb").close()  # so that a missing or forbidden file is not called damaged
    with _opened(path) as file:
        file.seek(_MAX_BYTES)  # which unpacks so much, and keeps nothing
        _check_bytes(path, _MAX_BYTES + len(file.read(1)), _MAX_BYTES)
        name = file.name if isinstance(file, zipfile.ZipExtFile) else path.name
    kind = re.sub(r"(\.tar)?(\.gz|\.gzip|\.bz2|\.xz|\.zst)?$", "", name.lower()).rpartition(".")[2]
    if kind in ("xlsx", "xlsm", "xlsb", "xls", "ods"):
        return _workbook(path, roles)
    if kind in ("parquet", "pq"):
        return _parquet(path)
    text = Text(path, lambda: _opened(path), roles, encoding)
    return Sheet(text.header, text.chunks, text.where, "," if text.separator == ";" else ".")


def check_rows(name: object, rows: int) -> None:
    """Refuse a log that has at least so many rows."""
    if rows > MAX_ROWS:
        raise ValueError(f"{name}: has {rows:,} rows or more, above the limit of {MAX_ROWS:,}. Keep fewer of them.")


def _check_bytes(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"{path}: unpacked, it is above the limit of {limit / 2**30:g} GiB. Keep fewer rows or columns."
        )


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    """Open the bytes in a file, which may be compressed, and name the file in whatever a library raises over them."""
    try:
        with ExitStack() as stack:
            if path.suffix.lower() == ".zip":  # pandas would count the folders and hidden files that macOS adds
                archive = stack.enter_context(zipfile.ZipFile(path))
                names = [x for x in archive.namelist() if x[-1] != "/" and PurePath(x).name[0] != "."]
                if len(names) != 1:
                    raise ValueError(f"{path}: holds {len(names)} files, {names[:5]}. Unpack the one that is the log.")
                _check_bytes(path, archive.getinfo(names[0]).file_size, _MAX_BYTES)
                yield stack.enter_context(archive.open(names[0]))
            else:
                yield stack.enter_context(get_handle(path, "rb", compression="infer", is_text=False)).handle
    except Exception as error:
        if isinstance(error, ImportError | MemoryError) or str(error).startswith(str(path)):
            raise
        raise ValueError(f"{path}: is damaged, empty, locked or not of the kind that its name says: {error}") from error


def _frame(frame: pd.DataFrame, where: Callable[[int], str]) -> Sheet:
    """Take the columns, and the named levels of the index."""
    check_rows(where(-1), len(frame))
    levels = [x for x in frame.index.names if x is not None and folded(x) not in map(folded, frame.columns)]
    flat = frame.reset_index(levels) if levels else frame

    def chunks(places: list[int]) -> Generator[pd.DataFrame, None, None]:
        for first in range(0, len(flat), size := CHUNK_CELLS // len(places)):
            chunk = flat.iloc[first : first + size, places].set_axis(places, axis=1)
            yield chunk.set_axis(pd.RangeIndex(first, first + len(chunk)))

    return Sheet(list(flat.columns), chunks, where)


def _parquet(path: Path) -> Sheet:
    """Read only the columns that are asked for, once the file's own account of their size has been checked."""
    parquet = checks.import_extra("pyarrow.parquet", "parquet")
    with _opened(path) as file:
        about, stored = parquet.read_metadata(file), parquet.read_schema(file).names
        check_rows(path, about.num_rows)
        levels = pd.read_parquet(file, columns=[]).index.names  # a range is in pandas' metadata alone
    header = [*stored, *(x for x in levels if x is not None and folded(x) not in map(folded, stored))]

    def where(row: int) -> str:
        return str(path) if row < 0 else f"{path}, row {row + 1}"

    def chunks(places: list[int]) -> Generator[pd.DataFrame, None, None]:
        names = [stored[x] for x in places if x < len(stored)]
        parts = (about.row_group(i).column(j) for i in range(about.num_row_groups) for j in range(about.num_columns))
        read = [x for x in parts if {x.path_in_schema, x.path_in_schema.partition(".")[0]} & {*names}]
        _check_bytes(path, sum(x.total_uncompressed_size for x in read), _MAX_BYTES)
        # A dictionary holds a repeated text once. Arrow cannot make one from the delta encodings.
        plain = {*names} - {x.path_in_schema for x in read if "DELTA" in "".join(x.encodings)}
        with _opened(path) as file:
            sheet = _frame(pd.read_parquet(file, columns=names, read_dictionary=list(plain)), where)
        own = [[*map(folded, sheet.header)].index(folded(header[x])) for x in places]
        return (chunk.set_axis(places, axis=1) for chunk in sheet.chunks(own))

    return Sheet(header, chunks, where)


def _workbook(path: Path, roles: Roles) -> Sheet:
    """Take the one sheet that has the columns. A formula gives the value that was saved with it."""
    calamine = checks.import_extra("python_calamine", "excel")
    with _opened(path) as file:
        _check_bytes(path, len(data := file.read(_MAX_WORKBOOK_BYTES + 1)), _MAX_WORKBOOK_BYTES)
        parts = zipfile.ZipFile(io.BytesIO(data), "r" if data.startswith(b"PK") else "w")  # an .xls file has none
        _check_bytes(path, sum(x.file_size for x in parts.filelist), _MAX_WORKBOOK_BYTES)
        book = calamine.load_workbook(io.BytesIO(data))
        titles = [x.name for x in book.sheets_metadata if x.typ == calamine.SheetTypeEnum.WorkSheet]
        merges = "mimetype" not in parts.namelist()  # calamine does not know those of an .ods file
        sheets = {x: book.get_sheet_by_name(x, load_merged_cells=merges) for x in titles}
    heads = {title: x.to_python(skip_empty_area=False, nrows=TITLE_LINES) for title, x in sheets.items()}
    if not (guesses := [(row, title, at) for title, rows in heads.items() for at, row in enumerate(rows)]):
        raise ValueError(f"{path}: is empty.")
    header, title, at = max(guesses, key=lambda x: roles.score(x[0]))
    if others := [name for row, name, _ in guesses if name != title and roles.score(row)[0]]:
        raise ValueError(
            f"{path}: the sheets {title!r} and {others[0]!r} both hold a log. Keep one, or join them in one sheet. A "
            "hidden sheet counts too."
        )

    def where(row: int) -> str:
        return f"{path}, sheet {title!r}, row {at + 2 + row}"

    def chunks(places: list[int]) -> Generator[pd.DataFrame, None, None]:
        for row in _unsaved_formulas(parts, titles.index(title), at, places):
            raise ValueError(
                f"{where(row)}: a formula has no saved value. Open the file in a spreadsheet, and save it."
            )
        rows = sheets[title].to_python(skip_empty_area=False, preserve_errors=True)[at + 1 :]
        cells = [[x.value if isinstance(x := row[i], calamine.CellError) else x for i in places] for row in rows]
        frame = pd.DataFrame(cells, columns=places, dtype=object)
        amounts = [x for role, found in roles.positions(header, "").items() if role in NUMBERS for x in found]
        for (top, left), (bottom, _) in (
            sheets[title].merged_cell_ranges or () if merges else ()
        ):  # a label stands for all its rows
            if top > at and left in places and left not in amounts:
                frame.loc[top - at - 1 : bottom - at - 1, left] = frame[left].get(top - at - 1)
        yield frame

    return Sheet(header, chunks, where)


def _unsaved_formulas(parts: zipfile.ZipFile, sheet: int, at: int, places: list[int]) -> list[int]:
    """Return the rows with such a formula, below the header in row `at`. To calamine they are empty cells, or zeros.

    Programs that compute no formulas save nothing for them, or else 0 for all and a request to compute them.
    """
    if (name := f"xl/worksheets/sheet{sheet + 1}.xml") not in parts.namelist():
        return []
    formulas = [
        (int(row) - at - 2, value)
        for column, row, attributes, value in _FORMULA.findall(parts.read(name))
        if reduce(lambda n, letter: 26 * n + letter - 64, column, 0) - 1 in places
        and int(row) > at + 1
        and (value or b't="str"' not in attributes)
    ]
    zeros = all(x == b"0" for _, x in formulas) and re.search(rb'fullCalcOnLoad="[1t]', parts.read("xl/workbook.xml"))
    return [row for row, value in formulas if zeros or not value]
