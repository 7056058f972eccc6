import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from shared_core.analysis import run_test
from shared_core.base.errors import DataError
from shared_core.data.columns import Columns
from shared_core.inference.chi_square import weighted_chi_square_tail
from shared_core.methods.covariates import score
from shared_core.methods.covariates.spline_model import SplineModel
from shared_core.methods.covariates.variance_score import published_tests
from shared_core.model.fit import least_squares
from shared_core.model.span import Span
from shared_core.model.splines import Spline
from shared_core.tables.build import build_curves
from tests.shared_core.notices import codes

GAIT = {"subject": "subject", "time": "cycle", "response": "knee", "covariates": ["hip"]}


def spline_model(table, covariates, **options):
    columns = Columns(subject="id", time="t", response="y", covariates=covariates)
    curves = build_curves(table, columns, score.METHOD.needs)
    return SplineModel.of(curves, score.CovariateScoreOptions(**options))


def test_the_hip_matters_to_the_knee(real):
    gait = real("gait.csv")
    assert run_test("covariate-score", gait, **GAIT, seed=1).p_value <= 0.001
    published = run_test("covariate-score", gait, **GAIT, calibration="published")
    assert published.p_value < 1e-4
    assert published.p_value_se is None
    assert "published_calibration" in codes(published)
    assert [each.column for each in published.details.denoised] == ["hip"]


def test_the_basis_is_orthonormal_over_time(study):
    basis = spline_model(study(), ["x"]).basis_at(np.linspace(-1, 1, 20_001))
    np.testing.assert_allclose(basis.T @ basis / len(basis), np.eye(7), atol=2e-3)


def test_the_published_test_equals_its_formulas_in_full_matrices(study):
    table = study(20, missing=0.1, effect=0.5).assign(y=lambda t: t.y + 0.5 * t.z)
    spline = spline_model(table, ["x", "z"], tested=["x"], term_table=False)
    (found,), covariance = published_tests(spline, 0.99)
    y, x, z = spline.curves.response / spline.scale, *spline.model.columns.values.T
    design = spline.varying(np.column_stack([np.ones(len(y)), x, z]))
    y = y / least_squares(y, Span.of(design))[1]
    errors = np.linalg.inv(covariance.solve(np.eye(len(y))))
    blocks = [spline.basis, z[:, None] * spline.basis, x[:, None] * spline.basis]

    def variance(log_tau):
        return errors + sum(np.exp(t) * b @ b.T for t, b in zip(log_tau, blocks[:2], strict=True))

    def deviance(log_tau):
        return np.linalg.slogdet(variance(log_tau))[1] + y @ np.linalg.solve(variance(log_tau), y)

    best = minimize(deviance, [-2, -2], method="Nelder-Mead", options={"xatol": 1e-5})
    inverse, tested = np.linalg.inv(variance(best.x)), blocks[2]
    squares = np.sum((tested.T @ inverse @ y) ** 2)
    weights = np.linalg.eigvalsh(tested.T @ inverse @ tested)
    information = [[np.sum((a.T @ inverse @ b) ** 2) / 2 for a in blocks] for b in blocks]
    statistic = ((squares - weights.sum()) / 2) ** 2 * np.linalg.inv(information)[2, 2]
    assert statistic > 1
    assert found.statistic == pytest.approx(statistic, rel=1e-4)
    assert found.p_value == pytest.approx(weighted_chi_square_tail(squares, weights), rel=1e-4)


def test_a_negative_score_gives_a_p_value_of_one(study, run):
    results = [run("published", study(seed=seed, effect=0), ["x"]) for seed in range(8)]
    assert {(result.statistic == 0, result.p_value == 1) for result in results} == {
        (True, True),
        (False, False),
    }


def test_the_robust_statistic_is_the_gain_of_generalised_least_squares(study):
    spline = spline_model(study(missing=0.2), ["x", "z"], tested=["x"])
    flips, scores, _ = score.flipped_score(spline, spline.model.hypotheses[0], 99, True)
    curves = spline.curves
    root = np.linalg.cholesky(scores.covariance.solve(np.eye(curves.n_rows))).T
    basis, means = Spline.even(7).at(curves.scaled_time), np.eye(8)[curves.grid_index]
    x, z = (curves.covariates[name].values[:, None] * basis for name in "xz")
    y = root @ curves.response / least_squares(curves.response, Span.of(np.hstack([means, z])))[1]
    left = [np.linalg.lstsq(root @ np.hstack(c), y)[1][0] for c in ([means, z], [means, z, x])]
    assert flips.observed[score.FORM] == pytest.approx(left[0] - left[1])
    line = curves.covariates["x"].values[:, None] * np.vander(curves.time, 2)
    with_line = np.linalg.lstsq(root @ np.hstack([means, z, line]), y)[1][0]
    assert flips.observed[score.LINE] == pytest.approx(left[0] - with_line)


def test_flipped_scores_vary_as_much_as_the_score_despite_many_other_terms(study):
    def ratio(seed):
        spline = spline_model(study(20, seed=seed, effect=0), ["x", "arm", "age"], tested=["x"])
        _, scores, _ = score.flipped_score(spline, spline.model.hypotheses[0], 99, False)
        return [np.sum(part**2) for part in (scores.total, scores.cluster_scores)]

    # Without the correction for leverage, the second would be three quarters of the first.
    observed, flipped = np.mean([ratio(seed) for seed in range(120)], axis=0)
    assert flipped / observed == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("name", ["score", "bootstrap-f"])
def test_the_band_follows_the_true_coefficient(study, run, name):
    table = study(200, times=20, effect=0).assign(y=lambda t: t.y + (1 - t.t / 10) * t.x)
    (effect,) = run(name, table.assign(x=10 * table.x), ["x"], alpha=0.01).details.effects
    truth = (1 - np.array(effect.x) / 10) / 10
    assert np.mean((effect.lower < truth) & (truth < effect.upper)) > 0.9
    assert np.median(np.subtract(effect.upper, effect.lower)) < 0.04


@pytest.mark.parametrize("height", [3, 10, 100])
def test_a_large_narrow_effect_is_not_absorbed_by_the_covariance(study, run, height):
    table = study(30, times=20, effect=0)
    treated = (table.id.rank(method="dense") % 2).astype(float)
    bump = height * table.y.std() * np.exp(-(((table.t - table.t.mean()) / 2) ** 2))
    result = run(
        "score", table.assign(x=treated, y=table.y + treated * bump), ["x"], n_resamples=9999
    )
    assert result.p_value < 0.01


def test_a_sharp_peak_in_both_means_is_not_an_effect(study, run):
    def p_value(seed):
        table = study(24, times=60, seed=seed, effect=0)
        peak = 30.0 * (table.t == 31)
        return run("score", table.assign(x=table.x + peak, y=table.y + peak), ["x"]).p_value

    assert np.median([p_value(seed) for seed in range(7)]) > 0.15


@pytest.mark.parametrize("name", ["score", "published", "bootstrap-f"])
def test_a_covariate_recorded_at_other_times_is_supplied(study, run, name):
    table = study(60, times=16, effect=0)
    smooth = (table.age - 50) / 10 * np.cos(table.t / 8)
    is_odd = table.t % 2 == 1
    table = table.assign(
        x=(smooth + 0.2 * table.z).where(is_odd), y=(table.y + smooth).where(~is_odd)
    )
    result = run(name, table, ["x"])
    assert result.p_value <= 0.01
    assert result.details.denoised[0].supplied_rows == result.sample.observations == 480
    assert np.mean(result.details.effects[0].y) == pytest.approx(1, abs=0.3)
    with pytest.raises(DataError, match="denoise"):
        run(name, table, ["x"], denoise=[])


def test_a_baseline_value_is_carried_and_a_changing_factor_is_not(study, run):
    table = study().assign(state=lambda t: np.where(t.z > 0, "on", "off"))
    gappy = table.assign(age=table.age.where(table.t == 0), state=table.state.where(table.t != 3))
    result = run("score", gappy, ["age", "state"])
    expected = run("score", table[table.t != 3], ["age", "state"])
    assert result.statistic == pytest.approx(expected.statistic)
    assert result.sample.dropped_rows == 32
    assert {"covariate_carried", "covariate_missing"} <= set(codes(result))


@pytest.mark.parametrize("column", ["arm", "age", "nothing"])
def test_only_a_time_varying_number_can_be_denoised(study, run, column):
    with pytest.raises(DataError, match=column) as caught:
        run("score", study(), ["x", "arm", "age"], denoise=[column])
    assert caught.value.field == "options.denoise"


@pytest.mark.parametrize("name", ["score", "bootstrap-f"])
def test_copies_of_a_subject_add_no_evidence_within_their_cluster(study, run, name):
    table = study(20, effect=0).assign(family=lambda t: t.id)
    copies = pd.concat([table.assign(id=table.id + 100 * k) for k in range(8)])
    assert run(name, copies, ["z"], n_resamples=999).p_value <= 0.01
    assert run(name, copies, ["z"], cluster="family").p_value > 0.05


def test_a_rare_level_is_flagged(study, run):
    table = study().assign(rare=lambda t: np.where(t.id < 2, "yes", "no"))
    assert "few_carriers" in codes(run("score", table, ["rare"]))
    assert not run("score", table, ["arm"]).warnings
