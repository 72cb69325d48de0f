"""Steps that are dates or times."""

import re
import warnings
from collections.abc import Sequence
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from mfoml_torch.logs.table import Table

_CLOCK = re.compile(r"\d{1,2}(:\d\d){1,2}(\.\d+)?( ?[ap]m)?(Z|[-+]\d\d:?\d\d)?|\d{1,2} ?[ap]m", re.IGNORECASE)
_DURATION = re.compile(r"\d+ days?,? \d+:\d\d:\d\d(\.\d+)?")
_WEEK = re.compile(r"([12]\d{3})-?W([0-4]\d|5[0-3])")
_SPAN = re.compile(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d")
_COMPACT = re.compile(r"([12]\d{3})(\d\d)?(\d\d)?(?:\.0)?")
# Spreadsheets count days from the end of 1899. These are the years 1982 to 2064.
_SERIAL = re.compile(r"[3-5]\d{4}(\.\d+)?")
_UNIX = re.compile(r"(1\d{9})(\d{3})?(?:\.0)?")
_YEAR_LAST = re.compile(r"\b(?<![-/.:])(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)\b")
# pandas would read much else, such as "1.5" or "may", as a date in some year of its own choice.
_HAS_YEAR = re.compile(r"\b[12]\d{3}([-/.]\d{1,2}[-/.]|[-/]\d\d?$|-?Q\d$|\d{4}T)|^\d\d?/[12]\d{3}$")
_HAS_MONTH_NAME = re.compile(r"(?=.*[a-z]{3})(.*\b[12]\d{3}\b|\d{1,2}[- ][a-z]{3,}[- ]\d\d\b)", re.IGNORECASE)
_SHORT_YEAR = re.compile(r"(?!.*\b(19|20)\d\d\b).*\b\d\d?[-/. ] ?\w+[-/. ] ?\d\d\b")
# pandas reverses the sign in GMT+0200, and cannot read the name of the zone that JavaScript adds.
_NAMED_OFFSET = re.compile(r"(?:GMT|UTC?) ?([-+])(\d\d?):?(\d\d)?\b(?: \(.*\))?", re.IGNORECASE)
# A spreadsheet's 24:00 comes as the first moment of 1900, or as a duration. So times alone are put on the day before.
_END_OF_DAY = re.compile(r"(?<![\d:+-])24:00(:00)?(?![:\d])|(?<= )(1900-01-01 0|1 days?,? 0?)0:00:00$")
_DAY_ZERO, _CENTURY = "1899-12-31", np.timedelta64(36_525, "D")


def moments_of(table: Table) -> np.ndarray:
    """Return the moment that each of a table's step labels stands for, as `datetime64`."""
    labels = table.labels["step"]
    orders = ("dmy", "mdy", "ymd") if any(map(_YEAR_LAST.search, labels)) else ("ymd",)
    texts, days = _in_pandas_terms(labels)
    readings = [_parsed([_rewritten(text, order) for text in texts]) + days for order in orders]
    whole = [_in_one_century(labels, moments) for moments in readings if not np.isnat(moments).any()]
    if not whole:
        place = table.first("step", min(map(np.isnat, readings), key=np.sum))
        raise ValueError(f"{place} is no whole number from 0 up, and no date or time like the others.")
    for other in whole[1:]:
        if (differs := other != whole[0]).any():
            doubt = f"{table.first('step', differs)} could have its day and month swapped"
            advice = "Write dates as 2024-12-31, or pass a DataFrame in which they are parsed."
            if not np.array_equal(*(np.unique(x, return_inverse=True)[1] for x in (whole[0], other))):
                raise ValueError(f"{doubt}, which changes the order of the steps. {advice}")
            warnings.warn(f"{doubt}. The steps have the same order either way. {advice}", stacklevel=2)
    return min(whole, key=np.ptp)


def is_calendar(labels: Sequence[str]) -> bool:
    """Tell whether numbers are all years, dates such as 20241231, a spreadsheet's days or Unix times."""
    return any(all(map(form.fullmatch, labels)) for form in (_COMPACT, _SERIAL, _UNIX))


def _rewritten(label: str, order: str) -> str:
    """Return a label with its year first, reading 01/02/03 in the given `order`. What is no date becomes empty."""
    if _CLOCK.fullmatch(label):
        return f"{_DAY_ZERO} {label}"
    if _DURATION.fullmatch(label):
        return str(pd.Timestamp(_DAY_ZERO) + pd.Timedelta(label))
    if match := _WEEK.fullmatch(label):
        return str(date.fromisocalendar(int(match[1]), 1, 1) + timedelta(weeks=int(match[2]) - 1))
    if match := _SPAN.fullmatch(label):  # as pandas writes a week
        return match[1]
    if _SERIAL.fullmatch(label):
        return str(datetime(1899, 12, 30) + timedelta(seconds=round(float(label) * 86_400)))
    if match := _UNIX.fullmatch(label):
        return str(pd.Timestamp(int(match[1] + (match[2] or "000")), unit="ms"))
    if match := _COMPACT.fullmatch(label):
        year, month, day = match.groups("01")
    elif match := _YEAR_LAST.search(label):
        if order == "ymd" and (len(match[4]) == 4 or match[2] != "-"):
            return ""
        year, month, day = (match.group(1, 3, 4)[order.index(part)] for part in "ymd")
        year = year if len(year) == 4 else str(1969 + (int(year) - 69) % 100)  # as in POSIX
    else:
        return label if _HAS_YEAR.search(label) or _HAS_MONTH_NAME.match(label) else ""
    if int(month) > 12:  # pandas would swap it with the day
        return ""
    return f"{label[: match.start()]}{year}-{month:0>2}-{day:0>2}{label[match.end() :]}"


def _in_pandas_terms(labels: Sequence[str]) -> tuple[Sequence[str], np.ndarray]:
    """Return the labels with plain offsets and with 00:00 for 24:00, and the days to add for that."""
    offsets = (_NAMED_OFFSET.sub(lambda x: f"{x[1]}{x[2]:0>2}:{x[3] or '00'}", label) for label in labels)
    texts, days = zip(*(_END_OF_DAY.subn("00:00:00", label) for label in offsets), strict=True)
    return texts, np.array(days, "m8[D]")


def _parsed(texts: list[str]) -> np.ndarray:
    """Return moments in UTC, which a time without a zone is taken to be in, and NaT for what cannot be read."""
    return pd.to_datetime(texts, format="mixed", errors="coerce", utc=True).tz_localize(None).to_numpy()


def _in_one_century(labels: Sequence[str], moments: np.ndarray) -> np.ndarray:
    """Put years of two digits a century back, if that joins them to the others: 68 comes just before 69."""
    ordered = np.sort(moments)
    gaps = np.diff(ordered, prepend=ordered[0])
    later = moments >= ordered[gaps.argmax()]
    if gaps.max() > 2 * (_CENTURY - np.ptp(ordered)) and all(map(_SHORT_YEAR.match, np.array(labels)[later])):
        return np.where(later, moments - _CENTURY, moments)
    return moments
