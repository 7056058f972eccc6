"""The spline model of the mean curves, and its split into the null hypothesis and the rest."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import helmert

from shared_core.base.arrays import Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.model.covariates import model_columns
from shared_core.model.family import affordable_functions
from shared_core.model.span import Span, scaled_rows, side_by_side, spread
from shared_core.model.splines import Spline

SPAN_TOLERANCE = 1e-7
# The covariates' curves share a coefficient for each so many rows, up to the second number.
ROWS_A_COEFFICIENT, MAX_ADJUSTING = 10, 200


def most_knots(curves: Curves, degree: int) -> int:
    """Allow no more coefficients than distinct times, and leave two rows for each."""
    functions = min(len(curves.grid), curves.n_rows // (2 * curves.n_groups))
    functions = affordable_functions(curves, functions, degree + 2, curves.n_groups)
    return max(0, functions - degree - 1)


def default_knots(curves: Curves, degree: int) -> int:
    """Return the rule of thumb of Staicu et al. (2012, section 4.1)."""
    return min(max(20, min(len(curves.grid) // 4, 35)), most_knots(curves, degree))


@dataclass(frozen=True)
class Split:
    """The model's span, in nested order.

    The first `n_shared` coordinates span the groups' shared mean, the first `n_null` the null
    model, and the first `n_fixed` all the fixed effects. `spline` holds the random columns'.
    """

    span: Span
    n_shared: int
    n_null: int
    n_fixed: int
    spline: Matrix


@dataclass(frozen=True, eq=False)
class MeanModel:
    """One spline for each group, with knots at quantiles of the distinct times.

    The paper's truncated powers are dense and ill-conditioned. B-splines span the same space with
    a few entries a row, so the rows meet only those, and the powers are combinations of them.
    """

    curves: Curves
    degree: int
    knots: Vector

    @classmethod
    def of(cls, curves: Curves, degree: int, n_knots: int | None = None) -> "MeanModel":
        count = default_knots(curves, degree) if n_knots is None else n_knots
        shares = np.linspace(0, 1, min(count, most_knots(curves, degree)) + 2)[1:-1]
        return cls(curves, degree, np.quantile(curves.scaled_grid, shares))

    def basis(self, scaled_time: Vector) -> sparse.csr_array:
        """Return one group's B-splines, shape (times, knots + degree + 1)."""
        return Spline(self._sequence, self.degree).sparse_at(scaled_time)

    @cached_property
    def columns(self) -> sparse.csr_array:
        """The B-splines of every group side by side, and then the covariates, for each row."""
        by_row = self.basis(self.curves.scaled_grid)[self.curves.grid_index]
        splines = spread(by_row, self.curves.group, self.curves.n_groups)
        return side_by_side(splines, self.covariates) if self.curves.terms else splines

    @cached_property
    def covariates(self) -> sparse.csr_array:
        """Each effect is a curve: on the groups' basis, or a smaller one if the rows are few."""
        curves, values = self.curves, model_columns(self.curves).values
        width = values.shape[1]
        size = min(curves.n_rows // ROWS_A_COEFFICIENT, MAX_ADJUSTING) // width
        size = max(affordable_functions(curves, size, 1, curves.n_groups + width), 1)
        spline = Spline(self._sequence, self.degree)
        spline = spline if size >= self._size else Spline.over(curves.scaled_grid, size)
        basis = spline.sparse_at(curves.scaled_grid)[curves.grid_index]
        centred = (values - values.mean(axis=0)) / np.ptp(values, axis=0)
        return side_by_side(*(scaled_rows(basis, column) for column in centred.T))

    @cached_property
    def span(self) -> Span:
        return Span.of(self.columns)

    def split(self, null_terms: int) -> Split:
        """Split the model for a null polynomial with this many terms. Covariates are shared."""
        # Orthonormal contrasts give every pair of groups the same prior, whatever their order.
        contrasts = helmert(self.curves.n_groups).T if self.curves.n_groups > 1 else np.ones((1, 1))
        every = self.span.basis.T @ self.span.gram
        to_coordinates, covariates = np.split(every, [self.curves.n_groups * self._size], axis=1)
        null, tested, spline = (
            to_coordinates @ np.kron(contrasts, powers)
            for powers in np.split(self._truncated_powers(), [null_terms, self.degree + 1], axis=1)
        )
        rank = len(to_coordinates)
        shared = to_coordinates.reshape(rank, self.curves.n_groups, -1).sum(axis=1)
        found, sizes = np.empty((rank, 0)), []
        shared = np.hstack([shared if self.curves.n_groups > 1 else found, covariates])
        for vectors in (shared, null, tested):
            found = _extended(found, vectors)
            sizes.append(found.shape[1])
        rotation = np.linalg.qr(np.hstack([found, spline]))[0]
        n_shared, n_null, n_fixed = sizes
        span = Span(self.span.columns, self.span.basis @ rotation)
        return Split(span, n_shared, n_null, n_fixed, rotation.T @ spline)

    @property
    def _size(self) -> int:
        return len(self.knots) + self.degree + 1

    @cached_property
    def _sequence(self) -> Vector:
        ends = np.ones(self.degree + 1)
        return np.concatenate([-ends, self.knots, ends])

    def _truncated_powers(self) -> Matrix:
        """Return the B-spline coefficients of 1, t, ..., t^p and of each (t - knot)₊^p."""
        # Interpolation at the knot averages is exact, and well conditioned.
        sites = np.convolve(self._sequence[1:-1], np.ones(self.degree) / self.degree, "valid")
        powers = np.vander(sites, self.degree + 1, increasing=True)
        bends = np.maximum(sites[:, None] - self.knots, 0) ** self.degree
        return np.asarray(np.linalg.solve(self.basis(sites).toarray(), np.hstack([powers, bends])))


def _extended(basis: Matrix, vectors: Matrix) -> Matrix:
    """Return the orthonormal basis, followed by whatever directions the vectors add to it."""
    lengths = np.linalg.norm(vectors, axis=0)
    new = vectors[:, lengths > 0] / lengths[lengths > 0]
    if not new.size:
        return basis
    for _ in range(2):
        new -= basis @ (basis.T @ new)
    directions, sizes, _ = np.linalg.svd(new, full_matrices=False)
    return np.hstack([basis, directions[:, sizes > SPAN_TOLERANCE]])
