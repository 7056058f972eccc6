"""Lay a model's rows out on a common grid of visits, and fit it at each time."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from shared_core.base.arrays import Array, Indices, Mask, Matrix, Vector
from shared_core.base.errors import DataError, quoted
from shared_core.base.schema import Notice
from shared_core.data.assemble import select_rows
from shared_core.data.curves import Curves
from shared_core.model.orthonormal import COLLINEAR


@dataclass(frozen=True, eq=False)
class Visits:
    """Values by time and curve, zero in the gaps. `curves` holds the rows that they came from.

    `seen` and `response` have shape (times, curves), and `columns` (times, curves, columns).
    `binned` holds every row that was given, at its bin's time.
    """

    curves: Curves
    binned: Curves
    times: Vector
    seen: Mask
    response: Matrix
    columns: Array
    merged_rows: int
    warnings: tuple[Notice, ...]

    @property
    def intercept(self) -> Array:
        return self.seen[:, :, None].astype(float)


def lay_out(curves: Curves, columns: Matrix, bin_width: float | None) -> Visits:
    """Return the visits. Rows of one curve in one bin are averaged, which keeps a linear model."""
    slot = curves.grid_index if bin_width is None else _bins(curves.time, bin_width)
    is_first = (np.diff(curves.curve, prepend=-1) != 0) | (np.diff(slot, prepend=-1) != 0)
    heads = np.flatnonzero(is_first)
    counts = np.bincount(slot[heads])
    # A long tail of dropout empties a grid, and yet most rows lie at well-attended times.
    well_attended = counts[counts > curves.n_curves / 2].sum()
    if counts.mean() <= curves.n_curves / 2 and well_attended <= len(heads) / 2:
        raise _irregular(curves, len(heads), len(counts), bin_width)
    usable = counts > columns.shape[1] + 1
    if not usable.any():
        raise DataError(
            "too_few_subjects",
            f"The model has {columns.shape[1] + 1} columns with its intercept, and no time has "
            "more subjects than that. Use fewer terms.",
            "columns.covariates",
        )
    if usable.sum() * curves.n_curves > 4 * len(heads) + 1_000_000:
        raise _irregular(curves, len(heads), len(counts), bin_width)

    sizes = np.diff(heads, append=curves.n_rows)
    values = np.column_stack([curves.response, columns])
    means = np.add.reduceat(values, heads, axis=0) / sizes[:, None]
    kept = usable[slot[heads]]
    time_index = (np.cumsum(usable) - 1)[slot[heads[kept]]]
    present, curve_index = np.unique(curves.curve[heads[kept]], return_inverse=True)
    table = np.zeros((int(usable.sum()), len(present), values.shape[1]))
    seen = np.zeros(table.shape[:2], bool)
    table[time_index, curve_index], seen[time_index, curve_index] = means[kept], True

    times = curves.grid if bin_width is None else np.bincount(slot, curves.time) / np.bincount(slot)
    merged, warnings = curves.n_rows - len(heads), []
    if bin_width is not None:
        warnings.append(_binned_notice(bin_width, len(counts), merged))
        curves = replace(curves, time=times[slot])
    used = curves
    if not usable.all():
        warnings.append(_thin_notice(times[~usable]))
        used = select_rows(curves, usable[slot])
    return Visits(
        used, curves, times[usable], seen, table[:, :, 0], table[:, :, 1:], merged, tuple(warnings)
    )


def bases_by_time(design: Array) -> Array:
    """Orthonormalise shape (times, curves, columns) at each time, in the order of the columns.

    A column that the earlier ones determine at some time is zero there.
    """
    basis = np.zeros((len(design), design.shape[2], design.shape[1]))
    for index in range(design.shape[2]):
        column, earlier = design[:, None, :, index], basis[:, :index]
        rest = column
        for _ in range(2):
            rest = rest - (rest @ earlier.mT) @ earlier
        left = np.linalg.norm(rest, axis=2, keepdims=True)
        is_new = left > COLLINEAR * np.linalg.norm(column, axis=2, keepdims=True)
        np.divide(rest, left, out=basis[:, index : index + 1], where=is_new)
    return basis.mT


def ranks(basis: Array) -> Indices:
    """Return the number of columns that are not zero at each time."""
    counts: Indices = basis.any(axis=1).sum(axis=1)
    return counts


def residuals(response: Matrix, basis: Array) -> Matrix:
    """Return what least squares at each time leaves of the response."""
    rest: Matrix = response - (basis @ (basis.mT @ response[:, :, None]))[:, :, 0]
    return rest


def pointwise_estimates(visits: Visits, weights: Matrix, level: float) -> tuple[Matrix, Matrix]:
    """Return the paper's estimates and their intervals' half widths, shape (times, weights).

    The `weights` are on the intercept and the columns. What a time does not determine is NaN.
    """
    design = np.concatenate([visits.intercept, visits.columns], axis=2)
    basis = bases_by_time(design)
    degrees = visits.seen.sum(axis=1) - ranks(basis)
    left = residuals(visits.response, basis)
    variance = np.square(left).sum(axis=1) / degrees
    lengths = np.linalg.norm(design, axis=1)
    lengths[lengths == 0] = 1
    triangle = basis.mT @ design / lengths[:, None, :]
    inverse = np.linalg.pinv(triangle, rcond=1e-14)
    rows = weights / lengths[:, None]
    outside = np.linalg.norm(rows - rows @ inverse @ triangle, axis=2)
    determined = outside <= 1e-3 * np.linalg.norm(rows, axis=2)
    estimates = (rows @ inverse @ (basis.mT @ visits.response[:, :, None]))[:, :, 0]
    errors = np.sqrt(variance[:, None]) * np.linalg.norm(rows @ inverse, axis=2)
    margins = stdtrit(degrees, (1 + level) / 2)[:, None] * errors
    return np.where(determined, estimates, np.nan), np.where(determined, margins, np.nan)


def _bins(time: Vector, width: float) -> Indices:
    """Number the occupied bins. Their centres go where the times bunch, whatever the origin."""
    if np.ptp(time) > 1e9 * width:
        raise DataError(
            "bin_width_too_small",
            f"A bin_width of {width:g} is tiny beside the range of the times, {np.ptp(time):g}. "
            "Give the planned gap between visits, in the units of time.",
            "options.bin_width",
        )
    position = (time - time.min()) / width
    pull = np.mean(np.exp(2j * np.pi * position))
    # Times that do not bunch start the first bin.
    shift = 0.5 - np.angle(pull) / (2 * np.pi) if abs(pull) > 0.1 else 0.0
    return np.unique(np.floor(position + shift + 1e-7), return_inverse=True)[1]


def _irregular(curves: Curves, cells: int, times: int, bin_width: float | None) -> DataError:
    way_out = "Set bin_width to the planned gap between visits"
    return DataError(
        "irregular_design",
        f"The quasi F-test needs visits on a common grid, but column "
        f"{quoted(curves.variables.time)} has {times:,} distinct times, and the average subject "
        f"was seen at {cells / curves.n_curves:.1f} of them. "
        f"{way_out if bin_width is None else 'Widen bin_width'}, or use covariate-score, which "
        "takes any times.",
        "options.bin_width",
    )


def _binned_notice(width: float, bins: int, merged: int) -> Notice:
    return Notice(
        code="times_binned",
        message=f"The times were put into {bins:,} bins of width {width:g}, and {merged:,} rows "
        "were merged with another of the same subject and bin. Change within a bin counts as "
        "noise; covariate-score needs no bins.",
    )


def _thin_notice(times: Vector) -> Notice:
    shown = ", ".join(f"{time:g}" for time in times[:8]) + (", …" if len(times) > 8 else "")
    return Notice(
        code="times_dropped",
        message=f"{len(times):,} of the times ({shown}) have too few subjects to fit the model "
        "and were left out. Set bin_width to merge them with their neighbours.",
    )
