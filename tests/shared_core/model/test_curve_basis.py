import numpy as np
import pytest

from shared_core.model.curve_basis import CurveBasis

SIZES = {"long runs": [40] * 5 + [37] + [40] * 3, "ragged": [3, 1, 5, 2, 7, 4]}


@pytest.mark.parametrize("sizes", SIZES.values(), ids=SIZES)
def test_leftovers_equal_a_loop_over_the_curves(sizes):
    rng, curve = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    columns, values = rng.normal(size=(len(curve), 3)), rng.normal(size=(4, len(curve))).T
    rows = [curve == each for each in range(len(sizes))]
    makers = [np.eye(each.sum()) - columns[each] @ np.linalg.pinv(columns[each]) for each in rows]
    basis, pairs = CurveBasis(curve, columns), list(zip(makers, rows, strict=True))
    left = np.vstack([maker @ values[each] for maker, each in pairs])
    assert basis.leftover(values) == pytest.approx(left, abs=1e-9)
    variances = np.vstack([maker**2 @ values[each] ** 2 for maker, each in pairs])
    assert basis.leftover_variances(values**2) == pytest.approx(variances, abs=1e-9)
