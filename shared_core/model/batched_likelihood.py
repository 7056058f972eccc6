"""The profiled REML deviance of a linear mixed model, and its minimum for many responses at once.

Curve i has the covariance σ² (I + Z_i Ψ Z_i'). With Z_i = Q_i R_i, only the q coordinates Q_i'y_i
of a curve depend on Ψ, so the work is proportional to the curves and not to the rows. The
coefficients and σ² are profiled out (Lindstrom and Bates 1988).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shared_core.base.arrays import Array, Indices, Matrix, Vector

MAX_STEPS = 200
LONGEST_STEP = 1.5
SHORTEST_SHARE = 1e-4
# Up to this many rows, their products are quicker one by one than as matrices.
FEW_PRODUCTS = 4


@dataclass(frozen=True)
class Point:
    """The deviance at one Ψ for each response, with its derivatives in the q² entries of Ψ."""

    deviance: Vector
    squares: Vector
    coefficients: Matrix
    gradient: Array
    hessian: Array
    squares_gradient: Array
    mean_precision: Array
    """The mean over the curves of Z'(I + ZΨZ')⁻¹Z, which says what a large step is."""


@dataclass(frozen=True)
class Optimum:
    ratio: Array
    squares: Vector
    coefficients: Matrix
    deviance: Vector


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`columns[a]` is row a of [R_i, Q_i'X_i], shape (q, q + p, curves).

    `df` divides the squares.
    """

    columns: Array
    df: int

    def minimise(self, own: Array, within: Array, start: Array, tolerance: float) -> Optimum:
        """Run Newton's method on a square root of Ψ, in which the boundary is an ordinary point.

        `own` is Q_i'y_i, shape (q, responses, curves). `within` holds the cross-products of what
        the Q_i leave of [X, y], shape (responses, p + 1, p + 1). A response is finished when a
        step promises to lower its deviance by less than `tolerance`; that step is still taken.
        """
        count = len(within)
        best = Optimum(
            start.copy(),
            np.ones(count),
            np.zeros((count, within.shape[1] - 1)),
            np.full(count, np.inf),
        )
        root, step, share = np.zeros_like(start), np.zeros_like(start), np.ones(count)
        active, trial = np.arange(count), start
        for _ in range(MAX_STEPS):
            point = self.evaluate(trial, own[:, active], within[active])
            new_root, new_step, promise = self._newton_step(trial, point)
            better = point.deviance <= best.deviance[active] + 1e-13 * self.df
            finished = better & (promise < tolerance)
            last = np.where(finished[:, None, None], _square(new_root + new_step) - trial, 0.0)
            gain = np.einsum("bij,bij->b", point.squares_gradient, last)

            moved = active[better]
            best.ratio[moved] = (trial + last)[better]
            best.squares[moved] = (point.squares * np.exp(gain / point.squares))[better]
            best.coefficients[moved] = point.coefficients[better]
            best.deviance[moved] = point.deviance[better]
            root[moved], step[moved] = new_root[better], new_step[better]
            share[active] = np.where(better, 1.0, share[active] / 3)

            active = active[~finished & (share[active] > SHORTEST_SHARE)]
            if not len(active):
                break
            trial = _square(root[active] + share[active, None, None] * step[active])
        return best

    def evaluate(self, ratio: Array, own: Array, within: Array) -> Point:
        """Return the deviance, up to a constant, and its exact derivatives at Ψ = `ratio`."""
        q, count, n_curves = own.shape
        white, deviance = self._whiten(ratio, own)
        between = np.sum([_products(row, row) for row in white[:, q:]], axis=0)
        lower = np.linalg.cholesky(between + within)
        inverse = np.linalg.inv(lower)
        squares = lower[:, -1, -1] ** 2
        deviance += self.df * np.log(squares)
        deviance += 2 * np.log(np.einsum("bjj->bj", lower)[:, :-1]).sum(axis=1)
        coefficients = -inverse[:, -1, :-1] * lower[:, -1, -1:]

        # Z'W times the orthonormalised fixed columns and the standardised residual.
        inverse[:, -1] *= np.sqrt(self.df)
        tails = np.empty(white[:, q:].shape)
        np.matmul(inverse, white[:, q:].swapaxes(1, 2), out=tails.swapaxes(1, 2))
        scores = np.einsum("aibn,ajbn->ijbn", white[:, :q], tails)
        precision = np.einsum("aibn,ajbn->ijbn", white[:, :q], white[:, :q])
        excess = np.einsum("ikbn,jkbn->ijbn", scores, scores)
        excess *= 2
        excess -= precision

        width = scores.shape[1]
        flat = scores.reshape(q * width, count, n_curves)
        totals = _products(flat, flat).reshape(count, q, width, q, width)
        precisions = precision.sum(axis=3).transpose(2, 0, 1)
        gradient = precisions - np.einsum("bikjk->bij", totals)
        traces = _products(*(part.reshape(q * q, count, n_curves) for part in (excess, precision)))
        hessian = traces.reshape(count, q, q, q, q).transpose(0, 1, 3, 2, 4)

        # What estimating the coefficients and σ² takes from the curvature.
        weights = np.ones((width, width))
        weights[-1, -1] = 1 / self.df
        shared = totals.transpose(0, 1, 3, 2, 4).reshape(count, q * q, width * width)
        return Point(
            deviance=deviance,
            squares=squares,
            coefficients=coefficients,
            gradient=gradient,
            hessian=hessian.reshape(count, q * q, q * q) - (shared * weights.ravel()) @ shared.mT,
            squares_gradient=-totals[:, :, -1, :, -1] * (squares / self.df)[:, None, None],
            mean_precision=precisions / n_curves,
        )

    def _whiten(self, ratio: Array, own: Array) -> tuple[Array, Vector]:
        """Divide [R, Q'X, Q'y] by the Cholesky factor of I + RΨR'; give its log determinant too.

        The factors are written out entry by entry, each an array of responses by curves, because
        LAPACK's overhead on millions of tiny matrices would dwarf the arithmetic.
        """
        q, count, n_curves = own.shape
        flat = ratio.reshape(count, q * q)
        white = np.empty((q, self.columns.shape[1] + 1, count, n_curves))
        white[:, :-1], white[:, -1] = self.columns[:, :, None], own
        rest = [[flat @ self._root_products[a, b] for b in range(a + 1)] for a in range(q)]
        determinant = np.ones((count, n_curves))
        for a in range(q):
            pivot = np.maximum(rest[a][a], 0.0) + 1
            determinant *= pivot
            scale = 1 / np.sqrt(pivot)
            white[a] *= scale
            for b in range(a + 1, q):
                rest[b][a] *= scale
                white[b] -= rest[b][a] * white[a]
                for c in range(a + 1, b + 1):
                    rest[b][c] -= rest[b][a] * rest[c][a]
        return white, np.log(determinant).sum(axis=1)

    def _newton_step(self, ratio: Array, point: Point) -> tuple[Array, Array, Vector]:
        """Return a root of Ψ, a step from it, and the fall in deviance that the step promises.

        The step is triangular in Ψ's eigenvectors, largest first. A fixed Cholesky factor has
        false minima where its first diagonal entry vanishes; this one has none.
        """
        count, q = ratio.shape[:2]
        values, vectors = np.linalg.eigh(ratio)
        axes, lengths = vectors[:, :, ::-1], np.sqrt(np.maximum(values[:, ::-1], 0.0))
        root = axes * lengths[:, None]
        precision = np.einsum("bia,bia->ba", axes, point.mean_precision @ axes)
        units = axes / np.sqrt(np.maximum(precision, 1e-14))[:, None]

        row, column = self._entries
        moves = units[:, :, row].mT
        half = moves[:, :, :, None] * root[:, :, column].mT[:, :, None]
        jacobian = (half + half.mT).reshape(count, len(row), q * q)
        gradient = jacobian @ point.gradient.reshape(count, q * q, 1)
        hessian = jacobian @ point.hessian @ jacobian.mT
        hessian += 2 * (moves @ point.gradient @ moves.mT) * (column[:, None] == column)

        curvature, directions = np.linalg.eigh(hessian)
        slope = (directions.mT @ gradient)[:, :, 0]
        flat = 1e-7 * self.columns.shape[2]
        along = -slope / np.maximum(np.abs(curvature), flat)
        # At a saddle the slope is zero, and only the curvature shows the way down.
        escape = np.copysign(np.maximum(np.abs(along), 0.2), along)
        along = np.where(curvature < -100 * flat, escape, along).clip(-LONGEST_STEP, LONGEST_STEP)
        promise = -(slope * along + np.minimum(curvature, 0) * along**2).sum(axis=1) / 2
        change = np.zeros_like(ratio)
        change[:, row, column] = (directions @ along[:, :, None])[:, :, 0]
        return root, units @ change, promise

    @cached_property
    def _entries(self) -> tuple[Indices, Indices]:
        return np.tril_indices(len(self.columns))

    @cached_property
    def _root_products(self) -> Array:
        """What turns Ψ's entries into entry (a, b) of RΨR', shape (q, q, q², curves)."""
        q = len(self.columns)
        roots = self.columns[:, :q]
        products: Array = np.einsum("ain,bjn->abijn", roots, roots)
        return np.ascontiguousarray(products.reshape(q, q, q * q, -1))


class ScoringStep:
    """One step of Fisher scoring from a `start` that all responses share.

    The weights are shared too, so it costs a fraction of `Likelihood.evaluate`. The step is linear
    in the variances, and may leave the boundary behind.
    """

    def __init__(self, likelihood: Likelihood, start: Matrix, n_rows: int) -> None:
        q, _, n_curves = likelihood.columns.shape
        roots, fixed = np.split(likelihood.columns.transpose(2, 0, 1), [q], axis=2)
        weights = np.linalg.inv(np.eye(q) + roots @ start @ roots.mT)
        reach, weighted_fixed = weights @ roots, weights @ fixed
        self._start, self._fixed = start, weighted_fixed.transpose(1, 0, 2).copy()
        self._information = np.tensordot(fixed, weighted_fixed, ([0, 1], [0, 1]))
        self._weights = np.concatenate([weights, reach.mT], axis=1)
        self._columns = fixed.transpose(1, 0, 2).copy()

        precision = (roots.mT @ reach).reshape(n_curves, q * q)
        expected = np.empty((q * q + 1, q * q + 1))
        expected[:-1, :-1] = (
            (precision.T @ precision).reshape(q, q, q, q).swapaxes(1, 2).reshape(q * q, -1)
        )
        expected[-1, :-1] = expected[:-1, -1] = np.sum(reach.mT @ reach, axis=0).ravel()
        expected[-1, -1] = self._of_noise = np.sum(weights**2) + n_rows - q * n_curves
        free = 1 / np.sqrt(np.diag(expected) + 1e-300)
        self._inverse = free[:, None] * np.linalg.pinv(expected * np.outer(free, free), 1e-9) * free

    def taken(self, own: Array, within: Array) -> Array:
        """Return each response's Ψ. `own` is Q_i'y_i, shape (q, curves, responses)."""
        q, _, count = own.shape
        totals = np.sum(own.mT @ self._fixed, axis=0) + within[:, -1, :-1]
        coefficients = np.linalg.solve(self._information + within[0, :-1, :-1], totals.T)
        residuals = own - np.einsum("inj,jb->inb", self._columns, coefficients)
        both = self._weights @ residuals.swapaxes(0, 1)
        weighted, scores = both[:, :q], both[:, q:]
        contrast = np.vstack([-coefficients, np.ones(count)])
        left = np.einsum("jb,bjk,kb->b", contrast, within, contrast)
        observed = np.vstack(
            [
                np.einsum("nib,njb->ijb", scores, scores).reshape(q * q, count),
                np.einsum("nib,nib->b", weighted, weighted) + left,
            ]
        )
        solved = self._inverse @ observed
        # With few rows the noise variance can come out near zero or below; then stay put.
        sound = solved[-1] > 0.1 * observed[-1] / self._of_noise
        ratios = (solved[:-1] / np.where(sound, solved[-1], 1.0)).T.reshape(count, q, q)
        return np.where(sound[:, None, None], ratios, self._start)


def _square(root: Array) -> Array:
    return root @ root.mT


def _products(left: Array, right: Array) -> Array:
    """Sum (j, responses, curves) times (k, responses, curves) to (responses, j, k)."""
    if len(left) <= FEW_PRODUCTS and left is right:
        return np.asarray(np.vecdot(left[:, None], right)).transpose(2, 0, 1)
    if left is right:
        # NumPy would call BLAS's symmetric product, which is far slower at these sizes.
        right = right.copy()
    return left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)
