"""What all forms of a log have in common."""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import pandas as pd

MAX_ROWS = 100_000_000
# The lines in which a header is sought, and the cells that are read at once.
TITLE_LINES, CHUNK_CELLS = 100, 2**21


class Sheet(NamedTuple):
    """The records below a header, empty or not.

    Attributes:
        header: The names of all columns.
        positions: For each role, the places of its columns in the header.
        chunks: The records, some at a time, with those places as column names. Cells are text, or have a type.
        where: Names the line of a record.
        decimal: The decimal mark that is usual in such a file.
    """

    header: Sequence[object]
    positions: dict[str, list[int]]
    chunks: Generator[pd.DataFrame, None, None]
    where: Callable[[int], str]
    decimal: str = "."


def places(positions: dict[str, list[int]]) -> list[int]:
    """Return the places of all columns that are read."""
    return [place for role in positions.values() for place in role]


def check_rows(name: object, rows: int) -> None:
    """Refuse a log that has at least so many rows."""
    if rows > MAX_ROWS:
        raise ValueError(f"{name}: has {rows:,} rows or more, above the limit of {MAX_ROWS:,}. Keep fewer of them.")
