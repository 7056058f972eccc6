import numpy as np
import pandas as pd
import pytest

import curvecheck
from shared_core.simulation.example import example_table
from tests.shared_core.notices import codes
from tests.standard_tables import questionnaire


@pytest.fixture
def trial():
    return example_table(10).assign(DTYPE="")


def test_a_questionnaire_gives_mmrm_s_numbers_after_one_refusal():
    formula = "CHG ~ BASE + factor(SITEGR1) + TRTP * AVISIT + us(AVISIT | USUBJID)"
    data, parts = questionnaire().to_csv(index=False).encode(), {"time": "AVISIT", "group": "TRTP"}
    with pytest.raises(curvecheck.DataError) as caught:
        curvecheck.mixed_model(data, formula, **parts)
    assert "where={'PARAMCD': 'ACTOT', 'ANL01FL': 'Y'}" in str(caught.value)
    assert "verag" not in str(caught.value)
    result = curvecheck.mixed_model(data, formula, **parts, **caught.value.fixes[0]["columns"])
    # From mmrm 0.3.18 with emmeans, on the observed and flagged rows after the baseline.
    assert result.details.log_likelihood == pytest.approx(-455.7456, abs=1e-3)
    found = {e.group: (e.estimate, e.se, e.df) for e in result.effects if e.reference == "Placebo"}
    assert found["Low dose"] == pytest.approx((-1.43459, 0.63167, 61.87), rel=1e-3)
    assert found["High dose"] == pytest.approx((-1.03344, 0.63403, 61.97), rel=1e-3)
    assert "imputed_rows" in codes(result)


@pytest.mark.parametrize("kind", ["LOCF", "WOCF", "BOCF", "blocf"])
def test_rows_that_fill_a_missed_visit_are_left_out_unless_asked_for(kind, trial, build, contents):
    trial.loc[[10, 11, 23], "DTYPE"] = kind
    curves = build(trial)
    assert (contents(curves), codes(curves)) == (
        contents(build(trial.drop([10, 11, 23]))),
        ["imputed_rows"],
    )
    assert build(trial, where={"DTYPE": [None, kind]}).n_rows == 120


def test_an_unknown_derivation_is_refused_with_both_fixes(trial, build, mended):
    trial.loc[[10, 11, 23], "DTYPE"] = ["INTERP", "LOCF", "AVERAGE"]
    error, curves = mended(trial, "derived_rows")
    assert (curves.n_rows, build(trial, **error.fixes[1]["columns"]).n_rows) == (118, 119)


def test_a_visit_s_summary_stays_only_where_it_stands_alone(trial, build, mended, contents):
    means = trial.assign(DTYPE="AVERAGE")
    assert not build(means).warnings
    table = pd.concat([means, *(trial.assign(score=trial["score"] + d) for d in (-1, 1))])
    error, curves = mended(table, "derived_rows")
    assert contents(curves) == contents(build(trial))
    assert build(table, **error.fixes[1]["columns"]).n_rows == 240


def test_the_arms_numbers_choose_the_reference_unless_levels_do(trial, build):
    names = np.where(trial["arm"] == "control", "Placebo", "Active")
    table = trial.assign(TRTP=names, TRTPN=np.where(names == "Placebo", 0, 54))
    assert build(table, group="TRTP").group_labels == ("Placebo", "Active")
    assert build(table, covariates=["TRTP"]).covariates["TRTP"].levels == ("Placebo", "Active")
    assert build(table, group="TRTP", levels={"TRTP": ["Active"]}).group_labels[0] == "Active"
