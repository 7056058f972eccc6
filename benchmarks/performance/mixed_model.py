"""Speed of `mixed-model` against mmrm with emmeans, and its growth with subjects and visits."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import real_data
from benchmarks.pages import table
from benchmarks.timing import held, mmrm_numbers, seconds
from shared_core.analysis import run_test
from shared_core.simulation.clinical import ClinicalDesign, simulate_trial

BCVA = {
    **{"subject": "USUBJID", "time": "AVISIT", "response": "BCVA_CHG", "group": "ARMCD"},
    "formula": "BCVA_CHG ~ BCVA_BL + RACE + ARMCD * AVISIT + us(AVISIT | USUBJID)",
}
FEV = BCVA | {"response": "FEV1"}
FEV["formula"] = "FEV1 ~ RACE + SEX + ARMCD * AVISIT + us(AVISIT | USUBJID)"
# Each file's request, and how many times as fast as mmrm it is to be.
FILES = {"bcva.csv": (BCVA, 40), "fev.csv": (FEV, 6)}
VISITS = (25, 100)
TRIAL = {"subject": "subject", "time": "time", "response": "response", "group": "arm", "seed": 1}
SUBJECTS = (1000, 10_000)
MODELS = {
    "arm * factor(time) + us(time | subject)": {},
    "arm * time + ar1h(time | subject)": {},
    "arm * time + (time | subject)": {"times": "continuous"},
    "arm * time + (1 | subject) + sp_exp(time | subject)": {
        "times": "continuous",
        "errors": "serial",
    },
}


def growth(model, settings):
    times = []
    for count in SUBJECTS:
        design = ClinicalDesign(subjects=count, dropout="high", **settings)
        frame = simulate_trial(np.random.default_rng(0), design)
        work = partial(run_test, "mixed-model", frame, formula=f"~ {model}", **TRIAL)
        times.append(seconds(work, 3))
    shown = model.replace("|", "\\|")
    return [f"`{shown}`", *(f"{each:.2f}" for each in times), f"{times[1] / times[0]:.1f}"]


def against_mmrm():
    for file, (request, target) in FILES.items():
        work = partial(run_test, "mixed-model", real_data.read(file), seed=1, **request)
        ours, deviance = seconds(work), -2 * work().details.log_likelihood
        script = Path(__file__).with_suffix(".R")
        theirs, their_deviance = mmrm_numbers(script, real_data.FOLDER / file, request["formula"])
        faster = held(f"the lead on {file}", theirs / ours, at_least=target)
        yield [f"`mixed-model`, `{file}`", f"{ours:.3f}", f"{deviance:.2f}", faster]
        yield [f"mmrm with emmeans, `{file}`", f"{theirs:.3f}", f"{their_deviance:.2f}", ""]


def serial_trial(visits: int, subjects: int = 60) -> pd.DataFrame:
    subject, time = np.indices((subjects, visits))
    root = np.linalg.cholesky(0.7 ** np.abs(time[0] - time[0, :, None]))
    values = np.random.default_rng(0).normal(size=time.shape) @ root.T * (1 + time / visits)
    arm = np.where(subject % 2, "treated", "control")
    columns = {"subject": subject, "time": time, "arm": arm, "response": values}
    return pd.DataFrame({name: each.ravel() for name, each in columns.items()})


def by_visits():
    work = partial(run_test, "mixed-model", formula="~ arm * time + ar1h(time | subject)", **TRIAL)
    few, many = (seconds(partial(work, serial_trial(count)), 3) for count in VISITS)
    return [
        f"{few:.3f}",
        held("ar1h in seconds", many, 2, at_most=2),
        held("ar1h's growth", many / few, at_most=16),
    ]


def section() -> str:
    header = ["Model", *(f"{count:,} subjects, s" for count in SUBJECTS), "Ratio"]
    return f"""## Your own mixed model

An unstructured covariance, for 1,000 subjects at 10 visits in `bcva.csv` and 200 at 4 in `fev.csv`.
Both programs fit it and compare the arms at each visit, with Satterthwaite's degrees of freedom.
Our time also covers the checks of the table and of the model. Each is the least of five warm runs.

{table(["Work", "Seconds", "−2 log likelihood", "Times as fast"], against_mmrm())}

These times include the checks. The trial has 7 visits, and 40% of its subjects leave. In the last
two rows its times are continuous.

{table(header, (growth(*each) for each in MODELS.items()))}

`ar1h` has a variance for each visit. With 60 subjects:

{table([*(f"{count} visits, s" for count in VISITS), "Ratio"], [by_visits()])}
"""
