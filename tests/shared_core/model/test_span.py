import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from shared_core.model.span import Repeating


@given(st.integers(0, 1000), st.integers(1, 60), st.sampled_from([np.asarray, sparse.csr_array]))
def test_summing_by_place_first_gives_the_plain_products(seed, n_places, kind):
    rng = np.random.default_rng(seed)
    place = 2 * rng.integers(n_places, size=200)
    columns, values = rng.normal(size=(2 * n_places, 3))[place], rng.normal(size=(200, 4))
    assert Repeating(kind(columns), place).products(values) == pytest.approx(columns.T @ values)
