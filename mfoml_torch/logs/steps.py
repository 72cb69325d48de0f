"""The step of each row of a log."""

import re

import numpy as np
import pandas as pd

from mfoml_torch.core import checks
from mfoml_torch.logs import dates
from mfoml_torch.logs.columns import option
from mfoml_torch.logs.table import Table

_WHOLE = re.compile(r"\+?0*(\d{1,18})([.,]0{0,2})?")
# Months, and days on which the clocks change, differ in length by less than this factor. A skipped step makes it 2.
_UNEVEN = 1.5
_DAY = np.timedelta64(1, "D")
IF_STEPS_ARE_MISSING = (
    f"If the game went on unrecorded, pass {option('missing_steps', 'empty')}. If it paused, so that the log's steps "
    f"follow each other, pass {option('missing_steps', 'skip')}."
)


def check_missing_steps(value: str | None) -> None:
    """Refuse anything but None, "empty" and "skip"."""
    if value is not None:
        checks.one_of("missing_steps", value, ("empty", "skip"))


def numbered_steps(table: Table, *, years: bool = False) -> np.ndarray | None:
    """Return the number that each step label spells, or None if the labels must be dates or times.

    With `years`, a number such as 2024 is no date.
    """
    labels = table.labels["step"]
    if not years and dates.is_calendar(labels):
        return None
    matches = [_WHOLE.fullmatch(label) for label in labels]
    if all(matches):
        return np.array([int(match[1]) for match in matches if match])
    if any(matches):
        raise ValueError(
            f"{table.first('step', [not x for x in matches])} is no whole number from 0 up, as others are."
        )
    return None


def dated_steps(table: Table, missing_steps: str | None = None, horizon: int = 0) -> np.ndarray:
    """Return each row's step `[R]`, counted from the earliest date or time of its episode.

    If one episode has all that the log holds, then all episodes share that calendar, and may begin late in it.
    Working days follow each other, unless a game's `horizon` has room for the weekends too.
    """
    moments, ranks = np.unique(dates.moments_of(table), return_inverse=True)
    codes = ranks[table.codes["step"]]
    own, visits = pd.factorize(table.codes.get("episode", 0) * np.array([len(moments)]) + codes, sort=True)
    episodes, visited = np.divmod(visits, len(moments))
    if np.bincount(episodes).max() == len(moments):
        episodes = np.zeros(len(moments), dtype=int)
    else:
        codes, moments = own, moments[visited]
    starts, goes_on = np.searchsorted(episodes, episodes), episodes[:-1] == episodes[1:]
    strides = np.ones(len(moments), dtype=np.int64)  # from the moment before
    if missing_steps != "skip" and goes_on.any():
        room = horizon > ((moments - moments[starts]) // _DAY).max()
        strides[1:][goes_on] = _strides(moments[:-1][goes_on], moments[1:][goes_on], missing_steps == "empty", room)
    steps = strides.cumsum()
    return (steps - steps[starts])[codes]


def _strides(before: np.ndarray, after: np.ndarray, may_be_empty: bool, room_for_weekends: bool) -> np.ndarray | int:
    """Return by how many steps each moment comes after the one before."""
    gaps, days = after - before, np.stack([before, after]).astype("M8[D]")
    if (lengths := gaps / gaps.min()).max() < _UNEVEN:
        return 1
    found = (
        f"log: its steps lie from {pd.Timedelta(gaps.min())} to {pd.Timedelta(gaps.max())} apart, the most after "
        f"{pd.Timestamp(before[gaps.argmax()])}"
    )
    if not may_be_empty:
        if np.is_busday(days).all() and (np.busday_count(*days) == 1).all() and not room_for_weekends:
            return 1
        raise ValueError(f"{found}, so some may be missing. {IF_STEPS_ARE_MISSING}")
    months = days.astype("M8[M]")
    if np.ptp(days - months) == 0 or ((days + _DAY).astype("M8[M]") != months).all():
        gaps = gaps if gaps.min() < _DAY else (months[1] - months[0]).astype(int)
    lengths = gaps / np.median(gaps[lengths < _UNEVEN])
    if abs(lengths - lengths.round()).max() > 0.2:
        raise ValueError(f"{found}, and not by whole steps. Round the times, or number the steps.")
    return lengths.round().astype(np.int64)
