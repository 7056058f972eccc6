import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shared_core.catalogue import METHODS
from shared_core.data.columns import Columns, Needs
from shared_core.model.covariates import model_columns
from shared_core.simulation.covariance import CovarianceDesign, simulate_covariance
from shared_core.studies.pilot import SUPPORT, Pilot
from shared_core.studies.pilot_mean import tests_the_mean as is_about_the_mean
from shared_core.studies.pilot_visits import VisitPlan, with_complete_covariates
from shared_core.tables.build import build_curves

ANYTHING = Needs(group="optional", cluster="optional", covariates="optional", covariate_gaps=True)
TIMES = np.linspace(-1, 1, 9)


def curves_of(table, **parts):
    columns = Columns(subject="subject", time="time", response="response", **parts)
    return build_curves(table, columns, ANYTHING)


def pilot_of(curves, test, basis=None, **options):
    method = METHODS[test]
    return Pilot(curves, method.check(curves, method.options(**options)), basis)


def sparse(subjects=40, visits=5, seed=0, **settings):
    design = CovarianceDesign(subjects=subjects, visits=visits, **settings)
    return simulate_covariance(np.random.default_rng(seed), design)


def trial(subjects=300, seed=0):
    """A third are treated and gain 2 t², `x` has the coefficient 1 + t, and `z` has 0.5."""
    rng = np.random.default_rng(seed)
    subject, time = np.repeat(np.arange(subjects), len(TIMES)), np.tile(TIMES, subjects)
    treated, (x, z, noise) = subject % 3 == 0, rng.standard_normal((3, len(time)))
    level = rng.standard_normal(subjects)[subject]
    return pd.DataFrame(
        {"subject": subject, "time": time, "arm": np.where(treated, "b", "a"), "x": x, "z": z}
    ).assign(
        response=10 + np.sin(2 * time) + 2 * treated * time**2 + level + noise / 2,
        with_covariates=lambda table: table["response"] + (1 + time) * x + z / 2,
    )


def draw(pilot, subjects, effect, visits=None):
    return pilot.sampler(subjects, visits or pilot.visits, effect)(np.random.default_rng(1))


def schedules(curves):
    return sorted(tuple(times) for times in np.split(curves.time, curves.starts[1:]))


def test_twice_the_subjects_repeat_each_schedule_twice():
    curves = curves_of(sparse())
    doubled = VisitPlan(curves, 80, 5).draw(np.random.default_rng(0))
    assert schedules(doubled) == sorted(2 * schedules(curves))


def test_twice_the_visits_keep_the_old_ones_and_add_times_that_others_had():
    curves = curves_of(sparse())
    doubled = VisitPlan(curves, 40, 10).draw(np.random.default_rng(0))
    assert set(doubled.sizes) == {10}
    assert not len(doubled.repeats_a_time)
    assert set(doubled.grid) == set(curves.grid)
    assert all(any(set(old) < set(new) for new in schedules(doubled)) for old in schedules(curves))


@given(st.integers(3, 90), st.floats(1, 120), st.booleans())
def test_a_layout_has_the_size_that_was_asked_for(subjects, visits, common):
    curves = curves_of(trial(12) if common else sparse())
    drawn = VisitPlan(curves, subjects, visits).draw(np.random.default_rng(0))
    assert drawn.n_subjects == subjects
    assert np.abs(drawn.sizes - visits).max() < 1
    assert not len(drawn.repeats_a_time)
    assert curves.grid[0] <= drawn.grid[0] <= drawn.grid[-1] <= curves.grid[-1]
    assert drawn.design == "common" or not common


def test_a_finer_grid_keeps_the_dropout_the_groups_shares_and_a_covariate_of_time():
    table = trial(30).assign(day=lambda table: 7 * table["time"])
    table = table[(table["subject"] % 2 == 0) | (table["time"] <= 0)]
    curves = curves_of(table, group="arm", covariates=["day", "x"])
    drawn = VisitPlan(curves, 45, 3 * 7).draw(np.random.default_rng(0))
    assert np.bincount(drawn.group_of_curve).tolist() == [30, 15]
    assert len(drawn.grid) == 27
    ends = np.maximum.reduceat(drawn.time, drawn.starts)
    assert np.unique(ends) == pytest.approx([1 / 13, 1])
    assert drawn.covariates["day"].values == pytest.approx(7 * drawn.time)
    assert set(drawn.covariates["x"].values) <= set(table["x"])


def test_a_gap_takes_the_subjects_nearest_record_and_a_subject_with_none_is_left_out():
    table = pd.DataFrame(
        {
            "subject": np.repeat([1, 2, 3], 3),
            "time": [0, 1, 5] * 3,
            "response": [1, 2, None, 4, 5, 6, 7, 8, 9],
            "x": [None, None, 30, 10, None, 20, None, None, None],
        }
    )
    filled = with_complete_covariates(curves_of(table, covariates=["x"]))
    found = dict(zip(filled.response, filled.covariates["x"].values, strict=True))
    assert found == {1: 30, 2: 30, 4: 10, 5: 10, 6: 20}


@pytest.mark.parametrize("effect", [0, 0.5, 1])
def test_the_effect_scales_the_difference_between_groups(effect):
    drawn = draw(pilot_of(curves_of(trial(), group="arm"), "mean-plrt"), 9000, effect)
    table = drawn.as_matrix(drawn.response)
    control, treated = (table[drawn.group_of_curve == group] for group in (0, 1))
    difference = treated.mean(axis=0) - control.mean(axis=0)
    assert difference == pytest.approx(effect * 2 * TIMES**2, abs=0.08 + 0.3 * effect)
    assert difference[0] - difference[4] == pytest.approx(2 * effect, abs=0.15)
    assert np.cov(control.T) == pytest.approx(1 + np.eye(9) / 4, abs=0.2)


def test_no_effect_removes_the_tested_covariate_and_keeps_the_other():
    table = trial().assign(response=lambda table: table["with_covariates"])
    pilot = pilot_of(curves_of(table, covariates=["x", "z"]), "covariate-score", tested=["x"])
    for effect in (0, 1):
        drawn = draw(pilot, 1500, effect)
        x, z = model_columns(drawn).values.T
        columns = np.column_stack([x, x * drawn.time, z, np.eye(9)[drawn.grid_index]])
        slopes = np.linalg.lstsq(columns, drawn.response)[0][:3]
        assert slopes == pytest.approx([effect, effect, 0.5], abs=0.1)


@pytest.mark.parametrize(
    ("test", "options", "degree"),
    [
        ("mixed-model-gof", {"degree": 2}, 2),
        ("mean-l2", {"null": "linear"}, 1),
        ("mean-plrt", {}, 0),
    ],
)
def test_no_effect_leaves_a_mean_of_the_null_shape(test, options, degree):
    pilot = pilot_of(curves_of(trial()), test, **options)

    def misfit(effect):
        drawn = draw(pilot, 4000, effect)
        mean = drawn.as_matrix(drawn.response).mean(axis=0)
        return np.abs(mean - np.polyval(np.polyfit(TIMES, mean, degree), TIMES)).max()

    assert misfit(0) < 0.03 < 0.15 < misfit(1)


def test_no_effect_can_leave_a_mean_of_zero_or_a_nonlinear_trend():
    drawn = draw(pilot_of(curves_of(trial(60)), "mean-plrt", null="zero"), 3000, 0)
    assert drawn.response.mean() == pytest.approx(0, abs=0.08)

    table = trial(60).assign(response=lambda t: t["z"] / 10 + 5 / (1 + np.exp(-4 * t["time"])))
    drawn = draw(pilot_of(curves_of(table), "mixed-model-cusum", curve="logistic"), 500, 0)
    mean = drawn.as_matrix(drawn.response).mean(axis=0)
    assert mean == pytest.approx(5 / (1 + np.exp(-4 * TIMES)), abs=0.06)


def test_the_covariance_is_recovered_and_the_effect_scales_its_bend():
    pilot = pilot_of(curves_of(sparse(1000, 8, effect=2)), "covariance-bootstrap")
    t = SUPPORT[:, None]
    assert pilot.covariance_basis == 3
    truth = 1 - (t + t.T) / 2 + t * t.T + 4 * (t * t.T) ** 2
    assert pilot.variation.own == pytest.approx(truth, rel=0.15, abs=0.2)
    assert pilot.variation.noise_variance == pytest.approx(1, abs=0.06)

    def bend(effect):
        drawn = draw(pilot, 1500, effect, visits=16)
        powers = np.vander(drawn.time, 3).reshape(1500, 16, 3)
        inverse = np.linalg.inv(powers.mT @ powers)
        squares = (inverse @ powers.mT @ drawn.response.reshape(1500, 16, 1))[:, 0, 0]
        return squares.var() - pilot.variation.noise_variance * inverse[:, 0, 0].mean()

    assert [bend(0), bend(0.5), bend(1)] == pytest.approx([0, 2, 4], abs=0.45)


def test_no_effect_leaves_a_stationary_covariance():
    table = trial(60).query("arm == 'a'")
    table = table.assign(response=table["response"] + 2 * table["time"] * np.sin(table["subject"]))
    pilot = pilot_of(curves_of(table), "covariance-bootstrap", null="exponential")

    def unevenness(effect):
        drawn = draw(pilot, 4000, effect)
        variances = drawn.as_matrix(drawn.response).var(axis=0)
        return variances.max() / variances.min()

    assert unevenness(0) < 1.12 < 1.5 < unevenness(1)


def paired(pairs):
    table = trial(2 * pairs).assign(pair=lambda table: table["subject"] // 2)
    table["response"] += 2 * np.random.default_rng(5).standard_normal(pairs)[table["pair"]]
    return curves_of(table.assign(arm=table["subject"] % 2), group="arm", cluster="pair")


def test_pairs_stay_pairs_and_keep_what_they_share():
    curves = paired(100)
    drawn = draw(pilot_of(curves, "mean-plrt"), 4000, 1)
    assert (drawn.n_subjects, drawn.n_clusters, drawn.is_paired) == (4000, 2000, True)

    def correlation(of):
        return np.corrcoef(of.sum_by_curve(of.response).reshape(-1, 2).T)[0, 1]

    assert correlation(drawn) == pytest.approx(correlation(curves), abs=0.05)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize(
    ("test", "parts"), [("mean-plrt", {"group": "arm"}), ("covariance-direct", {})]
)
def test_units_change_nothing_but_the_units(test, parts, scale):
    table = trial(30)
    other = table.assign(response=scale * table["response"], time=1.7e9 + 86400 * table["time"])
    plain, scaled = (draw(pilot_of(curves_of(t, **parts), test), 20, 0.5) for t in (table, other))
    assert scaled.response / scale == pytest.approx(plain.response, abs=1e-3)


def test_every_family_but_the_covariance_tests_restricts_the_mean():
    for name in ("mean-l2", "mean-plrt", "covariate-lme", "mixed-model-cusum"):
        assert is_about_the_mean(METHODS[name].options())
    for name in METHODS:
        if name.startswith("covariance-"):
            assert not is_about_the_mean(METHODS[name].options())
