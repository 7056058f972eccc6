import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

from shared_core import DataError, run_study
from shared_core.data.columns import Columns
from shared_core.framework.runner import no_progress, run_blocks
from shared_core.studies.figures import present_study
from shared_core.studies.plans import Run, plan_study
from shared_core.studies.schema import PowerStudy, StudyRate
from shared_core.studies.search import RUNGS, Search, crossing
from shared_core.tables.build import build_curves
from tests.shared_core.notices import codes

WEEKS = np.array([0, 2, 4, 12])
DEVIATIONS = np.array([2.0, 4.0, 2.0, 5.0])
COLUMNS = {"subject": "id", "time": "week", "response": "y"}


def pilot(subjects=200):
    """A third are treated, and gain 3. Each visit has its own variance."""
    rng = np.random.default_rng(0)
    own = 0.6 * rng.standard_normal((subjects, 1)) + 0.8 * rng.standard_normal((subjects, 4))
    subject = np.repeat(np.arange(subjects), 4)
    treated = subject % 3 == 0
    return pd.DataFrame(
        {
            "id": subject,
            "week": np.tile(WEEKS, subjects),
            "arm": np.where(treated, "new", "control"),
            "y": (20 + WEEKS + own * DEVIATIONS).ravel() + 3 * treated,
        }
    )


def planned(table, test="mean-plrt", columns=None, **asked):
    columns = Columns(**COLUMNS, **(columns or {}))
    request = PowerStudy(kind="power", test=test, columns=columns, **asked)

    def read(columns, method, options):
        return build_curves(table, columns, method.needs, getattr(options, "extra_terms", ()))

    return plan_study(request, Run(0.05, 1, read))


def drawn(table, subjects=8000, **asked):
    protocol = planned(table, subjects=20, **asked)[1].protocol
    return protocol.sampler(subjects, protocol.visits, 1)(np.random.default_rng(1)), protocol


def by_arm(curves):
    values = curves.as_matrix(curves.response)
    return values[curves.group_of_curve == 0], values[curves.group_of_curve == 1]


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        (None, [0, -1, -2, -6]),
        ("step", [0, -6, -6, -6]),
        ("constant", [-6] * 4),
        ([0, 4, 3, 2], [0, -12, -9, -6]),
    ],
)
def test_the_stated_difference_replaces_the_pilots_in_equal_arms(shape, expected):
    table = pilot()
    curves, protocol = drawn(table, columns={"group": "arm"}, difference=-6, shape=shape)
    control, treated = by_arm(curves)
    assert len(control) == len(treated) == 4000
    assert treated.mean(axis=0) - control.mean(axis=0) == pytest.approx(expected, abs=0.35)
    within = table["y"] - table.groupby(["week", "arm"])["y"].transform("mean")
    observed = within.groupby(table["week"]).std().to_numpy()
    assert control.std(axis=0) == pytest.approx(observed, rel=0.04)
    assert protocol.assumed().deviation == pytest.approx(observed[-1], rel=0.01)


def test_stated_dropout_replaces_the_pilots_own_and_a_stray_visit_is_no_visit():
    table = pilot().query("id % 2 == 0 or week < 4")
    table = pd.concat([table, table.iloc[:1].assign(week=1)])
    seen = np.bincount(drawn(table, difference=1, dropout=0.271)[0].grid_index) / 8000
    assert seen == pytest.approx([1, 0.9, 0.81, 0.729], abs=0.015)
    assert np.bincount(drawn(table, difference=1)[0].grid_index)[-1] == 4000


def test_those_who_leave_after_a_high_value_leave_lower_values_behind():
    def last_mean(after):
        curves = drawn(pilot(), 3000, difference=1, dropout=0.5, dropout_after=after)[0]
        return curves.response[curves.time == 12].mean()

    assert last_mean("high") + 0.5 < last_mean("random") < last_mean("low") - 0.5


def test_a_change_from_baseline_keeps_its_baseline_of_zero():
    table = pilot()
    table["y"] -= table.groupby("id")["y"].transform("first")
    curves, protocol = drawn(table, 100, difference=2)
    assert not curves.response[curves.time == 0].any()
    assert protocol.assumed().deviation == pytest.approx(table["y"][3::4].std(), rel=0.02)
    with pytest.raises(DataError, match="starts from the same value"):
        drawn(table, difference=2, shape="constant")


def test_a_crossover_stays_one():
    table = pd.concat(
        [pilot(40).assign(arm="a"), pilot(41)[4:].eval("id = id - 1").assign(arm="b")]
    )
    curves, protocol = drawn(table, 50, columns={"group": "arm"}, difference=2)
    assert (curves.n_subjects, curves.n_curves, protocol.arms) == (50, 100, None)


def test_the_difference_is_stated_at_the_visit_that_the_model_tests():
    def times(table, **options):
        study = planned(table, "mixed-model", difference=2, subjects=20, options=options)[1]
        return study.protocol.time, study.cells[0].options.at

    table = pilot(60)
    labelled = table.assign(week="Week " + table["week"].astype(str))
    assert times(labelled, at="Week 4") == times(table, times=[2, 4]) == (4, 4)
    stated, tested = times(table.assign(week=table["week"] + table["id"] / 70))
    assert stated == tested < 12.5


def test_a_formula_s_scale_and_covariates_are_simulated():
    table = pilot().assign(base=lambda t: np.sin(t["id"]))
    table["y"] = np.exp((table["y"] + 10 * table["base"]) / 10)
    options = {"formula": "log(y) ~ base + arm * factor(week) + us(week | id)"}
    asked = {"test": "mixed-model", "columns": {"group": "arm"}, "options": options}
    curves, protocol = drawn(table, 1000, difference=0.1, **asked)
    assert protocol.assumed().deviation == pytest.approx(DEVIATIONS[-1] / 10, rel=0.1)
    slope = np.polyfit(curves.covariates["base"].values, curves.response, 1)[0]
    assert slope == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("formula", "reason"),
    [("y ~ week + (1 | id)", "does not compare"), ("y ~ week + dosed + (1 | id)", "follows the")],
)
def test_a_formula_that_would_not_see_the_simulated_arms_is_refused(formula, reason):
    table = pilot(30).eval("dosed = (arm == 'new') * week")
    with pytest.raises(DataError, match=reason):
        planned(table, "mixed-model", {"group": "arm"}, difference=1, options={"formula": formula})


def z_test(needed, wanted, seed):
    """Return what counts the rejections of a test that has the wanted power at `needed`."""

    def rejects(subjects, replicates):
        power = ndtr((1.96 + ndtri(wanted)) * np.sqrt(subjects / needed) - 1.96)
        return int(np.random.default_rng([seed, replicates.start]).binomial(len(replicates), power))

    return rejects


def rows_of(counts, replicates):
    return [
        StudyRate.model_construct(subjects=subjects, rejections=rejections, replicates=replicates)
        for subjects, rejections in counts.items()
    ]


def search_of(rejects, **bounds):
    usual = {"guess": 200, "least": 6, "most": 20_000, "step": 2, "wanted": 0.8}
    return Search(rejects=rejects, alpha=0.05, replicates=500, **usual | bounds)


@pytest.mark.parametrize(("needed", "wanted"), [(30, 0.8), (210, 0.9), (4000, 0.8)])
def test_a_search_finds_a_known_crossing_from_far_off_and_its_interval_covers(needed, wanted):
    found = []
    for seed in range(100):
        rejects = z_test(needed, wanted, seed)
        sizes = map(search_of(rejects, wanted=wanted).size, range(len(RUNGS)))
        counts = {size: rejects(size, range(k, k + 500)) for k, size in enumerate(sizes)}
        found.append(crossing(rows_of(counts, 500), wanted))
    estimate, lower, upper = np.array(found).T
    assert estimate.mean() == pytest.approx(needed, rel=0.015)
    assert estimate.std() < 0.04 * needed
    assert np.mean((lower <= needed) & (needed <= upper)) >= 0.88


@given(st.integers(1, 9), st.integers(3, 5), st.integers(2, 400), st.floats(1, 1e5))
def test_a_search_tries_three_whole_sizes_within_its_bounds(step, least, room, needed):
    bounds = {"step": step, "least": least * step, "most": (least + room) * step}
    low, middle, high = map(search_of(z_test(needed, 0.8, 0), **bounds).size, range(3))
    assert bounds["least"] <= low < middle < high <= bounds["most"]
    assert low % step == middle % step == high % step == 0


def test_a_crossing_lies_between_the_sizes_tried_and_is_not_guessed_from_afar():
    powers = {size: ndtr(2.8 * np.sqrt(size / 67) - 1.96) for size in (24, 48, 96)}
    rows = rows_of({size: round(500 * power) for size, power in powers.items()}, 500)
    assert crossing(rows, 0.8).subjects == pytest.approx(67, abs=1)
    assert crossing(rows[:2], 0.8) is None
    assert crossing(rows_of({20: 150, 60: 500}, 500), 0.8) is None
    assert crossing(rows_of({20: 400, 30: 398, 40: 401}, 500), 0.8) is None


def test_a_search_is_the_same_however_its_blocks_are_shared_out():
    asked = {"options": {"n_resamples": 39}, "difference": 8, "effects": [0, 1], "replicates": 10}
    filled, work = planned(pilot(30), **asked)
    alone = run_blocks(work).details
    second, third = (planned(pilot(30), **asked | filled)[1] for _ in range(2))
    blocks = [(second if k % 2 else work).block(k) for k in reversed(range(len(work.block_sizes)))]
    assert third.finish(blocks[::-1], no_progress, 0).details == alone
    assert [row.subjects for row in alone.rates[:3]] == [row.subjects for row in alone.rates[3:]]


def test_a_search_that_hits_its_ceiling_gives_no_number():
    result = run_study(
        "power",
        "mean-l2",
        pilot(30),
        **COLUMNS,
        difference=1,
        max_subjects=21,
        replicates=10,
        seed=1,
    )
    assert result.details.power.sample_size is None
    assert result.details.rates[-1].subjects == 20
    assert "Raise max_subjects" in result.conclusion
    assert present_study(result).tables[0].rows == [["4", "1", "robust", "over 20", ""]]
    assert set(codes(result)) == {"pilot_deviation_is_noisy"}


@pytest.mark.parametrize(
    ("asked", "code", "field"),
    [
        ({"difference": 0}, "invalid_request", "difference"),
        ({"difference": 1e-4}, "study_too_large", "difference"),
        ({"difference": 1, "test": "covariance-score"}, "invalid_request", "difference"),
        ({"shape": "step"}, "invalid_request", "shape"),
        ({"difference": 1, "shape": [0, 1]}, "invalid_request", "shape"),
        ({"difference": 1, "shape": [0, 1, 1, 0]}, "invalid_request", "shape"),
        ({"search": True, "subjects": 20}, "invalid_request", "subjects"),
        ({"max_subjects": 100}, "invalid_request", "max_subjects"),
        ({"difference": 1, "max_subjects": 7}, "invalid_request", "max_subjects"),
        ({"difference": 1, "effects": 0}, "invalid_request", "effects"),
        ({"difference": 1, "wanted_power": 0.05}, "invalid_request", "wanted_power"),
        ({"dropout_after": "high"}, "invalid_request", "dropout_after"),
        ({"difference": 1, "columns": {"group": "site"}}, "too_many_groups", "columns.group"),
        ({"columns": {"family": "poisson"}}, "family_unsupported", "columns.family"),
    ],
)
def test_a_faulty_protocol_is_refused_before_it_starts(asked, code, field):
    with pytest.raises(DataError) as caught:
        planned(pilot(30).eval("site = id % 3"), **asked)
    assert (caught.value.code, caught.value.field) == (code, field)


def test_the_protocol_states_the_model_its_covariates_and_the_kind_of_dropout():
    table = pilot(120)
    table["base"] = np.random.default_rng(3).normal(0, 8, 120)[table["id"]]
    table["y"] += table["base"]
    formula = "y ~ base + arm * factor(week) + us(week | id)"
    asked = {"difference": 4, "dropout": 0.2, "dropout_after": "high", "subjects": [20, 80]}
    study = planned(
        table, "mixed-model", {"group": "arm"}, options={"formula": formula}, replicates=10, **asked
    )[1]
    result = run_blocks(study, no_progress)
    assumed, last = result.details.power.assumed, table[table["week"] == 12]
    within = last["y"] - last.groupby("arm")["y"].transform("mean")
    residual = within - np.polyval(np.polyfit(last["base"], within, 1), last["base"])
    assert assumed.unadjusted_deviation == pytest.approx(within.std(), rel=0.03)
    assert assumed.deviation == pytest.approx(residual.std(), rel=0.03)
    for words in (
        f'the model {formula}, which adjusts for "base"',
        f"is {assumed.unadjusted_deviation:.3g}, and {assumed.deviation:.3g} after that adjustment",
        "after a high value (missing at random)",
    ):
        assert words in result.conclusion
