"""Each fast path of a user's model against matrices of rows by rows."""

from dataclasses import replace

import numpy as np
import pytest

from shared_core.data.columns import Columns
from shared_core.formula.design import Design
from shared_core.formula.grammar import parse_formula
from shared_core.inference.fitted import fit_formula
from shared_core.inference.vcov import Sandwich
from shared_core.methods.mixed.checked import Checked
from shared_core.methods.mixed.covariance_check import CovarianceScores
from shared_core.methods.mixed.run import METHOD
from shared_core.model import own_columns
from shared_core.model.covariance import mixed
from shared_core.model.covariance.information import observed_hessian
from shared_core.model.covariance.visit_errors import VisitErrors
from shared_core.model.fit import Fit
from shared_core.tables.build import build_curves

COVARIANCES = (
    *(f"{kind}(t | id)" for kind in ("us", "cs", "csh", "ar1", "ar1h", "sp_exp")),
    *(f"{kind}(t | id)" for kind in ("toep", "adh")),
    *("(t | id)", "(t || id)", "(1 | pair/id)", "(1 | pair) + us(t | id)"),
    *("(1 | id) + ar1h(t | id)", "(1 | pair) + sp_exp(t | id)"),
)


@pytest.fixture(scope="module")
def table(trial):
    whole = trial(subjects=60, paired=True, errors="serial")
    return whole[np.random.default_rng(0).random(len(whole)) < 0.85]


@pytest.fixture(scope="module", params=COVARIANCES)
def formula(request):
    return f"y ~ arm * t + {request.param}"


@pytest.fixture(scope="module")
def model(table, formula):
    columns = Columns(subject="id", time="t", response="y", group="arm")
    curves = build_curves(table, columns, METHOD.needs, parse_formula(formula).columns)
    return fit_formula(curves, formula)


def written_out(table, formula, parameters, values):
    """Return the covariance that a result's `variances` describe, with these values."""
    t, count = table["t"].to_numpy(), len(table)
    visit, total = np.unique(t, return_inverse=True)[1], np.zeros((count, count))
    for level in dict.fromkeys(each.level for each in parameters):
        own = [(p, value) for p, value in zip(parameters, values, strict=True) if p.level == level]
        variances = {p.term: value for p, value in own if p.kind == "variance"}
        terms, correlations = list(variances), np.eye(len(variances))
        for p, value in own:
            if p.other and "adh" not in formula:
                places = terms.index(p.term), terms.index(p.other)
                correlations[places] = correlations[places[::-1]] = value
        roots = np.sqrt(list(variances.values()))
        if level != "residual":
            columns = np.column_stack([t if term == "t" else t**0 for term in terms]) * roots
            part = columns @ correlations @ columns.T
        else:
            last, lags = own[-1][1], np.abs(visit - visit[:, None])
            if "us(" in formula:
                pattern = correlations[visit][:, visit]
            elif "toep" in formula:
                pattern = np.array([1, *(value for _, value in own[1:])])[lags]
            elif "adh" in formula:
                products = np.cumprod([1, *(value for p, value in own if p.other)])[visit]
                pattern = np.minimum(products / products[:, None], products[:, None] / products)
            elif "sp_exp" in formula:
                pattern = np.exp(-np.abs(t - t[:, None]) / last)
            else:
                pattern = last ** (lags if "ar1" in formula else lags > 0) if own[1:] else lags == 0
            deviations = roots[visit % len(roots)]
            part = pattern * np.outer(deviations, deviations)
        unit = table["pair" if level == "pair" else "id"].to_numpy()
        total += part * (unit == unit[:, None])
    return total


def test_the_reported_variances_give_the_likelihood_the_errors_and_the_df(run, table, formula):
    details = run(formula, table).details
    by_kenward_roger = run(formula, table, inference="kenward-roger").details
    treated, t, y = (table["arm"] == "treated").to_numpy(), table["t"], table["y"].to_numpy()
    columns = np.column_stack([t**0, treated, t, treated * t])
    best = np.array([each.value for each in details.variances])

    def fit(step):
        matrix = written_out(table, formula, details.variances, best * (1 + step))
        weighted = np.linalg.solve(matrix, np.column_stack([columns, y]))
        gram = np.column_stack([columns, y]).T @ weighted
        logs = np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(gram[:4, :4])[1]
        covariance = np.linalg.inv(gram[:4, :4])
        estimates = covariance @ gram[:4, 4]
        deviance = logs + gram[4, 4] - estimates @ gram[:4, 4] + (len(y) - 4) * np.log(2 * np.pi)
        return deviance, estimates, np.diag(covariance), matrix

    deviance, estimates, variances, matrix = fit(0)
    rows = details.coefficients
    assert -2 * details.log_likelihood == pytest.approx(deviance, abs=1e-6)
    assert [row.estimate for row in rows] == pytest.approx(estimates)
    assert [row.se**2 for row in rows] == pytest.approx(variances)
    last = details.contrasts[-1]
    assert last.standardised == pytest.approx(last.estimate / np.diag(matrix)[t == 6][0] ** 0.5)

    steps = 1e-3 * np.eye(len(best))
    ups, downs = [fit(step) for step in steps], [fit(-step) for step in steps]
    sums = np.array([up[0] + down[0] for up, down in zip(ups, downs, strict=True)])
    assert np.abs([up[0] - down[0] for up, down in zip(ups, downs, strict=True)]).max() < 1e-4
    curvature = np.diag(sums - 2 * deviance)
    for j, k in zip(*np.triu_indices(len(best), 1), strict=True):
        both = fit(steps[j] + steps[k])[0] + fit(-steps[j] - steps[k])[0]
        curvature[j, k] = curvature[k, j] = (both - sums[j] - sums[k] + 2 * deviance) / 2
    slopes = np.array([(up[2] - down[2]) / 2 for up, down in zip(ups, downs, strict=True)])
    df = variances**2 / np.sum(slopes * np.linalg.solve(curvature, slopes), axis=0)
    assert [row.df for row in rows] == pytest.approx(df, rel=2e-3)

    inverse = np.linalg.inv(matrix)
    phi = np.linalg.inv(columns.T @ inverse @ columns)
    assert np.allclose(details.vcov, phi)
    off_mean = inverse - inverse @ columns @ phi @ columns.T @ inverse
    moves = [(up[3] - down[3]) / 2 @ inverse @ columns for up, down in zip(ups, downs, strict=True)]
    added = np.einsum("ij,ira,jrb->ab", 2 * np.linalg.inv(curvature), moves, off_mean @ moves)
    assert np.array(by_kenward_roger.vcov) - phi == pytest.approx(2 * phi @ added @ phi, 0.01, 1e-7)


def test_every_operation_equals_the_dense_matrix(model):
    structure, units = model.fit.structure, model.design.units
    identity = np.eye(units.n_rows)
    root = structure.unwhiten(identity)
    matrix = root @ root.T
    inverse = np.linalg.inv(matrix)
    assert np.allclose(structure.solve(identity), inverse)
    assert np.allclose(structure.whiten(root), identity)
    assert structure.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert structure.variances == pytest.approx(np.diag(matrix))
    assert structure.precision_diagonal == pytest.approx(np.diag(inverse))


def test_the_gradient_is_that_of_the_deviance(model):
    start = model.design.structure.start(model.fit.residuals)
    values = np.column_stack([model.fit.residuals, model.design.units.scaled_time])
    slope = start.newton_system(start.solve(values))

    def loss(step):
        moved = slope.moved(step)
        return moved.log_determinant + np.vdot(values, moved.solve(values))

    steps = 1e-6 * np.eye(len(slope.gradient))
    differences = [(loss(step) - loss(-step)) / 2e-6 for step in steps]
    assert slope.gradient == pytest.approx(differences, rel=1e-4, abs=1e-4)


def test_the_covariance_s_scores_are_those_of_the_restricted_likelihood(model):
    scores = CovarianceScores.of(Checked.of(model))
    units, mean = scores.checked.units, scores.checked.widened()
    residuals = units.response / scores.scale
    fit = Fit(units.response, mean, scores.structure, 1.0, residuals, np.eye(0)).with_best_mean()
    inverse = fit.structure.solve(np.eye(units.n_rows))
    left = inverse - fit.weighted_directions @ fit.weighted_directions.T
    moves = [np.hstack([part.moves(unit) for part in scores._parts]) for unit in np.eye(len(left))]
    by_row = np.einsum("rs,srk->rk", np.outer(fit.weighted, fit.weighted) - left, np.array(moves))
    assert np.allclose(
        scores.cluster_scores, units.sum_by_cluster(by_row) @ scores._score.projection
    )


def test_a_large_table_s_information_is_the_same_a_few_columns_at_a_time(model, monkeypatch):
    scores = CovarianceScores.of(Checked.of(model))
    whole = scores._information
    monkeypatch.setattr(own_columns, "CELLS_A_SLAB", 2 * scores.checked.units.n_rows)
    monkeypatch.setattr(mixed, "MAX_COPIED", 0)
    assert np.allclose(replace(scores)._information, whole, atol=1e-9 * whole.max())


@pytest.mark.parametrize("lender", ["y ~ arm * t + (1 | id)", "y ~ t + (1 | pair) + cs(t | id)"])
@pytest.mark.parametrize("other", [*COVARIANCES, "(1 | pair)", "1"])
def test_a_design_that_borrows_from_another_is_the_same(table, lender, other):
    columns, text = (
        Columns(subject="id", time="t", response="y", group="arm"),
        f"y ~ arm * t + {other}",
    )
    curves = build_curves(table, columns, METHOD.needs, parse_formula("y ~ (1 | pair)").columns)
    fresh, lent = Design.of(curves, text), Design.of(curves, text, Design.of(curves, lender))
    assert lent.nesting.outer == fresh.nesting.outer
    assert np.array_equal(lent.units.curve, fresh.units.curve)
    assert np.array_equal(lent.units.cluster, fresh.units.cluster)
    assert np.array_equal(lent.mean.columns, fresh.mean.columns)


def test_the_sandwich_is_the_jackknife_of_the_subjects(model):
    units, fit = model.design.units, model.fit
    columns = model.design.fixed.orthonormal @ model.design.fixed.factor
    inverse, changes = fit.structure.solve(np.eye(units.n_rows)), []
    for cluster in range(units.n_clusters):
        kept = units.cluster != cluster
        weighted = inverse[np.ix_(kept, kept)] @ columns[kept]
        changes.append(
            np.linalg.solve(weighted.T @ columns[kept], weighted.T @ fit.residuals[kept])
        )
    errors = Sandwich(units, fit).estimates(model.design.fixed.inverse).se
    jackknife = np.linalg.norm(changes, axis=0) * np.sqrt(1 - 1 / units.n_clusters)
    assert errors == pytest.approx(fit.scale * jackknife, rel=1e-3)


@pytest.mark.parametrize("kind", ["us", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "ad", "adh"])
def test_the_visits_short_ways_equal_the_general_ones(table, kind, monkeypatch):
    columns = Columns(subject="id", time="t", response="y", group="arm")
    curves = build_curves(table, columns, METHOD.needs)
    fit = fit_formula(curves, f"y ~ arm * t + {kind}(t | id)").fit

    def derivatives():
        system = fit.structure.newton_system(weighted := 1.1 * fit.weighted_columns)
        couplings = [system.coupling(weighted), system.coupling(fit.directions)]
        observed = observed_hessian(fit.structure, np.column_stack([fit.residuals, fit.directions]))
        return np.vstack([system.gradient, system.hessian, *couplings, observed[0]])

    short = derivatives()
    for name in ("newton_parts", "exact_hessian"):
        monkeypatch.delattr(VisitErrors, name)
    assert short == pytest.approx(derivatives(), abs=1e-3)
