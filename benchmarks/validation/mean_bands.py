"""How often the bands of `mean-bands` cover the true curve."""

import numpy as np

from benchmarks.pages import table
from benchmarks.rates import outcomes, scenario
from benchmarks.validation.mean_cells import RESAMPLES
from shared_core.simulation.mean import true_mean

EFFECT = 1.0
DESIGNS = (
    ("One mean, 50 subjects at 100 times", "mean-dense", {}),
    ("One mean, 250 subjects at 10 of 75 times", "mean-sparse", {}),
    (
        "Difference, 51 pairs at 30 times, a fifth missing",
        "mean-paired",
        {"visits": 30, "missing": 0.2},
    ),
    (
        "Difference, 30 subjects a group at 5 of 75 times",
        "mean-sparse",
        {"subjects": 60, "visits": 5, "groups": 2},
    ),
)


def coverage(result):
    """Return whether the simultaneous band covers the truth, and where the pointwise one does."""

    def covered(series):
        known = ~np.isnan(np.array(series.y, float))
        lower, upper = (np.array(edge, float)[known] for edge in (series.lower, series.upper))
        truth = true_mean(np.array(series.x)[known], EFFECT)
        return (lower <= truth) & (truth <= upper)

    details = result.details
    pointwise = (details.differences or details.means)[0]
    return [float(covered(details.bands[0].curve).all()), float(covered(pointwise).mean())]


def section() -> str:
    rows = []
    for label, name, settings in DESIGNS:
        source = scenario(name, effect=EFFECT, **settings)
        shares = outcomes(source, "mean-bands", read=coverage, n_resamples=RESAMPLES).mean(axis=0)
        rows.append([label, *(f"{100 * share:.1f}" for share in shares)])
    return f"""## Mean curves: coverage of the bands

The truth is the sigmoid of Staicu et al. (2012) with ρ = {EFFECT:g}. The nominal level is 95%.
Each row has 1,000 data sets, with {RESAMPLES} resamples each. A simultaneous band counts only if it
covers the curve at every reported time. The pointwise figure is an average over the times.

{table(["Design", "Simultaneous, %", "Pointwise, %"], rows)}

Small, sparse samples are the hard case: a few rows decide each stretch of the curve.
"""
