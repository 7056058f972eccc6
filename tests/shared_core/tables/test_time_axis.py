import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shared_core.base.errors import DataError
from shared_core.tables.dates import as_moments
from shared_core.tables.lookup import Lookup
from tests.shared_core.notices import codes


@pytest.fixture
def dated(trial):
    """Patients enrol a day apart, and come for their first visit a week later."""
    enrolled = pd.Timestamp("2025-02-24") + pd.to_timedelta(trial.index // 12, "D")
    visit = enrolled + pd.to_timedelta(trial["week"] + 1, "W")
    return trial.assign(enrolled=enrolled, date=visit).drop(columns="week")


def moments(cells, order=None):
    column = Lookup(pd.DataFrame({"when": cells})).column("when", "columns.time")
    return pd.to_datetime(as_moments(column, order).microseconds.astype(int), unit="us").tolist()


def written(form):
    return lambda dates: dates.dt.strftime(form)


@pytest.mark.parametrize(
    "write",
    [
        lambda dates: dates,
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.as_unit("ns").dt.tz_localize("Asia/Tokyo"),
        lambda dates: dates.astype("timestamp[s][pyarrow]"),
        lambda dates: dates.dt.to_period("D"),
        lambda dates: dates - dates.min(),
        lambda dates: dates.dt.strftime("%Y%m%d").astype(int),
        lambda dates: (dates - pd.Timestamp("1899-12-30")).dt.days,
        *map(written, ["%Y-%m-%d", "%Y-%m-%dT%H:%M:%S+02:00", "%Y/%m/%d", "%Y年%m月%d日"]),
        *map(written, ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%m/%d/%y", "%d/%m/%y"]),
        *map(written, ["%d%b%Y:%H:%M:%S", "%d-%b-%y", "%A, %B %d, %Y", "%y/%m/%d"]),
    ],
)
def test_dates_in_any_form_give_the_weeks(write, trial, dated, build, contents):
    table = dated.assign(date=write(dated["date"]))
    order = "ymd" if str(table["date"][0]).startswith("25/") else None
    curves = build(table, time="date", time_origin="first", time_unit="weeks", date_order=order)
    assert contents(curves) == contents(build(trial))
    assert curves.variables.time_label == "date (weeks)"


def test_each_origin_is_used_and_reported(dated, build):
    found = {o: build(dated, time="date", time_origin=o) for o in (None, "calendar", "Enrolled")}
    assert [(c.grid[0], c.grid[-1], c.variables.time_origin) for c in found.values()] == [
        (0, 77, "each subject's first row"),
        (0, 82, "the calendar, from 2025-03-03"),
        (7, 84, 'column "enrolled"'),
    ]
    assert [codes(c) for c in found.values()] == [
        ["time_origin_assumed"],
        [],
        [],
    ]
    assert {curves.variables.time_unit for curves in found.values()} == {"days"}


def test_a_first_visit_without_a_value_is_still_time_zero(dated, build):
    dated.loc[0, "score"] = None
    assert build(dated, time="date", time_unit="week").grid.tolist() == list(range(12))
    assert np.sum(build(dated, time="date").time == 0) == 5


def test_an_origin_on_a_subject_s_first_row_serves_all_its_rows(dated, build, contents):
    once = dated.assign(enrolled=dated["enrolled"].where(dated.index % 12 == 0))
    parts = {"time": "date", "time_origin": "enrolled"}
    assert contents(build(once, **parts)) == contents(build(dated, **parts))


def test_the_time_column_settles_the_order_of_its_origin(dated, build, contents):
    dated["enrolled"] = pd.Timestamp("2025-02-03")
    text = dated.assign(**{name: written("%d/%m/%Y")(dated[name]) for name in ("date", "enrolled")})
    parts = {"time": "date", "time_origin": "enrolled"}
    assert contents(build(text, **parts)) == contents(build(dated, **parts))


def test_numbers_take_an_origin_without_splitting_times(trial, build, error_of, dated):
    stamps = trial.assign(week=1.7e9 + trial.index // 12 * 1000.3 + trial["week"] / 10)
    assert build(stamps, time_origin="first").grid.tolist() == [k / 10 for k in range(12)]
    assert error_of(dated, time="date", time_origin="sleep").code == "invalid_origin"


def test_a_short_series_gets_a_short_unit(trial, build):
    clock = trial.assign(week=[f"{8 + week}:30" for week in trial["week"]])
    curves = build(clock)
    assert (curves.grid[0], curves.variables.time_unit) == (8.5, "hours")
    assert codes(curves) == ["clock_times"]


def test_an_ambiguous_date_names_the_column_and_the_parameter():
    cells = ["03/04/2025", "05/06/2025"]
    with pytest.raises(DataError, match=r'"when".*"03/04/2025".*columns\.date_order'):
        moments(cells)
    assert [moments(cells, order)[0].month for order in ("dmy", "mdy")] == [4, 3]


@pytest.mark.parametrize(
    ("cells", "code"),
    [
        (["25/01/13", "25/02/14"], "ambiguous_date"),
        (["2025-04-03", "13/03/2025"], "ambiguous_date"),
        (["13/01/2025", "14/01/2025", "01/15/2025"], "invalid_date"),
        (["2025-02-28", "2025-02-29"], "invalid_date"),
        (["2025-02-27", "2025-02-28", "2025-03"], "invalid_date"),
        (["2025-02-27", "2025-02-28", "soon"], "invalid_date"),
        (["2025-02-27 13:00 PM", "2025-02-27 1:00 PM"], "invalid_date"),
    ],
)
def test_dates_that_cannot_be_trusted_are_refused(cells, code):
    with pytest.raises(DataError) as caught:
        moments(cells)
    assert caught.value.code == code


def test_zones_and_whole_months():
    same = ["2025-03-30T03:30+02:00", "2025-03-30 01:30 UTC", "2025-03-29 22:00:00-0330"]
    assert set(moments(same)) == {pd.Timestamp("2025-03-30 01:30")}
    assert moments(["2025-01", "Mar 2025"]) == [pd.Timestamp("2025-01"), pd.Timestamp("2025-03")]


@given(
    st.lists(st.datetimes(pd.Timestamp("1900"), pd.Timestamp("2100")), min_size=1, max_size=5),
    st.sampled_from([("%d/%m/%Y", "dmy"), ("%m-%d-%Y", "mdy"), ("%b %d, %Y", None), ("%F", None)]),
    st.sampled_from([" %H:%M:%S.%f", " %I:%M:%S.%f %p"]),
)
def test_written_times_read_back_to_the_microsecond(times, date, clock):
    assert moments([time.strftime(date[0] + clock) for time in times], date[1]) == times


def test_digits_that_may_be_a_clock_s_are_refused_with_both_readings(trial, mended):
    minutes = 480 + 37 * trial["week"] + trial.index // 12
    table = trial.assign(time=100 * (minutes // 60) + minutes % 60)
    error, curves = mended(table, "clock_times", time="time", time_unit="minutes")
    assert (curves.grid.tolist(), len(error.fixes)) == (sorted(set(minutes)), 2)
