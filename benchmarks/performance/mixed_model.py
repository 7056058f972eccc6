"""Speed of `mixed-model` against glmmTMB, and its growth with the number of subjects."""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import real_data
from benchmarks.pages import table
from benchmarks.timing import r_numbers, seconds
from shared_core.analysis import run_test
from shared_core.simulation.clinical import ClinicalDesign, simulate_trial

BCVA = {
    **{"subject": "USUBJID", "time": "AVISIT", "response": "BCVA_CHG", "group": "ARMCD"},
    "formula": "BCVA_CHG ~ BCVA_BL + RACE + ARMCD * AVISIT + us(AVISIT | USUBJID)",
}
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


def section() -> str:
    work = partial(run_test, "mixed-model", real_data.read("bcva.csv"), seed=1, **BCVA)
    ours, deviance = seconds(work), -2 * work().details.log_likelihood
    script = Path(__file__).with_suffix(".R")
    theirs, their_deviance = r_numbers(script, real_data.FOLDER / "bcva.csv")
    faster = f"{theirs / ours:.0f}"
    against_r = [
        ["`mixed-model`, from the table to the result", f"{ours:.3f}", f"{deviance:.2f}", faster],
        ["glmmTMB, the fit alone", f"{theirs:.1f}", f"{their_deviance:.2f}", ""],
    ]
    header = ["Model", *(f"{count:,} subjects, s" for count in SUBJECTS), "Ratio"]
    return f"""## Your own mixed model

On `bcva.csv`, with 1,000 subjects and an unstructured covariance over 10 visits, beside glmmTMB.
Our time includes the contrasts and their degrees of freedom.

{table(["Work", "Seconds", "−2 log likelihood", "Times as fast"], against_r)}

These times include the checks. The trial has 7 visits, and 40% of its subjects leave. In the last
two rows its times are continuous.

{table(header, (growth(*each) for each in MODELS.items()))}
"""
