"""The picture of the data itself: some of the curves, and their mean."""

import numpy as np

from shared_core.base.arrays import Indices, Mask
from shared_core.base.plots import MAX_DOTS, Bounds, Figure, LinePanel, Series
from shared_core.data.curves import Curves
from shared_core.model.thin_plate import ThinPlateSmoother

MAX_CURVES = 60
MAX_POINTS = 100
MAX_GROUPS = 8
SPLINE_DIMENSION = 20
MAX_BINS = 12


def data_figure(curves: Curves) -> Figure:
    """Return a figure that holds no subject's label, and is as small for any amount of data."""
    names = curves.variables
    by_group = 1 < len(curves.group_labels) <= MAX_GROUPS
    labels = curves.group_labels if by_group else ("mean",)
    group = curves.group_of_curve if by_group else np.zeros(curves.n_curves, np.intp)
    mean_of = _pooled if names.link else _mean
    means, shown = [], []
    for level, label in enumerate(labels):
        members = np.flatnonzero(group == level)
        if len(members):
            means.append(mean_of(curves, group[curves.curve] == level, label))
            room = MAX_CURVES if curves.n_curves <= MAX_CURVES else MAX_CURVES // len(labels)
            chosen = members[_spread(len(members), room)]
            shown += [_curve(curves, curve, label if by_group else "") for curve in chosen]
    some = "all" if len(shown) == curves.n_curves else f"{len(shown)} of the"
    whose = f"each level of {names.group}" if by_group else "all of them"
    caption = (
        f"The thin lines are {some} {curves.n_curves:,} curves. A thick line is the "
        f"{'rate' if names.link else 'smoothed mean'} of {whose}, among those seen at each time."
    )
    if names.family == "binomial":
        # Lines that jump between 0 and 1 would hide the risks and show nothing.
        shown = []
        caption = "A line is the share of those seen at each time who had the event."
    if names.link and len(curves.grid) > MAX_BINS:
        caption += " Neighbouring times are pooled."
    if curves.censoring is not None:
        caption += (
            " A triangle is a limit, and points to where the value lies. The lines take such "
            "values at their limits, and so understate how far the means go."
        )
    panel = LinePanel(
        series=means,
        background=shown,
        bounds=_bounds(curves),
        reference=0.0 if names.link else None,
        x_label=names.time_label,
        y_label=names.mean_label,
    )
    return Figure(title="The curves", caption=caption, panels=[panel])


def _bounds(curves: Curves) -> Bounds | None:
    if curves.censoring is None:
        return None
    points = np.column_stack([curves.time, curves.response, curves.censoring])
    points = np.unique(points[curves.censoring != 0], axis=0)
    x, y, side = points[_spread(len(points), MAX_DOTS)].T.tolist()
    return Bounds(x=x, y=y, side=side)


def _spread(count: int, most: int) -> Indices:
    """Return up to `most` evenly spaced places among `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def _curve(curves: Curves, curve: int, label: str) -> Series:
    rows = curves.starts[curve] + _spread(curves.sizes[curve], MAX_POINTS)
    at_risk = 1.0 if curves.exposure is None else curves.exposure[rows]
    return Series.of(label, curves.time[rows], curves.response[rows] / at_risk)


def _pooled(curves: Curves, rows: Mask, label: str) -> Series:
    """Return events over rows, or over the time at risk. A smooth could leave their range."""
    time = curves.time[rows]
    grid, index = np.unique(time, return_inverse=True)
    if len(grid) > MAX_BINS:
        bins = np.searchsorted(np.sort(time), time) * MAX_BINS // len(time)
        index = np.unique(bins, return_inverse=True)[1]
    counts = np.bincount(index)
    at_risk = counts if curves.exposure is None else np.bincount(index, curves.exposure[rows])
    events = np.bincount(index, curves.response[rows])
    return Series.of(label, np.bincount(index, time) / counts, events / at_risk)


def _mean(curves: Curves, rows: Mask, label: str) -> Series:
    time, response = curves.scaled_time[rows], curves.response[rows]
    grid, index = np.unique(time, return_inverse=True)
    if len(grid) > MAX_POINTS:
        bins = np.round((time - grid[0]) / np.ptp(grid) * (MAX_POINTS - 1))
        index = np.unique(bins, return_inverse=True)[1]
    counts = np.bincount(index)
    grid, mean = np.bincount(index, time) / counts, np.bincount(index, response) / counts
    # A handful of times needs no smoothing.
    if len(grid) > 5 and response.std() > 0:
        smoother = ThinPlateSmoother(grid, index, SPLINE_DIMENSION)
        centre, scale = response.mean(), response.std()
        mean = centre + scale * smoother.grid_basis @ smoother.smooth((response - centre) / scale)
    return Series.of(label, curves.user_time(grid), mean)
