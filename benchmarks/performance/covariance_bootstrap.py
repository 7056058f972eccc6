"""Time, growth and memory of `covariance-bootstrap`."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import real_data, timing
from benchmarks.pages import table
from shared_core.analysis import run_test
from shared_core.simulation.covariance import CovarianceDesign, simulate_covariance

CALIBRATIONS = ("robust", "published")
R_RESAMPLES = 4
# Each data set's time and response columns, and its calibrations' targets in floors.
REAL = {"cd4.csv": ("month", "log_count", (3, 4)), "dti_ms.csv": ("position", "fa", (2.5, 2.5))}


def run(frame: pd.DataFrame, time: str = "time", response: str = "response", **options: Any) -> Any:
    columns = {"subject": "subject", "time": time, "response": response}
    return run_test("covariance-bootstrap", frame, seed=1, **columns, **options)


def simulated(subjects: int) -> pd.DataFrame:
    return simulate_covariance(np.random.default_rng(0), CovarianceDesign(subjects=subjects))


def against_floor_and_r() -> str:
    rows = []
    for file, (time, response, targets) in REAL.items():
        frame, script = real_data.read(file), Path(__file__).with_suffix(".R")
        distance, r_seconds = timing.r_numbers(
            script, real_data.FOLDER / file, "subject", time, response, R_RESAMPLES
        )
        ours = run(frame, time, response, calibration="published", n_resamples=19).statistic
        assert abs(ours / distance - 1) < 0.01, "the R loop computes another statistic"
        for calibration, target in zip(CALIBRATIONS, targets, strict=True):
            work = partial(run, frame, time, response, calibration=calibration, n_resamples=1000)
            seconds, floors = timing.in_floors(work, len(frame), 10)
            rows.append(
                [
                    f"`{file}`",
                    f"`{calibration}`",
                    timing.held(f"{calibration} on {file} in floors", floors, at_most=target),
                    f"{1000 * r_seconds:.0f}",
                    f"{1000 * r_seconds / seconds:,.0f}",
                ]
            )
    return table(["Data", "Calibration", "Floors", "R loop, s", "Times as fast as R"], rows)


def other_nulls() -> str:
    nulls = ("intercept", "quadratic", "cubic", "gaussian", "exponential")
    work = partial(run, real_data.read("cd4.csv"), "month", "log_count", n_resamples=1000)
    times = [f"{1000 * timing.seconds(partial(work, null=null), 1):.0f}" for null in nulls]
    return table(["`null`", *(f"`{null}`" for null in nulls)], [["ms on `cd4.csv`", *times]])


def growth() -> str:
    rows = []
    for calibration in CALIBRATIONS:
        small, large = (
            timing.seconds(partial(run, simulated(subjects), calibration=calibration), 4)
            for subjects in (1000, 10_000)
        )
        peak = timing.peak_megabytes(
            f"from {__name__} import run, simulated\n"
            f"run(simulated(10_000), calibration={calibration!r})"
        )
        rows.append(
            [
                f"`{calibration}`",
                f"{small:.2f}",
                f"{large:.2f}",
                timing.held(f"{calibration}'s growth", large / small, at_most=12),
                timing.held(f"{calibration} in MB", peak, 0, at_most=1000),
            ]
        )
    return table(["Calibration", "1,000 subjects, s", "10,000, s", "Growth", "Peak MB"], rows)


def section() -> str:
    return f"""## Covariance bootstrap

Each time runs from a DataFrame to the result, with 1,000 resamples on one core. The R loop is the
published recipe, with `mgcv::gam` and `nlme::lme` on each resample and the design's QR computed
once. It is timed on {R_RESAMPLES} resamples and scaled to 1,000.

{against_floor_and_r()}

The other nulls, with the `robust` calibration:

{other_nulls()}

Growth with the subjects, at 10 rows each and 999 resamples. Peak memory is the whole process's, on
the 100,000 rows.

{growth()}
"""
