"""The checkup on trials with dropout, uneven spread, errors or skew."""

import numpy as np

from benchmarks.validation.clinical_cells import (
    CONDITIONS,
    COVERAGE,
    DataSet,
    is_true_null,
    missed,
    rates_table,
)

SHAPES = {"trend": "sizer", "covariance": "covariance-score"}


def replicate(situation, index):
    """Return the least adjusted p-value among the questions whose null hypothesis is true."""
    result = DataSet("checkup", situation, index).result("checkup")
    if result is None:
        return [np.nan] * 2
    false = {topic for topic, test in SHAPES.items() if not is_true_null(test, situation)}
    p_values = (row.p_adjusted for row in result.details.findings if row.topic not in false)
    return [min(p_values), missed(result)]


def section():
    return f"""## The checkup on clinical data

{CONDITIONS}
Every alarm counts, warned or not. A peak is a real departure from the trend, and a lognormal
response from the covariance too, so there the other findings count.

{COVERAGE}

{rates_table("checkup", ["`checkup`", "`checkup` misses"], replicate)}
"""
