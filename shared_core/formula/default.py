"""The usual model for a design, and the times at which its groups are compared."""

import math

import numpy as np

from shared_core.data.curves import Curves
from shared_core.data.terms import Term
from shared_core.formula.frame import Frame
from shared_core.formula.grammar import backticked
from shared_core.model.covariance.noise import MAX_VISITS

MAX_COMPARED_VISITS = 30
ROWS_A_VISIT = 5
MIN_ROUND_TIMES = 3
# A curve of this many rows gets the larger of the two splines.
LONG_CURVE, SPLINES = 20, (3, 5)
# A level gets random slopes or splines only with this many units.
ENOUGH_UNITS = 10


def has_visits(curves: Curves, most: int) -> bool:
    """Whether the subjects share at most so many times, even if most of them leave early."""
    count = len(curves.grid)
    return count <= most and (curves.design == "common" or curves.n_rows >= ROWS_A_VISIT * count)


def usual_formula(curves: Curves) -> str:
    """Return group by visit with `us` on a few shared visits, and else a spline for each group."""
    names = curves.variables
    parts = [usual_mean(curves), *([] if names.link else _usual_covariance(curves))]
    return f"{backticked(names.response)} ~ {' + '.join(parts)}"


def usual_mean(curves: Curves) -> str:
    """Return the usual formula's fixed terms, covariates included."""
    frame, names = Frame(curves), curves.variables
    factors = [_factor(frame, names.group)] if names.group and curves.group_labels[1:] else []
    if len(curves.grid) > 1:
        factors.append(_factor(frame, names.time) if fills_visits(curves) else _spline(curves))
    covariates = [_term(frame, term) for term in curves.terms]
    return " + ".join(filter(None, [*covariates, " * ".join(factors)])) or "1"


def usual_times(curves: Curves) -> list[float]:
    """Return the visits, or a few round times within the span that all groups have."""
    if has_visits(curves, MAX_COMPARED_VISITS):
        return list(curves.grid.tolist())
    spans = [curves.time[curves.group == group] for group in np.unique(curves.group)]
    low, high = max(map(min, spans)), min(map(max, spans))
    if low >= high:
        low, high = curves.grid[[0, -1]]
    power = math.ceil(math.log10(high - low))
    for step in (digit * 10.0**k for k in range(power, power - 3, -1) for digit in (5, 2, 1)):
        counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
        if len(counts) >= MIN_ROUND_TIMES:
            break
    times = [float(np.clip(float(f"{count * step:.15g}"), low, high)) for count in counts]
    return sorted({*times, *([float(high)] if curves.design == "common" else [])})


def _factor(frame: Frame, name: str) -> str:
    return backticked(name) if frame.column(name).levels else f"factor({backticked(name)})"


def as_number(frame: Frame, name: str) -> str:
    is_label = frame.is_time(name) and frame.time_labels
    return f"as.numeric({backticked(name)})" if is_label else backticked(name)


def _term(frame: Frame, term: Term) -> str:
    def part(name: str, power: int) -> str:
        if name == frame.curves.variables.group and power == 1:
            return _factor(frame, name)
        return f"I({backticked(name)}^{power})" if power > 1 else as_number(frame, name)

    return ":".join(part(name, power) for name, power in term.parts)


def fills_visits(curves: Curves, most: int = MAX_VISITS) -> bool:
    """Whether every group has rows at each of a few visits, and some to spare."""
    groups, count = curves.n_groups, len(curves.grid)
    if not has_visits(curves, most):
        return False
    cells = np.bincount(curves.group * count + curves.grid_index, minlength=groups * count)
    return bool(cells.all() and curves.n_rows >= 2 * len(cells))


def _spline_size(curves: Curves) -> int:
    fewest = min(len(np.unique(curves.time[curves.group == g])) for g in np.unique(curves.group))
    wanted = SPLINES[bool(np.median(curves.sizes) >= LONG_CURVE)]
    return max(1, min(wanted, fewest - 2))


def _spline(curves: Curves) -> str:
    size, time = _spline_size(curves), curves.variables.time
    return f"ns({backticked(time)}, {size})" if size > 1 else as_number(Frame(curves), time)


def _usual_covariance(curves: Curves) -> list[str]:
    names, line = curves.variables, as_number(Frame(curves), curves.variables.time)
    own = backticked(names.subject)
    if curves.n_subjects < curves.n_curves:
        own += f":{backticked(str(names.group))}"
    rows = np.median(
        curves.sizes - np.bincount(curves.curve[curves.repeats_a_time], None, curves.n_curves)
    )
    parts = []
    if curves.n_clusters < curves.n_curves:
        shared = line if curves.n_clusters >= ENOUGH_UNITS and rows > 2 else "1"
        parts.append(f"({shared} | {backticked(names.cluster or names.subject)})")
    if curves.sizes.max() == 1:
        return parts
    if fills_visits(curves) and carries_unstructured(curves):
        return [*parts, f"us({backticked(names.time)} | {own})"]
    is_rich = curves.n_curves >= ENOUGH_UNITS and rows > _spline_size(curves) + 1
    return [*parts, f"({_spline(curves) if is_rich else line if rows > 2 else 1} | {own})"]


def carries_unstructured(curves: Curves) -> bool:
    """Whether each pair of visits has enough subjects for the likelihood to have a maximum."""
    if not has_visits(curves, MAX_VISITS):
        return False
    seen = ~np.isnan(curves.as_matrix(curves.response))
    needed = len(curves.grid) + curves.n_groups + len(curves.terms) + 2
    return not len(curves.repeats_a_time) and (1.0 * seen.T @ seen).min() >= needed
