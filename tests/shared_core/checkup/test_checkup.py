import json

import numpy as np
import pandas as pd
import pytest

from benchmarks.real_data import ROOT
from benchmarks.validation.checkup import COLUMNS, linear_mixed
from shared_core import DataError, run_test
from shared_core.catalogue import METHODS
from shared_core.checkup import formulas, plan, shape_questions
from shared_core.data.columns import Columns
from shared_core.framework.runner import Analysis, for_workers, run_blocks
from shared_core.methods.mean import plrt
from shared_core.methods.trend import gof
from shared_core.model import fit
from shared_core.simulation.example import example_table
from shared_core.tables.build import build_curves
from tests.shared_core.notices import codes

CHECKUP = METHODS["checkup"]
PLAIN = {"subject": "id", "time": "t", "response": "y"}
TRIAL = {"subject": "patient", "time": "week", "response": "score", "group": "arm"}
TESTS = [
    "mean-plrt",
    "covariate-score",
    "mixed-model-gof",
    "sizer",
    "covariance-score",
    "mixed-model",
]
# A bend of this size has an adjusted p-value near 0.05.
BEND = 0.495


def simulated(subjects=60, **design):
    return linear_mixed(np.random.default_rng(0), subjects, **design)


def checkup(frame, **settings):
    return run_test("checkup", frame, **{"seed": 1, "n_resamples": 19, **settings})


def alarmed(result):
    return {f.test for f in result.details.findings if f.p_adjusted <= result.details.alpha}


@pytest.fixture(scope="module")
def trial():
    return checkup(example_table(), covariates=["sleep"], **TRIAL)


def test_it_recovers_the_example_s_model(trial):
    model = trial.details.model
    assert alarmed(trial) >= set(TESTS[:5])
    assert (model.random, model.random_tested, model.r_package) == ("quadratic", True, "lme4")
    assert model.trend != "linear"
    assert (trial.statistic, trial.p_value, trial.reject) == (None, None, None)
    assert trial.details.alarms == sum(f.p_adjusted <= 0.05 for f in trial.details.findings)
    assert all(f.p_value <= f.p_adjusted for f in trial.details.findings)
    assert all(f'"{name}"' in trial.conclusion for name in [*TRIAL.values(), "sleep"])
    assert not trial.details.small_sample
    topics = [finding.topic for finding in trial.details.findings]
    assert list(dict.fromkeys(topics)) == ["group", "covariate", "trend", "covariance"]
    assert trial.conclusion.startswith(trial.effects[0].in_words(trial.variables))


def test_its_effects_are_those_of_the_formula_submitted_again(trial):
    options = trial.details.model.options
    again = run_test("mixed-model", example_table(), checks=False, **TRIAL, **options)
    own = {effect.label: effect for effect in trial.effects}
    assert len(again.effects) == 2
    for effect in again.effects:
        expected = pytest.approx([effect.estimate, effect.se], rel=1e-3)
        assert [own[effect.label].estimate, own[effect.label].se] == expected


def test_the_report_leads_with_the_findings_and_has_a_figure_for_each_test(trial):
    stored = CHECKUP.result_type.model_validate_json(trial.model_dump_json())
    shown = CHECKUP.present(stored, CHECKUP.options())
    assert shown.tables[0].lead
    assert [row[-1] for row in shown.tables[0].rows] == [
        finding.p_adjusted for finding in trial.details.findings
    ]
    assert [row[1][:6] for row in shown.tables[0].rows] == [
        finding.status for finding in trial.details.findings
    ]
    model = trial.details.model
    assert [table.rows[0][1] for table in shown.tables if table.code] == [model.formula, model.r]
    assert all(test in figure.caption for test, figure in zip(TESTS, shown.figures, strict=True))
    assert len(trial.model_dump_json()) < 150_000
    assert "P01" not in trial.model_dump_json()


def test_a_result_with_only_the_first_release_s_fields_is_still_shown(trial):
    first = json.loads((ROOT / "api/stored_fields.json").read_bytes())
    kept = dict.fromkeys(first["CheckupDetails"], True) | {
        "findings": {"__all__": set(first["CheckupFinding"])},
        "model": set(first["CheckupModel"]),
    }
    stored = trial.model_dump() | {"details": trial.details.model_dump(include=kept)}
    shown = CHECKUP.present(CHECKUP.result_type.model_validate(stored), CHECKUP.options())
    assert [row[1] for row in shown.tables[0].rows] == [f.status for f in trial.details.findings]
    assert "Effects are" not in shown.methods


@pytest.mark.parametrize("part", [{"group": "arm"}, {"covariates": ["arm"]}])
def test_an_effect_that_changes_over_time_is_not_blamed_on_the_trend_or_the_covariance(part):
    frame = simulated()
    frame["y"] += 4 * frame["arm"] * frame["t"]
    frame["arm"] = frame["arm"].map({0: "a", 1: "b"})
    result = checkup(frame, **PLAIN, **part)
    assert alarmed(result) == {"mean-plrt" if "group" in part else "covariate-score"}
    assert result.details.alarms == 2
    assert result.details.model.formula == "y ~ arm * t + (t | id)"
    assert "y ~ arm * t + (t | id)" in result.details.model.r

    frame["y"] += 5 * (frame["arm"] == "b") * frame["t"] ** 2
    model = checkup(frame, **PLAIN, **part).details.model
    assert (model.trend, model.random) == ("quadratic", "linear")
    assert checkup(frame, **PLAIN).details.model.random == "quadratic"


@pytest.mark.parametrize("part", [{"group": "arm"}, {"covariates": ["arm"]}])
def test_a_constant_effect_is_not_said_to_change(part):
    frame = simulated()
    frame["y"] += 3 * frame["arm"]
    differ, change = checkup(frame, **PLAIN, **part).details.findings[:2]
    assert (differ.status, change.status) == ("failed", "passed")


def test_the_groups_are_compared_given_the_covariates():
    frame = simulated()
    frame["x"] += 3 * frame["arm"]
    frame["y"] += frame["x"]
    assert checkup(frame, **PLAIN, group="arm").details.findings[0].status == "failed"
    result = checkup(frame, **COLUMNS)
    assert result.details.findings[0].status == "passed"
    assert result.effects[0].lower < 0 < result.effects[0].upper


def test_a_covariate_that_bends_is_not_blamed_on_the_trend():
    frame = simulated()
    frame["x"] += 2 * frame["t"] ** 2
    frame["y"] += 2 * frame["x"]
    assert alarmed(checkup(frame, **PLAIN, covariates=["x"])) == {"covariate-score"}
    assert "sizer" in alarmed(checkup(frame, **PLAIN))


def test_sizer_s_p_value_is_the_level_at_which_a_feature_turns_firm(monkeypatch):
    monkeypatch.setitem(METHODS, "sizer", shape_questions.SIZER)
    frame = simulated()
    frame["y"] += 0.3 * frame["t"] ** 2

    def sizer(alpha):
        return run_test("sizer", frame, seed=1, alpha=alpha, n_resamples=199, **PLAIN)

    p_value = sizer(0.05).p_value
    assert any(feature.firm for feature in sizer(p_value).details.features)
    assert not any(feature.firm for feature in sizer(p_value - 0.001).details.features)


def test_order_labels_and_units_move_no_p_value():
    frame = simulated()
    other = frame.sample(frac=1, random_state=0)
    other = other.assign(id=-other["id"], t=1.7e9 + 86400 * other["t"], y=1e-9 * other["y"])
    one, two = (checkup(each, **COLUMNS).details.findings for each in (frame, other))
    assert one == two
    assert one != checkup(frame, **COLUMNS, seed=2).details.findings


def test_resamples_rise_until_an_alarm_is_possible():
    frame = simulated()
    frame["y"] += 3 * frame["t"] ** 2
    result = checkup(frame, **PLAIN, alpha=0.005)
    assert result.details.n_resamples == 4799
    assert "sizer" in alarmed(result)
    assert "too_few_resamples" not in codes(result)


def test_a_level_that_no_resamples_reach_is_warned_of():
    result = checkup(simulated(8), **PLAIN, alpha=1e-9)
    assert result.details.n_resamples == plan.MAX_ADDED_RESAMPLES
    assert "too_few_resamples" in codes(result)


def test_a_test_that_cannot_take_the_data_is_skipped_with_its_reason():
    frame = simulated()
    result = checkup(frame[frame["t"] < 0], **PLAIN)
    (skip,) = result.details.skipped
    assert (skip.test, skip.code) == ("covariance-score", "too_few_times")
    assert "4 distinct times" in skip.reason
    rows = CHECKUP.present(result, CHECKUP.options()).tables[0].rows
    assert [skip.question, "not tested", skip.reason] in [row[:3] for row in rows]


def test_two_times_leave_the_groups_and_no_claim_about_the_trend():
    frame = simulated(effects=3.0)
    result = checkup(frame[frame["t"].abs() == 1], **PLAIN, group="arm")
    assert [finding.status for finding in result.details.findings[:2]] == ["failed"] * 2
    assert result.details.model.formula.startswith("y ~ factor(arm) * t + ")
    assert not result.details.model.trend_tested
    assert "supports its trend" not in result.conclusion


def test_a_crash_is_reported_without_its_text_and_sinks_nothing_else(monkeypatch):
    def crash(*given):
        raise KeyError("a cell of the data")

    monkeypatch.setattr(gof, "prepare", crash)
    result = checkup(simulated(), **COLUMNS)
    assert {f.test for f in result.details.findings} == set(TESTS) - {"mixed-model-gof"}
    assert [(s.test, s.code) for s in result.details.skipped] == [(TESTS[2], "test_failed")]
    assert "test_failed" in codes(result)
    assert "a cell" not in result.model_dump_json()


def test_a_model_that_cannot_be_fitted_leaves_the_findings(monkeypatch):
    monkeypatch.setattr("shared_core.checkup.formulas.fit_design", lambda *given: 1 / 0)
    result = checkup(simulated(effects=3.0), **COLUMNS)
    assert "mean-plrt" in alarmed(result)
    assert (result.effects, result.details.model.formula) == ([], None)
    assert "model_not_fitted" in codes(result)
    assert "supports its trend and" not in result.conclusion


def test_a_close_call_behind_the_model_is_flagged():
    frame = simulated()
    bent = frame.assign(y=frame["y"] + BEND * frame["t"] ** 2)
    results = [checkup(bent, **PLAIN, seed=seed) for seed in range(4)]
    assert {result.details.model.trend for result in results} == {"linear", "quadratic"}
    assert all(result.details.model.borderline for result in results)
    assert all("borderline_model" in codes(result) for result in results)
    assert not checkup(frame, **PLAIN).details.model.borderline


@pytest.mark.parametrize(
    ("design", "options"),
    [({}, {}), ({"bend": 2.0, "shifts": 1.0}, {}), ({}, {"formula": "y ~ t + (1 | id)"})],
    ids=["passes", "fails", "own model"],
)
def test_subtasks_done_elsewhere_change_nothing_and_are_not_done_again(
    design, options, monkeypatch
):
    curves = build_curves(simulated(**design), Columns(**COLUMNS), CHECKUP.needs)
    whole = Analysis(CHECKUP, curves, CHECKUP.options(n_resamples=19, **options), 0.05, 1)
    expected, (work, total) = run_blocks(whole), for_workers(whole)
    assert 5 < len(work.block_sizes) < sum(work.block_sizes) < total
    blocks = [for_workers(whole)[0].block(index) for index in range(len(work.block_sizes))]

    monkeypatch.setattr(plrt, "mean_model", None)
    found = work.finish([np.concatenate(blocks[:3]), *blocks[3:]], lambda *_: None, 0.0)
    timeless = {"provenance": {"compute_seconds"}}
    assert found.model_dump(exclude=timeless) == expected.model_dump(exclude=timeless)


@pytest.mark.parametrize("columns", [COLUMNS, PLAIN])
def test_subtasks_leave_no_fit_for_the_end_if_the_usual_model_stands(columns, monkeypatch):
    curves = build_curves(simulated(), Columns(**columns), CHECKUP.needs)
    whole = Analysis(CHECKUP, curves, CHECKUP.options(n_resamples=19), 0.05, 1)
    expected, work = run_blocks(whole), for_workers(whole)[0]
    blocks = [for_workers(whole)[0].block(index) for index in range(len(work.block_sizes))]

    monkeypatch.setattr(formulas, "Design", None)
    found = work.finish(blocks, lambda *_: None, 0.0)
    assert expected.effects
    assert (found.details, found.effects) == (expected.details, expected.effects)


@pytest.mark.parametrize("wave", [0, 1], ids=["quadratic", "spline"])
def test_subtasks_share_the_search_that_the_earlier_ones_call_for(wave):
    frame = simulated(200, irregular=True)
    frame["y"] += wave * np.sin(9 * frame["t"] / frame["t"].max())
    frame["y"] += (3 + 4 * np.cos(pd.factorize(frame["id"])[0])) * frame["t"] ** 2
    curves = build_curves(frame, Columns(**PLAIN), CHECKUP.needs)
    whole, blocks = Analysis(CHECKUP, curves, CHECKUP.options(n_resamples=19), 0.05, 1), []
    for index in range(len(for_workers(whole)[0].block_sizes)):
        (work := for_workers(whole)[0]).take(blocks)
        blocks.append(work.block(index))
    first, both = (json.loads(block.tobytes())["fits"]["ranks"] for block in blocks[-2:])
    expected = run_blocks(whole).details
    ranked = {row.aic for row in expected.model.candidates} - {None}
    assert len(ranked) > 3
    assert (expected.model.trend == "smooth") == bool(wave)
    assert {rank["aic"] for rank in first.values()} < {rank["aic"] for rank in both.values()}
    assert ranked <= {rank["aic"] for rank in both.values()}
    assert work.finish(blocks, lambda *_: None, 0.0).details == expected


def test_a_later_degree_s_p_value_is_that_of_the_whole_test(monkeypatch):
    frame = simulated()
    frame["y"] += 3 * frame["t"] ** 2
    brief = checkup(frame, **PLAIN).details
    monkeypatch.setattr(shape_questions, "LATER_GOF", gof.METHOD)
    assert sum(finding.test == "mixed-model-gof" for finding in brief.findings) > 1
    assert checkup(frame, **PLAIN).details == brief


def test_with_many_curves_the_plain_likelihood_judges_the_covariance_as_reml_does(monkeypatch):
    def p_values():
        frame, own = simulated(1000), {"formula": "y ~ t + (t | id)"}
        score = run_test("covariance-score", frame, seed=1, **PLAIN)
        checked = run_test("mixed-model", frame, seed=1, **PLAIN, **own)
        return score.p_value, checked.details.findings[0].p_value

    plain = p_values()
    monkeypatch.setattr(fit, "CURVES_PER_COEFFICIENT", 1000)
    assert plain == pytest.approx(p_values(), abs=0.02)


def test_progress_rises_to_its_total():
    told = []
    checkup(simulated(), **COLUMNS, progress=lambda *pair: told.append(pair))
    assert told == sorted(told)
    assert {total for _, total in told} == {told[-1][0]}
    assert len(set(told)) > len(TESTS)


@pytest.mark.parametrize(
    ("signal", "share"), [(KeyboardInterrupt, 0.0), (RuntimeError, 0.0), (RuntimeError, 0.4)]
)
def test_a_cancellation_is_not_taken_for_a_failed_test(signal, share):
    told = []

    def cancel_once(done, total):
        told.append(done)
        if done > share * total:
            raise signal

    with pytest.raises(signal):
        checkup(simulated(), **COLUMNS, progress=cancel_once)
    assert told[-2] <= share * 1000 < told[-1] < 1000


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (simulated(12), "only 12 independent subjects"),
        (simulated().assign(arm=lambda d: d["id"] < 9), "only 9 independent subjects"),
        (simulated(irregular=True).iloc[::2], "none reach four times"),
    ],
)
def test_a_small_sample_is_said_to_be_one(frame, cause):
    result = checkup(frame, **COLUMNS)
    assert result.details.small_sample
    assert result.conclusion.endswith("too small for a pass to mean much.")
    assert "supports" not in result.conclusion
    assert cause in result.warnings[0].message


def test_time_is_taken_out_of_the_terms():
    frame = simulated()
    frame["y"] += 2 * frame["x"] * frame["t"]
    written = checkup(frame, **PLAIN, covariates=["x", "x:t", "t^2"])
    asked = [f.question for f in written.details.findings if f.topic == "covariate"]
    assert asked == ['Is "x" related to "y"?', 'Does the effect of "x" change over "t"?']
    assert "y ~ x * t + (t | id)" in written.details.model.r
    assert "time_in_terms" in codes(written)


@pytest.mark.parametrize(
    ("change", "covariates", "code"),
    [
        (lambda d: d.assign(id=np.arange(len(d))), [], "too_few_rows"),
        (lambda d: d[d["t"].abs() == 1], [], "too_few_times"),
        (lambda d: d.assign(x=3 * d["t"]), ["x"], "collinear_term"),
        (lambda d: d.assign(x=1), ["x"], "constant_term"),
        (lambda d: d.assign(y=d["id"] + d["t"]), [], "nothing_to_test"),
    ],
)
def test_data_that_leaves_no_question_is_refused(change, covariates, code):
    with pytest.raises(DataError) as refusal:
        checkup(change(simulated()), **PLAIN, covariates=covariates)
    assert refusal.value.code == code


def test_dropped_rows_are_warned_of_once():
    frame = simulated()
    frame.loc[:4, "x"] = np.nan
    result = checkup(frame, **COLUMNS)
    assert codes(result).count("rows_dropped") == 1
    assert result.sample.dropped_rows == 5


def test_the_code_reminds_of_times_that_were_converted():
    frame = simulated()
    frame["t"] = pd.Timestamp("2025-01-01") + pd.to_timedelta(frame.index % 6 * 30, unit="D")
    model = checkup(frame, **PLAIN, time_unit="days").details.model
    for code in (model.r, model.statsmodels):
        assert code.startswith('# First express "t" as a number of days')


def test_the_cost_grows_with_the_questions():
    def cost(columns):
        curves = build_curves(simulated(), Columns(**columns), CHECKUP.needs)
        return CHECKUP.cost(curves, CHECKUP.options())

    assert 0 < cost(PLAIN) < cost(COLUMNS) < 2
