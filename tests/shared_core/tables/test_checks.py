import numpy as np
import pandas as pd
import pytest

from benchmarks.validation.tables_look import REAL, SHAPES, clean_table, look_codes
from shared_core.simulation.example import example_table
from shared_core.tables.notes import ColumnNote, attach_notes
from shared_core.tables.standards import checked_columns
from tests.shared_core.notices import codes


@pytest.fixture
def trial():
    return example_table(10)


def only(curves, code):
    (message,) = [warning.message for warning in curves.warnings if warning.code == code]
    assert set(codes(curves)) <= {code, "rows_dropped", "discrete_response"}
    assert "P0" not in message
    return message


def wide(table):
    spread = table.pivot(index=["patient", "arm"], columns="week", values="score")
    return spread.add_prefix("week_").reset_index()


def with_tests(trial, name):
    other = trial.assign(score=trial["sleep"] * 40)
    return pd.concat([trial.assign(**{name: "ALT"}), other.assign(**{name: "PLAT"})])


@pytest.mark.parametrize("name", ["PARAMCD", "LBTESTCD", "what"])
@pytest.mark.parametrize("layout", ["blocks", "interleaved", "wide"])
def test_pooled_measures_name_their_column(name, layout, trial, build, contents):
    table, parts = with_tests(trial, name), {}
    if layout == "interleaved":
        table = table.sort_index(kind="stable")
    if layout == "wide":
        table = pd.concat([wide(rows).assign(**{name: test}) for test, rows in table.groupby(name)])
        parts = {"wide": True}
    assert f'{{"{name}": "ALT"}}' in only(build(table, **parts), "pooled_measures")
    picked = build(table, where={name: "ALT"}, **parts)
    assert (contents(picked), codes(picked)) == (contents(build(trial)), [])
    assert not build(table, covariates=[name], **parts).warnings


def test_measures_are_seen_to_be_pooled_on_other_days_and_without_their_column(
    trial, build, error_of
):
    table = with_tests(trial, "measurement_concept_id")
    apart = table.assign(week=table["week"] + np.repeat([0, 0.5], len(trial)))
    assert "measurement_concept_id" in only(build(apart), "pooled_measures")
    assert "columns.where" in only(build(table[["patient", "week", "score"]]), "pooled_measures")
    assert "columns.where" in error_of(table, {"replicates": False}).message
    units = trial.assign(LBSTRESU=np.where(trial.index < 60, "g/L", "g/dL"))
    assert '"g/L", "g/dL"' in only(build(units), "pooled_measures")


def test_copies_are_dropped_where_that_is_certain(trial, build, contents):
    for table in (
        pd.concat([trial] * 3),
        pd.concat([trial, trial[30:60]]),
        trial.loc[trial.index.repeat(2)],
    ):
        curves = build(table, {"replicates": False})
        assert "left out" in only(curves, "duplicate_rows")
        assert (contents(curves), curves.dropped_rows) == (contents(build(trial)), 0)
    twice = build(pd.concat([wide(trial)] * 2), wide=True)
    assert contents(twice) == contents(build(trial))


def test_other_copies_get_a_warning_and_stay(trial, build):
    few = build(pd.concat([trial, trial.iloc[[30]]]))
    assert ("row 121 equals row 31" in only(few, "duplicate_rows"), few.n_rows) == (True, 121)
    joined = build(pd.concat([trial.assign(seq=trial.index), trial.assign(seq=trial.index + 500)]))
    assert ("duplicate_rows" in codes(joined), joined.n_rows) == (True, 240)


@pytest.mark.parametrize(
    ("code", "rows"), [(999, [7]), (-99, [7, 9]), (99, [3, 4]), (-1, [1, 2, 50]), (999.9, [7])]
)
def test_a_code_for_missing_is_named_with_its_cell_and_setting(code, rows, trial, build):
    trial.loc[rows, "score"] = code
    message = only(build(trial), "suspect_code")
    assert f'row {rows[0] + 1} holds "{code}"' in message
    assert f'missing="score={code}"' in message
    assert "week_" in only(build(wide(trial), wide=True), "suspect_code")


def test_codes_are_seen_in_covariates_in_scales_and_amid_the_values(trial, build):
    aged = trial.assign(age=np.repeat([999, *range(40, 49)], 12))
    assert 'missing="age=999"' in only(build(aged, covariates=["age"]), "suspect_code")
    scale = trial.assign(score=np.where(trial.index % 30, trial.index % 5 + 1, 9))
    assert '"9"' in only(build(scale), "suspect_code")
    counts = trial.assign(score=np.where(trial.index % 12, (trial["score"] * 17).round(), 999))
    assert '"999"' in only(build(counts), "suspect_code")


def test_a_code_labelled_as_missing_is_missing(trial, build):
    trial.loc[7, "score"] = 999
    attach_notes(trial, {"score": ColumnNote(some_labels={"999": "Not done"})})
    curves = build(trial)
    assert ('"Not done"' in only(curves, "suspect_code"), curves.n_rows) == (True, 119)


def test_a_coded_time_can_be_given_its_own_or_confirmed(trial, build, contents):
    table = trial.replace({"week": {11: 99}})
    assert '{"99": null}' in only(build(table), "suspect_code")
    assert contents(build(table, time_values={"99": 11})) == contents(build(trial))
    assert not build(table, time_values={"99": 99}).warnings


@pytest.mark.parametrize(
    ("form", "none"), [("%F", "1900-01-01"), ("%F", "9999-12-31"), ("%Y%m%d", "99999999")]
)
def test_a_placeholder_date_is_missing(form, none, trial, build, contents):
    dates = (pd.Timestamp("2024-01-05") + pd.to_timedelta(trial["week"], "W")).dt.strftime(form)
    curves = build(trial.assign(week=dates.where(trial.index != 5, none)), time_unit="weeks")
    assert "suspect_code" in codes(curves)
    assert contents(curves) == contents(build(trial.drop(5)))


def test_labels_that_restart_in_each_arm(trial, build, contents):
    table = trial.assign(patient=trial.index // 24)
    assert 'subject_within to "arm"' in only(build(table, group="arm"), "reused_ids")
    assert 'subject_within to "arm"' in only(build(table), "reused_ids")
    unnamed = table.sort_values("arm", kind="stable").drop(columns="arm")
    assert "subject_within" in only(build(unnamed), "reused_ids")
    for more in ({}, {"cluster": "patient"}):
        curves = build(table, group="arm", subject_within="arm", **more)
        assert (contents(curves), codes(curves)) == (contents(build(trial, group="arm")), [])
    paired = build(table, group="arm", cluster="patient")
    assert (paired.is_paired, codes(paired)) == (True, [])


def test_the_respiratory_trial_s_labels_restart_in_each_centre(real, build):
    parts = {"subject": "id", "time": "visit", "response": "outcome"}
    for more in ({}, {"group": "treat"}, {"group": "center"}, {"covariates": ["treat", "age"]}):
        curves = build(real("respiratory.csv"), **parts, **more)
        assert 'subject_within to "center"' in only(curves, "reused_ids")
        curves = build(real("respiratory.csv"), subject_within="center", **parts, **more)
        assert (curves.n_subjects, codes(curves)) == (111, ["discrete_response"])


def test_values_on_a_first_row_serve_the_subject_s_other_rows(trial, build, contents):
    full = trial.assign(age=40 + trial.index // 12, site=trial.index // 60)
    once = full.assign(**{n: full[n].where(full["week"] == 0) for n in ("arm", "age", "site")})
    parts = {"group": "arm", "covariates": ["age"], "where": {"site": 0}}
    nameless = once.assign(patient=once["patient"].where(once["week"] == 0))
    for table in (once, nameless, once.sample(frac=1, random_state=0)):
        curves = build(table, **parts)
        assert contents(curves) == contents(build(full, **parts))
        assert set(codes(curves)) == {"values_filled"}


def test_a_subject_never_takes_another_s_label_or_group(trial, build, contents):
    once = trial.assign(**{n: trial[n].where(trial["week"] == 0) for n in ("patient", "arm")})
    for name in ("patient", "arm"):
        curves = build(once.assign(**{name: once[name].drop(24)}), group="arm")
        assert contents(curves) == contents(build(trial[trial["patient"] != "P03"], group="arm"))
    half = wide(trial).assign(patient=lambda t: t["patient"].drop([1, 2, 5, 8]))
    assert build(half, wide=True).n_rows == 72


def test_lost_values_are_not_filled_and_are_blamed_when_too_many(trial, build, error_of):
    lost = trial.assign(sleep=trial["sleep"].where(trial["week"] == trial.index // 12))
    assert build(lost, covariates=["sleep"]).n_rows == 10
    last = trial.assign(patient=trial["patient"].where(trial["week"] == 11))
    assert error_of(last).message.startswith(
        '110 of 120 rows lack a needed value (110 lack "patient")'
    )


@pytest.mark.parametrize(
    "labels",
    [
        ["Mean", "SD", "SEM", "N"],
        ["Mean control", "treated mean"],
        ["Mean ± SD (n=10)"],
        ["95% CI"],
    ],
)
def test_summary_rows_are_left_out_wherever_they_stand(labels, trial, build, contents):
    table = wide(trial)
    table = pd.concat([table[:4], pd.DataFrame({"patient": labels, "week_0": "5 ± 1"}), table[4:]])
    curves = build(table, wide=True)
    assert "first in row 5" in only(curves, "totals_skipped")
    assert contents(curves) == contents(build(trial))


def test_a_name_is_not_taken_for_a_summary(trial, build):
    names = ["Max", "SD", "Ann", "Bo", "Cy", "Di", "Ed", "Flo", "Gus", "Hal"]
    assert not build(trial.assign(patient=np.repeat(names, 12))).warnings
    curves = build(trial.assign(patient=np.repeat(["Mean", *names[2:], "Max"], 12)))
    assert (codes(curves), curves.n_subjects) == (["summary_rows"], 10)


def turned(trial, name):
    table = trial.sort_values("arm").pivot(index="week", columns=["arm", "patient"], values="score")
    return table.set_axis([name(*pair) for pair in table.columns], axis=1).reset_index()


def test_a_transposed_table_is_turned_where_its_headings_leave_no_doubt(trial, build, contents):
    table = turned(trial, lambda _, patient: patient).assign(Mean=50, SD=5)
    for parts in ({"wide": True, "subject": "week"}, {"wide": True, "subject": "row"}, {}):
        curves = build(table, **parts)
        assert (contents(curves), codes(curves)) == (
            contents(build(trial)),
            ["transposed", "totals_skipped"],
        )
    assert build(table, wide=True, subject="week", transposed=False).n_subjects == 12


@pytest.mark.parametrize("name", [lambda arm, _: arm, lambda arm, patient: f"{arm}:Y{patient[1:]}"])
def test_a_transposed_table_s_headings_name_the_groups(name, trial, build, contents):
    curves = build(turned(trial, name), transposed=True, group="arm")
    assert (contents(curves), codes(curves)) == (contents(build(trial, group="arm")), [])


def test_a_table_that_may_be_transposed_names_the_setting(trial, build, error_of):
    table = turned(trial, lambda _, patient: f"well{patient[1:]}")
    assert "columns.transposed" in only(build(table, wide=True, subject="week"), "transposed")
    assert "columns.transposed" in error_of(table).message


@pytest.mark.parametrize(("name", "parts", "expected"), REAL, ids=[row[0] for row in REAL])
def test_real_tables_get_no_warning_without_its_cause(name, parts, expected, real):
    assert look_codes(real(name), parts) == expected


def test_clean_simulated_tables_seldom_get_a_warning():
    rng = np.random.default_rng(0)
    found = [look_codes(*clean_table(rng, shape)) for shape in SHAPES for _ in range(25)]
    assert sum(map(bool, found)) <= len(found) / 100, [each for each in found if each]


def test_a_filter_s_flag_is_not_copied_to_other_visits(trial, build):
    table = trial.assign(ABLFL=np.where(trial["week"] == 0, "Y", None))
    assert build(table, {"min_times": 1}, where={"ABLFL": "Y"}).n_rows == 10


def test_a_warning_of_pooled_rows_shows_no_patient_s_label(trial, build):
    table = trial.assign(ward=trial.index // 24)
    assert '"patient"' in only(build(table.drop(columns="arm"), subject="ward"), "pooled_measures")


def test_a_label_with_a_stray_full_stop_gets_a_warning(trial, build):
    trial.loc[trial["patient"] == "P01", "arm"] = "control."
    assert '"control."' in only(build(trial, group="arm"), "similar_labels")


def test_the_checked_columns_hold_no_identifier():
    read = ["DTYPE", "ANL01FL", "PARAMCD", "LBORRESU", "unit", "operator_concept_id", "LBLLOQ"]
    traits, others = ["SITEID", "sex", "birthDate"], ["USUBJID", "patient_name", "mrn", "AVAL"]
    assert checked_columns([*read, *traits, *others]) == read
    assert checked_columns([*read, *traits, *others], traits=True) == [*read, *traits]
