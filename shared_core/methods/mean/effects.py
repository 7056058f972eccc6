"""How far the groups lie apart, in one number for each pair."""

from collections.abc import Iterator

import numpy as np

from shared_core.inference.effects import Effect, visit_weights, with_holm
from shared_core.methods.mean.estimates import Estimates
from shared_core.model.family import fit_mean
from shared_core.model.influence import Ratios
from shared_core.model.span import Span, side_by_side


def group_effects(estimates: Estimates, alpha: float, *, change: bool = False) -> list[Effect]:
    """Return each pair's average difference or, for `change`, how far it moves over the study."""
    if not estimates.pairs:
        return []
    is_linked = estimates.model.curves.variables.family != "gaussian"
    found = _ratios(estimates, alpha, change) if is_linked else _gaps(estimates, alpha, change)
    return with_holm(list(found))


def _gaps(estimates: Estimates, alpha: float, change: bool) -> Iterator[Effect]:
    curves = estimates.model.curves
    for group, reference in estimates.pairs:
        gap = estimates.difference(group, reference)
        times = gap.times[gap.known]
        if len(times) < 1 + change:
            continue
        weights = visit_weights(curves, times)
        if change:
            weights = np.zeros(len(times))
            weights[[0, -1]] = -1, 1
        yield Effect.of(
            curves.variables,
            float(weights @ gap.values),
            float(np.linalg.norm(gap.influence @ weights)),
            gap.degrees_of_freedom,
            alpha,
            term=str(curves.variables.group),
            levels=(curves.group_labels[group], curves.group_labels[reference]),
            since=times[0] if change else None,
            time=times[-1] if change else None,
            deviation=estimates.coefficients.deviation,
        )


def _ratios(estimates: Estimates, alpha: float, change: bool) -> Iterator[Effect]:
    """Fit one ratio for all times, or a line in its log: one empty visit would sway an average."""
    model, curves = estimates.model, estimates.model.curves
    members = np.eye(model.curves.n_groups)[curves.group]
    own = [members, *([members * curves.scaled_time[:, None] / 2] if change else [])]
    shared = model.basis(curves.scaled_grid)[curves.grid_index]
    columns = side_by_side(shared, model.covariates, *own)
    ratios = Ratios.of(curves, fit_mean(curves, Span.of(columns), estimates.fit))
    for group, reference in estimates.pairs:
        weights = np.zeros(columns.shape[1])
        weights[[group - model.curves.n_groups, reference - model.curves.n_groups]] = 1, -1
        yield Effect.of(
            curves.variables,
            float(weights @ ratios.fitted.values),
            ratios.error(weights),
            min(estimates.counts[group], estimates.counts[reference]) - 1,
            alpha,
            term=str(curves.variables.group),
            levels=(curves.group_labels[group], curves.group_labels[reference]),
            since=curves.grid[0] if change else None,
            time=curves.grid[-1] if change else None,
        )
