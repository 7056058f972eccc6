import html
import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from services.job_requests import Source, local_job
from services.questions import QUESTIONS, question_of
from services.reports.page import render_report
from services.tables.limits import TableLimits
from services.tables.options import ReadOptions
from services.tables.reading import read_table
from services.work import PARSERS
from shared_core.data.columns import Columns, Needs
from shared_core.framework.runner import run_blocks
from shared_core.tables.build import build_curves
from tests.standard_tables import ADAM, OMOP, SDTM, TRIAL
from tests.support import COLUMNS, TABLE

SLEEP = {"subject": "USUBJID", "time": "AVISIT", "response": "AVAL", "where": {"PARAMCD": "SLEEP"}}


def reported(table, test, columns, **options):
    source = Source(table, "")
    plan = PARSERS["test"]({"test": test, "columns": columns, "options": options}).plan(source)
    job = local_job("test", plan.request, run_blocks(plan.work).model_dump(mode="json"))
    return job["result"], html.unescape(re.sub(r'"data:[^"]*"', "", render_report(job, source)))


def curves_of(table, **columns):
    return build_curves(table, Columns(**columns), Needs())


def test_an_adam_report_names_the_measure_and_keeps_the_column_for_the_formula():
    result, page = reported(ADAM, "mixed-model", SLEEP | {"group": "TRTP"}, checks=False)
    assert result["conclusion"].startswith('The difference in "Sleep (h)"')
    assert '<p id="measure">Sleep (h)</p>' in page
    body, _, methods = page.partition('id="methods"')
    assert "<span>Difference in Sleep (h): " in body
    assert "Sleep (h)" in "".join(re.findall(r"<svg.*?</svg>", body, re.DOTALL))
    assert not re.search("AVAL(?! ~)", body)
    assert "The response, AVAL, is the table's Sleep (h)." in methods
    assert "model AVAL ~" in methods


@pytest.mark.parametrize(
    ("table", "columns", "expected"),
    [
        (ADAM.drop(columns="PARAM").assign(AVALU="h"), SLEEP, "SLEEP (h)"),
        (ADAM.assign(AVALU="h"), SLEEP, "Sleep (h)"),
        (
            ADAM.assign(CHG=ADAM["AVAL"] - 7),
            SLEEP | {"response": "CHG"},
            "change from baseline in Sleep (h)",
        ),
        (ADAM.assign(WEIGHT=ADAM["AVAL"]), SLEEP | {"response": "WEIGHT"}, None),
        (ADAM, SLEEP | {"where": None, "accept": ["pooled_measures"]}, None),
        (
            SDTM.assign(QSSTRESU="h"),
            SLEEP | {"time": "VISIT", "response": "QSSTRESN", "where": {"QSTESTCD": "SLEEP"}},
            "SLEEP (h)",
        ),
        (
            OMOP,
            {"subject": "person_id", "time": "measurement_date", "response": "value_as_number"}
            | {"where": {"measurement_concept_id": 102}},
            "SLEEP",
        ),
    ],
)
def test_the_measure_is_that_of_the_analysed_rows(table, columns, expected):
    assert curves_of(table, **columns).variables.measure == expected


def test_a_files_variable_label_names_the_measure(tmp_path):
    pyreadstat.write_sav(TRIAL, tmp_path / "t.sav", column_labels={"score": "Pain (mm)"})
    table = read_table((tmp_path / "t.sav").read_bytes(), ReadOptions(), TableLimits()).frame
    assert curves_of(table, **COLUMNS).variables.response_label == "Pain (mm)"
    assert curves_of(table, **COLUMNS | {"response": "sleep"}).variables.measure is None


def test_a_change_that_is_empty_by_design_is_not_missing():
    screening = ADAM[ADAM["AVISITN"] == 0].assign(AVISIT="Screening")
    table = pd.concat([screening, ADAM], ignore_index=True)
    table["CHG"] = table["AVAL"].where(table["AVISITN"] > 0)
    columns = SLEEP | {"response": "CHG"}
    assert curves_of(table, **columns).warnings == ()
    table.loc[len(table) - 1, "CHG"] = np.nan
    (warning,) = curves_of(table, **columns).warnings
    assert warning.message.startswith("1 of 120 rows")
    assert '(1 lack "CHG")' in warning.message


def test_the_whole_change_over_time_is_not_called_a_slope():
    formula = "score ~ week + (1 | patient)"
    asked = {"formula": formula, "inference": "satterthwaite", "checks": False}
    result, page = reported(TABLE, "mixed-model", COLUMNS, **asked)
    slope = np.polyfit(TABLE["week"], TABLE["score"], 1)[0]
    assert result["effects"][0]["estimate"] == pytest.approx(11 * slope)
    assert "Difference in score: change from week = 0 to week = 11</span>" in page
    assert "one more unit" not in page


def title(test, group=None, kind="test", options=None, **study):
    request = {"columns": {"group": group}, "options": options, **study}
    job = {"kind": "test" if kind == "test" else "study", "test": test}
    return question_of(job | {"request": request | {"kind": kind}})


@pytest.mark.parametrize("question", QUESTIONS, ids=lambda question: question.id)
def test_the_title_is_the_question_that_was_asked(question):
    group = None if question.group == "unused" else "arm"
    assert title(question.test, group, options=question.options) == question.text


def test_a_title_follows_the_options_and_the_groups_that_a_study_deals():
    assert "more than a linear" in title("mean-plrt", "arm", options={"null": "linear"})
    assert "straight" not in title("mixed-model-cusum", options={"degree": 2})
    assert "slope" not in title("covariance-score", options={"null": "cubic"})
    assert "groups" not in title("mean-bands")
    assert "change over time" in title("mean-plrt", kind="power")
    assert "groups differ" in title("mean-plrt", kind="power", difference=2)
    assert "groups differ" in title("mean-plrt", kind="placebo", placebo="random-groups")
