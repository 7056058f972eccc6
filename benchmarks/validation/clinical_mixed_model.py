"""`mixed-model` with no formula, on trials with dropout, uneven spread, errors or skew."""

from benchmarks.validation.clinical_cells import (
    CONDITIONS,
    COVERAGE,
    DataSet,
    missed,
    p_value,
    rates_table,
)

HEADER = ["`mixed-model`", "`mixed-model` misses"]


def replicate(situation, index):
    result = DataSet("mixed-model", situation, index).result("mixed-model")
    return [p_value(result), missed(result)]


def section():
    return f"""## The default mixed model on clinical data

{CONDITIONS}
Every alarm counts, warned or not.

{COVERAGE}

{rates_table("mixed-model", HEADER, replicate)}
"""
