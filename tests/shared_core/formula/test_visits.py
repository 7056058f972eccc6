"""The order of an error term's visits, and what the result says of them."""

import numpy as np
import pandas as pd
import pytest

from shared_core.analysis import run_test
from shared_core.base.errors import DataError
from tests.shared_core.notices import codes

WEEKS = np.array([0, 2, 4, 8, 12])


@pytest.fixture(scope="module")
def table():
    rng, who, k = np.random.default_rng(4), *np.divmod(np.arange(200), 5)
    labels = np.array(["Baseline", *(f"Week {week}" for week in WEEKS[1:])])
    y = rng.standard_normal((40, 5)).cumsum(axis=1).ravel()
    # Early entrants stay longest, so the visits' mean days are out of order.
    day = 7 * WEEKS[k] + 50 * who + rng.integers(0, 3, 200)
    rows = {"id": who, "k": k, "week": WEEKS[k], "day": day, "visit": labels[k], "y": y}
    return pd.DataFrame(rows | {"arm": np.where(who % 2, "a", "b")})[(k < 3) | (who < 25)]


def run(table, formula, time="week", **settings):
    named = {"subject": "id", "time": time, "response": "y", "checks": False}
    return run_test("mixed-model", table, formula=formula, **named, **settings)


@pytest.mark.parametrize("time", ["week", "day"])
@pytest.mark.parametrize("levels", [None, {"visit": ["Week 8", "Week 2"]}])
def test_lags_follow_time_and_not_the_labels(table, time, levels):
    expected = run(table, "y ~ arm + ar1(k | id)").details.log_likelihood
    found = run(table, "y ~ arm + ar1(visit | id)", time, levels=levels)
    assert found.details.log_likelihood == pytest.approx(expected)


def test_labels_with_no_order_in_time_have_no_lags(table):
    turned = table.assign(visit=np.array(list("abcde"))[(table["k"] + table["id"]) % 5])
    with pytest.raises(DataError, match="in different orders"):
        run(turned, "y ~ arm + ar1(visit | id)")
    assert run(turned, "y ~ arm + cs(visit | id)").details.converged


@pytest.mark.parametrize("over", ["visit", "week"])
def test_lags_that_close_up_over_an_empty_visit_are_named(table, over):
    emptied = table.assign(y=table["y"].where(table["week"] != 4))
    assert "empty_visit" in codes(run(emptied, f"y ~ arm + ar1({over} | id)"))
    assert "empty_visit" not in codes(run(emptied, f"y ~ arm + cs({over} | id)"))
    thinned = table.assign(y=table["y"].where((table["week"] != 4) | (table["id"] < 10)))
    assert "empty_visit" not in codes(run(thinned, f"y ~ arm + ar1({over} | id)"))


@pytest.mark.parametrize(
    ("right", "is_said"),
    [
        ("k + us(k | id)", True),
        ("week + cs(visit | id)", True),
        ("factor(k) + us(k | id)", False),
        ("week + I(week^2) + cs(week | id)", False),
        ("week + (1 | id)", False),
    ],
)
def test_the_conclusion_says_when_a_numeric_visit_is_a_line(table, right, is_said):
    assert ("the trend is a straight line" in run(table, f"y ~ {right}").conclusion) == is_said


@pytest.mark.parametrize("group", ["dose", "arm"])
def test_as_numeric_reads_a_factor_s_labels_and_not_its_codes(table, group):
    dosed = table.assign(dose=np.array([0, 10, 40])[table["id"] % 3])
    plain = run(dosed, "y ~ arm + dose * week + (1 | id)", group=group)
    formula, levels = "y ~ arm + as.numeric(dose) * week + (1 | id)", {"dose": [0, 10, 40]}
    found = run(dosed, formula, group=group, levels=levels)
    means = [[row.estimate for row in each.details.means] for each in (plain, found)]
    assert means[0] == pytest.approx(means[1])
