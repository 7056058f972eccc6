"""Maps over pairs of times, which show where the data leaves the null covariance."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.base.plots import Figure, MapPanel
from shared_core.base.schema import Output
from shared_core.data.curves import Curves, Variables

MAP_POINTS = 30
# Sends a time that lies halfway between two others the same way in any unit.
NUDGE = 1e-11

Cells = list[list[float | None]]


class CovarianceSurfaces(Output):
    """Covariances between pairs of `times`. A cell is null where no subject gave such a pair."""

    times: list[float]
    null: list[list[float | None]]
    """The fitted null covariance, put through the same smoother as the data."""
    alternative: list[list[float | None]]
    """The smooth estimate, which assumes no form."""
    difference: list[list[float | None]]
    """`alternative` less `null`."""
    pairs: list[list[int]]
    """How many pairs of one subject's rows lie nearest to each cell."""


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
