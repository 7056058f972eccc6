import numpy as np
import pytest

from shared_core.simulation.example import example_table
from tests.shared_core.notices import codes

LINKED = {"families": True}


@pytest.fixture
def events():
    table = example_table(30)
    return table.assign(score=(table.sleep > 7).astype(int), days=7.0 + table.week)


@pytest.fixture
def counts(events):
    return events.assign(score=np.random.default_rng(0).poisson(2, len(events)))


@pytest.mark.parametrize(
    ("no", "yes"),
    [
        (False, True),
        ("FALSE", "TRUE"),
        ("no", "yes"),
        ("N", "Y"),
        ("absent", "present"),
        (1, 2),
        ("No event", "Event"),
        ("not cured", "cured"),
        ("unimproved", "improved"),
        ("normal", "abnormal"),
    ],
)
def test_a_binary_response_may_be_any_two_labels(events, build, contents, no, yes):
    spelt = events.assign(score=events.score.map({0: no, 1: yes}))
    curves = build(spelt, LINKED, family="binomial")
    assert contents(curves) == contents(build(events, LINKED, family="binomial"))
    # True is the number 1, which needs no naming.
    assert curves.variables.event == (None if yes is True else str(yes))


def test_levels_choose_which_label_is_the_event(events, build):
    spelt = events.assign(score=events.score.map({0: "well", 1: "ill"}))
    curves = build(spelt, LINKED, family="binomial", levels={"score": ["well", "ill"]})
    assert (curves.variables.event, curves.response.sum()) == ("ill", events.score.sum())


def test_wide_columns_share_their_labels_though_one_holds_a_single_one(events, build, contents):
    events.loc[events.week == 0, "score"] = 1
    spelt = events.assign(score=events.score.map({0: "no", 1: "yes"}))
    wide = spelt.pivot(index="patient", columns="week", values="score").add_prefix("week_")
    curves = build(wide.reset_index(), LINKED, family="binomial", wide=True)
    assert contents(curves) == contents(build(events, LINKED, family="binomial"))


@pytest.mark.parametrize(
    ("family", "cell", "named"),
    [("binomial", 2, "two values"), ("poisson", -1, "counts"), ("poisson", 1.5, "counts")],
)
def test_a_value_outside_the_family_is_refused_with_its_row(events, error_of, family, cell, named):
    events["score"] = events.score.astype(float)
    events.loc[11, "score"] = cell
    error = error_of(events, LINKED, family=family)
    assert (error.code, error.field) == ("invalid_response", "columns.response")
    assert named in error.message
    assert "row 12" in error.message


@pytest.mark.parametrize(
    ("needs", "parts", "code"),
    [
        ({}, {"family": "binomial"}, "family_unsupported"),
        (LINKED, {"exposure": "days"}, "conflicting_options"),
        (LINKED, {"family": "binomial", "exposure": "days"}, "conflicting_options"),
        (LINKED, {"family": "poisson", "transform": "sqrt"}, "conflicting_options"),
        (LINKED, {"family": "poisson", "exposure": "arm"}, "not_numeric"),
    ],
)
def test_settings_that_contradict_the_family_are_refused(events, error_of, needs, parts, code):
    assert error_of(events, needs, **parts).code == code


def test_no_time_at_risk_is_a_gap_without_events_and_an_error_with_them(counts, build, error_of):
    counts.loc[3, ["score", "days"]] = 0, 0.0
    curves = build(counts, LINKED, family="poisson", exposure="days")
    assert (curves.dropped_rows, curves.exposure.sum()) == (1, counts.days.sum())
    counts.loc[3, "score"] = 2
    assert error_of(counts, LINKED, family="poisson", exposure="days").code == "invalid_exposure"


def test_an_undeclared_event_or_count_is_warned_of(events, counts, build):
    for table, family in ((events, "binomial"), (counts, "poisson")):
        (warning,) = build(table).warnings
        assert (warning.code, f'"{family}"' in warning.message) == ("discrete_response", True)
        assert not build(table, LINKED, family=family).warnings


@pytest.mark.parametrize("kind", ["measured", "rounded", "scale", "large counts"])
def test_measurements_and_scores_are_not_taken_for_counts(events, build, kind):
    rng, size = np.random.default_rng(0), len(events)
    values = {
        "measured": rng.exponential(2, size),
        "rounded": rng.normal(50, 10, size).round(),
        "scale": rng.binomial(10, 0.5, size),
        "large counts": rng.poisson(rng.lognormal(6, 0.5, size)),
    }[kind]
    assert "discrete_response" not in codes(build(events.assign(score=values)))


def test_an_arm_or_a_visit_with_no_events_is_named(events, build):
    for where, named in ((events.arm == "treated", '"treated" has no'), (events.week == 4, "= 4")):
        table = events.assign(score=events.score * ~where)
        (warning,) = build(table, LINKED, family="binomial", group="arm").warnings
        assert (warning.code, named in warning.message) == ("few_events", True)


def test_rows_that_only_complete_a_covariate_are_not_counted_as_left_out(build):
    table = example_table(30)
    table.loc[(table.week == 4) | (table.patient == "P01"), "score"] = np.nan
    curves = build(table, {"covariate_gaps": True}, covariates=["sleep"])
    visits = table.week.nunique()
    assert curves.dropped_rows == visits
    assert f'left out ({visits} lack "score")' in curves.warnings[0].message
