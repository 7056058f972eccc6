"""Time, growth and memory of the score, direct and multivariate tests of a covariance."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks import real_data, timing
from benchmarks.pages import table
from shared_core.analysis import run_test

CD4 = ("cd4.csv", {"subject": "subject", "time": "month", "response": "log_count"})
DTI = ("dti_ms.csv", {"subject": "subject", "time": "position", "response": "fa"})
SIMULATED = {"subject": "id", "time": "t", "response": "y"}
OPTIONS: dict[str, dict[str, Any]] = {
    "covariance-score": {"n_resamples": 1000},
    "covariance-direct": {"n_resamples": 1000},
    "covariance-multivariate": {},
}


def simulated(test: str, subjects: int, visits: int) -> pd.DataFrame:
    """Return lines plus noise: at continuous times, unless the test needs a common grid."""
    rng = np.random.default_rng(0)
    time = rng.uniform(-1, 1, (subjects, visits))
    if test == "covariance-multivariate":
        time[:] = time[0]
    level, slope = rng.standard_normal((2, subjects, 1))
    response = level + slope * time + rng.standard_normal(time.shape)
    rows = {"id": np.arange(time.size) // visits, "t": time.ravel(), "y": response.ravel()}
    return pd.DataFrame(rows)


def work(test: str, frame: pd.DataFrame, columns: dict[str, str]) -> Any:
    return lambda: run_test(test, frame, seed=1, **columns, **OPTIONS[test])


def run_large(test: str) -> None:
    """Take both extremes of shape. Memory does not depend on resamples past the first block."""
    options = {"n_resamples": 50} if OPTIONS[test] else {}
    for shape in ((12_500, 4), (5, 10_000)):
        run_test(test, simulated(test, *shape), seed=1, **SIMULATED, **options)


def section() -> str:
    rows = []
    for test in OPTIONS:
        file, columns = DTI if test == "covariance-multivariate" else CD4
        frame = real_data.read(file)
        floors = timing.in_floors(work(test, frame, columns), len(frame))[1]
        frames = (simulated(test, n, 10) for n in (500, 5000))
        small, large = (timing.seconds(work(test, each, SIMULATED), 2) for each in frames)
        peak = timing.peak_megabytes(f"from {__name__} import run_large\nrun_large({test!r})")
        rows.append(
            [
                f"`{test}`",
                f"`{file}`",
                timing.held(f"{test} in floors", floors, at_most=12),
                f"{large:.2f}",
                timing.held(f"{test}'s growth", large / small, at_most=20),
                timing.held(f"{test} in MB", peak, 0, at_most=1000),
            ]
        )
    dense = real_data.read(DTI[0])
    long_curves = timing.in_floors(work("covariance-score", dense, DTI[1]), len(dense))[1]
    header = ["Test", "Real data", "Floors", "50,000 rows, s", "Growth", "Peak MB"]
    return f"""## covariance-score, covariance-direct and covariance-multivariate

Each time runs from a DataFrame to the result, on one core, with 1,000 resamples where the test
takes any. Growth is the time for 50,000 rows over that for 5,000, at 10 rows a subject; a quadratic
method would give 100. Peak memory is the whole process's, over 12,500 subjects of 4 rows and 5
subjects of 10,000. The simulated times are continuous, and shared only for the multivariate test.

{table(header, rows)}

On the long curves of `{DTI[0]}`, where it rejects and goes on to test two richer nulls,
`covariance-score` takes {timing.held("that on long curves", long_curves, at_most=2.5)} floors.
"""
