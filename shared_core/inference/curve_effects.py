"""From coefficient curves to effects: what each term compares, and its average over time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from shared_core.base.arrays import Array, Mask, Vector
from shared_core.data.curves import Curves, Variables
from shared_core.formula.default import MAX_COMPARED_VISITS, has_visits
from shared_core.inference.baseline import starts_settled
from shared_core.inference.coefficient_curves import CoefficientCurves, LikelihoodCurves
from shared_core.inference.contrasts import Contrast
from shared_core.inference.effects import AnyEffect, Naming, effects_of, visit_weights, with_holm
from shared_core.inference.ratios import log_ratios
from shared_core.model.covariates import ModelColumns
from shared_core.model.family import exponential

# A factor with more levels is compared with its first alone.
MAX_PAIRED_LEVELS = 12


def column_weights(columns: ModelColumns) -> Array:
    """Return each column's effect at the other terms' means. The intercept's weight is zero."""
    return np.pad(columns.main_effects, ((0, 0), (1, 0)))


def term_contrasts(
    columns: ModelColumns, term: int, *, all_pairs: bool = True
) -> Iterator[Contrast]:
    """Yield the pairs of a factor's levels, the reference's first, or else each column's effect.

    A column's naming has the `deviation` one over its own.
    """
    places, factor = np.flatnonzero(columns.of_terms([term])), columns.factor_of(term)
    rows = column_weights(columns)[places]
    if factor:
        levels, codes = columns.codings[factor].suffixes, np.vstack([0 * rows[0], rows])
        name = factor.column if factor.function == "factor" else columns.terms[term].label
        for first, second in combinations(range(len(codes)), 2):
            if first == 0 or (all_pairs and len(levels) <= MAX_PAIRED_LEVELS):
                yield codes[second] - codes[first], Naming(name, (levels[second], levels[first]))
        return
    for place, row in zip(places, rows, strict=True):
        spread = float(columns.values[:, place].std()) or 1.0
        yield row, Naming(columns.labels[place], deviation=1 / spread)


def average_effects(
    estimator: CoefficientCurves,
    contrasts: Sequence[Contrast],
    alpha: float,
    *,
    change: bool = False,
) -> list[AnyEffect]:
    """Return each curve's average over the visits or, for `change`, how far it moves in all.

    A contrast whose naming has a time is taken at the nearest one instead.
    """
    if not contrasts:
        return []
    curves, times, parts, namings = estimator.curves, estimator.times, [], []
    is_telling = ~np.isin(times, _settled_visits(curves))
    for weights, naming in contrasts:
        is_known = estimator.known(weights)
        known, over = np.flatnonzero(is_known), np.zeros(len(times))
        if naming.time is not None:
            over[place := np.abs(times - naming.time).argmin()] = 1
            naming = replace(naming, time=times[place].item())
        elif change and len(known) > 1:
            over[known[[0, -1]]] = -1, 1
            naming = replace(naming, since=times[known[0]].item(), time=times[known[-1]].item())
        elif not change and (is_counted := is_known & is_telling).any():
            over[is_counted] = visit_weights(curves, times[is_counted])
            if not is_counted.all():
                naming = naming.averaged(times, visit_weights(curves, times), is_counted)
        parts.append((weights, over))
        namings.append(naming)
    if isinstance(estimator, LikelihoodCurves) and curves.variables.link:
        estimates = log_ratios(estimator, parts, namings, change=change)
    else:
        estimates = estimator.estimates([[part] for part in parts])
        deviation = estimator.deviation
        namings = [replace(n, deviation=deviation * (n.deviation or 1)) for n in namings]
    return with_holm(effects_of(curves.variables, estimates, namings, alpha))


def _settled_visits(curves: Curves) -> Vector:
    """Return the first visit if no effect can show there, as in a change from baseline."""
    return curves.grid[: has_visits(curves, MAX_COMPARED_VISITS) and starts_settled(curves)]


def contrast_scale(names: Variables) -> Callable[[Vector], Vector]:
    """Return what takes a difference on the link's scale to the one that is shown."""
    return exponential if names.link else np.copy


def trapezoid_weights(times: Vector) -> Vector:
    """Return weights that average a curve over the range of the times."""
    if len(times) == 1:
        return np.ones(1)
    gaps = np.diff(times) / (2 * (times[-1] - times[0]))
    return np.asarray(np.append(gaps, 0) + np.append(0, gaps))


def window_weights(times: Vector, known: Mask, start: float, end: float) -> Vector:
    """Return weights that average the `known` points, joined by lines: none if they fall short."""
    seen, weights = times[known], np.zeros(len(times))
    if len(seen) and seen[0] <= start and end <= seen[-1]:
        points = np.unique([start, *seen[(seen > start) & (seen < end)], end])
        below, beyond = np.divmod(np.interp(points, seen, np.arange(len(seen))), 1)
        own, places = trapezoid_weights(points), below.astype(np.intp)
        weights[known] = np.bincount(places, own * (1 - beyond), len(seen))
        weights[known] += np.bincount(places + 1, own * beyond, len(seen) + 1)[:-1]
    return weights
