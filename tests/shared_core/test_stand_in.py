"""Where the data contradicts a paper's test, the test that allows for it gives the verdict."""

import re

import numpy as np
import pandas as pd
import pytest

import curvecheck
from shared_core import DataError, run_test
from shared_core.catalogue import METHODS
from shared_core.data.columns import Columns
from shared_core.framework.citations import cited_in
from shared_core.simulation.clinical import ClinicalDesign, simulate_trial
from shared_core.tables.build import build_curves
from tests.shared_core.notices import codes

NAMES = {"subject": "subject", "time": "time", "response": "response"}
CASES = [
    ("mean-l2", "mean-plrt", {"group": "arm"}, {}),
    ("covariate-quasi-f", "covariate-score", {"covariates": ["arm"]}, {}),
    ("covariance-bootstrap", "covariance-score", {}, {"n_resamples": 99}),
]


def trial(**design):
    return simulate_trial(np.random.default_rng(0), ClinicalDesign(**design))


@pytest.mark.parametrize(("test", "other", "columns", "options"), CASES)
def test_under_dropout_the_result_is_the_stand_in_s(test, other, columns, options):
    table, given = trial(subjects=400, dropout="high-in-one-arm"), NAMES | columns | options
    steps = []
    result = run_test(test, table, seed=1, progress=lambda a, b: steps.append(a / b), **given)
    direct = run_test(other, table, seed=1, **given)
    assert (result.test, result.answered_by) == (test, other)
    assert (result.p_value, result.reject) == (direct.p_value, direct.reject)
    assert result.effects == direct.effects
    assert result.details.own_p_value <= 0.05 < result.p_value
    assert re.match(f"Since dropout follows earlier values.*, {other} answers", result.conclusion)
    assert "informative_dropout" in codes(result)
    assert steps == sorted(steps)

    method = METHODS[test]
    stored = method.result_type.model_validate_json(result.model_dump_json())
    shown = method.present(stored, method.options(**options))
    assert "contradicted" in shown.methods
    assert METHODS[other].citations[0] in cited_in(shown.methods)
    assert all("contradicts" in figure.caption for figure in shown.figures)

    paper = run_test(test, table, seed=1, calibration="published", **given)
    assert (paper.answered_by, paper.details.own_p_value) == (None, None)
    if not options:
        assert (paper.p_value, paper.statistic) == (result.details.own_p_value, result.statistic)


@pytest.mark.parametrize(("test", "other", "columns", "options"), CASES)
def test_on_tidy_data_the_paper_s_test_answers(test, other, columns, options):
    result = run_test(test, trial(dropout="chance"), seed=1, **NAMES, **columns, **options)
    assert (result.answered_by, result.details.own_p_value) == (None, None)


def test_the_cost_counts_the_stand_in_only_where_it_will_run():
    method = METHODS["mean-l2"]

    def extra(dropout):
        columns = Columns(**NAMES, group="arm")
        curves = build_curves(trial(dropout=dropout), columns, method.needs)
        robust, paper = (method.options(calibration=each) for each in ("robust", "published"))
        return method.cost(curves, robust) - method.cost(curves, paper)

    assert extra("high") > 0 == extra("chance")


def test_no_verdict_stands_where_the_stand_in_cannot_take_the_data():
    table = trial(subjects=600, dropout="high", times="continuous")
    table = table.groupby("subject").head(2).assign(rank=lambda d: d.groupby("subject").cumcount())
    first = table.groupby("subject").response.transform("first")
    table = pd.concat([table[table["rank"] == 0], table[(table["rank"] == 1) & (first < 10.5)]])
    with pytest.raises(DataError, match=r"dropout follows.*covariance-score allows") as caught:
        run_test("covariance-bootstrap", table, n_resamples=19, **NAMES)
    assert caught.value.code == "assumption_contradicted"


@pytest.mark.parametrize(("test", "other", "columns", "options"), CASES[1:])
def test_a_small_noisy_arm_is_seldom_missed(test, other, columns, options):
    design = ClinicalDesign(subjects=30, treated_share=0.2, treated_spread=2.5)
    tables = (simulate_trial(np.random.default_rng(seed), design) for seed in range(20))
    results = [run_test(test, table, seed=1, **NAMES, **columns, **options) for table in tables]
    assert sum(result.answered_by == other for result in results) >= 13


def test_an_arm_that_fans_out_is_seldom_missed():
    design = ClinicalDesign(subjects=120, treated_share=0.25, slope_spread=0, treated_fan=1.6)
    tables = (simulate_trial(np.random.default_rng(seed), design) for seed in range(40))
    results = [
        run_test("covariate-quasi-f", t, covariates=["arm"], seed=1, **NAMES) for t in tables
    ]
    assert sum(result.answered_by == "covariate-score" for result in results) >= 34


def test_a_screen_refines_the_stand_in_s_smallest_p_values():
    table = trial(dropout="high-in-one-arm", effect=3)
    table = table.assign(again=table.response * 2)
    columns = {"subject": "subject", "time": "time", "group": "arm"}
    details = curvecheck.screen(
        table, "mean-l2", responses=["response", "again"], alpha=2e-4, seed=1, **columns
    ).details
    assert (details.n_resamples, details.refined_resamples) == (9999, 99_999)
    assert all(row.p_refined < row.p_value for row in details.rows)
