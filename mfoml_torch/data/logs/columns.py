"""Which of a log's columns play the roles that a reader asks for."""

import shlex
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from mfoml_torch.engine import checks

Columns = Mapping[str, str | Sequence[str] | None]
NUMBERS = ("reward", "count")
MAX_ROWS = 100_000_000
TITLE_LINES = 100  # in which a header is sought
# What serves as the step of a log that has no column of that name, in order of preference.
_CALENDARS = (["date", "time"], ["date"], ["datetime"], ["timestamp"], ["time"])
_WITHOUT_REWARDS = (
    " Without rewards, a log can still fix the parameters of a game that you name: add --game=NAME to "
    "`mfoml estimate`, as in --game=bus_engines, or call mf.read_counts and mf.fit_game."
)


class Sheet(NamedTuple):
    """A header, the `positions` of each role in it, and the `rows` below, whose columns are named by position.

    `where` names the line of a row, and `decimal` is the mark that is usual in such a file.
    """

    header: Sequence[object]
    positions: dict[str, list[int]]
    rows: pd.DataFrame
    where: Callable[[int], str]
    decimal: str = "."


@dataclass(frozen=True)
class Roles:
    """The roles, such as "state", that a log must or may have, and the user's names for their columns."""

    required: Sequence[str]
    optional: Sequence[str] = ()
    given: Mapping[str, list[str]] = field(default_factory=dict)

    @classmethod
    def checked(
        cls, columns: Columns | None, required: Sequence[str], optional: Sequence[str], ignored: Sequence[str] = ()
    ) -> "Roles":
        """Take a user's `columns`. It may also name the `ignored` roles, which are not read.

        An optional role for which it gives None is not read either.
        """
        if not isinstance(columns, Mapping | None):
            raise TypeError(f"columns: expected a dict such as {{'state': 'place'}}, got {columns!r}.")
        read, given = [*required, *optional], {}
        for key, value in (columns or {}).items():
            role = checks.one_of("a key of columns", folded(key), list(dict.fromkeys([*read, *ignored])))
            if value is None:
                if role in required:
                    raise ValueError(f"columns: the {role} is needed, so its column cannot be None.")
                read = [other for other in read if other != role]
                continue
            names = [folded(name) for name in (value if isinstance(value, list | tuple) else [value])]
            if not names or (role in NUMBERS and len(names) > 1):
                raise ValueError(f"columns: the {role} cannot be in {len(names)} columns.")
            if role in read:
                given[role] = names
        used = [name for role in read for name in given.get(role, [role] * (role in required))]
        if len(set(used)) < len(used):
            raise ValueError(f"columns: {max(used, key=used.count)!r} would serve as two of {', '.join(read)}.")
        return cls(required, [role for role in optional if role in read], given)

    def score(self, header: Sequence[object]) -> tuple[bool, int, bool]:
        """Return how much a row looks like the header. Rows compare by this."""
        found = {*map(folded, header)}
        names = [name for names in self.names(found).values() for name in names]
        return found.issuperset(names), len(found.intersection(names)), len(found - {""}) > 1

    def positions(self, header: Sequence[object], place: str) -> dict[str, list[int]]:
        """Return where the columns of each role stand in a header. An optional role that it lacks is left out."""
        cells = [folded(cell) for cell in header]
        roles = self.names(set(cells))
        names = [name for names in roles.values() for name in names]
        if missing := [name for name in names if name not in cells]:
            raise ValueError(
                f"{place}: has no column {', '.join(map(repr, missing))}. It has {str(list(header))[:300]}. "
                "Map other names with the option columns, and several to one role by a list."
                + " Separate columns by commas, semicolons or tabs." * (len(header) == 1)
                + _WITHOUT_REWARDS * ("reward" in missing)
            )
        if twice := [name for name in names if cells.count(name) > 1]:
            raise ValueError(f"{place}: has two columns named {twice[0]!r}.")
        return {role: [cells.index(name) for name in names] for role, names in roles.items()}

    def names(self, header: set[str]) -> dict[str, list[str]]:
        """Return the names of the columns that each role would take from a folded header."""
        free = header.difference(*self.given.values())
        roles = {role: [role] for role in (*self.required, *self.optional) if role in self.required or role in free}
        if "step" in self.required and "step" not in free:
            roles["step"] = next((names for names in _CALENDARS if free.issuperset(names)), ["step"])
        return roles | dict(self.given)


def check_rows(name: object, rows: int) -> None:
    """Refuse a log that has at least so many rows."""
    if rows > MAX_ROWS:
        raise ValueError(f"{name}: has {rows:,} rows or more, above the limit of {MAX_ROWS:,}. Keep fewer of them.")


def option(name: str, value: object) -> str:
    """Spell an argument for a message, as in Python and as on the command line."""
    if not isinstance(value, dict):
        return f"{name}={value!r} (--{name}={str(value).lower()})"
    flags = (f"--{name}.{key}={'null' if x is None else shlex.quote(x)}" for key, x in value.items())
    return f"{name}={value!r} ({' '.join(flags)})"


def folded(name: object) -> str:
    """Return a column's name without its letter case, padding and line breaks."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").casefold().split())
