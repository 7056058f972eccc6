"""A statsmodels fit is carried over exactly, which its own likelihood shows, or is refused."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.formula.api import mixedlm, ols
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams

import curvecheck
from curvecheck.common import with_model
from curvecheck_client.common.formulas import columns_in
from shared_core.data.columns import Columns, Needs
from shared_core.formula.coding import model_matrix
from shared_core.formula.frame import Frame
from shared_core.formula.grammar import parse_formula
from shared_core.tables.build import build_curves
from tests.support import TABLE

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)

NUMBER = TABLE.index // 12
TRIAL = TABLE.assign(
    dose=NUMBER % 3,
    size=pd.Categorical.from_codes(NUMBER % 3, ["small", "medium", "large"]),
    site=NUMBER // 5,
    bed=NUMBER % 5,
    **{"the score": TABLE["score"] + 4 * (NUMBER // 5)},
).query("week % 2 == 0")
DIAGONAL = MixedLMParams.from_components(np.ones(2), np.eye(2))


def fitted(formula, table=TRIAL, groups="patient", free=None, reml=True, **model):
    method = None if free else "powell"
    return mixedlm(formula, table, groups=groups, **model).fit(free=free, reml=reml, method=method)


@pytest.mark.parametrize(
    ("formula", "more", "carried"),
    [
        (
            "score ~ C(arm, Treatment('treated')) * week",
            {"re_formula": "~week"},
            "score ~ arm + week + arm:week + (week | patient)",
        ),
        (
            "np.log(score) ~ C(dose, Treatment(1)) + I(week**2)",
            {"groups": TRIAL["patient"]},
            "log(score) ~ factor(dose) + I(week^2) + (1 | patient)",
        ),
        ("score ~ week:sleep + week:arm", {}, "score ~ week:arm + week:sleep + (1 | patient)"),
        (
            "score ~ SITEID + week",
            {"table": TRIAL.assign(SITEID=TRIAL["site"])},
            "score ~ SITEID + week + (1 | patient)",
        ),
        ("score ~ C(week, Treatment(4))", {}, "score ~ factor(week) + (1 | patient)"),
        (
            "score ~ 0 + size + bs(week, df=4)",
            {},
            "score ~ 0 + size + bs(week, 4) + (1 | patient)",
        ),
        (
            "score ~ sleep + week",
            {"table": TRIAL.assign(sleep=TRIAL["sleep"].where(lambda x: x > 6)), "missing": "drop"},
            "score ~ sleep + week + (1 | patient)",
        ),
        (
            "score ~ week",
            {"table": TABLE, "re_formula": "~week", "free": DIAGONAL},
            "score ~ week + (week || patient)",
        ),
        (
            "Q('the score') ~ week",
            {"groups": "site", "re_formula": "1", "vc_formula": {"bed": "0 + C(bed)"}},
            "`the score` ~ week + (1 | site) + (1 | site:bed)",
        ),
    ],
)
def test_a_fit_keeps_its_likelihood_and_its_coefficients(formula, more, carried):
    fit = fitted(formula, **more)
    details = curvecheck.mixed_model(fit, time="week", checks=False).details
    assert details.formula == carried
    assert details.log_likelihood == pytest.approx(fit.llf, abs=0.01)
    estimates = sorted(row.estimate for row in details.coefficients)
    assert estimates == pytest.approx(sorted(fit.fe_params), rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(
    ("fit", "words"),
    [
        (lambda: fitted("score ~ week", reml=False), "reml=True"),
        (lambda: fitted("score ~ center(sleep)"), r"nothing like center\(sleep\)"),
        (lambda: fitted("score ~ C(dose, Sum)"), "treatment coding"),
        (
            lambda: fitted(
                "score ~ arm", TRIAL.assign(arm=TRIAL["arm"] + np.where(TRIAL["bed"], "", " "))
            ),
            "only in spaces",
        ),
        (lambda: ols("score ~ week", TRIAL).fit(), "Give the result of mixedlm"),
        (lambda: MixedLM(TRIAL["score"], TRIAL[["week"]], TRIAL["patient"]).fit(), "from arrays"),
    ],
)
def test_what_cannot_be_carried_over_is_refused_with_the_reason(fit, words):
    with pytest.raises(curvecheck.ModelError, match=words):
        curvecheck.mixed_model(fit(), time="week")


@pytest.mark.parametrize("seed", range(25))
def test_a_random_fit_keeps_the_span_of_its_columns(seed):
    rng, names = np.random.default_rng(seed), ["week", "sleep", "arm", "size", "C(odd)"]
    terms = [":".join(rng.choice(names, rng.integers(1, 4), replace=False)) for _ in range(3)]
    formula = f"score ~ {rng.choice(['0', '1'], p=[0.3, 0.7])} + {' + '.join(terms)}"
    table = TRIAL.assign(odd=TRIAL["site"] % 2)
    fit = mixedlm(formula, table, groups="patient").fit(method="powell", maxiter=1)
    try:
        data, settings = with_model("mixed-model", fit, {"time": "week"})
    except curvecheck.ModelError:
        # With an intercept, R can always be made to code the factors as patsy does.
        assert formula.startswith("score ~ 0")
        return
    parsed = parse_formula(settings.pop("formula"))
    curves = build_curves(pd.DataFrame(data), Columns(**settings), Needs(), parsed.columns)
    ours, theirs = model_matrix(parsed.fixed, Frame(curves)).values, fit.model.exog
    assert ours.shape == theirs.shape, formula
    # The curves have their own order of rows, which the least-squares residuals do not mind.
    left = np.linalg.lstsq(ours, curves.response)[1]
    assert left == pytest.approx(np.linalg.lstsq(theirs, fit.model.endog)[1]), formula


def test_a_frame_that_changed_after_the_fit_is_noticed():
    table = TRIAL.copy()
    fit = fitted("score ~ sleep + week", table)
    table["sleep"] *= 60
    with pytest.raises(curvecheck.ModelError, match="not what the data frame now gives"):
        curvecheck.mixed_model(fit, time="week")


def test_a_checkup_takes_covariates_or_a_whole_model():
    quick = {"time": "week", "seed": 1, "n_resamples": 99}
    summed = curvecheck.checkup(TRIAL, "score ~ sleep + week", subject="patient", **quick)
    assert summed.request["columns"]["covariates"] == ["sleep"]
    whole = curvecheck.checkup(fitted("score ~ arm + week"), **quick)
    assert whole.request["options"]["formula"] == "score ~ arm + week + (1 | patient)"
    assert (whole.test, whole.details.alarms > 0) == ("checkup", True)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("log(y) ~ a + us(factor(t) | id)", {"response": "y", "subject": "id", "time": "t"}),
        ("`y | 1` ~ t + (1 | site/`the id`)", {"response": "y | 1", "subject": "the id"}),
        ("~ (t + x | id)", {"subject": "id"}),
    ],
)
def test_a_formula_names_the_columns_that_it_leaves_in_no_doubt(formula, columns):
    assert columns_in(formula) == columns
