"""The three-step kernel estimator of a mixed model's trend (González-Manteiga et al. 2012).

At a point x, with W_i the diagonal of kernel weights of subject i,

    m(x) = sum_i 1' W_i^(1/2) V_i^-1 W_i^(1/2) y_i / sum_i 1' W_i^(1/2) V_i^-1 W_i^(1/2) 1.

V_i^-1 is the identity less a term of low rank, so both sums are linear in the entries of the
subjects' posterior covariances. One pass over the windows serves the whole search for V.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.sparse import csr_array

from shared_core.base.arrays import Array, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.methods.trend.windows import MAX_PAIRS, Windows
from shared_core.model.covariance.structures import rows_on_grid
from shared_core.model.covariance.woodbury import EffectsCovariance
from shared_core.model.splines import polynomial_columns

# A smoother with more than this share of its entries filled multiplies faster as a dense matrix.
DENSE_SHARE = 0.1
LOCAL_VARIANCE_ROUNDS = 2
# Rows' worth of the pooled variance in each window, so that a lone row cannot claim to be exact.
POOLED_ROWS = 4.0
# The largest standard deviation of an effect, in units of the noise's, that rounding allows.
LARGEST_RATIO = 1e4


@dataclass(frozen=True, eq=False)
class KernelFit:
    """The estimator at its most likely covariance, which counts in `noise_variance`.

    `operator` has shape (points, rows).
    """

    windows: Windows
    covariance: EffectsCovariance
    operator: csr_array | Matrix
    noise_variance: float

    def smooth(self, values: Array) -> Array:
        """Return the estimate at every row, for responses of shape (rows,) or (rows, columns)."""
        return np.asarray(self.windows.to_rows @ (self.operator @ values))


def fit_kernel(
    curves: Curves, windows: Windows, response: Vector, start: Matrix, local_variance: bool = False
) -> KernelFit:
    """Run the three steps. With `local_variance`, smooth the noise variance in turn with them.

    `start` is a root of the effects' covariance over the noise variance.
    """
    basis = polynomial_columns(curves.scaled_grid, len(start))
    rows = rows_on_grid(curves, basis, share=not local_variance)
    fit = _three_steps(windows, response, EffectsCovariance(rows, start, np.ones(curves.n_rows)))
    for _ in range(LOCAL_VARIANCE_ROUNDS if local_variance else 0):
        fit = _three_steps(windows, response, replace(fit.covariance, noise=_noise(fit, response)))
    return fit


def _three_steps(windows: Windows, response: Vector, start: EffectsCovariance) -> KernelFit:
    sums = WindowSums(windows, start)
    numerator, denominator = sums.form(response), sums.form(np.ones(len(response)))

    def noise_variance(covariance: EffectsCovariance) -> float:
        left = response - windows.to_rows @ (numerator.at(covariance) / denominator.at(covariance))
        return max(float(left @ covariance.solve(left)) / len(left), 1e-300)

    def deviance(covariance: EffectsCovariance) -> float:
        return float(np.log(noise_variance(covariance))) + covariance.log_determinant / len(
            response
        )

    covariance = _most_likely(start, deviance)
    operator = sums.operator(covariance)
    cells = operator.shape[0] * operator.shape[1]
    is_dense = DENSE_SHARE * cells < operator.nnz and cells <= MAX_PAIRS
    return KernelFit(
        windows,
        covariance,
        operator.toarray() if is_dense else operator,
        noise_variance(covariance),
    )


def _most_likely(
    start: EffectsCovariance, deviance: Callable[[EffectsCovariance], float]
) -> EffectsCovariance:
    """Search without derivatives, since here the kernel's mean changes with the covariance.

    Standard deviations are searched as their inverse hyperbolic sines, which reach zero and still
    suit ratios in the thousands.
    """
    if len(start.noise) == len(start.rows.pattern):
        return start

    def at(point: Vector) -> EffectsCovariance:
        first = np.sinh(point[0])
        if len(point) == 1:
            return replace(start, loadings=np.array([[first]]))
        second = np.sinh(point[1]) * np.array([np.cos(point[2]), np.sin(point[2])])
        return replace(start, loadings=np.array([[first, 0.0], second]))

    limit = float(np.arcsinh(LARGEST_RATIO))
    if start.rows.size == 1:
        line = minimize_scalar(
            lambda x: deviance(at(np.array([x]))), bounds=(0, limit), options={"xatol": 1e-4}
        )
        return at(np.array([line.x]))
    # The gradient vanishes on the boundary, so a search that starts there would stay there.
    sizes = np.linalg.norm(start.loadings, axis=1)
    correlation = start.loadings[0] @ start.loadings[1] / (sizes.prod() or 1.0)
    angle = np.arccos(np.clip(correlation, -0.98, 0.98))

    def objective(point: Vector) -> float:
        return deviance(at(point))

    search = minimize(
        objective,
        np.append(np.clip(np.arcsinh(sizes), 0.1, limit), angle),
        method="L-BFGS-B",
        bounds=[(-limit, limit), (-limit, limit), (-np.inf, np.inf)],
        options={"eps": 1e-6, "gtol": 1e-5, "ftol": 1e-10, "maxiter": 60},
    )
    return at(search.x)


def _noise(fit: KernelFit, response: Vector) -> Vector:
    """Smooth each row's expected squared noise, given the data. Return relative variances."""
    covariance, weights = fit.covariance, fit.windows.weights
    noise = covariance.less_effects(response - fit.smooth(response))
    squares = noise**2 + fit.noise_variance * covariance.leverage * covariance.noise
    relative = squares / squares.mean() if squares.any() else np.ones(len(squares))
    local = (weights @ relative + POOLED_ROWS) / (weights.sum(axis=1) + POOLED_ROWS)
    variance: Vector = fit.windows.to_rows @ local
    return variance / float(variance.mean())


@dataclass(frozen=True, eq=False)
class _Form:
    """One of the estimator's two sums at every point, as a function of the covariance."""

    plain: Vector
    corrections: dict[tuple[int, int], csr_array]

    def at(self, covariance: EffectsCovariance) -> Vector:
        total = self.plain.copy()
        for (first, second), matrix in self.corrections.items():
            total -= matrix @ covariance.own.covariance[covariance.rows.pattern, first, second]
        return total


class WindowSums:
    """Sums over each run of entries that share a point and a curve."""

    def __init__(self, windows: Windows, design: EffectsCovariance) -> None:
        """Of `design`, only the rows and the noise are kept."""
        self._weights, self._noise, self._rows = windows.weights, design.noise, design.rows
        self._columns = design.rows.dense.T
        self._weights.sort_indices()
        self._row, pointers = self._weights.indices, self._weights.indptr
        self._root = np.sqrt(self._weights.data)
        curve = design.rows.unit[self._row]
        opens_run = np.diff(curve, prepend=-1) != 0
        opens_run[pointers[:-1]] = True
        self._runs = np.flatnonzero(opens_run)
        self._run_curve = curve[self._runs].astype(np.int32)
        self._run_pointers = np.searchsorted(self._runs, pointers).astype(np.int32)

    @cached_property
    def _left(self) -> list[Vector]:
        return self._by_run(np.ones(len(self._noise)))

    def _by_run(self, values: Vector) -> list[Vector]:
        """Return Z_i' W_i^(1/2) values_i, one vector over the runs for each effect."""
        columns = self._columns * (values / self._noise)
        return [np.add.reduceat(self._root * column[self._row], self._runs) for column in columns]

    def form(self, values: Vector) -> _Form:
        left, right = self._left, self._by_run(values)
        shape = (self._weights.shape[0], len(self._rows.pattern))
        corrections = {}
        for first in range(len(left)):
            for second in range(first + 1):
                entries = left[first] * right[second]
                if second < first:
                    entries += left[second] * right[first]
                corrections[first, second] = csr_array(
                    (entries, self._run_curve, self._run_pointers), shape=shape
                )
        return _Form(self._weights @ (values / self._noise), corrections)

    def operator(self, covariance: EffectsCovariance) -> csr_array:
        """Return the weights of the rows in the estimate at each point."""
        pointers, pattern = self._weights.indptr, self._rows.pattern[self._run_curve]
        lengths = np.diff(self._runs, append=len(self._row))
        entries = self._root.copy()
        for first, column in enumerate(self._columns):
            effect = sum(
                covariance.own.covariance[pattern, first, second] * left
                for second, left in enumerate(self._left)
            )
            entries -= np.repeat(effect, lengths) * column[self._row]
        entries *= self._root / self._noise[self._row]
        entries /= np.repeat(np.add.reduceat(entries, pointers[:-1]), np.diff(pointers))
        return csr_array((entries, self._row, pointers), shape=self._weights.shape)
