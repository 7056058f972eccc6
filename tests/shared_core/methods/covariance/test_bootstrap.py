import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shared_core.analysis import run_test
from shared_core.base.errors import DataError
from shared_core.methods.covariance.bootstrap import METHOD
from shared_core.simulation.covariance import CovarianceDesign, simulate_covariance
from tests.shared_core.notices import codes

NULLS = ["linear", "intercept", "quadratic", "cubic", "gaussian", "exponential"]
CALIBRATIONS = ["robust", "published"]
REAL_COLUMNS = {
    "cd4": ("subject", "month", "log_count"),
    "dti_ms": ("subject", "position", "fa"),
    "child_growth": ("subject", "day", "height"),
    "progesterone_nonconceptive": ("cycle", "day", "log_progesterone"),
}


def simulated(seed=0, **design):
    design = CovarianceDesign(**{"subjects": 30, "visits": 8} | design)
    return simulate_covariance(np.random.default_rng(seed), design)


def run(table, **options):
    columns = {"subject": "subject", "time": "time", "response": "response"}
    return run_test(METHOD.name, table, **columns | {"seed": 1, "n_resamples": 39} | options)


def run_real(real, name, **options):
    columns = dict(zip(("subject", "time", "response"), REAL_COLUMNS[name], strict=True))
    return run(real(f"{name}.csv"), **columns, **options)


@pytest.mark.parametrize(
    ("name", "distances", "effects", "noise"),
    [
        ("cd4", [0.026591, 5.0184], [0.108456, 0.048186, 0.089992], 0.074824),
        ("dti_ms", [0.00074698, 0.070816], [0.0025633, 0.00047207, 0.00094703], 0.0015668),
        ("child_growth", [1.55264, 1142.92], [9.8061, 6.3841, 7.5715], 0.34297),
        ("progesterone_nonconceptive", [0.073162, 1.90839], [0.66589, 0.091698, 0.1565], 0.22276),
    ],
)
def test_real_data_gives_the_values_of_mgcv_and_lme4(real, name, distances, effects, noise):
    results = [run_real(real, name, calibration=calibration) for calibration in CALIBRATIONS]
    assert [result.statistic for result in results] == pytest.approx(distances, rel=1e-3)
    fit, times = results[0].details.null_model, results[0].details.surfaces.times
    # The references have time on [-1, 1].
    change = np.array([[1, (times[0] + times[-1]) / 2], [0, (times[-1] - times[0]) / 2]])
    own = [[fit.intercept_variance, fit.covariance], [fit.covariance, fit.slope_variance]]
    assert (change @ own @ change.T)[np.triu_indices(2)] == pytest.approx(effects, rel=1e-3)
    assert fit.noise_variance == pytest.approx(noise, rel=1e-3)
    assert "rough_mean" not in codes(results[0])


def test_cd4_and_dti_give_the_papers_p_values(real):
    cd4 = run_real(real, "cd4", calibration="published", n_resamples=2999)
    assert cd4.p_value == pytest.approx(0.10, abs=0.02)
    assert "published_calibration" in codes(cd4)
    assert run_real(real, "dti_ms", n_resamples=199).p_value == 1 / 200


@settings(max_examples=12)
@given(
    null=st.sampled_from(NULLS),
    calibration=st.sampled_from(CALIBRATIONS),
    order=st.integers(0, 100),
    unit=st.sampled_from([1e-9, 3.0, 1e9]),
    origin=st.sampled_from([0.0, 1.7e9]),
)
def test_order_labels_and_units_change_nothing(null, calibration, order, unit, origin):
    table = simulated()
    changed = table.sample(frac=1, random_state=order).assign(
        subject=lambda t: [f"id{(7 * s + order) % 30}" for s in t.subject],
        time=lambda t: origin + 1e7 * t.time,
        response=lambda t: unit * (t.response + 100),
    )
    before, after = (run(t, null=null, calibration=calibration) for t in (table, changed))
    assert after.p_value == before.p_value
    assert after.statistic == pytest.approx(before.statistic * unit**2, rel=1e-5, abs=0)
    assert after.details.null_statistics.counts == before.details.null_statistics.counts


def test_the_level_holds_for_noise_alone_at_a_few_shared_times():
    """Here an underestimated noise variance rejects most data sets."""
    layout = simulated(schedule="common")
    noises = np.random.default_rng(0).normal(size=(60, len(layout)))
    results = [run(layout.assign(response=y), n_resamples=19, seed=i) for i, y in enumerate(noises)]
    assert sum(result.reject for result in results) <= 9


@pytest.mark.parametrize("null", NULLS)
def test_each_null_rejects_random_waves_and_is_reported(null):
    table = simulated(truth=null, subjects=60, visits=15, effect=2, departure="trigonometric")
    result = run(table, null=null)
    assert result.reject
    assert "rough_mean" not in codes(result)
    shown = METHOD.present(result, METHOD.options(null=null))
    assert shown.figures[0].panels[2].values == result.details.surfaces.difference
    assert ["noise variance", result.details.null_model.noise_variance] in shown.tables[0].rows


@pytest.mark.parametrize("null", ["gaussian", "exponential"])
def test_a_stationary_fit_recovers_its_parameters_in_the_users_units(null):
    table = simulated(truth=null, subjects=600, visits=20, schedule="common")
    table = table.assign(time=10 * table.time, response=2 * table.response)
    fit = run(table, null=null, n_resamples=19).details.null_model
    found = [fit.process_variance, fit.correlation_range, fit.noise_variance]
    assert found == pytest.approx([4, 7, 4], rel=0.15)


def test_cells_without_pairs_are_blank():
    surfaces = run(simulated(schedule="staggered")).details.surfaces
    assert surfaces.difference[0][-1] is None
    assert np.sum(surfaces.pairs) == 30 * 8 * 7
    assert np.array_equal(np.isnan(np.array(surfaces.null, float)), np.equal(surfaces.pairs, 0))


def test_a_basis_too_large_for_the_times_is_lowered_with_a_warning():
    table = simulated(schedule="common", visits=6)
    chosen, default = run(table, n_basis=10), run(table)
    assert chosen.details.n_basis == default.details.n_basis == 5
    assert set(codes(chosen)) - set(codes(default)) == {"basis_reduced"}


def test_a_rejection_caused_by_a_jump_in_the_mean_is_flagged():
    table = simulated(schedule="common", visits=40)
    assert "rough_mean" in codes(run(table.assign(response=table.response + 60 * (table.time > 0))))


AWKWARD = {
    "three subjects": lambda t: t[t.subject < 3],
    "no noise": lambda t: t.assign(response=np.sin(t.subject) + np.cos(t.subject) * t.time),
    "flat curves": lambda t: t.assign(response=t.subject),
    "one spike": lambda t: t.assign(response=1.0 * (t.index == 5)),
    "replicates": lambda t: t.assign(time=t.time.round(1)),
    "one far time": lambda t: t.assign(time=np.where(t.index == 0, 1e6, t.time)),
    "mostly single rows": lambda t: t[(t.subject < 5) | (t.index % 8 == 0)],
}


@pytest.mark.parametrize("change", AWKWARD.values(), ids=AWKWARD)
@pytest.mark.parametrize(
    ("null", "calibration"), [("linear", "robust"), ("cubic", "published"), ("gaussian", "robust")]
)
def test_awkward_data_gets_an_answer(change, null, calibration):
    result = run(change(simulated()), null=null, calibration=calibration, n_resamples=19)
    assert 0 < result.p_value <= 1
    assert result.statistic > 0


@pytest.mark.parametrize(
    ("change", "options", "code"),
    [
        (lambda t: t[t.time < -0.4], {}, "too_few_times"),
        (lambda t: t, {"null": "cubic", "n_basis": 4}, "basis_too_small"),
        (lambda t: t.assign(subject=t.index), {}, "too_few_pairs"),
        (lambda t: t.assign(subject=t.index // 2)[t.time < 0], {}, "too_few_pairs"),
        (lambda t: t.assign(response=np.sin(9 * t.time)), {}, "no_variation"),
    ],
)
def test_data_that_cannot_carry_the_test_is_refused(change, options, code):
    with pytest.raises(DataError) as caught:
        run(change(simulated(schedule="common")), **options)
    assert caught.value.code == code


def test_very_long_curves_are_refused_for_a_stationary_null():
    time, response = np.random.default_rng(0).random((2, 6000))
    table = pd.DataFrame({"subject": np.arange(6000) % 3, "time": time, "response": response})
    with pytest.raises(DataError, match="shared grid"):
        run(table, null="exponential")
