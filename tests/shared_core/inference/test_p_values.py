import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

from shared_core.inference.multiplicity import holm
from shared_core.inference.p_values import combined_p_value, random_signs, resampling_p_value


def test_p_value_counts_the_observed_value_and_ties():
    assert resampling_p_value(9.0, np.array([1.0, 2.0, 3.0])) == 1 / 4
    assert resampling_p_value(0.1 + 0.2, np.array([0.3, 0.0, 1.0])) == 3 / 4


def test_combined_p_value_equals_explicit_ranking():
    values = np.random.default_rng(0).standard_normal((60, 3))
    own = np.array([[np.mean(values[:, k] >= row[k]) for k in range(3)] for row in values])
    p_value, parts = combined_p_value(values[0], values[1:])
    assert p_value == pytest.approx(np.mean(own.min(axis=1) <= own[0].min()))
    assert parts == pytest.approx(own[0])


def test_rounding_breaks_no_tie_among_the_resamples():
    rng = np.random.default_rng(0)
    values = rng.integers(-6, 6, (200, 3)).astype(float)
    blurred = values * (1 + 1e-13 * rng.standard_normal(values.shape))
    for row in range(20):
        exact, found = (combined_p_value(each[row], each[20:]) for each in (values, blurred))
        assert (found[0], *found[1]) == (exact[0], *exact[1])


def test_signs_are_balanced():
    signs = random_signs(np.random.default_rng(0), (333, 301))
    assert set(np.unique(signs)) == {-1.0, 1.0}
    assert abs(signs.mean()) < 4 / np.sqrt(signs.size)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=6))
def test_holm_agrees_with_statsmodels(p_values):
    np.testing.assert_allclose(holm(np.array(p_values)), multipletests(p_values, method="holm")[1])
