import pytest
from hypothesis import given
from hypothesis import strategies as st

from shared_core.base.errors import DataError
from shared_core.data.terms import HIGHEST_POWER, parse_term


def parse(text, columns=("a", "b", "dose mg")):
    return parse_term(text, lambda name: name if name in columns else None, "columns.covariates")


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("a", (("a", 1),)),
        ("a^2", (("a", 2),)),
        (" b : a ^ 3 ", (("a", 3), ("b", 1))),
        ("a:a", (("a", 2),)),
        ("dose mg^2:b", (("b", 1), ("dose mg", 2))),
    ],
)
def test_spellings_of_a_product_have_the_same_parts(text, parts):
    assert parse(text).parts == parts


def test_a_column_name_wins_over_the_grammar():
    columns = ("a", "b", "a:b", "kg/m^2")
    assert parse("a:b", columns).parts == (("a:b", 1),)
    assert parse("kg/m^2:a", columns).parts == (("a", 1), ("kg/m^2", 1))
    assert parse("kg/m^2^2", columns).parts == (("kg/m^2", 2),)


@pytest.mark.parametrize("text", ["", "a:", ":", "a^0", "a^10", "a^5:a^5", "a:b:a:b:a:b:a"])
def test_a_malformed_term_is_refused(text):
    with pytest.raises(DataError) as caught:
        parse(text)
    assert caught.value.code == "invalid_term"


@pytest.mark.parametrize("text", ["log(a)", "a+b", "a*b", "a^-1", "a^0.5", "I(a**2)"])
def test_an_expression_is_only_the_name_of_a_column_that_is_not_there(text):
    assert parse(text).parts == ((text, 1),)


@given(st.text(alphabet="ab:^ 0129\n", max_size=12))
def test_any_text_parses_within_bounds_or_is_refused(text):
    try:
        powers = [power for _, power in parse(text).parts]
    except DataError:
        return
    assert 1 <= min(powers) <= max(powers) <= HIGHEST_POWER
