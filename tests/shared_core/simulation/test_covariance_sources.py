import numpy as np
import pytest
from scipy.stats import kurtosis

from shared_core.catalogue import METHODS
from shared_core.data.assemble import assemble_curves
from shared_core.simulation.catalogue import PLACEBOS
from shared_core.simulation.covariance import GRID, CovarianceDesign, simulate_covariance
from shared_core.studies.replicates import run_replicate

S, T = np.meshgrid(GRID, GRID)
LINEAR = 1 - (S + T) / 2 + S * T + np.eye(80)
WAVES = sum(np.sin(k * np.pi * S) * np.sin(k * np.pi * T) for k in (2, 4))


def simulated(**design):
    return simulate_covariance(np.random.default_rng(0), CovarianceDesign(**design))


def curves_of(table):
    return assemble_curves(table.subject.values, table.time.values, table.response.values)


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        ({"tails": "t5"}, LINEAR),
        ({"effect": 2}, LINEAR + 4 * (S * T) ** 2),
        ({"effect": 1, "departure": "trigonometric"}, LINEAR + WAVES),
        ({"noise": "growing"}, LINEAR + np.diag((1 + GRID / 2) ** 2 - 1)),
        ({"truth": "exponential"}, np.exp(-np.abs(S - T) / 0.7) + np.eye(80)),
    ],
)
def test_the_scenario_has_its_stated_covariance(design, expected):
    curves = simulated(subjects=20_000, visits=80, **design).response.values.reshape(-1, 80)
    assert np.cov(curves.T) == pytest.approx(expected, abs=0.2, rel=0.05)


def test_staggered_subjects_stay_within_a_third_of_the_range():
    times = simulated(schedule="staggered").groupby("subject").time
    assert (times.max() - times.min()).max() < 2 / 3
    assert times.max().max() - times.min().min() > 1.9


@pytest.mark.parametrize("null", ["linear", "gaussian"])
def test_the_placebo_removes_a_strong_departure(null):
    curves = curves_of(simulated(subjects=40, effect=3, departure="trigonometric"))
    options = METHODS["covariance-bootstrap"].options(null=null, n_resamples=19)
    sampler = PLACEBOS["covariance-null"].prepare(curves, options)
    p_values = [
        run_replicate(sampler, METHODS["covariance-bootstrap"], options, 0.05, 0, i).p_value
        for i in range(12)
    ]
    assert np.median(p_values) > 0.2


def test_the_placebo_keeps_the_times_and_the_heavy_tails():
    table = simulated()
    table.loc[::50, "response"] += 30
    curves = curves_of(table)
    drawn = PLACEBOS["covariance-null"].prepare(curves, METHODS["covariance-bootstrap"].options())(
        np.random.default_rng(0)
    )
    assert np.array_equal(drawn.time, curves.time)
    assert kurtosis(drawn.response) > kurtosis(curves.response) / 2 > 10
