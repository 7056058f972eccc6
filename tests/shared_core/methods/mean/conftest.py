from functools import partial

import numpy as np
import pandas as pd
import pytest

from shared_core.analysis import run_test


@pytest.fixture(scope="session")
def run():
    return partial(run_test, subject="id", time="t", response="y", seed=1)


@pytest.fixture(scope="session")
def trial():
    """Return a function that makes curves with a random level and slope, in arms a, b, ..."""

    def make(subjects=24, times=8, arms=2, kept=1.0, noise=0.4, seed=0):
        rng = np.random.default_rng(seed)
        who, t = np.repeat(np.arange(subjects), times), np.tile(np.arange(times), subjects)
        level, slope = rng.standard_normal((2, subjects))
        y = level[who] + slope[who] * t / times + noise * rng.standard_normal(len(t))
        arm = np.array(list("abcdefghijklmnop"))[who % arms]
        table = pd.DataFrame({"id": who, "t": t * 1.0, "y": y, "arm": arm, "pair": who // arms})
        return table[rng.random(len(t)) < kept].reset_index(drop=True)

    return make
