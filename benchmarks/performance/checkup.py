"""What a checkup costs, in floors."""

from functools import partial

import numpy as np

from benchmarks import real_data, timing
from benchmarks.pages import table
from benchmarks.shapes import Shape
from shared_core import run_test
from shared_core.checkup import METHOD
from shared_core.checkup.plan import Plan
from shared_core.data.columns import Columns
from shared_core.framework.runner import Analysis, run_blocks
from shared_core.simulation.clinical import ClinicalDesign, simulate_trial
from shared_core.tables.build import build_curves

LEVELS = (10, 45)


def row(label, frame, target, **columns):
    curves, options = build_curves(frame, Columns(**columns), METHOD.needs), METHOD.options()
    given, rows = (curves, options, 0.05, 1), curves.n_rows
    whole, floors = timing.in_floors(lambda: run_blocks(Analysis(METHOD, *given)), rows)
    asked = timing.in_floors(lambda: Plan(*given).examine(), rows)[1]
    floors = timing.held(f"{label} in floors", floors, at_most=target)
    return [label, f"{rows:,}", f"{whole:.2f}", floors, f"{asked:.1f}"]


def by_levels():
    names = {"subject": "id", "time": "t", "response": "y", "group": "arm", "seed": 1}
    frames = (Shape(450, 6, levels=count).table() for count in LEVELS)
    work = partial(run_test, "checkup", covariates=["region"], **names)
    few, many = (timing.seconds(partial(work, frame), 2) for frame in frames)
    return [f"{few:.2f}", f"{many:.2f}", timing.held("the levels' cost", many / few, at_most=2.5)]


def section() -> str:
    design = ClinicalDesign(subjects=5000, visits=10, times="continuous")
    trial = simulate_trial(np.random.default_rng(0), design)
    names = {"subject": "subject", "time": "time", "response": "response", "group": "arm"}
    rows = [
        row("5,000 subjects at 10 irregular times, with a group", trial, 7, **names),
        row(
            "`dti_ms.csv`",
            real_data.read("dti_ms.csv"),
            4,
            subject="subject",
            time="position",
            response="fa",
        ),
    ]
    return f"""## The checkup

What the questions do not take goes to choosing and fitting the model.
The first data set passes every test, and the second fails them all,
which makes the search its longest.

{table(["Data", "Rows", "Seconds", "Floors", "The questions, floors"], rows)}

Each level of a covariate adds a curve to the model. With 450 subjects at 6 visits:

{table([*(f"{count} levels, s" for count in LEVELS), "Ratio"], [by_levels()])}
"""
