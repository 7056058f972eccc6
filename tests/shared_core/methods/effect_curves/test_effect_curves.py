import numpy as np
import pandas as pd
import pytest
from scipy import stats

import curvecheck
from shared_core import DataError, run_test
from tests.shared_core.inference.test_coefficient_curves import (
    NAMES,
    bump,
    least_squares,
    smooth_curves,
)
from tests.shared_core.notices import codes


def run(table, formula=None, **settings):
    return run_test("effect-curves", table, formula=formula, seed=1, **NAMES | settings)


def summaries(result, label):
    rows = (row for row in result.details.summaries if row.label == label)
    return {row.kind: (row.estimate, row.lower, row.upper) for row in rows}


@pytest.fixture(scope="module")
def table():
    table = smooth_curves(40)
    table["sex"] = np.where(table.id % 5 < 2, "m", "f")
    return table.assign(y=table.y + bump(table, 60) * (table.arm == "b"))


def test_main_effects_average_over_the_other_factor(table):
    result = run(table, "y ~ arm * sex + age")
    arm, sex = (table.arm == "b") - 0.5, (table.sex == "m") - 0.5
    age = table.age - table.age.mean()
    twin = least_squares(table, np.column_stack([arm, sex, age, arm * sex]))
    curves, means = result.details.curves, {each.label: each.y for each in result.details.means}
    assert np.transpose([each.curve.y for each in curves]) == pytest.approx(twin[:, 1:])
    assert [each.term for each in curves] == ["arm", "sex", "age", "arm:sex"]
    assert means["b, f"] == pytest.approx(twin @ [1, 0.5, -0.5, 0, -0.25])
    ((start, end),) = curves[0].intervals
    assert 50 <= start < 60 < end <= 70
    assert [row.p_adjusted < 0.01 for row in result.details.terms] == [True, False, False, False]
    assert f'"b" against "a" excludes zero where "t" is {start:g} to {end:g}' in result.conclusion


def test_a_band_leaves_zero_just_when_its_p_value_is_within_alpha(table):
    p_value = run(table, "y ~ sex").details.curves[0].p_value
    for alpha, leaves in ((p_value, True), (p_value - 1e-3, False)):
        result = run(table, "y ~ sex", alpha=alpha)
        assert bool(result.details.curves[0].intervals) == result.reject == leaves


def test_a_group_is_the_question_and_the_rest_adjust(table):
    result = run(table, group="sex", covariates=["arm"])
    assert (result.details.tested, result.reject, result.effects[0].term) == (["sex"], False, "sex")
    written = run(table, "y ~ sex + arm").details.curves[0].curve
    assert result.details.curves[0].curve.y == pytest.approx(written.y)


def test_areas_and_windows_are_t_tests_of_the_subjects_own(table):
    found = summaries(run(table, "y ~ arm", windows=[[51, 70]]), "b − a")
    wide = table.pivot(index=["arm", "id"], columns="t", values="y")
    for kind, points in (("area", wide.columns), ("window", np.linspace(51, 70, 381))):
        own = wide.apply(
            lambda row, t=points: np.trapezoid(np.interp(t, row.index, row), t), axis=1
        )
        own /= 19 if kind == "window" else 1
        twin = (
            own["b"].mean() - own["a"].mean(),
            *stats.ttest_ind(own["b"], own["a"]).confidence_interval(),
        )
        assert found[kind] == pytest.approx(twin, rel=0.01)


def test_peaks_have_intervals_that_cover_their_heights_and_times():
    covered = []
    for seed in range(60):
        rng, t = np.random.default_rng(seed), np.arange(0, 101, 4.0)
        who, t = np.repeat(np.arange(24), len(t)), np.tile(t, 24)
        y = (10 + 2 * (who % 2)) * np.exp(-(((t - 41 - 9 * (who % 2)) / 30) ** 2))
        y += rng.normal(size=24)[who] + rng.normal(size=len(t))
        table = pd.DataFrame({"id": who, "t": t, "y": y, "arm": who % 2})
        result = run(table, group="arm", n_resamples=199)
        truths = {"0": (10, 41), "1 − 0": (2, 9)}
        for label, truth in truths.items():
            found = summaries(result, label)
            ends = np.array([found["peak"][1:], found["peak_time"][1:]])
            covered.append((ends[:, 0] <= truth) & (truth <= ends[:, 1]))
            assert np.all(np.diff(ends)[:, 0] < [5, 45])
    assert np.mean(covered, axis=0).min() > 0.9


def test_equivalence_is_where_the_band_lies_within_the_margin(table):
    (curve,) = run(table, "y ~ arm", margin=2.5).details.curves
    inside = (np.array(curve.curve.lower) > -2.5) & (np.array(curve.curve.upper) < 2.5)
    assert [any(a <= x <= b for a, b in curve.equivalent) for x in curve.curve.x] == list(inside)
    assert len(curve.equivalent) == 2
    logged = run(table.assign(y=np.exp(table.y)), "log(y) ~ arm", margin=np.exp(2.5))
    assert logged.details.curves[0].equivalent == curve.equivalent


def test_a_factor_within_subjects_is_a_paired_test_however_the_curves_are_named(table):
    table = table.assign(sex="f", person=table.id // 2, y=table.y + 5 * np.sin(table.id // 2))
    means = table.groupby(["arm", "person"]).y.mean()
    twin = stats.ttest_rel(means["b"], means["a"]).confidence_interval()
    for formula, names in (
        ("y ~ arm", {"cluster": "person"}),
        ("y ~ arm", {"subject": "person"}),
        ("y ~ arm + factor(person)", {"cluster": "person"}),
    ):
        (effect,) = run(table, formula, **names).effects
        assert (effect.lower, effect.upper) == pytest.approx(twin, rel=0.02)


def test_a_binary_response_gives_each_visit_s_odds_ratio():
    rng, who, t = np.random.default_rng(0), np.repeat(np.arange(600), 4), np.tile(range(4), 600)
    y = rng.random(2400) < 0.3 + 0.1 * t * (who % 2) + 0.2 * rng.random(600)[who]
    table = pd.DataFrame({"id": who, "t": t, "y": 1 * y, "arm": who % 2})
    result = run(table, group="arm", family="binomial")
    risks = table.groupby(["arm", "t"]).y.mean()
    odds, areas = risks / (1 - risks), [np.trapezoid(risks[arm]) for arm in (0, 1)]
    assert result.details.curves[0].curve.y == pytest.approx(odds[1] / odds[0], rel=0.01)
    assert summaries(result, "1")["area"][0] == pytest.approx(areas[1], rel=0.01)
    assert summaries(result, "1 / 0")["area"][0] == pytest.approx(areas[1] / areas[0], rel=0.01)


def test_an_empty_cell_leaves_null_curves_and_the_rest(table):
    result = run(table[(table.arm == "a") | (table.sex == "f")], "y ~ arm * sex + age")
    assert [each.p_value is None for each in result.details.curves] == [True, True, False, True]
    assert "undetermined_effects" in codes(result)
    assert result.effects[0].term == "age"


@pytest.mark.parametrize(
    ("formula", "settings", "code", "words"),
    [
        ("y ~ arm * t", {}, "time_only_term", "already a curve"),
        ("y ~ arm + (1 | id)", {}, "unsupported_formula", "columns.cluster"),
        ("y ~ 0 + arm", {}, "unsupported_formula", "mean curve"),
        ("y ~ 1", {}, "nothing_to_test", "mean-bands"),
        ("y ~ late", {}, "unidentified_model", "must vary among the curves"),
        ("y ~ arm", {"windows": [[90, 110]]}, "invalid_time", "0 to 100"),
    ],
)
def test_what_cannot_be_answered_is_refused(table, formula, settings, code, words):
    with pytest.raises(DataError, match=words) as caught:
        run(table.assign(late=np.where(table.t > 50, "yes", "no")), formula, **settings)
    assert caught.value.code == code


def test_the_report_has_a_panel_for_each_term_and_the_bands_make_a_table(table):
    result = curvecheck.effect_curves(table, "y ~ arm * sex", subject="id", time="t", seed=1)
    assert [axes.get_title() for axes in result.plot().axes] == [
        "arm: b − a",
        "sex: m − f",
        "arm:sex",
    ]
    bands = result.to_frame("curves").query("term == 'arm'")
    assert bands.upper.tolist() == result.details.curves[0].curve.upper
    assert "the first 5 of 123 rows" in result.report()
    same = curvecheck.mean_test(table, method="bands", group="arm", **NAMES).to_frame("bands")
    assert same.y.tolist() == pytest.approx(least_squares(table, table.arm == "b")[:, 1])


@pytest.mark.parametrize("seed", range(40))
def test_tiny_untidy_data_gets_a_result_that_can_be_shown_or_a_reason(seed):
    rng = np.random.default_rng(seed)
    table = smooth_curves(rng.integers(3, 14), rng.integers(2, 9), seed)
    table["y"] += rng.normal(size=len(table))
    table["site"], table["load"] = (table.id % 3).map("s{}".format), rng.normal(size=len(table))
    table["t"] += rng.choice([0, 5]) * rng.random(len(table))
    family = rng.choice(["gaussian", "gaussian", "binomial", "poisson"])
    table["y"] = {"binomial": 1 * (table.y > 0), "poisson": table.y.abs().round()}.get(
        family, table.y
    )
    table = table[rng.random(len(table)) < rng.choice([1, 0.7])]
    formula = rng.choice(["y ~ arm", "y ~ arm * site", "y ~ age * arm + load", "y ~ site + age"])
    settings = {"subject": "id", "time": "t", "family": str(family), "n_resamples": 19}
    try:
        result = curvecheck.effect_curves(table, str(formula), seed=1, **settings)
    except DataError as error:
        refusal = error
    else:
        assert 0 < result.p_value <= 1
        assert result.figures
        return
    assert refusal.code != "degenerate_data"
