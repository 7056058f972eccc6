"""Nonlinear trends. Each is a level plus a multiple of a shape that has one or two parameters.

Shapes take time on [-1, 1], and are written so that no parameter within its bounds overflows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import expit, exprel

from shared_core.base.arrays import Vector
from shared_core.data.curves import Curves

CurveName: TypeAlias = Literal["exponential", "logistic", "gompertz", "emax"]


@dataclass(frozen=True)
class NonlinearTrend:
    """`report(curves, level, multiple, parameters)` gives the values of `names` in user's units."""

    formula: str
    names: tuple[str, ...]
    shape: Callable[[Vector, Vector], Vector]
    starts: tuple[tuple[float, ...], ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    report: Callable[[Curves, float, float, Vector], tuple[float, ...]]


def _exponential(time: Vector, parameters: Vector) -> Vector:
    # (exp(r t) - 1) / r passes through the straight line at r = 0, where exp(r t) would be flat.
    # The last factor keeps a steep rise bounded.
    rate, since = parameters[0], time + 1
    return np.asarray(since * exprel(rate * since) * np.exp(-2 * max(rate, 0.0)))


def _report_exponential(
    curves: Curves, level: float, multiple: float, parameters: Vector
) -> tuple[float, ...]:
    rate = float(parameters[0]) or 1e-12
    amplitude = multiple / rate * float(np.exp(-2 * max(rate, 0.0)))
    return level - amplitude, amplitude, rate / curves.time_half_range


def _logistic(time: Vector, parameters: Vector) -> Vector:
    return np.asarray(expit(parameters[1] * (time - parameters[0])))


def _gompertz(time: Vector, parameters: Vector) -> Vector:
    return np.asarray(np.exp(-np.exp(np.minimum(-parameters[1] * (time - parameters[0]), 6.0))))


def _report_sigmoid(
    curves: Curves, level: float, multiple: float, parameters: Vector
) -> tuple[float, ...]:
    midpoint = curves.time_centre + parameters[0] * curves.time_half_range
    return level, multiple, midpoint, parameters[1] / curves.time_half_range


def _emax(time: Vector, parameters: Vector) -> Vector:
    # The parameter is the log of how far the hyperbola's pole lies before the first time.
    return np.asarray((time + 1) / (np.exp(parameters[0]) + time + 1))


def _report_emax(
    curves: Curves, level: float, multiple: float, parameters: Vector
) -> tuple[float, ...]:
    reach = float(np.exp(parameters[0])) * curves.time_half_range
    half_dose = reach - float(curves.grid[0]) or 1e-12 * reach
    gain = multiple * reach / half_dose
    return level + multiple - gain, gain, half_dose


_MIDPOINTS = (-1.5, -0.9, -0.6, -0.3, 0.0, 0.3, 0.6, 0.9, 1.5)
_RATES = (1.0, 3.0, 8.0, 20.0)
_SIGMOID_NAMES = ("baseline", "rise", "midpoint", "rate")

FAMILIES: dict[CurveName, NonlinearTrend] = {
    "exponential": NonlinearTrend(
        "asymptote + amplitude * exp(rate * (t - first t))",
        ("asymptote", "amplitude", "rate"),
        _exponential,
        tuple((sign * rate,) for sign in (-1, 1) for rate in (0.3, *_RATES)),
        (-200.0,),
        (200.0,),
        _report_exponential,
    ),
    "logistic": NonlinearTrend(
        "baseline + rise / (1 + exp(-rate * (t - midpoint)))",
        _SIGMOID_NAMES,
        _logistic,
        tuple(product(_MIDPOINTS, _RATES)),
        (-5.0, 0.1),
        (5.0, 200.0),
        _report_sigmoid,
    ),
    "gompertz": NonlinearTrend(
        "baseline + rise * exp(-exp(-rate * (t - midpoint)))",
        _SIGMOID_NAMES,
        _gompertz,
        tuple(product(_MIDPOINTS, (*_RATES, *(-rate for rate in _RATES)))),
        (-5.0, -200.0),
        (5.0, 200.0),
        _report_sigmoid,
    ),
    "emax": NonlinearTrend(
        "e0 + emax * t / (ed50 + t)",
        ("e0", "emax", "ed50"),
        _emax,
        tuple((float(power),) for power in range(-7, 4)),
        (-14.0,),
        (6.0,),
        _report_emax,
    ),
}
