"""The covariates whose effects must be free to change over time.

Where the groups differ in a covariate, or it predicts who stays, those seen at a visit are not
alike in it. A change in its effect would then pass for the groups', or for that of time.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc

from shared_core.base.arrays import Matrix
from shared_core.data.curves import Covariate, Curves
from shared_core.formula.frame import Frame
from shared_core.model.covariance.noise import MAX_VISITS
from shared_core.model.matrix import MAX_CELLS, MAX_COLUMNS
from shared_core.model.orthonormal import orthonormal_basis

LEVEL = 0.05
# Each column with a trend needs this many curves, and each level this many rows at a visit.
CURVES_A_COLUMN, ROWS_A_LEVEL = 10, 3
# No usual trend has more columns.
LARGEST_TREND = 25


def confounders(frame: Frame, is_factor: Mapping[str, bool]) -> list[str]:
    """Return those of the named covariates, the clearest first, as far as the data has room."""
    curves, names = frame.curves, frame.curves.variables
    given = {
        name: _first_values(curves, frame.column(name), as_levels)
        for name, as_levels in is_factor.items()
        if frame.resolved(name) not in (names.time, names.group)
    }
    if not given or len(curves.grid) < 2:
        return []
    members = np.eye(curves.n_groups)[curves.group_of_curve]
    last = curves.scaled_time[curves.starts + curves.sizes - 1]
    stays = members * (last - members @ (last @ members / members.sum(axis=0).clip(1)))[:, None]
    causes = [_centred_basis(members), orthonormal_basis(stays * (np.abs(stays) > 1e-9))]
    p_values = {
        name: min(_p_value(basis, cause) for cause in causes)
        for name, own in given.items()
        for basis in [_centred_basis(own)]
    }
    size, most = min(len(curves.grid), LARGEST_TREND), MAX_CELLS // curves.n_rows
    free = min(MAX_COLUMNS, most) - sum(own.shape[1] for own in given.values())
    room, found = min(free // size - curves.n_groups, curves.n_curves // CURVES_A_COLUMN), []
    for name in sorted(given, key=p_values.__getitem__):
        width = max(given[name].shape[1] - 1, 1)
        if p_values[name] < LEVEL and width <= room and _fills_visits(curves, given[name]):
            room -= width
            found.append(name)
    return found


def _first_values(curves: Curves, column: Covariate, as_levels: bool) -> Matrix:
    """Return each curve's first value or, for a factor, its levels' indicators."""
    own = column.values[curves.starts][:, None]
    return 1.0 * (own == np.unique(own)) if column.levels or as_levels else own


def _centred_basis(columns: Matrix) -> Matrix:
    return orthonormal_basis(np.column_stack([np.ones(len(columns)), columns]))[:, 1:]


def _p_value(left: Matrix, right: Matrix) -> float:
    """Pillai's trace, for two orthonormal bases."""
    shared = left.T @ right
    return float(chdtrc(max(shared.size, 1), len(left) * np.sum(shared**2)))


def _fills_visits(curves: Curves, own: Matrix) -> bool:
    if own.shape[1] == 1:
        return True
    if own.sum(axis=0).min() < CURVES_A_COLUMN:
        return False
    if len(curves.grid) > MAX_VISITS:
        return True
    cells = curves.grid_index * own.shape[1] + own.argmax(axis=1)[curves.curve]
    return bool(np.bincount(cells, None, len(curves.grid) * own.shape[1]).min() >= ROWS_A_LEVEL)
