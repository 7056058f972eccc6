"""Speed of `dropout-sensitivity` and of Kenward-Roger, beside mmrm."""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import real_data
from benchmarks.pages import table
from benchmarks.performance.mixed_model import BCVA
from benchmarks.timing import held, mmrm_numbers, seconds
from benchmarks.trials import COLUMNS, Trial
from shared_core.analysis import run_test

DEPRESSION = {
    **{"subject": "PATIENT", "time": "VISIT", "response": "CHANGE", "group": "THERAPY"},
    "formula": "CHANGE ~ BASVAL * factor(VISIT) + THERAPY * factor(VISIT) + us(VISIT | PATIENT)",
}
LARGE = {**COLUMNS, "formula": "y ~ (base + arm) * factor(t) + us(t | id)"}
ONE_FIT = {"inference": "satterthwaite", "checks": False}


def against_mmrm():
    files = [real_data.FOLDER / name for name in ("antidepressant.csv", "bcva.csv")]
    refits, adjusted, se = mmrm_numbers(Path(__file__).with_suffix(".R"), *files)
    trial, eyes = (real_data.read(file.name) for file in files)
    sensitivity = partial(run_test, "dropout-sensitivity", trial, **DEPRESSION)
    kenward_roger = partial(run_test, "mixed-model", eyes, inference="kenward-roger", **BCVA)
    assert abs(kenward_roger().effects[0].se / se - 1) < 1e-3
    for name, work, theirs, target in (
        ("`antidepressant.csv`: all of it, beside 172 refits", sensitivity, refits, 50),
        ("`bcva.csv`: Kenward-Roger", kenward_roger, adjusted, 100),
    ):
        ours = seconds(work)
        yield [name, f"{ours:.3f}", f"{theirs:.1f}", held(name, theirs / ours, 0, at_least=target)]


def against_one_fit():
    for name, gaps in (("Dropout alone", 0.0), ("Also 5% of visits missed by chance", 0.05)):
        trial = Trial(2000, tuple(np.linspace(0, 0.3, 10)), gaps=gaps)
        frame = trial.table(np.random.default_rng(0))
        fit = seconds(partial(run_test, "mixed-model", frame, **LARGE, **ONE_FIT), 3)
        ours = seconds(partial(run_test, "dropout-sensitivity", frame, **LARGE), 3)
        yield [name, f"{fit:.3f}", f"{ours:.2f}", held(name, ours / fit, at_most=20)]


def section() -> str:
    return f"""## A trial's analysis plan

Our times run from the table to the result. That of `dropout-sensitivity` covers all four
assumptions, both variances and the tipping grid. mmrm's covers only the jackknife's refits.

{table(["Work", "Seconds", "mmrm, s", "Times as fast"], against_mmrm())}

With 2,000 patients, 10 visits and an unstructured covariance, 30% of whom leave, beside one fit by
`mixed-model`. Each pattern of missed visits costs about the same.

{table(["Missing", "One fit, s", "Sensitivity, s", "Ratio"], against_one_fit())}
"""
