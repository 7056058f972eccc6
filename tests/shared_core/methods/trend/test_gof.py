import numpy as np
import pytest
from scipy.linalg import fractional_matrix_power
from scipy.stats import ks_2samp, norm

from shared_core.analysis import run_test
from shared_core.base.errors import DataError
from shared_core.methods.trend import gof
from shared_core.methods.trend.kernel_fit import WindowSums
from tests.shared_core.notices import codes

TEST = "mixed-model-gof"


def test_progesterone_matches_the_paper(on_progesterone):
    result = on_progesterone(TEST, bandwidth=2, calibration="published")
    details = result.details
    assert details.coefficients == pytest.approx([-0.215, 0.267, 0.011, -0.002], abs=5e-4)
    assert max(details.p_cvm, details.p_ks) < 0.02
    assert [trial.bandwidth for trial in details.sensitivity] == [1, 4]
    assert "published_calibration" in codes(result)


@pytest.mark.parametrize("random", ["intercept", "slope"])
def test_child_growth_is_not_linear(real, random):
    columns = {"subject": "subject", "time": "day", "response": "height"}
    options = {"random": random, "n_resamples": 99, "sensitivity": False}
    assert run_test(TEST, real("child_growth.csv"), seed=1, **columns, **options).p_value == 0.01


@pytest.mark.parametrize("random", ["intercept", "slope"])
def test_published_statistics_equal_dense_algebra(simulated, as_curves, dense, random):
    curves = as_curves(simulated(subjects=10, effect=0.2, slope_sd=0.3))
    options = gof.check(curves, gof.TrendGofOptions(random=random, calibration="published"))
    comparison = gof.prepare(curves, options).comparison
    trend, kernel = comparison.trend, comparison.kernels[0]
    smoother = (
        kernel.windows.to_rows
        @ WindowSums(kernel.windows, kernel.covariance).operator(kernel.covariance)
    ).toarray()
    white = fractional_matrix_power(dense(kernel.covariance), -0.5)
    inverse = np.linalg.inv(dense(trend.covariance))
    x = np.vander(curves.time, 2)

    errors = np.column_stack([trend.residuals, np.random.default_rng(0).normal(0, 0.5, 100)])
    for found, y in zip(comparison.statistics(errors), trend.fitted + errors.T, strict=True):
        fitted = x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y)
        effects = (np.eye(100) - trend.covariance.noise[0] * inverse) @ (y - fitted)
        free, null = white @ (y - smoother @ y), white @ (y - smoother @ (fitted + effects))
        gap = np.mean(free[:, None] <= null, axis=0) - np.mean(null[:, None] <= null, axis=0)
        assert found[:2] == pytest.approx([np.sum(gap**2), 10 * ks_2samp(free, null).statistic])


def test_robust_statistics_are_the_distances_that_the_smoothed_departure_makes(
    simulated, as_curves, dense
):
    curves = as_curves(simulated(subjects=60, visits=6, sizes="equal", times="grid", effect=0.1))
    comparison = gof.prepare(curves, gof.check(curves, gof.TrendGofOptions())).comparison
    trend, windows = comparison.departure.trend, comparison.windows
    # With complete curves on a few shared times, the likelihood's mean is the plain one.
    means = (np.bincount(curves.grid_index, trend.response) / 60)[curves.grid_index]
    departure = means - np.polyval(np.polyfit(curves.time, means, 1), curves.time)
    smooth = windows.to_rows @ (windows.weights @ departure / windows.weights.sum(axis=1))
    shifts = fractional_matrix_power(dense(trend.covariance), -0.5) @ smooth / trend.fit.scale
    levels = np.linspace(-8, 8, 1601)
    both_ways = np.concatenate([shifts, -shifts])
    gap = norm.cdf(levels[:, None] - both_ways).mean(axis=1) - norm.cdf(levels)
    expected = [360 * np.trapezoid(gap**2, norm.cdf(levels)), 360**0.5 * np.abs(gap).max()]
    assert comparison.flips.observed[:2] == pytest.approx(expected, rel=0.1)


def test_the_robust_statistic_ignores_the_true_coefficients(run, simulated):
    table = simulated()
    steep = table.assign(y=table.y + 300 * table.x)
    assert run(TEST, steep).statistic == pytest.approx(run(TEST, table).statistic, rel=1e-4)


@pytest.mark.parametrize(
    "design",
    [{"rounding": 0.5}, {"noise": "skewed"}, {"slope_sd": 0.6}],
    ids=["rounded", "skewed", "unmodelled slope"],
)
def test_robust_p_values_are_not_small_on_untidy_true_nulls(run, simulated, design):
    grid = {"subjects": 150, "visits": 4, "sizes": "equal", "times": "grid"}
    options = {"n_resamples": 39, "sensitivity": False}
    found = [run(TEST, simulated(seed, **grid, **design), **options).p_value for seed in range(40)]
    assert 0.36 < np.mean(found) < 0.66
    assert np.sum(np.array(found) <= 0.05) <= 6


def test_a_missing_covariate_term_is_found(run, simulated):
    table = simulated(subjects=60).assign(y=lambda t: t.y + 0.2 * t.dose**2)
    assert run(TEST, table, covariates=["dose"], sensitivity=False).p_value == 0.01
    assert run(TEST, table, covariates=["dose", "dose^2"], sensitivity=False).p_value > 0.05


def test_a_missing_interaction_with_a_factor_is_found(run, simulated):
    tables = [simulated(seed, subjects=40) for seed in range(7)]
    tables = [t.assign(y=t.y + 0.4 * t.x * (t.arm == "treated")) for t in tables]

    def p_values(*terms):
        return [run(TEST, t, covariates=list(terms), sensitivity=False).p_value for t in tables]

    assert set(p_values("arm")) == {0.01}
    assert np.median(p_values("arm", "arm:x")) > 0.15


@pytest.mark.parametrize("calibration", ["robust", "published"])
def test_local_variance_follows_the_noise(run, simulated, calibration):
    table = simulated(subjects=200, times="grid", sizes="equal", noise_sd=0.001)
    table["y"] += np.random.default_rng(1).normal(0, 0.2 + 0.3 * table.x)
    result = run(TEST, table, variance="local", calibration=calibration, sensitivity=False)
    noise = result.details.noise_curve
    # A local constant is biased at the two ends.
    assert noise.y[1:-1] == pytest.approx(0.2 + 0.3 * np.array(noise.x[1:-1]), rel=0.15)
    assert result.p_value > 0.01


def test_sensitivity_repeats_the_test_and_leaves_its_answer(run, simulated):
    table = simulated(effect=0.1, times="uniform")
    full = run(TEST, table, statistic="ks")
    assert (full.statistic, full.p_value) == (full.details.ks, full.details.p_ks)
    assert run(TEST, table, statistic="ks", sensitivity=False).p_value == full.p_value
    for trial in full.details.sensitivity:
        assert run(TEST, table, statistic="ks", bandwidth=trial.bandwidth).p_value == trial.p_value


def test_the_kernel_curve_follows_the_true_trend(run, simulated):
    details = run(TEST, simulated(subjects=300, effect=0.5, times="uniform")).details
    x = np.array(details.kernel_curve.x[10:-10])
    assert details.interpolated
    assert details.kernel_curve.y[10:-10] == pytest.approx(
        1 + (x + np.sin(np.pi * x)) / 2, abs=0.07
    )
    assert details.kernel_distribution.y[-1] == details.null_distribution.y[-1] == 1


def test_the_default_bandwidth_is_the_rule_widened_over_gaps(run, simulated):
    table = simulated(times="uniform")
    rule = 3 * 200**-0.3 * table.x.std() / 0.6**0.5
    assert run(TEST, table).details.bandwidth == pytest.approx(rule)

    table = simulated(subjects=400, times="uniform")
    table.loc[table.x > 1.94, "x"] += 20
    result = run(TEST, table, sensitivity=False)
    assert 10 < result.details.bandwidth < 12
    assert "bandwidth_widened" in codes(result)


def test_many_numeric_covariates_empty_the_windows_and_get_a_warning(run, simulated):
    table = simulated()
    table[list("abcde")] = np.random.default_rng(1).normal(size=(200, 5))
    assert "sparse_windows" in codes(run(TEST, table, covariates=list("abcde")))
    assert "sparse_windows" not in codes(run(TEST, table, covariates=["a"]))


def test_one_stray_time_leaves_a_bandwidth_usable(run, simulated):
    table = simulated(times="uniform")
    table.loc[0, ["x", "y"]] += 10
    assert run(TEST, table, bandwidth=0.5).details.bandwidth == 0.5


@pytest.mark.parametrize(
    ("options", "code", "advice"),
    [
        ({"bandwidth": 0.25}, "empty_window", "Set bandwidth above 0.25"),
        ({"bandwidth": 1e300}, "bandwidth_too_wide", "leave it out"),
        ({"calibration": "published", "cluster": "pair"}, "cluster_unsupported", "robust"),
    ],
)
def test_refusals_say_what_to_change(run, simulated, options, code, advice):
    table = simulated(visits=5, sizes="equal", times="grid").assign(pair=lambda t: t.subject // 2)
    with pytest.raises(DataError, match=advice) as caught:
        run(TEST, table, **options)
    assert caught.value.code == code
