import numpy as np
import pandas as pd
import pytest

from shared_core.analysis import run_test


@pytest.fixture(scope="session")
def study():
    """Return a function that simulates a four-arm study in which only `x` matters."""

    def simulate(subjects=32, times=8, seed=0, missing=0.0, effect=0.3):
        rng = np.random.default_rng(seed)
        subject, time = np.divmod(np.arange(subjects * times), times)
        level, slope, usual, age = rng.normal(size=(4, subjects))[:, subject]
        x, z, noise = rng.normal(size=(3, len(time)))
        x += usual
        table = pd.DataFrame(
            {
                "id": subject,
                "t": time.astype(float),
                "y": np.sin(time) + level + slope * time / times + effect * x + noise,
                "x": x,
                "z": z + 0.3 * x,
                "age": 50 + 10 * age,
                "arm": np.array(["a", "b", "c", "d"])[subject % 4],
                "paid": np.where(subject % 4 < 2, "no", "yes"),
            }
        )
        return table[rng.random(len(table)) >= missing].reset_index(drop=True)

    return simulate


@pytest.fixture(scope="session")
def run():
    """Return a function that runs a test on a study. `published` is the score test's variant."""

    def call(name, table, covariates, **options):
        if name in ("score", "bootstrap-f"):
            options = {"n_resamples": 199, **options}
        if name == "published":
            name, options = "score", {"calibration": "published", **options}
        settings = {"subject": "id", "time": "t", "response": "y", "seed": 1, **options}
        return run_test(f"covariate-{name}", table, covariates=covariates, **settings)

    return call
