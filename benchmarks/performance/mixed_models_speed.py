"""Time and memory of the checks of a mixed model's trend."""

from functools import partial

import numpy as np

from benchmarks import real_data
from benchmarks.pages import table
from benchmarks.timing import held, in_floors, peak_megabytes, seconds
from shared_core.analysis import run_test
from shared_core.simulation.trend import TrendDesign, simulate_trend

TESTS = ("mixed-model-gof", "mixed-model-cusum", "sizer")
GROWTH_RESAMPLES = 99


def simulated(rows):
    rng = np.random.default_rng(0)
    frame = simulate_trend(rng, TrendDesign(subjects=rows // 10))
    return frame.assign(dose=rng.standard_normal(len(frame)))


def run_simulated(test, frame, **options):
    columns = {"subject": "subject", "time": "x", "response": "y"}
    return run_test(test, frame, seed=1, n_resamples=GROWTH_RESAMPLES, **columns, **options)


def real_rows():
    frame = real_data.read("progesterone_nonconceptive.csv").dropna()
    settings = {"subject": "cycle", "time": "day", "response": "log_progesterone", "degree": 3}
    cases = [
        (TESTS[0], {}),
        (TESTS[0], {"calibration": "published"}),
        (TESTS[0], {"sensitivity": False}),
        (TESTS[1], {}),
        (TESTS[2], {}),
    ]
    for test, options in cases:
        chosen = {"seed": 1, "n_resamples": 1000, **settings, **options}
        took, floors = in_floors(partial(run_test, test, frame, **chosen), len(frame))
        floors = held(f"{test} in floors", floors, at_most=25)
        shown = ", ".join(f"{name} {str(value).lower()}" for name, value in options.items())
        yield [f"`{test}`", shown or "defaults", f"{took:.3f}", floors]


def growth_row(test, **options):
    small, large = (
        seconds(lambda frame=frame: run_simulated(test, frame, **options), 2)
        for frame in (simulated(5_000), simulated(50_000))
    )
    peak = peak_megabytes(
        "from benchmarks.performance.mixed_models_speed import run_simulated, simulated\n"
        f"run_simulated({test!r}, simulated(50_000), **{options!r})"
    )
    smoothed = "time and a covariate" if options else "time"
    figures = [f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}"]
    return [f"`{test}`", smoothed, *figures, held(f"{test} in MB", peak, 0, at_most=1000)]


def section():
    on_real = table(["Test", "Options", "Seconds", "Floors"], list(real_rows()))
    growth = [growth_row(test) for test in TESTS]
    growth.insert(1, growth_row(TESTS[0], covariates=["dose"]))
    header = ["Test", "Continuous", "5,000 rows (s)", "50,000 rows (s)", "Growth", "Peak MB"]
    return f"""## A mixed model's trend

The cubic trend of the progesterone data with 1,000 resamples, from the table to the result.
By default `mixed-model-gof` runs at three bandwidths.

{on_real}

The `trend` scenario, in which every row has its own time, with {GROWTH_RESAMPLES} resamples. Time
that is quadratic in the rows would grow by 100. Memory is the whole process's at 50,000 rows, and
does not grow with the resamples.

{table(header, growth)}
"""
