"""What all the tests of covariates must do alike."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shared_core.analysis import run_test
from shared_core.base.errors import DataError
from shared_core.catalogue import METHODS
from shared_core.data.columns import Columns
from shared_core.framework.method import extra_terms
from shared_core.inference.multiplicity import holm
from shared_core.model.covariates import depends_on_time_alone
from shared_core.simulation.example import EXAMPLE_COLUMNS, example_table
from shared_core.tables.build import build_curves
from tests.shared_core.notices import codes

VARYING = ["score", "published", "quasi-f", "bootstrap-f"]
every_test = pytest.mark.parametrize("name", [*VARYING, "lme"])

FAMILY = [method for name, method in METHODS.items() if name.startswith("covariate-")]


def refusal(method, table, covariates, **settings):
    """Return the error of the check alone, which is what runs at submission."""
    options = method.options(**settings)
    columns = Columns(subject="id", time="t", response="y", covariates=covariates)
    with pytest.raises(DataError) as caught:
        method.check(build_curves(table, columns, method.needs, extra_terms(options)), options)
    return caught.value


@pytest.mark.parametrize("method", FAMILY, ids=lambda method: method.name)
def test_the_example_finds_its_effect(method):
    columns = Columns(**{**EXAMPLE_COLUMNS.model_dump(), **method.example["columns"]})
    curves = build_curves(example_table(), columns, method.needs)
    options = method.check(curves, method.options(**method.example["options"]))
    assert method.check(curves, options) == options
    assert 0 < method.cost(curves, options) < 2
    result = run_test(
        method.name, example_table(), seed=1, **dict(columns), **method.example["options"]
    )
    assert result.reject
    assert '"sleep" is related to "score"' in result.conclusion
    figure = method.present(result, options).figures[0]
    assert [panel.title for panel in figure.panels] == ["arm[treated]", "sleep"]


@pytest.mark.parametrize("method", FAMILY, ids=lambda method: method.name)
@pytest.mark.parametrize(
    ("covariates", "options", "code", "named"),
    [
        (["x", "one"], {}, "constant_term", "one"),
        (["x", "t"], {}, "time_only_term", "t"),
        (["x", "phase"], {"tested": ["phase"]}, "time_only_term", "phase"),
        (["x", "z", "total"], {}, "collinear_term", "total"),
        (["arm", "paid"], {}, "collinear_term", "paid"),
        (["name"], {}, "too_many_levels", "name"),
        (["x"], {"tested": ["z"]}, "unknown_term", "z"),
        (["x", "paid"], {"reduced": ["arm"]}, "not_nested", "arm"),
        (["x", "z"], {"reduced": ["x", "total"]}, "nothing_tested", None),
        (["x", "z"], {"reduced": ["x"], "tested": ["z"]}, "tested_and_reduced", None),
        (["copy"], {}, "exact_fit", "y"),
    ],
)
def test_refusals_come_before_the_work(study, method, covariates, options, code, named):
    table = study().assign(
        one=2.0,
        phase=lambda t: np.where(t.t < 3, "early", "late"),
        total=lambda t: t.x + t.z,
        name=lambda t: "n" + t.id.astype(str),
        copy=lambda t: 2 * t.y,
    )
    error = refusal(method, table, covariates, **options)
    assert error.code == code
    assert named is None or f'"{named}"' in error.message


@pytest.mark.parametrize("name", VARYING)
def test_a_product_with_time_is_already_in_a_varying_coefficient(study, run, name):
    with pytest.raises(DataError, match='"x:t" is collinear'):
        run(name, study(), ["x", "x:t"])


@every_test
def test_an_untested_time_term_changes_nothing(study, run, name):
    result = run(name, study(), ["t", "x"], tested=["x"])
    assert result.statistic == pytest.approx(run(name, study(), ["x"]).statistic)
    assert "time_only_term" in codes(result)


@every_test
def test_no_one_treated_at_baseline_is_ordinary(study, run, name):
    table = study(times=6, effect=0).assign(drug=lambda t: ((t.z > 0) & (t.t > 0)).astype(int))
    assert run(name, table.assign(y=table.y + 2 * table.drug), ["drug"]).p_value <= 0.01


@every_test
def test_the_table_holds_each_terms_own_test(study, run, name):
    table, terms = study(missing=0.05), ["x", "arm"]
    rows = run(name, table, terms).details.terms[-2:]
    for row, term in zip(rows, terms, strict=True):
        alone = run(name, table, terms, tested=[term], term_table=False)
        assert [row.statistic, row.p_value] == pytest.approx([alone.statistic, alone.p_value])
    assert [row.p_holm for row in rows] == list(holm(np.array([row.p_value for row in rows])))


@pytest.mark.parametrize("name", ["score", "quasi-f", "bootstrap-f", "lme"])
def test_a_reduced_model_equals_testing_the_columns_that_it_lacks(study, run, name):
    table = study().assign(b=lambda t: 1 * (t.arm == "b"), d=lambda t: 1 * (t.arm == "d"))
    merged = run(name, table, ["x", "arm"], reduced=["paid", "x"], term_table=False)
    spelt = run(name, table, ["x", "paid", "b", "d"], tested=["b", "d"], term_table=False)
    assert merged.statistic == pytest.approx(spelt.statistic)
    empty = run(name, table, ["x"], reduced=[])
    assert empty.statistic == pytest.approx(run(name, table, ["x"]).statistic)


@every_test
@settings(max_examples=4)
@given(seed=st.integers(0, 99), scale=st.sampled_from([1e-9, 1e9]))
def test_order_labels_and_units_change_nothing(study, run, name, seed, scale):
    table = study(seed=seed, missing=0.1)
    changed = table.sample(frac=1, random_state=seed).assign(
        id=lambda t: "s" + (99 - t.id).astype(str),
        t=lambda t: 1.7e9 + 86_400 * t.t,
        y=lambda t: scale * t.y,
        x=lambda t: t.x / scale,
    )
    before, after = (run(name, each, ["x", "arm"], term_table=False) for each in (table, changed))
    assert after.statistic == pytest.approx(before.statistic, rel=1e-5)
    assert after.p_value == pytest.approx(before.p_value, rel=1e-4, abs=0)


@every_test
def test_the_reference_level_changes_no_statistic(study, run, name):
    table = study().assign(y=lambda t: t.y + 2 * (t.arm == "c"))
    renamed = table.assign(arm=table.arm.replace("a", "z"))
    before, after = (run(name, each, ["arm"]).statistic for each in (table, renamed))
    assert after == pytest.approx(before, rel=1e-5)
    assert before > 0


@every_test
@pytest.mark.parametrize(("subjects", "times"), [(3, 2), (3, 50), (4, 3), (12, 2)])
@pytest.mark.parametrize("covariates", [["x"], ["age"], ["x", "z", "age"]])
def test_tiny_data_gets_an_answer_or_a_reason(study, run, name, subjects, times, covariates):
    try:
        result = run(name, study(subjects, times), covariates, term_table=False)
    except DataError as error:
        assert error.code in ("exact_fit", "too_few_subjects", "collinear_term")  # noqa: PT017
    else:
        assert 0 <= result.p_value <= 1
        assert result.warnings


def test_a_function_of_time_is_recognised_at_irregular_times():
    rng = np.random.default_rng(0)
    time = np.append(np.zeros(50), rng.uniform(0, 10, 250))
    for values in (np.log1p(time), np.sin(time), 1.0 * (time > 4), (time - 3) ** 2):
        assert depends_on_time_alone(time, values)
    rare, later = 1.0 * (rng.random(300) < 0.02), (time > 0) * rng.normal(size=300)
    for values in (rare, later, time + 0.01 * later, 1.0 * (np.arange(300) == 200)):
        assert not depends_on_time_alone(time, values)


@pytest.mark.parametrize("name", ["score", "quasi-f", "bootstrap-f"])
def test_a_level_that_only_marks_the_baseline_adds_nothing(study, run, name):
    table = study(missing=0.2)
    table = table.assign(
        phase=table.paid.where(table.t > 0, "run-in"),
        active=1.0 * ((table.paid == "yes") & (table.t > 0)),
    )
    statistics = [run(name, table, [term]).statistic for term in ("phase", "active")]
    assert statistics[0] == pytest.approx(statistics[1])
