import numpy as np
import pytest
from scipy.linalg import block_diag

from shared_core.data.columns import Needs
from shared_core.inference.vcov import Sandwich
from shared_core.model.covariance.structures import polynomial
from shared_core.model.family import fit_linked, fit_mean, inverse_link
from shared_core.model.fit import EXACT
from shared_core.model.span import Span
from shared_core.model.splines import Spline
from shared_core.simulation.catalogue import SCENARIOS


def trial(seed=0, **design):
    scenario = SCENARIOS["outcome-arms"]
    sampler = scenario.sampler(scenario.design(**design), Needs(group="optional", families=True))
    return sampler(np.random.default_rng(seed))


def line_and_arm(curves):
    return np.column_stack([np.ones(curves.n_rows), curves.scaled_time, curves.group])


@pytest.mark.parametrize("outcome", ["common", "counts"])
def test_the_fit_solves_the_estimating_equations_written_out(outcome):
    curves = trial(outcome=outcome, subjects=120, visits=4, dropout="high")
    columns = line_and_arm(curves)
    fit = fit_linked(curves, Span.of(columns), polynomial(curves, 1), tolerance=EXACT)
    inner, ratios = fit.structure.inner, Sandwich(curves, fit)
    shared = inner.loadings[0].item() ** 2 * inner.random.rows.columns[[0]].sum() ** 2
    working = block_diag(*(np.full((n, n), shared) for n in curves.sizes))
    working += np.diag(inner.noise.variances)

    values, exposure = ratios.coefficients, 1 if curves.exposure is None else curves.exposure
    mean = inverse_link(curves.variables.family, columns @ values) * exposure
    deviation = np.sqrt(mean * (1 - mean) if outcome == "common" else mean)
    tangent = np.linalg.solve(working, columns * deviation[:, None])
    bread = np.linalg.inv(tangent.T @ (columns * deviation[:, None]))
    parts = curves.sum_by_cluster(tangent * ((curves.response - mean) / deviation)[:, None]) @ bread
    errors = np.linalg.norm(parts, axis=0)
    # The fraction of an event that keeps estimates finite moves them by a little.
    assert np.abs(parts.sum(axis=0) / errors).max() < 0.06
    assert ratios.estimates(np.eye(3)).se == pytest.approx(errors, rel=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_mean_too_rich_for_its_events_does_not_run_away(seed):
    curves = trial(seed, outcome="rare", times="continuous")
    fit = fit_mean(curves, Span.of(Spline.even(20).at(curves.scaled_time)))
    assert -10 < np.quantile(fit.fitted, 0.02) < fit.fitted.max() < 0
    assert inverse_link("binomial", fit.fitted).mean() == pytest.approx(
        curves.response.mean(), rel=0.3
    )
