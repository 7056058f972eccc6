import numpy as np
import pandas as pd
import pytest

from shared_core.base.errors import DataError
from shared_core.data.columns import Columns, Needs
from shared_core.model.covariates import match_terms, model_columns, refuse_collinear
from shared_core.tables.build import build_curves


def curves_with(*terms):
    rng = np.random.default_rng(0)
    subject, time = np.divmod(np.arange(96), 4)
    table = pd.DataFrame({"id": subject, "t": time, "y": rng.normal(size=96)})
    table = table.assign(
        x=rng.normal(size=96),
        arm=np.array(["a", "b", "c"])[subject % 3],
        sex=np.array(["f", "m"])[subject % 2],
        site=np.where(subject % 6 < 2, "north", "south"),
        name=[f"n{min(k, 21)}" for k in subject],
        ward=[f"w{k % 17}" for k in subject],
        one=1.5,
        text="same",
    ).assign(double=lambda t: 2 * t.x + 1, huge=lambda t: 1e40 * t.x, year=lambda t: 2020 + t.x)
    columns = Columns(subject="id", time="t", response="y", covariates=list(terms))
    return build_curves(table, columns, Needs(covariates="required"))


@pytest.mark.parametrize(
    ("terms", "labels"),
    [
        (["x", "x^2"], ["x", "x^2"]),
        (["arm"], ["arm[b]", "arm[c]"]),
        (["sex:x", "x"], ["sex[m]:x", "x"]),
        (["sex:x"], ["sex[m]:x", "sex[f]:x"]),
        (
            ["arm", "sex", "sex:arm"],
            ["arm[b]", "arm[c]", "sex[m]", "arm[b]:sex[m]", "arm[c]:sex[m]"],
        ),
    ],
)
def test_an_interaction_gets_the_columns_that_its_margins_lack(terms, labels):
    columns = model_columns(curves_with(*terms))
    assert list(columns.labels) == labels
    refuse_collinear(columns)


def test_columns_hold_the_products_in_the_users_units():
    curves = curves_with("x^2", "sex:x^2")
    x, male = curves.covariates["x"].values, curves.covariates["sex"].values
    np.testing.assert_allclose(model_columns(curves).values, np.column_stack([x**2, male * x**2]))


def test_an_empty_cell_costs_its_column_and_nothing_else():
    columns = model_columns(curves_with("arm", "site", "arm:site"))
    refuse_collinear(columns)
    # No subject of arm c is in the north, which leaves five cells.
    assert len(columns.labels) == 5 - 1


def test_a_square_far_from_zero_is_not_collinear():
    columns = model_columns(curves_with("year", "year^2"))
    refuse_collinear(columns)
    assert np.corrcoef(columns.values.T)[0, 1] > 0.999999


@pytest.mark.parametrize(
    ("terms", "code"),
    [
        (["x", "one"], "constant_term"),
        (["text"], "constant_term"),
        (["x", "double"], "collinear_term"),
        (["x^2", "x:x"], "collinear_term"),
        (["name"], "too_many_levels"),
        (["arm^2"], "invalid_term"),
        (["huge^9"], "term_out_of_range"),
        (["ward:arm:sex:site"], "too_many_columns"),
    ],
)
def test_a_refusal_names_the_term(terms, code):
    with pytest.raises(DataError) as caught:
        refuse_collinear(model_columns(curves_with(*terms)))
    assert caught.value.code == code
    assert f'"{terms[-1]}"' in caught.value.message


def test_terms_match_in_any_spelling():
    curves = curves_with("x", "x^2", "arm:x")
    assert match_terms(curves, ["x : arm", "x:x"], "options.tested") == [1, 2]
    with pytest.raises(DataError, match=r'Did you mean "x\^2"'):
        match_terms(curves, ["x^3"], "options.tested")
