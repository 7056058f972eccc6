import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.laboratory import LABORATORY_COLUMNS, laboratory_table, run_screen, stacked
from shared_core import DataError, run_test
from shared_core.studies import screen
from shared_core.studies.screen_figures import present_screen
from shared_core.studies.screen_schema import ScreenRow
from tests.shared_core.notices import codes

WIDE = laboratory_table(np.random.default_rng(0), 40, [0, 4, 0, 0])
LONG = stacked(WIDE)
LABS = ["lab1", "lab2", "lab3", "lab4"]
SETTINGS = {**LABORATORY_COLUMNS, "seed": 3, "n_resamples": 499}


def by_lab(table=LONG, **changes):
    return run_screen("mean-plrt", table, **SETTINGS | {"by": "lab", "response": "value"} | changes)


def single(table, **changes):
    return run_test("mean-plrt", table, **SETTINGS | changes)


def test_each_row_is_its_single_job_however_the_table_is_laid_out():
    result = by_lab(LONG.sample(frac=1, random_state=1))
    assert [row.label for row in result.details.rows] == LABS
    for row in result.details.rows:
        alone = single(WIDE, response=row.label)
        assert (row.p_value, row.subjects, row.p_refined) == (alone.p_value, 40, None)
        assert row.effect == next(iter(alone.effects), None)
        assert (row.reject, row.rank == 1) == (row.label == "lab2",) * 2
    assert 'rejects for 1 of 4 outcomes: "lab2"' in result.conclusion
    columns = run_screen("mean-plrt", WIDE, responses=LABS, **SETTINGS).details.rows
    for row, other in zip(result.details.rows, columns, strict=True):
        assert row.model_dump(exclude={"conclusion"}) == other.model_dump(exclude={"conclusion"})
    means = WIDE[WIDE.arm == "treated"].groupby("week").lab2.mean()
    assert columns[1].means[1].y == pytest.approx(means.tolist(), abs=1e-3)


def test_more_resamples_are_drawn_where_the_adjustment_needs_them_and_p_values_stay():
    details = by_lab(n_resamples=39).details
    assert (details.n_resamples, details.refined_resamples) == (39, 799)
    for row in details.rows:
        assert row.p_value == single(WIDE, response=row.label, n_resamples=39).p_value
        assert (row.p_refined is not None) == (row.p_value <= 5 / 40)
    strong = details.rows[1]
    assert strong.p_refined == single(WIDE, response="lab2", n_resamples=799).p_value
    assert 4 * strong.p_value > 0.05 >= strong.p_adjusted >= strong.p_value


@given(st.lists(st.none() | st.floats(1e-6, 1) | st.just(0.01), min_size=1, max_size=12))
def test_the_adjustments_equal_their_definitions_and_ignore_refused_rows(p_values):
    rows = [ScreenRow(label="", p_value=p_value) for p_value in p_values]
    known = sorted(p_value for p_value in p_values if p_value is not None)
    count = len(known)
    holm, fdr = (screen.adjusted(rows, adjust, 0.05) for adjust in ("holm", "fdr"))
    for p_value, by_holm, by_fdr in zip(p_values, holm, fdr, strict=True):
        if p_value is None:
            assert by_holm.p_adjusted is by_fdr.p_adjusted is by_holm.rank is None
            continue
        stepped_down = max((count - k) * p for k, p in enumerate(known) if p <= p_value)
        stepped_up = min(count * p / (k + 1) for k, p in enumerate(known) if p >= p_value)
        assert by_holm.p_adjusted == pytest.approx(min(1, stepped_down))
        assert by_fdr.p_adjusted == pytest.approx(stepped_up)
        assert known[by_holm.rank - 1] == p_value


def test_a_refused_outcome_is_a_row_with_its_single_jobs_error_and_the_rest_stand():
    table = LONG.astype({"value": str})
    table.loc[450, "value"] = "clotted"
    table.loc[700, "lab"] = None
    result = by_lab(table)
    with pytest.raises(DataError, match="row 451") as alone:
        single(table, response="value", where={"lab": "lab3"})
    refused = result.details.rows[2]
    assert (refused.error.code, refused.error.message) == (alone.value.code, alone.value.message)
    assert (refused.p_value, refused.p_adjusted, result.details.tested) == (None, None, 3)
    assert result.details.rows[1].p_adjusted == 3 * result.details.rows[1].p_value
    assert codes(result)[:2] == ["rows_dropped", "outcomes_refused"]
    assert "row 701" in result.warnings[0].message
    ranking, reasons = present_screen(result).tables
    assert (ranking.rows[0][0], len(ranking.rows)) == ("lab2", 3)
    assert reasons.rows == [["lab3", alone.value.message]]


def test_an_absent_response_and_a_fault_of_our_own_cost_one_row_each(monkeypatch):
    means = screen.screen_report.observed_means

    def failing(curves):
        if curves.variables.response == "lab1":
            raise KeyError("a cell")
        return means(curves)

    monkeypatch.setattr(screen.screen_report, "observed_means", failing)
    names = ["lab9", "lab1", "lab2"]
    result = run_screen("mean-plrt", WIDE, responses=names, response="lab4", **SETTINGS)
    errors = [row.error and row.error.code for row in result.details.rows]
    assert errors == ["missing_column", "test_failed", None]
    assert "a cell" not in result.model_dump_json()
    assert codes(result)[0] == "setting_unmatched"


def test_where_narrows_a_screen_and_values_written_once_are_filled_in_first():
    table = LONG.sort_values(["patient", "lab", "week"], ignore_index=True)
    table.loc[table.duplicated("patient"), ["patient", "arm"]] = None
    where = {"lab": ["LAB2", "lab4"], "week": [0, 2, 4]}
    rows = by_lab(table, where=where, levels={"lab": ["lab4", "lab2"]}).details.rows
    assert [(row.label, row.observations) for row in rows] == [("lab4", 120), ("lab2", 120)]
    for row in rows:
        alone = single(table, response="value", where=where | {"lab": row.label})
        assert (row.p_value, row.warnings) == (alone.p_value, alone.warnings)


def test_a_level_may_look_like_a_missing_value_or_hold_any_character():
    names = {"lab1": "NA", "lab2": "K\nμ\u2028\x85", "lab3": "None", "lab4": "na "}
    rows = by_lab(LONG.assign(lab=LONG.lab.map(names)), where={"week": [0, 4]}).details.rows
    assert {row.label: row.observations for row in rows} == {
        "NA": 160,
        "None": 80,
        names["lab2"]: 80,
    }


def test_counts_give_rate_ratios_and_plots_of_rates():
    rng = np.random.default_rng(0)
    table = WIDE.assign(days=rng.integers(5, 30, len(WIDE)))
    table["falls"] = rng.poisson(table.days * np.where(table.arm == "treated", 0.1, 0.3))
    settings = SETTINGS | {"family": "poisson", "exposure": "days"}
    falls, lab = run_screen(
        "mean-plrt", table, responses=["falls", "lab1"], **settings
    ).details.rows
    assert (falls.effect.measure, falls.reject, bool(lab.error)) == ("rate_ratio", True, True)
    totals = table[table.arm == "control"].groupby("week")[["falls", "days"]].sum()
    assert falls.means[0].y == pytest.approx((totals.falls / totals.days).tolist(), abs=1e-3)


def test_too_few_subjects_to_reach_the_threshold_are_warned_of():
    result = by_lab(LONG[LONG.patient <= 8], alpha=0.02)
    assert result.details.alarms == 0
    assert any("lone effect needs a p-value of 0.005" in each.message for each in result.warnings)


@pytest.mark.parametrize(
    ("changes", "code", "field"),
    [
        ({"by": None}, "invalid_request", "by"),
        ({"responses": ["value"]}, "invalid_request", "by"),
        ({"by": None, "responses": ["value", "Value"]}, "invalid_request", "responses"),
        ({"by": "labs"}, "missing_column", "by"),
        ({"by": "Patient"}, "column_reused", "by"),
        ({"response": None}, "invalid_request", "columns.response"),
        ({"response": "values"}, "missing_column", "columns.response"),
        ({"time": None}, "invalid_request", "columns.time"),
        ({"group": "site"}, "missing_column", "columns.group"),
        ({"adjust": "none"}, "invalid_request", "adjust"),
        ({"knots": 3}, "invalid_request", "options.knots"),
    ],
)
def test_a_faulty_screen_names_its_field(changes, code, field):
    with pytest.raises(DataError) as raised:
        by_lab(**changes)
    assert (raised.value.code, raised.value.field) == (code, field)


def test_a_test_with_no_p_value_and_a_column_of_too_many_levels_are_refused():
    with pytest.raises(DataError, match=r'Screen with one of .*"mean-plrt"'):
        run_screen("checkup", WIDE, responses=LABS, **LABORATORY_COLUMNS)
    table = pd.concat([LONG] * 7)
    with pytest.raises(DataError, match="5,600 levels"):
        by_lab(table.assign(lab=np.arange(len(table))))


def test_a_p_value_from_a_formula_is_not_limited_by_resamples_or_signs():
    few = laboratory_table(np.random.default_rng(0), 6, [0] * 4)
    settings = SETTINGS | {"n_resamples": 19, "checks": False}
    result = run_screen("mixed-model", few, responses=LABS, **settings)
    assert (result.details.alarms, result.details.n_resamples) == (0, None)
    assert not any("lone effect" in notice.message for notice in result.warnings)
    alone = run_test("mixed-model", few, response="lab2", **settings)
    assert result.details.rows[1].p_value == alone.p_value


def test_a_refused_row_has_complete_fixes_that_name_no_subject():
    table = LONG.reset_index(drop=True).assign(unit="mg/L")
    own = table.index[table["lab"] == "lab3"]
    table.loc[own[:5], "value"], table.loc[own[-20:], "unit"] = 999, "g/L"
    error = by_lab(table, where={"lab": LABS[1:]}).details.rows[1].error
    first = error.fixes[0].columns
    assert (error.code, first["recode"]) == ("pooled_measures", {"value": {"999": None}})
    assert single(table.loc[own], response="value", **first).p_value
    subject = SETTINGS["subject"]
    error = by_lab(table, where={subject: table[subject].unique().tolist()}).details.rows[2].error
    assert not any("where" in fix.columns for fix in error.fixes)


def test_a_wide_table_s_only_measure_is_not_tested_under_an_absent_name():
    subject = SETTINGS["subject"]
    wide = WIDE.pivot(index=[subject, "arm"], columns="week", values="lab2").add_prefix("alt_")
    asked = SETTINGS | {"time": None, "wide": True, "responses": ["ALT", "AST"]}
    present, absent = run_screen("mean-plrt", wide.reset_index(), **asked).details.rows
    assert (present.reject, absent.error.code) == (True, "missing_column")
