import numpy as np
import pytest
from scipy import sparse

from shared_core.model.own_columns import OwnColumns
from shared_core.model.span import dense

SIZES = {"long runs": [40] * 5 + [37] + [40] * 3, "ragged": [3, 1, 5, 0, 2, 7, 4, 0]}


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("sizes", SIZES.values(), ids=SIZES)
def test_products_equal_a_loop_over_the_units(sizes, kind):
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    columns, values = rng.normal(size=(len(unit), 3)), rng.normal(size=(4, len(unit))).T
    own = OwnColumns(unit, kind(columns), len(sizes))
    blocks = [(columns[unit == each], values[unit == each]) for each in range(len(sizes))]

    sums = np.array([z.T @ v for z, v in blocks])
    assert own.project(values) == pytest.approx(sums)
    assert dense(own.stacked(kind(values))) == pytest.approx(np.vstack(sums))
    back = [z @ z.T @ v for z, v in blocks]
    assert own.expand(sums) == pytest.approx(np.vstack(back))
    grams = np.array([z.T * v[:, 0] @ z for z, v in blocks])
    assert own.grams(values[:, 0]) == pytest.approx(grams)
    forms = [np.diag(z @ gram @ z.T) for (z, _), gram in zip(blocks, grams, strict=True)]
    assert own.forms(grams) == pytest.approx(np.concatenate(forms))
    rows, part = own.part(slice(2, 6))
    assert part.project(values[rows]) == pytest.approx(sums[2:6])
