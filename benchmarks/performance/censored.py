"""The time of a censored fit, over that of the same data with every value measured."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from benchmarks.pages import table
from benchmarks.timing import held, seconds
from shared_core.data.columns import Columns, Needs
from shared_core.inference.fitted import fit_formula
from shared_core.simulation.clinical import ClinicalDesign, simulate_trial
from shared_core.tables.build import build_curves

COLUMNS = Columns(subject="subject", time="time", response="response", group="arm")
SUBJECTS, SHARES, MOST = (200, 2000), (0.1, 0.4), 5
MODELS = (
    "arm * time + (time | subject)",
    "arm * factor(time) + us(time | subject)",
    "arm * time + ar1h(time | subject)",
    "arm * time + (1 | subject) + sp_exp(time | subject)",
)


def ratios(model, count):
    design = ClinicalDesign(subjects=count, dropout="high", errors="serial")
    curves = build_curves(
        simulate_trial(np.random.default_rng(0), design), COLUMNS, Needs(group="optional")
    )
    plain = seconds(partial(fit_formula, curves, f"~ {model}"), 3)
    for share in SHARES:
        limit = np.quantile(curves.response, share)
        censoring = -1.0 * (curves.response < limit)
        bounded = replace(curves, response=np.maximum(curves.response, limit), censoring=censoring)
        ratio = seconds(partial(fit_formula, bounded, f"~ {model}"), 3) / plain
        yield held(f"{model}, {count} subjects, {share:.0%} censored", ratio, at_most=MOST)


def section() -> str:
    header = [f"{count:,} subjects, {share:.0%}" for count, share in product(SUBJECTS, SHARES)]
    rows = [
        [
            "`" + model.replace("|", "\\|") + "`",
            *(r for count in SUBJECTS for r in ratios(model, count)),
        ]
        for model in MODELS
    ]
    return f"""## Values beyond a limit

Each cell is the time of a fit with that share of the values censored, over the time with none. The
target is {MOST}. The trial has 7 visits, and 40% of its subjects leave.

{table(["Model", *header], rows)}
"""
