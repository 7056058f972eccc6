"""The rest of a trial's analysis plan, against plain means, least squares and SciPy's tests."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from shared_core import DataError, run_study
from shared_core.inference.dunnett import dunnett
from shared_core.methods.mixed.run import METHOD
from tests.shared_core.notices import codes

MMRM = "y ~ arm * factor(t) + us(t | id)"
INFERENCES = ["auto", "satterthwaite", "kenward-roger", "sandwich"]
DOSES = {"label": "doses", "groups": {"b": 0.5, "c": 0.5, "a": -1}, "times": [2, 3]}


def doses(seed=0, each=24, spread=1.0):
    rng, arm = np.random.default_rng(seed), np.repeat([0, 1, 2], each)
    values = rng.normal(size=(3 * each, 4)) + rng.normal(size=(3 * each, 1))
    values = values * np.where(arm == 2, spread, 1)[:, None] + 0.2 * np.outer(arm, range(4))
    who, visit = np.indices(values.shape).reshape(2, -1)
    columns = {"arm": np.array(list("abc"))[arm[who]], "sex": np.where(who % 3, "F", "M")}
    return pd.DataFrame({"id": who, "t": visit, "y": values.ravel(), **columns})


TABLE = doses()
LAST = TABLE[TABLE["t"] == 3]
A, B, C = (rows["y"] for _, rows in LAST.groupby("arm"))
TWO = TABLE[TABLE["arm"] != "c"]


@pytest.mark.parametrize("inference", INFERENCES)
def test_estimates_and_subgroups_are_sums_of_the_cells_means(run, inference):
    change = {"label": "change", "groups": {"c": 1, "a": -1}, "times": {3: 1, 0: -1}}
    thirds = {"label": "mean change", "times": {0: -1, 1: 0.333, 2: 0.333, 3: 0.333}}
    table = TABLE.assign(y=TABLE["y"] + 1000)
    asked = {"estimates": [DOSES, change, thirds], "by": "sex", "inference": inference}
    result = run(MMRM, table, **asked)
    means = table.groupby(["arm", "t"])["y"].mean().unstack().to_numpy()
    plain = [
        [-1, 0.5, 0.5] @ means[:, 2:].mean(axis=1),
        [-1, 0, 1] @ means @ [-1, 0, 0, 1],
        means[:, 1:].mean() - means[:, 0].mean(),
    ]
    assert [each.estimate for each in result.details.estimates] == pytest.approx(plain)
    cells = LAST.groupby(["sex", "arm"])["y"].agg(["mean", "size"])
    assert len(result.details.subgroups) == 6
    for row in result.details.subgroups:
        own, other = cells.loc[row.level, row.group], cells.loc[row.level, row.reference]
        assert row.estimate == pytest.approx(own["mean"] - other["mean"])
        assert (row.by, row.subjects) == ("sex", own["size"] + other["size"])
    shown = METHOD.present(result, METHOD.options(**asked))
    assert [len(panel.rows) for panel in shown.figures[1].panels] == [4, 4, 4]


def test_the_interaction_is_the_analysis_of_variance_s(run):
    (test,) = run(MMRM, TABLE, by="sex", inference="kenward-roger").details.interactions
    additive = pd.get_dummies(LAST[["arm", "sex"]]).to_numpy(float)
    fewer = LAST["y"] - additive @ np.linalg.lstsq(additive, LAST["y"])[0]
    full = LAST["y"] - LAST.groupby(["arm", "sex"])["y"].transform("mean")
    assert test.statistic == pytest.approx((fewer @ fewer / (full @ full) - 1) * 66 / 2, 1e-4)
    assert (test.df, test.denominator_df) == (2, pytest.approx(66, 1e-4))


def test_a_factor_with_gaps_leaves_the_primary_analysis_alone(run):
    table = TABLE.assign(sex=TABLE["sex"].where(TABLE["id"] % 7 > 0))
    alone, beside = (
        run("y ~ arm * t + (t | id)", table, checks=True, by=by) for by in (None, "sex")
    )
    assert (beside.effects, beside.details.findings) == (alone.effects, alone.details.findings)
    complete = run("y ~ arm * t + (t | id)", table.dropna(), by="sex")
    assert [row.se for row in beside.details.subgroups] == pytest.approx(
        [row.se for row in complete.details.subgroups]
    )


def test_a_repaired_headline_gives_the_whole_plan(run):
    table = doses(spread=4.0)
    asked = {"estimates": [DOSES], "by": "sex", "adjust": "dunnett", "alternative": "greater"}
    repaired = run(MMRM, table, **asked)
    written = run(repaired.answered_by, table, inference="satterthwaite", **asked)
    assert "arm/id" in repaired.answered_by
    assert repaired.p_value == pytest.approx(written.p_value)
    assert repaired.p_value != pytest.approx(repaired.details.own_p_value)
    for part in ("estimates", "subgroups"):
        ours, theirs = ([row.se for row in getattr(r.details, part)] for r in (repaired, written))
        assert ours == pytest.approx(theirs)


def test_what_an_arm_that_stopped_early_lacks_is_null(run):
    table = TABLE[(TABLE["arm"] != "c") | (TABLE["t"] < 3)]
    result = run(MMRM, table, estimates=[DOSES], by="sex", adjust="dunnett", alternative="less")
    known, unknown = result.effects
    assert (result.p_value, known.p_adjusted, unknown.estimate) == (known.p_value,) * 2 + (None,)
    assert result.details.estimates[0].estimate is None
    assert [row.estimate is None for row in result.details.subgroups] == [False, True] * 2
    assert result.details.interactions[0].df == 1
    assert result.details.vcov[-1] == [None] * 12
    assert METHOD.present(result, METHOD.options()).figures[1].panels[1].rows[0].estimate is None


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_dunnett_s_adjustment_is_scipy_s(run, alternative):
    result = run("y ~ arm", LAST, adjust="dunnett", alternative=alternative)
    expected = stats.dunnett(B, C, control=A, alternative=alternative, rng=0).pvalue
    assert [each.label for each in result.effects] == ["b − a at t = 3", "c − a at t = 3"]
    assert [each.p_adjusted for each in result.effects] == pytest.approx(expected, abs=1e-3)


def test_a_tiny_adjusted_p_value_keeps_its_digits():
    statistics, df = np.array([5.0, 6.0, 2.0]), np.full(3, 1e6)
    alone = 2 * stats.norm.sf(statistics)
    assert dunnett(statistics, df, np.eye(3), 2) == pytest.approx(1 - (1 - alone) ** 3, rel=0.01)
    assert dunnett(statistics, df, np.ones((3, 3)), 2) == pytest.approx(alone, rel=0.01)


@pytest.mark.parametrize(
    ("alternative", "margin"), [("greater", -0.5), ("less", 2), ("two-sided", 1)]
)
def test_a_margin_gives_the_shifted_t_test(run, alternative, margin):
    result = run(MMRM, TWO, alternative=alternative, margin=margin, alpha=0.025)
    test, effect = stats.ttest_ind(B - margin, A, alternative=alternative), result.effects[0]
    assert result.p_value == effect.p_value == pytest.approx(test.pvalue, rel=1e-3)
    assert effect.level == result.details.confidence == 0.95 + 0.025 * (alternative == "two-sided")
    on_edge = effect.upper if alternative == "less" else effect.lower
    edge = run(MMRM, TWO, alternative=alternative, margin=on_edge, alpha=0.025)
    assert edge.p_value == pytest.approx(0.025)


def test_equivalence_of_a_log_response_is_two_one_sided_tests_of_a_ratio(run):
    table = TWO.assign(y=np.exp(TWO["y"] / 10))
    result = run(MMRM, table, transform="log", alternative="equivalent", margin=0.8)
    gap = 10 * np.log(1.25)
    tests = [stats.ttest_ind(x + gap, y, alternative="greater").pvalue for x, y in ((A, B), (B, A))]
    assert result.p_value == pytest.approx(max(tests), rel=1e-3)
    assert (
        'H0: "b" / "a" ≤ 0.8 or ≥ 1.25 is rejected by two tests at a one-sided alpha of 0.05, '
        "which matches the 90% interval" in result.conclusion
    )


def test_the_risk_difference_is_that_of_the_proportions(run):
    table = TWO.assign(y=1 * (TWO["y"] > 0))
    result = run("y ~ arm * factor(t)", table, family="binomial", by="sex")
    a, b = table[table["t"] == 3].groupby("arm")["y"].mean()
    means = result.details.means
    risks, se = result.effects[0].risk_difference, np.sqrt((a - a * a + b - b * b) / 23)
    assert risks.estimate == pytest.approx(means[7].estimate - means[3].estimate)
    # The fit adds half an event to each cell, to keep it finite.
    assert risks.estimate == pytest.approx(b - a, rel=0.05)
    assert risks.upper - risks.lower == pytest.approx(2 * 2.01 * se, rel=0.05)
    assert f"a risk difference of {risks.estimate:.2f}".replace("-", "−") in result.conclusion
    cells = table[table["t"] == 3].groupby(["sex", "arm"])["y"].mean().unstack()
    found = [row.risk_difference.estimate for row in result.details.subgroups]
    assert found == pytest.approx(list(cells["b"] - cells["a"]), abs=0.05)
    average = run("y ~ arm * factor(t)", table, family="binomial", at="average").effects[0]
    assert average.risk_difference.estimate == pytest.approx(
        table.groupby("arm")["y"].mean().diff()["b"], abs=0.01
    )


def test_proportional_weights_of_factors_that_interact_are_their_joint_frequencies(run):
    table = LAST.assign(old=(LAST["id"] % 3 == 0) ^ (LAST["id"] % 4 == 0))
    means = run("y ~ arm + sex * old", table, weights="proportional").details.means
    assert np.mean([row.estimate for row in means]) == pytest.approx(table["y"].mean())


def test_the_first_fallback_that_can_be_fitted_answers(run):
    apart = TABLE[TABLE["t"] != np.where(TABLE["id"] % 2, 0, 3)]
    result = run(MMRM, apart, fallback=["toeph", "adh", "cs"], inference="kenward-roger")
    assert result.details.formula == MMRM.replace("us(", "adh(")
    assert "fallback_used" in codes(result)
    assert 'under the fallback "adh"' in result.conclusion.split(". ")[0]
    assert "fallback_used" not in codes(run(MMRM, TABLE, fallback=["cs"]))
    copied = TABLE.assign(y=TABLE["y"].where(TABLE["t"] != 3, TABLE["y"].shift()))
    with pytest.raises(DataError, match="does not converge"):
        run(MMRM, copied)
    assert run(None, copied).details.formula.endswith("(t | id)")
    assert run(MMRM, copied, fallback=["cs"]).details.converged


def test_the_table_by_visit_is_a_study_report_s(run):
    result = run(MMRM, TWO)
    table = next(t for t in METHOD.present(result, METHOD.options()).tables if "visit" in t.title)
    assert table.header[2:] == ["n", "adjusted mean (SE)", "difference (95% interval)", "p"]
    effect, se = result.effects[0], np.sqrt((A.var() + B.var()) / 48)
    gap = f"{B.mean() - A.mean():.2f} ({effect.lower:.2f} to {effect.upper:.2f})".replace("-", "−")
    assert table.rows[-1] == [
        "t = 3",
        "b",
        24,
        f"{B.mean():.2f} ({se:.2f})",
        gap,
        pytest.approx(effect.p_value),
    ]


@pytest.mark.parametrize(
    ("options", "field"),
    [
        ({"estimates": [DOSES | {"groups": {"d": 1}}]}, "estimates.0.groups"),
        ({"estimates": [DOSES, DOSES | {"times": [2.5]}]}, "estimates.1.times"),
        ({"estimates": [DOSES | {"groups": {"a": 0}}]}, "estimates.0"),
        ({"by": "arm"}, "by"),
        ({"by": "absent"}, "by"),
        ({"by": "record"}, "by"),
        ({"by": "late"}, "by"),
        ({"alternative": "equivalent"}, "margin"),
        ({"alternative": "equivalent", "margin": 1, "adjust": "dunnett"}, "adjust"),
        ({"alternative": "less", "group": None}, "alternative"),
    ],
)
def test_a_bad_option_is_refused_by_its_name(run, options, field):
    with pytest.raises(DataError) as refusal:
        run(MMRM, TABLE.assign(record=TABLE["id"], late=TABLE["t"] > 1), **options)
    assert refusal.value.field == f"options.{field}"


def test_a_power_study_of_non_inferiority_has_its_false_alarms_on_the_margin():
    options = {"alternative": "greater", "margin": -1.0, "checks": False, "by": "sex"}
    options |= {"formula": "y ~ arm * factor(t) + cs(t | id)", "inference": "satterthwaite"}
    settings = {"subject": "id", "time": "t", "response": "y", "options": options, "seed": 1}
    settings |= {"group": "arm", "subjects": [100], "effects": [0, 1], "replicates": 40}
    result = run_study("power", "mixed-model", TWO, difference=0, **settings)
    assert [row.rate for row in result.details.rates] == pytest.approx([0.05, 0.97], abs=0.11)
    assert "H0: treated − control ≤ −1" in result.conclusion
    with pytest.raises(DataError, match="No size can detect"):
        run_study("power", "mixed-model", TWO, difference=-2, **settings)


@pytest.mark.parametrize("asked", [{"alternative": "greater"}, {"adjust": "dunnett"}])
def test_the_alphabet_does_not_pick_a_reference_that_decides_the_answer(run, asked):
    table = TABLE.replace({"arm": {"a": "placebo"}})
    with pytest.raises(DataError, match="seems to be the control") as caught:
        run(MMRM, table, **asked)
    control, first = (run(MMRM, table, **asked, **fix["columns"]) for fix in caught.value.fixes)
    assert control.p_value == pytest.approx(run(MMRM, TABLE, **asked).p_value, rel=1e-3)
    assert first.effects[0].reference == "b"
