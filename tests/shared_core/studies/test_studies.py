import numpy as np
import pytest

from shared_core import DataError, run_study, run_test
from shared_core.catalogue import METHODS
from shared_core.data.columns import Columns
from shared_core.data.curves import Variables
from shared_core.framework.runner import no_progress, run_blocks
from shared_core.simulation.catalogue import SCENARIOS
from shared_core.simulation.example import EXAMPLE_COLUMNS, example_table
from shared_core.studies import plans
from shared_core.studies.figures import present_study
from shared_core.studies.findings import conclusion, notices
from shared_core.studies.plans import Run, plan_study
from shared_core.studies.replicates import RejectionRate, run_replicate
from shared_core.studies.sample_sizes import power_findings
from shared_core.studies.schema import PlaceboStudy, ScenarioStudy, StudyDetails, StudyRate
from shared_core.tables.build import build_curves
from tests.shared_core.notices import codes

TABLE = example_table(16)
COLUMNS = EXAMPLE_COLUMNS.model_dump(exclude_unset=True)
WITH_P_VALUE = sorted(name for name, method in METHODS.items() if method.has_p_value)
SMALL = {"subjects": 12, "visits": 6, "replicates": 10, "seed": 1}


def quick(test):
    """Return the options that make a test quickest."""
    choices = {"n_resamples": 19, "term_table": False, "sensitivity": False, "suggest": False}
    return {
        name: value for name, value in choices.items() if name in METHODS[test].options.model_fields
    }


def of_example(kind, test, table=TABLE, options=None, **settings):
    example = METHODS[test].example
    options = {**example.get("options", {}), **quick(test), **(options or {})}
    settings = {**COLUMNS, **example.get("columns", {}), "replicates": 10, "seed": 1, **settings}
    return run_study(kind, test, table, options=options, **settings)


def row(subjects, visits, rejections, effect=1.0, calibration=None, count=100):
    counted = RejectionRate.counted(rejections, count).model_dump()
    return StudyRate(
        subjects=subjects, visits=visits, effect=effect, calibration=calibration, **counted
    )


def details_of(rates, power=None):
    return StudyDetails(
        kind="power" if power else "scenario",
        source="",
        description="",
        alpha=0.05,
        n_resamples=None,
        rates=rates,
        levels=[],
        rates_by_level=[],
        power=power,
    )


def test_a_scenario_study_counts_what_a_plain_loop_counts():
    method, scenario = METHODS["mean-l2"], SCENARIOS["mean-dense"]
    result = run_study(
        "scenario", "mean-l2", **SMALL | {"replicates": 30}, effects=[2, 0], alpha=0.2
    )
    details = result.details
    assert [each.effect for each in details.rates] == [0, 2]
    for each, shares in zip(details.rates, details.rates_by_level, strict=True):
        sampler = scenario.sampler(
            scenario.design(subjects=12, visits=6, effect=each.effect), method.needs
        )
        p = np.array(
            [run_replicate(sampler, method, method.options(), 0.2, 1, k).p_value for k in range(30)]
        )
        assert (each.rejections, each.replicates) == (np.sum(p <= 0.2), 30)
        assert shares == pytest.approx([np.mean(p <= level) for level in details.levels])
    assert details.rates[0].upper < details.rates[1].lower
    assert (result.statistic, result.p_value, result.reject) == (None, None, None)


def test_neither_the_order_of_the_blocks_nor_the_rest_of_the_grid_moves_a_row():
    def work(effects):
        asked = ScenarioStudy(
            kind="scenario",
            test="mean-l2",
            subjects=[12],
            visits=[6],
            effects=effects,
            replicates=10,
        )
        return plan_study(asked, Run(0.05, 3))[1]

    whole = work([0, 1])
    assert len(whole.block_sizes) > 2
    blocks = [whole.block(index) for index in reversed(range(len(whole.block_sizes)))]
    together = whole.finish(blocks[::-1], no_progress, 0).details
    assert run_blocks(work([1])).details.rates_by_level == together.rates_by_level[1:]


@pytest.mark.parametrize("test", WITH_P_VALUE)
def test_every_test_with_a_p_value_has_a_power_study(test):
    result = of_example("power", test, subjects=20, visits=8, effects=0.5)
    assert [(each.replicates, each.refused) for each in result.details.rates] == [(10, 0)]
    assert set(codes(result)) & {"pilot_effect_is_noisy", "visits_added"} == {
        "pilot_effect_is_noisy"
    }
    assert present_study(result).figures[0].title == "Power"


@pytest.mark.parametrize("test", sorted(set(METHODS) - set(WITH_P_VALUE)))
def test_a_test_that_is_refused_for_want_of_a_p_value_has_none(test):
    example = METHODS[test].example
    settings = {
        **COLUMNS,
        **example.get("columns", {}),
        **example.get("options", {}),
        **quick(test),
    }
    assert run_test(test, TABLE, **settings).p_value is None
    with pytest.raises(DataError, match="no single p-value"):
        of_example("power", test)


def test_power_grows_with_the_subjects_and_the_curves_show_it():
    result = of_example("power", "mean-l2", subjects=[8, 64], effects=[0, 1], replicates=30)
    small_null, small, large_null, large = result.details.rates
    assert small.upper < large.lower
    assert max(small_null.rate, large_null.rate) < 0.25
    assert result.details.power.smallest_size == large
    assert "64 subjects and 12 visits" in result.conclusion

    curves, calibration = (figure.panels[0] for figure in present_study(result).figures)
    line = curves.series[1]
    assert (line.label, line.x, curves.reference) == ("effect 1", [8, 64], 0.8)
    assert (line.y, line.lower) == ([small.rate, large.rate], [small.lower, large.lower])
    assert [each.label for each in calibration.series] == [
        "8 subjects",
        "64 subjects",
        "uniform p-values",
    ]


def test_a_pilot_that_shows_nothing_is_called_out():
    table = TABLE.assign(score=np.random.default_rng(0).standard_normal(len(TABLE)))
    result = of_example("power", "covariance-multivariate", table, subjects=16, covariance_basis=2)
    assert {"pilot_effect_is_unproven", "pilot_shows_no_departure"} <= set(codes(result))
    assert result.details.power.smallest_size is None
    assert "no size tried" in result.conclusion


def test_added_visits_carry_a_warning():
    assert "visits_added" in codes(
        of_example("power", "covariance-multivariate", subjects=8, visits=13)
    )


def test_a_placebo_study_takes_each_calibration_unless_the_options_fix_one():
    both = of_example("placebo", "mean-plrt").details
    assert [each.calibration for each in both.rates] == ["robust", "published"]
    one = of_example("placebo", "mean-plrt", options={"calibration": "published"}).details
    assert (one.rates, one.rates_by_level) == (both.rates[1:], both.rates_by_level[1:])
    (only,) = of_example("placebo", "mixed-model").details.rates
    assert only.calibration is None


def test_a_placebo_study_exposes_the_published_calibration_on_real_curves(real):
    columns = {"subject": "subject", "time": "position", "response": "fa", "group": "group"}
    result = of_example("placebo", "mean-plrt", real("dti.csv"), **columns)
    robust, published = result.details.rates
    assert robust.rate <= 0.3 < published.rate
    assert result.conclusion.endswith("too many false alarms with the published calibration.")
    assert "level_exceeded" in codes(result)


def test_refused_data_sets_are_counted_apart_and_explained():
    table = TABLE.assign(site=np.where(TABLE["patient"] <= "P04", "rare", "usual"))
    table.loc[table["patient"] == "P01", "site"] = "rarest"
    result = of_example(
        "power", "covariate-lme", table, covariates=["site", "sleep"], subjects=12, replicates=30
    )
    (only,) = result.details.rates
    assert 0 < only.refused == 30 - only.replicates
    (notice,) = (each for each in result.warnings if each.code == "replicates_refused")
    assert "level of a factor is absent" in notice.message


def test_a_scenario_can_test_against_a_reduced_model():
    options = quick("covariate-lme") | {"reduced": ["baseline", "drug"]}
    settings = SMALL | {"subjects": 40, "effects": 10, "options": options}
    assert run_study("scenario", "covariate-lme", **settings).details.rates[0].rate == 1


def test_the_smallest_size_has_the_fewest_observations_at_the_pilots_effect():
    rates = [
        row(20, 5, 50),
        row(20, 20, 95),
        row(20, 5, 99, effect=2),
        row(40, 5, 81),
        row(40, 20, 99),
    ]
    found = power_findings([*rates, row(40, 5, 10, effect=0.5)], 0.8, 0.01, 3)
    assert found.smallest_size == rates[3]
    needed = {(each.visits, each.effect): each.subjects for each in found.subjects_needed}
    assert needed == {(5, 1): 40, (20, 1): 20, (5, 2): 20, (5, 0.5): None}
    assert "borderline" in {each.code for each in notices(details_of(rates, found))}


def test_an_excess_of_false_alarms_is_judged_with_the_number_of_rows_in_mind():
    high = row(20, 5, 67, effect=0, count=1000)
    usual = [row(20, visits, 50, effect=0, count=1000) for visits in range(6, 26)]
    assert "too many false alarms" in conclusion("t", details_of([high]), Variables())
    assert "no clear excess" in conclusion("t", details_of([high, *usual]), Variables())


@pytest.mark.parametrize(
    ("settings", "code", "field"),
    [
        ({"scenario": "mean-dens"}, "unknown_scenario", "scenario"),
        ({"scenario": "trend"}, "unsuitable_scenario", "scenario"),
        ({"settings": {"scorse": "normal"}}, "invalid_request", "settings.scorse"),
        ({"settings": {"subjects": 5}}, "invalid_request", "settings.subjects"),
        ({"subjects": [2, 50]}, "invalid_request", "subjects"),
        ({"subjects": []}, "invalid_request", "subjects"),
        ({"visits": [3, 50], "options": {"null": "cubic"}}, "too_few_times", "options.null"),
        ({"subjects": 3, "settings": {"groups": 3}}, "group_too_small", "subjects"),
        ({"subjects": 100_000, "visits": 100}, "study_too_large", "subjects"),
        ({"subjects": [*range(5, 50)], "effects": [*range(5)]}, "study_too_large", "subjects"),
        ({"effects": [*range(11)], "replicates": 100_000}, "study_too_large", "replicates"),
        ({"options": {"nul": "zero"}}, "invalid_request", "options.nul"),
        (
            {"calibrations": "robust", "options": {"calibration": "published"}},
            "invalid_request",
            "calibrations",
        ),
        ({"table": TABLE}, "data_unused", "dataset_id"),
        ({"alpha": 1}, "invalid_request", "alpha"),
    ],
)
def test_a_faulty_scenario_study_is_refused_before_it_starts(settings, code, field):
    with pytest.raises(DataError) as caught:
        run_study(
            "scenario", "mean-l2", **SMALL | settings, progress=lambda *_: pytest.fail("began")
        )
    assert (caught.value.code, caught.value.field) == (code, field)


def test_planning_draws_only_small_data_sets_yet_refuses_and_costs_the_large_ones(monkeypatch):
    rows = []

    def counted(table, *parts):
        rows.append(len(table))
        return build_curves(table, *parts)

    def plan(test, **grid):
        return plan_study(ScenarioStudy(kind="scenario", test=test, **grid), Run(0.05, 1))[1]

    monkeypatch.setattr(plans, "build_curves", counted)
    with pytest.raises(DataError) as caught:
        plan("covariate-quasi-f", subjects=100, visits=10_000)
    assert caught.value.code == "too_many_times"
    plan("mean-plrt", subjects=[*range(30, 50)], visits=[*range(6, 16)])
    estimate = plan("mean-plrt", subjects=2000, visits=50).cost
    assert max(rows) <= plans.PROBE_ROWS
    assert len(rows) <= 8
    monkeypatch.setattr(plans, "PROBE_ROWS", 10**6)
    assert estimate == pytest.approx(plan("mean-plrt", subjects=2000, visits=50).cost, rel=0.25)


@pytest.mark.parametrize(
    ("kind", "settings", "code"),
    [
        ("power", {"table": None}, "data_needed"),
        ("power", {"subjects": [2]}, "too_few_subjects"),
        ("power", {"visits": 1}, "too_few_times"),
        ("power", {"response": "scor"}, "missing_column"),
        ("placebo", {"placebo": "swapped-labels"}, "unsuitable_placebo"),
        ("placebo", {"subjects": 5}, "invalid_request"),
        (
            "placebo",
            {"calibrations": "robust", "options": {"calibration": "published"}},
            "invalid_request",
        ),
        ("plasebo", {}, "invalid_request"),
    ],
)
def test_a_faulty_study_of_data_is_refused_before_it_starts(kind, settings, code):
    with pytest.raises(DataError) as caught:
        of_example(kind, "mean-plrt", **settings, progress=lambda *_: pytest.fail("began"))
    assert caught.value.code == code


COUNTS = TABLE.assign(
    days=1 + TABLE["week"] % 3, score=np.random.default_rng(0).poisson(2 + TABLE["week"] % 3 * 2)
)


@pytest.mark.parametrize("test", ["mean-plrt", "covariate-score"])
def test_a_placebo_of_counts_keeps_them_with_their_times_at_risk(test):
    parts = {"group": "arm"} if test == "mean-plrt" else {"covariates": ["arm"]}
    columns = Columns(**COLUMNS, **parts, family="poisson", exposure="days")
    asked = PlaceboStudy(kind="placebo", test=test, columns=columns, dropout=0.3)
    run = Run(0.05, 1, lambda columns, method, _: build_curves(COUNTS, columns, method.needs))
    (cell,) = plan_study(asked, run)[1].cells
    drawn = cell.sampler(16)(np.random.default_rng(0))
    assert drawn.n_rows < len(COUNTS)
    assert set(zip(drawn.time, drawn.response, drawn.exposure, strict=True)) <= set(
        zip(COUNTS["week"], COUNTS["score"], COUNTS["days"], strict=True)
    )


def test_counts_are_never_simulated_as_gaussian_in_silence():
    for kind, test in [("power", "mean-plrt"), ("placebo", "mixed-model-cusum")]:
        with pytest.raises(DataError) as caught:
            of_example(kind, test, COUNTS, family="poisson")
        assert caught.value.code == "family_unsupported"
    with pytest.raises(DataError, match='Choose from "random-groups"'):
        of_example("placebo", "mean-plrt", COUNTS, family="poisson", group=None)
    events = COUNTS.assign(score=COUNTS["score"] % 2)
    assert "gaussian_simulation" in codes(of_example("power", "mean-plrt", events, subjects=12))


def test_a_placebo_study_of_censored_data_leaves_out_the_published_calibration():
    study = of_example("placebo", "mean-plrt", detection_limit=TABLE["score"].quantile(0.1))
    assert [(row.calibration, row.refused) for row in study.details.rates] == [("robust", 0)]


@pytest.mark.parametrize(("inference", "checks"), [("auto", True), ("satterthwaite", False)])
def test_a_study_checks_a_model_only_where_that_can_lead_to_a_repair(inference, checks):
    asked = PlaceboStudy(
        kind="placebo", test="mixed-model", columns=COLUMNS, options={"inference": inference}
    )
    assert asked.options["checks"] is checks
