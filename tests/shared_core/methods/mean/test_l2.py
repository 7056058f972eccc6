from functools import partial

import numpy as np
import pytest
from scipy.integrate import trapezoid

from tests.shared_core.notices import codes


@pytest.fixture
def paper(run):
    return partial(run, "mean-l2", calibration="published")


def as_matrix(table):
    return table.pivot(index="id", columns="t", values="y").to_numpy()


def test_one_sample_is_zhang_and_chens_test(paper, trial):
    table = trial()
    values, weights = as_matrix(table), np.array([0.5, 1, 1, 1, 1, 1, 1, 0.5]) / 7
    statistic = 24 * trapezoid(values.mean(axis=0) ** 2, dx=1 / 7)
    eigenvalues = np.sort(np.linalg.eigvals(np.cov(values.T) * weights).real)[::-1]
    draws = np.random.default_rng(0).chisquare(1, (100_000, 8)) @ eigenvalues
    result = paper(table, null="zero")
    assert result.statistic == pytest.approx(statistic)
    assert result.details.eigenvalues == pytest.approx(eigenvalues)
    assert result.p_value == pytest.approx(np.mean(draws > statistic), abs=0.005)


def test_two_groups_weigh_the_squared_difference_by_their_sizes(paper, trial):
    table = trial(arms=3, kept=0.9).replace({"arm": {"c": "b"}})
    a, b = (np.nanmean(as_matrix(rows), axis=0) for _, rows in table.groupby("arm"))
    expected = 8 * 16 / 24 * trapezoid((a - b) ** 2, dx=1 / 7)
    assert paper(table, group="arm").statistic == pytest.approx(expected)


@pytest.mark.parametrize("shape", ["zero", "linear"])
def test_pairs_give_the_one_sample_test_of_their_differences(paper, trial, shape):
    table = trial()
    a, b = (rows.reset_index(drop=True) for _, rows in table.groupby("arm"))
    paired = paper(table, group="arm", cluster="pair", null=shape)
    assert paired.p_value == pytest.approx(paper(a.assign(y=a.y - b.y), null=shape).p_value)


def test_a_time_that_one_group_lacks_is_left_out_with_a_warning(paper, trial):
    table = trial()
    result = paper(table[(table.t != 3) | (table.arm == "a")], group="arm")
    assert result.p_value == pytest.approx(paper(table[table.t != 3], group="arm").p_value)
    assert "times_left_out" in codes(result)
    assert result.details.differences[0].y[3] is None


def test_with_few_curves_the_flips_answer(run, trial):
    result = run("mean-l2", trial(), group="arm")
    assert (result.answered_by, "few_clusters" in codes(result)) == ("mean-plrt", True)
