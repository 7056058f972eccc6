import numpy as np
import pytest

from shared_core.data.assemble import assemble_curves
from shared_core.mean import plrt


def test_flipped_distances_are_as_large_as_the_observed_one_with_few_rows_a_knot():
    def distances(seed):
        rng, subject = np.random.default_rng(seed), np.repeat(np.arange(24), 6)
        time, response = rng.uniform(size=144), rng.standard_normal(144)
        curves = assemble_curves(
            subject, time, response, group=subject % 2, group_labels=("a", "b")
        )
        flips = plrt.prepare(curves, plrt.MeanPlrtOptions()).flips
        return flips.observed[-1], flips.resample(rng, 50)[:, -1].mean()

    # Without the correction for leverage, the second would be four fifths of the first.
    observed, flipped = np.mean([distances(seed) for seed in range(60)], axis=0)
    assert flipped / observed == pytest.approx(1, abs=0.08)
