"""The step of each row of a log."""

import re

import numpy as np
import pandas as pd

from mfoml_torch.data.logs import dates
from mfoml_torch.data.logs.columns import option
from mfoml_torch.data.logs.table import Table
from mfoml_torch.engine import checks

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
    Steps may be working days, or every other hour, day or year, unless a game's `horizon` has room for those between.
    """
    moments, ranks = np.unique(dates.moments_of(table), return_inverse=True)
    codes = ranks[table.codes["step"]]
    own, visits = pd.factorize(table.codes.get("episode", 0) * np.array([len(moments)]) + codes, sort=True)
    episodes, visited = np.divmod(visits, len(moments))
    if np.bincount(episodes).max() == len(moments):
        episodes = np.zeros(len(moments), dtype=int)
    else:
        codes, moments = own, moments[visited]
    starts, goes_on = np.asarray(np.searchsorted(episodes, episodes)), episodes[:-1] == episodes[1:]
    strides = np.ones(len(moments), dtype=np.int64)  # from the moment before
    if missing_steps != "skip" and goes_on.any():
        before, after, periods = moments[:-1][goes_on], moments[1:][goes_on], _periods(moments, starts)
        fitting = periods if periods is not None and periods.max() < horizon else None
        if missing_steps is None and not (_are_even(before, after) if fitting is None else np.diff(fitting).max() == 1):
            gaps = after - before
            raise ValueError(
                f"log: its steps lie up to {pd.Timedelta(gaps.max())} apart, after "
                f"{pd.Timestamp(before[gaps.argmax()])}, so some may be missing. {IF_STEPS_ARE_MISSING}"
                + " If they pass midnight, sort the rows from the first step to the last, or add dates."
                * bool(gaps.max() < _DAY < 2 * gaps.max())
            )
        if fitting is not None:
            strides[1:] = np.diff(fitting)
        elif missing_steps == "empty":
            strides[1:][goes_on] = _strides(after - before if periods is None else np.diff(periods)[goes_on])
    steps = strides.cumsum()
    steps -= steps[starts]
    if missing_steps != "skip" and (late := _late_starts(moments, steps, episodes)[episodes]).any():
        if missing_steps is None:
            row = int((late > 0)[codes].argmax())
            raise ValueError(
                f"{table.where(row)}: the episode {table.label('episode', row)!r} is short, and begins later than the "
                f"others' spacing suggests. If its first steps went unrecorded, pass {option('missing_steps', 'empty')}"
                f". If it began with its earliest row, pass {option('missing_steps', 'skip')}."
            )
        steps += late
    return steps[codes]


def _late_starts(moments: np.ndarray, steps: np.ndarray, episodes: np.ndarray) -> np.ndarray:
    """Return the step `[E]` at which each episode begins, if all fit into the rhythm of the longest ones, or else 0."""
    periods = _periods(moments, np.zeros_like(steps))
    ticks = moments.astype(np.int64) if periods is None else periods
    firsts, spans = (
        ticks[np.unique(episodes, return_index=True)[1]],
        pd.Series(steps).groupby(episodes).max().to_numpy(),
    )
    model = episodes == (longest := spans.argmax())
    if rhythm := np.gcd.reduce(firsts[spans == spans[longest]] - firsts[longest]):
        late = pd.Series(steps[model], ticks[model] - firsts[longest]).reindex((firsts - firsts[longest]) % rhythm)
        if rhythm > np.ptp(ticks[model]) and (late + spans <= spans[longest]).all():
            return late.to_numpy(np.int64)
    return np.zeros_like(spans)


def _periods(moments: np.ndarray, starts: np.ndarray) -> np.ndarray | None:
    """Count the years, quarters, months, weeks, days or hours since `moments[starts]`: the longest that are whole."""
    for shifted in (moments, moments + _DAY):  # a month may be given by its last day
        months = shifted.astype("M8[M]")
        if np.ptp(shifted - months) == 0:
            elapsed, lengths = (months - months[starts]).astype(np.int64), [12, 3, 1]
            break
    else:
        elapsed = (moments - moments[starts]) / np.timedelta64(1, "h")
        lengths = [7 * 24, 24] if elapsed.max() >= 24 else [1]  # days differ by an hour when the clocks change
    return next(((elapsed // n).astype(np.int64) for n in lengths if not (elapsed % n).any()), None)


def _are_even(before: np.ndarray, after: np.ndarray) -> bool:
    """Tell whether the moments of successive steps are evenly spaced, or are successive working days."""
    gaps, days = after - before, np.stack([before, after]).astype("M8[D]")
    return bool(gaps.max() / gaps.min() < _UNEVEN or (np.is_busday(days).all() and (np.busday_count(*days) == 1).all()))


def _strides(gaps: np.ndarray) -> np.ndarray:
    """Return how many steps each gap is long, given that the shortest are one step."""
    lengths = gaps / np.median(gaps[gaps / gaps.min() < _UNEVEN])
    if abs(lengths - lengths.round()).max() > 0.2:
        raise ValueError("log: its times lie unevenly apart, and not by whole steps. Round them, or number the steps.")
    return lengths.round().astype(np.int64)
