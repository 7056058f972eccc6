import numpy as np
import pytest

from shared_core.methods.trend import cusum
from tests.shared_core.notices import codes

TEST = "mixed-model-cusum"


def test_statistic_and_resamples_equal_pan_and_lins_formulas(run, simulated, as_curves, dense):
    table = simulated(subjects=15, visits=4, slope_sd=0.3).round({"x": 1})
    curves = as_curves(table)
    prepared = cusum.prepare(
        curves, cusum.TrendCusumOptions(degree=2, random="slope", calibration="published")
    )
    x, inverse = np.vander(curves.time, 3), np.linalg.inv(dense(prepared.trend.covariance))
    to_coefficients = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    residuals = curves.response - x @ to_coefficients @ curves.response
    below = (curves.time <= curves.grid[:, None]) / np.sqrt(15)

    result = run(TEST, table, degree=2, random="slope", calibration="published")
    assert result.statistic == pytest.approx(np.abs(below @ residuals).max())
    assert result.details.location == curves.grid[np.argmax(np.abs(below @ residuals))]

    multipliers = np.random.default_rng(5).standard_normal((15, 7))
    paths = (below - below @ x @ to_coefficients) @ (multipliers[curves.curve] * residuals[:, None])
    found = cusum.resample(prepared, np.random.default_rng(5), 7)
    assert found[:, 0] == pytest.approx(np.abs(paths).max(axis=0))


def test_the_robust_path_sums_the_estimated_means_departure(run, simulated):
    table = simulated(subjects=40, visits=6, sizes="equal", times="grid", effect=0.2)
    # With complete curves on a few shared times, the likelihood's mean is the plain one.
    means = table.groupby("x").y.mean()
    departure = means - np.polyval(np.polyfit(means.index, means, 1), means.index)
    assert run(TEST, table).details.path.y == pytest.approx(40**0.5 * np.cumsum(departure.values))


def test_it_names_the_covariate_whose_form_is_wrong(run, simulated):
    table = simulated(subjects=80).assign(y=lambda t: t.y + 0.2 * t.dose**2)
    result = run(TEST, table, covariates=["dose"])
    assert (result.p_value, result.details.column) == (0.01, "dose")
    assert max(np.abs(result.details.path.y)) == result.statistic


def test_few_subjects_get_a_warning(run, simulated):
    def warned(subjects, calibration):
        result = run(TEST, simulated(subjects=subjects), calibration=calibration)
        return "few_clusters" in codes(result)

    assert [warned(12, "published"), warned(6, "robust")] == [True, True]
    assert [warned(50, "published"), warned(12, "robust")] == [False, False]
