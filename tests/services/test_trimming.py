"""A job gives the same answer from its trimmed inline table."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from services.job_requests import Source
from services.tables.limits import TableLimits
from services.tables.options import ReadOptions
from services.tables.reading import read_table
from services.trimming import trimmed
from services.work import PARSERS
from shared_core.framework.runner import run_blocks
from shared_core.simulation.example import example_table
from tests.support import COLUMNS, answer

TABLE = example_table(20).assign(name=lambda table: "Quixote " + table.patient)
WIDE = TABLE.pivot(index=["patient", "name", "arm"], columns="week", values="score")
WIDE = WIDE.add_prefix("score_").reset_index()
LONG = ["patient", "week", "score"]
# Each visit twice, with equal values. Only the record's name shows that no row is a copy.
RATED = pd.concat([TABLE.assign(score=np.round(TABLE.score / 20))] * 2)
RATED["record"] = [f"Quixote {row}" for row in range(len(RATED))]


def trim(table, kind="test", **request):
    """Return the trimmed table, having checked that it gives the whole one's result."""
    frame = read_table(table.to_csv(index=False).encode(), ReadOptions(), TableLimits()).frame
    asked = PARSERS[kind]({"test": "mean-l2", "columns": COLUMNS, "seed": 1} | request)
    whole = Source(frame, "-")
    smaller = replace(whole, frame=trimmed(asked, whole))
    results = [run_blocks(asked.plan(source).work).model_dump() for source in (whole, smaller)]
    assert answer(results[0]) == answer(results[1])
    assert "Quixote" not in smaller.frame.to_csv()
    return smaller.frame


@pytest.mark.parametrize(
    ("request_", "more"),
    [
        ({}, []),
        ({"columns": COLUMNS | {"where": {"ARM": "control"}}}, ["arm"]),
        ({"test": "covariate-lme", "columns": COLUMNS | {"covariates": ["sleep^2"]}}, ["sleep"]),
        (
            {"test": "mixed-model", "options": {"formula": "score ~ log(sleep) + (1|patient)"}},
            ["sleep"],
        ),
        ({"kind": "screen", "responses": ["score", "sleep"]}, ["sleep"]),
        ({"kind": "screen", "by": "arm"}, ["arm"]),
    ],
)
def test_the_columns_that_a_request_names_stay(request_, more):
    assert set(trim(TABLE, **request_)) == {*LONG, *more}


def test_a_wide_table_keeps_its_runs():
    kept = trim(WIDE, columns={"subject": "patient", "wide": True})
    assert set(kept) == set(WIDE) - {"name", "arm"}


def test_a_column_that_tells_a_visit_s_rows_apart_stays_as_numbers():
    assert set(trim(RATED, columns=COLUMNS)["record"]) == set(range(len(RATED)))


def test_an_accepted_doubt_is_still_warned_of_though_the_dates_of_birth_are_gone():
    born = np.where((TABLE.patient < "P04") & (TABLE.week > 5), "1999-09-09", "1961-04-12")
    kept = trim(TABLE.assign(birthdate=born), columns=COLUMNS | {"accept": ["reused_ids"]})
    assert set(kept["birthdate"]) == {0, 1}


def test_the_columns_that_decide_which_rows_count_stay():
    filled = np.where((TABLE.patient == "P01") & (TABLE.week > 8), "LOCF", None)
    assert set(trim(TABLE.assign(DTYPE=filled))) == {*LONG, "DTYPE"}
