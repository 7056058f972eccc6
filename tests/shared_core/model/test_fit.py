"""Every structure against its dense matrix, and the one fit against other optimisers."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import minimize

from shared_core.base.errors import DataError
from shared_core.data.assemble import assemble_curves
from shared_core.data.columns import Columns, Needs
from shared_core.inference.fitted import fit_formula
from shared_core.model import fit as fit_module
from shared_core.model import own_columns
from shared_core.model.covariance import woodbury as effects
from shared_core.model.covariance.average_information import AverageInformation
from shared_core.model.covariance.exponential import Exponential
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.covariance.noise import Noise
from shared_core.model.covariance.stationary import Stationary, batches_of
from shared_core.model.covariance.structures import flexible, polynomial
from shared_core.model.family import fit_mean
from shared_core.model.fit import EXACT, fit_model
from shared_core.model.span import Span
from shared_core.model.splines import Spline, polynomial_columns
from shared_core.simulation.clinical import ClinicalDesign, simulate_trial
from shared_core.tables.build import build_curves

STRUCTURES = {
    "independent": lambda curves: polynomial(curves, 0),
    "line": lambda curves: polynomial(curves, 2),
    "independent square": lambda curves: polynomial(curves, 3, blocks=(2, 1)),
    "two levels": lambda curves: polynomial(
        curves, 2, clustered=True, noise=Noise.over_time(curves, 1e-9)
    ),
    "flexible": flexible,
    "autoregression": lambda curves: MixedCovariance(Exponential.over(curves.time, curves.starts)),
    "exponential": lambda curves: MixedCovariance(
        Stationary(batches_of(curves), 1, Noise.over_time(curves, 1e-6))
    ),
    "gaussian": lambda curves: MixedCovariance(
        Stationary(batches_of(curves), 2, Noise.over_time(curves, 1e-6))
    ),
}


def written_out(curves, structure):
    """Return the covariance from its definition, as a matrix of rows by rows."""
    same, lags = (
        curves.curve[:, None] == curves.curve,
        curves.scaled_time[:, None] - curves.scaled_time,
    )
    errors = structure.errors
    if isinstance(errors, Exponential):
        return same * np.exp(errors.logs[0] - np.abs(lags) / np.exp(errors.logs[1]))
    if isinstance(errors, Stationary):
        decay = np.abs(lags / np.exp(errors.log_range)) ** errors.power
        return np.diag(errors.noise.variances) + same * np.exp(errors.log_variance - decay)
    noise = np.diag(errors.variances)
    roots = (structure.random.rows.columns @ loadings for loadings in structure.loadings)
    linked = (same, curves.cluster[:, None] == curves.cluster)
    return noise + sum(root @ root.T * link for root, link in zip(roots, linked, strict=False))


def deviance(matrix, columns, response, reml):
    weighted = np.linalg.solve(matrix, columns)
    left = response - columns @ np.linalg.solve(columns.T @ weighted, weighted.T @ response)
    total = np.linalg.slogdet(matrix)[1] + left @ np.linalg.solve(matrix, left)
    return total + reml * np.linalg.slogdet(columns.T @ weighted)[1]


def line_of(curves):
    return Span.exact(polynomial_columns(curves.scaled_time, 2))


def of_trial(seed, **design):
    table = simulate_trial(np.random.default_rng(seed), ClinicalDesign(**design))
    return assemble_curves(*(table[name].to_numpy() for name in ("subject", "time", "response")))


@pytest.fixture(params=STRUCTURES)
def started(request, paired_lines):
    curves = paired_lines(8, 4, times=1000)
    return curves, STRUCTURES[request.param](curves).start(curves.response)


def test_every_operation_equals_the_dense_matrix(started, monkeypatch):
    monkeypatch.setattr(own_columns, "CELLS_AT_ONCE", 50)
    monkeypatch.setattr(effects, "LARGE", 0)
    curves, structure = started
    matrix, covariance, identity = written_out(curves, structure), structure.covariance, np.eye(64)
    columns = np.random.default_rng(0).standard_normal((64, 5))
    expected, white = np.linalg.solve(matrix, columns), covariance.whiten(identity)
    assert covariance.solve(columns) == pytest.approx(expected)
    assert covariance.solve(columns[:, 0]) == pytest.approx(expected[:, 0])
    assert covariance.cross(columns) == pytest.approx(columns.T @ expected)
    assert covariance.cross(sparse.csr_array(columns)) == pytest.approx(columns.T @ expected)
    assert covariance.solve(matrix) == pytest.approx(identity, abs=1e-9)
    each_row = sparse.csr_array(identity)
    assert covariance.cross(each_row) == pytest.approx(np.linalg.inv(matrix), abs=1e-8)
    assert covariance.variances == pytest.approx(np.diag(matrix))
    assert covariance.precision_diagonal == pytest.approx(np.diag(np.linalg.inv(matrix)))
    assert covariance.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert white @ matrix @ white.T == pytest.approx(identity, abs=1e-9)
    assert covariance.unwhiten(white) == pytest.approx(identity, abs=1e-9)


def test_the_gradient_is_that_of_the_dense_deviance(started):
    curves, structure = started
    values = np.column_stack([curves.response, curves.time])

    def loss(step):
        moved = system.moved(step)
        matrix = written_out(curves, moved)
        return (
            np.linalg.slogdet(matrix)[1]
            + np.vdot(values, np.linalg.solve(matrix, values))
            + moved.penalty
        )

    system = structure.newton_system(structure.covariance.solve(values))
    steps = 1e-7 * np.eye(len(system.gradient))
    differences = [(loss(step) - loss(-step)) / 2e-7 for step in steps]
    free = slice(len(structure.noise.logs) if getattr(structure.random, "is_held", False) else None)
    assert system.gradient[free] == pytest.approx(differences[free], rel=1e-4, abs=1e-4)
    assert np.linalg.eigvalsh(system.hessian).min() > -1e-8


@pytest.mark.parametrize("name", ["line", "two levels"])
def test_the_average_information_equals_its_dense_formula(paired_lines, name, monkeypatch):
    monkeypatch.setattr(own_columns, "CELLS_AT_ONCE", 40)
    curves, rng = paired_lines(5, 4), np.random.default_rng(0)
    structure = STRUCTURES[name](curves)
    covariance, precision = structure.effects, np.linalg.inv(written_out(curves, structure))
    weighted, columns = precision @ curves.response, structure.random.rows.dense
    others, levels, moves = rng.normal(size=(curves.n_rows, 2)), [], []
    for unit, part in [(curves.curve, slice(0, 2)), (curves.cluster, slice(1, 2))]:
        if unit is curves.cluster and not covariance.shared:
            break
        own, same = columns[:, part], unit[:, None] == unit
        changes = rng.normal(size=(own.shape[1], own.shape[1], 3))
        levels.append((part, (same @ (own * weighted[:, None]))[curves.starts], changes))
        moves += [same * (own @ changes[:, :, k] @ own.T) @ weighted for k in range(3)]

    found, every = AverageInformation.of(2, levels), np.column_stack([others, *moves])
    assert found.information(covariance, others) == pytest.approx(every.T @ precision @ every)
    assert found.products(structure.random.rows.project(others)) == pytest.approx(
        others.T @ every[:, 2:]
    )


@pytest.fixture
def long_curves(real):
    columns = Columns(subject="subject", time="position", response="fa")
    return build_curves(real("dti_ms.csv"), columns, Needs())


def with_steps(work, **constants):
    """Return what the work gives under these constants, and whether each step was REML's."""
    steps, system = [], fit_module._newton_system
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            fit_module, "_newton_system", lambda fit, *_: steps.append(fit.reml) or system(fit, *_)
        )
        for name, value in constants.items():
            patch.setattr(fit_module, name, value)
        return work(), steps


def test_steps_that_swing_under_a_wrong_model_are_shortened(long_curves):
    def fitted():
        formula = "fa ~ ns(position, 15) + (1 | subject) + sp_exp(position | subject)"
        return fit_formula(long_curves, formula).log_likelihood

    (best, steps), (full_best, full_steps) = with_steps(fitted), with_steps(fitted, SWINGS=np.inf)
    assert best == pytest.approx(full_best, abs=1e-6)
    assert len(steps) < 0.6 * len(full_steps)


def test_steps_that_creep_under_a_wrong_mean_are_lengthened(long_curves):
    def fitted():
        mean = Span.of(Spline.over(long_curves.scaled_grid, 6).at(long_curves.scaled_time))
        return fit_mean(long_curves, mean).deviance

    (best, steps), (plain, plain_steps) = with_steps(fitted), with_steps(fitted, CREEPS=-np.inf)
    assert best < plain + 1
    assert len(steps) < 0.6 * len(plain_steps)


def test_reml_with_a_wide_mean_gets_to_the_same_fit_in_fewer_steps_of_its_own(long_curves):
    def fitted():
        formula = "fa ~ ns(position, 15) + (poly(position, 3) | subject)"
        return fit_formula(long_curves, formula).log_likelihood

    (best, steps), (plain, plain_steps) = with_steps(fitted), with_steps(fitted, WIDE_MEAN=np.inf)
    assert best == pytest.approx(plain, abs=1e-6)
    assert steps[-1]
    assert sum(steps) < sum(plain_steps)


@pytest.mark.parametrize("name", ["line", "two levels", "flexible"])
def test_predictions_equal_their_dense_formulas(paired_lines, name):
    curves = paired_lines(8, 4, times=5)
    structure = STRUCTURES[name](curves).start(curves.response)
    covariance, precision = structure.effects, np.linalg.inv(written_out(curves, structure))
    conditional = covariance.noise * (precision @ curves.response)
    assert covariance.less_effects(curves.response) == pytest.approx(conditional)
    assert 1 - covariance.leverage == pytest.approx(covariance.noise * np.diag(precision))
    assert covariance.studentised(curves.response) == pytest.approx(
        conditional / np.sqrt(covariance.noise * np.diag(precision))
    )


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("clustered", [False, True])
def test_no_optimiser_improves_on_the_fit(paired_lines, clustered, reml):
    curves = paired_lines(8, 4)
    start, mean = polynomial(curves, 2, clustered=clustered), line_of(curves)
    fit = fit_model(curves.response, mean, start, reml=reml, tolerance=EXACT)

    def loss(structure):
        return deviance(
            written_out(curves, structure), mean.columns, curves.response / fit.scale, reml
        )

    def at(point):
        loadings = tuple(point[1:].reshape(-1, 2, 2))
        return replace(start, errors=start.noise.moved(point[0]), loadings=loadings)

    best = minimize(lambda point: loss(at(point)), [-1.0, *[1, 0, 0, 1] * (1 + clustered)])
    assert fit.deviance == pytest.approx(loss(fit.structure))
    assert fit.deviance == pytest.approx(best.fun, abs=1e-4)


def test_independent_effects_equal_lme4(run_r, tmp_path):
    curves = of_trial(0, subjects=60, dropout="high", times="continuous")
    t = curves.scaled_time
    y = curves.response + np.random.default_rng(1).normal(size=60)[curves.curve] * t**2
    np.savetxt(tmp_path / "rows.txt", np.column_stack([curves.curve, t, y]))
    printed = run_r(
        'f <- lmer(V3 ~ V2 + (V2 | V1) + (0 + I(V2^2) | V1), read.table("rows.txt"))\n'
        "cat(sigma(f)^2, VarCorr(f)[[1]], VarCorr(f)[[2]], sum(fixef(f) * c(1, 0.5)))",
        ["lme4"],
        cwd=tmp_path,
    )
    fit = fit_model(
        y, line_of(curves), polynomial(curves, 3, blocks=(2, 1)), reml=True, tolerance=EXACT
    )
    (root,) = fit.structure.loadings
    found, noise = fit.scale**2 * root @ root.T, fit.scale**2 * fit.structure.noise.variances[0]
    at_half = np.polyval(np.polyfit(t, y - fit.scale * fit.residuals, 1), 0.5)
    expected = np.array(printed.split(), float)
    assert [noise, *found[:2, :2].ravel(), found[2, 2], at_half] == pytest.approx(
        expected, abs=2e-3
    )
    assert not found[2, :2].any()


def test_both_levels_and_the_noise_are_recovered(paired_lines):
    curves = paired_lines(600, 8)
    fit = fit_mean(curves, line_of(curves))
    rows = np.unique(curves.grid_index, return_index=True)[1][[2, 7, 12]]
    own, common = (
        fit.scale * fit.structure.random.rows.columns[rows] @ each
        for each in fit.structure.loadings
    )
    assert own @ own.T == pytest.approx(0.49 * np.outer(*[curves.time[rows]] * 2), abs=0.08)
    assert common @ common.T == pytest.approx(np.ones((3, 3)), abs=0.2)
    assert np.median(fit.scale**2 * fit.structure.noise.variances) == pytest.approx(0.09, rel=0.1)


def test_thousands_of_pairs_that_differ_far_more_than_their_curves_converge():
    rng, curve, time = np.random.default_rng(0), np.arange(60_000) // 5, np.arange(60_000) % 5.0
    level, system = (rng.normal(size=(6000, 2)) * [30, 6])[curve // 2].T
    response = level + system * time + rng.normal(size=12_000)[curve] + rng.normal(size=60_000)
    frame = pd.DataFrame({"id": curve, "pair": curve // 2, "t": time, "y": response})
    columns = Columns(subject="id", cluster="pair", time="t", response="y")
    curves = build_curves(frame, columns, Needs(cluster="optional"))
    assert fit_mean(curves, line_of(curves)).converged


@pytest.mark.parametrize("times", ["shared", "continuous"])
def test_the_mean_is_right_under_dropout_where_least_squares_is_not(times):
    curves = of_trial(0, subjects=2000, dropout="high", errors="serial", times=times)
    fit = fit_mean(curves, line_of(curves))
    assert np.polyfit(curves.time, curves.response, 1)[0] < 0.4
    assert np.polyfit(curves.time, curves.response - fit.scale * fit.residuals, 1)[
        0
    ] == pytest.approx(1, abs=0.2)


def test_a_baseline_that_is_zero_for_everyone_gets_no_variance():
    curves = of_trial(1, subjects=600, dropout="high")
    change = replace(
        curves, response=curves.response - curves.response[curves.starts][curves.curve]
    )
    fit = fit_mean(change, line_of(change))
    variances = fit.scale**2 * np.diag(written_out(change, fit.structure))
    assert variances[change.starts].max() < 1e-4
    assert variances[change.grid_index == 1] == pytest.approx(1 / 36 + 2 * 0.49, rel=0.2)


@given(st.integers(0, 10_000), st.sampled_from([1e-100, -3.0, 1e100]))
def test_the_fit_follows_the_units_of_the_response(seed, unit):
    curves = of_trial(seed, subjects=30, dropout="high")
    plain, scaled = (
        fit_mean(curves, line_of(curves), response=k * curves.response) for k in (1, unit)
    )
    assert scaled.scale == pytest.approx(abs(unit) * plain.scale)
    assert np.sign(unit) * scaled.weighted == pytest.approx(plain.weighted, abs=1e-5)


def test_residuals_of_zero_are_refused(paired_lines):
    curves = paired_lines(3, 4)
    with pytest.raises(DataError, match="no variation"):
        fit_mean(curves, line_of(curves), response=2 + curves.time)
