"""Random formulas from the grammar have R's model matrix, or are refused."""

import json

import numpy as np
import pandas as pd
import pytest

from shared_core.base.errors import DataError
from shared_core.data.columns import Columns, Needs
from shared_core.formula.coding import model_matrix
from shared_core.formula.frame import Frame
from shared_core.formula.grammar import parse_formula
from shared_core.tables.build import build_curves

VARIABLES = (
    *("t", "x", "age", "arm", "sex", "smokes", "site", "`a b`") * 2,
    *("factor(t)", "log(age)", "sqrt(age)", "I(x^2)", "poly(x, 2)", "poly(t, 2, raw = TRUE)"),
    *("ns(age, 2)", "bs(x, df = 4)", "as.numeric(site)", "as.numeric(smokes)", "0", "1"),
)
OPERATORS = (" + ", " + ", " + ", " - ", " * ", " * ", ":", ":", " / ", " %in% ")
KNOWN = [
    *("(x - 1) * t", "(0 + arm) * t", "(0 + x):t", "(x + t - 1)^2", "t + x %in% arm"),
    *("0 + (1 + x) * t", "t - (x - 1):arm", "x / (arm - 1)", "-1 + arm:sex + t"),
]
R = """
data <- read.csv("table.csv", check.names = FALSE, colClasses = c(site = "character"))
probe <- cos(seq_len(nrow(data)))
cat(toJSON(digits = NA, lapply(readLines("formulas.txt"), function(text) {
  found <- suppressWarnings(model.matrix(as.formula(text), data))
  list(names = as.character(colnames(found)), sums = as.vector(probe %*% found))
})))
"""


def random_terms(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(VARIABLES)
    text = random_terms(rng, depth - 1) + rng.choice(OPERATORS) + random_terms(rng, depth - 1)
    start, end = rng.choice(["", "0 + ", "-1 + ", "-"], p=[0.8, 0.08, 0.08, 0.04]), rng.random()
    if start or end < 0.5:
        return f"({start}{text}{' - 1' * (end < 0.08)})" + "^2" * (rng.random() < 0.12)
    return text


def test_random_formulas_have_r_s_model_matrix(run_r, tmp_path):
    rng, rows = np.random.default_rng(27), 120
    table = pd.DataFrame(
        {
            **{"id": np.arange(rows) // 4, "t": np.arange(rows) % 4 * 2},
            **{name: rng.standard_normal(rows).round(3) for name in ("y", "x", "a b")},
            "age": rng.integers(20, 80, rows),
            "arm": rng.choice(["a", "b", "c"], rows),
            "sex": rng.choice(["f", "m"], rows),
            "site": rng.choice(["101", "102", "105"], rows),
            "smokes": rng.random(rows) < 0.5,
        }
    )
    names = parse_formula("~ t + x + age + arm + sex + smokes + site + `a b`").columns
    curves = build_curves(table, Columns(subject="id", time="t", response="y"), Needs(), names)
    ours = {}
    for right in [*KNOWN, *(random_terms(rng, rng.integers(1, 4)) for _ in range(800))]:
        try:
            ours[f"y ~ {right}"] = model_matrix(parse_formula(f"~ {right}").fixed, Frame(curves))
        except DataError:
            assert right not in KNOWN
    assert len(ours) > 500

    # The curves have their own order of rows.
    table = table.set_index(["t", "y"]).loc[list(zip(curves.time, curves.response, strict=True))]
    table.replace({"smokes": {True: "TRUE", False: "FALSE"}}).to_csv(tmp_path / "table.csv")
    (tmp_path / "formulas.txt").write_text("\n".join([*ours, ""]))
    expected = json.loads(run_r(R, ["jsonlite", "splines"], cwd=tmp_path))
    probe = np.cos(np.arange(1, rows + 1))
    for (text, matrix), theirs in zip(ours.items(), expected, strict=True):
        kept = [k for k, name in enumerate(theirs["names"]) if name in matrix.names]
        assert [theirs["names"][k] for k in kept] == matrix.names, text
        sums = np.array(theirs["sums"])
        assert probe @ matrix.values == pytest.approx(sums[kept], rel=1e-8, abs=1e-8), text
        # Like lme4, we drop a last cell that the intercept and the other cells determine.
        for k in set(range(len(sums))) - set(kept):
            cells = matrix.term_of_column == matrix.term_of_column[np.searchsorted(kept, k) - 1]
            assert matrix.terms.intercept, text
            assert sums[k] == pytest.approx(probe @ (1 - matrix.values[:, cells].sum(axis=1))), text
