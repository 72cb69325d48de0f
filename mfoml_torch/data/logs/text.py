"""Text with separators."""

import array
import codecs
import csv
import io
import itertools
import json
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from mfoml_torch.data.logs.columns import TITLE_LINES, Roles, Sheet, check_rows, option

_LONGEST_LINE = 2**24
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949", "mac_roman", "cp850")


def read_text(path: Path, file: IO[bytes], roles: Roles, encoding: str | None) -> Sheet:
    """Read the rows below the header. Unlike pandas, `csv` tells each row's line and its number of cells."""
    encoding = encoding or json.detect_encoding(file.read(4))
    with io.TextIOWrapper(file, encoding, "surrogateescape") as text:
        _check(path, text)
        header, separator, start, end = _header(path, text, roles)
        positions = roles.positions(header, f"{path}, line {start + 1}")
        width = max(place for place, name in enumerate(header) if name.strip()) + 1
        text.seek(0)
        padded = re.compile(rf'((?:^|[{separator}]) *"(?:[^"]|"")*+") *')  # `strict` allows no space after a quote
        lines = (padded.sub(r"\1", line) if '" ' in line else line for line in itertools.islice(text, end, None))
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        # A repeated label is held once.
        shared = [(x, str if role == "reward" else cache(str)) for role, places in positions.items() for x in places]
        cells, lines_before = [], array.array("i", [0])

        def where(row: int) -> str:
            return f"{path}, line {end + lines_before[row] + 1}"

        try:
            for row in reader:
                if len(row) != width:
                    if "".join(row[width:]).strip():
                        raise ValueError(
                            f"{where(-1)}: has more cells than the header. A cell that holds {separator!r}, such as a "
                            "label or a number, needs quotes, and row names need a header."
                        )
                    row.extend([""] * width)
                for place, share in shared:
                    cells.append(share(row[place]))
                lines_before.append(reader.line_num)
        except csv.Error as error:
            raise ValueError(
                f"{where(-1)}: a quote is opened and not closed at the end of its cell, or a cell is too long: {error}."
            ) from None
    places = [place for place, _ in shared]
    rows = pd.DataFrame(np.array(cells, object).reshape(-1, len(places)), columns=places, dtype=object, copy=False)
    return Sheet(header, positions, rows, where, "," if separator == ";" else ".")


def _header(path: Path, text: IO[str], roles: Roles) -> tuple[list[str], str, int, int]:
    """Return the row that has most of the roles under some separator, that separator, and the row's range of lines."""
    text.seek(0)
    lines = [line.removeprefix("\ufeff") for line in io.StringIO(text.read(csv.field_size_limit()))]
    if not (starts := [start for start, line in enumerate(lines[:TITLE_LINES]) if line.strip()]):
        raise ValueError(f"{path}: is empty, or its first {TITLE_LINES} lines are.")
    guesses = []
    for start, separator in itertools.product(starts, ",;\t|"):
        reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
        guesses.append((next(reader), separator, start, start + reader.line_num))
    return max(guesses, key=lambda guess: roles.score(guess[0]))


def _check(path: Path, text: io.TextIOWrapper) -> None:
    """Refuse bytes that are no text, and too many or too long lines, before anything is parsed."""
    text.seek(0)
    lines = 0
    while block := text.read(_LONGEST_LINE):
        if "\0" in block:
            line = lines + block.count("\n", 0, block.index("\0")) + 1
            raise ValueError(
                f"{path}, line {line}: holds a NUL, so it is damaged or no text. The name of a workbook, a Parquet "
                "file or a compressed one must end as usual, such as in .xlsx, .parquet, .gz or .zip. Unpack nested "
                f"archives. For UTF-16, pass {option('encoding', 'utf-16-le')}."
            )
        if not block.isascii() and (stray := re.search("[\udc80-\udcff]", block)):
            line, first = lines + block.count("\n", 0, stray.start()) + 1, block.rfind("\n", 0, stray.start()) + 1
            raw = block[first : stray.end() + 2**16].encode(text.encoding.removesuffix("-sig"), "surrogateescape")
            raise ValueError(
                f"{path}, line {line}: is not {text.encoding.upper()}. Save it as UTF-8, or name its code page. It has "
                f"{', or '.join(_readings(raw))}."
            )
        if len(block) == _LONGEST_LINE and "\n" not in block:
            raise ValueError(f"{path}, line {lines + 1}: is above the limit of {_LONGEST_LINE:,} characters.")
        lines += block.count("\n")
        check_rows(path, lines - 1)


def _readings(raw: bytes) -> list[str]:
    """Show some words under each common code page that has all these bytes. No program can tell which is right."""
    readings: dict[str, str] = {}
    for page in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            text = codecs.getincrementaldecoder(page)().decode(raw)  # its last character may be cut
            words = dict.fromkeys(x[:30] for x in re.split('[,;|"\t\n ]', text) if not x.isascii())
            readings.setdefault(" ".join(list(words)[:3]), page)
    return [f"{words!r} with {option('encoding', page)}" for words, page in readings.items()]
