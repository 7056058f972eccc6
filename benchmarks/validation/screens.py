"""False alarms and power of a screen of 50 correlated outcomes."""

import zlib
from collections.abc import Callable

import numpy as np

from benchmarks import rates
from benchmarks.laboratory import LABORATORY_COLUMNS, laboratory_table, run_screen
from benchmarks.pages import table
from shared_core.framework.runner import LARGEST_SEED, generator
from shared_core.studies.screen import adjusted

OUTCOMES, PATIENTS, REPLICATES, EFFECT = 50, 100, 200, 1.2
# The real effects, and the resamples: the default, and so few that small p-values are refined.
CASES = [(0, 9999), (5, 199)]


def _row(real: int, n_resamples: int) -> list[object]:
    label = f"screen of {OUTCOMES} on {PATIENTS}, {real} effects of {EFFECT}, {n_resamples}"
    names = [f"lab{number + 1}" for number in range(OUTCOMES)]

    def one(replicate: int) -> list[float]:
        """Return the least adjusted p-value of a null outcome, then what each adjustment finds."""
        rng = generator(zlib.crc32(label.encode()), replicate)
        data = laboratory_table(rng, PATIENTS, [EFFECT] * real + [0] * (OUTCOMES - real))
        settings = {"n_resamples": n_resamples, "seed": int(rng.integers(LARGEST_SEED))}
        result = run_screen("mean-plrt", data, responses=names, **LABORATORY_COLUMNS, **settings)
        rows = result.details.rows
        holm, fdr = (
            np.array([row.reject for row in each])
            for each in (rows, adjusted(rows, "fdr", rates.ALPHA))
        )
        return [
            min(row.p_adjusted for row in rows[real:]),
            min(row.p_value for row in rows[real:]),
            fdr[real:].sum() / max(1, fdr.sum()),
            holm[:real].sum(),
            fdr[:real].sum(),
        ]

    def prepare() -> Callable[[int], list[float]]:
        return one

    values = rates.repeat(label, REPLICATES, prepare)
    found = [f"{100 * each.mean() / real:.0f}" if real else "" for each in values.T[3:]]
    shares = [rates.percent(values[:, 1]), rates.percent(values[:, 0])]
    return [real, f"{n_resamples:,}", *shares, f"{100 * values[:, 2].mean():.1f}", *found]


def section() -> str:
    header = [
        "Real effects",
        "Resamples",
        "Any false alarm, unadjusted",
        "Any false alarm, `holm`",
        "False share of alarms, `fdr`",
        "Power, `holm`",
        "Power, `fdr`",
    ]
    return f"""## Screens

`mean-plrt` compares two arms on {OUTCOMES} outcomes, in {REPLICATES} simulated trials of \
{PATIENTS} patients at 5 visits.
Each patient has an intercept and a slope of deviation 1 in each outcome, the noise has deviation
0.7, and any two outcomes have correlation 0.5. A real effect parts the arms linearly by {EFFECT}.
Cells are percentages at alpha = 0.05; chance alone moves a rate of 5 by up to 3 points.

{table(header, [_row(*case) for case in CASES])}"""
