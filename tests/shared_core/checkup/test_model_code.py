"""The code is run as a user would run it, and the two languages check each other."""

import json
import os
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.validation.checkup import linear_mixed
from shared_core.catalogue import METHODS
from shared_core.checkup.design import Layout
from shared_core.checkup.model_code import ModelCode, literal
from shared_core.data.build import build_curves
from shared_core.data.columns import Columns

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
# Each case: new column names, the parts beside the plain three, the trend, the random effects.
CASES = {
    "plain": ({}, {}, "linear", "linear"),
    "awkward": (AWKWARD, {**GROUPED, "transform": "log"}, "quadratic", "quadratic"),
    "reserved": (RESERVED, {**GROUPED, "transform": "sqrt"}, "cubic", "intercept"),
    "terms": ({}, {"covariates": ["x", "x^2", "kind", "kind:x"]}, "smooth", "linear"),
    "clusters": (AWKWARD, {**GROUPED, "cluster": "site"}, "linear", "intercept"),
    "paired": ({"id": "unused", "pair": "id"}, {**GROUPED, "cluster": "site"}, "linear", "linear"),
    "curves": (AWKWARD, GROUPED, "smooth", "smooth"),
    "clustered curves": ({}, {"cluster": "site"}, "linear", "smooth"),
    "short": ({}, {}, "linear", "quadratic"),
}
# Here statsmodels fits the very model that R does.
SAME_MODEL = {"plain", "awkward", "reserved", "terms", "clusters"}


def prepared(case):
    names, parts, trend, random = CASES[case]
    rng = np.random.default_rng(0)
    frame = linear_mixed(rng, 24, irregular=True, bend=2.0)
    site = frame["id"] // 4
    frame = frame.assign(
        t=100 + 50 * frame["t"],
        y=20 + frame["y"] + 2 * rng.standard_normal(6)[site],
        kind=np.array(["a", "b", "c"])[frame["id"] % 3],
        site=site,
        pair=frame["id"] // 2,
    )
    if "cluster" in parts:
        # The same labels recur in every cluster.
        frame["id"] %= 4
    frame.loc[3, "y"] = frame.loc[10, "x"] = np.nan
    if case == "short":
        frame = frame[(frame.index % 6 < 2) | (frame["id"] < 6)]

    def renamed(value):
        return list(map(renamed, value)) if isinstance(value, list) else names.get(value, value)

    parts = {"time": "t", "response": "y", **parts}
    subject = "id" if case == "paired" else renamed("id")
    columns = Columns(subject=subject, **{part: renamed(value) for part, value in parts.items()})
    frame = frame.rename(columns=names)
    layout = Layout.of(build_curves(frame, columns, METHODS["checkup"].needs))
    return frame, ModelCode(layout, trend, random, layout.crossed)


@pytest.fixture(scope="module")
def fits_in_r(run_r, tmp_path_factory):
    """Return each case's rows, curves, noise SD and mean response, from one R process."""
    folder, script = tmp_path_factory.mktemp("models"), []
    for index, case in enumerate(CASES):
        frame, code = prepared(case)
        frame.to_csv(folder / f"{index}.csv", index=False)
        script += [
            f'data <- read.csv("{index}.csv", check.names = FALSE)',
            code.r(),
            'units <- if (inherits(fit, "gam")) length(tail(fit$smooth, 1)[[1]]$flev) else '
            "max(lme4::ngrps(fit))",
            'noise <- if (inherits(fit, "gam")) sqrt(fit$sig2) else sigma(fit)',
            'cat(nobs(fit), units, noise, mean(d[[1]]), range(d$t), "\\n")',
        ]
    environment = os.environ | {"LC_ALL": "C.UTF-8"}
    output = run_r("\n".join(script), ["lme4", "mgcv"], cwd=folder, env=environment)
    return dict(zip(CASES, np.loadtxt(output.splitlines()), strict=True))


@pytest.mark.parametrize("case", CASES)
def test_the_code_runs_in_both_languages_on_the_rows_that_were_tested(case, fits_in_r):
    frame, code = prepared(case)
    curves, scope = code.layout.curves, {"data": frame}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        exec(code.statsmodels(), scope)
    fit, (rows, units, noise, mean, first, last) = scope["fit"], fits_in_r[case]
    assert fit.nobs == rows == curves.n_rows
    assert units == curves.n_curves
    assert fit.model.n_groups == curves.n_clusters
    assert [mean, fit.model.endog.mean()] == pytest.approx([curves.response.mean()] * 2, rel=1e-5)
    assert [first, last] == pytest.approx([-1, 1])
    if case in SAME_MODEL:
        assert np.sqrt(fit.scale) == pytest.approx(noise, rel=0.01)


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
