"""Binary and count responses, through every test that takes them."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import gmean

from shared_core import DataError, run_test
from shared_core.catalogue import METHODS
from shared_core.data.columns import Columns
from shared_core.formula.design import Design
from shared_core.model.covariance.structures import flexible
from shared_core.model.family import fit_linked, inverse_jacobian
from shared_core.simulation.outcomes import OutcomeDesign, simulate_outcomes
from shared_core.tables.build import build_curves
from tests.shared_core.notices import codes

NAMES = {"subject": "subject", "time": "time", "response": "response"}
BINARY, COUNTS = {"family": "binomial"}, {"family": "poisson", "exposure": "at_risk"}
PARTS = {
    "mean-plrt": {"group": "arm"},
    "mean-bands": {"group": "arm"},
    "covariate-score": {"covariates": ["arm"]},
    "mixed-model-cusum": {"covariates": ["arm"]},
    "sizer": {"covariates": ["arm"]},
}
COMPARING = ["mean-plrt", "mean-bands", "covariate-score"]


def trial(**design):
    return simulate_outcomes(np.random.default_rng(0), OutcomeDesign(**design))


def run(test, table, **settings):
    return run_test(test, table, seed=1, n_resamples=199, **NAMES | PARTS[test] | settings)


def finds_a_bend(result):
    return result.reject or any(each.firm for each in getattr(result.details, "features", ()))


@pytest.mark.parametrize("test", ["covariate-score", "mean-bands"])
@pytest.mark.parametrize(
    ("file", "parts", "arm", "other", "estimate", "se"),
    [
        (
            "respiratory.csv",
            {"subject": "id", "subject_within": "center", "time": "visit", "response": "outcome"}
            | {"family": "binomial", "levels": {"treat": ["P", "A"]}},
            *("treat", "baseline", 1.2465, 0.3287),
        ),
        (
            "seizures.csv",
            {"subject": "subject", "time": "period", "response": "y", "family": "poisson"},
            *("trt", "lbase", -0.1001, 0.1936),
        ),
    ],
    ids=["respiratory", "seizures"],
)
def test_effects_are_those_of_geepack(real, test, file, parts, arm, other, estimate, se):
    terms = {"group": arm, "covariates": [other]}
    if test == "covariate-score":
        terms = {"covariates": [arm, other], "tested": [arm]}
    result = run_test(test, real(file), seed=1, n_resamples=99, **parts, **terms)
    (effect,) = result.effects
    assert math.log(effect.estimate) == pytest.approx(estimate, abs=se / 3)
    assert effect.se == pytest.approx(se, rel=0.15)
    assert "population-average" in result.conclusion


@pytest.mark.parametrize("test", COMPARING)
@pytest.mark.parametrize(
    ("outcome", "family", "measure"),
    [("common", BINARY, "odds_ratio"), ("counts", COUNTS, "rate_ratio")],
)
def test_a_known_ratio_is_recovered(test, outcome, family, measure):
    (effect,) = run(test, trial(outcome=outcome, subjects=1500, effect=0.7), **family).effects
    assert (effect.measure, effect.group, effect.reference) == (measure, "treated", "control")
    assert math.log(effect.estimate) == pytest.approx(0.7, abs=3 * effect.se)
    assert effect.se < 0.1


def test_curves_are_risks_and_rates():
    for outcome, family in (("common", BINARY), ("counts", COUNTS)):
        table = trial(outcome=outcome, subjects=600)
        control = table[table.arm == "control"].groupby("time")
        seen = control.at_risk.sum() if outcome == "counts" else control.size()
        drawn = run("mean-plrt", table, **family).details.means[0]
        assert drawn.y == pytest.approx(list(control.response.sum() / seen), rel=0.05)


def test_the_unit_of_the_time_at_risk_changes_no_p_value_or_ratio():
    table = trial(outcome="counts", subjects=60, effect=0.3)
    days, years = (
        run("mean-plrt", table.assign(at_risk=table.at_risk * unit), **COUNTS) for unit in (365, 1)
    )
    assert days.p_value == years.p_value
    assert days.effects[0].estimate == pytest.approx(years.effects[0].estimate)


@pytest.mark.parametrize("test", ["mixed-model-cusum", "sizer"])
def test_a_trend_is_judged_on_the_link_s_scale(test):
    table, rng = trial(subjects=400), np.random.default_rng(1)
    steady = table.assign(response=rng.poisson(np.exp(2.5 * table.time - 1)))
    as_gaussian = run(test, steady)
    assert finds_a_bend(as_gaussian)
    assert "discrete_response" in codes(as_gaussian)
    assert not finds_a_bend(run(test, steady, family="poisson", alpha=0.01))
    straight = table.assign(response=rng.poisson(0.3 + 4 * table.time))
    assert finds_a_bend(run(test, straight, family="poisson"))


@pytest.mark.parametrize("test", PARTS)
@pytest.mark.parametrize("family", [BINARY, COUNTS], ids=["binary", "counts"])
@pytest.mark.parametrize("empty", ["arm == 'treated'", "time == 0"])
def test_no_events_in_an_arm_or_at_a_visit_give_a_finite_warned_result(test, family, empty):
    table = trial(subjects=60)
    table.loc[table.eval(empty), "response"] = 0
    result = run(test, table, **family)
    json.dumps(result.model_dump(), allow_nan=False, default=str)
    assert "few_events" in codes(result)
    if empty.startswith("arm") and test in COMPARING:
        assert result.effects[0].upper < 0.5


@pytest.mark.parametrize("test", PARTS)
def test_dropout_after_events_is_warned_of(test):
    assert "informative_dropout" in codes(run(test, trial(dropout="high-in-one-arm"), **BINARY))


@pytest.mark.parametrize("test", [name for name in METHODS if not METHODS[name].needs.families])
def test_the_other_tests_refuse_a_family_and_name_the_alternative(test):
    parts = {"covariates": ["arm"]} if METHODS[test].needs.covariates == "required" else {}
    parts |= {"group": "arm"} if METHODS[test].needs.group == "required" else {}
    with pytest.raises(DataError, match="mean-plrt") as caught:
        run_test(test, trial(subjects=20), **NAMES, **BINARY, **parts)
    assert caught.value.code == "family_unsupported"


@pytest.mark.parametrize("test", [name for name in PARTS if name != "mean-bands"])
def test_the_published_calibrations_refuse_a_family(test):
    with pytest.raises(DataError, match="robust") as caught:
        run(test, trial(subjects=20), calibration="published", **BINARY)
    assert caught.value.field == "options.calibration"


def test_sizer_takes_a_stretch_with_no_events_for_chance_if_few_were_expected():
    design = OutcomeDesign(subjects=100, outcome="rare", times="continuous")
    tables = (simulate_outcomes(np.random.default_rng(seed), design) for seed in range(150))
    results = (run("sizer", table, covariates=[], **BINARY) for table in tables)
    assert sum(map(finds_a_bend, results)) <= 11


@pytest.mark.parametrize(("outcome", "family"), [("common", BINARY), ("counts", COUNTS)])
def test_under_dropout_the_sandwich_s_bread_is_the_equations_own_slope(outcome, family):
    table, columns = trial(outcome=outcome, dropout="high"), Columns(**NAMES, **family, group="arm")
    curves = build_curves(table, columns, METHODS["mixed-model"].needs)
    design = Design.of(curves, "~ arm * factor(time)")
    fit = fit_linked(design.units, design.mean, flexible(design.units), tolerance=1e-9)
    exposure, x = design.units.exposure, fit.scale * fit.directions

    def moments(predictor):
        mean = expit(predictor) if family is BINARY else np.exp(predictor) * exposure
        return mean, np.sqrt(mean * (1 - mean) if family is BINARY else mean)

    mean, deviation = moments(fit.fitted)
    response = mean + deviation**2 * fit.scale * fit.residuals

    def equations(change):
        mean, deviation = moments(fit.fitted + change)
        pearson = (response - mean) / deviation / fit.scale**2
        return x.T @ (deviation * fit.structure.inner.solve(pearson))

    slope = np.column_stack([equations(-1e-4 * d) - equations(1e-4 * d) for d in x.T]) / 2e-4
    assert np.abs(slope - np.eye(len(slope))).max() > 0.01
    found = inverse_jacobian(family["family"], fit)
    np.testing.assert_allclose(found @ slope, np.eye(len(slope)), atol=1e-3)


def test_under_dropout_an_assumed_working_covariance_gives_way_to_the_flexible_one():
    table = trial(subjects=2000, outcome="counts", dropout="high-in-one-arm")
    model = "~ arm * factor(time) + ar1(time | subject)"
    result = run_test("mixed-model", table, **NAMES, **COUNTS, group="arm", formula=model, seed=1)
    assert result.details.contrasts[-1].upper < 1
    assert result.effects[0].lower < 1 < result.effects[0].upper
    assert "ar1" not in result.answered_by
    assert "since dropout follows earlier values" in result.conclusion.partition(". ")[0]


def visits(values, arms):
    who, time = np.indices(values.shape).reshape(2, -1)
    return pd.DataFrame(
        {"subject": who, "time": time, "arm": arms[who], "response": values.ravel()}
    )


@pytest.mark.parametrize("test", [*COMPARING, "checkup"])
@pytest.mark.parametrize("first", [0, 1], ids=["all visits", "no events at first"])
def test_a_ratio_over_the_visits_is_the_geometric_mean_of_each_visit_s(test, first):
    rng, time, arm = np.random.default_rng(0), np.arange(6), np.arange(800) % 2
    level, slope = rng.normal(size=(2, 800, 1))
    counts = rng.poisson(np.exp(2 + level / 2 + 0.15 * (slope - arm[:, None]) * time))
    counts[:, :first] = 0
    ratios = counts[1::2, first:].mean(axis=0) / counts[::2, first:].mean(axis=0)
    table, parts = visits(counts, np.array(["a", "b"])[arm]), PARTS.get(test, {"group": "arm"})
    result = run_test(test, table, seed=1, n_resamples=19, family="poisson", **NAMES, **parts)
    assert result.effects[0].estimate == pytest.approx(gmean(ratios), rel=0.02)


def test_paired_counts_under_dropout_show_no_effect_where_there_is_none():
    rng, side = np.random.default_rng(0), np.arange(4000) % 2
    levels = (rng.normal(size=2000).repeat(2) + rng.normal(size=4000)) / 2
    counts = rng.poisson(np.exp(0.5 + levels[:, None]), (4000, 5))
    leaves = (counts > 2) & (rng.random(counts.shape) < 0.4) & (side[:, None] == 1)
    table = visits(counts, np.array(["a", "b"])[side])[(leaves.cumsum(1) == leaves).ravel()]
    table["subject"] //= 2
    result = run_test("mixed-model", table, seed=1, family="poisson", group="arm", **NAMES)
    assert math.log(result.effects[0].estimate) == pytest.approx(0, abs=2.5 * result.effects[0].se)


def test_a_factor_with_few_events_in_each_level_leaves_the_arms_average_alone():
    rng, arm, time = np.random.default_rng(0), np.arange(400) % 2, np.arange(6)
    latent = np.cumsum(rng.normal(size=(400, 6)) * [1, *[0.5] * 5], axis=1)
    events = latent / latent.std(axis=0) < 0.2 * time * (arm[:, None] - 0.5)
    table = visits(events.astype(int), np.array(["a", "b"])[arm])
    table["site"] = "site" + (table["subject"] // 20).astype(str)
    plain, adjusted = (
        run("mean-bands", table, covariates=terms, **BINARY).effects[0] for terms in ([], ["site"])
    )
    assert adjusted.linear == pytest.approx(plain.linear, abs=plain.se / 2)
