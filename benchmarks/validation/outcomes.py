"""False alarms and coverage with binary and count responses."""

import numpy as np

from benchmarks.pages import table
from benchmarks.rates import ALPHA, outcomes, percent, scenario
from benchmarks.validation.clinical_cells import p_value

REPLICATES, RESAMPLES = 1000, 199
KINDS = {"common": "Events of 40%", "rare": "Events of 5%", "counts": "Overdispersed counts"}
VARIANTS = {
    "": {},
    "leaving in both arms": {"dropout": "high"},
    "leaving in one arm": {"dropout": "high-in-one-arm"},
}
TESTS = {
    "mean-plrt": "arms",
    "mean-bands": "arms",
    "covariate-score": "covariate",
    "mixed-model-cusum": "pooled",
    "sizer": "pooled",
}


def alarm_warning_and_miss(result):
    """The last is 1 where the first effect's interval misses the true ratio, which is 1."""
    warned = any(notice.code == "informative_dropout" for notice in result.warnings)
    missed = any(not effect.lower <= 1 <= effect.upper for effect in result.effects[:1])
    return [p_value(result), warned, missed]


def row(name, settings):
    options, cells, misses = {"replicates": REPLICATES, "n_resamples": RESAMPLES}, [], []
    for test, kind in TESTS.items():
        source = scenario(f"outcome-{kind}", **settings)
        p_values, warned, missed = outcomes(source, test, read=alarm_warning_and_miss, **options).T
        silent = f" ({percent(np.maximum(p_values, warned))})" if "dropout" in settings else ""
        cells.append(percent(p_values) + silent)
        misses.append(missed)
    return [name, *cells, percent(misses[0])]


def section():
    header = ["Response", "`mean-plrt`", "`mean-bands`", "`covariate-score`", "cusum", "`sizer`"]
    rows = [
        row(f"… {variant}" if variant else name, {"outcome": outcome, **settings})
        for outcome, name in KINDS.items()
        for variant, settings in VARIANTS.items()
    ]
    rows.append(row("Events of 5%, continuous times", {"outcome": "rare", "times": "continuous"}))
    return f"""## Binary and count responses

The `outcome` scenarios have 200 subjects in two arms, 7 visits, and a log odds or log rate that
rises in a line. Cells are the false alarms in percent of {REPLICATES:,} data sets at the
{ALPHA:.0%} level, with {RESAMPLES} resamples. Where subjects often leave after an event or a high
count, the alarms that carry no `informative_dropout` follow in brackets. The last column is how
often `mean-plrt`'s 95% interval holds the true ratio.

{table([*header, "Coverage"], rows)}
"""
