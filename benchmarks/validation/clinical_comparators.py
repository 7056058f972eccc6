"""The tests that keep their papers' verdicts: how often a false alarm comes without a warning."""

from functools import cache

import numpy as np

from benchmarks.validation.clinical_cells import (
    CONDITIONS,
    DataSet,
    is_true_null,
    p_value,
    rates_table,
    takes,
)
from shared_core.catalogue import METHODS
from shared_core.framework.stand_in import CAUSES

COMPARATORS = (
    *("covariance-direct", "covariance-multivariate"),
    *("covariate-bootstrap-f", "covariate-lme"),
)
PUBLISHED = {
    "covariance-bootstrap": {},
    "mean-plrt": {},
    "covariate-score": {},
    "mixed-model-gof": {"random": "slope", "sensitivity": False},
    "mixed-model-cusum": {"random": "slope"},
    "sizer": {"random": "slope"},
}


def replicate(situation, index):
    """A test that warns need not be run."""
    drawn = cache(lambda test: DataSet(test, situation, index))

    def unwarned(test, **settings):
        method, family = METHODS[test], test.split("-")[0]
        refuses = situation.get("paired") and test in ("covariate-score", "mixed-model-gof")
        if refuses or not is_true_null(test, situation) or not takes(test, situation):
            return np.nan
        data = drawn({"mean": "mean-plrt", "covariate": "covariate-score"}.get(family, "sizer"))
        notices = data.notices(method.assumes(method.options(**settings)))
        is_warned = any(notice.code in CAUSES for notice in notices)
        return 1.0 if is_warned else p_value(data.result(test, **settings))

    papers = (unwarned(test, calibration="published", **own) for test, own in PUBLISHED.items())
    return [*map(unwarned, COMPARATORS), *papers]


def section():
    header = [*(f"`{t}`" for t in COMPARATORS), *(f"`{t}`, published" for t in PUBLISHED)]
    return f"""## Comparators and published calibrations on clinical data

{CONDITIONS}
These tests keep their papers' verdicts, and none is a default. An alarm counts here only if it
carries none of the warnings `informative_dropout`, `unequal_spread` and `outlying_values`. A cell
is empty where the null hypothesis is false or the test refuses the design.

{rates_table("comparators", header, replicate)}
"""
