import re

import numpy as np
import pandas as pd
import pytest

from benchmarks.real_data import ROOT
from benchmarks.validation.tables_look import REAL, SHAPES, clean_table, findings
from curvecheck_client.common import checks
from shared_core.data.columns import ACCEPTABLE, Columns, Needs
from shared_core.formula.grammar import parse_formula
from shared_core.simulation.example import example_table
from shared_core.tables import standards
from shared_core.tables.build import build_curves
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
def test_pooled_measures_name_their_column(name, layout, trial, build, mended, contents):
    table, parts = with_tests(trial, name), {}
    if layout == "interleaved":
        table = table.sort_index(kind="stable")
    if layout == "wide":
        table = pd.concat([wide(rows).assign(**{name: test}) for test, rows in table.groupby(name)])
        parts = {"wide": True}
    error, picked = mended(table, "pooled_measures", **parts)
    ways = [{"where": {name: "ALT"}}, {"where": {name: "PLAT"}}, {"accept": ["pooled_measures"]}]
    assert [fix["columns"] for fix in error.fixes] == ways
    assert (contents(picked), codes(picked)) == (contents(build(trial)), [])
    assert not build(table, covariates=[name], **parts).warnings


def test_measures_are_seen_to_be_pooled_on_other_days_and_without_their_column(
    trial, build, error_of
):
    table = with_tests(trial, "measurement_concept_id")
    apart = table.assign(week=table["week"] + np.repeat([0, 0.5], len(trial)))
    assert "measurement_concept_id" in error_of(apart).message
    assert error_of(table[["patient", "week", "score"]]).code == "pooled_measures"
    single = error_of(table, {"replicates": False}, accept="pooled_measures")
    assert (single.code, "columns.where" in single.message) == ("duplicate_time", True)


@pytest.mark.parametrize(
    ("response", "column", "cells", "more"),
    [
        ("score", "unit", ("mmol/L", "mg/dL"), {}),
        ("score", "score_units", ("kg", "lb"), {}),
        ("LBSTRESN", "LBSTRESU", ("g/L", "g/dL"), {}),
        ("LBORRES", "LBORRESU", ("g/L", "g/dL"), {"LBSTRESU": "g/L"}),
        ("value_as_number", "unit_source_value", ("mg/L", "mg/dL"), {"unit_concept_id": 0}),
        ("score", "body_site", ("Left eye", "Right eye"), {}),
    ],
)
def test_mixed_units_and_body_sites_are_refused(response, column, cells, more, trial, mended):
    table = trial.rename(columns={"score": response})
    table = table.assign(**{column: np.where(trial["week"] < 9, *cells)}, **more)
    error, curves = mended(table, "pooled_measures", response=response)
    assert ('"{}", "{}"'.format(*cells) in error.message, curves.n_rows) == (True, 90)


@pytest.mark.parametrize(
    ("response", "column", "cells", "more"),
    [
        ("score", "unit", ("ICU", "Ward 4"), {}),
        ("score", "unit", ("µg/L", "UG/L"), {}),
        ("score", "dose_unit", ("mg", "g"), {}),
        ("LBSTRESN", "LBORRESU", ("g/L", "g/dL"), {"LBSTRESU": "g/L"}),
        ("value_as_number", "unit_source_value", ("mg/L", "mg per l"), {"unit_concept_id": 8751}),
        ("score", "bodysite", ("Left eye", None), {}),
    ],
)
def test_wards_spellings_and_converted_units_are_clean(response, column, cells, more, trial, build):
    table = trial.rename(columns={"score": response})
    table = table.assign(**{column: np.where(trial["week"] < 9, *cells)}, **more)
    assert not build(table, response=response).warnings


def test_replicates_are_clean_but_two_eyes_are_not(trial, build, mended):
    noise = np.random.default_rng(0).normal(0, 2, 240).round(1)
    both = pd.concat([trial, trial]).assign(score=lambda t: t["score"] + noise)
    turn = np.repeat([1, 2], 120)
    for more in ({}, {"replicate": turn}, {"trial": turn}):
        assert not build(both.assign(**more), group="arm").warnings
    shifted = both.assign(what=np.repeat(["x", "y"], 120), score=both["score"] + 4 * turn)
    assert mended(shifted, "pooled_measures")[1].n_rows == 120
    assert mended(both.assign(eye=turn), "pooled_measures")[1].n_rows == 120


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


def test_one_copy_stays_a_join_is_undone_and_a_pasted_block_is_refused(trial, build, error_of):
    few = build(pd.concat([trial, trial.iloc[[30]]]))
    assert ("row 121 equals row 31" in only(few, "duplicate_rows"), few.n_rows) == (True, 121)
    joined = build(pd.concat([trial.assign(seq=trial.index), trial.assign(seq=trial.index + 500)]))
    assert ("left out" in only(joined, "duplicate_rows"), joined.n_rows) == (True, 120)
    replicated = pd.concat([trial, trial.assign(score=trial["score"] + 0.01), trial[:40]])
    assert error_of(replicated).code == "duplicate_rows"


@pytest.mark.parametrize(
    ("code", "rows"), [(999, [7]), (-99, [7, 9]), (99, [3, 4]), (-1, [1, 2, 50]), (999.9, [7])]
)
def test_a_code_for_missing_is_refused_and_its_fix_gives_the_clean_table(
    code, rows, trial, build, mended, contents
):
    clean = contents(build(trial.drop(rows)))
    trial.loc[rows, "score"] = code
    error, curves = mended(trial, "suspect_code")
    assert f'row {rows[0] + 1} holds "{code}"' in error.message
    assert f'missing="score={code}"' in error.message
    assert contents(curves) == clean
    assert contents(mended(wide(trial), "suspect_code", wide=True)[1]) == clean
    assert mended(trial.astype({"score": "float32"}), "suspect_code")[1].n_rows == 120 - len(rows)
    assert contents(mended(trial.astype(str), "suspect_code")[1]) == clean


def test_codes_are_seen_in_covariates_in_scales_and_amid_the_values(trial, mended):
    aged = trial.assign(age=np.repeat([999, *range(40, 49)], 12))
    assert mended(aged, "suspect_code", covariates=["age"])[1].n_subjects == 9
    scale = trial.assign(score=np.where(trial.index % 30, trial.index % 5 + 1, 9))
    assert mended(scale, "suspect_code")[1].response.max() == 5
    counts = trial.assign(score=np.where(trial.index % 12, (trial["score"] * 17).round(), 999))
    assert mended(counts, "suspect_code")[1].n_rows <= 110


def test_a_site_numbered_999_and_a_code_in_an_unused_row_are_clean(trial, build, error_of):
    table = trial.assign(pool=np.repeat([999, 1, 2, 3, 4], 24), site=np.repeat([999, 1, 2], 40))
    terms = parse_formula("score ~ factor(pool) + (1 | patient)").columns
    columns = Columns(subject="patient", time="week", response="score")
    assert not build_curves(table, columns, Needs(), terms).warnings
    assert not build(table, covariates=["site"]).warnings
    as_factor = error_of(table, covariates=["pool"]).fixes[1]["columns"]
    assert build(table, covariates=["pool"], **as_factor).covariates["pool"].levels[-1] == "999"
    table.loc[7, ["week", "sleep", "score"]] = 99, 999, np.nan
    assert codes(build(table, covariates=["sleep"])) == ["rows_dropped"]


def test_one_fix_settles_every_fault_and_keeps_the_request_s_own_settings(
    trial, build, mended, contents
):
    table = trial.assign(patient=trial.index // 12 % 5, centre=trial.index // 60, wave=1)
    table.loc[[7, 8], "score"], table.loc[20, "arm"] = 999, "control"
    table = with_tests(table.replace({"week": {11: 99}}), "PARAMCD")
    error, curves = mended(table, "pooled_measures", group="arm", where={"wave": 1})
    assert error.fixes[0]["columns"]["where"] == {"wave": 1, "PARAMCD": "ALT"}
    assert 'holds "999"' in error.message
    assert contents(curves) == contents(build(trial.drop([7, 8]).query("week < 11"), group="arm"))


def test_a_code_labelled_as_missing_is_missing(trial, build):
    trial.loc[7, "score"] = 999
    attach_notes(trial, {"score": ColumnNote(some_labels={"999": "Not done"})})
    curves = build(trial)
    assert ('"Not done"' in only(curves, "suspect_code"), curves.n_rows) == (True, 119)


def test_a_coded_time_can_be_given_its_own_or_confirmed(trial, build, mended, contents):
    table = trial.replace({"week": {11: 99}})
    assert contents(mended(table, "suspect_code")[1]) == contents(build(trial.query("week < 11")))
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


def test_a_crossover_s_labels_are_not_doubted(trial, build):
    is_active = (trial["arm"] == trial["arm"][0]) ^ (trial["week"] > trial["week"].median())
    curves = build(trial.assign(arm=np.where(is_active, "active", "placebo")), group="arm")
    assert (curves.is_paired, codes(curves)) == (True, [])


def test_labels_that_restart_in_each_arm(trial, build, mended, error_of, contents):
    table = trial.assign(patient=trial.index // 24)
    assert 'subject_within to "arm"' in only(build(table, group="arm"), "reused_ids")
    assert contents(mended(table, "reused_ids")[1]) == contents(build(trial))
    ages = np.repeat([30, 55, 61, 42, 25, 70, 48, 33, 52, 66], 12)
    for trait in ({"sex": np.repeat(list("FMFFMMFFMF"), 12)}, {"age": ages}):
        _, curves = mended(table.assign(**trait), "reused_ids", group="arm")
        assert contents(curves) == contents(build(trial, group="arm"))
    same = table.assign(sex=table["patient"] % 2, age=30 + table["patient"])
    assert build(same, group="arm").is_paired
    unnamed = table.sort_values("arm", kind="stable").drop(columns="arm")
    assert error_of(unnamed).code == "reused_ids"
    for more in ({}, {"cluster": "patient"}):
        curves = build(table, group="arm", subject_within="arm", **more)
        assert (contents(curves), codes(curves)) == (contents(build(trial, group="arm")), [])
    paired = build(table, group="arm", cluster="patient")
    assert (paired.is_paired, codes(paired)) == (True, [])


def test_the_respiratory_trial_s_labels_restart_in_each_centre(real, mended):
    parts = {"subject": "id", "time": "visit", "response": "outcome"}
    for more in ({}, {"group": "treat"}, {"group": "center"}, {"covariates": ["treat", "age"]}):
        error, curves = mended(real("respiratory.csv"), "reused_ids", **parts, **more)
        assert error.fixes[0]["columns"] == {"subject_within": "center"}
        assert (curves.n_subjects, codes(curves)) == (111, ["discrete_response"])


def test_two_patients_under_one_label_and_one_under_two(trial, build, mended, error_of, contents):
    merged = trial.replace({"patient": {"P03": "P01"}})
    assert "rows 1 and 25" in error_of(merged, group="arm").message
    apart = merged.assign(week=merged["week"] + merged.index // 12 / 100, sex=merged.index < 12)
    assert '"sex"' in error_of(apart).message
    assert not build(trial.assign(sex=np.resize(["F", "female", "unknown"], 120))).warnings
    split = trial.assign(patient=trial["patient"].mask(trial.index == 5, "p01"))
    assert contents(mended(split, "similar_labels")[1]) == contents(build(trial))


def test_labels_may_restart_in_what_a_formula_nests_them_in(trial):
    table = trial.assign(
        patient=trial.index // 12 % 4, site=trial.index // 48, sex=trial.index < 48
    )
    terms = parse_formula("score ~ week + (1 | site/patient)").columns
    columns = Columns(subject="patient", time="week", response="score")
    assert not build_curves(table, columns, Needs(), terms).warnings


@pytest.mark.parametrize("label", ["treated", "contrl"])
def test_a_row_in_another_arm_is_refused(label, trial, build, mended, contents):
    table = trial.assign(arm=trial["arm"].mask(trial.index == 3, label))
    for parts in ({"group": "arm"}, {"covariates": ["arm"]}):
        error, curves = mended(table, "stray_level", **parts)
        assert f'"{label}" in row 4' in error.message
        assert contents(curves) == contents(build(trial, **parts))


@pytest.mark.parametrize("label", ["control.", "contorl", "controll", "cantrol"])
@pytest.mark.parametrize(("subjects", "code"), [(1, "group_too_small"), (2, "stray_level")])
def test_a_misspelt_arm_is_refused(label, subjects, code, trial, build, mended, contents):
    table = trial.assign(
        arm=trial["arm"].mask(trial["patient"].isin(["P01", "P03"][:subjects]), label)
    )
    _, curves = mended(table, code, group="arm")
    assert contents(curves) == contents(build(trial, group="arm"))


@pytest.mark.parametrize(
    "labels",
    [("Drug A", "Drug B"), ("GroupA", "GroupB"), ("light", "night"), ("stage II", "stage III")],
)
def test_a_small_arm_with_a_like_name_is_clean(labels, trial, build):
    assert not build(trial.assign(arm=np.where(trial.index < 24, *labels)), group="arm").warnings


def test_a_group_of_one_cannot_be_accepted_and_a_crossover_is_no_slip(trial, build, mended):
    table = trial.assign(arm=trial["arm"].mask(trial.index < 12, "rare"))
    error, curves = mended(table, "group_too_small", group="arm", accept=list(ACCEPTABLE))
    assert ('"rare"' in error.message, curves.n_subjects) == (True, 9)
    periods = trial.query("week < 2")
    crossed = periods.assign(arm=(periods.index // 12 + periods["week"]) % 2)
    assert build(crossed, group="arm").is_paired


@pytest.mark.parametrize(("start", "turn"), [(0, 360), (-180, 360), (-np.pi, 2 * np.pi)])
def test_angles_that_wrap_are_refused_and_unwrapped(start, turn, trial, build, mended):
    angle = start + (trial["score"] - 52) * turn / 200
    _, curves = mended(trial.assign(score=(angle - start) % turn + start), "wrapped_angle")
    off = np.sort(curves.response) - np.sort(angle)
    assert np.allclose(off, np.round(off[0] / turn) * turn)
    scattered = np.random.default_rng(0).uniform(start, start + turn, 120)
    assert not build(trial.assign(score=scattered)).warnings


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


def test_a_name_is_not_taken_for_a_summary(trial, build, mended):
    names = ["Max", "SD", "Ann", "Bo", "Cy", "Di", "Ed", "Flo", "Gus", "Hal"]
    assert not build(trial.assign(patient=np.repeat(names, 12))).warnings
    table = trial.assign(patient=np.repeat(["Mean", *names[2:], "Max"], 12))
    assert mended(table, "summary_rows")[1].n_subjects == 9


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


def test_a_table_that_may_be_transposed_names_the_setting(trial, mended, error_of):
    table = turned(trial, lambda _, patient: f"well{patient[1:]}")
    assert mended(table, "transposed", wide=True, subject="week")[1].n_subjects == 10
    assert "columns.transposed" in error_of(table).message


@pytest.mark.parametrize(("name", "parts", "expected"), REAL, ids=[row[0] for row in REAL])
def test_real_tables_get_no_warning_without_its_cause(name, parts, expected, real):
    assert findings(real(name), parts) == expected


def test_clean_simulated_tables_seldom_get_a_warning():
    rng = np.random.default_rng(0)
    found = [findings(*clean_table(rng, shape)) for shape in SHAPES for _ in range(25)]
    assert sum(map(bool, found)) <= len(found) / 100, [each for each in found if each]


def test_a_filter_s_flag_is_not_copied_to_other_visits(trial, build):
    table = trial.assign(ABLFL=np.where(trial["week"] == 0, "Y", None))
    assert build(table, {"min_times": 1}, where={"ABLFL": "Y"}).n_rows == 10


def test_a_warning_of_pooled_rows_shows_no_patient_s_label(trial, build):
    table = trial.assign(ward=trial.index // 24).drop(columns="arm")
    curves = build(table, subject="ward", accept=["pooled_measures"])
    assert '"patient"' in only(curves, "pooled_measures")


def test_the_clients_send_every_column_that_the_checks_read():
    code = (ROOT / "clients/r/R/checks.R").read_text().partition("is_named")[0]
    sent, ranked = ("".join(re.findall('"(.*)"', part)) for part in code.split("ranked_names"))
    assert (sent, ranked) == (checks.CHECKED, checks.RANKED)
    assert f"{sent}|{ranked}" == f"{standards.CHECKED}|{standards.TRAITS}"


def test_the_checked_columns_hold_no_identifier():
    read = ["DTYPE", "ANL01FL", "PARAMCD", "LBORRESU", "unit", "operator_concept_id", "LBLLOQ"]
    traits, others = ["SITEID", "sex", "birthDate"], ["USUBJID", "patient_name", "mrn", "AVAL"]
    assert checked_columns([*read, *traits, *others]) == read
    assert checked_columns([*read, *traits, *others], traits=True) == [*read, *traits]
