"""The size and power of `covariance-score`."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.pages import table
from benchmarks.rates import Source, rate, scenario
from shared_core.data.columns import Columns
from shared_core.data.curves import Curves
from shared_core.framework.method import AnyMethod
from shared_core.simulation.sources import Sampler
from shared_core.tables.build import build_curves

OPTIONS = {"n_resamples": 199, "suggest": False}
POWER_REPLICATES = 300


def own_noise(method: AnyMethod, options: Any) -> Sampler:
    """Large subject effects, a curved mean, and a noise level for each of 100 subjects."""

    def draw(rng: np.random.Generator) -> Curves:
        time = rng.uniform(-1, 1, (100, 5))
        level, slope = 5 * rng.standard_normal((2, 100, 1))
        noise = rng.lognormal(0, 0.4, (100, 1)) * rng.standard_normal(time.shape)
        response = 3 * np.sin(2 * time) + level + slope * time + noise
        frame = pd.DataFrame({"id": np.arange(500) // 5, "t": time.ravel(), "y": response.ravel()})
        return build_curves(frame, Columns(subject="id", time="t", response="y"), method.needs)

    return draw


def section() -> str:
    def paper(**settings: Any) -> Source:
        return scenario("covariance", **settings)

    sizes = [
        ("Gaussian", 100, 10, paper(visits=10)),
        ("t(5) effects and noise", 100, 10, paper(visits=10, tails="t5")),
        ("Noise that grows with time", 100, 10, paper(visits=10, noise="growing")),
        ("t(5) effects and noise", 100, 5, paper(visits=5, tails="t5")),
        ("Gaussian", 15, 6, paper(subjects=15, visits=6)),
        ("Each subject within a third of the range", 100, 6, paper(visits=6, schedule="staggered")),
        ("Large effects, a noise level for each subject", 100, 5, Source("own noise", own_noise)),
    ]
    powers = [
        ("Quadratic, Δ = 1", 100, 20, paper(visits=20, effect=1.0)),
        (
            "Trigonometric, Δ = 0.7",
            100,
            10,
            paper(visits=10, effect=0.7, departure="trigonometric"),
        ),
    ]
    size_rows = [[*row, rate(source, "covariance-score", **OPTIONS)] for *row, source in sizes]
    power_rows = [
        [*row, rate(source, "covariance-score", replicates=POWER_REPLICATES, **OPTIONS)]
        for *row, source in powers
    ]
    return f"""## covariance-score

The data follows the model of Chen, Xiao and Staicu (2019), with the changes named. The last row of
the first table has continuous times, a curved mean, effects five times the noise, and a lognormal
noise level for each subject. Each test used 199 resamples, which is a valid 5% test. A size rests
on 1,000 data sets, so its standard error is 0.7 points.

{table(["A true null", "Subjects", "Rows each", "Rejected at 5% (%)"], size_rows)}

A power rests on {POWER_REPLICATES} data sets.

{table(["Departure", "Subjects", "Rows each", "Rejected at 5% (%)"], power_rows)}

Known weaknesses: with three rows a subject the test has little power, and warns of it. Strongly
skewed noise makes it conservative.
"""
