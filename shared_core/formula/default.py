"""The usual model for a design, and the times at which its groups are compared."""

import math
from collections.abc import Sequence

import numpy as np

from shared_core.base.arrays import Mask
from shared_core.data.curves import Curves
from shared_core.data.terms import Term
from shared_core.formula.coding import natural_spline
from shared_core.formula.confounders import confounders
from shared_core.formula.frame import Frame
from shared_core.formula.grammar import Grouping, backticked, error_term, random_term
from shared_core.model.covariance.noise import MAX_VISITS
from shared_core.model.family import affordable_functions
from shared_core.model.matrix import MAX_CELLS, MAX_COLUMNS
from shared_core.model.span import Span, spread

MAX_COMPARED_VISITS = 30
ROWS_A_VISIT = 5
MIN_ROUND_TIMES = 3
# A curve of this many rows gets the larger of the two splines.
LONG_CURVE, SPLINES = 20, (3, 5)
# A level gets random slopes or splines only with this many units.
ENOUGH_UNITS = 10
# Curves count as complete from this share of their cells.
COMPLETE = 0.9
# Groups share a schedule if this share of the shorter one's visits is also the other's.
SHARED_VISITS = 0.75
MAX_MEAN_SPLINE, ROWS_A_SPLINE, SAMPLED_ROWS = 24, 5, 10_000
# A spline follows the mean if a richer one gains under this share of the variance, beyond AIC's.
MISFIT, AIC_PENALTY = 0.0025, 2.0


def has_visits(curves: Curves, most: int) -> bool:
    """Whether the subjects share at most so many times, even if most of them leave early."""
    count = len(curves.grid)
    return count <= most and (curves.design == "common" or curves.n_rows >= ROWS_A_VISIT * count)


def is_crossover(curves: Curves) -> bool:
    """Whether subjects change groups over time, and are never in two at once."""
    if curves.n_subjects == curves.n_curves:
        return False
    order = np.lexsort((curves.time, subject := curves.subject_of_curve[curves.curve]))
    changes = (np.diff(subject[order]) == 0) & (np.diff(curves.group[order]) != 0)
    if np.any(changes & (np.diff(curves.time[order]) == 0)):
        return False
    # On irregular times, curves that run side by side seldom tie. They take turns instead.
    is_in_turn = changes.sum() == curves.n_curves - curves.n_subjects
    return bool(is_in_turn or has_visits(curves, MAX_COMPARED_VISITS))


def is_dense(curves: Curves) -> bool:
    """Whether the curves are profiles, such as gait cycles, whose last point is like any other."""
    return len(curves.grid) >= LONG_CURVE and curves.filled_share > COMPLETE


def usual_formula(curves: Curves, *, simple: bool = False) -> str:
    """Return group by visit with `us` on a few shared visits, and else a spline for each group."""
    names = curves.variables
    parts = [*usual_outer(curves), *usual_within(curves, simple=simple)]
    return f"{backticked(names.response)} ~ {' + '.join([usual_mean(curves), *parts])}"


def usual_mean(curves: Curves) -> str:
    """Return the usual formula's fixed terms. A confounder gets the trend too."""
    frame, names = Frame(curves), curves.variables
    factors = [as_factor(frame, names.group)] if names.group and curves.group_labels[1:] else []
    factors += [usual_trend(curves)] if len(curves.grid) > 1 else []
    covariates = [_term(frame, term) for term in curves.terms]
    # A crossover compares treatments within subjects, and takes periods as a nuisance.
    design = " + ".join(factors[::-1]) if is_crossover(curves) else " * ".join(factors)
    changing = [f"{_term(frame, each)}:{factors[-1]}" for each in confounding(curves, curves.terms)]
    return " + ".join(filter(None, [*covariates, design, *changing])) or "1"


def confounding(curves: Curves, terms: Sequence[Term]) -> list[Term]:
    """Return the main effects of the `confounders`. A crossover compares within subjects."""
    main = [term for term in terms if len(term.parts) == 1]
    found = confounders(Frame(curves), {term.columns[0]: False for term in main})
    return [term for term in main if term.columns[0] in found and not is_crossover(curves)]


def usual_trend(curves: Curves, least: int = 0) -> str:
    """Return a mean for each visit, or else a spline that can follow the data.

    It has at `least` so many degrees of freedom, if the data carries them.
    """
    if shares_visits(curves):
        return as_factor(Frame(curves), curves.variables.time)
    return _spline(curves, mean_spline_size(curves, least))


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


def as_factor(frame: Frame, name: str) -> str:
    return backticked(name) if frame.column(name).levels else f"factor({backticked(name)})"


def as_number(frame: Frame, name: str) -> str:
    is_label = frame.is_time(name) and frame.time_labels
    return f"as.numeric({backticked(name)})" if is_label else backticked(name)


def _term(frame: Frame, term: Term) -> str:
    def part(name: str, power: int) -> str:
        if name == frame.curves.variables.group and power == 1:
            return as_factor(frame, name)
        return f"I({backticked(name)}^{power})" if power > 1 else as_number(frame, name)

    return ":".join(part(name, power) for name, power in term.parts)


def fills_visits(curves: Curves, most: int = MAX_VISITS) -> bool:
    """Whether every group has rows at each of a few visits, and some to spare."""
    return shares_visits(curves, most) and bool(_cells(curves).all())


def shares_visits(curves: Curves, most: int = MAX_VISITS) -> bool:
    """The same, but a group may lack some visits, as when an arm stops early."""
    if not has_visits(curves, most):
        return False
    cells = _cells(curves)
    shared = np.sum(cells & cells[0], axis=1)
    is_aligned = np.all(shared >= SHARED_VISITS * np.minimum(cells.sum(axis=1), cells[0].sum()))
    return bool((is_aligned or is_crossover(curves)) and curves.n_rows >= 2 * cells.sum())


def usual_outer(curves: Curves) -> list[str]:
    """Return the random terms of a unit that holds several curves."""
    names = curves.variables
    if names.link:
        return []
    if is_crossover(curves) and curves.n_clusters == curves.n_subjects:
        return [random_term("1", (names.subject,))]
    if curves.n_clusters == curves.n_curves:
        return []
    has_slopes = curves.n_clusters >= ENOUGH_UNITS and _usual_length(curves) > 2
    shared = as_number(Frame(curves), names.time) if has_slopes else "1"
    return [random_term(shared, (names.cluster or names.subject,))]


def usual_within(curves: Curves, by: str | None = None, *, simple: bool = False) -> list[str]:
    """Return the covariance within curves, perhaps `by` a column. A `simple` one is a line.

    A binary or count response gets none, and so a flexible working covariance.
    """
    if curves.variables.link:
        return []
    names, rows = curves.variables, _usual_length(curves)
    own: Grouping = (names.subject,)
    if is_crossover(curves):
        if curves.n_clusters < curves.n_subjects:
            return [random_term("1", own)]
        return [random_term("1", (*own, str(names.group)))] if rows > 1 else []
    if curves.n_subjects < curves.n_curves:
        own += (str(names.group),)
    if curves.sizes.max() == 1:
        return []
    if not simple and shares_visits(curves) and carries_unstructured(curves, by_group=bool(by)):
        return [error_term("us", backticked(names.time), own, by)]
    size = _spline_size(curves)
    if not simple and curves.n_curves >= ENOUGH_UNITS and rows > size + 1:
        return [random_term(_spline(curves, size), own, by)]
    return [random_term(as_number(Frame(curves), names.time) if rows > 2 else "1", own, by)]


def carries_unstructured(curves: Curves, *, by_group: bool = False) -> bool:
    """Whether each pair of visits is measured often enough for a likelihood's maximum."""
    if not has_visits(curves, MAX_VISITS) or len(curves.repeats_a_time):
        return False
    censoring = np.zeros(curves.n_rows) if curves.censoring is None else curves.censoring
    seen = 1.0 * (curves.as_matrix(censoring) == 0)
    needed = len(curves.grid) + len(curves.terms) + 2
    if not by_group:
        return bool((seen.T @ seen).min() >= needed + curves.n_groups)
    ends = (np.flatnonzero(visits)[-1] + 1 for visits in _cells(curves))
    reached = (seen[curves.group_of_curve == group, :end] for group, end in enumerate(ends))
    return all((each.T @ each).min() > needed for each in reached)


def _cells(curves: Curves) -> Mask:
    """Mark the visits that each group has."""
    cells = np.zeros((curves.n_groups, len(curves.grid)), bool)
    cells[curves.group, curves.grid_index] = True
    return cells


def _usual_length(curves: Curves) -> float:
    """Return the median number of a curve's distinct times."""
    repeats = np.bincount(curves.curve[curves.repeats_a_time], None, curves.n_curves)
    return float(np.median(curves.sizes - repeats))


def _fewest_times(curves: Curves) -> int:
    return min(len(np.unique(curves.time[curves.group == g])) for g in np.unique(curves.group))


def _spline_size(curves: Curves) -> int:
    wanted = SPLINES[bool(np.median(curves.sizes) >= LONG_CURVE)]
    return max(1, min(wanted, _fewest_times(curves) - 2))


def mean_spline_size(curves: Curves, least: int) -> int:
    """Double the spline until a richer one fits no better, in all or within curves.

    Doubling keeps the knots of the random spline among the mean's. Where they are not, generalised
    least squares lets the misfit in one stretch move the whole curve.
    """
    sizes = [_spline_size(curves)]
    most = min(MAX_MEAN_SPLINE, _fewest_times(curves) - 1, MAX_COLUMNS // 2 // curves.n_groups)
    most = min(most, MAX_CELLS // 4 // (curves.n_rows * curves.n_groups))
    measured = None if curves.censoring is None else curves.censoring == 0
    most = min(most, int(np.bincount(curves.group, measured).min()) // ROWS_A_SPLINE)
    while 2 * sizes[-1] <= affordable_functions(curves, most, 0, curves.n_groups):
        sizes.append(2 * sizes[-1])
    sizes = [size for size in sizes if size >= least] or sizes[-1:]
    if len(sizes) == 1:
        return sizes[0]
    rows = np.flatnonzero(curves.curve <= curves.curve[:SAMPLED_ROWS][-1])
    time, response, curve = curves.time[rows], curves.response[rows], curves.curve[rows]
    grid, place = np.unique(time, return_inverse=True)
    counts, squares = np.bincount(curve), []
    for size in sizes:
        basis = np.column_stack([np.ones(len(grid)), natural_spline(time, size)(grid)])
        mean = Span.of(spread(basis[place], curves.group[rows], curves.n_groups))
        left = mean.residuals(response)
        within = left - (np.bincount(curve, left) / counts)[curve]
        squares.append([left @ left, within @ within])
    free = np.array([len(rows), max(len(rows) - len(counts), 1)])
    chance = AIC_PENALTY * curves.n_groups * (sizes[-1] - np.array(sizes))[:, None] / free
    is_enough = np.array(squares) <= np.array(squares[-1]) * (1 + MISFIT + chance) + 1e-300
    return sizes[int(is_enough.all(axis=1).argmax())]


def _spline(curves: Curves, size: int) -> str:
    time = curves.variables.time
    return f"ns({backticked(time)}, {size})" if size > 1 else as_number(Frame(curves), time)
