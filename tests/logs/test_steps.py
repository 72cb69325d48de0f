import datetime

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfoml_torch.data.logs.columns import Roles
from mfoml_torch.data.logs.steps import dated_steps, numbered_steps
from mfoml_torch.data.logs.table import read_table


def steps(missing=None, **columns):
    table = read_table(pd.DataFrame(columns), Roles(["step"], ["episode"]))
    assert numbered_steps(table) is None
    return dated_steps(table, missing).tolist()


@pytest.mark.parametrize(
    "times",
    [
        ["2023-12-31", "2024-1-1", "2024/01/02"],
        ["31/12/2023", "1/1/2024", "02/01/2024"],
        ["12/31/23 9:00 PM", "1/1/24 9:00 AM", "1/1/24 9:00 PM"],
        ["30.11.2023", "31.12.2023", "31.01.2024"],
        ["Dec 31, 2023", "1 January 2024", "02-Jan-24"],
        ["Dec 2023", "Jan 2024", "Feb 2024"],
        ["2023-12", "2024-01", "2024-02"],
        ["12/2023", "1/2024", "2/2024"],
        ["2020-W53", "2021-W01", "2021W02"],
        ["2023Q4", "2024Q1", "2024-Q2"],
        ["2024-10-27T02:30+02:00", "2024-10-27T02:00+01:00", "2024-10-27T01:30:00Z"],
        [f"Sun Oct 27 2024 {x}" for x in ("02:00:00 GMT+0200", "02:00:00 GMT+0100 (CET)", "03:00:00 GMT+0100")],
        ["2024-11-03 01:00 UTC-4", "2024-11-03 01:00 UTC-5", "2024-11-03 07:00 UTC"],
        [f"Sun Oct 27 {x} 2024" for x in ("02:00:00 GMT+0200", "02:00:00 GMT+0100", "03:00:00 GMT+0100")],
        ["23:00", "23:30", "24:00"],
        ["31.12.2023 23:00", "31.12.2023 24:00", "01.01.2024 01:00"],
        ["31/12/99", "31/12/00", "31/12/01"],
        ["9:30", "10:00", "10:30:00"],
        ["11 am", "12:00 PM", "1pm"],
        ["2024-01-04", "2024-01-05", "2024-01-08"],  # over a weekend
        [45290.5, 45291, 45291.5],
        [2013, 2014, 2015],
        [20231231, 20240101, 20240102],
        [1700000000, 1700000060, 1700000120],
        [datetime.time(hour) for hour in (9, 10, 11)],
        pd.date_range("2024-03-30", periods=3, tz="Europe/Paris"),
        pd.period_range("2023-12", periods=3, freq="M"),
        pd.period_range("2023-12-25", periods=3, freq="W"),
        pd.to_timedelta([23, 24, 25], unit="h"),
    ],
    ids=lambda times: str(times[0]),
)
def test_dates_and_times_are_steps_in_the_calendars_order(times):
    assert steps(step=[times[i] for i in (2, 0, 1, 0)]) == [2, 0, 1, 0]


@given(st.dates(datetime.date(1970, 1, 1), datetime.date(2060, 1, 1)), st.sampled_from(["%d/%m/%Y", "%m/%d/%y", "%F"]))
def test_a_fortnight_and_a_day_leaves_no_doubt_of_day_and_month(first, form):
    assert steps(date=pd.date_range(first, periods=15).strftime(form)) == list(range(15))


def test_a_date_and_a_time_in_two_columns_are_one_step():
    days = pd.to_datetime(["2024-01-02", "2024-01-01", "2024-01-01"])
    assert steps(Date=days, Time=["00:00", "12:00", "0:00"]) == [2, 1, 0]


def test_episodes_have_their_own_calendars_unless_one_spans_all():
    assert steps(episode=[*"aabb"], time=["9:00", "10:00", "9:30", "10:30"]) == [0, 1, 0, 1]
    assert steps(episode=[*"aab"], time=["9:00", "10:00", "10:00"]) == [0, 1, 1]


def test_day_and_month_that_could_be_swapped_get_a_message():
    with pytest.raises(ValueError, match=r"row 0: the step '01/02/2024' could have its day and month swapped"):
        steps(step=["01/02/2024", "02/01/2024"])
    with pytest.warns(UserWarning, match="day and month swapped.*same order"):
        assert steps(step=["02/03/2024", "01/03/2024"]) == [1, 0]


@pytest.mark.parametrize(
    ("times", "places"),
    [
        (["2024-01-01", "2024-01-02", "2024-01-04"], [0, 1, 3]),
        (["2024-01-04", "2024-01-05", "2024-01-07"], [0, 1, 3]),  # a Sunday is no working day
        (["2023-02", "2023-03", "2024-03"], [0, 1, 13]),
        (["2023-01-31", "2023-02-28", "2024-02-29"], [0, 1, 13]),
        ([2013, 2015, 2016], [0, 2, 3]),
        (["9:00", "9:30", "11:00"], [0, 1, 4]),
    ],
    ids=str,
)
def test_a_skipped_date_is_refused_unless_its_meaning_is_given(times, places):
    with pytest.raises(ValueError, match=r"apart.*missing_steps='empty'.*missing_steps='skip'"):
        steps(step=times)
    assert (steps("empty", step=times), steps("skip", step=times)) == (places, [0, 1, 2])


def test_short_years_that_may_lie_in_either_century_are_refused():
    with pytest.raises(ValueError, match="row 0: the step '31/12/67' does not tell its century"):
        steps(step=["31/12/67", "31/12/68", "31/12/69"])
    assert steps(step=["31/12/1900", "31/12/1950", "31/12/2000"]) == [0, 1, 2]


def test_times_that_fit_no_step_cannot_leave_steps_empty():
    with pytest.raises(ValueError, match="not by whole steps"):
        steps("empty", time=["9:00", "9:20", "9:50"])


@pytest.mark.parametrize("stray", ["2024-02-30", "2024-13-01", "may", "now", "1.5", "13/13/2024", "week 2024"])
def test_what_is_no_date_is_named(stray):
    with pytest.raises(ValueError, match=f"row 1: the step '{stray}' is no"):
        steps(step=["2024-01-01", stray])


@pytest.mark.parametrize("hours", [[*range(6, 24), *range(6)], [18, 0, 6, 12], [22, 23, 0, 1], [23, 24, 1]], ids=str)
def test_times_pass_midnight_if_the_rows_do(hours):
    times, order = [f"{hour:02}:00" for hour in hours], [*range(len(hours))]
    assert steps(time=times[1:] + times, episode=[0] * len(times[1:]) + [1] * len(times)) == order[1:] + order
    with pytest.raises(ValueError, match="may pass midnight"):
        steps(time=times * 2)


@pytest.mark.parametrize(("period", "rhythm"), [("D", 7), ("h", 24), ("15min", 96), ("MS", 12)])
def test_an_episode_that_lacks_its_first_step_is_not_shifted_unasked(period, rhythm):
    calendar = pd.date_range("2024-01-01", periods=4 * rhythm, freq=period)
    log = pd.DataFrame([(e, calendar[e * rhythm + t]) for e in range(4) for t in range(3)], columns=["episode", "date"])
    with pytest.raises(ValueError, match=r"episode '1' is short.*'empty'.*'skip'"):
        steps(**log.drop(3))
    assert [steps(missing, **log.drop(3))[3:5] for missing in ("empty", "skip")] == [[1, 2], [0, 1]]
    assert steps(**log.drop(5))[3:5] == [0, 1]
