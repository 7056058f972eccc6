"""Every family of tests on the troubles of clinical data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from shared_core import DataError, run_study, run_test
from shared_core.catalogue import METHODS
from shared_core.data.assemble import assemble_curves
from shared_core.inference.diagnostics import Diagnostics
from shared_core.simulation.clinical import ClinicalDesign, simulate_trial
from tests.shared_core.notices import codes

NAMES = {"subject": "subject", "time": "time", "response": "response"}
UNEVEN = {"subjects": 80, "treated_share": 0.2, "treated_spread": 2.5}
ROBUST = ["mean-plrt", "covariate-score", "mixed-model-gof", "mixed-model-cusum", "sizer"]
PUBLISHED = [(test, {"calibration": "published"}) for test in ROBUST]


@cache
def trial(seed=0, **design):
    return simulate_trial(np.random.default_rng(seed), ClinicalDesign(**design))


def run(test, table, **settings):
    if test.startswith(("mean", "checkup")):
        settings = {"group": "arm"} | settings
    elif test.startswith("covariate"):
        settings = {"covariates": ["arm"]} | settings
    if "n_resamples" in METHODS[test].options.model_fields:
        settings = {"n_resamples": 199} | settings
    return run_test(test, table, seed=1, **NAMES, **settings)


def alarms(result):
    if result.test == "sizer":
        return any(feature.firm for feature in result.details.features)
    return result.details.alarms > 0 if result.test == "checkup" else result.reject


def look(table, **parts):
    return Diagnostics(assemble_curves(*(table[name].to_numpy() for name in NAMES), **parts))


@pytest.mark.parametrize("dropout", ["high-in-one-arm", "sooner-in-one-arm"])
@pytest.mark.parametrize("test", [*ROBUST, "checkup"])
def test_robust_tests_are_not_misled_by_who_is_seen(test, dropout):
    results = [run(test, trial(seed, subjects=600, dropout=dropout), alpha=0.02) for seed in (0, 1)]
    assert not any(map(alarms, results))
    assert "informative_dropout" not in codes(results[0])


@pytest.mark.parametrize("test", ["mixed-model-cusum", "sizer"])
def test_raw_residuals_are_misled(test):
    assert alarms(run(test, trial(subjects=600, dropout="high"), calibration="published"))


@pytest.mark.parametrize(
    ("test", "settings"),
    [
        ("mean-plrt", {"covariance": "independent"}),
        ("mean-plrt", {"covariance": "exponential"}),
        ("mixed-model-gof", {"variance": "local"}),
    ],
)
def test_a_wrong_covariance_of_the_users_does_not_undo_the_correction(test, settings):
    table = trial(subjects=600, dropout="high-in-one-arm")
    assert run(test, table, **settings).p_value > 0.02


def test_a_nonlinear_trend_stands_under_dropout():
    table = trial(subjects=1500, dropout="high")
    table = table.assign(response=table.response - table.time + 4 * np.exp(-3 * table.time))
    assert run("mixed-model-gof", table, curve="exponential").p_value > 0.02
    assert run("mixed-model-gof", table, degree=2).p_value < 0.02


@pytest.mark.parametrize("test", ROBUST)
def test_a_change_from_baseline_is_tested_like_any_response(test):
    table = trial(subjects=300, dropout="high-in-one-arm")
    change = table.response - table.groupby("subject").response.transform("first")
    bend = 1.5 * (table.arm == "treated") * np.sin(np.pi * table.time).round(9)
    assert alarms(run(test, table.assign(response=change + bend)))
    complete = trial(subjects=300)
    change = complete.response - complete.groupby("subject").response.transform("first")
    assert not alarms(run(test, complete.assign(response=change), alpha=0.02))


@pytest.mark.parametrize(
    ("test", "settings", "instead"),
    [
        ("mean-l2", {"calibration": "published"}, "mean-plrt"),
        ("covariate-quasi-f", {"calibration": "published"}, "covariate-score"),
        ("covariance-bootstrap", {"calibration": "published"}, "covariance-score"),
        *((f"covariate-{name}", {}, "covariate-score") for name in ("bootstrap-f", "lme")),
        ("covariance-direct", {}, "covariance-score"),
        *((test, settings, 'calibration "robust"') for test, settings in PUBLISHED),
    ],
)
def test_an_unweighted_test_warns_of_dropout_and_names_one_that_fits(test, settings, instead):
    result = run(test, trial(dropout="high-in-one-arm"), **settings)
    (notice,) = (each for each in result.warnings if each.code == "informative_dropout")
    assert f"Use {instead}," in notice.message
    assert "informative_dropout" not in codes(run(test, trial(dropout="chance"), **settings))


@pytest.mark.parametrize("times", ["shared", "continuous"])
def test_dropout_by_chance_is_rarely_called_informative(times):
    tables = [trial(seed, subjects=100, dropout="chance", times=times) for seed in range(100)]
    steep = (
        table.assign(response=table.response + 50 * np.sin(3 * table.time)) for table in tables
    )
    assert sum(look(table).informative_dropout for table in steep) <= 5


def test_dropout_that_pulls_two_arms_opposite_ways_is_seen():
    table = trial(subjects=400, dropout="high")
    treated = (table.arm == "treated").to_numpy()
    mirrored = table.assign(response=np.where(treated, -table.response, table.response))
    groups = {"group": treated.astype(np.intp), "group_labels": ("a", "b")}
    assert look(mirrored, **groups).informative_dropout


@pytest.mark.parametrize(
    "test", ["covariate-quasi-f", "covariance-bootstrap", "covariance-multivariate"]
)
def test_a_test_that_assumes_equal_spread_warns_where_it_differs(test):
    assert "unequal_spread" in codes(run(test, trial(**UNEVEN)))
    assert "unequal_spread" not in codes(run(test, trial(errors="serial", effect=3.0)))


@pytest.mark.parametrize("test", ["covariance-bootstrap", "mean-plrt"])
def test_a_mistyped_value_is_pointed_out(test):
    table = trial(subjects=100).copy()
    assert "outlying_values" not in codes(run(test, table))
    table.loc[24, "response"] = 115.0
    *_, notice = (each for each in run(test, table).warnings if each.code == "outlying_values")
    assert 'The furthest is 115, at "time" = 0.5.' in notice.message


def few_pairs(pairs, effect):
    rng = np.random.default_rng(pairs)
    subject, arm, time = np.indices((pairs, 2, 10)).reshape(3, -1)
    response = rng.normal(size=pairs)[subject] + rng.normal(0, 0.5, len(time))
    response += effect * arm * np.sin(time / 3)
    return pd.DataFrame(
        {"subject": subject, "arm": arm.astype(str), "time": time, "response": response}
    )


@pytest.mark.parametrize("effect", [3, 100, 1e4])
def test_eight_pairs_show_a_huge_effect(effect):
    result = run("mean-plrt", few_pairs(8, effect), n_resamples=9999)
    assert (result.p_value <= 2 / 128, result.p_value_se) == (True, 0)


@pytest.mark.parametrize("test", ROBUST)
def test_a_huge_effect_is_not_absorbed(test):
    table = trial(subjects=16)
    bend = 500 * np.sin(np.pi * table.time) * (1 + (table.arm == "treated"))
    assert alarms(run(test, table.assign(response=table.response + bend), n_resamples=999))


@pytest.mark.parametrize("test", [*ROBUST, "covariate-bootstrap-f"])
def test_a_smallest_p_value_near_alpha_is_warned_of(test):
    (notice,) = (
        each for each in run(test, trial(subjects=6)).warnings if each.code == "few_clusters"
    )
    assert f"only {3 if test == 'mean-plrt' else 6}" in notice.message
    assert "too_few_resamples" in codes(run(test, trial(subjects=30), n_resamples=19))
    assert not {"few_clusters", "too_few_resamples"} & set(codes(run(test, trial(subjects=30))))


def test_the_warning_names_the_small_group_and_follows_alpha():
    table = trial(subjects=40, treated_share=0.15)
    assert 'Group "treated" has only 6' in run("mean-plrt", table).warnings[0].message
    assert "few_clusters" not in codes(run("mean-plrt", table, alpha=0.3))


def test_the_walking_speeds_of_eight_people_differ(real):
    columns = {"subject": "subj", "time": "pct", "response": "y", "group": "speed"}
    assert run_test("mean-plrt", real("ground_force.csv"), **columns).p_value <= 0.03


def test_a_result_counts_each_group_at_the_start_and_at_the_end():
    table = trial(dropout="high-in-one-arm").query("subject > 2 or time > 0")
    attendance = run("mean-bands", table).sample.attendance
    expected = [
        (arm, rows.subject.nunique(), sum(rows.time == 0), sum(rows.time == 1))
        for arm, rows in table.groupby("arm")
    ]
    assert [(g.label, g.subjects, g.at_start, g.at_end) for g in attendance.groups] == expected
    assert expected[1][3] < expected[1][2] < expected[1][1]


def test_on_irregular_times_the_start_and_the_end_last_one_usual_gap():
    table = trial(dropout="high", times="continuous")
    attendance = run("sizer", table).sample.attendance
    assert (attendance.start, attendance.end) == pytest.approx((1 / 7, 6 / 7), abs=0.01)
    (everyone,) = attendance.groups
    assert (everyone.label, everyone.at_end) == (
        None,
        table[table.time >= attendance.end].subject.nunique(),
    )


def test_a_placebo_with_dropout_shows_which_test_it_misleads():
    def study(test, **settings):
        asked = {"dropout": 0.6, "dropout_in": "one-group", "replicates": 20, "seed": 1} | settings
        return run_study(
            "placebo", test, trial(subjects=300), group="arm", **NAMES, **asked
        ).details

    robust = study("mean-plrt", options={"n_resamples": 99, "calibration": "robust"})
    assert "60% of the last group's subjects leave" in robust.description
    assert robust.rates[0].rejections <= 3
    answered, paper = study("mean-l2").rates
    assert (answered.rejections <= 3, paper.rejections >= 10) == (True, True)
    with pytest.raises(DataError, match="needs a placebo with groups"):
        run_study("placebo", "mean-l2", trial(), **NAMES, dropout=0.5, dropout_in="one-group")


@pytest.mark.parametrize("visits", [4, 7, 12])
def test_one_huge_value_is_seen_though_it_drags_its_visit_s_mean(visits):
    table = trial(subjects=40, visits=visits).copy()
    table.loc[5, "response"] = 1e4
    assert "outlying_values" in codes(run("mean-bands", table))


@pytest.mark.parametrize("test", ["mean-bands", "mixed-model", "checkup"])
def test_an_effect_moves_the_headline_s_interval_by_just_its_size(test):
    table = trial(subjects=300, slope_spread=0, treated_fan=1.6, dropout="high")
    shifted = table.assign(response=table.response + 2 * (table.arm == "treated"))
    before, after = (run(test, each, group="arm").effects[0] for each in (table, shifted))
    assert [after.lower, after.upper] == pytest.approx(
        [before.lower + 2, before.upper + 2], abs=1e-3
    )


@pytest.mark.parametrize("design", [{}, {"times": "continuous"}, {"paired": True}])
@pytest.mark.parametrize("kind", ["measured", "censored", "events"])
def test_a_mean_of_zero_can_be_tested_under_dropout(design, kind):
    table = simulate_trial(np.random.default_rng(0), ClinicalDesign(dropout="high", **design))
    low, more = table["response"].quantile(0.2), {"cluster": "pair"} if "paired" in design else {}
    if kind == "censored":
        more["detection_limit"] = low
    elif kind == "events":
        table["response"], more["family"] = table["response"] > low, "binomial"
    result = run_test("mean-plrt", table, null="zero", seed=1, n_resamples=99, **NAMES, **more)
    assert result.reject
