"""The tests of a trend and of a covariance on trials with dropout, uneven spread or errors."""

import numpy as np

from benchmarks.validation.clinical_cells import (
    CONDITIONS,
    DataSet,
    is_true_null,
    rates_table,
)
from shared_core.inference.p_values import resampling_p_value
from shared_core.methods.trend import cusum, gof, sizer
from shared_core.methods.trend.departure import Departure

HEADER = ["gof", "cusum", "`sizer`", "`covariance-score`", "`covariance-bootstrap`"]


def trend_p_values(data):
    """Run the three tests on one fit, without their figures. SiZer's is that of a firm feature."""
    options = data.options("mixed-model-gof", sensitivity=False)
    fitted = Departure.of(data.curves, options)

    def by(flips, some=slice(None)):
        null = data.flipped(flips)
        return resampling_p_value(flips.observed[some].max(), null[:, some].max(axis=1))

    return [
        by(gof.prepare(data.curves, options, fitted).calibrator, slice(1)),
        by(cusum.prepare(data.curves, data.options("mixed-model-cusum"), fitted).flips),
        by(sizer.prepare(data.curves, data.options("sizer"), fitted).space.flips),
    ]


def replicate(situation, index):
    data = DataSet("sizer", situation, index)
    trends = trend_p_values(data) if is_true_null("sizer", situation) else [np.nan] * 3
    return [*trends, *map(data.verdict, ("covariance-score", "covariance-bootstrap"))]


def section():
    return f"""## Trends and covariances on clinical data

{CONDITIONS}
The arms are pooled. Every alarm counts, warned or not. For `sizer` that is a firm
feature, and `covariance-bootstrap` counts its stand-in's verdict where it gives it. A cell is empty
where the null hypothesis is false or the test refuses the design.

{rates_table("shapes", HEADER, replicate)}
"""
