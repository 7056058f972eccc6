import numpy as np
import pytest

from shared_core.data.columns import Needs
from shared_core.simulation import mean
from shared_core.simulation.catalogue import PLACEBOS, SCENARIOS

NEEDS = Needs(group="optional", cluster="optional")


def draw(name, **settings):
    scenario = SCENARIOS[name]
    return scenario.sampler(scenario.design(**settings), NEEDS)(np.random.default_rng(0))


@pytest.mark.parametrize(("scores", "kurtosis"), [("normal", 3.0), ("mixture", 2.5)])
def test_dense_curves_have_the_papers_moments(scores, kurtosis):
    curves = draw("mean-dense", subjects=5000, visits=10, effect=2, scores=scores)
    values = curves.as_matrix(curves.response)
    sigmoid = 2 / (1 + np.exp(10 * (0.5 - curves.grid))) - 1
    assert values.mean(axis=0) == pytest.approx(sigmoid, abs=0.08)
    eigenvalues = np.linalg.eigvalsh(np.cov(values.T))[::-1]
    assert eigenvalues[:4] == pytest.approx([10.125, 5.125, 2.625, 0.125], rel=0.1)
    first = (values - sigmoid) @ np.cos(2 * np.pi * curves.grid)
    assert np.mean(first**4) / np.mean(first**2) ** 2 == pytest.approx(kurtosis, abs=0.2)


def test_sparse_curves_have_ten_of_seventy_five_times():
    curves = draw("mean-sparse")
    assert (curves.n_curves, len(curves.grid), set(curves.sizes)) == (250, 75, {10})
    assert not len(curves.repeats_a_time)


def test_pairs_share_two_thirds_of_their_variance_and_lose_the_stated_share():
    curves = draw("mean-paired", subjects=2000, visits=10, missing=0.2, noise_variance=0)
    values = curves.as_matrix(curves.response)
    assert curves.filled_share == pytest.approx(0.8, abs=0.02)
    shared = np.nanmean(values[::2] * values[1::2]) / np.nanmean(values**2)
    assert shared == pytest.approx(2 / 3, abs=0.05)


@pytest.mark.parametrize(
    ("name", "scenario", "settings"),
    [
        ("centred-curves", "mean-dense", {}),
        ("flipped-curves", "mean-sparse", {"subjects": 50}),
        ("random-groups", "mean-dense", {"groups": 2}),
        ("swapped-labels", "mean-paired", {}),
    ],
)
def test_the_first_placebo_that_fits_removes_a_real_effect(name, scenario, settings):
    curves = draw(scenario, visits=10, effect=20, **settings)
    assert next(placebo.name for placebo in mean.PLACEBOS if placebo.fits(curves)) == name

    def signal(sample):
        sign = 2 * sample.group - 1 if sample.group_labels else 1
        return np.mean(sign * sample.response * sample.scaled_time)

    sampler, rng = PLACEBOS[name].prepare(curves, None), np.random.default_rng(0)
    signals = [signal(sampler(rng)) for _ in range(100)]
    assert np.std(signals) > 0
    assert abs(np.mean(signals)) < signal(curves) / 20


def test_placebos_respect_clusters_and_shares():
    curves, rng = draw("mean-paired", subjects=80, visits=5), np.random.default_rng(0)
    swapped = PLACEBOS["swapped-labels"].prepare(curves, None)(rng)
    assert np.all(swapped.group_of_curve.reshape(-1, 2).sum(axis=1) == 1)
    unequal = PLACEBOS["random-unequal-groups"].prepare(curves, None)(rng)
    assert not unequal.is_paired
    assert np.bincount(unequal.group_of_curve).tolist() == [20, 60]
