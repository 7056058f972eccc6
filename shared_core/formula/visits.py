"""The visits of an error term such as `ar1(visit | id)`, in the order in which lags count them."""

from collections.abc import Iterator

import numpy as np

from shared_core.base.arrays import Indices, Vector
from shared_core.base.errors import quoted
from shared_core.base.schema import Notice
from shared_core.data.curves import Curves
from shared_core.data.terms import Variable
from shared_core.formula.coding import coding_of
from shared_core.formula.frame import Frame
from shared_core.formula.grammar import ErrorPart, formula_error
from shared_core.model.matrix import ModelMatrix

MAX_VISITS = 100
# In these structures the order of the visits plays no part.
_UNORDERED = ("us", "cs", "csh")
# A few visits out of order are slips in their dates. More mean that the labels are not visits.
_MAX_BACKWARD_SHARE = 0.1


def visits_of(part: ErrorPart, frame: Frame) -> tuple[Indices, tuple[str, ...]]:
    """Return each row's visit, and the visits' names.

    Numbers keep their own order. Labels follow time, whatever their spelling or reference level.
    """
    curves, coding = frame.curves, coding_of(part.over, frame).as_factor()
    visit, count = coding.codes, len(coding.suffixes)
    if frame.is_time(part.over.column):
        visit = curves.grid_index
    elif frame.column(part.over.column).levels and count <= MAX_VISITS:
        timed = _in_time_order(visit, count, curves)
        if timed is None and part.kind not in _UNORDERED:
            raise formula_error(
                "invalid_term",
                f"{quoted(part.text)} counts lags in the order of time, but subjects pass through "
                f"the levels of {quoted(part.over.column)} in different orders. Name a column "
                f"that numbers the visits, or {quoted(curves.variables.time)}.",
            )
        visit = visit if timed is None else timed
    codes = coding.codes[np.unique(visit, return_index=True)[1]]
    return visit, tuple(coding.suffixes[code] for code in codes)


def _in_time_order(visit: Indices, count: int, curves: Curves) -> Indices | None:
    """Renumber the visits by their times, or return None if subjects differ in their order.

    The times are fitted to steps within curves, so staggered entry and dropout do not bias them.
    """
    steps = np.flatnonzero((np.diff(curves.curve) == 0) & (np.diff(curves.time) > 0))
    if not len(steps):
        return visit
    first, second, gaps = visit[steps], visit[steps + 1], np.diff(curves.time)[steps]
    links = np.bincount(first * count + second, minlength=count**2).reshape(count, count)
    laplacian = np.diag((links + links.T).sum(axis=0)) - links - links.T
    # A faint pull towards its mean time places a visit that no step reaches.
    pull, means = 1e-6, _mean_times(visit, curves.time - curves.time.mean())
    totals = np.bincount(second, gaps, count) - np.bincount(first, gaps, count)
    times = np.linalg.solve(laplacian + pull * np.eye(count), totals + pull * means)
    rank = np.argsort(np.argsort(times, kind="stable"))
    return rank[visit] if np.mean(rank[second] < rank[first]) <= _MAX_BACKWARD_SHARE else None


def _mean_times(visit: Indices, time: Vector) -> Vector:
    return np.bincount(visit, time) / np.bincount(visit)


def empty_visit_notices(part: ErrorPart | None, frame: Frame) -> Iterator[Notice]:
    """Warn where lags close up over a visit that is in the table, but has no usable row."""
    curves = frame.curves
    if part is None or part.kind in (*_UNORDERED, "sp_exp") or not len(curves.empty_times):
        return
    visit, labels = visits_of(part, frame)
    times, sizes = _mean_times(visit, curves.time), np.bincount(visit)
    for k in range(len(labels) - 1):
        # Rows that were merely missed at one of the two visits lie near that visit's time.
        margin = 0 if frame.is_time(part.over.column) else (times[k + 1] - times[k]) / 4
        start = max(times[k] + margin, np.quantile(curves.time[visit == k], 0.95))
        end = min(times[k + 1] - margin, np.quantile(curves.time[visit == k + 1], 0.05))
        between = np.sum((curves.empty_times > start) & (curves.empty_times < end))
        if between >= max(2, min(sizes[k : k + 2]) / 4):
            yield Notice(
                code="empty_visit",
                message=f"A visit between {quoted(labels[k])} and {quoted(labels[k + 1])} has no "
                f"usable row, so {quoted(part.text)} takes those two as one lag apart. For lags "
                "in time, use sp_exp.",
            )


def linear_visit(part: ErrorPart | None, fixed: ModelMatrix, frame: Frame) -> Variable | None:
    """Return the visit or the time, if the errors go by visit but the mean is a line in it."""
    if part is None or part.kind == "sp_exp":
        return None
    own = {frame.resolved(part.over.column), frame.curves.variables.time}
    used = {v: c for v, c in fixed.codings.items() if frame.resolved(v.column) in own}
    if len(used) != 1:
        return None
    ((variable, coding),) = used.items()
    is_line = variable.function is None and coding.is_number and coding.codes.max() > 1
    return variable if is_line else None
