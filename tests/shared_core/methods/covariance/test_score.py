from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shared_core.analysis import run_test
from shared_core.base.errors import DataError
from shared_core.data.assemble import assemble_curves
from shared_core.data.columns import Columns
from shared_core.inference.normals import bulk_normals
from shared_core.inference.p_values import combined_p_value
from shared_core.methods.covariance import score
from shared_core.methods.covariance.null_report import polynomial_report
from shared_core.methods.covariance.schema import EFFECTS
from shared_core.methods.covariance.score_null import ScoreNull
from shared_core.methods.covariance.score_statistic import ScoreTest
from shared_core.model.splines import Spline
from shared_core.simulation.example import example_table
from shared_core.tables.build import build_curves
from tests.shared_core.notices import codes

NAMES = {"subject": "id", "time": "t", "response": "y"}


def lines(rng, subjects=40, visits=8, *, common=False, extra=lambda t, z: 0, noise=lambda t, e: e):
    """A random intercept and slope, plus `extra(time, a subject's normal)`, plus noise."""
    t = rng.uniform(-1, 1, (subjects, visits))
    if common:
        t[:] = np.linspace(-1, 1, visits)
    level, slope, z = rng.standard_normal((3, subjects, 1))
    y = np.sin(2 * t) + level + slope * t + extra(t, z) + noise(t, rng.standard_normal(t.shape))
    return pd.DataFrame({"id": np.arange(t.size) // visits, "t": t.ravel(), "y": y.ravel()})


def run(table, **options):
    return run_test("covariance-score", table, **NAMES | {"seed": 1, "n_resamples": 199} | options)


def fitted(table, null="linear"):
    curves = build_curves(table, Columns(**NAMES), score.METHOD.needs)
    return ScoreTest.of(ScoreNull.of(curves, null))


def ragged(seed, null):
    """Curves of one to seven rows, one with a replicate."""
    rng = np.random.default_rng(seed)
    table = lines(rng, 21, 7, noise=lambda t, e: e * (1.5 + t))
    if null not in EFFECTS:
        table = stationary(rng, 1, 21)
    table = table[table.groupby("id").cumcount() <= table.id % 7]
    return pd.concat([table, table.tail(1).assign(y=0.3)])


def dense_statistic(null, n_basis, response):
    """The definition: every covariance term as a full matrix, and two quadratic forms."""
    curves, mean, structure = null.curves, null.fit.mean.columns, null.fit.structure
    weights = structure.covariance.solve(np.eye(curves.n_rows))
    r = response - mean @ np.linalg.solve(mean.T @ weights @ mean, mean.T @ weights @ response)
    same, own = (
        curves.curve[:, None] == curves.curve,
        list(map(np.diag, null.noise.jacobian.T)),
    )
    if null.name not in EFFECTS:
        lags = np.abs(curves.scaled_time[:, None] - curves.scaled_time) / np.exp(
            null.process.log_range
        )
        own += [
            same * np.exp(-(lags**null.process.power)) * lags**k for k in (0, null.process.power)
        ]

    def explained(columns):
        products = combinations_with_replacement(columns.T, 2)
        terms = [same * (np.outer(a, b) + np.outer(b, a)) for a, b in products] + own
        u = np.array([r @ weights @ term @ weights @ r for term in terms])
        weighed = np.array([weights @ term for term in terms])
        return u @ np.linalg.solve(np.einsum("pij,qji->pq", weighed, weighed), u)

    splines = Spline.over(curves.scaled_grid, n_basis).at(curves.scaled_time)
    powers = np.vander(curves.scaled_time, EFFECTS.get(null.name, 0))
    variance = r @ weights @ r / (len(r) - mean.shape[1])
    return (explained(splines) - explained(powers)) / (2 * variance**2)


@pytest.mark.parametrize(
    ("null", "own"), [("intercept", 1), ("linear", 3), ("quadratic", 6), ("exponential", 0)]
)
def test_statistics_equal_their_dense_definition(null, own):
    test = fitted(ragged(0, null), null)
    response = test.null.curves.response / test.null.fit.scale
    expected = [dense_statistic(test.null, size, response) for size in (4, 6, 10)]
    assert test.observed() == pytest.approx(expected, rel=1e-5)
    assert [part.df for part in test.scores] == [10 - own, 21 - own, 55 - own]


@pytest.mark.parametrize(("name", "kept"), [("linear", 2), ("exponential", 1)])
def test_a_resample_keeps_each_polynomial_and_length_and_refits_the_mean(name, kept):
    test = fitted(ragged(1, name), name)
    null, curves, covariance = test.null, test.null.curves, test.null.fit.structure.covariance
    noise = bulk_normals(np.random.default_rng(5), (curves.n_rows,))
    white, powers = (
        covariance.whiten(null.fit.residuals),
        covariance.whiten(np.vander(curves.time, kept)),
    )
    left_df = np.maximum(curves.sizes - kept, 0).sum()
    for rows in np.split(np.arange(curves.n_rows), curves.starts[1:]):
        if len(rows) > kept:
            rest = np.eye(len(rows)) - powers[rows] @ np.linalg.pinv(powers[rows])
            old, new = rest @ white[rows], rest @ noise[rows]
            length = np.linalg.norm(old) * np.sqrt(left_df / null.noise_df)
            white[rows] += length * new / np.linalg.norm(new) - old
    resampled = covariance.unwhiten(white)
    expected = [dense_statistic(null, size, resampled) for size in (4, 6, 10)]
    assert test.resample(np.random.default_rng(5), 1)[0] == pytest.approx(expected, rel=1e-5)
    assert np.abs(resampled - null.fit.residuals).max() > 0.1


def stationary(rng, power, subjects):
    """A process of variance 4 whose correlation is 1/e at a lag of 0.5, plus noise."""
    t = rng.uniform(-1, 1, (subjects, 8))
    matrices = 4 * np.exp(-(np.abs(2 * (t[:, None] - t[:, :, None])) ** power)) + 0.25 * np.eye(8)
    y = t + (np.linalg.cholesky(matrices) @ rng.standard_normal((*t.shape, 1)))[:, :, 0]
    return pd.DataFrame({"id": np.arange(t.size) // 8, "t": t.ravel(), "y": y.ravel()})


@pytest.mark.parametrize(("null", "power"), [("exponential", 1), ("gaussian", 2)])
def test_a_stationary_null_stands_where_it_is_true_and_falls_to_a_slope(null, power):
    rng = np.random.default_rng(0)
    result = run(stationary(rng, power, 300), null=null, n_resamples=99)
    fit = result.details.null_model
    assert result.p_value > 0.05
    assert (fit.process_variance, fit.correlation_range) == pytest.approx((4, 0.5), rel=0.15)
    assert "stationary" in score.present(result, score.METHOD.options(null=null)).methods
    sloped = run(lines(rng, 100, extra=lambda t, z: 3 * z * t), null=null, n_resamples=99)
    assert (sloped.p_value, sloped.details.suggested_model) == (0.01, "linear")


def test_a_stationary_null_refuses_clusters():
    table = lines(np.random.default_rng(0))
    with pytest.raises(DataError, match="polynomial null"):
        run(table.assign(pair=table.id // 2), null="gaussian", cluster="pair")


@pytest.mark.parametrize("untidy", ["heavy tails", "a noise level for each subject"])
def test_level_holds_with_five_untidy_rows_a_subject(untidy):
    rng = np.random.default_rng(0)

    def noise(t, e):
        if untidy == "heavy tails":
            return rng.standard_t(3, t.shape)
        return e * rng.lognormal(0, 0.6, (len(t), 1))

    tests = (fitted(lines(rng, 60, 5, noise=noise)) for _ in range(100))
    p_values = np.array([combined_p_value(t.observed(), t.resample(rng, 49))[0] for t in tests])
    # A true 20% falls outside these bounds about once in 500 such runs.
    assert 0.08 <= np.mean(p_values <= 0.2) <= 0.33


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([1e-9, -3.0, 1e9]))
def test_order_labels_and_units_change_nothing(seed, unit):
    table = lines(np.random.default_rng(seed), 15, 6)
    other = table.sample(frac=1, random_state=seed)
    other = other.assign(id="p" + (99 - other.id).astype(str), t=1.7e9 + 3e7 * other.t)
    first, second = run(table), run(other.assign(y=unit * (other.y + 100)))
    assert second.statistic == pytest.approx(first.statistic, rel=1e-5)
    assert second.details.relative_distance == pytest.approx(first.details.relative_distance, 1e-5)
    if unit > 0:
        assert second.p_value == first.p_value


def test_the_maps_find_a_local_departure_and_its_size():
    def bump(t):
        return 1.5 * np.exp(-(((t - 0.4) / 0.25) ** 2))

    table = lines(np.random.default_rng(2), 600, 15, common=True, extra=lambda t, z: z * bump(t))
    details = run(table, n_resamples=39, suggest=False).details
    assert details.largest_departure.times == pytest.approx((0.4, 0.4), abs=0.2)
    t = np.array(details.surfaces.times)
    truth = 1 + np.outer(t, t) + np.outer(bump(t), bump(t))
    errors = [
        np.nanmax(np.abs(np.array(surface, dtype=float) - truth))
        for surface in (details.surfaces.alternative, details.surfaces.null)
    ]
    assert errors[0] < 0.5 < 1.2 < errors[1]


def test_the_null_model_and_the_noise_are_in_the_users_units():
    table = lines(np.random.default_rng(3), 1500, 8, noise=lambda t, e: e * (1 + t / 2))
    details = run(table.assign(t=10 * table.t + 10, y=3 * table.y), n_resamples=19).details
    fit = details.null_model
    found = fit.intercept_variance, fit.covariance, fit.slope_variance
    assert found == pytest.approx((18, -0.9, 0.09), rel=0.15)
    assert details.noise.y == pytest.approx(1.5 + 0.15 * np.array(details.noise.x), rel=0.15)


@pytest.mark.parametrize(
    ("shape", "suggested"),
    [
        (lambda t: 3 * t**2, "quadratic"),
        (lambda t: 6 * t**3, "cubic"),
        (lambda t: np.sin(8 * t), "smooth"),
    ],
)
def test_a_rejection_names_the_simplest_model_that_would_do(shape, suggested):
    table = lines(np.random.default_rng(4), 80, 12, extra=lambda t, z: z * shape(t))
    result = run(table, alpha=0.02)
    assert result.reject
    assert result.details.suggested_model == suggested
    assert suggested in result.conclusion


def test_a_richer_model_that_the_times_cannot_test_is_marked_so():
    table = lines(np.random.default_rng(4), 200, 4, common=True, extra=lambda t, z: 4 * z * t**2)
    result = run(table)
    assert [(m.null, m.p_value) for m in result.details.richer_models] == [("quadratic", None)]
    assert "too few times" in result.conclusion


@pytest.mark.parametrize("column", [{"group": "arm"}, {"covariates": ["dose"]}])
def test_a_mean_effect_is_not_taken_for_covariance_once_it_is_named(column):
    table = lines(np.random.default_rng(5), 60, 10)
    table["arm"] = table.id % 2
    table["dose"] = table.arm * table.t**2
    table["y"] += 8 * table.dose
    assert run(table, suggest=False).p_value < 0.02
    assert run(table, suggest=False, **column).p_value > 0.05


def test_a_sharp_mean_over_crowded_early_visits_changes_nothing():
    table = lines(np.random.default_rng(6), 30, 9, common=True)
    table["t"] = 30**table.t
    peaked = table.assign(y=table.y + 500 * np.exp(-5 * table.t))
    assert run(peaked).statistic == pytest.approx(run(table).statistic, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (lambda table: table[table.t < 0], "too_few_times"),
        (lambda table: table.assign(id=table.index // 2), "too_few_rows"),
        (lambda table: table.assign(y=np.exp(table.t) + table.id * table.t), "noise_free"),
        (lambda table: table.assign(y=table.t**2), "noise_free"),
    ],
)
def test_data_that_cannot_carry_the_test_is_refused_before_the_work(change, code):
    table = change(lines(np.random.default_rng(7), 10, 6, common=True))
    curves = build_curves(table, Columns(**NAMES), score.METHOD.needs)
    with pytest.raises(DataError) as refusal:
        score.check(curves, score.METHOD.options())
    assert refusal.value.code == code


def test_too_many_groups_are_refused():
    table = lines(np.random.default_rng(7), 60, 6)
    with pytest.raises(DataError, match="Merge groups"):
        run(table.assign(site=table.id % 15), group="site")


def test_tiny_and_short_designs_run_with_a_warning():
    rng = np.random.default_rng(8)
    assert "few_subjects" in codes(run(lines(rng, 3, 4, common=True)))
    assert "short_curves" in codes(run(lines(rng, 50, 3)))


def test_the_example_needs_a_quadratic_and_its_report_shows_where():
    names = {"subject": "patient", "time": "week", "response": "score"}
    result = run(example_table(), **names)
    shown = score.present(result, score.METHOD.options())
    assert result.details.suggested_model == "quadratic"
    assert [panel.x_label for panel in shown.figures[0].panels] == ["week"] * 3
    assert shown.tables[0].rows[0][0] == "a random quadratic"


@pytest.mark.parametrize(
    ("file", "subject", "time", "response"),
    [
        ("child_growth.csv", "subject", "day", "height"),
        ("progesterone_nonconceptive.csv", "cycle", "day", "log_progesterone"),
    ],
)
def test_real_curves_reject_an_intercept_and_slope(real, file, subject, time, response):
    result = run(real(file), subject=subject, time=time, response=response, n_resamples=999)
    assert result.p_value <= 0.002


def test_variances_that_overflow_in_the_users_units_are_refused():
    table = lines(np.random.default_rng(9), 10, 8)
    with pytest.raises(DataError, match="Rescale it"):
        run(table.assign(t=1e-90 * table.t), null="cubic")
    unchecked = assemble_curves(table.id.to_numpy(), 1e-90 * table.t.to_numpy(), table.y.to_numpy())
    with pytest.raises(DataError, match="power of ten"):
        polynomial_report(unchecked, "cubic", np.eye(4), 1.0)
