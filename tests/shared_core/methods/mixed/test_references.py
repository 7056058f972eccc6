"""The figures of SAS, lmerTest, glmmTMB and geepack on the real data."""

import numpy as np
import pytest

from shared_core.analysis import run_test

ADAM = {"subject": "USUBJID", "time": "AVISIT", "group": "ARMCD", "checks": False}


def deviance(result):
    return -2 * result.details.log_likelihood


def matches(row, estimate, se, df):
    assert (row.estimate, row.se) == pytest.approx((estimate, se), rel=1e-3)
    assert row.df == pytest.approx(df, abs=1)


def test_the_unstructured_model_of_fev_equals_sas(real):
    formula = "FEV1 ~ RACE + SEX + ARMCD * AVISIT + us(AVISIT | USUBJID)"
    result = run_test("mixed-model", real("fev.csv"), response="FEV1", formula=formula, **ADAM)
    details = result.details
    assert deviance(result) == pytest.approx(3386.450, abs=0.01)
    by_sas = [(3.7745, 1.0741, 146), (3.7322, 0.8588, 145), (3.0806, 0.6896, 131)]
    for row, expected in zip(details.contrasts, [*by_sas, (4.3985, 1.6805, 133)], strict=True):
        assert (row.group, row.reference) == ("TRT", "PBO")
        matches(row, *expected)
    term, mean = details.terms[-1], details.means[-1]
    assert (term.term, round(term.statistic, 2), term.df) == ("ARMCD:AVISIT", 0.26, 3)
    assert term.denominator_df == pytest.approx(148, abs=1)
    assert (mean.group, mean.estimate) == ("TRT", pytest.approx(52.7841, abs=1e-3))
    assert result.p_value == pytest.approx(details.contrasts[-1].p_value)
    assert result.conclusion.startswith(
        'The difference in "FEV1", "TRT" − "PBO", is 4.4 at "VIS4" (95% interval 1.1 to 7.7).'
    )


@pytest.mark.parametrize(
    ("kind", "expected"), {"cs": 3917.98, "csh": 3784.85, "ar1": 3875.50, "ar1h": 3739.97}.items()
)
def test_each_pattern_on_fev_equals_sas(real, kind, expected):
    formula = f"FEV1 ~ 1 + {kind}(AVISIT | USUBJID)"
    result = run_test("mixed-model", real("fev.csv"), response="FEV1", formula=formula, **ADAM)
    assert deviance(result) == pytest.approx(expected, abs=0.01)


def test_the_random_line_of_pbc_equals_lmertest(real):
    parts = {"subject": "id", "time": "year", "response": "bili", "checks": False}
    formula = "log(bili) ~ year * trt + age + (year | id)"
    result = run_test("mixed-model", real("pbc.csv"), formula=formula, **parts)
    rows = {row.term: row for row in result.details.coefficients}
    assert deviance(result) == pytest.approx(3078.018, abs=0.01)
    assert list(rows) == ["(Intercept)", "year", "trt", "age", "year:trt"]
    matches(rows["year"], 0.179517, 0.017817, 163.4)
    matches(rows["year:trt"], -0.004329, 0.024896, 162.0)
    assert (result.p_value, result.variables.transform) == (None, "log")


def test_ten_unstructured_visits_of_bcva_equal_glmmtmb(real):
    formula = "BCVA_CHG ~ BCVA_BL + RACE + ARMCD * AVISIT + us(AVISIT | USUBJID)"
    result = run_test("mixed-model", real("bcva.csv"), response="BCVA_CHG", formula=formula, **ADAM)
    assert deviance(result) == pytest.approx(32071.03, abs=0.01)
    assert not result.warnings


RESPIRATORY = {
    **{"subject": "id", "subject_within": "center", "time": "visit", "response": "outcome"},
    **{"group": "treat", "family": "binomial", "levels": {"treat": ["P", "A"]}},
}
SEIZURES = {"subject": "subject", "time": "period", "response": "y", "group": "trt"}


@pytest.mark.parametrize("is_exchangeable", [False, True])
@pytest.mark.parametrize(
    ("file", "parts", "formula", "estimate", "se"),
    [
        ("respiratory.csv", RESPIRATORY, "outcome ~ treat + baseline", 1.2465, 0.3287),
        ("seizures.csv", SEIZURES, "y ~ trt + lbase + period", -0.1001, 0.1936),
    ],
)
def test_population_averages_equal_geepack(
    real, file, parts, formula, estimate, se, is_exchangeable
):
    formula += f" + cs({parts['time']} | {parts['subject']})" * is_exchangeable
    parts = {"family": "poisson", "checks": False, **parts}
    result = run_test("mixed-model", real(file), formula=formula, **parts)
    row, effect = result.details.coefficients[1], result.effects[0]
    assert row.estimate == pytest.approx(estimate, abs=se / (10 if is_exchangeable else 3))
    assert row.se == pytest.approx(se, rel=0.15)
    assert effect.estimate == pytest.approx(np.exp(row.estimate))
    assert effect.measure.endswith("ratio")
    assert "population-average" in result.conclusion


DEPRESSION = {"subject": "PATIENT", "time": "VISIT", "response": "CHANGE", "group": "THERAPY"}
DEPRESSION |= {"levels": {"THERAPY": ["PLACEBO", "DRUG"]}, "checks": False}
BY_VISIT = "CHANGE ~ BASVAL * factor(VISIT) + THERAPY * factor(VISIT)"
US = f"{BY_VISIT} + us(VISIT | PATIENT)"


@pytest.fixture(scope="module")
def plan(real):
    table = real("antidepressant.csv")
    return lambda formula, **more: run_test(
        "mixed-model", table, formula=formula, **DEPRESSION, **more
    )


@pytest.mark.parametrize(
    ("errors", "inference", "expected"),
    [
        ("us(VISIT | PATIENT)", "auto", (3494.203, -2.8018, 1.1140, 150.1)),
        ("us(VISIT | PATIENT)", "kenward-roger", (3494.203, -2.8018, 1.1163, 150.1)),
        ("us(VISIT | THERAPY/PATIENT)", "auto", (3477.662, -2.7809, 1.1172, 148.5)),
        ("toep(VISIT | PATIENT)", "satterthwaite", (3537.014, -2.7275, 0.9628, 359.1)),
        ("toeph(VISIT | PATIENT)", "satterthwaite", (3508.163, -2.7910, 1.0712, 161.5)),
        ("ad(VISIT | PATIENT)", "satterthwaite", (3542.443, -2.6849, 0.9602, 375.1)),
        ("adh(VISIT | PATIENT)", "satterthwaite", (3509.895, -2.7113, 1.1319, 145.2)),
    ],
)
def test_each_primary_analysis_of_a_trial_equals_mmrm(plan, errors, inference, expected):
    result = plan(f"{BY_VISIT} + {errors}", inference=inference)
    assert deviance(result) == pytest.approx(expected[0], abs=0.01)
    matches(result.effects[0], *expected[1:])


def test_the_rest_of_its_plan_equals_mmrm_with_emmeans(plan):
    late = {"label": "late", "groups": {"DRUG": 1, "PLACEBO": -1}, "times": [6, 7]}
    details = plan(US, estimates=[late], by="GENDER").details
    matches(details.estimates[0], -2.5132, 0.9979, 159.2)
    written = plan(f"{US} + GENDER * THERAPY * factor(VISIT)", by="GENDER").details
    for women, men in (details.subgroups, written.subgroups):
        matches(women, -2.0948, 1.4529, 148.4)
        matches(men, -3.9175, 1.7816, 147.7)
    for weights, means in {"equal": (-4.409, -7.054), "proportional": (-4.772, -7.417)}.items():
        result = plan(f"{US} + factor(POOLINV)", weights=weights, times=[7])
        matches(result.effects[0], -2.6441, 1.0101, 124.1)
        assert [row.estimate for row in result.details.means] == pytest.approx(means, rel=1e-3)
    matches(plan("CHANGE ~ BASVAL + THERAPY", where={"VISIT": 7}).effects[0], -2.6575, 1.1743, 126)
    robust = plan(US, inference="sandwich").effects[0]
    assert (robust.se, robust.df) == (pytest.approx(1.1104, 0.01), pytest.approx(141.0, 0.1))


@pytest.mark.parametrize(
    ("kind", "test", "effect"),
    [
        ("us", (1.62911, 7.3465), (-4.7756, 3.3880, 10.97)),
        ("toeph", (1.48797, 10.0925), (-5.0486, 3.5275, 12.51)),
    ],
)
def test_kenward_roger_with_15_patients_equals_mmrm(plan, kind, test, effect):
    formula = f"CHANGE ~ BASVAL + THERAPY * factor(VISIT) + {kind}(VISIT | PATIENT)"
    result = plan(formula, inference="kenward-roger", where={"POOLINV": [1, 2, 3, 6, 9]})
    term = result.details.terms[-1]
    assert (term.statistic, term.denominator_df) == pytest.approx(test, rel=1e-3)
    matches(result.effects[0], *effect)
