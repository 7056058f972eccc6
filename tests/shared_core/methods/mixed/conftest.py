from functools import partial

import numpy as np
import pytest

from shared_core.analysis import run_test
from shared_core.simulation.clinical import ClinicalDesign, simulate_trial


@pytest.fixture(scope="session")
def run():
    """Return a function that fits a formula to a table such as `trial` makes, without checks."""
    named = {"subject": "id", "time": "t", "response": "y", "group": "arm", "seed": 1}
    fit = partial(run_test, "mixed-model", **named, checks=False, n_resamples=199)
    return lambda formula, table, **settings: fit(table, formula=formula, **settings)


@pytest.fixture(scope="session")
def trial():
    """Return a function that makes a trial with random lines, over the times 0 to 6."""

    def make(seed=0, **design):
        rng = np.random.default_rng(seed)
        table = simulate_trial(rng, ClinicalDesign(**{"subjects": 40, "visits": 4, **design}))
        table = table.rename(columns={"subject": "id", "time": "t", "response": "y"})
        who = table["id"].to_numpy()
        return table.assign(
            t=(6 * table["t"]).round(9),
            age=rng.normal(50, 10, who.max() + 1)[who],
            sex=np.array(["F", "M"])[who // 3 % 2],
            site=who % 8,
        )

    return make
