"""The covariance bootstrap's details, and how a report shows them."""

import numpy as np
from scipy import sparse

from shared_core.arrays import Indices, Matrix, Vector
from shared_core.covariance.bootstrap_fit import BootstrapFit
from shared_core.covariance.bootstrap_schema import (
    DESCRIPTIONS,
    EFFECTS,
    CovarianceBootstrapDetails,
    CovarianceBootstrapOptions,
    CovarianceSurfaces,
)
from shared_core.data.curves import Curves
from shared_core.numerics.splines import bspline_basis
from shared_core.plots import (
    Figure,
    Grid,
    Histogram,
    LinePanel,
    MapPanel,
    Presentation,
    Series,
    null_distribution,
)
from shared_core.results import Result

MAP_POINTS = 30
CURVE_POINTS = 100


def details_of(fit: BootstrapFit, draws: Vector) -> CovarianceBootstrapDetails:
    times = np.linspace(-1, 1, CURVE_POINTS)
    mean = fit.level + fit.scale * fit.mean_smoother.basis_at(times) @ fit.mean
    return CovarianceBootstrapDetails(
        null_model=fit.null.report(fit.scale),
        resampling_noise_variance=fit.noise_variance * fit.scale**2,
        relative_distance=fit.smoother.pairs_norm(fit.right_side - fit.null.right_side)[0],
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
    fitted = details.null_model.model_dump(
        exclude={"name", "effects_covariance"}, exclude_none=True
    )
    return Presentation(
        figures=[
            _surfaces_figure(result),
            null_distribution(details.null_statistics, result.statistic, "distance"),
            Figure(
                title="The mean curve",
                caption="The covariances describe how subjects vary about this curve.",
                panels=[mean],
            ),
        ],
        tables=[
            Grid(
                title=f"The fitted null model: {DESCRIPTIONS[options.null]}",
                header=["parameter", "estimate"],
                rows=[[name.replace("_", " "), value] for name, value in fitted.items()],
            )
        ],
        methods=_methods(options, details.n_basis),
    )


def _surfaces(fit: BootstrapFit) -> CovarianceSurfaces:
    curves = fit.curves
    few = len(curves.grid) <= MAP_POINTS
    times = curves.scaled_grid if few else np.linspace(-1, 1, MAP_POINTS)
    pairs = _pair_counts(curves, times)
    basis = bspline_basis(times, fit.smoother.n_basis)
    coefficients = fit.smoother.coefficients(np.vstack([fit.null.right_side, fit.right_side]))
    null, alternative = basis @ coefficients @ basis.T * fit.scale**2

    def where_seen(surface: Matrix) -> list[list[float | None]]:
        cells = surface.astype(object)
        cells[pairs == 0] = None
        rows: list[list[float | None]] = cells.tolist()
        return rows

    return CovarianceSurfaces(
        times=(curves.grid if few else curves.user_time(times)).tolist(),
        null=where_seen(null),
        alternative=where_seen(alternative),
        difference=where_seen(alternative - null),
        pairs=pairs.tolist(),
    )


def _pair_counts(curves: Curves, times: Vector) -> Indices:
    # The nudge sends a time that lies halfway between two cells the same way in any unit.
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2 + 1e-11, curves.scaled_time)
    visits = sparse.csr_array(
        (np.ones(curves.n_rows, np.intp), (curves.curve, nearest)), (curves.n_curves, len(times))
    )
    counts: Indices = (visits.T @ visits).toarray() - np.diag(visits.sum(axis=0))
    return counts


def _surfaces_figure(result: Result[CovarianceBootstrapDetails]) -> Figure:
    surfaces, names = result.details.surfaces, result.variables
    both = np.array([surfaces.null, surfaces.alternative], dtype=float)
    # A few thinly seen cells can hold wild estimates, which must not set the colours.
    low, high = np.nanquantile(both, [0.01, 0.99]).tolist()
    reach = float(np.nanquantile(np.abs(both[1] - both[0]), 0.98))

    def panel(title: str, values: list[list[float | None]], signed: bool = False) -> MapPanel:
        limits = (-reach, reach) if signed else (low, high)
        return MapPanel(
            title=title,
            x=surfaces.times,
            y=surfaces.times,
            values=values,
            x_label=names.time_label,
            y_label=names.time_label,
            value_label=f"covariance of {names.response_label}",
            scale="diverging" if signed else "sequential",
            limits=limits if limits[0] < limits[1] else None,
            gap_label="no pairs",
        )

    return Figure(
        title="Where the model and the data differ",
        caption="Each map gives the covariance between one subject's values at two times. The "
        "last is the data's less the model's. It is least certain where few subjects were seen at "
        "both times, which is usually in the corners.",
        panels=[
            panel("Null model", surfaces.null),
            panel("Smooth estimate", surfaces.alternative),
            panel("Difference", surfaces.difference, signed=True),
        ],
    )


def _methods(options: CovarianceBootstrapOptions, n_basis: int) -> str:
    polynomial = options.null in EFFECTS
    if options.calibration == "published":
        distance = "the Frobenius norm of their difference on the observed times"
        source = "drawn from the Gaussian null model"
    else:
        distance = "the root mean square of their difference over the observed pairs of times"
        source = (
            "built from resampled predicted effects and conditional residuals with random signs"
            if polynomial
            else "built from resampled whitened residuals"
        )
    return (
        f"We tested whether {DESCRIPTIONS[options.null]}, with white noise, describes the "
        "covariance within subjects, by the bootstrap test of Chen, Xiao and Staicu (2019). The "
        "mean was removed with a thin-plate regression spline, and the null model was fitted by "
        f"{'restricted ' if polynomial else ''}maximum likelihood. It was compared with a smooth "
        f"covariance on {n_basis} B-splines an axis, by {distance}. The p-value comes from "
        f"{options.n_resamples} resamples {source}, with the mean and the null model refitted "
        "to each."
    )
