"""The checkup's first sentence, on designs that are one step from a plain trial."""

import re

import numpy as np
import pandas as pd
import pytest

from shared_core import run_test
from shared_core.checkup.formulas import CovarianceShape
from shared_core.simulation.clinical import ClinicalDesign, simulate_trial

NAMES = {"subject": "subject", "time": "time", "response": "response", "group": "arm"}


def trial(**design):
    return simulate_trial(np.random.default_rng(0), ClinicalDesign(**design))


def checkup(table, **settings):
    return run_test("checkup", table, seed=1, n_resamples=19, **NAMES, **settings)


def test_a_crossover_compares_treatments_within_subjects():
    rng, late = np.random.default_rng(0), np.arange(40) < 26
    treated = np.column_stack([~late, late])
    values = 5 * rng.normal(size=(40, 1)) + rng.normal(size=(40, 2)) + [0, 3] + 1.5 * treated
    table = pd.DataFrame(
        {
            "subject": np.repeat(np.arange(40), 2),
            "time": np.tile([1, 2], 40),
            "arm": np.where(treated, "T", "R").ravel(),
            "sequence": np.repeat(np.where(late, "RT", "TR"), 2),
            "response": values.ravel(),
        }
    )
    result, change = checkup(table, covariates=["sequence"]), values[:, 1] - values[:, 0]
    assert result.effects[0].estimate == pytest.approx(
        (change[late].mean() - change[~late].mean()) / 2
    )
    assert result.conclusion.startswith('The difference in "response", "T" − "R", is')
    assert (
        result.details.model.formula == "response ~ factor(time) + arm + sequence + (1 | subject)"
    )
    assert [row.status for row in result.details.findings if row.topic == "group"] == ["failed"]


def test_groups_whose_covariances_differ_get_their_own_in_the_model_and_its_code():
    table = trial(subjects=1000, slope_spread=0, treated_fan=1.6, dropout="high")
    result = checkup(table)
    model = result.details.model
    assert model.by_group
    assert "a covariance for each group" in result.conclusion
    assert any(part in model.r for part in ("pdBlocked", "| arm / subject"))
    again = run_test("mixed-model", table, at="average", checks=False, **NAMES, **model.options)
    assert result.effects[0].estimate == pytest.approx(again.effects[0].estimate, abs=1e-3)


def test_an_arm_that_stopped_early_is_compared_only_while_it_ran():
    table = trial(subjects=300, bend=8)
    table = table.assign(response=table.response + 3 * np.cos(20 * table.time))
    table = table[(table.arm == "control") | (table.time < 0.7)]
    result, means = checkup(table), table.groupby(["time", "arm"]).response.mean().unstack()
    assert result.details.model.trend == "visits"
    assert result.effects[0].estimate == pytest.approx((means.treated - means.control).mean())
    assert max(effect.time or 0 for effect in result.effects) < 0.7


@pytest.mark.parametrize("visits", [2, 4])
def test_a_baseline_that_a_covariate_copies_does_not_dilute_the_effect(visits):
    table = trial(visits=visits, effect=1)
    table = table.assign(base=table.groupby("subject").response.transform("first"))
    later = table[table.time > 0]
    columns = np.column_stack([later.arm == "treated", later.base, np.ones(len(later))])
    expected = np.linalg.lstsq(columns, later.response)[0][0]
    result = checkup(table, covariates=["base"])
    assert result.effects[0].estimate == pytest.approx(expected, rel=0.02)
    assert result.details.findings[0].status == "failed"


def test_a_sharp_peak_on_different_schedules_gets_a_spline_that_follows_it():
    result = checkup(trial(subjects=160, visits=4, mean="peak", times="early-in-one-arm"))
    assert int(re.search(r"ns\(time, (\d+)", result.details.model.formula)[1]) >= 12
    assert abs(result.effects[0].estimate) < 2.5 * result.effects[0].se


@pytest.mark.parametrize(
    ("terms", "outer", "shape"),
    [
        ("us(t | g/id)", 0, CovarianceShape("none", "unstructured", by_group=True)),
        ("(t | site) + (ns(t, 3) | id)", 1, CovarianceShape("smooth", size=3)),
        ("(poly(t, 2) | gr(id, by = g))", 0, CovarianceShape("quadratic", by_group=True)),
        ("(1 | id) + sp_exp(t | id)", 0, CovarianceShape("intercept", "serial")),
    ],
)
def test_a_repair_s_covariance_is_read_from_its_formula(terms, outer, shape):
    assert CovarianceShape.of(f"y ~ t + {terms}", outer) == shape
