"""Does the model's mean follow the data over time? The scores of a richer one, by sign flips.

The covariance is flexible whatever the model says, so that dropout and a wrong covariance do not
pass for a bend.
"""

from functools import partial

import numpy as np
from scipy import sparse

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.base.errors import DataError
from shared_core.formula.default import has_visits
from shared_core.framework.method import Progress
from shared_core.framework.runner import no_progress
from shared_core.inference.fitted import FittedModel
from shared_core.inference.flexible import fit_flexible, rests_on_covariance, scores_of
from shared_core.inference.flips import Flips, sums_of_squares
from shared_core.methods.mixed.check_words import trend_figure, trend_in_words
from shared_core.methods.mixed.checked import Check, Checked, flipped
from shared_core.model.covariance.noise import MAX_VISITS
from shared_core.model.scores import Scores
from shared_core.model.span import NEW_SHARE, Span, dense
from shared_core.model.splines import polynomial_columns

# Polynomials up to these degrees get statistics of their own, as most departures are smooth.
DEGREES = (2, 4)
GROUP_DEGREE = 2
SHOWN_TIMES = 10


def check_trend(
    model: FittedModel, n_resamples: int, rng: np.random.Generator, progress: Progress = no_progress
) -> Check:
    checked = Checked.of(model)
    units, wider = checked.units, checked.widened()
    if wider.size == checked.mean.size:
        message = "The model gives each group its own mean at every time, so no trend is assumed."
        raise DataError("nothing_to_test", message)
    if wider.size >= units.n_rows - 2:
        raise DataError("too_few_rows", "The model leaves too few rows to judge its trend by.")
    strata = checked.group[units.starts]
    is_apart = np.array_equal(strata[units.curve], checked.group) and rests_on_covariance(units)
    fit = fit_flexible(units, checked.mean, strata=strata * is_apart)
    scores = scores_of(units, fit, wider)

    powers = polynomial_columns(units.scaled_time, max(DEGREES) + 1)
    sets = [*(powers[:, : degree + 1] for degree in DEGREES), checked.splines]
    if checked.n_group_splines:
        smooth = powers.T[: GROUP_DEGREE + 1]
        sets.append(np.hstack([checked.members * each[:, None] for each in smooth]))
    bases = [basis for columns in sets if (basis := _directions(scores, columns)).size]
    # The departure's own size comes last. It finds a bend so large that the covariance took it up.
    forms = [*bases, None, scores.to_size.T]
    flips = Flips(scores.cluster_scores, scores.total, partial(sums_of_squares, forms), n_resamples)
    null = flipped(flips, units, rng, progress)
    p_value = flips.guarded(flips.observed, null, [1.0] * (len(forms) - 1))[0]

    group, times, loadings = _cells(checked, scores.departure)
    gaps = fit.scale * loadings @ scores.total
    errors = fit.scale * np.linalg.norm(scores.cluster_scores @ loadings.T, axis=0)
    shown = model.design, group, times, gaps, errors
    return Check(p_value, flips.error(p_value), trend_in_words(*shown), trend_figure(*shown))


def _directions(scores: Scores, columns: Matrix) -> Matrix:
    """Return orthonormal directions in which effects of these columns would move the scores."""
    coordinates = scores.span.coordinates(columns / np.linalg.norm(columns, axis=0).clip(1e-300))
    coordinates[: scores.n_null] = 0
    axes, lengths, _ = np.linalg.svd(coordinates, full_matrices=False)
    return np.asarray(np.linalg.qr(scores.of_effects(axes[:, lengths**2 > NEW_SHARE])).Q)


def _cells(checked: Checked, departure: Span) -> tuple[Indices, Vector, Matrix]:
    """Return each group's measured visits or stretches, and what each score adds to its mean."""
    units, stretch = checked.units, checked.units.grid_index
    if not has_visits(units, 2 * MAX_VISITS):
        below = np.cumsum(np.bincount(stretch)) - 1
        stretch = (below * SHOWN_TIMES // units.n_rows)[stretch]
    keys = checked.group * units.n_rows + stretch
    _, first, cell, counts = np.unique(keys, True, True, True)
    means = sparse.csr_array((1 / counts[cell], (cell, np.arange(units.n_rows))))
    times = units.time[first] + means @ (units.time - units.time[first][cell])
    loadings = dense(means @ departure.columns) @ departure.basis
    shown = slice(None) if units.censoring is None else np.unique(cell[units.censoring == 0])
    return checked.group[first][shown], times[shown], loadings[shown]
