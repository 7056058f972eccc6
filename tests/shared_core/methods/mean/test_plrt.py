from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import null_space
from scipy.optimize import minimize_scalar

from benchmarks.validation.mean_cells import plrt_p_value
from shared_core.data.assemble import assemble_curves
from shared_core.data.columns import Columns
from shared_core.methods.mean import plrt
from shared_core.methods.mean.question import NULL_TERMS, mean_model
from shared_core.model.covariance.exponential import Exponential
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.covariance.structures import polynomial
from shared_core.model.fit import EXACT, fit_model, least_squares
from shared_core.model.span import Span
from shared_core.tables.build import build_curves


def curves_of(table, **parts):
    return build_curves(
        table, Columns(subject="id", time="t", response="y", **parts), plrt.METHOD.needs
    )


def equation_3(curves, model, precision, terms):
    """Maximise the pseudo likelihood over truncated powers, with dense matrices."""
    whiten = np.linalg.cholesky((precision + precision.T) / 2).T
    t = curves.scaled_time[:, None]
    powers = t ** np.arange(model.degree + 1)
    bends = np.maximum(t - model.knots, 0) ** model.degree
    coding = np.ones((len(t), 1))
    if curves.group_labels:
        coding = null_space(np.ones((1, len(curves.group_labels))))[curves.group]
        whiten = null_space((whiten @ np.hstack([powers, bends])).T).T @ whiten
    y = whiten @ curves.response
    null, fixed, random = (
        whiten @ np.hstack([code[:, None] * columns for code in coding.T])
        for columns in (powers[:, :terms], powers, bends)
    )

    def deviance(columns, variance):
        root = np.linalg.cholesky(np.eye(len(y)) + variance * random @ random.T)
        x, z = np.linalg.solve(root, columns), np.linalg.solve(root, y)
        return 2 * np.log(np.diag(root)).sum() + np.sum((z - x @ np.linalg.lstsq(x, z)[0]) ** 2)

    start = min(np.arange(-10, 12.0), key=lambda log: deviance(fixed, np.exp(log)))
    best = minimize_scalar(lambda log: deviance(fixed, np.exp(log)), bounds=(start - 1, start + 1))
    return deviance(null, 0) - min(best.fun, deviance(fixed, 0))


@pytest.mark.parametrize(
    ("parts", "options"),
    [
        *(({}, {"null": shape, "calibration": "published"}) for shape in NULL_TERMS),
        ({}, {"null": "zero"}),
        ({}, {"null": "linear", "covariance": "linear"}),
        ({"group": "arm"}, {"null": "zero"}),
        ({"group": "arm"}, {"null": "quadratic", "calibration": "published"}),
        ({"group": "arm", "cluster": "pair"}, {"null": "constant"}),
        ({"group": "arm", "cluster": "pair"}, {"null": "zero", "calibration": "published"}),
        ({"group": "arm"}, {"null": "linear", "covariance": "exponential"}),
    ],
)
def test_the_statistic_is_the_dense_maximum_of_the_pseudo_likelihood(run, trial, parts, options):
    table = trial(subjects=24, times=7, arms=3, kept=0.8)
    table["y"] += np.sin(table.t**2 / 3) * ((table.arm == "b") * 2 if parts else 1)
    curves, chosen = curves_of(table, **parts), plrt.MeanPlrtOptions(**options)
    model, terms = mean_model(curves, chosen, chosen.null), NULL_TERMS[chosen.null]
    split, prepared = model.split(terms), plrt.prepare(curves, chosen)
    null = split.span.first(split.n_null) if prepared.fit else None
    scores = plrt.scores_under(curves, split, chosen, null)
    is_flexible = prepared.fit and chosen.covariance == "functional"
    covariance = prepared.fit.structure.covariance if is_flexible else scores.covariance
    scale = least_squares(curves.response, null or split.span)[1]
    if prepared.fit and not is_flexible:
        # The user's covariance meets the mean that the flexible one estimates.
        flexible = prepared.fit.scores(curves, split.span)
        curves = replace(curves, response=scale * flexible.departure.values(flexible.total))
    precision = covariance.solve(np.eye(curves.n_rows)) / scale**2
    expected = equation_3(curves, model, precision, terms)
    result = run("mean-plrt", table, n_resamples=19, **parts, **options)
    assert expected > 0.01
    assert result.statistic == pytest.approx(expected, abs=1e-3)


def test_the_parametric_covariances_match_nlme(run_r, trial, tmp_path):
    curves = curves_of(trial(kept=0.7))
    rows = np.column_stack([curves.curve, curves.scaled_time, curves.response])
    np.savetxt(tmp_path / "rows", rows, header="id t y", comments="")
    printed = run_r(
        f"""d <- read.table("{tmp_path / "rows"}", header = TRUE); d$y <- d$y - mean(d$y)
        fits <- list(gls(y ~ 1, d, method = "ML"), lme(y ~ 1, d, ~ 1 | id, method = "ML"),
            gls(y ~ 1, d, corExp(form = ~ t | id), method = "ML"),
            lme(y ~ 1, d, ~ t | id, method = "ML"))
        for (fit in fits) cat(sprintf("%.8f", c(summary(fit)$tTable[1], logLik(fit))), "")""",
        ["nlme"],
    )
    families = (
        *(polynomial(curves, 0), polynomial(curves, 1)),
        MixedCovariance(Exponential.over(curves.time, curves.starts)),
        polynomial(curves, 2),
    )
    level, rows = Span.of(np.ones((curves.n_rows, 1))), curves.n_rows
    for family, expected in zip(
        families, np.array(printed.split(), float).reshape(4, 2), strict=True
    ):
        fit = fit_model(curves.response, level, family, tolerance=EXACT)
        likelihood = -(fit.deviance + rows * np.log(2 * np.pi * fit.scale**2)) / 2
        assert (-fit.scale * fit.residuals.mean(), likelihood) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("shape", ["constant", "linear", "quadratic", "cubic"])
def test_a_difference_of_the_null_shape_changes_nothing(run, trial, shape):
    table = trial(kept=0.8)
    trend = 5 * (table.t / 4) ** (NULL_TERMS[shape] - 1) * (table.arm == "b")
    moved = table.assign(
        y=table.y + trend + 9 * np.cos(table.t) * (shape in ("constant", "linear"))
    )
    first, second = (
        run("mean-plrt", rows, group="arm", null=shape, n_resamples=199) for rows in (table, moved)
    )
    assert second.statistic == pytest.approx(first.statistic, abs=1e-6)
    assert second.details.effect_size == pytest.approx(first.details.effect_size)


def test_ties_at_zero_are_broken_so_that_a_linear_null_uses_its_level(trial):
    options = plrt.MeanPlrtOptions(null="linear", n_resamples=99)
    p_values = [plrt_p_value(curves_of(trial(seed=seed)), options, seed) for seed in range(150)]
    assert 0.1 < np.mean(np.array(p_values) <= 0.2) < 0.3


def test_an_effect_that_the_covariance_absorbs_is_still_found(run, trial):
    table = trial(subjects=30, times=10)
    bump = 100 * np.sin(table.t / 3) * (table.arm == "b")
    result = run("mean-plrt", table.assign(y=table.y + bump), group="arm", cluster="pair")
    assert result.details.p_ratio > 0.2
    assert result.p_value < 0.02


def test_sign_flips_survive_a_wrong_covariance_and_the_published_law_does_not(trial):
    samples = [curves_of(trial(seed=seed), group="arm") for seed in range(100)]
    rates = {}
    for calibration in ("robust", "published"):
        options = plrt.MeanPlrtOptions(
            calibration=calibration, covariance="independent", n_resamples=99
        )
        p_values = [plrt_p_value(curves, options, seed) for seed, curves in enumerate(samples)]
        rates[calibration] = np.mean(np.array(p_values) <= 0.05)
    assert rates["robust"] < 0.12
    assert rates["published"] > 0.2


def test_the_validation_tables_get_the_p_value_that_a_user_gets(run, trial):
    table, options = trial(kept=0.8), plrt.MeanPlrtOptions(n_resamples=199)
    result = run("mean-plrt", table, group="arm", n_resamples=199)
    assert plrt_p_value(curves_of(table, group="arm"), options, 1) == result.p_value


def test_pairing_finds_a_shift_that_independent_groups_hide(run, trial):
    table = trial(subjects=40)
    table["y"] += np.random.default_rng(1).normal(0, 20, 20)[table.pair] + 2 * (table.arm == "b")
    paired = run("mean-plrt", table, group="arm", cluster="pair", n_resamples=199)
    assert paired.details.paired
    assert paired.p_value < 0.02
    assert run("mean-plrt", table, group="arm", n_resamples=199).p_value > 0.2


@pytest.mark.parametrize(
    ("file", "columns", "low", "high"),
    [
        ("dti.csv", ("subject", "position", "fa", "group"), 0, 0.001),
        ("progesterone.csv", ("cycle", "day", "log_progesterone", "group"), 0, 0.001),
        ("child_growth.csv", ("subject", "day", "height", "sex"), 0, 0.001),
    ],
)
def test_the_real_contrasts_are_found(run, real, file, columns, low, high):
    parts = dict(zip(("subject", "time", "response", "group"), columns, strict=True))
    result = run("mean-plrt", real(file), **parts)
    assert low < result.details.p_ratio <= high
    assert result.p_value <= high


def test_flipped_distances_are_as_large_as_the_observed_one_with_few_rows_a_knot():
    def distances(seed):
        rng, subject = np.random.default_rng(seed), np.repeat(np.arange(24), 6)
        time, response = rng.uniform(size=144), rng.standard_normal(144)
        curves = assemble_curves(
            subject, time, response, group=subject % 2, group_labels=("a", "b")
        )
        flips = plrt.prepare(curves, plrt.MeanPlrtOptions()).flips
        return flips.observed[plrt.DISTANCE], flips.resample(rng, 50)[:, plrt.DISTANCE].mean()

    # Without the correction for leverage, the second would be four fifths of the first.
    observed, flipped = np.mean([distances(seed) for seed in range(60)], axis=0)
    assert flipped / observed == pytest.approx(1, abs=0.08)


def test_a_shift_is_found_among_smooth_curves_that_the_covariance_cannot_follow(run):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 80)
    waves = np.cos(np.pi * np.arange(25)[:, None] * t) / (1 + np.arange(25)[:, None]) ** 1.5
    who = np.repeat(np.arange(30), len(t))
    y = (rng.normal(size=(30, 25)) @ waves).ravel()
    y -= pd.Series(y).groupby(who % 2).transform("mean").to_numpy()
    table = pd.DataFrame({"id": who, "t": np.tile(t, 30), "y": y + 1.1 * (who % 2), "arm": who % 2})
    means = table.groupby(["arm", "id"]).y.mean()
    twin = stats.ttest_ind(means[0], means[1]).pvalue
    for test, settings in (
        ("mean-plrt", {"group": "arm"}),
        ("covariate-score", {"covariates": ["arm"]}),
    ):
        result = run(test, table, **settings)
        own = getattr(result.details, "parts", result.details).p_shift
        assert own == pytest.approx(twin, abs=0.002, rel=0.5)
        assert result.p_value < 0.05
