"""The fit under the robust tests and their effects: a covariance of no assumed form.

Under dropout a pooled covariance biases the mean itself if the groups' covariances differ, so no
sandwich can mend it. Always fitting one for each group would cost a fifth of the power. So each
group gets its own only if a score test says that they differ.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.base.caching import kept_on_first
from shared_core.data.curves import Curves
from shared_core.inference.diagnostics import Diagnostics
from shared_core.inference.vcov import Sandwich
from shared_core.model.censored import (
    fit_gaussian,
    latent_residuals,
    latent_structure,
    refitted_mean,
)
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.covariance.stratified import MAX_STRATA, MIN_STRATUM
from shared_core.model.covariance.structures import MIN_FLEXIBLE_NOISE, by_stratum, shrunk
from shared_core.model.family import fit_mean
from shared_core.model.fit import Fit
from shared_core.model.influence import CovarianceInfluence
from shared_core.model.own_columns import OwnColumns
from shared_core.model.scores import Scores
from shared_core.model.semidefinite import inverse_sqrt
from shared_core.model.span import Span, dense, spread
from shared_core.model.splines import polynomial_columns

EQUALITY_LEVEL = 0.1
# Each stratum's covariance is shrunk towards the pooled one as if by this many curves.
PRIOR_CURVES = 10
# With this many curves in each stratum, a pooled covariance harms only where it biases the mean.
LARGE_STRATUM = 100


def fit_flexible(
    curves: Curves,
    mean: Span,
    warm_start: Fit[Any] | None = None,
    response: Vector | None = None,
    strata: Indices | None = None,
) -> Fit[Any]:
    """Fit as `fit_mean` does, with a covariance for each stratum if the data calls for it.

    `strata` numbers each curve's, and is by default its group. The shrunken covariances are only
    weights, for sign flips or a sandwich: the model's own standard errors do not hold with them.
    """
    is_stratified = warm_start and not curves.variables.link and warm_start.structure.is_stratified
    pooled = fit_mean(curves, mean, None if is_stratified else warm_start, response)
    strata = curves.group_of_curve if strata is None else strata
    counts = np.bincount(strata)
    matters = counts.min() < LARGE_STRATUM or (len(counts) > 1 and rests_on_covariance(curves))
    if curves.variables.link or not matters or not covariances_differ(curves, pooled, strata):
        return pooled
    start = by_stratum(curves, pooled.structure, strata)
    own = fit_gaussian(
        curves, mean, start, reml=pooled.reml, start=pooled, response=response, reduces_bias=True
    )
    # Only the shape is shrunk. A small, noisy stratum must not weigh more than it should, or the
    # null's mean would follow it, and the others' residuals would all lean one way.
    rows, residuals = strata[curves.curve], latent_residuals(own)
    squares = residuals * latent_structure(pooled).solve(residuals)
    scales = np.maximum(np.bincount(rows, squares) / np.bincount(rows), MIN_FLEXIBLE_NOISE)
    structure = shrunk(own.structure, pooled.structure, counts / (counts + PRIOR_CURVES), scales)
    return refitted_mean(replace(own, structure=structure))


def strata_of(curves: Curves, columns: Iterable[str]) -> Indices:
    """Number the curves by the levels of those columns that are fixed along each, while few.

    If there are none and the mean rests on the covariance, the halves of a measurement stand in.
    """
    strata, halves = np.zeros(curves.n_curves, np.intp), []
    for name in sorted(columns):
        column = curves.covariates[name]
        own = column.values[curves.starts]
        if not np.array_equal(own[curves.curve], column.values):
            continue
        levels, codes = np.unique(own, return_inverse=True)
        _, crossed, counts = np.unique(strata * len(levels) + codes, False, True, True)
        if len(counts) <= MAX_STRATA and counts.min() >= MIN_STRATUM:
            strata = crossed
        elif not column.levels:
            halves.append((own > own.mean()).astype(np.intp))
    return halves[0] if halves and not strata.any() and rests_on_covariance(curves) else strata


def scores_of(curves: Curves, fit: Fit[Any], wider: Span) -> Scores:
    """Return the scores of what `wider` adds, which are the efficient ones under dropout."""
    scores = fit.scores(curves, wider)
    if curves.variables.link or not has_informative_dropout(curves):
        return scores
    return scores.efficient(CovarianceInfluence(curves, fit))


def rests_on_covariance(curves: Curves) -> bool:
    """Whether a wrong covariance would bias the mean, as it does where it fills in for values."""
    return curves.censoring is not None or has_informative_dropout(curves)


@kept_on_first
def has_informative_dropout(curves: Curves) -> bool:
    return Diagnostics(curves).informative_dropout


def sandwich_of(curves: Curves, fit: Fit[Any]) -> Sandwich:
    """Return the sandwich, which counts the covariance's error where dropout calls for it."""
    return Sandwich(curves, fit, has_informative_dropout(curves))


def covariances_differ(curves: Curves, pooled: Fit[MixedCovariance], strata: Indices) -> bool:
    """A score test that the strata share the `pooled` fit's covariance, at `EQUALITY_LEVEL`.

    It looks at the overall scale alone, and then at that with a random line and a trend in the
    noise. The scores' covariance is that under permutation, so heavy tails raise no alarm.
    """
    counts = np.bincount(strata)
    if not 2 <= len(counts) <= MAX_STRATA or counts.min() < MIN_STRATUM:
        return False
    scores = _curve_scores(curves, pooled, strata)
    scores -= scores.mean(axis=0)
    members = np.eye(len(counts))[strata]
    # A cluster's curves may have correlated scores, which makes the totals vary more or less.
    centred = members - members.mean(axis=0)
    p_values = []
    for some in (scores[:, :1], scores):
        white = some @ inverse_sqrt(some.T @ some / (len(some) - 1))
        statistic = np.sum((members.T @ white) ** 2 / counts[:, None])
        if curves.n_clusters < curves.n_curves:
            parts = (centred[:, :, None] * white[:, None]).reshape(len(white), -1)
            firsts = np.flatnonzero(np.diff(curves.cluster_of_curve, prepend=-1))
            statistic *= np.sum(parts**2) / (np.sum(np.add.reduceat(parts, firsts) ** 2) + 1e-300)
        p_values.append(chdtrc(max(white.shape[1], 1) * (len(counts) - 1), statistic))
    return bool(2 * min(p_values) < EQUALITY_LEVEL)


def _curve_scores(curves: Curves, fit: Fit[MixedCovariance], strata: Indices) -> Matrix:
    """Each stratum first gets its own quadratic, so that a difference in means is no signal."""
    structure, powers = fit.structure, polynomial_columns(curves.scaled_time, 3)
    own = dense(spread(powers, strata[curves.curve], int(strata.max()) + 1))
    solved = structure.solve(own)
    factor = inverse_sqrt(own.T @ solved)
    change = factor @ (factor.T @ (fit.weighted @ own))
    residuals, weighted = fit.residuals - own @ change, fit.weighted - solved @ change
    line = OwnColumns(curves.curve, powers[:, :2].copy())
    sums = line.sums(weighted)
    of_line = (sums[:, :, None] * sums[:, None] - structure.precision_of(line))[
        :, *np.tril_indices(2)
    ]
    of_rows = weighted**2 - structure.precision_diagonal
    of_scale = residuals * weighted - 1 - (fit.bounds.known * of_rows if fit.bounds else 0.0)
    return np.column_stack([curves.sum_by_curve(of_scale), of_line, line.sums(of_rows)])
