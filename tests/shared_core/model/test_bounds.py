from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_ndtr, logsumexp

from shared_core.data.assemble import assemble_curves
from shared_core.data.curves import Covariate, Variables
from shared_core.formula.design import Design
from shared_core.inference.fitted import fit_formula
from shared_core.model.censored import Curvature, fit_gaussian, latent_residuals, refitted_mean

NAMES = Variables(subject="id", time="t", response="y", group="arm")
STRUCTURES = [
    "(t | id)",
    "(1 | arm/id)",
    "us(t | id)",
    "ar1h(t | arm/id)",
    "toep(t | id)",
    "adh(t | id)",
    "sp_exp(t | id)",
    "(1 | id) + sp_exp(t | id)",
    "(1 | site) + cs(t | id)",
    "(1 | site) + (t | id)",
]


def trial(seed, n=60, visits=4, below=0.25, above=0.0, missed=0.1):
    rng = np.random.default_rng(seed)
    subject, time = np.divmod(np.arange(n * visits), visits)
    level, slope, site = rng.normal(size=(3, n))
    values = level[subject] + (0.3 * slope[subject] - 0.4 - 0.2 * (subject % 2)) * time
    values += 0.5 * site[subject // 6] + 0.7 * rng.normal(size=len(time))
    low, high = np.quantile(values, [below, 1 - above])
    kept = rng.random(len(time)) >= missed
    curves = assemble_curves(
        subject[kept],
        1.0 * time[kept],
        np.clip(values, low, high)[kept],
        group=subject[kept] % 2,
        group_labels=("a", "b"),
        covariates={"site": Covariate(1.0 * (subject[kept] // 6))},
        censoring=(1.0 * (values > high) - (values < low))[kept],
    )
    return replace(curves, variables=NAMES)


def by_quadrature(curves, columns, n_effects):
    """Return the exact deviance of a random polynomial, in β, G's Cholesky factor and log σ."""
    axes = [np.linspace(-4.5, 4.5, count) for count in (35, 15)[:n_effects]]
    nodes = np.reshape(np.meshgrid(*axes), (n_effects, -1))
    logs = -np.sum(nodes**2, axis=0) / 2
    logs -= logsumexp(logs)
    powers, sides = curves.time[:, None] ** np.arange(n_effects), curves.censoring[:, None]

    def deviance(parameters):
        beta, (*entries, log_noise) = np.split(parameters, [columns.shape[1]])
        factor = np.zeros((n_effects, n_effects))
        factor[np.tril_indices(n_effects)] = entries
        z = (curves.response - columns @ beta)[:, None] - powers @ factor @ nodes
        z /= np.exp(log_noise)
        rows = np.where(sides, log_ndtr(-sides * z), -(z**2 + np.log(2 * np.pi)) / 2 - log_noise)
        return -2 * logsumexp(curves.sum_by_curve(rows) + logs, axis=1).sum()

    return deviance


def second_differences(function, at, step=1e-3):
    moves = step * np.eye(len(at))
    upper = [
        [
            sum(i * j * function(at + i * a + j * b) for i in (1, -1) for j in (1, -1))
            if column >= row
            else 0
            for column, b in enumerate(moves)
        ]
        for row, a in enumerate(moves)
    ]
    return (upper + np.triu(upper, 1).T) / (4 * step**2)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_every_covariance_carries_known_variances(structure):
    rng = np.random.default_rng(0)
    design = Design.of(trial(1, n=18), f"y ~ t + {structure}")
    size = design.units.n_rows
    plain, eye = design.structure.start(rng.normal(size=size)), np.eye(size)
    known = rng.choice([0, 0.01, 3, 1e6], size)
    both, matrix = plain.with_known(known), np.linalg.inv(plain.solve(eye)) + np.diag(known)
    precision = np.linalg.inv(matrix)
    np.testing.assert_allclose(both.solve(eye), precision, atol=1e-8)
    np.testing.assert_allclose(both.cross(eye), precision, atol=1e-8)
    np.testing.assert_allclose(both.whiten(eye).T @ both.whiten(eye), precision, atol=1e-8)
    np.testing.assert_allclose(both.whiten(both.unwhiten(eye)), eye, atol=1e-8)
    np.testing.assert_allclose(both.variances, np.diag(matrix))
    # A cavity's variance is a small difference of these two.
    np.testing.assert_allclose(
        1 / both.precision_diagonal - known, 1 / np.diag(precision) - known, 1e-6
    )
    assert both.log_determinant == pytest.approx(np.linalg.slogdet(matrix).logabsdet)
    assert both.with_known(None).log_determinant == pytest.approx(plain.log_determinant)

    residuals = rng.normal(size=size)
    system = both.newton_system(both.solve(residuals)[:, None])

    def deviance(step):
        moved = system.moved(step)
        return moved.log_determinant + residuals @ moved.solve(residuals)

    steps = 1e-5 * np.eye(len(system.gradient))
    slopes = [(deviance(step) - deviance(-step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(system.gradient, slopes, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("seed", "random", "below", "above"),
    [(0, "1", 0.1, 0.1), (1, "1", 0.5, 0), (2, "1", 0, 0.4), (3, "t", 0.3, 0)],
)
def test_the_fit_agrees_with_quadrature(seed, random, below, above):
    curves = trial(seed, below=below, above=above)
    model = fit_formula(curves, f"y ~ arm * t + ({random} | id)")
    design, columns = model.design, model.design.fixed.matrix.values
    deviance = by_quadrature(curves, columns, 1 + (random == "t"))
    start = [0, 0, 0, 0, *([1, 0, 0.3] if random == "t" else [1]), 0]
    best = minimize(deviance, start, options={"gtol": 1e-3})
    errors = np.sqrt(np.diag(2 * np.linalg.inv(second_differences(deviance, best.x))))[:4]

    fit = fit_gaussian(design.units, design.mean, design.structure, tolerance=0)
    found = design.fixed.inverse @ design.mean.coordinates(fit.fitted)
    assert np.abs((found - best.x[:4]) / errors).max() < 0.02
    constant = curves.n_rows * np.log(2 * np.pi * fit.scale**2) - 2 * fit.bounds.log_likelihood
    assert fit.deviance + constant == pytest.approx(best.fun, abs=0.005 * len(fit.bounds.rows))
    # REML's variances are a little larger.
    restricted = model.contrasts.estimates(np.eye(4))
    assert model.converged
    assert np.abs((restricted.values - best.x[:4]) / errors).max() < 0.1
    np.testing.assert_allclose(restricted.se, 1.02 * errors, 0.025)


@pytest.mark.parametrize("structure", ["us(t | id)", "sp_exp(t | id)", "(1 | site) + (t | id)"])
def test_the_mean_follows_the_covariance_as_the_curvature_says(structure):
    fit = fit_formula(trial(4, below=0.4), f"y ~ factor(t) + {structure}").fit
    fit = refitted_mean(fit)
    system, weighted = fit.structure.newton_system(fit.weighted_columns), fit.weighted_directions
    held = -system.coupling(weighted)
    expected = held - weighted.T @ Curvature.of(fit).moves

    def fitted(step):
        return (
            refitted_mean(replace(fit, structure=system.moved(step))).fitted @ weighted / fit.scale
        )

    steps = 0.05 * np.eye(len(system.gradient))
    found = np.transpose([fitted(step) - fitted(-step) for step in steps]) / 0.1
    assert np.linalg.norm(found - expected) < 0.15 * np.linalg.norm(found)
    assert np.linalg.norm(found - held) > 2 * np.linalg.norm(found - expected)


def test_completed_residuals_are_standard_normal():
    fit = fit_formula(trial(5, n=600, below=0.4), "y ~ arm * t + (t | id)").fit
    white = fit.structure.with_known(None).whiten(latent_residuals(fit))
    assert np.std(white) == pytest.approx(1, abs=0.03)
    assert abs(np.mean(white**3)) < 0.15


def test_independent_rows_agree_with_survreg():
    """R's survival 3, with Surv(type = "interval2") ~ arm * t and a Gaussian distribution."""
    curves = trial(6, n=100, below=0.3, above=0.1)
    model = fit_formula(curves, "y ~ arm * t")
    design, expected = model.design, [-0.176846, 0.748686, -0.290821, -0.451232]
    fit = fit_gaussian(design.units, design.mean, design.structure, tolerance=0)
    found = design.fixed.inverse @ design.mean.coordinates(fit.fitted)
    np.testing.assert_allclose(found, expected, atol=2e-4)
    constant = curves.n_rows * np.log(2 * np.pi * fit.scale**2) - 2 * fit.bounds.log_likelihood
    assert fit.deviance + constant == pytest.approx(2 * 468.5879, abs=1e-3)
    errors = model.contrasts.estimates(np.eye(4)).se
    np.testing.assert_allclose(errors, [0.1463425, 0.2129333, 0.0806356, 0.1173763], 0.015)
