"""The bootstrap's fast path against explicit pairs and dense likelihoods."""

import numpy as np
import pytest
from scipy.optimize import minimize

from shared_core.data.assemble import assemble_curves
from shared_core.methods.covariance.bootstrap_fit import BootstrapFit
from shared_core.methods.covariance.effects import shuffle_effects
from shared_core.methods.covariance.noise_variance import unbiased_noise_variance
from shared_core.methods.covariance.schema import EFFECTS, CovarianceBootstrapOptions
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.covariance.noise import Noise
from shared_core.model.covariance.stationary import POWERS, Stationary, batches_of
from shared_core.model.fit import EXACT, fit_model
from shared_core.model.splines import Spline
from shared_core.simulation.covariance import CovarianceDesign, simulate_covariance


def fitted(null="linear", calibration="robust", n_basis=6, keep=1.0, seed=0, **design):
    rng = np.random.default_rng(seed)
    table = simulate_covariance(rng, CovarianceDesign(**{"subjects": 20, "visits": 7} | design))
    table = table[rng.random(len(table)) < keep]
    mean = np.sin(3 * table.time)
    curves = assemble_curves(
        table.subject.values, table.time.values, (table.response + mean).values
    )
    options = CovarianceBootstrapOptions(null=null, calibration=calibration, n_basis=n_basis)
    return BootstrapFit(curves, options)


def dense_null(curves, residuals, null):
    """Return the null covariance between all rows, less the noise, by a general optimiser."""
    time, same = curves.scaled_time, curves.curve[:, None] == curves.curve
    q = EFFECTS.get(null)

    def signal(values):
        if q:
            loadings = np.vander(time, q) @ values.reshape(q, q)
            return loadings @ loadings.T * same
        lags = np.abs(time[:, None] - time) / np.exp(values[1])
        return np.exp(values[0] - lags ** (2 if null == "gaussian" else 1)) * same

    def deviance(values):
        total = signal(values[1:]) + np.exp(values[0]) * np.eye(len(time))
        weighted, ones = np.linalg.solve(total, np.column_stack([residuals, time**0])).T
        plain = np.linalg.slogdet(total)[1] + residuals @ weighted
        return plain - weighted.sum() ** 2 / ones.sum() + np.log(ones.sum()) if q else plain

    start = [-1, *(0.5 * np.eye(q).ravel() if q else [-1, 0])]
    return signal(minimize(deviance, start, tol=1e-4).x[1:])


def brute_force(fit, response):
    curves, size = fit.curves, fit.smoother.n_basis
    residuals = fit.mean_smoother.residuals(response)
    j, k = np.nonzero((curves.curve[:, None] == curves.curve) & ~np.eye(curves.n_rows, dtype=bool))
    basis = Spline.even(size).at(curves.scaled_time)
    design = (basis[j, :, None] * basis[k, None]).reshape(len(j), -1)
    targets = [residuals[j] * residuals[k], dense_null(curves, residuals, fit.options.null)[j, k]]
    both = [np.linalg.lstsq(design, target, rcond=1e-6)[0] for target in targets]
    if fit.options.calibration == "robust":
        return np.sqrt(np.mean((design @ (both[0] - both[1])) ** 2))
    grid, surfaces = Spline.even(size).at(curves.scaled_grid), []
    for coefficients in both:
        values, vectors = np.linalg.eigh(grid @ coefficients.reshape(size, size) @ grid.T)
        surfaces.append(vectors * values.clip(0) @ vectors.T)
    return np.linalg.norm(surfaces[0] - surfaces[1])


@pytest.mark.parametrize(
    ("null", "calibration", "settings"),
    [
        ("linear", "robust", {"keep": 0.6}),
        ("linear", "published", {"keep": 0.8}),
        ("linear", "published", {"schedule": "staggered", "n_basis": 10}),
        ("intercept", "published", {}),
        ("quadratic", "robust", {"visits": 6}),
        ("cubic", "robust", {"subjects": 12}),
        ("gaussian", "robust", {"keep": 0.8}),
        ("gaussian", "published", {"schedule": "common"}),
        ("exponential", "published", {}),
    ],
)
def test_data_and_resamples_give_the_brute_force_statistic(null, calibration, settings):
    fit = fitted(null, calibration, truth=null, **settings)
    assert fit.statistic == pytest.approx(
        brute_force(fit, fit.curves.response / fit.scale), rel=2e-3
    )
    deviations = fit.draw(np.random.default_rng(1), 2)
    mean = fit.mean_smoother.basis @ fit.mean
    expected = [brute_force(fit, mean + column) for column in deviations.T]
    assert fit.statistics_of(deviations) == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("calibration", ["robust", "published"])
@pytest.mark.parametrize("null", ["linear", "exponential"])
def test_resamples_have_the_fitted_covariance(null, calibration):
    fit = fitted(null, calibration, truth=null)
    draws = fit.draw(np.random.default_rng(0), 20_000)
    signal = dense_null(fit.curves, fit.residuals, null)
    gap = draws @ draws.T / draws.shape[1] - signal
    within = (signal != 0) & ~np.eye(len(gap), dtype=bool)
    assert np.abs(gap[within]).max() < 0.08
    assert np.diag(gap).mean() == pytest.approx(fit.noise_variance, abs=0.02)


def test_splitting_the_curves_into_stretches_changes_nothing(monkeypatch):
    whole = fitted(effect=5.0, visits=20)
    expected = [whole.statistic, whole.noise_variance]
    monkeypatch.setattr("shared_core.model.own_columns.CELLS_AT_ONCE", 2000)
    split = fitted(effect=5.0, visits=20)
    assert [split.statistic, split.noise_variance] == pytest.approx(expected)
    assert split.noise_variance < split.null.fit.noise_variance


def test_shuffled_effects_keep_the_fitted_covariance_exactly():
    null = fitted().null
    effects = shuffle_effects(null.pool, np.random.default_rng(0), 2)
    assert effects[..., 0].T @ effects[..., 0] / 20 == pytest.approx(null.fit.covariance)
    assert not np.allclose(effects[..., 0], effects[..., 1])


def test_the_unbiased_noise_variance_solves_the_dense_equations():
    fit = fitted(n_basis=4, visits=9, keep=0.8)
    null, curves = fit.null, fit.curves
    same, powers = curves.curve[:, None] == curves.curve, null.covariance.rows.dense
    weights = np.linalg.inv(powers @ null.fit.ratio @ powers.T * same + np.eye(len(same)))
    basis = Spline.even(4).at(curves.scaled_time)
    terms = [np.eye(len(same)), *(np.outer(a, b) * same for a in basis.T for b in basis.T)]
    terms = [term + term.T for term in terms]
    information = [[np.sum(weights @ a * (b @ weights)) for a in terms] for b in terms]
    scores = [null.centred @ weights @ term @ weights @ null.centred for term in terms]
    in_splines = np.linalg.lstsq(basis, powers)[0]
    estimate, _ = unbiased_noise_variance(null.covariance, null.centred, fit.smoother, in_splines)
    assert estimate == pytest.approx(2 * np.linalg.lstsq(information, scores, rcond=1e-12)[0][0])


def test_the_robust_noise_variance_leaves_out_what_the_null_misses():
    fit = fitted(n_basis=10, subjects=100, visits=30, effect=3.0, seed=1)
    assert fit.null.fit.noise_variance * fit.scale**2 > 1.5
    assert fit.noise_variance * fit.scale**2 == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("null", POWERS)
def test_the_lattice_fit_of_a_stationary_null_agrees_with_the_general_one(null):
    fit = fitted(null=null)
    start = MixedCovariance(
        Stationary(batches_of(fit.curves), POWERS[null], Noise.constant(fit.curves.curve, 1e-9))
    )
    general = fit_model(fit.residuals, None, start, tolerance=EXACT)
    found, square = general.structure.errors, general.scale**2
    expected = fit.null.variance, fit.null.range, fit.null.noise_variance
    variance, noise = square * np.exp(found.log_variance), square * found.noise.variances[0]
    assert (variance, np.exp(found.log_range), noise) == pytest.approx(expected, rel=0.01)
