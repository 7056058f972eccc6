"""False alarms of `dropout-sensitivity` under each assumption's null, and of Kenward-Roger."""

from dataclasses import replace
from functools import cache

from benchmarks.pages import table
from benchmarks.rates import Source, outcomes, percent
from benchmarks.trials import ASSUMPTIONS, COLUMNS, Trial
from shared_core.data.columns import Columns
from shared_core.framework.method import extra_terms
from shared_core.tables.build import build_curves

REPLICATES = 2000
MEAN = "y ~ base + arm * factor(t)"
POOLED = f"{MEAN} + us(t | id)"
EARLY_GAIN = Trial(gains=(0.5, 0.8, 0.8, 0.0))
SITUATIONS = {
    "200 patients": (EARLY_GAIN, POOLED),
    "40 patients": (replace(EARLY_GAIN, subjects=40), POOLED),
    "200, unequal covariances and no formula": (replace(EARLY_GAIN, is_unequal=True), None),
}


def source(trial):
    def sampler(method, options):
        columns = Columns(**COLUMNS, covariates=["base"]).trusted()
        return lambda rng: build_curves(
            trial.table(rng), columns, method.needs, extra_terms(options)
        )

    return Source(repr(trial), sampler)


@cache
def null_of(is_unequal, assumption):
    gains = replace(EARLY_GAIN, is_unequal=is_unequal).under_null(assumption).gains
    return tuple(round(float(each), 4) for each in gains)


def both_variances(result):
    (row,) = result.details.rows
    return [row.p_value, row.anchored.p_value]


def assumptions(replicates=REPLICATES):
    for name, (trial, formula) in SITUATIONS.items():
        cells = []
        for each in ASSUMPTIONS:
            null = source(replace(trial, gains=null_of(trial.is_unequal, each)))
            options = {"formula": formula, "assumptions": [each], "deltas": [0.0]}
            found = outcomes(
                null, "dropout-sensitivity", replicates=replicates, read=both_variances, **options
            )
            cells.append(" / ".join(map(percent, found.T[: 1 + (each != "mar")])))
        yield [name, *cells]


def last_and_course(result):
    return [result.p_value, result.details.terms[-1].p_value]


def small_trials(replicates=REPLICATES):
    for inference in ("kenward-roger", "satterthwaite"):
        options = {"formula": POOLED, "inference": inference, "checks": False}
        found = outcomes(
            source(Trial(20)), "mixed-model", replicates=replicates, read=last_and_course, **options
        )
        yield [f"`{inference}`", *map(percent, found.T)]


def section():
    header = ["Trial", *(f"`{each}`" for each in ASSUMPTIONS)]
    return f"""## A trial's analysis plan

False alarms at 5%, in percent of {REPLICATES:,} trials with two arms, four visits and a baseline.
About 30% leave, more often after a high value. The model is `{POOLED}`.

For `dropout-sensitivity` the treated gain early, and so leave more often. Their mean at the last
visit is the one that makes the difference zero under the column's assumption. A cell gives the
jackknife's rate, and then the information-anchored one. Where the covariances differ, the
treated have 1.5 times the spread and half the correlation.

{table(header, assumptions())}

For `mixed-model` there are 20 patients, and the arms are alike.

{table(["Inference", "The last visit", "Arm by visit"], small_trials())}
"""
