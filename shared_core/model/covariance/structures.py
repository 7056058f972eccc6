"""The random effects that the tests use: a user's polynomial, and one that assumes no form."""

from dataclasses import replace

import numpy as np

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.covariance.noise import MAX_VISITS, Noise
from shared_core.model.covariance.random_effects import RandomEffects
from shared_core.model.covariance.woodbury import EffectRows
from shared_core.model.semidefinite import matrix_sqrt
from shared_core.model.span import Block
from shared_core.model.splines import Spline, polynomial_columns

MAX_SPLINES = 10
ROWS_PER_PARAMETER = 8
# With few events a rich covariance follows their luck. The estimates then vary more than under a
# random level or line, and more than their standard errors say. A curve's own events count little.
EVENTS_FOR_A_LINE, EVENTS_FOR_ANY_FORM, EVENTS_A_CURVE = 100, 1000, 2
EM_STEPS = 2
# The least noise, as a share of the residuals' mean square.
MIN_FLEXIBLE_NOISE = 1e-6
# A baseline counts as fixed if chance would make its values all equal less often than this.
FIXED_BY_CHANCE = 1e-4


def shared_level(curves: Curves) -> Indices | None:
    """Return the curves' clusters if any holds several, so that the covariance needs two levels."""
    return curves.cluster_of_curve if curves.n_clusters < curves.n_curves else None


def polynomial(
    curves: Curves,
    count: int,
    *,
    blocks: tuple[int, ...] | None = None,
    clustered: bool = False,
    noise: Noise | None = None,
) -> MixedCovariance:
    """Give each curve, and if `clustered` each cluster, random coefficients of 1, t, t², ...

    With a `count` of zero the rows are independent. By default the noise is constant.
    """
    noise = noise or Noise.constant(curves.curve)
    basis = polynomial_columns(curves.scaled_grid, max(count, 1))
    start = np.diag(0.8 ** np.arange(count)).astype(np.float64) if count else np.zeros((1, 1))
    clusters = shared_level(curves) if clustered else None
    return _on_grid(curves, basis, noise, start, clusters, blocks)


def random_splines(curves: Curves, spline: Spline, noise: Noise | None = None) -> MixedCovariance:
    """Give each curve and each cluster a random spline. By default the noise is constant."""
    noise = noise or Noise.constant(curves.curve, MIN_FLEXIBLE_NOISE)
    basis = spline.sparse_at(curves.scaled_grid)
    if not noise.shape[0]:
        basis.data[: basis.indptr[1]] = 0
    return _on_grid(curves, basis, noise, smooth_start(spline.size), shared_level(curves))


def flexible(curves: Curves) -> MixedCovariance:
    """Return as rich a covariance as the data can carry: on a few shared visits, any at all.

    Under dropout its conditional means carry the correction, so it must follow serial correlation,
    a variance that changes from visit to visit, and a baseline that has none.
    """
    events = min(curves.events, EVENTS_A_CURVE * curves.n_curves)
    if curves.variables.link and events < EVENTS_FOR_ANY_FORM:
        size = min(1 + (events >= EVENTS_FOR_A_LINE), max(len(curves.grid) - 1, 1))
        return random_splines(curves, Spline.over(curves.scaled_grid, size))
    fixed = has_fixed_baseline(curves)
    times = curves.scaled_grid[int(fixed) :]
    # One fewer than the times leaves the noise a part of its own.
    size = min(flexible_size(curves), len(times) - 1)
    noise = Noise.over_time(curves, MIN_FLEXIBLE_NOISE, from_second=fixed)
    return random_splines(curves, Spline.over(times, max(size, 1)), noise)


def by_stratum(curves: Curves, pooled: MixedCovariance, stratum: Indices) -> MixedCovariance:
    """Give each stratum of curves its own copy of a `flexible` covariance, but for clusters'."""
    assert pooled.random is not None
    random, place = pooled.random, stratum[curves.curve] * len(curves.grid) + curves.grid_index
    shares = random.outer_of_curve is None
    rows = EffectRows(curves.curve, random.rows.columns, place=place if shares else None)
    loadings = pooled.loadings[:1] * int(stratum.max()) + pooled.loadings
    return MixedCovariance(
        pooled.noise.by_stratum(stratum), random.by_stratum(stratum, rows), loadings
    )


def shrunk(
    own: MixedCovariance, pooled: MixedCovariance, weights: Vector, scales: Vector
) -> MixedCovariance:
    """Keep `weights` of each stratum's covariance. The rest is the pooled one times `scales`."""
    common = pooled.loadings[0] @ pooled.loadings[0].T
    loadings = [
        matrix_sqrt(weight * each @ each.T + (1 - weight) * scale * common)
        for weight, scale, each in zip(weights, scales, own.loadings, strict=False)
    ]
    variances, kept = np.exp(own.noise.logs).reshape(len(weights), -1), weights[:, None]
    logs = np.log(
        kept * variances + (1 - kept) * np.outer(scales, np.exp(pooled.noise.logs))
    ).ravel()
    outer = own.loadings[len(weights) :]
    return replace(own, errors=replace(own.noise, logs=logs), loadings=(*loadings, *outer))


def distinct_curves(curves: Curves) -> float:
    """Guess how many curves' work a flexible fit takes. Those with the same visits share most."""
    is_shared = curves.design == "common" and curves.n_clusters == curves.n_curves
    return curves.n_curves * (0.25 if is_shared and len(curves.grid) <= MAX_VISITS else 1.0)


def smooth_start(size: int) -> Matrix:
    """Return a root for a random level with some freedom of shape, which suits most curves."""
    lags = np.abs(np.arange(size) - np.arange(size)[:, None])
    return np.asarray(np.linalg.cholesky(0.5 + 0.5 * np.exp(-2 * lags / size)))


def rows_on_grid(curves: Curves, basis: Block, *, share: bool = True) -> EffectRows:
    """Take a row of `basis` for each distinct time. `EffectRows` says when curves may `share`."""
    place = curves.grid_index
    return EffectRows(curves.curve, basis[place], place=place if share else None)


def _on_grid(
    curves: Curves,
    basis: Block,
    noise: Noise,
    start: Matrix,
    clusters: Indices | None,
    blocks: tuple[int, ...] | None = None,
) -> MixedCovariance:
    rows = rows_on_grid(curves, basis, share=clusters is None)
    if curves.sizes.max() == 1 and clusters is None:
        # Single rows cannot tell a subject's effects from noise, and need not.
        start = np.zeros_like(start)
    return random_coefficients(rows, noise, start, clusters, blocks)


def random_coefficients(
    rows: EffectRows,
    noise: Noise,
    start: Matrix,
    clusters: Indices | None = None,
    blocks: tuple[int, ...] | None = None,
) -> MixedCovariance:
    """Give each curve and each of the `clusters` the same columns. A `start` of zero is held."""
    blocks = blocks or (len(start),)
    random = RandomEffects.nested(rows, blocks, () if clusters is None else blocks, clusters)
    loadings = (start,) if clusters is None else (0.7 * start, 0.7 * start)
    return MixedCovariance(noise, replace(random, is_held=not start.any()), loadings, EM_STEPS)


def has_fixed_baseline(curves: Curves) -> bool:
    """Whether a measurement has no variance at the first visit, as a change from baseline."""
    return curves.variables.family == "gaussian" and has_one_start(curves)


def has_one_start(curves: Curves) -> bool:
    """Whether everyone starts from one value by design, such as zero or "no response"."""
    is_first = curves.grid_index == 0
    first = curves.response[is_first]
    if curves.censoring is not None and curves.censoring[is_first].any():
        return False
    if len(curves.grid) < 2 or len(first) < 3 or np.ptp(first) > 0:
        return False
    return bool(np.mean(curves.response[~is_first] == first[0]) ** len(first) < FIXED_BY_CHANCE)


def flexible_size(curves: Curves) -> int:
    """Return how many random splines the rows can carry, if the times are many."""
    parameters = (curves.n_rows - curves.n_curves) / ROWS_PER_PARAMETER
    affordable = max(2, int(np.sqrt(2 * parameters + 0.25) - 0.5))
    return min(MAX_SPLINES, affordable, 2 + curves.n_rows // curves.n_curves)
