"""What the covariance tests all report: the fitted null, and maps of where the data leaves it."""

from collections.abc import Sequence
from math import comb

import numpy as np
from scipy import sparse

from shared_core.arrays import Indices, Matrix, Vector
from shared_core.covariance.bootstrap_schema import (
    DESCRIPTIONS,
    CovarianceNullFit,
    CovarianceSurfaces,
    NullName,
)
from shared_core.data.curves import Curves, Variables
from shared_core.errors import DataError, quoted
from shared_core.numerics.semidefinite import covariance_root
from shared_core.plots import Figure, Grid, MapPanel
from shared_core.results import conclude

MAP_POINTS = 30
# Sends a time that lies halfway between two others the same way in any unit.
NUDGE = 1e-11

Cells = list[list[float | None]]


def verdict(curves: Curves, model: str, p_value: float, alpha: float) -> str:
    """Return the conclusion about `model`, a phrase from `DESCRIPTIONS`."""
    names = curves.variables
    subject = f"how {quoted(names.response_label)} varies over {quoted(names.time)} within subjects"
    return conclude(
        p_value,
        alpha,
        rejected=f"There is evidence that {model} does not describe {subject}",
        retained=f"This test found no clear evidence against {model} as a model of {subject}, "
        "which does not show that the model is right",
    )


def polynomial_report(
    curves: Curves, name: NullName, covariance: Matrix, noise_variance: float
) -> CovarianceNullFit:
    """Expand random coefficients of powers of the inner time in powers of the user's."""
    q, centre, half = len(covariance), curves.time_centre, curves.time_half_range
    change = np.zeros((q, q))
    with np.errstate(all="ignore"):
        for low, high in zip(*np.triu_indices(q), strict=True):
            change[low, high] = comb(high, low) * (-centre / half) ** (high - low) / half**low
        root = change @ covariance_root(covariance)
        effects = root @ root.T
    if not np.isfinite(effects).all():
        raise DataError(
            "out_of_range",
            f"In the units of {quoted(curves.variables.time)} the variances of the subjects' "
            "effects are too large to report. Multiply that column by a power of ten.",
            "columns.time",
        )
    return CovarianceNullFit(
        name=name,
        intercept_variance=effects[0, 0],
        slope_variance=effects[1, 1] if q > 1 else None,
        covariance=effects[0, 1] if q > 1 else None,
        effects_covariance=effects.tolist(),
        noise_variance=noise_variance,
    )


def null_table(fit: CovarianceNullFit) -> Grid:
    fitted = fit.model_dump(exclude={"name", "effects_covariance"}, exclude_none=True)
    return Grid(
        title=f"The fitted null model: {DESCRIPTIONS[fit.name]}",
        header=["parameter", "estimate"],
        rows=[[name.replace("_", " "), value] for name, value in fitted.items()],
    )


def spaced_places(curves: Curves, most: int = MAP_POINTS) -> Indices:
    """Return the places in `curves.grid` of up to `most` times, about evenly spaced."""
    if len(curves.grid) <= most:
        return np.arange(len(curves.grid))
    return np.unique(_nearest(curves.scaled_grid, np.linspace(-1, 1, most)))


def pair_counts(curves: Curves, times: Vector) -> Indices:
    """Count the pairs of one curve's rows that lie nearest to each pair of inner times."""
    cells = curves.curve, _nearest(times, curves.scaled_time)
    visits = sparse.csr_array(
        (np.ones(curves.n_rows, np.intp), cells), (curves.n_curves, len(times))
    )
    counts: Indices = (visits.T @ visits).toarray() - np.diag(visits.sum(axis=0))
    return counts


def where_seen(surface: Matrix, pairs: Indices) -> Cells:
    cells = surface.astype(object)
    cells[pairs == 0] = None
    rows: Cells = cells.tolist()
    return rows


def surfaces_at(
    times: Vector, null: Matrix, alternative: Matrix, pairs: Indices
) -> CovarianceSurfaces:
    """Gather both surfaces at the user's `times`, blank where no pair was seen."""
    return CovarianceSurfaces(
        times=times.tolist(),
        null=where_seen(null, pairs),
        alternative=where_seen(alternative, pairs),
        difference=where_seen(alternative - null, pairs),
        pairs=pairs.tolist(),
    )


def time_map(
    title: str,
    times: list[float],
    values: Sequence[Sequence[float | None]],
    names: Variables,
    *,
    limits: tuple[float, float],
    signed: bool = False,
    label: str | None = None,
) -> MapPanel:
    """Return a map over pairs of times, by default of a covariance."""
    return MapPanel(
        title=title,
        x=times,
        y=times,
        values=values,
        x_label=names.time_label,
        y_label=names.time_label,
        value_label=label or f"covariance of {names.response_label}",
        scale="diverging" if signed else "sequential",
        limits=limits if limits[0] < limits[1] else None,
        gap_label="no pairs",
    )


def surfaces_figure(
    surfaces: CovarianceSurfaces, names: Variables, alternative: str = "Smooth estimate"
) -> Figure:
    both = np.array([surfaces.null, surfaces.alternative], dtype=float)
    # A few thinly seen cells can hold wild estimates, which must not set the colours.
    low, high = np.nanquantile(both, [0.01, 0.99]).tolist()
    reach = float(np.nanquantile(np.abs(both[1] - both[0]), 0.98))
    times = surfaces.times
    return Figure(
        title="The model's covariance beside the data's",
        caption="Each map gives the covariance between one subject's values at two times. The "
        "last is the data's less the model's. It is least certain where few subjects were seen at "
        "both times, which is usually in the corners.",
        panels=[
            time_map("Null model", times, surfaces.null, names, limits=(low, high)),
            time_map(alternative, times, surfaces.alternative, names, limits=(low, high)),
            time_map(
                "Difference", times, surfaces.difference, names, limits=(-reach, reach), signed=True
            ),
        ],
    )


def _nearest(choices: Vector, times: Vector) -> Indices:
    return np.searchsorted((choices[1:] + choices[:-1]) / 2 + NUDGE, times)
