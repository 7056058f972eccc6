"""The reference grid on random designs: crossovers, empty cells, unbalanced factors."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from shared_core import DataError

PARALLEL = (
    "arm * factor(t) + sex + centre",
    "arm * factor(t) + age * arm",
    "arm * factor(t) + age * factor(t) + sex * arm",
    "arm * factor(t) * sex",
    "arm * factor(t) + sex * centre",
    "arm * centre + arm * factor(t) + log(age)",
    "arm + factor(t) + age:sex + sex",
)
CROSSOVER = ("seq + factor(t) + arm", "factor(t) + arm * sex + seq", "seq + factor(t) + arm * age")
SEQUENCES = (("ab", "ba"), ("abc", "bca", "cab"), ("abab", "baba"), ("abb", "baa"))
SEEDS = range(100)


def random_case(seed):
    rng, is_crossover = np.random.default_rng(seed), seed % 4 == 0
    count = rng.integers(40, 70)
    if is_crossover:
        orders = SEQUENCES[rng.integers(len(SEQUENCES))]
    else:
        orders = [arm * 4 for arm in "abc"[: rng.integers(2, 4)]]
    chances = rng.uniform(1, 2, len(orders))
    sequence = rng.choice(orders, count, p=chances / chances.sum())
    who, visit = np.divmod(np.arange(count * len(orders[0])), len(orders[0]))
    rows = pd.DataFrame(
        {
            **{"id": who, "t": visit + 1, "seq": sequence[who]},
            "arm": [order[k] for order, k in zip(sequence[who], visit, strict=True)],
            "y": rng.normal(size=count)[who] + rng.normal(size=len(who)) + visit,
            "age": rng.uniform(20, 80, count)[who],
            "sex": rng.choice(["F", "M"], count, p=[0.35, 0.65])[who],
            "centre": rng.choice(["east", "north", "west"], count, p=[0.5, 0.3, 0.2])[who],
        }
    )
    kept = rng.random(len(rows)) < 0.9
    if seed % 4 == 1:
        kept &= (rows["arm"] != rows["arm"].max()) | (rows["t"] != rng.integers(2, 5))
    if seed % 8 == 2:
        kept &= (rows["sex"] != "F") | (rows["centre"] != "west")
    fixed = rng.choice(CROSSOVER if is_crossover else PARALLEL)
    case = {"formula": f"y ~ {fixed} + (1 | id)", "is_crossover": is_crossover}
    return case | {"rows": rows[kept].to_dict("list")}


@pytest.fixture(scope="module")
def by_emmeans(run_r, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cases")
    (folder / "cases.json").write_text(json.dumps([random_case(seed) for seed in SEEDS]))
    code = Path(__file__).with_name("against_emmeans.R").read_text()
    return json.loads(run_r(code, ["lme4", "emmeans", "jsonlite"], cwd=folder))


def assert_equal(rows, estimates, errors):
    found = np.array([[row.estimate, row.se] for row in rows], float).T
    expected = np.array([estimates, errors], float)
    assert found == pytest.approx(expected, rel=1e-3, abs=1e-4, nan_ok=True)


@pytest.mark.parametrize("seed", SEEDS)
def test_means_and_differences_are_those_of_emmeans_and_null_where_it_has_none(
    by_emmeans, run, seed
):
    case, expected = random_case(seed), by_emmeans[seed]
    try:
        result = run(case["formula"], pd.DataFrame(case["rows"]), inference="satterthwaite")
    except DataError as error:
        assert (error.code, set(expected["gaps"])) == ("unidentified_model", {None})  # noqa: PT017
        return
    means = sorted(result.details.means, key=lambda row: (row.time, row.group))
    assert_equal(means, expected["means"], expected["means_se"])
    gaps = result.effects if case["is_crossover"] else result.details.contrasts
    gaps = [row for row in gaps if (row.term, row.reference) == ("arm", "a")]
    assert_equal(gaps, expected["gaps"], expected["gaps_se"])
