"""What `mixed-model` reads, estimates and says."""

import numpy as np
import pytest
from scipy.stats import kstest

from shared_core.methods.mixed.run import METHOD
from tests.shared_core.notices import codes

LINE = "y ~ arm * t + (t | id)"


def names(result):
    return [row.term for row in result.details.coefficients]


def values(rows, name="estimate"):
    return [getattr(row, name) for row in rows]


def statuses(result):
    return {each.topic: each.status for each in result.details.findings}


def test_the_order_of_levels_sets_the_reference_and_changes_no_p_value(run, trial):
    formula = "y ~ sex + arm * t + (t | id)"
    # Every pattern of so few subjects' signs is tried, so the checks need no seed.
    table, exact = trial(subjects=10, visits=7), {"checks": True, "n_resamples": 999}
    plain = run(formula, table, **exact)
    levels = {"arm": ["treated", "control"], "sex": ["M", "F"]}
    turned = run(formula, table, levels=levels, **exact)
    assert names(plain) == ["(Intercept)", "sexM", "armtreated", "t", "armtreated:t"]
    assert names(turned) == ["(Intercept)", "sexF", "armcontrol", "t", "armcontrol:t"]
    assert values(turned.effects) == pytest.approx([-each for each in values(plain.effects)])
    assert turned.p_value == pytest.approx(plain.p_value)
    assert values(turned.details.findings, "p_value") == values(plain.details.findings, "p_value")


def test_a_time_given_as_labels_or_levels_is_a_factor_whose_lags_follow_time(run, trial):
    table, errors = trial(visits=7), "ar1h(t | id)"
    weeks = table.assign(t=[f"Week {2 * t:g}" for t in table["t"]])
    expected = run(f"y ~ arm * factor(t) + {errors}", table).details
    labelled = run(f"y ~ arm * t + {errors}", weeks, at="week 10")
    assert names(labelled)[2:8] == [f"tWeek {week}" for week in range(2, 13, 2)]
    assert labelled.p_value == pytest.approx(expected.contrasts[5].p_value)
    turned = run(f"y ~ arm * t + {errors}", table, levels={"t": [3, 0, 1, 2, 4, 5, 6]})
    assert names(turned)[2:8] == ["t0", "t1", "t2", "t4", "t5", "t6"]
    assert values(turned.details.contrasts) == pytest.approx(values(expected.contrasts))
    assert values(turned.details.variances, "term") == values(expected.variances, "term")
    as_number = run("y ~ arm * as.numeric(t) + (as.numeric(t) | id)", weeks)
    assert as_number.p_value == pytest.approx(run(LINE, table).p_value)


def test_labels_of_groupings_are_never_read_as_numbers(run, trial):
    table, formula = trial(), "y ~ arm * t + (1 | site/id)"
    table["y"] += table["site"]
    expected = run(formula, table)
    odd = table.assign(
        id=[f"{999 + each}{'R' * (each == 3)}" for each in table["id"]],
        site=table["site"].map({0: "<1", 7: "999"}).fillna(table["site"].astype(str)),
    )
    for changed in (odd, table.assign(id=table["id"] // 8)):
        result = run(formula, changed)
        assert result.p_value == pytest.approx(expected.p_value)
        assert (result.sample.subjects, codes(result)) == (40, [])


def test_a_row_that_lacks_a_variable_of_the_formula_is_left_out(run, trial):
    table = trial().rename(columns={"age": "age (years)"}).assign(unused=np.nan)
    table.loc[table["id"] == 0, "age (years)"] = np.nan
    result = run("~ `age (years)` + arm + (1 | id)", table, covariates=["sex"])
    assert names(result)[1] == "`age (years)`"
    assert result.sample.subjects == 39
    assert codes(result) == ["rows_dropped", "covariates_unused"]


@pytest.mark.parametrize("formula", [LINE, "y ~ t + on_drug + arm + (t | id)"])
def test_irregular_times_get_round_times_or_the_user_s(run, trial, formula):
    table = trial(times="continuous")
    table["on_drug"] = table["t"] * (table["arm"] == "treated")
    result = run(formula, table)
    coefficients = dict(zip(names(result), values(result.details.coefficients), strict=True))
    gap, rise = coefficients["armtreated"], coefficients.get("on_drug")
    rise = rise or coefficients["armtreated:t"]
    assert values(result.details.contrasts, "time") == [1, 2, 3, 4, 5]
    assert values(result.details.contrasts) == pytest.approx(gap + rise * np.arange(1, 6))
    chosen = run(formula, table, times=[4.5, 0.5], at=2.25)
    assert values(chosen.details.contrasts, "time") == [0.5, 2.25, 4.5]
    assert chosen.effects[0].estimate == pytest.approx(gap + rise * 2.25)
    assert chosen.p_value == pytest.approx(chosen.effects[0].p_value)


def test_groups_seen_at_different_times_keep_their_own_means(run, trial):
    table = trial(times="continuous", effect=0)
    table["t"] += 6 * (table["arm"] == "treated")
    result = run("y ~ arm + t + (1 | id)", table, at=6)
    assert result.effects[0].estimate == pytest.approx(result.details.coefficients[1].estimate)


def test_a_visit_that_the_time_does_not_settle_is_averaged_with_a_warning(run, trial):
    table = trial()
    table["visit"] = table["t"]
    formula = "y ~ arm * factor(visit) + us(visit | id)"
    by_visit = run(formula, table)
    assert codes(by_visit) == []
    table["t"] += np.random.default_rng(0).uniform(-1.2, 1.2, len(table))
    result = run(formula, table)
    assert codes(result) == ["visits_averaged"]
    assert result.effects[0].estimate == pytest.approx(np.mean(values(by_visit.details.contrasts)))


def test_every_pair_of_three_groups_is_compared_and_the_clear_ones_are_named(run, trial):
    table = trial(subjects=60)
    table["arm"] = np.array(["a", "b", "c"])[table["id"] % 3]
    table["y"] += table["t"] * (table["arm"] == "c")
    result = run(None, table)
    rows = result.details.contrasts
    assert result.details.formula == "y ~ arm * factor(t) + us(t | id)"
    assert [row.group + row.reference for row in rows] == ["ba", "ca", "cb"] * 4
    least = min(rows, key=lambda row: row.p_value)
    assert least.p_adjusted == pytest.approx(12 * least.p_value)
    assert 'these are clear: "c" above "a"; "c" above "b".' in result.conclusion


@pytest.mark.parametrize(
    ("design", "parts", "formula"),
    [
        ({}, {"covariates": ["age"]}, "y ~ age + arm * factor(t) + us(t | id)"),
        ({"subjects": 6}, {}, "y ~ arm * factor(t) + (t | id)"),
        ({"times": "continuous", "visits": 7}, {}, "y ~ arm * ns(t, 3) + (ns(t, 3) | id)"),
        ({}, {"cluster": "site", "group": None}, "y ~ factor(t) + (1 | site) + us(t | id)"),
    ],
)
def test_without_a_formula_the_design_chooses_one_that_can_be_sent_again(
    run, trial, design, parts, formula
):
    usual, again = (run(each, trial(**design), **parts).details for each in (None, formula))
    assert usual.formula == formula
    assert usual.log_likelihood == pytest.approx(again.log_likelihood)


def test_a_baseline_of_zero_is_left_out_of_the_usual_model(run, trial):
    table = trial()
    table["y"] -= table.groupby("id")["y"].transform("first")
    result = run(None, table)
    assert codes(result) == ["fixed_baseline"]
    assert result.p_value == pytest.approx(run(None, table[table["t"] > 0]).p_value)
    assert "drop_fixed_baseline" in run(LINE, table).warnings[0].message


def test_units_and_the_order_of_rows_change_no_p_value(run, trial):
    table = trial(dropout="high")
    other = table.assign(y=1e-6 * table["y"] + 1, t=1.7e9 + 86400 * table["t"]).iloc[::-1]
    plain, scaled = (run(LINE, each, checks=True) for each in (table, other))
    assert scaled.p_value == pytest.approx(plain.p_value, rel=1e-4)
    assert scaled.effects[0].standardised == pytest.approx(plain.effects[0].standardised, rel=1e-4)
    assert scaled.details.findings == plain.details.findings


def test_the_standardised_effect_uses_the_deviation_at_its_visit_despite_dropout(run, trial):
    result = run(LINE, trial(subjects=2000, visits=7, dropout="high", effect=1.0))
    last = result.effects[0]
    assert last.estimate / last.standardised == pytest.approx(np.sqrt(2 + 0.7**2), rel=0.05)


def test_the_right_model_passes_and_its_residuals_are_standard_normal(run, trial):
    result = run(LINE, trial(subjects=200, visits=7, dropout="high-in-one-arm"), checks=True)
    assert statuses(result) == {"covariance": "passed", "trend": "passed"}
    assert (result.details.alarms, result.details.coefficients[0].sandwich) == (0, None)
    figure = METHOD.present(result, METHOD.options()).figures[-1]
    assert [panel.x_label for panel in figure.panels] == ["fitted y", "t", "normal quantile"]
    assert kstest(figure.panels[-1].cloud.y, "norm").statistic < 0.05


@pytest.mark.parametrize("formula", ["y ~ arm * t + (1 | id)", "y ~ arm * t"])
def test_a_missing_slope_is_found_and_brings_sandwich_intervals(run, trial, formula):
    table = trial(subjects=200, visits=7)
    result, right = run(formula, table, checks=True), run(LINE, table)
    assert statuses(result)["covariance"] == "failed"
    assert "covariance_rejected" in codes(result)
    assert 'Try a random intercept and slope, "(t | id)"' in result.conclusion
    assert "with sandwich errors, since the model" in result.conclusion.split(". ")[0]
    assert result.effects[0].se == result.details.contrasts[-1].sandwich.se
    sandwiches = values(result.details.contrasts, "sandwich")
    assert values(sandwiches, "se") == pytest.approx(
        values(right.details.contrasts, "se"), rel=0.05
    )
    assert result.details.contrasts[-1].se < 0.9 * sandwiches[-1].se
    assert None not in values(result.details.terms, "sandwich_p_value")


def test_serial_correlation_is_found_and_the_remedy_passes(run, trial):
    table = trial(subjects=200, visits=7)
    lags = np.abs(np.arange(7) - np.arange(7)[:, None])
    lines = 1 + np.outer(np.arange(7), np.arange(7)) / 36
    curves = np.random.default_rng(0).multivariate_normal(np.zeros(7), lines + 0.6**lags, 200)
    table["y"] = curves.ravel()
    assert '"sp_exp(t | id)"' in run(LINE, table, checks=True).conclusion
    assert statuses(run(f"{LINE} + sp_exp(t | id)", table, checks=True))["covariance"] == "passed"


@pytest.mark.parametrize("size", [1, 1000])
def test_a_bend_in_one_arm_is_located_and_not_taken_for_covariance(run, trial, size):
    table = trial(subjects=100, visits=7)
    table["y"] += size * ((table["t"] == 3) & (table["arm"] == "treated"))
    result = run(LINE, table, checks=True)
    assert statuses(result) == {"covariance": "passed", "trend": "failed"}
    assert "trend_rejected" in codes(result)
    assert 'The mean of "treated" lies' in result.conclusion
    assert 'above the model\'s near "t" = 3' in result.conclusion


def test_a_mistyped_value_is_left_out_of_the_checks_alone(run, trial):
    table = trial(subjects=100, visits=7)
    expected = run(LINE, table.drop(index=10), checks=True)
    table.loc[10, "y"] *= 10
    result = run(LINE, table, checks=True)
    assert result.details.findings == expected.details.findings
    assert result.sample.observations == 700
    assert codes(result).count("outlying_values") == 2


def test_a_model_that_assumes_no_shape_has_nothing_to_check(run, trial):
    details = run(None, trial(), checks=True).details
    assert (details.findings, values(details.skipped, "code")) == ([], ["nothing_to_test"] * 2)


def test_arms_of_unequal_spread_get_sandwich_intervals(run, trial):
    table = trial(subjects=80, treated_share=0.2, treated_spread=2.5)
    result = run("y ~ arm * factor(t) + us(t | id)", table)
    last = result.details.contrasts[-1]
    assert codes(result) == ["unequal_spread"]
    assert last.sandwich.se > 1.2 * last.se
    assert last.sandwich.df < 30 < last.df


def test_counts_give_rates_per_unit_of_exposure_and_their_ratio(run, trial):
    table, rng = trial(subjects=300), np.random.default_rng(0)
    table["days"] = rng.uniform(1, 5, len(table)) * np.where(table["arm"] == "treated", 2, 1)
    rate = np.where(table["arm"] == "treated", 1.0, 2.0) * rng.gamma(9, 1 / 9, 300)[table["id"]]
    table["y"] = rng.poisson(rate * table["days"])
    result = run("y ~ arm", table, family="poisson", exposure="days", checks=True)
    effect, means = result.effects[0], result.details.means
    assert (effect.measure, effect.standardised) == ("rate_ratio", None)
    assert effect.estimate == pytest.approx(0.5, rel=0.15)
    assert (means[0].estimate, means[-1].estimate) == pytest.approx((2, 1), rel=0.1)
    assert result.details.log_likelihood is None
    assert list(statuses(result)) == ["trend"]


def test_without_groups_the_conclusion_gives_the_change_over_time(run, trial):
    table = trial()
    result = run("y ~ t + sex + (t | id)", table, group=None)
    change, sex = result.effects
    slope = result.details.coefficients[1]
    assert (change.estimate, change.se) == pytest.approx((6 * slope.estimate, 6 * slope.se))
    assert result.conclusion == " ".join(f"{e.in_words(result.variables)}." for e in (change, sex))
    assert result.conclusion.startswith(
        f'The change in "y" from "t" = 0 to "t" = 6 is {change.estimate:.2f} ('
    )
    events = run("y ~ t", table.assign(y=1 * (table["y"] > 10)), group=None, family="binomial")
    assert events.conclusion.startswith('The population-average odds ratio of "y" from "t" = 0')


def test_the_advice_is_richer_than_the_model(run, trial):
    table = trial(visits=20, times="continuous")
    table["y"] += np.sin(3 * table["t"])
    result = run("y ~ ns(t, 3) + (t | id)", table, group=None, checks=True)
    assert 'Try a richer trend, such as "ns(t, 6)".' in result.conclusion
