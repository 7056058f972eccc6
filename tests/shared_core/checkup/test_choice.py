"""Which model the checkup chooses, and what it says of it."""

import weakref

import numpy as np
import pandas as pd
import pytest

from benchmarks import real_data
from benchmarks.validation.checkup import COLUMNS, PLAIN, linear_mixed, with_covariance
from shared_core import DataError, run_test
from shared_core.catalogue import METHODS
from shared_core.checkup import formulas
from shared_core.formula import coding
from shared_core.framework.citations import (
    CHEN_XIAO_STAICU,
    GONZALEZ_MANTEIGA,
    LIANG_ZEGER,
    cited_in,
)
from tests.shared_core.notices import codes

FEV = {"subject": "USUBJID", "time": "AVISIT", "response": "FEV1", "group": "ARMCD"}
WEEKS = PLAIN | {"time": "week"}


def checkup(frame, **settings):
    return run_test("checkup", frame, **{"seed": 1, "n_resamples": 19, **settings})


def simulated(**design):
    return linear_mixed(np.random.default_rng(0), **design)


def statuses(result, topic):
    return [each.status for each in result.details.findings if each.topic == topic]


@pytest.fixture(scope="module")
def case(real):
    return lambda name: pd.read_csv(real_data.FOLDER.parent / "cases" / "analysis" / f"{name}.csv")


def test_fev_needs_more_than_a_random_line_and_its_arms_change_alike(real):
    result = checkup(real("fev.csv"), covariates=["FEV1_BL", "RACE", "SEX"], **FEV)
    assert statuses(result, "group") == ["failed", "passed"]
    assert "failed" in statuses(result, "covariance")
    model = result.details.model
    assert (model.errors, model.random_tested, model.intervals) == ("unstructured", False, "model")
    assert "its covariance." not in result.conclusion
    assert result.effects[0].lower < 3.75 < result.effects[0].upper
    aic = {each.name: each.aic for each in model.candidates}
    ratio = aic["a random intercept and slope"] - aic["an unstructured covariance"] + 2 * 6
    # The reference has a mean for each arm and visit, where the checkup may have a line.
    assert ratio == pytest.approx(108.8, abs=2)


def test_an_effect_that_grows_gets_a_slope_among_many_covariates(case):
    result = checkup(case("growing_effect"), covariates=[f"x{k}" for k in range(1, 9)], **PLAIN)
    assert result.details.model.formula.startswith("y ~ x1 * t + x2 + x3")
    assert 'The effect of "x1" changes over time.' in result.conclusion
    first, last = sorted(
        (e for e in result.effects if e.term == "x1" and e.time is not None), key=lambda e: e.time
    )
    assert first.upper < last.lower


def test_white_noise_needs_no_random_effect(case):
    result = checkup(case("white_noise"), **PLAIN)
    model = result.details.model
    assert (model.formula, model.random, model.random_tested) == ("y ~ t", "none", True)
    assert result.details.alarms == 0


def test_the_pairs_of_groups_that_differ_are_named(case):
    result = checkup(case("three_groups"), group="g", **PLAIN)
    assert 'these are clear: "B" above "A"; "C" below "B".' in result.conclusion


@pytest.mark.parametrize(
    ("name", "group"),
    [("dropout_in_one_arm", "arm"), ("dropout_flat_mean", None), ("dropout_linear_trend", None)],
)
def test_dropout_raises_no_alarm_and_makes_no_effect(case, name, group):
    result = checkup(case(name), group=group, **WEEKS)
    model = result.details.model
    assert (result.details.alarms, model.trend, model.random) == (0, "linear", "linear")
    assert (result.effects[0].lower < 0 < result.effects[0].upper) == ("linear" not in name)


def test_a_change_is_shown_where_it_is_largest(case):
    result = checkup(case("eight_pairs"), group="cond", **WEEKS)
    assert statuses(result, "group") == ["failed", "failed"]
    assert max(effect.estimate for effect in result.effects) > 90
    assert result.details.model.intervals == "sandwich"


@pytest.mark.parametrize(
    ("truth", "random", "errors"),
    [
        ("intercept", "intercept", "independent"),
        ("linear", "linear", "independent"),
        ("curve", "quadratic", "independent"),
        ("serial", "intercept", "serial"),
        ("unstructured", "none", "unstructured"),
    ],
)
def test_it_chooses_the_true_covariance(truth, random, errors):
    model = checkup(with_covariance(np.random.default_rng(0), truth, 400), **PLAIN).details.model
    assert (model.random, model.errors) == (random, errors)
    (chosen,) = [each for each in model.candidates if each.chosen and each.topic == "covariance"]
    assert chosen.status == ("not_tested" if truth == "unstructured" else "passed")


def test_a_spline_is_tested_before_it_is_supported():
    frame = simulated(subjects=150, irregular=True)
    smooth = checkup(frame.assign(y=frame["y"] + 3 * np.cos(4 * frame["t"])), **PLAIN)
    assert (smooth.details.model.trend, smooth.details.model.trend_tested) == ("smooth", True)
    jump = checkup(frame.assign(y=frame["y"] + 20 * (frame["t"] > 0)), **PLAIN)
    assert (jump.details.model.trend, jump.details.model.trend_tested) == ("smooth", False)
    assert "supports its trend" not in jump.conclusion


def wavy():
    frame = simulated(irregular=True, bend=1.5)
    return frame.assign(y=frame["y"] + 3 * np.sin(7 * frame["t"]))


def test_a_table_with_no_room_for_a_spline_gets_the_cubic_and_its_effects(monkeypatch):
    monkeypatch.setattr(coding, "MAX_COLUMNS", 10)
    result = checkup(wavy(), group="arm", **PLAIN)
    model = result.details.model
    assert (model.trend, model.trend_tested) == ("cubic", False)
    assert any("the limit for this table" in (each.note or "") for each in model.candidates)
    assert result.effects
    assert "model_not_fitted" not in codes(result)


def test_a_large_table_keeps_one_fit_at_a_time_and_gets_the_same_model(monkeypatch):
    expected, fit, made = checkup(wavy(), **PLAIN), formulas.fit_design, weakref.WeakSet()
    alive = []

    def watched(*given):
        made.add(model := fit(*given))
        alive.append(len(made))
        return model

    monkeypatch.setattr(formulas, "KEPT_CELLS", 0)
    monkeypatch.setattr(formulas, "fit_design", watched)
    found = checkup(wavy(), **PLAIN)
    assert (found.details, found.effects) == (expected.details, expected.effects)
    assert len(alive) > 6
    assert max(alive) == 1


def test_a_covariance_that_fails_gets_sandwich_intervals(real):
    frame = real("dti_ms.csv").rename(columns={"subject": "id", "position": "t", "fa": "y"})
    frame = frame[frame["t"] <= 16].assign(arm=lambda d: d["id"] % 2)
    result = checkup(frame, group="arm", **PLAIN)
    assert (result.details.model.random_tested, result.details.model.intervals) == (
        False,
        "sandwich",
    )
    assert "Its covariance is the best that was tried, but failed its check." in result.conclusion


@pytest.mark.parametrize("last", [1.0, -0.5])
def test_a_baseline_of_zero_is_left_out_of_the_model(last):
    frame = simulated(effects=2.0).query("t <= @last")
    frame["y"] -= frame.groupby("id")["y"].transform("first")
    result = checkup(frame, group="arm", **PLAIN)
    assert "fixed_baseline" in codes(result)
    assert "failed" not in statuses(result, "covariance")
    options = result.details.model.options
    again = run_test("mixed-model", frame, group="arm", checks=False, **PLAIN, **options)
    assert again.sample.observations == len(frame) - 60
    assert again.effects[0].se in [pytest.approx(each.se, rel=1e-3) for each in result.effects]


def test_a_formula_has_its_own_model_checked_and_gives_the_covariates():
    frame = simulated(subjects=150, bend=2.0).assign(kind=lambda d: d["id"] % 3)
    frame["y"] += 2 * frame["t"] ** 2
    right = "y ~ factor(kind) + arm * poly(t, 2) + (poly(t, 2) | id)"
    result = checkup(frame, group="arm", formula=right, **PLAIN)
    assert result.details.alarms == 0
    assert "Your model's covariance passed its check." in result.conclusion
    assert result.details.model.formula == (
        "y ~ factor(arm) * poly(t, 2) + factor(kind) + (poly(t, 2) | id)"
    )
    wrong = checkup(frame, formula="y ~ t + (1 | id)", **PLAIN)
    assert statuses(wrong, "trend") == statuses(wrong, "covariance") == ["failed"]


def test_a_formula_that_needs_no_check_still_gets_a_model():
    result = checkup(simulated(), formula="y ~ factor(t) + us(t | id)", **PLAIN)
    assert [skip.code for skip in result.details.skipped] == ["nothing_to_test"] * 2
    assert result.details.model.formula == "y ~ t + (t | id)"


def test_the_formula_keeps_labels_that_restart_in_each_site_apart():
    frame = simulated().assign(site=lambda d: d["id"] // 4, id=lambda d: d["id"] % 4)
    result = checkup(frame, formula="y ~ t + (1 | site/id)", **PLAIN)
    again = run_test("mixed-model", frame, checks=False, **PLAIN, **result.details.model.options)
    assert again.effects[0].estimate == pytest.approx(result.effects[0].estimate, rel=1e-3)


def test_groups_that_never_meet_get_no_effect():
    frame = simulated().assign(t=lambda d: d["t"] + 3 * d["arm"])
    result = checkup(frame, group="arm", **PLAIN)
    assert result.effects == []
    assert result.conclusion.startswith("The checkup could not test whether the groups")


def test_a_bad_formula_is_refused_before_any_test():
    with pytest.raises(DataError) as refusal:
        checkup(simulated(), formula="y ~ t + (1 | id) + cs(t | id)", **PLAIN)
    assert (refusal.value.code, refusal.value.field) == ("unidentified_model", "options.formula")


def test_a_binary_response_gets_odds_ratios_and_no_test_of_random_effects(real):
    columns = {"subject": "id", "subject_within": "center", "time": "visit", "response": "outcome"}
    result = checkup(
        real("respiratory.csv"),
        group="treat",
        covariates=["baseline"],
        family="binomial",
        **columns,
    )
    assert -np.log(result.effects[0].estimate) == pytest.approx(1.2465, abs=0.3287 / 3)
    assert [(skip.topic, skip.code) for skip in result.details.skipped] == [
        ("covariance", "family_unsupported")
    ]
    method = METHODS["checkup"]
    cited = cited_in(method.present(result, method.options()).methods)
    assert LIANG_ZEGER in cited
    assert not {CHEN_XIAO_STAICU, GONZALEZ_MANTEIGA} & set(cited)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_discrete_response_with_no_family_gets_no_gaussian_model(family):
    frame, rng = simulated(), np.random.default_rng(0)
    frame["y"] = 1 + (frame["y"] > 1) if family == "binomial" else rng.poisson(np.exp(frame["t"]))
    result = checkup(frame, **COLUMNS)
    model = result.details.model
    assert "discrete_response" in codes(result)
    assert (model.formula, model.r_package, result.effects) == (None, "geepack", [])
    assert f"family = {family}" in model.r
    assert f'Set columns.family to "{family}"' in result.conclusion
    assert "supports" not in result.conclusion
