"""The tests of groups and covariates on trials with dropout, uneven spread, errors or skew."""

from benchmarks.validation.clinical_cells import (
    CONDITIONS,
    COVERAGE,
    DataSet,
    missed,
    p_value,
    rates_table,
)

MEANS = ("mean-plrt", "mean-l2")
COVARIATES = ("covariate-score", "covariate-quasi-f")
HEADER = [*(f"`{test}`" for test in (*MEANS, *COVARIATES, "mean-bands")), "Their interval misses"]


def replicate(situation, index):
    arms, terms = (DataSet(tests[0], situation, index) for tests in (MEANS, COVARIATES))
    bands = arms.result("mean-bands")
    return [
        *map(arms.verdict, MEANS),
        *map(terms.verdict, COVARIATES),
        p_value(bands),
        missed(bands),
    ]


def section():
    return f"""## Groups and covariates on clinical data

{CONDITIONS}
Every alarm counts, warned or not. For `mean-bands` that is a band that leaves zero. `mean-l2` and
the quasi F count their stand-in's verdict where they give it. An empty cell is a refused design.

{COVERAGE}
These five tests share one estimator of that interval, so it is measured once.

{rates_table("groups", HEADER, replicate)}
"""
