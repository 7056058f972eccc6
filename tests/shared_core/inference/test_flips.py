from itertools import product

import numpy as np
import pytest
from scipy.stats import ks_2samp

from shared_core.inference.flips import Flips
from shared_core.inference.p_values import random_signs, resampling_p_value


def flips_of(cluster_scores, n_resamples, statistic=np.abs):
    cluster_scores = np.reshape(cluster_scores, (len(cluster_scores), -1))
    return Flips(cluster_scores, cluster_scores.sum(axis=0), statistic, n_resamples)


def test_random_flips_reach_every_pattern_of_signs_equally_often():
    totals = flips_of([1.0, 2.0, 4.0], 1, lambda u: u).resample(np.random.default_rng(0), 8000)
    values, counts = np.unique(totals, return_counts=True)
    assert values.tolist() == list(range(-7, 8, 2))
    assert counts == pytest.approx(np.full(8, 1000), abs=120)


def test_few_clusters_get_the_exact_p_value_whatever_the_seed():
    cluster_scores = np.random.default_rng(0).normal(0.5, 1, 11)
    every = np.abs(np.array(list(product([-1, 1], repeat=11))) @ cluster_scores)
    flips = flips_of(cluster_scores, 1023)
    null = flips.null(flips.resample(np.random.default_rng(), 1023))
    p_value = resampling_p_value(flips.observed[0], null[:, 0])
    assert p_value == np.mean(every >= abs(cluster_scores.sum()) - 1e-12)
    assert flips.error(p_value) == 0 < flips_of(cluster_scores, 1022).error(p_value)


@pytest.mark.parametrize("outlier", [0, 80])
def test_many_small_shares_drawn_whole_have_the_law_of_their_flips(outlier):
    """One column is held by four clusters, one is another's copy, and one cluster may dominate."""
    rng = np.random.default_rng(0)
    cluster_scores = rng.standard_t(5, (2500, 5)) @ rng.normal(size=(5, 5))
    cluster_scores[:, 3], cluster_scores[:, 4] = 50.0 * (np.arange(2500) < 4), cluster_scores[:, 1]
    cluster_scores[-1, 0] += outlier * cluster_scores[:, 0].std()
    flips = flips_of(
        cluster_scores, 1, lambda u: np.column_stack([np.abs(u), np.sum(u**2, axis=1)])
    )
    drawn, flipped = flips.resample(rng, 4000), flips.flipped(random_signs(rng, (4000, 2500)))
    assert len(flips._pooled[0]) < 50
    assert min(ks_2samp(drawn.round(3), flipped.round(3)).pvalue) > 0.001


def test_tests_together_share_their_signs():
    first, second = np.random.default_rng(0).normal(size=(2, 20, 3))
    parts = [flips_of(first, 99), flips_of(second, 99, lambda u: np.sum(u**2, axis=1)[:, None])]
    draws = [each.resample(np.random.default_rng(1), 5) for each in (*parts, Flips.together(parts))]
    assert draws[2] == pytest.approx(np.hstack(draws[:2]))


@pytest.mark.parametrize(("clusters", "reach"), [(8, 2 / 128), (10, 0.01), (14, 10 / 8192)])
def test_a_safeguard_alone_can_reach_a_small_p_value_with_few_clusters(clusters, reach):
    rng = np.random.default_rng(0)
    blind = rng.normal(size=clusters)
    flips = flips_of(np.column_stack([blind - blind.mean(), 1 + rng.random(clusters)]), 9999)
    p_value, own = flips.guarded(flips.observed, flips.null(np.empty(0)))
    assert own[0] > 0.9
    assert p_value == pytest.approx(reach, rel=0.03)
