"""Where a check finds the model to fail, in words and in a figure."""

import math
from typing import Literal

import numpy as np

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.base.errors import quoted
from shared_core.base.plots import Figure, LinePanel, Series
from shared_core.data.curves import Curves, Variables
from shared_core.data.terms import Terms
from shared_core.formula.default import as_number, carries_unstructured
from shared_core.formula.design import Design
from shared_core.formula.grammar import MAX_SPLINES, backticked
from shared_core.framework.surfaces import time_map, where_seen
from shared_core.inference.effects import time_in_words

Fault = Literal["line", "bend", "serial", "variances", "cluster", "other"]

# The colours of a map span at least this many standard errors, so that chance alone looks pale.
MIN_Z_RANGE = 4.0


def trend_in_words(
    design: Design, group: Indices, times: Vector, gaps: Vector, errors: Vector
) -> str:
    curves = design.curves
    names, cell = curves.variables, int(np.argmax((np.abs(gaps) / (errors + 1e-300)).round(6)))
    whose = f" of {quoted(curves.group_labels[group[cell]])}" if curves.group_labels else ""
    column, size = backticked(names.time), max(4, 2 * _time_size(design, [design.formula.fixed]))
    size = min(size, MAX_SPLINES)
    richer = f"factor({column})" if len(curves.grid) <= size + 1 else f"ns({column}, {size})"
    return (
        f"The {names.link or 'mean'}{whose} lies {abs(gaps[cell]):.2g} "
        f"{'above' if gaps[cell] > 0 else 'below'} the model's near {_near(curves, times[cell])}. "
        f"Try a richer trend, such as {quoted(richer)}{' for each group' if whose else ''}."
    )


def trend_figure(
    design: Design, group: Indices, times: Vector, gaps: Vector, errors: Vector
) -> Figure:
    names, labels = design.curves.variables, design.curves.group_labels or ("departure",)
    series = [
        Series.of(label, times[own], gaps[own], 2 * errors[own])
        for index, label in enumerate(labels)
        if (own := group == index).any()
    ]
    return Figure(
        title="Where the mean leaves the model",
        caption="The estimated mean less the model's, with two standard errors on each side. If "
        "the trend is right, about one interval in twenty misses zero.",
        panels=[
            LinePanel(
                series=series,
                x_label=names.time_label,
                y_label=f"{names.linear_label}, less the model",
                style="points",
                joined=True,
                reference=0.0,
            )
        ],
    )


def covariance_in_words(
    design: Design, fault: Fault, times: Vector, gaps: Matrix, z: Matrix
) -> str:
    names = design.curves.variables
    if fault == "cluster":
        unit = names.cluster or names.subject
        return (
            f"Curves with the same {quoted(unit)} go together more or less than it allows. Try "
            f"{quoted(f'(1 | {backticked(unit)})')} as well."
        )
    row, column = np.unravel_index(np.argmax(np.triu(np.abs(z)).round(6)), z.shape)
    first, second = (_near(design.curves, times[k]) for k in (row, column))
    what = f"variance at {first}" if row == column else f"covariance between {first} and {second}"
    way = "larger" if gaps[row, column] > 0 else "smaller"
    return (
        f"The {what} is about {abs(gaps[row, column]):.2g} {way} than the model's. "
        f"Try {_remedy(design, fault)}."
    )


def covariance_figure(names: Variables, times: Vector, z: Matrix, pairs: Indices) -> Figure:
    reach = max(MIN_Z_RANGE, float(np.abs(z[pairs > 0]).max()))
    cells, limits = where_seen(z, pairs), (-reach, reach)
    return Figure(
        title="Where the covariance leaves the model",
        caption="The data's covariance between two times less the model's, in standard errors. The "
        "diagonal holds the variances. Chance alone gives values up to about 3 somewhere.",
        panels=[
            time_map(
                "",
                times.tolist(),
                cells,
                names,
                limits=limits,
                signed=True,
                label="standard errors",
            )
        ],
    )


def _remedy(design: Design, fault: Fault) -> str:
    curves, formula = design.curves, design.formula
    inner = [each for each in formula.groupings if each not in design.nesting.outer]
    unit = ":".join(map(backticked, inner[0] if inner else [curves.variables.subject]))
    time, number = backticked(curves.variables.time), as_number(design.frame, curves.variables.time)
    free = quoted(f"us({time} | {unit})") if carries_unstructured(design.units) else ""
    takes_serial = not formula.errors and not len(design.units.repeats_a_time)
    if fault == "line" or not inner:
        first = f"a random intercept and slope, {quoted(f'({number} | {unit})')}"
    elif fault == "serial" and takes_serial:
        first = f"adding serial correlation, {quoted(f'sp_exp({time} | {unit})')}"
    elif free:
        return free
    elif fault == "variances" and not curves.variables.transform and curves.response.min() > 0:
        first = "a transform of the response, such as its logarithm"
    else:
        size = max(4, 2 + _time_size(design, [part.terms for part in formula.random]))
        first = f"a richer random curve, such as {quoted(f'(ns({time}, {size}) | {unit})')}"
    return f"{first}, or else {free}" if free else first


def _time_size(design: Design, sets: list[Terms]) -> int:
    """Return the size of the largest spline or polynomial in time among these terms."""
    variables = [each for terms in sets for each in terms.variables]
    return max((each.size for each in variables if design.frame.is_time(each.column)), default=0)


def _near(curves: Curves, time: float) -> str:
    """Name a shared visit as it is, and any other time to about three digits of their span."""
    if curves.design != "common" or time not in curves.grid:
        time = round(float(time), 2 - math.floor(math.log10(curves.time_half_range)))
    return time_in_words(curves.variables, time)
