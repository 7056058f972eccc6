import numpy as np
import pytest

from shared_core.model.splines import Spline


@pytest.mark.parametrize("n_basis", [1, 2, 3, 4, 10])
def test_basis_spans_the_polynomials(n_basis):
    times = np.linspace(-1, 1, 30)
    basis = Spline.even(n_basis).at(times)
    powers = np.vander(times, min(4, n_basis))
    assert basis.shape == (30, n_basis)
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, powers)[0], powers, atol=1e-12)


def test_basis_equals_that_of_mgcv(run_r):
    printed = run_r(
        "x <- seq(-1, 1, length = 30)\n"
        "cat(sprintf('%.15g', smoothCon(s(x, bs = 'ps', k = 10), data.frame(x))[[1]]$X))",
        ["mgcv"],
    )
    expected = np.array(printed.split(), float).reshape(10, 30).T
    np.testing.assert_allclose(Spline.even(10).at(np.linspace(-1, 1, 30)), expected, atol=1e-12)


def test_knots_at_quantiles_give_crowded_visits_their_own_functions():
    times = np.array([0, 1, 2, 4, 8, 12, 24, 52]) / 26 - 1
    assert Spline.over(times, 20).at(times) == pytest.approx(np.eye(8))
    assert (
        np.linalg.cond(Spline.over(times, 7).at(times))
        < 100
        < np.linalg.cond(Spline.even(7).at(times))
    )
