import numpy as np
import pytest

from shared_core.analysis import run_test
from shared_core.data.columns import Columns
from shared_core.methods.trend.options import NEEDS
from shared_core.simulation.trend import TrendDesign, simulate_trend
from shared_core.tables.build import build_curves

COLUMNS = {"subject": "subject", "time": "x", "response": "y"}


@pytest.fixture(scope="session")
def simulated():
    """Return a function that draws a table from the paper's model, with two idle covariates."""

    def draw(seed=0, **design):
        rng = np.random.default_rng(seed)
        table = simulate_trend(rng, TrendDesign(**design))
        arm = np.where(table["subject"] % 2, "treated", "control")
        return table.assign(dose=rng.uniform(0, 4, len(table)), arm=arm)

    return draw


@pytest.fixture(scope="session")
def as_curves():
    return lambda table, **columns: build_curves(table, Columns(**COLUMNS, **columns), NEEDS)


@pytest.fixture(scope="session")
def run():
    def run(test, table, **settings):
        return run_test(test, table, **{"seed": 1, "n_resamples": 99, **COLUMNS, **settings})

    return run


@pytest.fixture(scope="session")
def dense():
    """Return a function that writes an `EffectsCovariance` out as a rows-by-rows matrix."""

    def write_out(covariance):
        effects, curve = covariance.rows.columns @ covariance.loadings, covariance.rows.unit
        return effects @ effects.T * (curve[:, None] == curve) + np.diag(covariance.noise)

    return write_out


@pytest.fixture(scope="session")
def on_progesterone(real):
    def run(test, **settings):
        columns = {"subject": "cycle", "time": "day", "response": "log_progesterone"}
        table = real("progesterone_nonconceptive.csv")
        return run_test(test, table, seed=1, degree=3, **columns, **settings)

    return run
