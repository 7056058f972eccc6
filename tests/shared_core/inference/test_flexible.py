"""The fit and the scores under the robust tests, where dropout or unequal covariances matter."""

import numpy as np
import pytest

from shared_core import run_test
from shared_core.data.columns import Columns, Needs
from shared_core.inference.flexible import fit_flexible, scores_of, strata_of
from shared_core.model.span import Span
from shared_core.simulation.clinical import ClinicalDesign, simulate_trial
from shared_core.tables.build import build_curves

NAMES = {"subject": "subject", "time": "time", "response": "response"}
FAN = {"slope_spread": 0, "treated_fan": 1.6, "dropout": "high"}


def trial(seed=0, **design):
    return simulate_trial(np.random.default_rng(seed), ClinicalDesign(**design))


def curves_of(table, **columns):
    needs = Needs(group="optional", covariates="optional")
    return build_curves(table, Columns(**NAMES, **columns).trusted(), needs)


def test_the_efficient_scores_give_the_wider_fit_s_estimate_and_their_own_variance():
    curves = curves_of(trial(subjects=3000, dropout="high", bend=0.15))
    line = Span.of(np.vander(curves.scaled_time, 2))
    wider = line.extended(curves.scaled_time[:, None] ** 2)
    fit = fit_flexible(curves, line)
    refitted = np.polyfit(curves.time, fit_flexible(curves, wider).fitted, 2)[0]

    def bend(scores):
        return np.polyfit(curves.time, fit.scale * scores.departure.values(scores.total), 2)[0]

    scores = scores_of(curves, fit, wider)
    assert bend(scores) == pytest.approx(refitted, rel=0.12)
    assert bend(fit.scores(curves, wider)) / refitted < 0.75
    assert np.sum(scores.cluster_scores**2) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("test", "columns"),
    [
        ("mean-plrt", {"group": "arm"}),
        ("covariate-score", {"covariates": ["arm"]}),
        ("mixed-model-gof", {"covariates": ["arm"]}),
    ],
)
def test_an_arm_that_fans_out_and_loses_its_highest_shows_no_effect(test, columns):
    tables = (trial(seed, subjects=2000, **FAN) for seed in range(3))
    results = [run_test(test, t, seed=1, n_resamples=199, **NAMES, **columns) for t in tables]
    assert sum(result.reject for result in results) <= 1


def test_a_small_noisy_arm_keeps_its_own_scale():
    curves = curves_of(trial(subjects=30, treated_share=0.2, treated_spread=10), group="arm")
    variances = fit_flexible(curves, Span.of(np.vander(curves.time, 2))).structure.variances
    assert 30 < variances[curves.group == 1].mean() / variances[curves.group == 0].mean() < 300


def test_strata_are_the_levels_that_are_fixed_along_curves():
    def strata(dropout, *names):
        table = trial(subjects=400, dropout=dropout)
        table = table.assign(sex=table.subject % 2, age=table.subject, dose=table.index % 3)
        return np.bincount(strata_of(curves_of(table, covariates=list(names)), names)).tolist()

    assert strata("none", "arm", "sex", "age", "dose") == [100] * 4
    assert strata("none", "age", "dose") == [400]
    assert strata("high", "age", "dose") == [200] * 2
