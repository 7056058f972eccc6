"""Speed and memory of the tests of a mean curve."""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import real_data
from benchmarks.pages import table
from benchmarks.timing import held, in_floors, peak_megabytes, r_numbers, seconds
from shared_core.analysis import run_test
from shared_core.inference.likelihood_ratio import LikelihoodRatio
from shared_core.simulation.mean import DenseMeanDesign, simulate_dense

TESTS = ("mean-plrt", "mean-l2", "mean-bands")
DTI = {"subject": "subject", "time": "position", "response": "fa", "group": "group", "seed": 1}
SIMULATED = DTI | {"time": "time", "response": "response"}
SLEEP_STUDY = """
import numpy as np
from shared_core.analysis import run_test
from shared_core.simulation.mean import PairedMeanDesign, simulate_paired
design = PairedMeanDesign(subjects=102, visits=480, missing=0.1)
table = simulate_paired(np.random.default_rng(0), design)
run_test({test!r}, table, cluster="pair", **{columns!r})
"""


def null_law_seconds():
    """Time 100,000 draws for the design that the R script gives to RLRsim."""
    time = np.linspace(-1, 1, 100)
    spline = np.maximum(time[:, None] - np.quantile(time, np.arange(1, 26) / 26), 0)
    fixed = np.vander(time, 2)
    left = spline - fixed @ np.linalg.lstsq(fixed, spline)[0]
    zeta, xi = (np.linalg.svd(columns, compute_uv=False) ** 2 for columns in (left, spline))
    law = LikelihoodRatio(zeta, xi, n_fixed=2)
    return seconds(lambda: law.simulate(np.random.default_rng(0), 100_000), 3)


def against_r(dti):
    script = Path(__file__).with_name("mean_baselines.R")
    r_null_law, r_recipe = r_numbers(script, real_data.FOLDER / "dti.csv")
    whole = partial(run_test, "mean-plrt", dti, **DTI)
    published = partial(whole, calibration="published")
    cases = (
        ("100,000 draws from the null law, 25 knots", null_law_seconds(), r_null_law, 1),
        ("`mean-plrt` on `dti.csv`, default options", seconds(whole), r_recipe, 20),
        ("The same, `published`", seconds(published), r_recipe, 20),
        (
            "The same, `published`, with R's 100,000 draws",
            seconds(partial(published, n_resamples=100_000), 2),
            r_recipe,
            1,
        ),
    )
    rows = []
    for label, ours, theirs, target in cases:
        faster = held(f"'{label}' against R", theirs / ours, at_least=target)
        rows.append([label, f"{theirs:.2f}", faster])
    return table(["Work", "R, s", "Times faster"], rows)


def each_test(dti):
    designs = (DenseMeanDesign(subjects=count, visits=50, groups=2) for count in (300, 3000))
    frames = [simulate_dense(np.random.default_rng(0), design) for design in designs]
    rows = []
    for test in TESTS:
        floors = in_floors(partial(run_test, test, dti, **DTI), len(dti), 3)[1]
        small, large = (seconds(partial(run_test, test, frame, **SIMULATED), 2) for frame in frames)
        peak = peak_megabytes(SLEEP_STUDY.format(test=test, columns=SIMULATED))
        growth = held(f"{test}'s growth", large / small, at_most=12)
        memory = held(f"{test} in MB", peak, 0, at_most=500)
        rows.append([f"`{test}`", f"{floors:.2f}", growth, memory])
    return table(["Test", "Floors, `dti.csv`", "Growth", "Peak memory, MB"], rows)


def section() -> str:
    dti = real_data.read("dti.csv")
    return f"""## Mean curves

The R recipe is that of Staicu et al. (2012): mgcv's thin-plate smooth of the raw covariance by
REML, then 100,000 draws by RLRsim. curvecheck's times run from the table to the result, and its
default is 9,999 resamples.

{against_r(dti)}

Growth is the time for 3,000 subjects over that for 300, at 50 times. Memory is the whole process's,
for 51 pairs at 480 times with a tenth missing, the size of the paper's sleep study.

{each_test(dti)}
"""
