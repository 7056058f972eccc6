import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from shared_core.model.span import Repeating, inner, product


@given(st.integers(0, 1000), st.integers(1, 60), st.sampled_from([np.asarray, sparse.csr_array]))
def test_summing_by_place_first_gives_the_plain_products(seed, n_places, kind):
    rng = np.random.default_rng(seed)
    place = 2 * rng.integers(n_places, size=200)
    columns, values = rng.normal(size=(2 * n_places, 3))[place], rng.normal(size=(200, 4))
    assert Repeating(kind(columns), place).products(values) == pytest.approx(columns.T @ values)


@pytest.mark.parametrize("filled", [0.02, 0.5])
def test_products_in_dense_parts_equal_the_plain_ones(filled):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(9000, 20)) * (rng.random((9000, 20)) < filled)
    columns, weights = sparse.csr_array(values), rng.normal(size=(20, 40))
    assert inner(columns, columns) == pytest.approx(values.T @ values)
    assert inner(columns, values[:, :3]) == pytest.approx(values.T @ values[:, :3])
    assert np.allclose(product(columns, weights), values @ weights)
