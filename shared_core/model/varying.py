"""The varying-coefficient model y(t) = Σ x_k(t) β_k(t), with a spline for each coefficient.

Real curves vary in few directions. Generalised least squares therefore gives a huge weight to
whatever its basis cannot follow, which moves the whole curve. So the bases here are rich, and
smoothness comes from a penalty.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.model.censored import refitted_mean
from shared_core.model.covariance.structures import flexible_size
from shared_core.model.covariates import ModelColumns
from shared_core.model.fit import Fit
from shared_core.model.semidefinite import block_diagonal, inverse_sqrt
from shared_core.model.slices import RANK_CUT
from shared_core.model.span import Span, scaled_rows, side_by_side
from shared_core.model.splines import Spline

# The penalty that is best for the squared error leaves a bias as large as the standard error, and
# overlooks a narrow feature. A band needs less. So a curve keeps this many effective coefficients,
# times the root of the rows for each curve, and at most the second number's share of its own.
FREEDOM, MAX_FREEDOM = 0.85, 0.7
# Its penalty then falls by this factor for as long as that moves a coefficient by so many
# standard errors of the move, as in Lepski's rule.
LIGHTER, CLEAR = 8.0, 3.3
MAX_STEPS, SETTLED = 20, 0.05


@dataclass(frozen=True, eq=False)
class Regressors:
    """The intercept and the terms' columns, standardised: `design` is [1, X] @ `change`."""

    columns: ModelColumns
    design: Matrix
    change: Matrix

    @classmethod
    def of(cls, columns: ModelColumns) -> Self:
        design = np.ones((len(columns.values), 1 + len(columns.labels)), order="F")
        change = np.eye(design.shape[1])
        for index, values in enumerate(columns.values.T, 1):
            centre, spread = values.mean(), values.std() or 1.0
            design[:, index] = (values - centre) / spread
            change[[0, index], index] = -centre / spread, 1 / spread
        return cls(columns, design, change)

    @cached_property
    def blocks(self) -> list[Matrix]:
        """For the intercept and each term, weights on `design` that give its own columns.

        They are orthonormal, and orthogonal to the terms of lower order. So one penalty suits a
        term's columns, and no result depends on the units, the reference or the terms' order.
        """
        columns, rows = self.columns, len(self.design)
        triangle = np.linalg.qr(self.design, mode="r") / np.sqrt(rows)
        term = np.append(-1, columns.term_of_column)
        order = np.array([0, *map(len, columns.cells)])
        blocks = []
        for index in range(-1, len(columns.terms)):
            own = np.eye(len(term))[:, term == index]
            lower = order < order[term == index][0]
            own[lower] = -np.linalg.lstsq(triangle[:, lower], triangle @ own, RANK_CUT)[0]
            _, lengths, right = np.linalg.svd(triangle @ own, full_matrices=False)
            blocks.append(own @ right[lengths > RANK_CUT].T / lengths[lengths > RANK_CUT])
        return blocks


@dataclass(frozen=True, eq=False)
class VaryingModel:
    """Each of the regressors' blocks has one of the `splines`, whose functions run fastest."""

    curves: Curves
    regressors: Regressors
    splines: Sequence[Spline]

    @classmethod
    def of(cls, curves: Curves, regressors: Regressors, sizes: Sequence[int]) -> Self:
        grid = curves.scaled_grid
        if max(sizes) < len(grid):
            # Knots halfway between quantiles and even steps leave no thin stretch a straight line.
            even = np.linspace(-1, 1, len(grid))
            grid = np.interp(even, (even + grid) / 2, grid)
        splines = {size: Spline.over(grid, size) for size in set(sizes)}
        return cls(curves, regressors, [splines[size] for size in sizes])

    @cached_property
    def span(self) -> Span:
        parts: list[sparse.csr_array] = []
        for block, spline in zip(self.regressors.blocks, self.splines, strict=True):
            basis = spline.sparse_at(self.curves.scaled_grid)[self.curves.grid_index]
            parts += [scaled_rows(basis, column) for column in (self.regressors.design @ block).T]
        return Span.of(side_by_side(*parts))

    def rows(self, weights: Vector, times: Vector) -> Matrix:
        """Take weights on the design's coefficients to those on the span's columns, by time."""
        scaled = self.curves.scale_time(times)
        bases = {spline: spline.at(scaled) for spline in set(self.splines)}
        pairs = zip(self.regressors.blocks, self.splines, strict=True)
        return np.hstack([np.kron(weights @ block, bases[spline]) for block, spline in pairs])

    def smoothed(self, fit: Fit[Any]) -> Fit[Any]:
        """Refit the mean of a fit of `span` with a penalty S for each term, under its covariance.

        The new fit's coordinates are the columns' own, and `vcov_factor` is that of (H + S)⁻¹.
        """
        columns = self.span.columns
        widths = [block.shape[1] for block in self.regressors.blocks]
        sizes = np.array([spline.size for spline in self.splines])
        own = {spline: self._bends(spline) for spline in set(self.splines)}
        bends = [own[s] for s, w in zip(self.splines, widths, strict=True) for _ in range(w)]
        penalty = block_diagonal([each.T @ each for each in bends])
        term = np.repeat(np.arange(len(widths)), widths * sizes)

        def equations_of(fit: Fit[Any], cross: Matrix | None = None) -> _Equations:
            covariance = fit.structure.covariance
            score = columns.T @ covariance.solve(fit.response / fit.scale)
            cross = covariance.cross(columns) if cross is None else cross
            return _Equations(cross, score, penalty, term)

        wanted = np.minimum(
            FREEDOM * np.sqrt(self.curves.n_rows / sum(widths)), MAX_FREEDOM * sizes
        )
        first = equations_of(fit, fit.cross if fit.is_best_mean and not fit.bounds else None)
        penalties = first.lightened(first.leaving(widths * np.maximum(wanted, 3)))

        def penalised(fit: Fit[Any]) -> Fit[Any]:
            equations = equations_of(fit) if fit.bounds else first
            factor = inverse_sqrt(equations.matrix(penalties), 1e-13)
            residuals = fit.response / fit.scale - columns @ (factor @ (equations.score @ factor))
            mean = Span(columns, np.eye(len(factor)))
            return replace(
                fit, mean=mean, residuals=residuals, vcov_factor=factor, is_best_mean=True
            )

        return refitted_mean(fit, penalised)

    def _bends(self, spline: Spline) -> Matrix:
        """Return the roughness of what the curves' own random splines cannot follow.

        The data says least where curves vary most, so a penalty there would shrink whole effects.
        """
        curves, bends = self.curves, roughness(spline)
        size = min(flexible_size(curves), spline.size // 2)
        if size < 3:
            return bends
        grid = curves.scaled_grid[:: 1 + len(curves.grid) // 500]
        free = np.linalg.lstsq(
            spline.at(grid), Spline.over(curves.scaled_grid, size).at(grid), 1e-3
        )[0]
        left, lengths, _ = np.linalg.svd(bends @ free)
        return np.asarray(left[:, np.count_nonzero(lengths > 1e-6) :].T @ bends)


def shared_sizes(widths: Sequence[int], wanted: int, budget: int) -> list[int]:
    """Give each block's columns up to `wanted` functions. The widest blocks give way first."""
    sizes, order = [0] * len(widths), np.argsort(widths, kind="stable")
    for done, index in enumerate(order):
        width = max(widths[index], 1)
        sizes[index] = int(np.clip(budget // (len(order) - done) // width, 1, wanted))
        budget -= sizes[index] * width
    return [min(s for s, w in zip(sizes, widths, strict=True) if w == own) for own in widths]


def roughness(spline: Spline) -> Matrix:
    """Return second divided differences of the coefficients, as rows of length one.

    A line in time costs nothing, and where the knots crowd a curve may bend faster.
    """
    if spline.size < 3:
        return np.empty((0, spline.size))
    sites = np.convolve(spline.knots[1:-1], np.ones(spline.degree) / spline.degree, "valid")
    bends = np.diff(np.diff(np.eye(spline.size), axis=0) / np.diff(sites)[:, None], axis=0)
    return np.asarray(bends / np.linalg.norm(bends, axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class _Equations:
    """(H + S)β = `score`, where S is `roughness` times the penalty of each coefficient's `term`."""

    information: Matrix
    score: Vector
    roughness: Matrix
    term: Indices

    def matrix(self, penalties: Vector) -> Matrix:
        return self.information + penalties[self.term, None] * self.roughness

    def leaving(self, freedom: Vector) -> Vector:
        """Return the penalties that leave the terms these effective numbers of coefficients."""
        unit = np.trace(self.information) / len(self.score)
        penalties = np.full(len(freedom), unit / 10)
        for _ in range(MAX_STEPS):
            own = np.vecdot(self._inverse(penalties), self.information)
            ratio = np.bincount(self.term, own, len(freedom)) / np.maximum(freedom, 1)
            # They fall with about the fourth root of the penalty.
            penalties, before = np.clip(penalties * ratio**4, 1e-4 * unit, 1e4 * unit), penalties
            if np.abs(np.log(penalties / before)).max() < SETTLED:
                break
        return penalties

    def lightened(self, penalties: Vector) -> Vector:
        """Smooth no term across a feature that the data shows clearly."""
        for _ in range(3):
            change = self._inverse(penalties / LIGHTER) - self._inverse(penalties)
            variances = np.vecdot(change @ self.information, change)
            is_clear = (change @ self.score) ** 2 > CLEAR**2 * variances + 1e-20
            if not is_clear.any():
                break
            penalties = penalties / np.where(
                np.bincount(self.term, is_clear, len(penalties)), LIGHTER, 1
            )
        return penalties

    def _inverse(self, penalties: Vector) -> Matrix:
        """Aliased columns leave directions that neither the data nor the penalty holds."""
        whole = self.matrix(penalties)
        return np.asarray(np.linalg.inv(whole + np.diag(1e-9 * np.diag(whole) + 1e-300)))
