"""A DataFrame or a file as a header and the rows below it. A file's name tells its kind, as in pandas."""

import bz2
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import reduce
from pathlib import Path, PurePath
from typing import IO, Any

import pandas as pd

from mfoml_torch.data.logs.columns import NUMBERS, TITLE_LINES, Roles, Sheet, check_rows, folded
from mfoml_torch.data.logs.text import read_text
from mfoml_torch.engine import checks
from mfoml_torch.storage import files

# A full sheet of ten columns is below the limit for workbooks, which calamine holds whole.
_MAX_BYTES, _MAX_WORKBOOK_BYTES = 2**31, 2**29
_COMPRESSIONS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
# A cell of an .xlsx file that has a formula: its column, its row, its attributes and its saved value.
_FORMULA = re.compile(rb'<c r="([A-Z]+)(\d+)"([^>]*)><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v>([^<]*))?')
# A cell of an .ods file that has a formula, and neither a value nor content.
_BARE_FORMULA = re.compile(rb'<table:table-cell(?![^>]*office:[\w-]*value=)[^>]* table:formula="[^"]*"[^>]*/>')
_UNSAVED = "a formula has no saved value. Open the file in a spreadsheet, and save it as .xlsx."


def sheet_of(source: Any, roles: Roles, encoding: str | None) -> Sheet:
    """Take a DataFrame, or read a file from the header that has the `roles`."""
    if isinstance(source, pd.DataFrame):
        return _frame(source, roles, "log", lambda row: f"log, row {source.index[[row]].tolist()[0]!r}")
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"log: expected a path or a DataFrame, got a {type(source).__name__}.")
    try:
        "".encode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise ValueError(f"encoding: expected the name of one, such as 'cp1252', got {encoding!r}.") from None
    if (path := files.as_path(source)).exists() and not path.is_file():
        raise ValueError(f"{path}: is a folder or a stream, and no file.")
    with path.open("rb") as packed, ExitStack() as stack:
        try:
            kind, file = _unpacked(path, packed, stack)
            if kind in (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"):
                return _workbook(path, file, roles)
            if kind in (".parquet", ".pq"):
                return _parquet(path, file, roles)
            return read_text(path, file, roles, encoding)
        except Exception as error:  # each library has errors of its own, and none names the file
            if isinstance(error, ImportError | MemoryError) or str(error).startswith(str(path)):
                raise
            raise ValueError(
                f"{path}: is damaged, empty, locked or not of the kind that its name says: {error}"
            ) from error


def _unpacked(path: Path, file: Any, stack: ExitStack) -> tuple[str, IO[bytes]]:
    """Return the ending and the bytes of a file, which may be compressed, or alone in an archive."""
    name = PurePath(re.sub(r"\.tgz$", ".tar.gz", path.name.lower()).removesuffix(".gzip"))  # as in log.parquet.gzip
    if name.suffix in _COMPRESSIONS:
        name, file = PurePath(name.stem), stack.enter_context(_COMPRESSIONS[name.suffix](file))
    file.seek(_MAX_BYTES)  # which unpacks so much, and keeps nothing
    _check_bytes(path, _MAX_BYTES + len(file.read(1)), _MAX_BYTES)
    file.seek(0)
    if name.suffix == ".zip":
        archive: Any = stack.enter_context(zipfile.ZipFile(file))
        sizes, member = {x.filename: x.file_size for x in archive.infolist() if not x.is_dir()}, archive.open
    elif name.suffix == ".tar":
        archive = stack.enter_context(tarfile.TarFile(fileobj=file))
        sizes, member = {x.name: x.size for x in archive if x.isfile()}, archive.extractfile
    else:
        return name.suffix, file
    if len(names := [x for x in sizes if not PurePath(x).name.startswith(".")]) != 1:  # macOS adds hidden files
        raise ValueError(f"{path}: holds {len(names)} files, {names[:5]}. Unpack the one that is the log.")
    _check_bytes(path, sizes[names[0]], _MAX_BYTES)
    return PurePath(names[0]).suffix.lower(), stack.enter_context(member(names[0]))


def _check_bytes(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"{path}: unpacked, it is above the limit of {limit / 2**30:g} GiB. Keep fewer rows or columns."
        )


def _frame(
    frame: pd.DataFrame, roles: Roles, name: str, where: Callable[[int], str], stored: Sequence[str] = ()
) -> Sheet:
    """Take the columns, and the named levels of the index. Further columns may be `stored` in a file, and unread."""
    check_rows(name, len(frame))
    levels = [x for x in frame.index.names if x is not None and folded(x) not in map(folded, frame.columns)]
    flat = frame.reset_index(levels) if levels else frame
    header = [*flat.columns, *(x for x in stored if x not in flat.columns)]
    return Sheet(header, roles.positions(header, name), flat.set_axis(range(flat.shape[1]), axis=1), where)


def _parquet(path: Path, file: IO[bytes], roles: Roles) -> Sheet:
    """Read the columns that have a role, once the file's own account of their size has been checked."""
    about = checks.import_extra("pyarrow.parquet", "parquet").read_metadata(file)
    stored = about.schema.to_arrow_schema().names
    wanted = {name for names in roles.names({*map(folded, stored)}).values() for name in names}
    parts = (about.row_group(i).column(j) for i in range(about.num_row_groups) for j in range(about.num_columns))
    read = [x for x in parts if wanted & {folded(x.path_in_schema), folded(x.path_in_schema.partition(".")[0])}]
    check_rows(path, about.num_rows)
    _check_bytes(path, sum(x.total_uncompressed_size for x in read), _MAX_BYTES)
    # A dictionary holds a repeated text once. Arrow cannot make one from the delta encodings.
    columns = [x for x in stored if folded(x) in wanted]
    plain = {*columns} - {x.path_in_schema for x in read if "DELTA" in "".join(x.encodings)}
    frame = pd.read_parquet(file, columns=columns, read_dictionary=list(plain))
    return _frame(frame, roles, str(path), lambda row: f"{path}, row {row + 1}", stored)


def _workbook(path: Path, file: IO[bytes], roles: Roles) -> Sheet:
    """Take the one sheet that has the columns. A formula gives the value that was saved with it."""
    calamine = checks.import_extra("python_calamine", "excel")
    _check_bytes(path, len(data := file.read(_MAX_WORKBOOK_BYTES + 1)), _MAX_WORKBOOK_BYTES)
    parts = zipfile.ZipFile(io.BytesIO(data), "r" if data.startswith(b"PK") else "w")  # an .xls file has none
    _check_bytes(path, sum(x.file_size for x in parts.filelist), _MAX_WORKBOOK_BYTES)
    if (is_ods := "content.xml" in parts.namelist()) and _BARE_FORMULA.search(parts.read("content.xml")):
        raise ValueError(f"{path}: {_UNSAVED}")
    book = calamine.load_workbook(io.BytesIO(data))
    titles = [x.name for x in book.sheets_metadata if x.typ == calamine.SheetTypeEnum.WorkSheet]
    sheets = {x: book.get_sheet_by_name(x, load_merged_cells=not is_ods) for x in titles}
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

    positions = roles.positions(header, where(-1))
    role_at = {place: role for role, places in positions.items() for place in places}
    below = sheets[title].to_python(skip_empty_area=False, preserve_errors=True, empty_as_none=True)[at + 1 :]
    cells = [[x.value if isinstance(x := row[i], calamine.CellError) else x for i in role_at] for row in below]
    rows = pd.DataFrame(cells, columns=list(role_at), dtype=object)
    if parts.filelist:
        unsaved = _unsaved_formulas(parts, titles.index(title), at, list(role_at))
    else:  # in an .xls file they have the empty text as their value, where an empty cell is None
        unsaved = rows.index[rows.eq("").any(axis=1)].tolist()
    if unsaved:
        raise ValueError(f"{where(unsaved[0])}: {_UNSAVED}")
    for (top, left), (bottom, _) in () if is_ods else sheets[title].merged_cell_ranges:
        if top > at and left in role_at and role_at[left] not in NUMBERS:  # a label stands for all its rows
            rows.loc[top - at - 1 : bottom - at - 1, left] = rows[left].get(top - at - 1)
    return Sheet(header, positions, rows, where)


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
