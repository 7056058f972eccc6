"""Values below a limit, from the table to the result."""

import numpy as np
import pandas as pd
import pytest

import curvecheck
from shared_core.catalogue import METHODS
from shared_core.data.columns import Columns
from shared_core.inference.diagnostics import Diagnostics
from shared_core.simulation.catalogue import PLACEBOS
from shared_core.simulation.dropout import with_dropout
from shared_core.tables.build import build_curves

PARTS = {"subject": "id", "time": "week", "response": "y"}
LINE = "y ~ arm * week + (week | id)"
TAKERS = [name for name, method in METHODS.items() if method.needs.censored]


def trial(n=200, effect=-0.1, last_drop=0.0, is_irregular=False, limit=8.5):
    """The mean falls by 0.2 a week, and by `effect` more under the drug. `full` has no limit."""
    rng = np.random.default_rng(0)
    subject, visit = np.divmod(np.arange(6 * n), 6)
    week, treated = 2.0 * visit, subject % 2
    week = rng.uniform(0, 10, len(week)) if is_irregular else week
    level, slope = rng.normal(size=(2, n))
    full = 10 + 0.8 * level[subject] + (0.06 * slope[subject] - 0.2 + effect * treated) * week
    full += 0.5 * rng.normal(size=len(week)) - last_drop * treated * (visit == 5)
    text = np.where(full < limit, f"<{limit}", full.round(4).astype(str))
    arm = np.where(treated, "drug", "control")
    return pd.DataFrame({"id": subject, "week": week, "arm": arm, "y": text, "full": full})


def run(test, table, **more):
    is_term = test == "covariate-score"
    arm = {"covariates": ["arm"]} if is_term else {"group": "arm"}
    return curvecheck.run(test, table, **PARTS | arm | {"seed": 1} | more)


def codes(result):
    return [notice.code for notice in result.warnings if notice.code != "borderline"]


def test_the_viral_loads_give_the_means_of_exact_quadrature(real):
    formula = "log(rna) ~ 0 + factor(month) + (1 | patient)"
    result = curvecheck.mixed_model(real("viral_load.csv"), formula, time="month", checks=False)
    found = np.transpose([(each.estimate, each.se) for each in result.details.coefficients])
    means = [8.328, 9.635, 9.813, 10.090, 10.608, 10.583, 10.815, 11.079]
    np.testing.assert_allclose(found[0], means, atol=0.005)
    np.testing.assert_allclose(
        found[1], [0.293, 0.3, 0.305, 0.306, 0.328, 0.348, 0.386, 0.472], 0.02
    )


@pytest.mark.parametrize("is_irregular", [False, True])
@pytest.mark.parametrize("test", TAKERS)
def test_effects_are_those_of_the_values_that_the_limit_hid(test, is_irregular):
    table = trial(is_irregular=is_irregular)
    result, truth = run(test, table), run(test, table, response="full").effects[0]
    effect = result.effects[0]
    assert result.sample.censored.below == (table.full < 8.5).sum() > len(table) / 3
    assert effect.time == truth.time
    assert effect.estimate == pytest.approx(truth.estimate, abs=effect.se)
    assert 0.95 * truth.se < effect.se < 2 * truth.se
    assert effect.standardised == pytest.approx(truth.standardised, rel=0.3)
    assert result.reject is not False


def test_a_line_through_the_limit_is_no_bend():
    table = trial()
    result = run("mixed-model", table, formula=LINE, alpha=0.01)
    assert [each.status for each in result.details.findings] == ["passed", "passed"]
    assert (codes(result), result.details.inference) == ([], "observed-information")
    at_limit = table.assign(y=table.full.clip(8.5))
    wrong = run("mixed-model", at_limit, formula=LINE, alpha=0.01, accept=["heaped_at_limit"])
    assert "trend_rejected" in codes(wrong)

    model = run("checkup", table).details.model
    assert (model.trend, model.trend_tested, model.r, model.r_package) == ("linear", True, "", None)


def test_a_stretch_with_nothing_measured_is_no_bend():
    result = run("mixed-model", trial(effect=-0.6), formula=LINE, alpha=0.01)
    assert [each.status for each in result.details.findings] == ["passed", "passed"]
    assert codes(result) == ["censored_visit"]


def test_a_wholly_censored_visit_has_no_estimate():
    table = trial(n=60, last_drop=8)
    result = run("mixed-model", table)
    assert 'at "week" = 10, all or nearly all values of "drug" are censored' in result.conclusion
    assert (result.details.at, result.details.converged) == (8, True)
    assert [(m.group, m.time) for m in result.details.means if m.estimate is None] == [("drug", 10)]
    assert [c.estimate is None for c in result.details.coefficients] == [False] * 11 + [True]
    assert "censored" in result.details.contrasts[-1].reason
    with pytest.raises(curvecheck.DataError, match="are all censored"):
        run("mixed-model", table, at=10)
    with pytest.raises(curvecheck.DataError, match='for "drug" are all censored'):
        run("mixed-model", table, formula="y ~ arm * factor(week) + us(week | arm/id)")

    bands = run("mean-bands", table)
    assert [y is None for y in bands.details.differences[0].y] == [False] * 5 + [True]
    assert codes(bands) == ["censored_visit"]
    assert "censored_visit" in codes(run("covariate-score", table))


def test_no_area_or_peak_is_taken_across_a_visit_above_the_limit():
    table = trial(n=60, limit=-99)
    table = table.assign(y=table.y.mask((table.week == 4) & (table.arm == "drug"), ">15"))
    summaries = run("effect-curves", table, windows=[[0, 2], [2, 6]]).details.summaries
    for label in {each.label for each in summaries}:
        lost = [(s.kind, s.start) for s in summaries if s.label == label and s.estimate is None]
        expected = [("area", 0), ("window", 2), ("peak", None), ("peak_time", None)]
        assert lost == ([] if label == "control" else expected)


def test_a_rich_mean_stays_finite_where_an_arm_sinks_out_of_sight():
    table = trial(n=60, effect=-0.8, is_irregular=True)
    result = run("mean-plrt", table)
    curve = result.details.differences[0]
    known = [(x, y) for x, y in zip(curve.x, curve.y, strict=True) if y is not None]
    assert result.reject
    assert 2 < known[-1][0] < 6
    assert max(abs(y + 0.8 * x) for x, y in known) < 1.5


def test_a_baseline_below_the_limit_is_not_taken_for_a_fixed_one():
    table = trial(n=60)
    result = run("mixed-model", table.assign(y=table.y.where(table.week > 0, "<1")))
    assert "fixed_baseline" not in codes(result)
    assert [m.time for m in result.details.means if m.estimate is None] == [0, 0]


def test_a_more_censored_arm_does_not_seem_to_vary_less():
    columns = Columns(**PARTS, group="arm")
    curves = build_curves(trial(n=400, effect=-0.2), columns, METHODS["mixed-model"].needs)
    assert not Diagnostics(curves).spread_differs_by_terms()


@pytest.mark.parametrize(
    ("test", "options"),
    [
        ("mean-l2", {}),
        ("mean-plrt", {"calibration": "published"}),
        ("mean-plrt", {"covariance": "linear"}),
        ("covariate-score", {"calibration": "published"}),
        ("mixed-model", {"inference": "kenward-roger"}),
    ],
)
def test_what_would_take_a_limit_for_a_value_refuses(test, options):
    with pytest.raises(curvecheck.DataError) as caught:
        run(test, trial(n=20), **options)
    assert caught.value.code == "censored_unsupported"


@pytest.mark.parametrize(
    ("placebo", "test", "arm"),
    [
        ("random-groups", "mean-plrt", {}),
        ("shuffle-covariate", "covariate-score", {"covariates": ["arm"]}),
    ],
)
def test_placebos_and_their_dropout_keep_the_bounds(placebo, test, arm):
    method = METHODS[test]
    curves = build_curves(trial(n=40), Columns(**PARTS, **arm), method.needs)
    sampler = with_dropout(
        PLACEBOS[placebo].prepare(curves, method.options()), 0.3, "high", "everyone"
    )
    drawn = sampler(np.random.default_rng(0))
    assert drawn.n_rows < curves.n_rows
    np.testing.assert_array_equal(drawn.censoring, -1.0 * (drawn.response == 8.5))


@pytest.mark.parametrize("kind", ["power", "placebo"])
def test_studies_that_would_make_new_values_refuse(kind):
    more = {"placebo": "flipped-curves"} if kind == "placebo" else {}
    with pytest.raises(curvecheck.DataError) as caught:
        curvecheck.study(kind, "mean-plrt", trial(n=20), **PARTS, **more)
    assert caught.value.code == "censored_unsupported"


def test_a_screen_fits_each_outcome_with_its_own_bounds():
    table, parts = trial(n=60), {"subject": "id", "time": "week", "group": "arm"}
    screen = curvecheck.screen(table, "mixed-model", responses=["y", "full"], **parts)
    found = {row.label: row.p_value for row in screen.details.rows}
    alone = {name: run("mixed-model", table, response=name).p_value for name in found}
    assert found == pytest.approx(alone)
