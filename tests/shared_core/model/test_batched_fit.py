import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from shared_core.data.assemble import assemble_curves
from shared_core.model.batched_fit import MixedModel
from shared_core.model.covariance.structures import polynomial
from shared_core.model.fit import EXACT, fit_model
from shared_core.model.span import Span
from shared_core.model.splines import polynomial_columns


def study(seed, q, spread=1.0, subjects=15):
    """Return curves of 1 to 8 rows, with the random and the fixed columns of their model."""
    rng = np.random.default_rng(seed)
    curve = np.repeat(np.arange(subjects), rng.integers(1, 9, subjects))
    time = rng.uniform(-1, 1, len(curve))
    effects = np.vecdot(polynomial_columns(time, q), rng.normal(size=(subjects, q))[curve])
    curves = assemble_curves(curve, time, 3 - time + spread * effects + rng.normal(size=len(curve)))
    fixed = np.column_stack([curves.time**0, curves.time, rng.normal(size=len(curve))])
    return curves, polynomial_columns(curves.scaled_time, q), fixed


def dense_likelihood(curves, random, fixed, covariance, noise):
    same, response = curves.curve[:, None] == curves.curve, curves.response
    total = random @ covariance @ random.T * same + noise * np.eye(curves.n_rows)
    weighted = np.linalg.solve(total, fixed)
    coefficients = np.linalg.solve(fixed.T @ weighted, weighted.T @ response)
    left = response - fixed @ coefficients
    deviance = np.linalg.slogdet(2 * np.pi * total)[1] + left @ np.linalg.solve(total, left)
    return -(deviance + np.linalg.slogdet(fixed.T @ weighted / (2 * np.pi))[1]) / 2, coefficients


@pytest.mark.parametrize("spread", [0.0, 1.0])
@pytest.mark.parametrize("q", [1, 2, 3])
def test_fit_is_the_maximum_of_the_dense_likelihood(q, spread):
    curves, *columns = study(q, q, spread)

    def loss(values):
        root = values[1:].reshape(q, q)
        return -dense_likelihood(curves, *columns, root @ root.T, np.exp(values[0]))[0]

    fit = MixedModel(curves.curve, *columns).fit(curves.response)
    value, coefficients = dense_likelihood(curves, *columns, fit.covariance, fit.noise_variance)
    assert fit.log_likelihood == pytest.approx(value, abs=1e-6)
    assert fit.coefficients == pytest.approx(coefficients, abs=1e-4)
    assert value == pytest.approx(-minimize(loss, [0, *np.eye(q).ravel()]).fun, abs=1e-5)


@given(st.integers(0, 10_000), st.integers(1, 3), st.sampled_from([0.0, 1.0, 300.0]))
def test_it_agrees_with_the_general_fit(seed, q, spread):
    curves, random, fixed = study(seed, q, spread, subjects=40)
    fast = MixedModel(curves.curve, random, fixed).fit(curves.response)
    general = fit_model(
        curves.response, Span.exact(fixed), polynomial(curves, q), reml=True, tolerance=EXACT
    )
    root = general.scale * general.structure.loadings[0]
    noise = general.scale**2 * general.structure.noise.variances[0]
    reached = dense_likelihood(curves, random, fixed, root @ root.T, noise)[0]
    assert reached == pytest.approx(fast.log_likelihood, abs=1e-3)
    assert noise == pytest.approx(fast.noise_variance, rel=1e-2)


@pytest.mark.parametrize("q", [2, 4])
def test_boundary_fits_do_not_depend_on_the_start(q):
    curves, *columns = study(1, q, subjects=30)
    model = MixedModel(curves.curve, *columns)
    sums = model.sums(np.random.default_rng(2).normal(size=(model.n_rows, 100)))
    fits = model.fit_sums(sums)
    assert np.mean(np.linalg.eigvalsh(fits.covariance)[:, 0] < 1e-6) > 0.5
    for start in (np.zeros((q, q)), 100 * np.eye(q)):
        again = model.fit_sums(sums, start=model.step_from(start))
        assert again.log_likelihood == pytest.approx(fits.log_likelihood, abs=1e-4)


def test_noise_free_curves_give_the_covariance_of_their_lines():
    effects = np.random.default_rng(0).normal(size=(20, 2))
    columns = polynomial_columns(np.tile(np.linspace(-1, 1, 5), 20), 2)
    model = MixedModel(np.repeat(np.arange(20), 5), columns, columns)
    fit = model.fit(np.vecdot(columns, effects.repeat(5, axis=0)))
    assert fit.covariance == pytest.approx(np.cov(effects.T), abs=1e-3)
    assert fit.noise_variance < 1e-9


def test_a_repeated_fixed_column_changes_no_variance():
    curves, random, fixed = study(0, 2)
    plain, repeated = (MixedModel(curves.curve, random, x) for x in (fixed, fixed[:, [0, 1, 2, 1]]))
    assert repeated.fit(curves.response).covariance == pytest.approx(
        plain.fit(curves.response).covariance
    )
