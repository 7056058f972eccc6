from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from shared_core.data.columns import Columns
from tests.shared_core.notices import codes

PARTS = {"group": "arm", "covariates": ["sleep"]}


def with_cell(table, name, cell, row=7):
    table = table.astype({name: object})
    table.loc[row, name] = cell
    return table


FRAMES = {
    "objects": lambda t: t.astype(object),
    "text": lambda t: t.astype(str),
    "nullable": lambda t: t.convert_dtypes(),
    "arrow": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda t: t.astype("category").assign(sleep=t["sleep"]),
    "decimals": lambda t: t.assign(score=[Decimal(str(y)) for y in t["score"]]),
    "decimal commas": lambda t: t.assign(score=t["score"].astype(str).str.replace(".", ",")),
    "parts in the index": lambda t: t.set_index(["patient", "week"]),
    "an index that repeats": lambda t: t.set_axis([0] * len(t)),
    "names in another style": lambda t: t.rename(columns=lambda name: f"{name.title()} "),
    "unused columns share a name": lambda t: pd.concat([t, t[[]].assign(x=1)[["x", "x"]]], axis=1),
    "padded labels": lambda t: with_cell(t, "patient", " P01\u00a0"),
    "labels of mixed types": lambda t: t.astype({"patient": object}).replace(
        {"P01": 1, "P02": 2.5}
    ),
}


@pytest.mark.parametrize("form", FRAMES)
def test_any_frame_gives_the_same_curves(form, trial, build, contents):
    curves = build(FRAMES[form](trial), **PARTS)
    assert contents(curves) == contents(build(trial, **PARTS))
    assert not curves.warnings


def test_the_table_is_left_as_it_was(trial, build):
    before = trial.copy()
    build(trial, transform="log", time_origin="first", **PARTS)
    pd.testing.assert_frame_equal(trial, before)


def test_an_exact_name_wins_and_two_near_ones_are_an_error(trial, build, error_of):
    table = trial.assign(Score=trial["sleep"])
    assert build(table, response="Score").response.max() < 20
    assert 'fits 2 columns: "score", "Score"' in error_of(table, response="SCORE").message
    assert error_of(trial[[*trial, "score"]]).code == "ambiguous_column"
    renamed = trial.rename(columns={"score": "Total Score"})
    assert build(renamed, response="total_score").variables.response == "Total Score"


def test_subject_labels_stay_text_and_are_never_shown(trial, build):
    curves = build(trial.replace({"P01": "007", "P02": "7"}))
    assert curves.n_subjects == 6
    assert codes(curves) == ["similar_labels"]
    assert "007" not in curves.warnings[0].message


def test_group_labels_merge_into_the_commonest_spelling(trial, build, contents):
    curves = build(with_cell(with_cell(trial, "arm", "Control "), "arm", "CON TROL", 8), **PARTS)
    assert contents(curves) == contents(build(trial, **PARTS))
    assert curves.group_labels == ("control", "treated")
    assert codes(curves) == ["labels_merged"]


def test_numeric_groups_sort_as_numbers_and_categories_keep_their_order(trial, build):
    doses = trial.assign(arm=np.where(trial["arm"] == "control", 10.0, 2.0))
    assert build(doses, group="arm").group_labels == ("2", "10")
    ordered = trial.astype({"arm": pd.CategoricalDtype(["unused", "treated", "control"])})
    assert build(ordered, group="arm").group_labels == ("treated", "control")


@pytest.mark.parametrize(
    ("change", "parts", "code", "words"),
    [
        (lambda t: t, {"response": "scor"}, "missing_column", 'Did you mean "score"'),
        (lambda t: with_cell(t, "score", "ND"), {}, "not_numeric", 'row 8 holds "ND"'),
        (lambda t: with_cell(t, "sleep", "<5"), PARTS, "not_numeric", "detection limit"),
        (lambda t: with_cell(t, "sleep", "7h"), PARTS, "not_numeric", '"sleep"'),
        (lambda t: with_cell(t, "week", "baseline"), {}, "not_numeric", '"week"'),
        (lambda t: with_cell(t, "score", np.inf), {}, "not_finite", "row 8"),
        (lambda t: with_cell(t, "score", "-Inf"), {}, "not_finite", "row 8"),
        (lambda t: t.assign(score=t["score"] + 1j), {}, "not_numeric", '"score"'),
        (lambda t: t.assign(score="1,234"), {}, "ambiguous_number", "decimal="),
        (lambda t: t.assign(score=pd.Timestamp("2025-01-01")), {}, "not_numeric", '"score"'),
        (lambda t: t.assign(sleep=pd.Timestamp("2025-01-01")), PARTS, "not_numeric", "dates"),
        (lambda t: t.assign(patient=[[1]] * len(t)), {}, "not_labels", '"patient"'),
        (lambda t: t.assign(patient="a"), {}, "too_few_subjects", '"patient"'),
        (lambda t: t.assign(week=1), {}, "too_few_times", '"week"'),
        (lambda t: t.assign(score=1), {}, "constant_response", '"score"'),
        (lambda t: t.assign(score=None), {}, "no_rows", '72 lack "score"'),
        (lambda t: t.assign(week=None), {"time_origin": "first"}, "no_rows", '72 lack "week"'),
        (lambda t: t[:0], PARTS, "no_rows", "No row"),
        (lambda t: t, {"response": "WEEK"}, "column_reused", "columns.time and columns.response"),
        (lambda t: t, {"group": "patient"}, "column_reused", "columns.group"),
        (lambda t: t, {"covariates": ["score^2"]}, "column_reused", "columns.covariates"),
        (lambda t: with_cell(t, "score", 0), {"transform": "log"}, "invalid_transform", "row 8"),
        (lambda t: with_cell(t, "score", -1), {"transform": "sqrt"}, "invalid_transform", "row 8"),
    ],
)
def test_bad_input_names_the_cause(change, parts, code, words, trial, error_of):
    error = error_of(change(trial), **parts)
    assert error.code == code
    assert words in error.message
    assert error.field.startswith("columns")


def test_a_few_numbers_and_a_word_make_a_factor_with_a_warning(trial, build):
    curves = build(trial.assign(dose=["5", "10", "placebo"] * 24), covariates=["dose"])
    assert curves.covariates["dose"].levels == ("10", "5", "placebo")
    assert codes(curves) == ["read_as_factor"]
    bands = build(trial.assign(age=["<50", "50-60", ">60"] * 24), covariates=["age"])
    assert len(bands.covariates["age"].levels) == 3
    assert not bands.warnings


@pytest.mark.parametrize(("transform", "function"), [("log", np.log), ("sqrt", np.sqrt)])
def test_a_transform_is_applied_and_reported(transform, function, trial, build, contents):
    curves = build(trial, transform=transform)
    assert contents(curves) == contents(build(trial.assign(score=function(trial["score"]))))
    assert curves.variables.response_label == f"{transform}(score)"


def test_dropped_rows_are_counted_by_column(trial, build):
    table = with_cell(
        with_cell(with_cell(trial, "score", "NA"), "patient", " ", 9), "sleep", None, 3
    )
    curves = build(table, **PARTS)
    assert (curves.n_rows, curves.dropped_rows) == (69, 3)
    assert '1 lack "patient", 1 lack "score", 1 lack "sleep"' in curves.warnings[0].message
    with_gaps = build(table, {"covariate_gaps": True}, **PARTS)
    assert (with_gaps.n_rows, with_gaps.dropped_rows) == (70, 1)


def test_replicates_are_refused_by_row_where_a_test_takes_none(trial, build, error_of):
    table = pd.concat([trial, trial.iloc[[30, 2]]])
    assert build(table).n_rows == 74
    assert error_of(table, {"replicates": False}).message.startswith("Rows 31 and 73 ")


def test_only_a_wide_table_may_leave_out_time_and_response():
    with pytest.raises(ValidationError) as caught:
        Columns(subject="id", time="week")
    assert [(e["loc"], e["type"]) for e in caught.value.errors()] == [(("response",), "missing")]
    assert Columns(subject="id", wide=True).response is None


def test_a_time_range_too_extreme_to_compute_with_is_refused(trial, error_of):
    assert error_of(trial.assign(week=trial["week"] * 1e-80)).code == "extreme_units"


def test_a_test_without_clusters_takes_the_subject_as_one(trial, build, error_of):
    needs = {"cluster": "unused"}
    assert build(trial, needs, cluster="patient").n_clusters == 6
    assert error_of(trial, needs, cluster="arm").code == "column_unused"
