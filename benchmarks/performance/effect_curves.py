"""Speed of `effect-curves` against lmer at each time, its growth, and its memory."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import real_data
from benchmarks.pages import table
from benchmarks.timing import held, peak_megabytes, r_numbers, seconds
from shared_core.analysis import run_test

LICK = {"subject": "curve", "cluster": "mouse", "wide": True}
NAMES = {"subject": "id", "time": "minute", "response": "y", "formula": "y ~ arm + age", "seed": 1}
SIZES = ((500, 360), (2000, 360), (500, 1440))
LARGEST = (10_000, 1440)


def simulated(curves, points):
    rng, who = np.random.default_rng(0), np.repeat(np.arange(curves), points)
    y = rng.normal(size=(curves, points)).cumsum(axis=1).ravel()
    arm = pd.Categorical.from_codes(who % 2, ["a", "b"])
    minute, age = np.tile(np.arange(points), curves), rng.normal(60, 9, curves)[who]
    return pd.DataFrame({"id": who, "minute": minute, "y": y, "arm": arm, "age": age}, copy=False)


def run(frame):
    return run_test("effect-curves", frame, **NAMES)


def section() -> str:
    formula, frame = "~ lick_rate + trial + session", real_data.read("lick.csv")
    ours = seconds(partial(run_test, "effect-curves", frame, formula=formula, seed=1, **LICK))
    (theirs,) = r_numbers(Path(__file__).with_suffix(".R"), real_data.FOLDER / "lick.csv")
    share = held("effect-curves' share of lmer's time", ours / theirs, 2, at_most=1 / 3)
    times = [seconds(partial(run, simulated(*size)), 2) for size in SIZES]
    growth = [
        [f"{curves:,}", f"{points:,}", f"{taken:.2f}", held("growth", taken / times[0], at_most=5)]
        for (curves, points), taken in zip(SIZES, times, strict=True)
    ]
    peak = peak_megabytes(f"from {__name__} import run, simulated; run(simulated{LARGEST})")
    return f"""## Effect curves

On `lick.csv`, with three terms, `effect-curves` takes {ours:.2f} s from the table to the result.
`lmer` with a random intercept, at each of the 43 times, takes {theirs:.2f} s.
Ours is {share} of that.

{table(["Curves", "Points", "Seconds", "Over the first"], growth)}

{LARGEST[0]:,} curves of {LARGEST[1]:,} points peak at
{held("the largest table's megabytes", peak, 0, at_most=4096)} MB, the table included.
"""
