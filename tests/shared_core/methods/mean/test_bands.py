import numpy as np
import pytest
from scipy.stats import t as student

from tests.shared_core.notices import codes


def test_complete_visits_give_the_textbook_means_and_intervals(run, trial):
    table = trial(subjects=40)
    details = run("mean-plrt", table, group="arm", reference="b", n_resamples=19).details
    visits = table.groupby(["arm", "t"]).y
    mean, error = visits.mean(), visits.sem()
    (difference,), (effect,) = details.differences, details.effects
    assert difference.label == "a − b"
    assert difference.y == pytest.approx((mean["a"] - mean["b"]).to_numpy())
    assert details.means[1].y == pytest.approx(mean["b"].to_numpy())
    margin = np.subtract(difference.upper, difference.y) / student.ppf(0.975, 38)
    assert margin == pytest.approx(np.hypot(error["a"], error["b"]).to_numpy(), rel=2e-3)

    weights = np.array([0.5, 1, 1, 1, 1, 1, 1, 0.5]) / 7
    areas = (table.pivot(index=["arm", "id"], columns="t", values="y") @ weights).groupby("arm")
    assert effect.average == pytest.approx(areas.mean()["a"] - areas.mean()["b"])
    assert effect.average_se == pytest.approx(np.hypot(*areas.sem()), rel=0.015)
    assert details.effect_size == pytest.approx(np.sqrt(weights @ np.square(difference.y)))


def test_the_intervals_are_where_the_groups_differ(run, trial):
    table = trial(subjects=90, times=12, arms=3)
    table["y"] += 4 * (table.arm == "b") * (table.t.between(2, 4) * 1.0 - table.t.between(5, 6))
    table["y"] += 4 * (table.arm == "c") * (table.t == 10)
    result = run("mean-bands", table, group="arm")
    assert {band.curve.label: band.intervals for band in result.details.bands} == {
        "b − a": [(2, 4), (5, 6)],
        "c − a": [(10, 10)],
        "c − b": [(2, 4), (5, 6), (10, 10)],
    }
    assert '"b" and "a" (2 to 4, 5 to 6); "c" and "a" (10); "c" and "b"' in result.conclusion
    assert len(run("mean-bands", table, group="arm", pairs="reference").details.bands) == 2
    assert result.details.intervals == [(2, 4), (5, 6), (10, 10)]
    assert '"t" is 2 to 4, 5 to 6, 10' in result.conclusion
    assert (result.statistic, result.p_value, result.reject) == (None, None, None)


def test_independent_times_need_sidaks_multiple(run, trial):
    details = run("mean-bands", trial(subjects=300, noise=1000), n_resamples=3999).details
    assert details.pointwise_multiple == pytest.approx(1.97, abs=0.1)
    sidak = student.ppf((1 + 0.95 ** (1 / 8)) / 2, 299)
    assert details.simultaneous_multiple == pytest.approx(sidak, abs=0.1)


def test_dropout_that_follows_the_first_visit_hardly_biases_the_mean(run, trial):
    table = trial(subjects=400)
    stays = (table.groupby("id").y.transform("first") < 0.3) | (table.t < 3)
    truth = table[table.t == 7].y.mean()
    plain = table[stays & (table.t == 7)].y.mean()
    fitted = run("mean-bands", table[stays], n_resamples=19).details.means[0].y[-1]
    assert abs(fitted - truth) < abs(plain - truth) / 3


def test_too_few_resamples_for_the_level_are_reported(run, trial):
    result = run("mean-bands", trial(), alpha=0.01, n_resamples=19)
    assert "too_few_resamples" in codes(result)
