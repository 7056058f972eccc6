"""Time, growth and memory of the tests of covariates."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import real_data, timing
from benchmarks.pages import table
from benchmarks.performance.covariates_dense import dense_quasi_f
from shared_core.analysis import run_test
from shared_core.framework.results import Result
from shared_core.simulation.catalogue import SCENARIOS

GAIT = {"subject": "subject", "time": "cycle", "response": "knee", "covariates": ["hip"]}
CYCLES = {"subject": "cycle", "time": "day", "response": "log_progesterone"}
TRIAL = {"subject": "subject", "time": "week", "response": "score"}
THREE_TERMS = ["baseline", "drug", "incentive"]
FIVE_TERMS = [*THREE_TERMS, "baseline^2", "drug:incentive"]
TESTS: dict[str, tuple[str, dict[str, Any]]] = {
    "covariate-score": ("covariate-score", {}),
    "covariate-score, published": ("covariate-score", {"calibration": "published"}),
    "covariate-quasi-f": ("covariate-quasi-f", {"p_method": "exact"}),
    "covariate-bootstrap-f": ("covariate-bootstrap-f", {}),
    "covariate-lme": ("covariate-lme", {}),
}


def run(name: str, frame: pd.DataFrame, **settings: Any) -> Result[Any]:
    return run_test(TESTS[name][0], frame, seed=1, **TESTS[name][1], **settings)


def seconds(name: str, frame: pd.DataFrame, repeats: int, **settings: Any) -> float:
    return timing.seconds(lambda: run(name, frame, **settings), repeats)


def trial(subjects: int, visits: int) -> pd.DataFrame:
    model = SCENARIOS["dropout-trial"]
    design = model.design(subjects=subjects, visits=visits, effect=0.3, other_effects=1)
    return model.simulate(np.random.default_rng(1), design)


def run_large(name: str) -> None:
    run(name, trial(1000, 50), **TRIAL, covariates=FIVE_TERMS, term_table=False)


def _each_test() -> str:
    gait, small, large = real_data.read("gait.csv"), trial(300, 16), trial(3000, 16)
    rows = []
    settings = {**TRIAL, "covariates": THREE_TERMS, "tested": ["drug"], "term_table": False}
    for name in TESTS:
        floors = timing.in_floors(partial(run, name, gait, **GAIT), len(gait))[1]
        growth = seconds(name, large, 1, **settings) / seconds(name, small, 2, **settings)
        peak = timing.peak_megabytes(f"from {__name__} import run_large\nrun_large({name!r})")
        rows.append(
            [
                f"`{name}`",
                f"{floors:.1f}",
                timing.held(f"{name}'s growth", growth, at_most=15),
                timing.held(f"{name} in MB", peak, 0, at_most=1000),
            ]
        )
    return table(["Test", "Floors, `gait.csv`", "Growth", "Peak MB"], rows)


def _against_plain_versions() -> str:
    cycles = real_data.read("progesterone.csv").dropna()
    fast = seconds("covariate-quasi-f", cycles, 3, **CYCLES, covariates=["group"])
    p_fast = run("covariate-quasi-f", cycles, **CYCLES, covariates=["group"]).p_value
    curve, day, group = (pd.factorize(cycles[name])[0] for name in ("cycle", "day", "group"))
    full, response = np.column_stack([np.ones(len(day)), group]), cycles[CYCLES["response"]]
    started = time.process_time()
    dense = dense_quasi_f(curve, day, response.to_numpy(), full, full[:, :1], complete=False)
    slow = time.process_time() - started

    gait, published = real_data.read("gait.csv"), "covariate-score, published"
    script = Path(__file__).with_name("covariates_score.R")
    in_r, _, p_in_r = timing.r_numbers(script, real_data.FOLDER / "gait.csv")
    cases = [("Exact quasi F, progesterone", fast, p_fast, slow, dense.p_exact, 30)]
    for name, label in ((published, "published"), ("covariate-score", "robust")):
        own, p_value = seconds(name, gait, 5, **GAIT), run(name, gait, **GAIT).p_value
        cases.append((f"Score, {label}, gait", own, p_value, in_r, p_in_r, 20))
    return table(
        ["Case", "p", "Plain version, seconds", "Its p", "Times faster"],
        [
            [
                label,
                f"{p_own:.5g}",
                f"{plain:.2f}",
                f"{p_plain:.5g}",
                timing.held(f"'{label}' against the plain one", plain / own, 0, at_least=target),
            ]
            for label, own, p_own, plain, p_plain, target in cases
        ],
    )


def section() -> str:
    return f"""## Tests of covariates

Times run from the DataFrame to the result, on one core, with the default 9,999 sign flips.
Growth is the time for 3,000 subjects of the `dropout-trial` scenario over that for 300; linear
growth is 10 or less. Peak memory is a whole process's, for 1,000 subjects at 50 times with gaps and
five terms, tested jointly. The quasi F-test's p-value is exact throughout.

{_each_test()}

The plain quasi F-test takes the eigenvalues of its matrix of rows by rows. The plain score test is
the published recipe in R: mgcv smooths the covariances, the null covariance is a full matrix, and
9,999 draws give the p-value, which so cannot fall below 0.0001.

{_against_plain_versions()}
"""
