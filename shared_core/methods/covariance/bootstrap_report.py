"""The covariance bootstrap's details, and how a report shows them."""

from collections.abc import Iterator

import numpy as np

from shared_core.base.arrays import Vector
from shared_core.base.plots import (
    Figure,
    Histogram,
    LinePanel,
    Presentation,
    Series,
    null_distribution,
)
from shared_core.base.schema import Notice
from shared_core.framework.cautions import published_notice
from shared_core.framework.results import Result
from shared_core.framework.surfaces import (
    MAP_POINTS,
    CovarianceSurfaces,
    pair_counts,
    surfaces_at,
    surfaces_figure,
)
from shared_core.methods.covariance.bootstrap_fit import BootstrapFit
from shared_core.methods.covariance.null_report import null_table
from shared_core.methods.covariance.schema import (
    DESCRIPTIONS,
    EFFECTS,
    CovarianceBootstrapDetails,
    CovarianceBootstrapOptions,
)
from shared_core.methods.covariance.score_checks import (
    FEW_SUBJECTS,
)
from shared_core.model.splines import Spline

CURVE_POINTS = 100


def details_of(fit: BootstrapFit, draws: Vector) -> CovarianceBootstrapDetails:
    times = np.linspace(-1, 1, CURVE_POINTS)
    mean = fit.level + fit.scale * fit.mean_smoother.basis_at(times) @ fit.mean
    return CovarianceBootstrapDetails(
        null_model=fit.null.report(fit.scale),
        resampling_noise_variance=fit.noise_variance * fit.scale**2,
        relative_distance=fit.pairs_distance,
        n_basis=fit.smoother.n_basis,
        mean=Series.of("smooth mean", fit.curves.user_time(times), mean),
        surfaces=_surfaces(fit),
        null_statistics=Histogram.of(draws * fit.scale**2),
    )


def present(
    result: Result[CovarianceBootstrapDetails], options: CovarianceBootstrapOptions
) -> Presentation:
    details, names = result.details, result.variables
    assert result.statistic is not None
    mean = LinePanel(series=[details.mean], x_label=names.time_label, y_label=names.response_label)
    return Presentation(
        figures=[
            surfaces_figure(details.surfaces, names),
            null_distribution(details.null_statistics, result.statistic, "distance"),
            Figure(
                title="The mean curve",
                caption="The covariances describe how subjects vary about this curve.",
                panels=[mean],
            ),
        ],
        tables=[null_table(details.null_model)],
        methods=_methods(options, details.n_basis),
    )


def _surfaces(fit: BootstrapFit) -> CovarianceSurfaces:
    curves = fit.curves
    few = len(curves.grid) <= MAP_POINTS
    times = curves.scaled_grid if few else np.linspace(-1, 1, MAP_POINTS)
    basis = Spline.even(fit.smoother.n_basis).at(times)
    coefficients = fit.smoother.coefficients(np.vstack([fit.null.right_side, fit.right_side]))
    null, alternative = basis @ coefficients @ basis.T * fit.scale**2
    return surfaces_at(
        curves.grid if few else curves.user_time(times),
        null,
        alternative,
        pair_counts(curves, times),
    )


def _methods(options: CovarianceBootstrapOptions, n_basis: int) -> str:
    polynomial = options.null in EFFECTS
    if options.calibration == "published":
        distance = "the Frobenius norm of their difference on the observed times"
        source = "drawn from the Gaussian null model"
    else:
        distance = "the root mean square of their difference over the observed pairs of times"
        source = (
            "built from shuffled predicted effects and conditional residuals with random signs"
            if polynomial
            else "built from resampled whitened residuals"
        )
    return (
        f"We tested whether {DESCRIPTIONS[options.null]}, with white noise, describes the "
        "covariance within subjects, by the bootstrap test of Chen, Xiao and Staicu (2019). The "
        "mean was removed with a thin-plate regression spline, and the null model was fitted by "
        f"{'restricted ' if polynomial else ''}maximum likelihood. It was compared with a smooth "
        f"covariance on {n_basis} B-splines an axis, by {distance}. The p-value comes from "
        f"{options.n_resamples} resamples {source}, with both the mean and the null fitted anew "
        "to each."
    )


def notices(fit: BootstrapFit, *, rejected: bool) -> Iterator[Notice]:
    curves, options = fit.curves, fit.options
    if (options.n_basis or 0) > fit.smoother.n_basis:
        yield Notice(
            code="basis_reduced",
            message=f"n_basis was lowered from {options.n_basis} to {fit.smoother.n_basis}, the "
            f"most that {len(curves.grid)} distinct times can carry.",
        )
    if (repeated := np.count_nonzero(curves.sizes > 1)) < FEW_SUBJECTS:
        yield Notice(
            code="few_subjects",
            message=f"Only {repeated} subjects have two or more rows. A covariance is poorly "
            "known from so few, so the p-value is rough and the test can miss large departures.",
        )
    if rejected and fit.share_from_the_mean() > 0.25:
        yield Notice(
            code="rough_mean",
            message="The mean curve has sharper features than this test's smoother can follow, "
            "and what it misses looks like covariance. That may be the cause of the rejection. "
            "Subtract the mean at each time from the response, and test again.",
        )
    if fit.published:
        yield published_notice("Gaussian subject effects, and Gaussian noise of constant variance")
        if fit.noise_variance == 0:
            yield Notice(
                code="no_noise",
                message="The published estimate of the noise variance is zero here, so the "
                'resamples hold no noise. Use calibration "robust".',
            )
