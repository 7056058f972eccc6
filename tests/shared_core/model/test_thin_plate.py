import numpy as np
import pytest

from shared_core.model.thin_plate import MAX_KNOTS, ThinPlateSmoother


def smoother_at(times):
    return ThinPlateSmoother(*np.unique(times, return_inverse=True))


@pytest.mark.parametrize("distinct", [12, 300])
def test_fit_equals_mgcv(run_r, tmp_path, distinct):
    rng = np.random.default_rng(distinct)
    times = rng.choice(np.linspace(-1, 1, distinct), 600)
    response = np.sin(4 * times) + rng.normal(size=600)
    np.savetxt(tmp_path / "rows.txt", np.column_stack([times, response]))
    printed = run_r(
        'cat(resid(gam(V2 ~ s(V1, k = 10), data = read.table("rows.txt"))))', ["mgcv"], cwd=tmp_path
    )
    expected = np.array(printed.split(), float)
    assert smoother_at(times).residuals(response) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("distinct", [2, 3, 4, 50])
def test_a_line_is_fitted_exactly(distinct):
    times = np.tile(np.linspace(-1, 1, distinct), 3)
    assert smoother_at(times).residuals(5 - 2 * times) == pytest.approx(0, abs=1e-9)


def test_more_times_than_knots_still_recover_the_curve():
    rng = np.random.default_rng(0)
    times = rng.uniform(-1, 1, 2 * MAX_KNOTS)
    smoother = smoother_at(times)
    coefficients = smoother.smooth(np.cos(3 * times) + 0.1 * rng.normal(size=len(times)))
    new = np.linspace(-0.9, 0.9, 7)
    assert smoother.basis_at(new) @ coefficients == pytest.approx(np.cos(3 * new), abs=0.02)
