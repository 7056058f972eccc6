import json

import numpy as np
import pandas as pd
import pytest

from shared_core.tables.notes import ColumnNote, attach_notes
from shared_core.tables.visits import settle
from tests.shared_core.notices import codes


def relabelled(trial, labels):
    table = trial[trial["week"] < len(labels)]
    return table.assign(week=table["week"].map(labels.__getitem__)).rename(
        columns={"week": "visit"}
    )


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        ({"Baseline": 0, "Week 4": 4, "WEEK 08": 8, "wk12": 12, "W16": 16}, "weeks"),
        ({"BL": 0, "4 weeks": 4, "8-week visit": 8, "12th week": 12}, "weeks"),
        ({"VIS1": 1, "VIS2": 2, "Visit 10": 10}, None),
        ({"Baseline": 0, "Day 14": 14, "Week 4": 28, "Month 6": 182.625}, "days"),
        ({"baseline_arm_1": 0, "baseline_arm_2": 0, "3_months_arm_1": 3}, "months"),
        ({"Baseline (Arm 1: Drug)": 0, "Month 3 (Arm 1: Drug)": 3}, "months"),
        ({"Week -2": -14, "Day minus 7": -7, "Week 0": 0}, "days"),
        ({"Day-1": -1, "Day0": 0, "Day1": 1}, "days"),
        ({"Week-1": 1, "Week-2": 2}, "weeks"),
        ({"Pre-dose": 0, "30 min post-dose": 30, "1 h 30 min": 90, "2,5h": 150}, "minutes"),
        ({"15 min pre-dose": -15, "1h": 60}, "minutes"),
        ({"Visit 1 (Baseline)": 0, "Visit 2 (Week 4)": 4, "Week 12 (EOT)": 12}, "weeks"),
        ({"Baseline": 0, "3 month follow-up": 3, "6 month follow up": 6}, "months"),
        ({"week_0_5": 0.5, "visit_2_5_weeks": 5}, "weeks"),
        ({"M0": 0, "M6": 6, "Y1": 12}, "months"),
        ({"Woche ４": 4, "Semaine 8": 8}, "weeks"),
    ],
)
def test_labels_that_settle_their_times_are_read_and_reported(times, unit, trial, build, contents):
    curves = build(relabelled(trial, list(times)), time="visit")
    assert contents(curves) == contents(
        build(relabelled(trial, list(times.values())), time="visit")
    )
    assert (curves.variables.time_values, curves.variables.time_unit) == (times, unit)
    assert not curves.warnings


@pytest.mark.parametrize(
    ("labels", "unsettled"),
    [
        (
            ["Screening", "Baseline", "Week 4", "End of treatment"],
            ["Screening", "End of treatment"],
        ),
        (["Baseline", "Week 0", "Week 4"], ["Baseline", "Week 0"]),
        (["Week 4", "Week 8", "Follow-up week 2"], ["Follow-up week 2"]),
        (["Week 4", "Week 4 (repeat)", "Week 8"], ["Week 4", "Week 4 (repeat)"]),
        (["Cycle 1 Day 1", "Cycle 2 Day 1"], ["Cycle 1 Day 1", "Cycle 2 Day 1"]),
        (["Week 1", "Week 2", "Visit 3"], ["Visit 3"]),
        (
            ["Week 1", "Week 4-6", "Week 1 Day 3", "<2 weeks"],
            ["Week 4-6", "Week 1 Day 3", "<2 weeks"],
        ),
        (["Day-7", "Day-1"], ["Day-7", "Day-1"]),
        (["Day 1", "Post baseline", "Unscheduled 1"], ["Post baseline", "Unscheduled 1"]),
    ],
)
def test_no_time_is_assumed_for_a_label_in_doubt(labels, unsettled):
    assert list(settle(labels).unsettled) == unsettled


def test_the_baseline_is_zero_beside_weeks_but_not_beside_years(trial, build, error_of):
    assert build(relabelled(trial, ["BL", "4", "8"]), time="visit").grid.tolist() == [0, 4, 8]
    assert error_of(relabelled(trial, ["BL", "2021", "2022"]), time="visit").proposal == {"BL": 0}


def test_the_error_s_proposal_can_be_edited_and_sent_back(trial, build, error_of):
    table = relabelled(trial, ["Screening", "Baseline", "Week 4", "Unscheduled"])
    error = error_of(table, time="visit")
    assert (error.field, 'row 1 holds "Screening"' in error.message) == (
        "columns.time_values",
        True,
    )
    proposal = json.loads(error.message.partition("Edit this: ")[2])
    assert proposal == {"Baseline": 0, "Week 4": 4, "Screening": None, "Unscheduled": None}
    table.loc[table["visit"] == "Unscheduled", "score"] = np.inf
    for given in (proposal | {"Screening": -2}, {"screening ": -2, "Unscheduled": None}):
        curves = build(table, time="visit", time_values=given)
        assert (curves.grid.tolist(), curves.dropped_rows, curves.warnings) == ([-2, 0, 4], 0, ())
        assert list(curves.variables.time_values.values()) == [-2, 0, 4, None]


def test_a_label_with_no_measurement_needs_no_time(trial, build):
    table = relabelled(trial, ["enrolment_arm_1", "week_1_arm_1", "week_2_arm_1"])
    table.loc[table["visit"] == "enrolment_arm_1", "score"] = None
    assert build(table, time="visit").grid.tolist() == [1, 2]


def test_labels_are_converted_to_the_unit_asked_for(trial, build):
    curves = build(relabelled(trial, ["Day 7", "Week 4"]), time="visit", time_unit="weeks")
    assert (curves.grid.tolist(), curves.variables.time_label) == ([1, 4], "visit (weeks)")


def test_time_values_that_fit_nothing_get_a_warning_or_are_refused(trial, build, error_of):
    assert error_of(trial, time_values={"V1": 0, "V2": 4}).code == "setting_unmatched"
    assert codes(build(trial, time_values={"Screenin": -2})) == ["setting_unmatched"]


@pytest.mark.parametrize(
    ("labels", "grid", "warned"),
    [
        (["Baseline", "Week 4", "Week 12"], [0, 4, 12], False),
        (["0", "4", "12"], [0, 4, 12], False),
        (["M0", "M6", "M24"], [0, 6, 24], False),
        (["Visit 1", "Visit 2", "Visit 3"], [1, 2, 5], False),
        (["Visit 1", "Visit 10", "Visit 2"], [1, 2, 10], False),
        (["Screening", "Week 4", "Week 12"], [1, 2, 5], True),
    ],
)
def test_value_labels_give_the_times_where_they_say_more_than_codes(
    labels, grid, warned, trial, build
):
    table = relabelled(trial, [1, 2, 5])
    attach_notes(table, {"visit": ColumnNote(value_labels=dict(zip("125", labels, strict=True)))})
    curves = build(table, time="visit")
    assert (curves.grid.tolist(), codes(curves)) == (grid, ["time_codes_used"] * warned)
    if warned:
        settled = build(table, time="visit", time_values={"Screening": -1})
        assert (settled.grid.tolist(), codes(settled)) == ([-1, 4, 12], [])


@pytest.mark.parametrize(
    ("cells", "parts", "grid", "unit"),
    [
        ([202401050830, 202401120830, 202402020830], {}, [0, 7, 28], "days"),
        ([20240105, 2024010512, 20240109120000], {}, [0, 0.5, 4.5], "days"),
        (["20240105083000+0100", "20240105T0930Z", "202401051330+0000"], {}, [0, 2, 6], "hours"),
        ([202411, 202412, 202502], {}, [0, 1, 3], "months"),
        (["Nov-24", "Dec-24", "Feb-25"], {}, [0, 1, 3], "months"),
        (["11/2024", "12/2024", "2/2025"], {}, [0, 1, 3], "months"),
        (["2024-11", "2024-12", "2025-02"], {"time_unit": "months"}, [0, 1, 3], "months"),
        (["0830", "0900", "1015"], {"time_unit": "minutes"}, [510, 540, 615], "minutes"),
        ([830, 900, 930, 1000], {"time_unit": "hours"}, [8.5, 9, 9.5, 10], "hours"),
        ([830, 900, 1015], {"time_format": "hhmm", "time_unit": "hours"}, [8.5, 9, 10.25], "hours"),
        (["2200", "0000", "0400"], {}, [22, 24, 28], "hours"),
        (["0830", "0900", "1015"], {"time_format": "number"}, [830, 900, 1015], None),
        ([0, 120, 240, 300], {}, [0, 120, 240, 300], None),
        (["0000", "0050", "0100", "0150"], {}, [0, 50, 100, 150], None),
        (["00:00", "15:00", "45:30"], {"time_format": "mm:ss"}, [0, 15, 45.5], "minutes"),
        (["20:00", "23:00", "02:00"], {}, [20, 23, 26], "hours"),
        (["08:00", "16:00", "00:00", "08:00"], {}, [8, 16, 24, 32], "hours"),
        (["12:00", "08:00", "04:00"], {}, [4, 8, 12], "hours"),
        (["0:00", "1:00", "23:00"], {}, [0, 1, 23], "hours"),
    ],
)
def test_times_in_digits_and_on_a_clock(cells, parts, grid, unit, trial, build):
    curves = build(relabelled(trial, cells).rename(columns={"visit": "time"}), time="time", **parts)
    assert (curves.grid.tolist(), curves.variables.time_unit) == (pytest.approx(grid), unit)


def test_six_digits_under_the_heading_week_are_iso_weeks(trial, build):
    table = relabelled(trial, [202052, 202053, 202102]).rename(columns={"visit": "week"})
    assert build(table).grid.tolist() == [0, 1, 3]


def test_a_curve_that_starts_after_midnight_joins_the_others(trial, build):
    table = relabelled(trial, ["20:00", "23:00", "02:00", "05:00"])[2:]
    assert build(table, time="visit").grid.tolist() == [20, 23, 26, 29]


def test_times_that_can_be_read_in_two_ways_name_the_setting(trial, build, error_of):
    long = relabelled(trial, ["00:00", "15:00", "45:00"])
    fixes = error_of(long, time="visit").fixes
    units = [build(long, time="visit", **fix["columns"]).variables.time_unit for fix in fixes]
    headed = [build(long.rename(columns={"visit": n}), time=n) for n in ("t (h)", "min:s")]
    assert units == [each.variables.time_unit for each in headed] == ["hours", "minutes"]
    clock = trial.assign(time=800 + trial["week"] * 100 + trial.index * 7 % 60)
    assert 'time_format to "hhmm"' in error_of(clock, time="time").message
    days = relabelled(trial, ["Oct-24", "Oct-31", "Nov-07"])
    assert error_of(days, time="visit").field == "columns.time_values"


def test_infinity_beside_labels_is_refused(trial, error_of):
    assert error_of(relabelled(trial, ["Week 1", "2", "inf"]), time="visit").code == "not_finite"


def test_digits_read_as_dates_keep_the_calendar_where_each_subject_has_one_row(build):
    table = pd.DataFrame(
        {"patient": [1, 2, 3], "week": [20241104, 20241111, 20241125], "score": [3, 5, 4]}
    )
    curves = build(table, time_unit="days")
    assert curves.grid.tolist() == [0, 7, 21]
    assert "calendar" in curves.variables.time_origin
