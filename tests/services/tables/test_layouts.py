"""One trial, written as hospitals and trials write them, gives the clean table's curves."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from services.tables.limits import TableLimits
from services.tables.options import ReadOptions
from services.tables.reading import read_table
from shared_core import run_test
from shared_core.base.errors import DataError
from shared_core.data.columns import Columns, Needs
from shared_core.tables.build import build_curves
from tests.shared_core.notices import codes

WEEKS = [0, 4, 8, 12]
TIMES = {
    "numbers": (["0", "4", "8", "12"], {}),
    "labels": (["Baseline", "Week 4", "Week 8", "Week 12"], {}),
    "mixed units": (["BL", "Day 28", "8 weeks", "Wk 12"], {"time_unit": "weeks"}),
    "events": (["baseline_arm_1", "week_4_arm_1", "week_8_arm_1", "week_12_arm_1"], {}),
    "words": (
        ["Screening", "Week 4", "Week 8", "End"],
        {"time_values": {"Screening": 0, "End": 12}},
    ),
    "a code": (["0", "4", "8", "99"], {"time_values": {"99": 12}}),
    "digits": (
        ["202401050830", "202402020830", "202403010830", "202403290830"],
        {"time_unit": "weeks"},
    ),
    "months": (["Oct-24", "Feb-25", "Jun-25", "Oct-25"], {}),
    "midnight": (["18:00", "22:00", "02:00", "06:00"], {"time_origin": "first"}),
}
HEADINGS = ["numbers", "labels", "mixed units", "events", "words", "a code", "midnight"]
FAULTS = [
    "pooled",
    "twice",
    "code",
    "restart",
    "once",
    "summary",
    "percent",
    "headings",
    "reordered",
]


def trial(seed):
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(12), 4)
    y = (50 + rng.normal(0, 5, 12)[subject] + rng.normal(0, 2, 48)).round(1)
    y[[6, 41]] = np.nan
    arm = np.where(subject < 6, "Placebo", "Drug")
    return pd.DataFrame(
        {"id": [f"P{k + 1}" for k in subject], "arm": arm, "week": WEEKS * 12, "y": y}
    )


def written(clean, layout, times, faults):
    """Return the file, and the columns and reading parameters that its faults call for."""
    labels, columns = TIMES[times]
    columns, reading = columns | {"subject": "id", "group": "arm"}, {}
    table = clean.assign(week=clean["week"].map(dict(zip(WEEKS, labels, strict=True))))
    table["y"] = table["y"].map(("{}%" if "percent" in faults else "{}").format, na_action="ignore")
    if "code" in faults:
        table["y"], reading = table["y"].fillna("-99"), {"missing": "-99"}
    if "restart" in faults:
        table["id"] = [f"P{k // 4 % 6 + 1}" for k in range(48)]
        columns |= {"subject_within": "arm"} if layout != "transposed" else {}
    if layout == "transposed":
        values = table["y"].to_numpy().reshape(12, 4).T
        table = pd.DataFrame(values, columns=table["arm"][::4]).assign(week=labels)
        table = pd.concat([table["week"], table.iloc[:, :-1]], axis=1)
        columns |= {"transposed": True}
    elif layout == "wide":
        values = pd.DataFrame(table["y"].to_numpy().reshape(12, 4), columns=labels)
        table = table[["id", "arm"]][::4].reset_index(drop=True).join(values)
        columns |= {"wide": True}
    else:
        columns |= {"time": "week", "response": "y"}
    if layout != "transposed":
        measured = ["y"] if layout == "long" else labels
        if "pooled" in faults:
            other = table.assign(PARAMCD="HCV", **dict.fromkeys(measured, "negative"))
            table = pd.concat([other, table.assign(PARAMCD="ALT")]).sort_index(kind="stable")
            columns |= {"where": {"PARAMCD": "ALT"}}
        if "once" in faults:
            starts = ~table.duplicated(["id", "arm"]).to_numpy()
            table = table.assign(id=table["id"].where(starts), arm=table["arm"].where(starts))
        if "summary" in faults and "once" not in faults:
            summary = table.iloc[[-1, -1]].assign(id=["Mean", "SD"], **dict.fromkeys(measured, "7"))
            table = pd.concat([table[: len(table) // 2], summary, table[len(table) // 2 :]])
        if "reordered" in faults and "once" not in faults and times != "midnight":
            table = table.sample(frac=1, random_state=0)
    if "twice" in faults:
        table = pd.concat([table, table])
    text = table.to_csv(index=False)
    if "headings" in faults and layout == "long" and "pooled" not in faults:
        text = "Patient ID,Treatment arm,Study week,Lab value\n" + text
    return text.encode(), columns, reading


@settings(max_examples=150, phases=[Phase.generate])
@given(st.data(), st.sampled_from(["long", "wide", "transposed"]), st.sets(st.sampled_from(FAULTS)))
def test_any_combination_of_layouts_gives_the_clean_curves(data, layout, faults):
    times = data.draw(st.sampled_from(HEADINGS if layout == "wide" else list(TIMES)))
    clean = trial(data.draw(st.integers(0, 99)))
    content, columns, reading = written(clean, layout, times, faults)
    frame = read_table(content, ReadOptions(**reading), TableLimits()).frame
    needs = Needs(group="required", replicates=False)
    found = build_curves(frame, Columns(**columns), needs)
    expected = build_curves(
        clean, Columns(subject="id", time="week", response="y", group="arm"), needs
    )
    for name in ("time", "response", "curve", "group", "cluster", "group_labels"):
        assert list(getattr(found, name)) == list(getattr(expected, name)), name


def test_every_fault_at_once_gives_the_clean_p_value():
    clean = trial(1)
    content, columns, reading = written(clean, "long", "words", set(FAULTS))
    frame = read_table(content, ReadOptions(**reading), TableLimits()).frame
    parts = {"subject": "id", "time": "week", "response": "y", "group": "arm"}
    found, expected = (
        run_test("mean-plrt", frame, seed=1, **columns),
        run_test("mean-plrt", clean, seed=1, **parts),
    )
    assert (found.statistic, found.p_value) == (expected.statistic, expected.p_value)


def curves_of(table, **more):
    columns = Columns(**{"subject": "id", "time": "week", "response": "y"} | more)
    return build_curves(table.frame, columns, Needs())


def test_a_code_can_name_its_column_and_spares_a_patient_s_number(read):
    table = trial(0).assign(id=np.repeat(np.arange(91, 103), 4)).fillna(99)
    named, bare = (curves_of(read(table.to_csv(), missing=code)) for code in ("Y=99", "99"))
    assert (named.n_subjects, named.n_rows) == (bare.n_subjects, bare.n_rows) == (12, 46)
    assert codes(named) == ["rows_dropped"]
    assert "that subject was kept" in bare.warnings[0].message
    lost = curves_of(read(table.replace({"id": {93: -9}}).to_csv(), missing="-9|y=99"))
    assert (lost.n_subjects, lost.warnings[0].code) == (11, "missing_in_labels")
    assert 'Did you mean "week"?' in read(table.to_csv(), missing="wek=99").warnings[0].message


@pytest.mark.parametrize(
    "top",
    [
        "Patient ID,Treatment arm,Study week,Lab value\nid,arm,week,y\n",
        "id,arm,week,y\nPatient ID,Treatment arm,Study week,Lab value\nQ1,Q2,Q3,Q4\n",
        "id,arm,week,y\n,,weeks,mg/dL\n",
    ],
)
def test_more_rows_of_headings_are_not_data(top, read):
    table = read(top + trial(0).to_csv(index=False, header=False))
    assert (list(table.frame), len(table.frame)) == (["id", "arm", "week", "y"], 48)
    assert codes(table) == ["headings_skipped"]
    assert curves_of(table, response="Lab value" if "Lab" in top else "y").n_rows == 46


@pytest.mark.parametrize(
    "first", ["P0,Placebo,Screening,pending", "P0,Other,BL,<5", "P0,,lost,lost"]
)
def test_a_first_row_with_words_in_it_is_still_data(first, read):
    assert (
        len(read(f"id,arm,week,y\n{first}\n" + trial(0).to_csv(index=False, header=False)).frame)
        == 49
    )


def test_a_spreadsheet_s_errors_are_missing_in_text_too(read):
    assert curves_of(read(trial(0).to_csv(na_rep="#DIV/0!"))).n_rows == 46


def test_a_filter_can_leave_out_the_numbers_that_are_in_doubt(read):
    rows = pd.concat(
        [trial(0).assign(test="a", y=np.arange(48)), trial(0).assign(test="b", y="1,234")]
    )
    table = read(rows.to_csv(index=False))
    assert curves_of(table, where={"test": "a"}).n_rows == 48
    with pytest.raises(DataError, match="ambiguous"):
        curves_of(table, where={"test": "b"})


def test_a_code_that_empties_a_real_time_gets_a_warning(read):
    table = read(trial(0).to_csv(), missing="8")
    assert "lost the time 8" in curves_of(table).warnings[0].message


def test_spaces_in_labels_do_not_pass_for_the_delimiter(read):
    data = "id,Day 7,Week 4,Week 8\n" + "".join(f"P{k},5{k}%,6{k}%,7{k}%\n" for k in range(9))
    assert list(read(data).frame) == ["id", "Day 7", "Week 4", "Week 8"]
