"""Text with separators."""

import codecs
import csv
import io
import itertools
import json
import re
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import pandas as pd

from mfoml_torch.logs.columns import Roles, option

# The lines in which a header is sought, and the cells that are held as text at once.
TITLE_LINES, CHUNK_CELLS = 100, 2**21
# pandas holds a whole line, at some twenty bytes for each of its cells, before it finds that there are too many.
_LONGEST_LINE = 2**24
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949", "mac_roman", "cp850")


class Text:
    """The header is the line that has most of the roles under some separator. pandas reads the rows below it."""

    def __init__(
        self, path: Path, opened: Callable[[], AbstractContextManager[IO[bytes]]], roles: Roles, encoding: str | None
    ) -> None:
        try:
            "".encode(encoding or "utf-8")
        except (LookupError, TypeError):
            raise ValueError(f"encoding: expected the name of one, such as 'cp1252', got {encoding!r}.") from None
        with opened() as file:
            self.path, self.opened, self.encoding = path, opened, encoding or json.detect_encoding(file.read(4))
        with self._text() as text:
            lines = io.StringIO(text.read(csv.field_size_limit())).readlines()
        if not (starts := [start for start, line in enumerate(lines[:TITLE_LINES]) if line.strip()]):
            raise ValueError(f"{path}: is empty, or its first {TITLE_LINES} lines are.")

        def guess(start: int, separator: str) -> tuple[list[str], str, int, int]:
            below = (line.removeprefix("\ufeff") for line in itertools.islice(lines, start, None))
            reader = csv.reader(below, delimiter=separator, skipinitialspace=True)
            return next(reader), separator, start, start + reader.line_num

        guesses = itertools.starmap(guess, itertools.product(starts, ",;\t|"))
        self.header, self.separator, self.start, self.end = max(guesses, key=lambda x: roles.score(x[0]))
        self.offset = sum(map(len, lines[: self.end]))

    def chunks(self, places: list[int]) -> Generator[pd.DataFrame, None, None]:
        """Yield the columns at some positions, as text."""
        width = max(place for place, name in enumerate(self.header) if name.strip()) + 1
        with closing(self._rows()) as chunks:
            for chunk in chunks:
                if "".join((spare := chunk.iloc[:, width:]).to_numpy().ravel()).strip():
                    raise self._too_long(spare.map(str.strip).ne("").any(axis=1).idxmax())
                yield chunk[places]

    def where(self, row: int) -> str:
        """Name the line on which a row begins. A quoted cell may span lines, so it reads those before again."""
        breaks = sum("".join(x.to_numpy().ravel()).count("\n") for x in self._rows(nrows=row)) if row > 0 else 0
        return f"{self.path}, line {1 + (self.start if row < 0 else self.end + row + breaks)}"

    def _too_long(self, row: int) -> ValueError:
        return ValueError(
            f"{self.where(row)}: has more cells than the header. A cell that holds {self.separator!r}, such as a label "
            "or a number, needs quotes, and row names need a header."
        )

    def _rows(self, **options: Any) -> Generator[pd.DataFrame, None, None]:
        # pandas does not check the length of a chunk's first row, so a spare column shows one that is too long.
        names = range(len(self.header) + 1)
        options |= {"sep": self.separator, "names": names, "index_col": False, "dtype": object, "na_filter": False}
        options |= {"skip_blank_lines": False, "skipinitialspace": True, "low_memory": False}
        with self._text() as text, warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            text.read(self.offset)
            try:
                yield from pd.read_csv(text, chunksize=1 + CHUNK_CELLS // len(names), **options)
            except pd.errors.ParserWarning:  # of the first row
                raise self._too_long(0) from None
            except pd.errors.ParserError as error:
                if found := re.search(r"fields in line (\d+)", str(error)):
                    raise self._too_long(int(found[1]) - 1) from None
                if found := re.search(r"inside string starting at row (\d+)", str(error)):
                    raise ValueError(f"{self.where(int(found[1]))}: a quote is opened and never closed.") from None
                raise

    @contextmanager
    def _text(self) -> Iterator["_Checked"]:
        with self.opened() as file, io.TextIOWrapper(file, self.encoding, "surrogateescape") as text:
            yield _Checked(self.path, text)


class _Checked(io.TextIOBase):
    """Hands on text, and refuses bytes that are none, and a line that is too long."""

    def __init__(self, path: Path, file: io.TextIOWrapper) -> None:
        self.path, self.file, self.line, self.length = path, file, 1, 0

    def read(self, size: int | None = -1) -> str:
        text = self.file.read(size)
        if (at := text.find("\0")) >= 0:  # pandas would end the cell there
            raise ValueError(
                f"{self._where(text, at)}: holds a NUL, so it is damaged or no text. The name of a workbook, a Parquet "
                "file or a compressed one must end as usual, such as in .xlsx, .parquet, .gz or .zip. Unpack nested "
                f"archives. For UTF-16, pass {option('encoding', 'utf-16-le')}."
            )
        if not text.isascii() and (stray := re.search("[\udc80-\udcff]", text)):
            raw = text.encode(self.file.encoding.removesuffix("-sig"), "surrogateescape")
            raise ValueError(
                f"{self._where(text, stray.start())}: is not {self.file.encoding.upper()}. Save it as UTF-8, or name "
                f"its code page. It has {', or '.join(_readings(raw))}."
            )
        self.line += text.count("\n")
        self.length = len(text.rpartition("\n")[2]) + self.length * ("\n" not in text)
        if self.length > _LONGEST_LINE:
            raise ValueError(f"{self._where('', 0)}: is above the limit of {_LONGEST_LINE:,} characters.")
        return text

    def _where(self, text: str, at: int) -> str:
        line = self.line + text.count("\n", 0, at)
        return f"{self.path}, line {line}"


def _readings(raw: bytes) -> list[str]:
    """Show some words under each common code page that has all these bytes. No program can tell which is right."""
    readings: dict[str, str] = {}
    for page in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            text = codecs.getincrementaldecoder(page)().decode(raw)  # its last character may be cut
            words = dict.fromkeys(x[:30] for x in re.split('[,;|"\t\n ]', text) if not x.isascii())
            readings.setdefault(" ".join(list(words)[:3]), page)
    return [f"{words!r} with {option('encoding', page)}" for words, page in readings.items()]
