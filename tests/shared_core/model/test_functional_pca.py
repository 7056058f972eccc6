import numpy as np
import pytest

from shared_core.model import functional_pca
from shared_core.model.covariance.structures import random_splines
from shared_core.model.functional_pca import fit_functional_pca
from shared_core.model.splines import Spline


def test_both_levels_and_the_noise_are_recovered(paired_lines):
    curves = paired_lines(600, 8)
    fit, times = fit_functional_pca(curves, curves.response), np.array([-0.8, 0.0, 0.8])
    basis = Spline.even(fit.rows.size).at(times)
    own, common = basis @ fit.loadings, basis @ fit.shared.loadings
    assert own @ own.T == pytest.approx(0.49 * np.outer(times, times), abs=0.08)
    assert common @ common.T == pytest.approx(np.ones((3, 3)), abs=0.2)
    assert fit.noise == pytest.approx(0.09, rel=0.1)


@pytest.mark.parametrize("largest_table", [0, 1000])
def test_the_smoother_matches_the_listed_products(paired_lines, largest_table, monkeypatch):
    monkeypatch.setattr(functional_pca, "LARGEST_TABLE", largest_table)
    curves, products = paired_lines(12, 4), functional_pca._Products
    rows, values = random_splines(curves, Spline.even(4)).random.rows, curves.response
    sums, grams = rows.project(values)[:, :, 0], rows.grams(np.ones(len(values)))[rows.pattern]
    fast = products.within(curves, values, curves.curve, sums, grams)
    fast -= products.of_single_rows(curves, values, Spline.even(4).at(curves.scaled_grid))
    j, k = np.nonzero((curves.curve[:, None] == curves.curve) & ~np.eye(len(values), dtype=bool))
    basis = Spline.even(4).at(curves.scaled_time)
    design = (basis[j, :, None] * basis[k, None, :]).reshape(len(j), -1)
    assert fast.normal == pytest.approx(design.T @ design)
    assert fast.target == pytest.approx(design.T @ (values[j] * values[k]))
    assert fast.counts.sum() == len(j)
    assert fast.totals.sum() == pytest.approx(
        np.sum((values[j] * values[k]) ** (1 if largest_table else 2))
    )


def test_a_lower_pve_keeps_fewer_components(paired_lines):
    curves = paired_lines(200, 8, clustered=False)
    kept = [fit_functional_pca(curves, curves.response, pve).loadings for pve in (0.7, 0.95)]
    assert [loadings.shape[1] for loadings in kept] == [1, 2]
