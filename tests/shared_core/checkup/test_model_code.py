"""The code is run as a user would run it, and the two languages check each other."""

import json
import os
import warnings
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.validation.checkup import linear_mixed
from shared_core.catalogue import METHODS
from shared_core.checkup.formulas import CovarianceShape, Formulas, Mean
from shared_core.checkup.model_code import ModelCode, literal
from shared_core.checkup.roles import Roles
from shared_core.data.columns import Columns
from shared_core.tables.build import build_curves

AWKWARD = {
    "id": "it's `who`",
    "t": "day \\ #1",
    "y": 'score "mg"); stop("ran"); ("',
    "arm": "Группа\n%s {0}",
    "x": 'Q("x") + $1',
    "site": "2nd site",
}
RESERVED = {"id": "if", "t": "C", "y": "t", "arm": "lambda", "x": "curve", "site": "d"}
GROUPED = {"group": "arm", "covariates": ["x"]}
CLUSTERED = {**GROUPED, "cluster": "site"}
PAIRS = {"id": "unused", "pair": "id"}
# Each case: new column names, the parts beside the plain three, the trend, the covariance.
CASES = {
    "plain": ({}, {}, "linear", "linear"),
    "awkward": (AWKWARD, {**GROUPED, "transform": "log"}, "quadratic", "quadratic"),
    "reserved": (RESERVED, {**GROUPED, "transform": "sqrt"}, "cubic", "intercept"),
    "terms": ({}, {"covariates": ["x", "x^2", "kind", "kind:x"]}, "smooth", "linear"),
    "clusters": (AWKWARD, CLUSTERED, "linear", "intercept"),
    "labels that restart": ({}, {"subject_within": "site"}, "linear", "intercept"),
    "pairs": (PAIRS, GROUPED, "linear", "intercept"),
    "pairs in clusters": (PAIRS, CLUSTERED, "linear", "linear"),
    "curves": (AWKWARD, GROUPED, "linear", "smooth"),
    "short": ({}, {}, "linear", "quadratic"),
    "none": ({}, GROUPED, "linear", "none"),
    "serial": (AWKWARD, GROUPED, "linear", "intercept serial"),
    "serial in clusters": ({}, CLUSTERED, "linear", "intercept serial"),
    "visits": ({}, GROUPED, "visits", "none unstructured"),
    "visits in clusters": ({}, CLUSTERED, "visits", "none unstructured"),
    "visits after a baseline": ({}, GROUPED, "visits", "intercept"),
    "each arm's own": ({}, GROUPED, "linear", "linear"),
    "an arm that stopped": ({}, GROUPED, "visits", "none unstructured"),
    "a crossover": (PAIRS, GROUPED, "visits", "intercept"),
    "events": (AWKWARD, {**GROUPED, "family": "binomial"}, "linear", "none"),
    "counts": ({}, {**GROUPED, "family": "poisson", "exposure": "days"}, "linear", "none"),
}
# Here statsmodels fits the very model that R does.
SAME_MODEL = {"plain", "awkward", "reserved", "clusters", "none", "visits after a baseline"}
# A formula has no room for a third level, and the working correlations differ.
OTHER_MODEL = {"pairs in clusters", "events", "counts"}


@cache
def prepared(case):
    names, parts, trend, random = CASES[case]
    rng = np.random.default_rng(0)
    frame = linear_mixed(rng, 24, irregular=trend != "visits", bend=2.0)
    site = frame["id"] // 4
    frame = frame.assign(
        t=100 + 50 * frame["t"],
        y=20 + frame["y"] + 2 * rng.standard_normal(6)[site],
        kind=np.array(["a", "b", "c"])[frame["id"] % 3],
        site=site,
        pair=frame["id"] // 2,
    )
    if trend == "visits":
        frame = frame[frame.index % 6 < 4].assign(t=lambda d: [f"Week {k % 6}" for k in d.index])
    if "baseline" in case:
        frame.loc[frame["t"] == "Week 0", "y"] = 0
    if case == "events":
        frame["y"] = np.where(frame["y"] > 21, "yes", "no").astype(object)
    if case == "counts":
        frame = frame.assign(y=frame["y"].round(), days=rng.uniform(1, 2, len(frame)))
    if "cluster" in parts or "subject_within" in parts:
        # The same labels recur in every cluster.
        frame["id"] %= 4
    frame.loc[3, "y"] = frame.loc[13, "x"] = np.nan
    if case == "an arm that stopped":
        frame = frame[(frame["arm"] == 0) | (frame["t"] != "Week 3")]
    if case == "a crossover":
        frame = frame[(frame["t"] < "Week 2") == ((frame["id"] + frame["pair"]) % 2 == 0)]
    if case == "short":
        frame = frame[(frame.index % 6 < 2) | (frame["id"] < 6)]

    def renamed(value):
        return list(map(renamed, value)) if isinstance(value, list) else names.get(value, value)

    parts = {"time": "t", "response": "y", **parts}
    subject = "id" if names is PAIRS else renamed("id")
    columns = Columns(subject=subject, **{part: renamed(value) for part, value in parts.items()})
    frame = frame.rename(columns=names)
    roles = Roles.of(build_curves(frame, columns, METHODS["checkup"].needs))
    mean, family = Mean(trend, roles.crossed, size=4), roles.curves.variables.family
    shape = CovarianceShape(*random.split(), by_group=case == "each arm's own")
    return frame, ModelCode(Formulas(roles), mean, shape, family)


@pytest.fixture(scope="module")
def fits_in_r(run_r, tmp_path_factory):
    """Return each case's rows, noise, mean response, fitted means and times, from one R process."""
    folder, script = tmp_path_factory.mktemp("models"), []
    for index, case in enumerate(CASES):
        frame, code = prepared(case)
        frame.to_csv(folder / f"{index}.csv", index=False)
        script += [
            f'data <- read.csv("{index}.csv", check.names = FALSE, na.strings = "")',
            code.r(),
            "f <- if (inherits(fit, 'lme')) fitted(fit, 0) else if (inherits(fit, 'merMod')) "
            "predict(fit, re.form = NA) else fitted(fit)",
            "noise <- if (inherits(fit, 'geeglm')) 0 else sigma(fit)",
            'cat(length(f), noise, mean(d[[1]]), mean(f), sd(f), range(d$t), "\\n")',
        ]
    environment = os.environ | {"LC_ALL": "C.UTF-8"}
    output = run_r("\n".join(script), ["lme4", "nlme", "geepack"], cwd=folder, env=environment)
    return dict(zip(CASES, np.loadtxt(output.splitlines()), strict=True))


@pytest.mark.parametrize("case", CASES)
def test_the_code_runs_in_both_languages_on_the_rows_that_were_tested(case, fits_in_r):
    frame, code = prepared(case)
    curves, scope = code.curves, {"data": frame}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The first steps of the search show as well as the last that a stand-in runs.
        short = case not in SAME_MODEL and "mixedlm" in code.statsmodels()
        exec(code.statsmodels().replace(".fit()", ".fit(maxiter=2)" if short else ".fit()"), scope)
    fit, (rows, noise, mean, *_, first, last) = scope["fit"], fits_in_r[case]
    assert fit.nobs == rows == curves.n_rows
    assert [mean, fit.model.endog.mean()] == pytest.approx([curves.response.mean()] * 2, rel=1e-5)
    assert [first, last] == pytest.approx([-1, 1])
    if case != "none":
        assert len(np.unique(fit.model.groups)) == curves.n_clusters
    if case in SAME_MODEL:
        assert np.sqrt(fit.scale) == pytest.approx(noise, rel=0.01)


@pytest.mark.parametrize("case", [case for case in CASES if case not in OTHER_MODEL])
def test_r_s_code_fits_the_model_of_the_formula(case, fits_in_r):
    code = prepared(case)[1]
    fitted = code.formulas.converged(code.formulas.text(code.mean, code.covariance)).fit.fitted
    assert [fitted.mean(), fitted.std(ddof=1)] == pytest.approx(fits_in_r[case][3:5], rel=2e-3)


def test_formulas_keep_plain_names_and_leave_awkward_ones_in_strings():
    assert "y ~ t + (t | id)" in prepared("plain")[1].r()
    formula = prepared("awkward")[1].r().splitlines()[-1]
    assert formula == (
        "fit <- lme4::lmer(log_score_mg_stop_ran ~ s_0 * (t + I(t^2)) + Q_x_1 + "
        "(t + I(t^2) | it_s_who), data = d)"
    )


@given(st.text())
def test_a_literal_is_one_line_that_python_reads_back(text):
    assert literal(text).isprintable()
    assert eval(literal(text)) == text


def test_r_reads_a_literal_back(run_r):
    text = 'a"b\\c`\n\t\u202e\u00a0é漢😀1'
    code = f'cat("[", paste(utf8ToInt({literal(text)}), collapse = ","), "]")'
    printed = run_r(code, env=os.environ | {"LC_ALL": "C.UTF-8"})
    assert json.loads(printed) == [ord(character) for character in text]
