"""The one estimator of curves against plain twins, through the tests that report it."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ttest_ind, ttest_rel

from shared_core import run_test
from shared_core.data.columns import Columns, Needs
from shared_core.inference import coefficient_curves as estimators
from shared_core.model.covariates import columns_with_group, model_columns
from shared_core.tables.build import build_curves

NAMES = {"subject": "id", "time": "t", "response": "y"}


def smooth_curves(subjects=30, times=41, seed=0):
    """Curves that vary in three directions, with almost no noise, about a sharp peak."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, times)
    own = rng.normal(size=(subjects, 3)) @ [np.ones(times), np.sin(5 * t), t**2]
    y = 20 * np.exp(-(((t - 0.2) / 0.04) ** 2)) + own + 0.01 * rng.normal(size=own.shape)
    who = np.repeat(np.arange(subjects), times)
    table = pd.DataFrame({"id": who, "t": np.tile(100 * t, subjects), "y": y.ravel()})
    return table.assign(arm=np.where(who % 2, "b", "a"), age=rng.normal(60, 8, subjects)[who])


def bump(table, at=40):
    return 4 * np.exp(-(((table.t - at) / 5) ** 2))


def least_squares(table, design, time="t", response="y"):
    """Return shape (times, columns), the intercept first."""
    rows = np.column_stack([np.ones(len(table)), design, table[response]]).astype(float)
    parts = (rows[table[time] == each] for each in np.unique(table[time]))
    return np.array([np.linalg.lstsq(part[:, :-1], part[:, -1])[0] for part in parts])


def estimator_of(table, covariates, **columns):
    needs = Needs(covariates="required", cluster="optional")
    curves = build_curves(table, Columns(covariates=covariates, **NAMES, **columns), needs, ())
    return estimators.coefficient_curves(curves, model_columns(curves))


@pytest.mark.parametrize("test", ["covariate-score", "covariate-bootstrap-f"])
def test_on_a_complete_grid_the_curves_are_least_squares_at_each_time(test):
    table = smooth_curves()
    table["y"] += bump(table) * (table.arm == "b")
    table["load"] = np.random.default_rng(1).normal(size=len(table))
    result = run_test(test, table, covariates=["arm", "age", "load"], n_resamples=19, **NAMES)
    twin = least_squares(table, np.column_stack([table.arm == "b", table.age, table.load]))[:, 1:]
    assert np.transpose([each.y for each in result.details.effects]) == pytest.approx(twin)
    assert [each.estimate for each in result.effects] == pytest.approx(twin.mean(axis=0))


@pytest.mark.parametrize(
    ("file", "subject", "time", "response", "covariates"),
    [
        ("weather.csv", "station", "day", "temp", ["region"]),
        ("knee.csv", "subject", "pct", "knee", ["sex", "pain"]),
        ("gait.csv", "subject", "cycle", "knee", ["hip"]),
        ("dti.csv", "subject", "position", "fa", ["group", "sex"]),
    ],
)
def test_real_curves_match_their_plain_twin(real, file, subject, time, response, covariates):
    table = real(file).dropna()
    names = {"subject": subject, "time": time, "response": response, "covariates": covariates}
    found = run_test("covariate-score", table, n_resamples=19, term_table=False, **names).details
    design = pd.get_dummies(table[covariates], drop_first=True)
    twin = least_squares(table, design, time, response)[:, 1:]
    assert np.transpose([each.y for each in found.effects]) == pytest.approx(twin)


def test_the_average_s_interval_is_that_of_a_t_test_of_the_subjects_means():
    table = smooth_curves()
    means = table.groupby(["arm", "id"]).y.mean()
    for cluster, twin in ((None, ttest_ind), ("pair", ttest_rel)):
        paired = table.assign(pair=table.id // 2)
        (effect,) = run_test("mean-bands", paired, group="arm", cluster=cluster, **NAMES).effects
        expected = twin(means["b"], means["a"]).confidence_interval()
        assert (effect.lower, effect.upper) == pytest.approx(expected, rel=0.01)


def test_the_fast_path_agrees_with_the_fit_and_its_sandwich(monkeypatch):
    table, weights = smooth_curves(60, 8), np.array([0, 1, 0.0])
    table["y"] += np.random.default_rng(2).normal(size=len(table))
    fast = estimator_of(table, ["arm", "age"])
    monkeypatch.setattr(estimators, "_suits_least_squares", lambda *_, **__: False)
    slow = estimator_of(table, ["arm", "age"])
    assert (fast.kind, slow.kind) == ("least-squares", "likelihood")
    one, other = fast.curve(weights), slow.curve(weights)
    assert one.values == pytest.approx(other.values)
    assert one.se == pytest.approx(other.se, rel=0.02)
    assert one.df == pytest.approx(other.df, rel=0.1)


@pytest.mark.parametrize("times", [21, 61])
def test_dropout_moves_no_part_of_a_sharp_effect(times):
    table = smooth_curves(40, times)
    table["y"] += bump(table) * (table.arm == "b")
    leaves = (table.groupby("id").y.transform("first") > 0.5) & (table.arm == "b") & (table.t > 70)
    estimator = estimator_of(table[~leaves], ["arm"])
    curve, twin = estimator.curve(np.array([0, 1.0])), least_squares(table, table.arm == "b")[:, 1]
    plain = least_squares(table[~leaves], table[~leaves].arm == "b")[:, 1]
    assert estimator.kind == "likelihood"
    assert np.abs(curve.values - twin).max() < 0.1 < np.abs(plain - twin).max() / 4


def test_times_that_are_off_schedule_give_the_schedule_s_curves():
    rng, nominal = np.random.default_rng(0), np.tile([0.25, 0.5, 1, 2, 4, 8, 12, 24], 24)
    who, actual = np.repeat(np.arange(24), 8), nominal + rng.normal(0, 0.02, 192)
    own = rng.lognormal(0, 0.2, 24)[who]
    y, planned = (20 * (np.exp(-t / 5) - np.exp(-2 * t)) * own for t in (actual, nominal))
    table = pd.DataFrame({"id": who, "t": actual, "y": y + rng.normal(0, 0.1, 192), "arm": who % 2})
    details = run_test("mean-plrt", table, group="arm", n_resamples=19, **NAMES).details
    (found,) = details.differences
    twin = least_squares(table.assign(t=nominal, y=planned), table.arm)[:, 1]
    assert details.estimator == "penalised-splines"
    known = ~np.isnan(values := np.array(found.y, float))
    expected = np.interp(found.x, nominal[:8], twin)
    errors = np.abs(values - expected)[known]
    assert errors.mean() < 0.1 < twin.max() - twin.min()
    assert errors.max() < 0.5


def test_sparse_curves_keep_a_clear_bump_and_do_not_depend_on_the_coding():
    table = smooth_curves(400, 101).sample(2000, random_state=0)
    table["y"] += bump(table, 60) * (table.arm == "b")
    usual = estimator_of(table, ["arm", "age"]).curve(np.array([0, 1, 0.0]))
    turned = estimator_of(table.assign(age=12 * table.age), ["age", "arm"], levels={"arm": [*"ba"]})
    truth = bump(pd.DataFrame({"t": usual.times}), 60).to_numpy()
    assert np.nanmax(np.abs(usual.values - truth)) < 0.6
    assert turned.curve(np.array([0, 0, -1.0])).values == pytest.approx(
        usual.values, nan_ok=True, abs=1e-4
    )


def test_bone_growth_peaks_where_mgcv_puts_it(real):
    names = {"subject": "idnum", "time": "age", "response": "rspnbmd", "group": "sex"}
    details = run_test("mean-bands", real("bone.csv"), seed=1, **names).details
    for mean, (height, age) in zip(details.means, [(0.096, 12.2), (0.074, 14.1)], strict=True):
        values = np.array(mean.y, float)
        assert np.nanmax(values) == pytest.approx(height, abs=0.006)
        assert mean.x[np.nanargmax(values)] == pytest.approx(age, abs=0.6)
    (early, late) = details.intervals
    assert 10 < early[0] < 11.7 < early[1] < 13 < 14 < late[0] < 16 < late[1] < 17.5


@pytest.mark.parametrize("test", ["mean-bands", "checkup"])
def test_an_adjustment_follows_a_covariate_whose_effect_changes(test):
    table = smooth_curves(40, 41)
    table["age"] += 10 * (table.arm == "b")
    table["y"] += bump(table) * table.age / 10 + np.random.default_rng(3).normal(0, 0.3, len(table))
    result = run_test(test, table, group="arm", covariates=["age"], seed=1, **NAMES)
    twin = least_squares(table, np.column_stack([table.arm == "b", table.age]))[:, 1]
    assert result.effects[0].estimate == pytest.approx(twin.mean())
    if test == "checkup":
        assert 'no clear evidence that the groups of "arm" differ' in result.conclusion
    else:
        assert result.details.differences[0].y == pytest.approx(twin)
        assert not result.details.intervals


@pytest.mark.parametrize("test", ["score", "quasi-f", "bootstrap-f", "lme"])
def test_a_main_effect_beside_an_interaction_is_taken_at_the_mean(test):
    table = smooth_curves(40, 9)
    table["y"] += 0.5 * (table.age - table.age.mean()) * (table.arm == "b")
    settings = {"covariates": ["arm", "age", "arm:age"], "tested": ["arm"], "seed": 1, **NAMES}
    result = run_test(f"covariate-{test}", table, **settings)
    age, is_b = table.age - table.age.mean(), table.arm == "b"
    twin = least_squares(table, np.column_stack([is_b, age, is_b * age]))[:, 1]
    assert result.effects[0].estimate == pytest.approx(twin.mean())
    assert result.p_value > 0.01


def test_a_time_at_which_nothing_varies_is_no_discovery():
    table = smooth_curves(20, 11)
    table.loc[table.t > 60, "y"] = 0.1
    (band,) = run_test("mean-bands", table, group="arm", seed=1, **NAMES).details.bands
    assert band.curve.upper[-1] == pytest.approx(0, abs=1e-8)
    assert not band.intervals


def test_a_visit_that_one_subject_of_an_arm_attends_has_no_estimate():
    table = smooth_curves(30, 6)
    table["y"] += np.random.default_rng(4).normal(size=len(table))
    table = table[(table.t < 100) | (table.arm == "a") | (table.id == 1)]
    (found,) = run_test("mean-bands", table, group="arm", **NAMES).details.differences
    assert [value is None for value in found.y] == [False] * 5 + [True]


def test_a_visit_that_few_attend_has_few_degrees_of_freedom():
    who, time = np.indices((120, 9)).reshape(2, -1)
    values = np.random.default_rng(0).normal(size=len(who))
    table = pd.DataFrame({"id": who, "t": time, "arm": who % 2, "y": values})
    table = table[(time != 2) | (who < 8)]
    curves = build_curves(
        table, Columns(subject="id", time="t", response="y", group="arm"), Needs(group="required")
    )
    estimator = estimators.coefficient_curves(curves, columns_with_group(curves))
    df = estimator.curve(np.array([0.0, 1.0])).df
    assert df[2] == pytest.approx(6, abs=1)
    assert np.delete(df, 2).min() > 100
