"""`dropout-sensitivity` against published values, a plain loop of refits, and known truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import curvecheck
from benchmarks.trials import ASSUMPTIONS, COLUMNS, Trial
from shared_core import DataError, run_test
from shared_core.data.columns import Columns
from shared_core.formula.grammar import parse_formula
from shared_core.inference.fitted import fit_formula
from shared_core.methods.dropout import refits
from shared_core.methods.dropout.run import METHOD
from shared_core.tables.build import build_curves
from tests.shared_core.notices import codes

MEAN = "y ~ base + arm * factor(t)"
US = f"{MEAN} + us(t | id)"
TRIAL = Trial(subjects=80, gains=(-0.5, -1.0, -1.5), leaving=0.35, gaps=0.1)
TABLE = TRIAL.table(np.random.default_rng(0))


def run(table=TABLE, formula=US, **more):
    return run_test("dropout-sensitivity", table, formula=formula, **(COLUMNS | more))


def numbers(result):
    return np.array([(row.estimate, row.se, row.anchored.se) for row in result.details.rows])


def test_the_antidepressant_trial_gives_the_published_values(real):
    mean = "CHANGE ~ BASVAL * factor(VISIT) + THERAPY * factor(VISIT)"
    named = {"subject": "PATIENT", "time": "VISIT", "response": "CHANGE", "group": "THERAPY"}
    named |= {"levels": {"THERAPY": ["PLACEBO", "DRUG"]}, "deltas": {"DRUG": [2]}}
    result = run(real("antidepressant.csv"), f"{mean} + us(VISIT | PATIENT)", **named)
    expected = [
        (-2.8018, 1.1067, 1.1067),
        (-2.1255, 0.8581, 1.1232),
        (-2.3707, 0.9811, 1.1155),
        (-2.4491, 1.0008, 1.1141),
    ]
    assert [row.assumption for row in result.details.rows] == list(ASSUMPTIONS)
    assert numbers(result) == pytest.approx(np.array(expected), rel=2e-4)
    (shifted,) = result.details.deltas
    assert (shifted.estimate, shifted.se) == pytest.approx((-2.3191, 1.1168), rel=2e-4)
    assert result.details.tipping_point == pytest.approx(2.5, abs=0.1)
    assert result.conclusion.endswith(
        "survives jump to reference, copy reference and copy increments (though not jump to "
        "reference with information-anchored errors), and would be lost if the 20 subjects of "
        '"DRUG" who left had been 2.4 higher in "CHANGE" than like subjects who stayed.'
    )


def plain_fit(table, formula):
    """Return each arm's covariance, each arm's mean at each visit, and the baseline's slope."""
    curves = build_curves(table, Columns(**COLUMNS), METHOD.needs, parse_formula(formula).columns)
    model, count = fit_formula(curves, formula), len(curves.grid)
    design, fit = model.design, model.fit
    root = fit.scale * fit.structure.unwhiten(np.eye(curves.n_rows))
    whole = design.units.starts[design.units.sizes == count]
    firsts = [whole[design.group[whole] == arm][0] for arm in range(curves.n_groups)]
    cells = np.eye(curves.n_groups * count)[design.group * count + design.units.grid_index]
    columns = np.column_stack([cells, curves.covariates["base"].values[design.nesting.order]])
    *means, slope = np.linalg.lstsq(columns, fit.fitted)[0]
    roots = [root[first : first + count] for first in firsts]
    return [each @ each.T for each in roots], np.reshape(means, (-1, count)), slope


def plain_value(fitted, values, arm, base, event, assumption):
    """Impute one subject's last value, with the blocks of Carpenter, Roger and Kenward."""
    (covariances, means, slope), seen = fitted, ~np.isnan(values)
    mean, matrix, pre, post = (
        means[arm].copy(),
        covariances[arm].copy(),
        slice(event),
        slice(event, 9),
    )
    if seen[-1]:
        return values[-1]
    if assumption == "copy_reference" or (assumption != "mar" and event == 0):
        mean, matrix = means[0], covariances[0]
    elif assumption != "mar":
        gained = (mean - means[0])[event - 1] * (assumption == "copy_increments")
        mean[post], reference = means[0, post] + gained, covariances[0]
        slopes = np.linalg.solve(reference[pre, pre], reference[pre, post]).T
        matrix[post, pre] = slopes @ matrix[pre, pre]
        matrix[pre, post] = matrix[post, pre].T
        matrix[post, post] = (
            reference[post, post] + slopes @ (matrix - reference)[pre, pre] @ slopes.T
        )
    mean = mean + slope * base
    return mean[-1] + matrix[-1, seen] @ np.linalg.solve(
        matrix[seen][:, seen], (values - mean)[seen]
    )


def plain_loop(table, formula, assumptions):
    """Return the estimates and both standard errors, by assumption and group."""
    wide = table.pivot(index="id", columns="t", values="y")
    people = table.groupby("id").first()
    arm = pd.factorize(people["arm"], sort=True)[0]
    last_seen = (wide.notna() * wide.columns).max(axis=1)
    event = people["event"].fillna(last_seen + 1) - 1 if "event" in table else last_seen
    fitted = table[table["t"] <= table["id"].map(event)].dropna(subset="y")
    subjects = list(zip(wide.to_numpy(), arm, people["base"], event.astype(int), strict=True))
    columns = np.column_stack([np.eye(arm.max() + 1)[arm, 1:], people["base"], arm**0])

    def completed(rows):
        fit = plain_fit(rows, formula)
        return np.array(
            [[plain_value(fit, *s, a) for a in ("mar", *assumptions)] for s in subjects]
        )

    whole, replicates = completed(fitted), []
    for left in people.index:
        values, kept = completed(fitted[fitted["id"] != left]), people.index != left
        both = np.hstack([values[:, 1:], values[:, :1] + whole[:, 1:] - whole[:, :1]])
        replicates.append(np.linalg.lstsq(columns[kept], both[kept])[0][:-2].T.ravel())
    errors = np.sqrt(len(people) - 1) * np.std(replicates, axis=0)
    estimates = np.linalg.lstsq(columns, whole[:, 1:])[0][:-2].T.ravel()
    return np.column_stack([estimates, *errors.reshape(2, -1)])


SMALL = replace(TRIAL, subjects=36, is_unequal=True).table(np.random.default_rng(1))


@pytest.mark.parametrize(
    "covariance",
    ["us(t | arm/id)", "toeph(t | id)", "(t | id)", "(1 | gr(id, by = arm))"],
)
def test_the_fast_jackknife_equals_a_plain_loop_of_refits(covariance):
    formula = f"{MEAN} + {covariance}"
    expected = plain_loop(SMALL, formula, ASSUMPTIONS)
    assert numbers(run(SMALL, formula)) == pytest.approx(expected, rel=1e-3)


def test_so_it_does_with_three_arms_stated_events_and_subjects_never_seen():
    table = replace(TRIAL, subjects=45, is_unequal=True).table(np.random.default_rng(2))
    table["arm"] = table["arm"].where(table["id"] % 3 > 0, "high")
    table.loc[table["id"].isin([1, 2]), "y"] = np.nan
    last = table.dropna().groupby("id")["t"].max().reindex(range(45), fill_value=0)
    event = np.where(last.index % 5 == 0, last.clip(upper=2), (last + 1).where(last < 3))
    table["event"] = event[table["id"]]
    formula, assumptions = f"{MEAN} + csh(t | arm/id)", list(ASSUMPTIONS[1:])
    result = run(table, formula, event_time="event", assumptions=assumptions)
    assert numbers(result) == pytest.approx(plain_loop(table, formula, assumptions), rel=1e-3)
    assert [arm.subjects for arm in result.details.arms] == [15, 15, 15]
    assert result.p_value == run(table, formula).p_value


def test_with_a_covariance_for_each_arm_each_assumption_recovers_what_it_implies():
    trial = Trial(subjects=12_000, gains=(2.0, 2.0, 3.0), is_unequal=True, leaving=0.5)
    rows = run(trial.table(np.random.default_rng(3)), f"{MEAN} + us(t | arm/id)").details.rows
    implied = [trial.implied(each, np.random.default_rng(3)) for each in ASSUMPTIONS]
    assert np.diff(sorted(implied)).min() > 0.1
    assert [row.estimate for row in rows] == pytest.approx(implied, abs=0.04)


def test_a_strategy_gives_each_subject_an_assumption():
    def by(strategy, **more):
        return numbers(run(TABLE.assign(plan=strategy), strategy="plan", **more))

    same = by("J2R")
    assert same[-1] == pytest.approx(same[1])
    odd, even = (np.where(TABLE["id"] % 4 == k, "Copy reference", None) for k in (1, 3))
    assert by(odd)[-1, 0] + by(even)[-1, 0] == pytest.approx(same[0, 0] + same[2, 0])
    assert by(odd, assumptions="mar")[-1] == pytest.approx(by(odd)[-1])


def test_the_tipping_point_is_where_the_p_value_reaches_alpha_and_the_map_spans_it():
    table = TABLE.assign(y=TABLE["y"] - (TABLE["arm"] == "treated"))
    result = run(table, alpha=0.1)
    point = result.details.tipping_point
    (row,) = run(table, alpha=0.1, deltas={"treated": point}).details.deltas
    assert (point > 0, row.p_value) == (True, pytest.approx(0.1))
    (panel,) = METHOD.present(result, METHOD.options()).figures[1].panels
    at_zero = dict(zip(panel.x, panel.values[panel.y.index(0)], strict=True))
    assert [delta < point for delta in at_zero] == [sign == -1 for sign in at_zero.values()]
    assert panel.x[-1] > point
    assert run(alpha=1e-12).details.tipping_point is None
    assert "no finding to overturn" in run(alpha=1e-12).conclusion


def test_a_subject_seen_only_at_a_fixed_baseline_stays_in():
    start = TABLE.drop_duplicates("id").assign(t=0, y=0.0)
    blank = TABLE.assign(y=TABLE["y"].where(TABLE["id"] > 3))
    with_start = run(pd.concat([start, blank.dropna()]))
    assert sum(arm.subjects for arm in with_start.details.arms) == 80
    assert numbers(with_start) == pytest.approx(numbers(run(blank)), rel=1e-6)
    assert not run(blank).warnings


def test_with_nobody_missing_it_is_the_analysis_of_covariance():
    table = replace(TRIAL, leaving=0, gaps=0).table(np.random.default_rng(4))
    result, last = run(table), table[table["t"] == 3]
    plain = run_test("mixed-model", last, formula="y ~ base + arm", inference="sandwich", **COLUMNS)
    effect = plain.effects[0]
    assert numbers(result) == pytest.approx(
        np.tile([effect.estimate, *[effect.se] * 2], (4, 1)), 1e-3
    )
    assert "No value is missing" in result.conclusion


def test_a_mixed_model_s_report_points_here_if_many_left():
    complete = replace(TRIAL, leaving=0).table(np.random.default_rng(4))
    for table, has_left in ((TABLE, True), (complete, False)):
        report = curvecheck.mixed_model(table, US, checks=False, **COLUMNS).report()
        assert ("the test dropout-sensitivity" in report) == has_left


def test_the_placebo_is_the_reference_whatever_the_alphabet_says():
    table = TABLE.replace({"arm": {"control": "Placebo", "treated": "Drug"}})
    found, stated = run(table), run(table, levels={"arm": ["Drug", "Placebo"]})
    assert numbers(found) == pytest.approx(numbers(run()))
    assert (codes(found), codes(stated)) == (["control_as_reference"], ["reference_not_control"])
    assert stated.effects[0].reference == "Drug"


def test_the_average_over_the_visits_is_that_of_each_visit_s_estimate():
    each = [numbers(run(at=visit, assumptions=["mar", "copy_increments"])) for visit in (1, 2, 3)]
    average = numbers(run(at="average", assumptions=["mar", "copy_increments"]))
    assert average[:, 0] == pytest.approx(np.mean(each, axis=0)[:, 0])


def test_arms_whose_covariances_differ_get_their_own_or_a_warning():
    table = replace(TRIAL, subjects=400, is_unequal=True, leaving=0.6).table(
        np.random.default_rng(5)
    )
    assert "arm/id" in run(table, None).details.formula
    assert "unequal_spread" in codes(run(table))


def test_a_refit_that_fails_is_fitted_again_or_refused(monkeypatch):
    fast = numbers(run(SMALL))
    monkeypatch.setattr(refits, "MAX_STEPS", 1)
    assert numbers(run(SMALL)) == pytest.approx(fast, rel=1e-3)
    alone = TABLE[(TABLE["t"] < 3) | (TABLE["arm"] == "control") | (TABLE["id"] == 1)]
    assert len(alone.query("t == 3 and arm == 'treated'")) == 1
    monkeypatch.undo()
    with pytest.raises(DataError) as refusal:
        run(alone, at=3)
    assert refusal.value.code == "jackknife_failed"


def test_a_site_with_one_subject_is_no_failure():
    table = TABLE.assign(site=np.where(TABLE["id"] == 1, "far", "near"))
    without = numbers(run(TABLE[TABLE["id"] != 1]))
    assert numbers(run(table, f"{US} + site")) == pytest.approx(without, rel=0.02)


@pytest.mark.parametrize(
    ("cells", "options", "field"),
    [
        ({"event": 9}, {"event_time": "event"}, "options.event_time"),
        ({"event": TABLE["t"]}, {"event_time": "event"}, "options.event_time"),
        ({"event": 1}, {"event_time": "event"}, "options.event_time"),
        ({"plan": "worst"}, {"strategy": "plan"}, "options.strategy"),
        ({}, {"strategy": "absent"}, "options.strategy"),
        ({}, {"deltas": {"placebo": [1]}}, "options.deltas"),
        ({}, {"deltas": {"treated": ["far"]}}, "deltas"),
        ({}, {"at": 2.5, "formula": "y ~ arm * t + (t | id)"}, "options.at"),
        ({}, {"formula": MEAN}, "options.formula"),
        ({}, {"formula": "y ~ factor(t) + us(t | id)"}, "options.formula"),
        ({"base": np.sin(TABLE.index)}, {}, "options.formula"),
        ({"t": TABLE["t"] + TABLE["id"] / 1000}, {}, "columns.time"),
    ],
)
def test_bad_input_is_refused_by_the_option_s_name(cells, options, field):
    with pytest.raises(DataError) as refusal:
        run(TABLE.assign(**cells), **options)
    assert refusal.value.field == field
