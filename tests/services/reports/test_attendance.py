import numpy as np
import pytest

from services.job_requests import Source
from services.reports.attendance import attendance_figure
from services.reports.content import _curves_of
from shared_core.data.columns import Columns, Needs
from shared_core.simulation.clinical import ClinicalDesign, simulate_trial
from shared_core.simulation.example import example_table
from shared_core.tables.build import build_curves

COLUMNS = Columns(subject="subject", time="time", response="response", group="arm")


def drawn(columns=COLUMNS, **design):
    table = simulate_trial(np.random.default_rng(0), ClinicalDesign(subjects=1000, **design))
    table["dose"] = np.sin(np.arange(len(table)))
    needs = Needs(group="optional", covariates="optional")
    return table, attendance_figure(build_curves(table, columns, needs))


def test_the_figure_counts_each_arm_and_explains_where_the_two_means_part():
    table, figure = drawn(dropout="high-in-one-arm")
    counts, _, means = figure.panels
    treated = table[table.arm == "treated"].groupby("time").response
    assert [series.y for series in counts.series] == [[500] * 7, treated.size().tolist()]
    assert means.series[1].y == pytest.approx(treated.mean().tolist())
    assert means.series[0].y == pytest.approx(10 + np.linspace(0, 1, 7), abs=0.25)
    assert "in arm treated it lies" in figure.caption
    assert "below" in figure.caption


def test_covariates_leave_the_two_means_as_they_are():
    adjusted = COLUMNS.model_copy(update={"covariates": ["dose"]})
    figures = [drawn(columns, dropout="high-in-one-arm")[1] for columns in (COLUMNS, adjusted)]
    plain, other = (np.array([line.y for line in f.panels[2].series]) for f in figures)
    assert other == pytest.approx(plain, abs=1e-3)


@pytest.mark.parametrize("times", ["shared", "continuous"])
def test_dropout_by_chance_needs_no_explanation(times):
    (counts,) = drawn(dropout="chance", times=times)[1].panels
    assert max(counts.series[0].y) > 450
    assert counts.series[0].y[-2] < 400


def test_a_stored_result_gets_no_picture_of_rows_that_it_read_otherwise():
    table = example_table(10)
    table.loc[3, "score"] = 999
    columns = {"subject": "patient", "time": "week", "response": "score"}
    result = {"warnings": [], "variables": {}, "sample": {}}
    job = {"kind": "test", "test": "mean-plrt", "request": {"columns": columns, "options": {}}}
    job["result"] = result
    assert _curves_of(job, Source(table, "")).response.max() == 999
    imputed = table.assign(DTYPE=np.where(table["week"] > 9, "LOCF", ""))
    assert _curves_of(job, Source(imputed, "")) is None
