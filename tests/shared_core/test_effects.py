"""Every conclusion about groups or covariates says which way, and how far."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from shared_core import run_test
from shared_core.catalogue import METHODS
from shared_core.inference.effects import rounded
from shared_core.simulation.example import example_table

NAMES = {"subject": "patient", "time": "week", "response": "score"}
TABLE = example_table(80)
COMPARING = [name for name in METHODS if name.startswith(("mean-", "covariate-", "effect-"))]


def run(test, table=TABLE, **settings):
    if test in COMPARING:
        settings = ({"group": "arm"} if "mean" in test else {"covariates": ["arm"]}) | settings
    if METHODS[test].needs.group == "required":
        settings = {"group": "arm"} | settings
    if "n_resamples" in METHODS[test].options.model_fields:
        settings["n_resamples"] = 199
    return run_test(test, table, seed=1, **NAMES | settings)


@cache
def usual_result(test):
    return run(test)


def by_t_test(values):
    treated = TABLE.groupby("patient").arm.first() == "treated"
    gap = values[treated].mean() - values[~treated].mean()
    return gap, gap / stats.ttest_ind(values[treated], values[~treated], equal_var=False).statistic


@pytest.mark.parametrize("test", COMPARING)
def test_with_complete_data_the_effect_is_near_a_t_test_s_of_the_subjects_means(test):
    result = usual_result(test)
    (effect,) = result.effects
    gap, se = by_t_test(TABLE.groupby("patient").score.mean())
    assert (effect.group, effect.reference, effect.time) == ("treated", "control", None)
    assert (effect.estimate, effect.se) == (pytest.approx(gap, abs=se / 3), pytest.approx(se, 0.05))
    about_means = TABLE.score - TABLE.groupby(["arm", "week"]).score.transform("mean")
    assert effect.standardised == pytest.approx(gap / about_means.std(), rel=0.08)
    size, low, high = rounded([effect.estimate, effect.lower, effect.upper])
    assert result.conclusion.startswith(
        f'The difference in "score", "treated" − "control", is {size} on average '
        f"(95% interval {low} to {high})."
    )
    assert effect.ratio is None


@pytest.mark.parametrize("test", COMPARING)
def test_the_order_of_levels_turns_the_effect_and_leaves_the_statistic(test):
    usual, turned = usual_result(test), run(test, levels={"arm": ["treated", "control"]})
    assert turned.effects[0].estimate == pytest.approx(-usual.effects[0].estimate)
    assert turned.statistic == pytest.approx(usual.statistic)
    assert '"control" − "treated", is −' in turned.conclusion


def test_asked_about_change_the_effect_is_the_difference_in_change():
    wide = TABLE.pivot(index="patient", columns="week", values="score")
    gap, se = by_t_test(wide.iloc[:, -1] - wide.iloc[:, 0])
    (effect,) = run("mean-plrt", null="constant").effects
    assert (effect.since, effect.time) == (wide.columns[0], wide.columns[-1])
    assert (effect.estimate, effect.se) == (pytest.approx(gap), pytest.approx(se, 0.03))


@pytest.mark.parametrize("test", [name for name in COMPARING if "covariate" in name])
def test_a_numeric_covariate_s_effect_is_in_its_own_units(test):
    hours, minutes = (
        run(test, TABLE.assign(sleep=TABLE.sleep * unit), covariates=["sleep"]).effects[0]
        for unit in (1, 60)
    )
    assert hours.lower < 0.8 < hours.upper
    assert hours.estimate == pytest.approx(60 * minutes.estimate, rel=1e-4)
    assert hours.standardised == pytest.approx(minutes.standardised, rel=1e-4)


def test_bands_adjust_for_a_covariate_that_differs_between_the_arms():
    age = TABLE.patient.str[1:].astype(int) % 7 + 5 * (TABLE.arm == "treated")
    table = TABLE.assign(age=age, score=TABLE.score + 3 * age)
    adjusted = run("mean-bands", table, covariates=["age"])
    means = table.groupby("patient").agg({"score": "mean", "age": "first", "arm": "first"})
    design = np.column_stack([means.arm == "treated", means.age, np.ones(len(means))])
    expected = np.linalg.lstsq(design.astype(float), means.score)[0][0]
    assert adjusted.effects[0].estimate == pytest.approx(expected, abs=adjusted.effects[0].se)
    assert run("mean-bands", table).effects[0].lower > expected + 10
    assert 'adjusted for "age"' in adjusted.conclusion


def test_the_pairs_that_differ_are_named():
    third = TABLE.patient.str[1:].astype(int) % 3
    table = TABLE.assign(arm=np.array(list("ABC"))[third], score=TABLE.score + 9 * (third == 1))
    result = run("mean-bands", table)
    differing = {frozenset((b.group, b.reference)) for b in result.details.bands if b.intervals}
    assert differing == {frozenset("AB"), frozenset("BC")}
    assert '"B" and "A"' in result.conclusion


def test_a_tiny_group_does_not_blank_the_others_bands(real):
    names = {"subject": "station", "time": "day", "response": "temp", "group": "region"}
    bands = run("mean-bands", real("weather.csv"), **names).details.bands
    pairs = {frozenset((band.group, band.reference)): band for band in bands}
    assert len(pairs) == 6
    assert pairs[frozenset(("Atlantic", "Continental"))].intervals


@pytest.mark.parametrize("test", METHODS)
def test_the_words_name_the_transform(test):
    result = run(test, example_table(24), transform="log")
    assert "log(score)" in result.conclusion
    assert '"score"' not in result.conclusion
    for effect in result.effects[:1]:
        ratio = [effect.ratio.estimate, effect.ratio.lower, effect.ratio.upper]
        assert np.log(ratio) == pytest.approx([effect.estimate, effect.lower, effect.upper])
        assert f"a ratio of geometric means of {rounded(ratio)[0]} (" in result.conclusion


def test_an_interval_is_written_with_the_digits_that_its_width_supports():
    assert rounded([4.3985, 1.0746, 7.7224]) == ["4.4", "1.1", "7.7"]
    assert rounded([1234.5678, 1234.5, 1234.6]) == ["1,234.568", "1,234.500", "1,234.600"]
    assert rounded([-0.001, -30.0, 30.0]) == ["0", "−30", "30"]


@pytest.mark.parametrize(
    "test", ["mean-plrt", "covariate-score", "effect-curves", "mixed-model", "checkup"]
)
def test_an_average_names_its_times_if_an_arm_stopped_early(test):
    weeks = np.unique(TABLE["week"])
    settings = {"group": "arm"} if test in ("mixed-model", "checkup") else {}
    settings |= {"at": "average"} if test == "mixed-model" else {}
    stopped = TABLE[(TABLE["arm"] == TABLE["arm"][0]) | (TABLE["week"] <= weeks[6])]
    result, whole = run(test, stopped, **settings), run(test, TABLE, **settings)
    assert (result.effects[0].start, result.effects[0].end) == (weeks[0], weeks[6])
    span = f'on average from "week" = {weeks[0]:g} to "week" = {weeks[6]:g} ('
    assert span in result.conclusion.partition(". ")[0]
    assert result.effects[0].label.endswith(f"average from week = 0 to week = {weeks[6]:g}")
    assert (whole.effects[0].start, whole.effects[0].end) == (None, None)


@pytest.mark.parametrize("test", ["mean-plrt", "covariate-score", "checkup"])
def test_an_average_change_leaves_out_the_baseline(test):
    change = TABLE.assign(
        score=TABLE["score"] - TABLE.groupby("patient")["score"].transform("first")
    )
    means = change[change["week"] > 0].groupby("arm")["score"].mean()
    result = run(test, change, **({"group": "arm"} if test == "checkup" else {}))
    assert result.effects[0].estimate == pytest.approx(means.diff().iloc[1], rel=0.02)
