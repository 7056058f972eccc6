"""Random designs and formulas, fitted here and by lmerTest or nlme."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.shared_core.notices import codes

FIXED = (
    "arm * t + age",
    "arm * factor(visit) + sex",
    "arm * poly(t, 2) + log(age) + smokes",
    "sex + arm * ns(t, 2) + x",
    "0 + arm + arm:t + sqrt(age)",
    "(arm + sex + t)^2 - arm:sex + I(t^2)",
    "arm / t + bs(age, df = 4)",
    "t:arm + arm + sex:x + poly(age, 2, raw = TRUE)",
)
BY_VISIT = "weights = varIdent(form = ~ 1 | visit)"
# Each covariance, with nlme's arguments where lme4 cannot fit it.
COVARIANCES = {
    "(1 | id)": None,
    "(t | id)": None,
    "(t || id)": None,
    "(1 | site/id)": None,
    "(t | id) + (1 | site)": None,
    "(1 | id) + (0 + x | id)": None,
    "(t | site) + (1 | id)": None,
    "(t + x | id)": None,
    "us(visit | id)": f"correlation = corSymm(form = ~ visit | id), {BY_VISIT}",
    "cs(visit | id)": "correlation = corCompSymm(form = ~ 1 | id)",
    "csh(visit | id)": f"correlation = corCompSymm(form = ~ 1 | id), {BY_VISIT}",
    "ar1(visit | id)": "correlation = corAR1(form = ~ visit | id)",
    "ar1h(visit | id)": f"correlation = corAR1(form = ~ visit | id), {BY_VISIT}",
    "sp_exp(t | id)": "correlation = corExp(form = ~ t | id)",
    "(1 | id) + ar1(visit | id)": "random = ~ 1 | id, correlation = corAR1(form = ~ visit | id)",
    "(1 | site) + sp_exp(t | id)": "random = ~1 | site, correlation = corExp(form = ~t | site/id)",
}
SEEDS = range(2 * len(COVARIANCES))


def random_case(seed):
    rng = np.random.default_rng(seed)
    fixed, covariance = FIXED[rng.integers(len(FIXED))], list(COVARIANCES)[seed % len(COVARIANCES)]
    subjects, visits = rng.integers(30, 60), rng.integers(4, 6)
    arms = rng.permutation(["placebo", "low", "high"])[: rng.integers(2, 4)]
    who, visit = np.repeat(np.arange(subjects), visits), np.tile(np.arange(visits), subjects)
    t = np.cumsum(rng.uniform(0.5, 1.5, visits))[visit]
    if "factor" not in fixed and rng.random() < 0.5:
        t += rng.uniform(-0.2, 0.2, len(t))
    x, site = rng.standard_normal(len(t)), rng.integers(0, 9, subjects)[who]
    effects = rng.standard_normal((subjects, 3))[who] + rng.standard_normal((9, 3))[site]
    y = np.vecdot(effects, np.column_stack([t**0, t / 3, x / 2])) + rng.standard_normal(len(t))
    rows = pd.DataFrame(
        {
            **{"id": who, "site": site, "visit": visit + 1, "t": t, "x": x},
            "y": (y + 5 + t) * 10 ** rng.uniform(-1, 2),
            "arm": arms[who % len(arms)],
            "age": rng.uniform(20, 80, subjects)[who],
            "sex": rng.choice(["F", "M"], subjects)[who],
            "smokes": (rng.random(subjects) < 0.4)[who],
        }
    )
    rows = rows[rng.random(len(rows)) < rng.uniform(0.75, 1)]
    case = {"fixed": f"y ~ {fixed}", "covariance": covariance, "arms": arms.tolist()}
    nlme = COVARIANCES[covariance]
    return case | {"rows": rows.to_dict("list"), "nlme": nlme and f"list({nlme})"}


@pytest.fixture(scope="module")
def by_r(run_r, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cases")
    (folder / "cases.json").write_text(json.dumps([random_case(seed) for seed in SEEDS]))
    code = Path(__file__).with_name("against_r.R").read_text()
    packages = ["lmerTest", "nlme", "emmeans", "splines", "jsonlite"]
    return json.loads(run_r(code, packages, cwd=folder))


def column(rows, name):
    return np.array([getattr(row, name) for row in rows])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_model_equals_r(by_r, run, seed):
    case, expected = random_case(seed), by_r[seed]
    table, formula = pd.DataFrame(case["rows"]), f"{case['fixed']} + {case['covariance']}"
    result = run(formula, table, levels={"arm": case["arms"]}, at=table["t"].max())
    details, rows = result.details, result.details.coefficients
    assert details.converged
    assert details.log_likelihood == pytest.approx(expected["log_likelihood"], abs=0.005)
    assert [row.term for row in rows] == expected["names"]
    assert column(rows, "se") == pytest.approx(expected["se"], rel=1e-3)
    gaps = np.abs(column(rows, "estimate") - expected["estimate"])
    assert np.all(gaps < 1e-3 * column(rows, "se"))
    if case["nlme"]:
        return
    assert ("boundary_fit" in codes(result)) == expected["singular"]
    assert column(rows, "df") == pytest.approx(expected["df"], abs=0.2)
    assert [row.term for row in details.terms] == expected["terms"]
    assert column(details.terms, "statistic") == pytest.approx(expected["f"], rel=1e-3, abs=1e-4)
    assert column(details.terms, "denominator_df") == pytest.approx(
        expected["denominator_df"], abs=1
    )
    # emmeans averages over factor(visit), which here goes with the time.
    if "factor" not in formula:
        means = [row for row in details.means if row.time == details.at]
        assert column(means, "estimate") == pytest.approx(expected["means"], rel=1e-4)
        assert column(means, "se") == pytest.approx(expected["means_se"], rel=1e-3)
