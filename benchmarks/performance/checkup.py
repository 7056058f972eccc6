"""What a checkup costs, in floors."""

import numpy as np

from benchmarks import real_data, timing
from benchmarks.pages import table
from shared_core.checkup import METHOD
from shared_core.checkup.plan import Plan
from shared_core.data.build import build_curves
from shared_core.data.columns import Columns
from shared_core.runner import Analysis, run_blocks
from shared_core.simulation.clinical import ClinicalDesign, simulate_trial

ROUNDS = 2


def row(label, frame, **columns):
    curves, options = build_curves(frame, Columns(**columns), METHOD.needs), METHOD.options()
    whole = timing.seconds(lambda: run_blocks(Analysis(METHOD, curves, options, 0.05, 1)), ROUNDS)
    asked = timing.seconds(lambda: Plan(curves, options, 0.05, 1).examine(), ROUNDS)
    floor = timing.floor(curves.n_rows)
    floors = timing.held(f"{label} in floors", whole / floor, at_most=7), f"{asked / floor:.1f}"
    return [label, f"{curves.n_rows:,}", f"{whole:.2f}", *floors]


def section() -> str:
    design = ClinicalDesign(subjects=5000, visits=10, times="continuous")
    trial = simulate_trial(np.random.default_rng(0), design)
    names = {"subject": "subject", "time": "time", "response": "response", "group": "arm"}
    rows = [
        row("5,000 subjects at 10 irregular times, with a group", trial, **names),
        row(
            "`dti_ms.csv`",
            real_data.read("dti_ms.csv"),
            subject="subject",
            time="position",
            response="fa",
        ),
    ]
    return f"""## The checkup

A floor is the time to draw 1,000 normals for each row. What the questions do not take goes to
choosing and fitting the model. The first data set passes every test, and the second fails them all,
which makes the search its longest.

{table(["Data", "Rows", "Seconds", "Floors", "The questions, floors"], rows)}
"""
