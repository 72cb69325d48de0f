"""Steps that are dates or times. What pandas would misread is rewritten, and pandas reads the result."""

import re
import warnings
from collections.abc import Callable, Sequence
from datetime import date, timedelta

import numpy as np
import pandas as pd

from mfoml_torch.data.logs.table import Table

_COMPACT = r"([12]\d{3})(\d\d)?(\d\d)?(?:\.0)?"
_SERIAL = r"[3-5]\d{4}(\.\d+)?"  # spreadsheets count days from the end of 1899, so these are the years 1982 to 2064
_UNIX = r"(1\d{9})(\d{3})?(?:\.0)?"
_DAY = np.timedelta64(1, "D")
# A spreadsheet's 24:00 comes as the first moment of 1900, or as a duration. So times alone are put on the day before.
_DAY_ZERO = pd.Timestamp("1899-12-31")
_FORMS: dict[str, Callable[[re.Match[str]], object]] = {
    r"\d\d?(:\d\d){1,2}(\.\d+)?( ?[ap]m)?(Z|[-+]\d\d:?\d\d)?|\d\d? ?[ap]m": lambda x: f"{_DAY_ZERO.date()} {x[0]}",
    r"\d+ days?,? \d+:\d\d:\d\d(\.\d+)?": lambda x: _DAY_ZERO + pd.Timedelta(x[0]),
    r"([12]\d{3})-?W([0-4]\d|5[0-3])": lambda x: date.fromisocalendar(int(x[1]), 1, 1) + timedelta(7 * int(x[2]) - 7),
    r"([12]\d{3})-?Q([1-4])": lambda x: date(int(x[1]), 3 * int(x[2]) - 2, 1),
    r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d": lambda x: x[1],  # as pandas writes a week
    _SERIAL: lambda x: _DAY_ZERO + timedelta(-1, round(float(x[0]) * 86_400)),
    _UNIX: lambda x: pd.Timestamp(int(x[1] + (x[2] or "000")), unit="ms"),
    _COMPACT: lambda x: "-".join(x.groups("01")) * (int(x[2] or 1) <= 12),
}
_YEAR_LAST = re.compile(r"\b(?<![-/.:])(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\b")
# pandas would read much else, such as "1.5" or "may", as a date in some year of its own choice.
_HAS_YEAR = re.compile(
    r"\b[12]\d{3}([-/.]\d\d?[-/.]|[-/]\d\d?$|\d{4}T)|^\d\d?/[12]\d{3}$"
    r"|^(?=.*[A-Za-z]{3})(.*\b[12]\d{3}\b|\d\d?[- ][A-Za-z]{3,}[- ]\d\d\b)"
)
# pandas reverses the sign in GMT+0200, and cannot read the name of the zone that JavaScript adds.
_NAMED_OFFSET = re.compile(r"(?:GMT|UTC?) ?([-+])(\d\d?):?(\d\d)?\b(?: \(.*\))?", re.IGNORECASE)
_END_OF_DAY = re.compile(r"(?<![\d:+-])24:00(:00)?(?![:\d])|(?<= )(1900-01-01( 00:00:00)?|1 days?,? 0?0:00:00)$")
_ADVICE = "Write dates as 2024-12-31, or pass a DataFrame in which they are parsed."


def is_calendar(labels: Sequence[str]) -> bool:
    """Tell whether numbers are all years, dates such as 20241231, a spreadsheet's days or Unix times."""
    return any(all(re.fullmatch(form, x) for x in labels) for form in (_COMPACT, _SERIAL, _UNIX))


def moments_of(table: Table) -> np.ndarray:
    """Return the moment in UTC that each of a table's step labels stands for, as `datetime64`."""
    labels = table.labels["step"]
    offsets = (_NAMED_OFFSET.sub(lambda x: f"{x[1]}{x[2]:0>2}:{x[3] or '00'}", label) for label in labels)
    texts, days = zip(*(_END_OF_DAY.subn("00:00:00", label) for label in offsets), strict=True)
    orders = ("dmy", "mdy", "ymd") if any(map(_YEAR_LAST.search, labels)) else ("ymd",)
    rewritten = ([_rewritten(text, order) for text in texts] for order in orders)
    parsed = (pd.to_datetime(x, format="mixed", errors="coerce", utc=True).tz_localize(None) for x in rewritten)
    readings = [moments.to_numpy() + np.array(days, "m8[D]") for moments in parsed]
    if not (whole := [moments for moments in readings if not np.isnat(moments).any()]):
        place = table.first("step", min(map(np.isnat, readings), key=np.sum))
        raise ValueError(f"{place} is no whole number from 0 up, and no date or time like the others. {_ADVICE}")
    best = min(whole, key=np.ptp)
    years = best.astype("M8[Y]").astype(int) + 1970
    if np.ptp(years) > 75 and any(short := [str(year) not in x for year, x in zip(years, labels, strict=True)]):
        raise ValueError(f"{table.first('step', short)} does not tell its century. {_ADVICE}")
    for other in whole:
        if (differs := other != best).any():
            doubt = f"{table.first('step', differs)} could have its day and month swapped"
            if not (pd.Series(best).rank() == pd.Series(other).rank()).all():
                raise ValueError(f"{doubt}, which changes the order of the steps. {_ADVICE}")
            warnings.warn(f"{doubt}. The steps have the same order either way. {_ADVICE}", stacklevel=2)
    on_the_clock = best.min().astype("M8[D]") == _DAY_ZERO and np.ptp(best) < _DAY
    return _past_midnight(table, best) if on_the_clock else best


def _past_midnight(table: Table, moments: np.ndarray) -> np.ndarray:
    """Put times without dates on the next day, if every agent's rows run through midnight and on to them."""
    times, ranks = np.unique(moments, return_inverse=True)
    rows = pd.Series(ranks[table.codes["step"]])
    owners = [table.codes.get(role, np.zeros(len(rows))) for role in ("episode", "agent")]
    before = rows.groupby(owners).shift(fill_value=-1).to_numpy()
    before, after = before[before >= 0], rows.to_numpy()[before >= 0]
    # For each time at which the day may begin: how often rows would go back, and how long the pause before it is.
    changes = np.bincount(before + 1, minlength=len(times) + 1) - np.bincount(after + 1, minlength=len(times) + 1)
    reversals, pauses = (after < before).sum() + changes.cumsum()[:-1], np.diff(times, prepend=times[-1] - _DAY)
    if len(starts := np.flatnonzero((reversals == 0) & (pauses >= pauses[0]))) and reversals[0]:
        return moments + _DAY * (ranks < starts[pauses[starts].argmax()])
    seen = rows.unique()
    if reversals[0] and seen[0] and pauses[seen[0]] >= pauses[0] and (np.diff(seen) % len(times) == 1).all():
        raise ValueError(
            f"{table.where(0)}: the times begin at {table.label('step', 0)!r}, and may pass midnight. Sort the rows "
            "from the first step to the last, or add a column date."
        )
    return moments


def _rewritten(label: str, order: str) -> str:
    """Return a label with its year first, reading 01/02/03 in the given `order`. What is no date becomes empty."""
    for form, rewrite in _FORMS.items():
        if match := re.fullmatch(form, label, re.IGNORECASE):
            return str(rewrite(match))
    if not (match := _YEAR_LAST.search(label)):
        return label if _HAS_YEAR.search(label) else ""
    year, month, day = (match.group(1, 3, 4)[order.index(part)] for part in "ymd")
    if int(month) > 12 or (order == "ymd" and (len(match[4]) == 4 or match[2] != "-")):  # pandas would swap them
        return ""
    year = year if len(year) == 4 else str(1969 + (int(year) - 69) % 100)  # as in POSIX
    return f"{label[: match.start()]}{year}-{month:0>2}-{day:0>2}{label[match.end() :]}"
