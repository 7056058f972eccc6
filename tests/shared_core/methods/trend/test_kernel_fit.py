import numpy as np
import pytest
from scipy.linalg import fractional_matrix_power
from scipy.optimize import minimize
from scipy.stats import ks_2samp

from shared_core.base.errors import DataError
from shared_core.methods.trend import windows
from shared_core.methods.trend.distances import distribution_distances
from shared_core.methods.trend.kernel_fit import WindowSums, fit_kernel
from shared_core.methods.trend.windows import find_windows, kernel_coordinates
from shared_core.model.covariance.structures import rows_on_grid
from shared_core.model.covariance.woodbury import EffectsCovariance
from shared_core.model.splines import polynomial_columns

FACTORS = [np.array([[1.3]]), np.array([[1.3, 0.0], [-0.4, 0.8]])]


def covariance_of(curves, factor, uneven_noise=False):
    basis = polynomial_columns(curves.scaled_grid, len(factor))
    rows = rows_on_grid(curves, basis)
    return EffectsCovariance(rows, factor, np.exp(2 * curves.scaled_time * uneven_noise))


def smoother_at(windows, covariance):
    return WindowSums(windows, covariance).operator(covariance)


def equation_5(kernel, covariance):
    """Return the paper's estimator as a matrix, from kernel weights of shape (points, rows)."""
    weights = (np.sqrt(kernel) @ np.linalg.inv(covariance)) * np.sqrt(kernel)
    return weights / weights.sum(axis=1, keepdims=True)


def epanechnikov(values, bandwidth):
    return np.maximum(1 - ((values[:, None] - values) / bandwidth) ** 2, 0)


@pytest.mark.parametrize("factor", FACTORS)
def test_even_noise_is_whitened_by_the_symmetric_root(simulated, as_curves, dense, factor):
    covariance = covariance_of(as_curves(simulated(subjects=12, visits=2)), factor)
    white = covariance.whiten(np.eye(len(covariance.noise)))
    assert white == pytest.approx(fractional_matrix_power(dense(covariance), -0.5))


@pytest.mark.parametrize("factor", FACTORS)
@pytest.mark.parametrize("uneven_noise", [False, True])
def test_smoother_is_equation_5_with_a_product_kernel(
    simulated, as_curves, dense, factor, uneven_noise
):
    curves = as_curves(simulated(subjects=10), covariates=["dose", "arm"])
    covariance = covariance_of(curves, factor, uneven_noise)
    dose, arm = (curves.covariates[name].values for name in ("dose", "arm"))
    kernel = epanechnikov(curves.time, 0.7) * (arm[:, None] == arm)
    kernel *= epanechnikov(dose, 3 * 100**-0.3 * dose.std(ddof=1) / 0.6**0.5)
    found = find_windows(kernel_coordinates(curves, 0.7))
    fast = (found.to_rows @ smoother_at(found, covariance)).toarray()
    assert np.allclose(fast, equation_5(kernel, dense(covariance)), atol=1e-9)


@pytest.mark.parametrize("factor", FACTORS)
def test_three_steps_maximise_the_dense_likelihood(simulated, as_curves, dense, factor):
    curves = as_curves(simulated(subjects=12, visits=5, slope_sd=0.4, effect=0.3))
    y, kernel, free = curves.response, epanechnikov(curves.time, 0.6), np.tril_indices(len(factor))

    def deviance(entries):
        trial = np.zeros_like(factor)
        trial[free] = entries
        matrix = dense(covariance_of(curves, trial))
        rest = y - equation_5(kernel, matrix) @ y
        return len(y) * np.log(rest @ np.linalg.solve(matrix, rest)) + np.linalg.slogdet(matrix)[1]

    found = find_windows(kernel_coordinates(curves, 0.6))
    fit = fit_kernel(curves, found, y, factor)
    best = minimize(deviance, factor[free], method="Nelder-Mead")
    assert deviance(fit.covariance.loadings[free]) == pytest.approx(best.fun, abs=1e-3)


@pytest.mark.parametrize("covariates", [[], ["dose"]])
def test_lattice_is_close_to_the_estimate_at_every_row(
    simulated, as_curves, monkeypatch, covariates
):
    curves = as_curves(simulated(subjects=200, times="uniform"), covariates=covariates)
    covariance = covariance_of(curves, FACTORS[0])

    def estimate():
        found = find_windows(kernel_coordinates(curves, 0.8))
        return found.interpolated, found.to_rows @ (
            smoother_at(found, covariance) @ curves.response
        )

    interpolated, fast = estimate()
    monkeypatch.setattr(windows, "MAX_EXACT", curves.n_rows)
    also_interpolated, exact = estimate()
    assert (interpolated, also_interpolated) == (True, False)
    assert np.sqrt(np.mean((fast - exact) ** 2)) < 0.02 * 0.3


def test_rows_at_one_place_each_count_against_the_memory(monkeypatch):
    places = np.random.default_rng(0).uniform(0, 2, (50, 1))
    monkeypatch.setattr(windows, "MAX_PAIRS", 5000)
    assert not find_windows(places).interpolated
    repeated = find_windows(places.repeat(10, axis=0))
    assert repeated.interpolated
    assert repeated.weights.nnz <= 5000


def test_windows_that_cannot_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr(windows, "MAX_PAIRS", 1000)
    with pytest.raises(DataError, match="fewer numeric covariates"):
        find_windows(np.random.default_rng(0).uniform(0, 2, (500, 3)))


def test_distances_equal_their_definitions():
    free, null = np.random.default_rng(0).normal(size=(2, 150, 4)) * [[[1.0]], [[1.4]]]
    for found, a, b in zip(distribution_distances(free, null), free.T, null.T, strict=True):
        gap = np.mean(a[:, None] <= b, axis=0) - np.mean(b[:, None] <= b, axis=0)
        assert found == pytest.approx([np.sum(gap**2), 150**0.5 * ks_2samp(a, b).statistic])
