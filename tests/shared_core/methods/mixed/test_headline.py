"""The first sentence on designs one step away from the plain trial."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import ttest_ind

from shared_core import DataError
from tests.shared_core.notices import codes

MMRM = "y ~ arm * factor(t) + us(t | id)"


def long(values, arms, times, seen=None):
    who, visit = np.nonzero(np.ones(values.shape) if seen is None else seen)
    times = np.broadcast_to(times, values.shape)[who, visit]
    arm = np.broadcast_to(np.reshape(arms, (len(values), -1)), values.shape)[who, visit]
    return pd.DataFrame({"id": who, "t": times, "arm": arm, "y": values[who, visit]})


def first_sentence(result):
    return result.conclusion.split(". ")[0]


@pytest.mark.parametrize("formula", [None, "y ~ seq + factor(t) + arm + (1 | id)"])
def test_a_crossover_gives_the_comparison_within_subjects(run, formula):
    rng, first = np.random.default_rng(0), np.arange(23) < 10
    values = rng.normal(size=(23, 2)) + 5 * rng.normal(size=(23, 1)) + 3 * first[:, None]
    table = long(values, np.where(first[:, None], ["R", "T"], ["T", "R"]), [1, 2])
    result = run(formula, table.assign(seq=np.where(first, "RT", "TR")[table["id"]]))
    halves = np.diff(values)[:, 0] / 2
    effect, grizzle = result.effects[0], ttest_ind(halves[first], halves[~first])
    assert (effect.label, effect.time, result.details.at) == ("T − R", None, None)
    assert effect.estimate == pytest.approx(halves[first].mean() - halves[~first].mean())
    assert result.p_value == pytest.approx(grizzle.pvalue, rel=0.02)


@pytest.mark.parametrize("formula", [None, MMRM, "y ~ arm * t + (t | id)"])
def test_an_arm_that_stopped_early_is_null_and_the_others_are_compared(run, formula):
    rng, arms = np.random.default_rng(1), np.repeat(["a", "b", "c"], 30)
    values = rng.normal(size=(90, 4)) + rng.normal(size=(90, 1))
    result = run(formula, long(values, arms, range(4), (arms != "c")[:, None] | (np.arange(4) < 3)))
    known, *unknown = result.effects
    assert (known.label, [each.estimate for each in unknown]) == ("b − a at t = 3", [None] * 2)
    assert result.p_value == pytest.approx(known.p_value)
    assert '"c" is hardly seen' in result.conclusion
    assert [row.estimate for row in result.details.means if row.group == "c"][-1] is None
    if formula != "y ~ arm * t + (t | id)":
        assert known.estimate == pytest.approx(values[30:60, 3].mean() - values[:30, 3].mean())
        assert result.details.coefficients[-1].estimate is None


def test_the_default_time_is_the_last_at_which_both_arms_are_well_seen(run):
    values, arms = np.random.default_rng(2).normal(size=(100, 5)), np.repeat(["a", "b"], 50)
    table = long(values, arms, range(5), (np.arange(100) < 53)[:, None] | (np.arange(5) < 4))
    result = run(None, table)
    assert result.details.at == 3
    assert "the last time at which the groups are well seen" in first_sentence(result)
    assert run(None, table, at=4).effects[0].time == 4


def test_a_covariance_for_each_arm_is_welch_s_test_on_complete_data(run):
    arms = np.repeat(["a", "b"], [45, 15])
    values = np.random.default_rng(3).normal(size=(60, 3)) * np.where(arms == "b", 3, 1)[:, None]
    table, welch = (
        long(values, arms, range(3)),
        ttest_ind(*np.split(values[:, 2], [45]), equal_var=False),
    )
    own = run("y ~ arm * factor(t) + us(t | arm/id)", table)
    assert (own.p_value, own.effects[0].df) == pytest.approx((welch.pvalue, welch.df), rel=1e-3)
    variances = [v.value for v in own.details.variances if (v.group, v.kind) == ("b", "variance")]
    assert variances == pytest.approx(values[45:].var(axis=0, ddof=1), rel=1e-3)

    repaired, written = run(MMRM, table), run(MMRM, table, inference="satterthwaite")
    assert repaired.p_value == pytest.approx(own.p_value, rel=1e-3)
    assert "us(t | arm/id)" in repaired.answered_by
    assert "since the groups' covariances differ" in first_sentence(repaired)
    assert repaired.details.own_p_value == written.p_value
    assert repaired.details.contrasts == written.details.contrasts
    assert (written.answered_by, written.details.own_p_value) == (None, None)

    usual = run(None, table)
    assert (usual.answered_by, usual.details.formula) == (None, repaired.answered_by)
    assert usual.details.contrasts[-1].se == usual.effects[0].se


@pytest.mark.parametrize(
    "covariance",
    [*(f"{kind}(t | @id)" for kind in ("us", "cs", "csh", "ar1", "ar1h", "sp_exp")), "(t | @id)"],
)
def test_a_model_by_arm_is_each_arm_s_own_fit(run, trial, covariance):
    table = trial(subjects=80, treated_spread=2, dropout="chance")
    by_arm = covariance.replace("@id", "gr(id, by = arm)" if covariance[0] == "(" else "arm/id")
    both = run(f"y ~ 0 + arm + arm:t + {by_arm}", table, inference="satterthwaite").details
    apart = [
        run(f"y ~ t + {covariance.replace('@', '')}", rows, group=None).details
        for _, rows in table.groupby("arm")
    ]
    assert both.log_likelihood == pytest.approx(sum(each.log_likelihood for each in apart))
    for found, alone in zip(both.coefficients[2:], apart, strict=True):
        slope = alone.coefficients[1]
        expected = pytest.approx([slope.estimate, slope.se, slope.df], rel=2e-3)
        assert [found.estimate, found.se, found.df] == expected


def test_the_observed_information_is_that_of_the_factored_likelihood(run):
    """With two visits and monotone dropout, the last mean is a regression estimator."""
    rng, count = np.random.default_rng(4), 2000
    values = rng.normal(size=(count, 2)) + rng.normal(size=(count, 1))
    stays = rng.random(count) > expit(2 * values[:, 0])
    table = long(values, ["a"] * count, [0, 1], np.column_stack([stays | True, stays]))
    result = run("y ~ factor(t) + us(t | id)", table, group=None)
    (first, last), mean = values[stays].T, values[:, 0].mean()
    line, covariance = np.polyfit(first, last, 1, cov=True)
    variance = [mean, 1] @ covariance @ [mean, 1] + (line[0] - 1) ** 2 * values[:, 0].var() / count
    assert result.details.inference == "observed-information"
    assert result.effects[0].estimate == pytest.approx(np.polyval(line, mean) - mean, rel=1e-4)
    assert result.effects[0].se == pytest.approx(np.sqrt(variance), rel=0.01)
    assert result.details.coefficients[1].se < 0.9 * result.effects[0].se


def test_a_line_through_a_bend_is_answered_by_a_mean_for_each_visit(run):
    rng, arms = np.random.default_rng(5), np.repeat(["a", "b"], 60)
    values = rng.normal(size=(120, 5)) + rng.normal(size=(120, 1))
    values[60:] += [0, 3, 3, 3, 0]
    result = run("y ~ arm * t + (1 | id)", long(values, arms, range(5)), checks=True)
    assert result.effects[0].estimate == pytest.approx(
        values[60:, 4].mean() - values[:60, 4].mean()
    )
    assert "trend does not fit" in first_sentence(result)
    assert result.details.own_p_value < 1e-6 < 0.05 < result.p_value


def test_dense_curves_are_compared_on_average(run):
    rng, times = np.random.default_rng(6), np.linspace(0, 100, 51)
    values = rng.normal(size=(30, 51)).cumsum(axis=1) + 30 * np.sin(times / 8)
    effect = run(None, long(values, np.repeat(["a", "b"], 15), times)).effects[0]
    assert effect.time is None
    assert effect.estimate == pytest.approx(values[15:].mean() - values[:15].mean(), abs=0.01)


def test_the_usual_spline_follows_a_sharp_peak_that_the_arms_sample_unalike(run):
    rng = np.random.default_rng(7)
    times = 24 * np.vstack([rng.random((200, 4)), rng.beta(1, 2, (200, 4))])
    truth = lambda t: 10 * (np.exp(-t / 4) - np.exp(-t / 0.7))  # noqa: E731
    table = long(truth(times) + rng.normal(0, 0.3, times.shape), np.repeat(["a", "b"], 200), times)
    means = run(None, table, times=[1.5, 5, 15]).details.means
    assert [row.estimate for row in means] == pytest.approx([truth(r.time) for r in means], abs=0.3)


def test_a_response_that_equals_a_covariate_at_baseline_names_that_cause(run, trial):
    table = trial()
    table["base"] = table.groupby("id")["y"].transform("first")
    formula = "y ~ base + arm * factor(t) + us(t | id)"
    result = run(formula, table)
    assert (
        'equals the covariate "base"'
        in result.warnings[codes(result).index("fixed_baseline")].message
    )
    assert result.p_value == pytest.approx(run(formula, table.query("t > 0")).p_value)
    with pytest.raises(DataError, match='equals the covariate "base"'):
        run(formula, table, drop_fixed_baseline=False)


def test_a_confounder_that_the_group_settles_leaves_no_result(run, trial):
    table = trial()
    with pytest.raises(DataError, match="determines no difference"):
        run("y ~ arm + ward + t + (1 | id)", table.assign(ward=table["arm"].str[0]))


def test_a_stepped_wedge_allows_for_what_a_site_s_patients_share_in_each_period(run):
    rng, site, period = np.random.default_rng(8), np.repeat(np.arange(24), 20), np.arange(5)
    is_on = period > site[:, None] % 4
    values = rng.normal(size=(24, 5))[site] + rng.normal(size=(480, 5)) + is_on
    table = long(values, np.where(is_on, "on", "off"), period)
    table["site"] = [f"site {each}" for each in site[table["id"]]]
    result = run(None, table, cluster="site")
    means = table.groupby(["site", "t", "arm"], as_index=False)["y"].mean()
    of_means = run("y ~ factor(t) + arm + (1 | site)", means, subject="site").effects[0]
    assert "move together by visit" in first_sentence(result)
    assert result.effects[0].se == pytest.approx(of_means.se, rel=0.3)


def cohort(is_randomised=False):
    """The arm has no effect, and that of the baseline fades."""
    rng = np.random.default_rng(3)
    base = rng.normal(size=1500)
    is_b = rng.random(1500) < expit(base * (not is_randomised))
    values = np.outer(base, [0.8, 0.6, 0.4, 0.2]) + rng.normal(size=(1500, 4))
    table = long(values + rng.normal(size=(1500, 1)), np.where(is_b, "b", "a"), [1, 2, 3, 4])
    last = table[table["t"] == 4]
    columns = np.column_stack([np.ones(1500), base, is_b])
    return table.assign(base=base[table["id"]]), np.linalg.lstsq(columns, last["y"])[0][2]


@pytest.mark.parametrize("formula", [None, f"{MMRM} + base"])
def test_a_confounder_whose_effect_fades_is_not_taken_for_the_groups(run, formula):
    table, ancova = cohort()
    result = run(formula, table, covariates=["base"])
    assert result.effects[0].estimate == pytest.approx(ancova, abs=0.005)
    if formula:
        assert "factor(t):base" in result.answered_by
        assert result.details.contrasts[-1].estimate < ancova - 0.15
        assert 'the confounder "base"' in first_sentence(result)


@pytest.mark.parametrize("formula", [None, f"{MMRM} + base"])
def test_a_balanced_covariate_keeps_its_one_effect(run, formula):
    result = run(formula, cohort(is_randomised=True)[0], covariates=["base"])
    assert f"{result.answered_by or result.details.formula}".count("base") == 1


def severe_leave(in_both):
    """Nothing changes on average. The severe get worse, and leave."""
    rng, arms = np.random.default_rng(4), np.tile(["a", "b"], 1000)
    severity = rng.normal(size=2000)
    values = np.outer(severity, [0, 0.4, 0.8, 1.2]) + rng.normal(size=(2000, 4))
    risk = expit(2 * severity - 1.5) * ((arms == "b") | in_both)
    leaves = np.pad(rng.random((2000, 3)) < risk[:, None], ((0, 0), (1, 0)))
    table = long(values, arms, range(4), leaves.cumsum(axis=1) == 0)
    return table.assign(severity=severity[table["id"]])


@pytest.mark.parametrize("formula", [None, "y ~ severity + arm + arm:t + (1 | id)"])
def test_a_covariate_that_predicts_dropout_makes_no_difference_between_arms(run, formula):
    effect = run(formula, severe_leave(in_both=False), covariates=["severity"]).effects[0]
    assert effect.estimate == pytest.approx(0, abs=2.5 * effect.se)


def test_one_group_s_change_is_that_of_all_who_entered(run):
    table = severe_leave(in_both=True)
    effect = run(None, table, group=None, covariates=["severity"]).effects[0]
    entered = table.groupby("id")["severity"].first().mean()
    assert effect.estimate == pytest.approx(1.2 * entered, abs=2.5 * effect.se)


@pytest.mark.parametrize("sites", [4, 30])
def test_sites_get_no_trend_if_one_lacks_a_visit_or_they_are_too_many(run, sites):
    rng, site = np.random.default_rng(5), np.arange(900) % sites
    arms = np.where(rng.random(900) < 0.2 + 0.6 * (site % 2), "a", "b")
    seen = (site > 0)[:, None] | (np.arange(10) < 9) | (sites == 30)
    table = long(rng.normal(size=(900, 10)), arms, range(10), seen)
    table["site"] = np.char.add("site", site[table["id"]].astype(str))
    assert run(None, table, covariates=["site"]).details.formula.count("site") == 1
