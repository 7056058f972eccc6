"""What all three tests do with designs that are odd, relabelled or impossible."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from shared_core.base.errors import DataError
from shared_core.catalogue import METHODS
from tests.shared_core.notices import codes

TESTS = {"mean-plrt": {"n_resamples": 99}, "mean-l2": {}, "mean-bands": {"n_resamples": 99}}
COVARIANCES = ["functional", "independent", "exchangeable", "exponential", "linear"]


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize(
    ("change", "code", "words"),
    [
        (lambda d: d.assign(arm="a"), "single_group", "mean-plrt"),
        (lambda d: d.assign(arm=np.where(d.id == 0, "z", d.arm)), "group_too_small", '"z"'),
        (
            lambda d: d.assign(arm=d.id, id=2 * d.id + d.t // 4),
            "too_many_groups",
            "covariate-score",
        ),
        (lambda d: d[np.where(d.arm == "a", d.t <= 4, d.t >= 4)], "groups_do_not_overlap", "at 4"),
        (lambda d: d.assign(y=d.t**2 + (d.arm == "a")), "no_variation", "exactly"),
    ],
)
def test_an_impossible_design_is_refused_before_the_work(run, trial, test, change, code, words):
    def started(done, total):
        raise AssertionError("the work began")

    with pytest.raises(DataError, match=words) as caught:
        run(test, change(trial()), group="arm", progress=started)
    assert caught.value.code == code


@pytest.mark.parametrize("test", TESTS)
def test_groups_on_separate_ranges_are_told_so_even_by_the_common_grid_test(run, trial, test):
    table = trial()
    with pytest.raises(DataError, match="do not overlap"):
        run(test, table.assign(t=table.t + 20 * (table.arm == "b")), group="arm")


def test_an_irregular_design_is_sent_from_l2_to_plrt(run, trial):
    with pytest.raises(DataError, match="mean-plrt"):
        run("mean-l2", trial(times=20, kept=0.3))


def test_groups_at_alternate_visits_are_told_to_use_fewer_knots(run, trial):
    table = trial()
    table = table[(table.t + table.id) % 2 == 0]
    with pytest.raises(DataError, match="Lower n_knots"):
        run("mean-plrt", table, group="arm")
    shifted = table.assign(y=table.y + 3 * (table.arm == "b"))
    assert run("mean-plrt", shifted, group="arm", n_knots=2, n_resamples=99).reject


def test_options_that_the_data_cannot_meet_are_explained(run, trial):
    with pytest.raises(DataError, match="cubic curve fits any 4 times"):
        run("mean-plrt", trial(times=4), null="cubic")
    with pytest.raises(DataError, match="no knots"):
        run("mean-plrt", trial(), null="linear", n_knots=0)
    with pytest.raises(DataError, match='no group "c"'):
        run("mean-bands", trial(), group="arm", reference="c")
    with pytest.raises(DataError, match="several rows"):
        run("mean-plrt", trial().replace({"t": {1.0: 2.0}}), covariance="exponential")
    result = run("mean-plrt", trial(subjects=6), n_knots=50, calibration="published")
    assert {"fewer_knots", "published_calibration"} <= set(codes(result))
    assert result.details.n_knots == 6


@pytest.mark.parametrize("test", TESTS)
@settings(max_examples=6)
@given(
    seed=st.integers(0, 1000),
    unit=st.sampled_from([1e-9, 3.0, 1e9]),
    cluster=st.sampled_from([None, "pair"]),
)
def test_order_labels_and_units_change_nothing(run, trial, test, seed, unit, cluster):
    table = trial(arms=3, kept=0.85, seed=seed)
    changed = table.sample(frac=1, random_state=seed).assign(
        id=lambda d: "s" + (99 - d.id).astype(str),
        t=lambda d: 1.7e9 + 86400 * d.t,
        y=lambda d: (d.y + 1000) * unit,
        arm=lambda d: d.arm.map({"a": "z", "b": "x", "c": "y"}),
    )
    common = {"group": "arm", "cluster": cluster, **TESTS[test]}
    first, second = run(test, table, **common), run(test, changed, reference="z", **common)
    assert second.details.effect_size / unit == pytest.approx(first.details.effect_size)
    if test == "mean-bands":
        multiple = first.details.simultaneous_multiple
        assert second.details.simultaneous_multiple == pytest.approx(multiple)
    else:
        assert second.p_value == pytest.approx(first.p_value)


@settings(max_examples=120, phases=[Phase.generate])
@given(
    test=st.sampled_from(list(TESTS)),
    shape=st.tuples(st.integers(3, 9), st.integers(2, 12), st.integers(2, 3)),
    kept=st.sampled_from([1.0, 0.6]),
    noise=st.sampled_from([0.0, 0.4]),
    timing=st.sampled_from(["visits", "jitter", "replicates", "outlier"]),
    parts=st.sampled_from([{}, {"group": "arm"}, {"group": "arm", "cluster": "pair"}]),
    null=st.sampled_from([None, "zero", "linear", "cubic"]),
    calibration=st.sampled_from(["robust", "published"]),
    covariance=st.sampled_from(COVARIANCES),
    n_knots=st.sampled_from([None, 0, 100]),
)
def test_tiny_data_gets_a_result_that_can_be_shown_or_a_reason(
    run, trial, test, shape, kept, noise, timing, parts, null, calibration, covariance, n_knots
):
    table = trial(*shape, kept=kept, noise=noise)
    table["t"] = {
        "visits": table.t,
        "jitter": table.t + np.random.default_rng(0).random(len(table)),
        "replicates": table.t // 2,
        "outlier": table.t.replace({1.0: 1e5}),
    }[timing]
    method = METHODS[test]
    wanted = {"null": null, "calibration": calibration, "covariance": covariance}
    options = {name: value for name, value in wanted.items() if name in method.options.model_fields}
    options |= TESTS[test] | {"n_knots": n_knots}
    try:
        result = run(test, table, **parts, **options)
    except DataError as error:
        refusal = error
    else:
        assert 0 <= result.p_value <= 1 if method.has_p_value else result.p_value is None
        assert method.present(result, method.options(**options)).figures
        return
    assert refusal.code != "degenerate_data"
