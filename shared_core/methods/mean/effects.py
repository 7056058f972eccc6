"""How far the groups lie apart, in one number for each pair."""

from dataclasses import replace

import numpy as np

from shared_core.base.arrays import Vector
from shared_core.data.curves import Curves
from shared_core.inference.effects import (
    AnyEffect,
    Effect,
    Naming,
    determined,
    effects_of,
    visit_weights,
    with_holm,
)
from shared_core.inference.flexible import sandwich_of
from shared_core.methods.mean.estimates import Estimates
from shared_core.model.family import fit_mean
from shared_core.model.span import Span, side_by_side


def group_effects(estimates: Estimates, alpha: float, *, change: bool = False) -> list[Effect]:
    """Return each pair's average difference or, for `change`, how far it moves over the study."""
    if not estimates.pairs:
        return []
    is_linked = estimates.model.curves.variables.family != "gaussian"
    found = _ratios(estimates, alpha, change) if is_linked else _gaps(estimates, alpha, change)
    return with_holm(determined(found))


def _gaps(estimates: Estimates, alpha: float, change: bool) -> list[AnyEffect]:
    curves, fit, rows, namings = estimates.model.curves, estimates.fit, [], []
    deviation = fit.scale * float(np.sqrt(np.mean(fit.residuals**2)))
    for group, reference in estimates.pairs:
        gap = estimates.difference(group, reference)
        if len(times := gap.times[gap.known]) > change:
            rows.append(
                gap.rows[-1] - gap.rows[0] if change else visit_weights(curves, times) @ gap.rows
            )
            naming = _naming(curves, group, reference, times if change else None)
            namings.append(replace(naming, deviation=deviation))
    found = estimates.vcov.estimates(np.reshape(rows, (len(rows), -1))) if rows else None
    return effects_of(curves.variables, found, namings, alpha) if found else []


def _ratios(estimates: Estimates, alpha: float, change: bool) -> list[AnyEffect]:
    """Fit one ratio for all times, or a line in its log: one empty visit would sway an average."""
    model, curves = estimates.model, estimates.model.curves
    members = np.eye(curves.n_groups)[curves.group]
    own = [members, *([members * curves.scaled_time[:, None] / 2] if change else [])]
    shared = model.basis(curves.scaled_grid)[curves.grid_index]
    columns = side_by_side(shared, model.covariates, *own)
    vcov = sandwich_of(curves, fit_mean(curves, Span.of(columns), estimates.fit))
    last = np.eye(columns.shape[1])[-curves.n_groups :]
    rows = np.array([last[group] - last[reference] for group, reference in estimates.pairs])
    namings = [_naming(curves, *pair, curves.grid if change else None) for pair in estimates.pairs]
    return effects_of(curves.variables, vcov.estimates(rows), namings, alpha)


def _naming(curves: Curves, group: int, reference: int, times: Vector | None) -> Naming:
    levels = curves.group_labels[group], curves.group_labels[reference]
    since, time = (None, None) if times is None else times[[0, -1]].tolist()
    return Naming(str(curves.variables.group), levels, time, since)
