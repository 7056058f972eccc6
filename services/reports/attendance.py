"""Who is still seen over time, and what that does to the mean of those who are."""

from dataclasses import replace

import numpy as np

from services.reports.data_figure import MAX_GROUPS, MAX_POINTS
from services.reports.numbers import number_text
from shared_core.base.errors import DataError
from shared_core.base.plots import Figure, Grid, LinePanel, Panel, Series
from shared_core.data.attendance import Attendance
from shared_core.data.curves import Curves, Variables
from shared_core.framework.results import Summary
from shared_core.inference.diagnostics import Diagnostics
from shared_core.methods.mean.estimates import Estimates
from shared_core.methods.mean.model import MeanModel
from shared_core.methods.mean.question import MeanOptions

# Up to this many shared times each has its own mean. Others share a few knots.
MAX_VISITS = 14
KNOTS = 5
MUCH_DROPOUT = 0.1


def attendance_table(attendance: Attendance, names: Variables) -> Grid:
    start, end = (_when(names, time) for time in (attendance.start, attendance.end))
    return Grid(
        title="Who is seen at the start and at the end",
        header=[names.group or "Group", "Subjects", f"Seen by {start}", f"Still seen at {end}"],
        rows=[[g.label or "all", g.subjects, g.at_start, g.at_end] for g in attendance.groups],
    )


def _when(names: Variables, time: float) -> str:
    return names.visit_at(time) or f"{names.time_label} {number_text(time, 3)}"


def _has_visits(curves: Curves) -> bool:
    return curves.design == "common" and len(curves.grid) <= MAX_VISITS


def attendance_figure(curves: Curves) -> Figure | None:
    """Return None if no visit is missed or the counts never change."""
    if curves.filled_share == 1:
        return None
    names = curves.variables
    if not 1 < len(curves.group_labels) <= MAX_GROUPS:
        curves = replace(curves, group_labels=(), group_of_curve=0 * curves.group_of_curve)
    first, last = curves.time[curves.starts], curves.time[curves.starts + curves.sizes - 1]
    times = curves.grid
    if len(times) > MAX_POINTS:
        times = np.linspace(times[0], times[-1], MAX_POINTS)
    counts, once = [], np.ones(curves.n_rows)
    once[curves.repeats_a_time] = 0
    for group, label in enumerate(curves.group_labels or ("all",)):
        own = curves.group_of_curve == group
        if _has_visits(curves):
            seen = np.bincount(curves.grid_index, once * own[curves.curve])
        else:
            entered = np.searchsorted(np.sort(first[own]), times, "right")
            seen = entered - np.searchsorted(np.sort(last[own]), times)
        counts.append(Series.of(label, times, seen.astype(float)))
    if all(len(set(series.y)) == 1 for series in counts):
        return None
    parted = _parting(curves)
    panels: list[Panel] = [
        LinePanel(
            title="Subjects" if parted else "",
            series=counts,
            reference=0.0,
            x_label=names.time_label,
            y_label="subjects",
        )
    ]
    caption = "A subject counts from the first visit to the last."
    if _has_visits(curves):
        caption = "The subjects who have a value at each visit."
    if parted:
        panels += parted[0]
        caption += parted[1]
    return Figure(title="Who is still seen", caption=caption, panels=panels)


def _parting(curves: Curves) -> tuple[list[LinePanel], str] | None:
    """Compare the two means, if visits follow the values and that moves one by a standard error."""
    has_plain_mean = not curves.variables.link and curves.censoring is None
    if not has_plain_mean or not Diagnostics(curves).informative_dropout:
        return None
    # The mean of those seen is not adjusted for covariates, so neither is the other.
    knots, names = MAX_VISITS if _has_visits(curves) else KNOTS, curves.variables
    model = MeanModel.of(replace(curves, terms=()), 1, knots)
    try:
        means = Estimates.of(model.curves, MeanOptions()).means
    except (DataError, np.linalg.LinAlgError):
        return None
    plain = (model.span.basis @ model.span.coordinates(curves.response)).reshape(len(means), -1)
    axes = {"x_label": names.time_label, "y_label": names.response_label}
    panels, gaps = [], []
    for mean, coefficients in zip(means, plain, strict=True):
        if (known := mean.curve.known).any():
            times, values = mean.curve.times[known], mean.curve.values[known]
            observed = model.basis(curves.scale_time(times)) @ coefficients
            lines = [
                Series.of("estimated", times, values),
                Series.of("of those seen", times, observed),
            ]
            title = f"Mean in {names.group} {mean.label}" if curves.group_labels else "Mean"
            panels.append(LinePanel(title=title, series=lines, **axes))
            errors = np.abs(observed - values) / mean.curve.se[known]
            at = int(errors.argmax())
            gaps.append((errors[at], observed[at] - values[at], times[at], mean.label))
    errors_apart, gap, time, label = max(gaps, default=(0.0, 0.0, 0.0, ""))
    if errors_apart < 1:
        return None
    whose = f" in {names.group} {label}" if curves.group_labels else ""
    words = (
        f" Whether and when a subject returns depends on earlier values, so the mean of those seen "
        f"parts from the estimated mean of all who started. At {_when(names, time)}"
        f"{whose} it lies {abs(gap):.2g} {'above' if gap > 0 else 'below'}. The estimate "
        "takes those who left to go on like others with the same earlier values. The robust tests "
        "judge that mean, and not the mean of those seen."
    )
    return panels, words


def sensitivity_note(result: Summary) -> str:
    """Point to `dropout-sensitivity`, if many left a trial that it could take."""
    sample, names = result.sample, result.variables
    groups = sample.attendance.groups if sample.attendance else []
    is_parallel = len(groups) > 1 and sum(each.subjects for each in groups) == sample.subjects
    share = 1 - sum(each.at_end for each in groups) / sample.subjects
    is_plain = not (names.link or names.cluster or any(dict(sample.censored or {}).values()))
    if not (is_parallel and is_plain and share >= MUCH_DROPOUT):
        return ""
    return (
        f" {share:.0%} of the subjects are not seen at the end, and these effects take their "
        "values as missing at random. At shared visits, the test dropout-sensitivity shows how far "
        "the finding depends on that."
    )
