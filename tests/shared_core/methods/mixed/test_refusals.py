"""What is refused before any fit, and what is fitted with a warning."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shared_core.base.errors import DataError
from shared_core.formula.grammar import parse_formula
from tests.shared_core.notices import codes

WIDE = "*".join(f"(a{k} + b{k})" for k in range(6))
# A formula, the error's code, the part that the message names, and its way out.
REFUSED = [
    ("y ~ arm + scale(age)", "unknown_function", '"scale"', "Compute the values into a column"),
    ("y ~ arma(t | id)", "unknown_function", '"arma"', "us, cs, csh"),
    ("y ~ arm + I(t * 2)", "invalid_formula", '"*"', "compute the values into a column"),
    ("y ~ arm + t^2", "invalid_formula", '"t^2"', '"I(t^2)"'),
    ("y ~ arm + t | id", "invalid_formula", '"|"', "parentheses"),
    ("y ~ .", "invalid_formula", '"."', "a column's name"),
    ("arm * t", "invalid_formula", '"~"', "such as"),
    ("y ~ ns(t)", "invalid_formula", '"y ~ ns(t"', '"ns(x, 3)"'),
    ("y ~ poly(t, 40)", "invalid_formula", '"40"', "from 1 to 9"),
    ("y ~ arm * (1 | id)", "invalid_formula", '"arm * (1 | id)"', 'with "+"'),
    ("y ~ arm:1", "invalid_formula", '"arm:1"', '"+ 1"'),
    ("y ~ 0 + (1 | id)", "invalid_formula", "no fixed term", "intercept"),
    ("y ~ (0 | id)", "invalid_formula", '"(0 | id)"', "Remove it"),
    ("y ~ cs(t | id) + ar1(t | id)", "invalid_formula", '"ar1(t | id)"', "Keep one"),
    ("y ~ t" + " + t" * 1000, "formula_too_large", "4,000", "fewer terms"),
    (f"y ~ {WIDE}", "formula_too_large", "100 terms", "interactions that matter"),
    ("y ~ " + "(" * 11 + "t" + ")" * 11, "formula_too_large", "10 pairs", "Remove some"),
    ("y ~ (ns(age, 20) | id)", "formula_too_large", '"(ns(age, 20) | id)"', "Use fewer"),
    ("y ~ us(age | id)", "formula_too_large", '"us(age | id)"', "sp_exp"),
    ("y ~ factor(age):factor(row)", "too_many_columns", "factor(age):factor(row)", "Merge levels"),
    ("y ~ arm + agee", "missing_column", '"agee"', 'Did you mean "age"'),
    ("y ~ arm + (1 | idd)", "missing_column", '"idd"', 'Did you mean "id"'),
    ("y ~ arm + `age^2`", "missing_column", '"age^2"', 'Did you mean "age"'),
    ("y ~ arm + y", "column_reused", '"y"', "Remove it"),
    ("age ~ arm", "conflicting_options", '"age"', 'start the formula at "~"'),
    ("I(y^2) ~ arm", "unsupported_formula", '"I(y^2)"', "log() or sqrt()"),
    ("y ~ log(t)", "invalid_transform", '"log(t)"', "Add a constant"),
    ("y ~ log(sex)", "invalid_term", '"log(sex)"', "Remove the function"),
    ("y ~ sp_exp(sex | id)", "invalid_term", '"sp_exp(sex | id)"', 'rises with "t"'),
    ("y ~ country", "constant_term", '"country"', "Leave it out"),
    ("y ~ (1 | id) + (1 | rater)", "crossed_effects", '"id" and "rater"', "fixed effect"),
    ("y ~ (1 | site/id/t)", "unsupported_formula", '"site:id:t"', "fixed effect"),
    ("y ~ us(t | sex/arm/id)", "unsupported_formula", '"us(t | sex/arm/id)"', "one column"),
    ("y ~ cs(t | site/id)", "unidentified_model", '"cs(t | site/id)"', "Merge levels"),
    ("y ~ (t | gr(id))", "invalid_formula", '")"', "by = arm"),
    ("y ~ (1 | gr(id, by = arm)) + (0 + t | id)", "unsupported_formula", "gr(id", "in all"),
    ("y ~ (1 | id) + cs(t | site)", "invalid_grouping", '"cs(t | site)"', 'which is "id"'),
    ("y ~ ar1(t | site)", "duplicate_time", '"ar1(t | site)"', "use random effects"),
    ("y ~ (1 | country)", "unidentified_model", '"country" has one level', "Remove that part"),
    ("y ~ (t + factor(t) | id)", "unidentified_model", '"factor(t)6"', "Leave that term out"),
    ("y ~ factor(id) + arm", "unidentified_model", '"armtreated"', "leave such terms out"),
    ("y ~ poly(t, 4)", "unidentified_model", '"poly(t, 4)"', "Lower that number"),
    ("y ~ (1 | id) + cs(t | id)", "unidentified_model", '"cs(t | id)"', "Leave a part out"),
    ("y ~ (factor(t) | id)", "unidentified_model", '"(factor(t) | id)"', "Leave a part out"),
    ("y ~ (arm | id)", "unidentified_model", '"(arm | id)"', "Leave a part out"),
    ("y ~ arm + (1 | arm/id)", "unidentified_model", '"(1 | arm/id)"', "Leave a part out"),
]


@pytest.fixture(scope="module")
def table(trial):
    plain = trial()
    return plain.assign(row=plain.index, rater=plain.index % 3, country="here")


def refusal(run, *arguments, **settings):
    with pytest.raises(DataError) as caught:
        run(*arguments, **settings)
    return caught.value


@pytest.mark.parametrize(
    ("formula", "code", "part", "way"), REFUSED, ids=[each[0][:40] for each in REFUSED]
)
def test_a_refusal_names_the_part_and_the_way_out(run, table, formula, code, part, way):
    error = refusal(run, formula, table)
    assert (error.code, error.field) == (code, "options.formula")
    assert part in error.message
    assert way in error.message


def test_a_formula_is_never_evaluated(run, table, tmp_path):
    mark = tmp_path / "mark"
    for call in (f"open('{mark}', 'w')", f"I(open('{mark}', 'w'))", f"`open('{mark}', 'w')`"):
        assert refusal(run, f"y ~ {call}", table).field == "options.formula"
    assert not mark.exists()


WORDS = [*"yt~+-*:/^(())|,012`=I", "||", "arm", "us", "ar1", "ns", "log", "factor", "df"]


@settings(max_examples=200)
@given(st.lists(st.sampled_from(WORDS) | st.text(max_size=2), max_size=12))
def test_any_text_is_parsed_or_refused(words):
    text, names = "y ~ " + " ".join(words), []
    with suppress(DataError):
        names = parse_formula(text).columns
    assert all(name[-1] in text for name in names)


def test_an_unstructured_covariance_needs_every_pair_of_visits(run, table):
    apart = table[table["t"] != 6 * (table["id"] % 2)]
    error = refusal(run, "y ~ t + us(t | id)", apart)
    assert 'no subject has both "0" and "6"' in error.message
    few = refusal(run, "y ~ t + us(t | id)", table[table["id"] < 4], group=None)
    assert "more subjects than visits" in few.message


@pytest.mark.parametrize("option", ["at", "times"])
@pytest.mark.parametrize(("mean", "time"), [("t", 7), ("factor(t)", 3), ("t", "Week 9")])
def test_a_time_at_which_the_model_has_no_mean_is_refused(run, table, option, mean, time):
    error = refusal(run, f"y ~ arm * {mean}", table, **{option: time if option == "at" else [time]})
    assert (error.code, error.field) == ("invalid_time", f"options.{option}")


def test_random_effects_of_a_binary_response_are_refused_with_the_alternative(run, table):
    events = table.assign(y=1 * (table["y"] > 10.5))
    error = refusal(run, "y ~ arm + (1 | id)", events, family="binomial")
    assert error.code == "family_unsupported"
    assert all(part in error.message for part in ("(1 | id)", "cs(", "population averages"))


def test_labels_that_restart_are_refused_if_time_counts_from_their_first_rows(run, table):
    restarting = table.assign(id=table["id"] // 8, t=table["t"] + table["site"])
    error = refusal(run, "y ~ t + (1 | site/id)", restarting, group=None, time_origin="first")
    assert "columns.cluster" in error.message


def test_a_variance_of_zero_is_fitted_with_a_warning(run, table):
    centred = table.assign(y=table["y"] - 0.9 * table.groupby("id")["y"].transform("mean"))
    result = run("y ~ arm * t + (1 | id)", centred)
    assert result.details.converged
    assert codes(result) == ["boundary_fit"]
    assert '"(1 | id)"' in result.warnings[0].message
    assert result.details.variances[0].value == pytest.approx(0, abs=1e-8)
    plain = run("y ~ arm * t", centred, inference="satterthwaite")
    assert result.p_value == pytest.approx(plain.p_value, rel=1e-4)


def test_a_likelihood_without_a_maximum_is_refused_and_names_a_simpler_structure(run, trial):
    error = refusal(run, "y ~ arm * factor(t) + us(t | id)", trial(subjects=7, visits=6))
    assert error.code == "not_converged"
    assert '"ar1h(t | id)"' in error.message


def test_curves_without_noise_do_not_converge(run, table):
    exact = table.assign(y=table["id"] + table["t"] * table["age"])
    assert refusal(run, "y ~ t + (t | id)", exact, group=None).code == "not_converged"


@pytest.mark.parametrize(
    ("formula", "parts", "unit"),
    [
        ("y ~ arm * t", {}, "id"),
        ("y ~ arm * t + (1 | site)", {}, "id"),
        ("y ~ arm * t + (t | id)", {"cluster": "site"}, "site"),
        ("y ~ arm * t + (t | site/id)", {"cluster": "site"}, None),
        ("y ~ arm * t + factor(site) + (t | id)", {"cluster": "site"}, None),
    ],
)
def test_rows_that_belong_together_get_a_warning_if_nothing_links_them(
    run, table, formula, parts, unit
):
    result = run(formula, table, **parts)
    warned = [each.message for each in result.warnings if each.code == "dependence_ignored"]
    assert [f'"(1 | {unit})"' in message for message in warned] == [True] * bool(unit)
    assert bool(result.details.contrasts[0].sandwich) == bool(unit)


def test_events_that_a_term_separates_give_a_finite_warned_result(run, table):
    in_one_arm = (table["arm"] == "treated") & (table["y"] > 10)
    for y, code in ((table["age"] > 50, "boundary_fit"), (in_one_arm, "few_events")):
        result = run("y ~ arm + age", table.assign(y=1 * y), family="binomial", checks=True)
        assert code in codes(result)
        assert np.isfinite([row.se for row in result.details.coefficients]).all()
