"""Errors of any kind, with a set of parameters for each stratum of curves, such as each arm."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.model.covariance.errors import Errors
from shared_core.model.semidefinite import block_diagonal

MAX_STRATA, MIN_STRATUM = 6, 3


@dataclass(frozen=True, eq=False)
class Stratified(Errors):
    """`parts[k]` describes the `rows[k]` of the `curves[k]`. It is its own `Derivatives`."""

    parts: tuple[Errors, ...]
    rows: tuple[Indices, ...]
    curves: tuple[Indices, ...]

    @classmethod
    def of(
        cls, curve: Indices, stratum_of_curve: Indices, make: Callable[[Indices, Indices], Errors]
    ) -> Self:
        """`make` takes a stratum's rows, and their curves numbered from zero."""
        strata = range(stratum_of_curve.max() + 1)
        rows = tuple(np.flatnonzero(stratum_of_curve[curve] == index) for index in strata)
        found = [np.unique(curve[own], return_inverse=True) for own in rows]
        parts = tuple(make(own, index) for own, (_, index) in zip(rows, found, strict=True))
        return cls(parts, rows, tuple(curves for curves, _ in found))

    @property
    def log_determinant(self) -> float:
        return sum(part.log_determinant for part in self.parts)

    @property
    def derivatives(self) -> Self:
        return self

    @property
    def traces(self) -> Matrix:
        return self._side_by_side((part.traces for part in self.parts), self.curves)

    @property
    def n_parameters(self) -> int:
        return sum(part.n_parameters for part in self.parts)

    @property
    def variances(self) -> Vector:
        return self._interleaved([part.variances for part in self.parts])

    @property
    def precision_diagonal(self) -> Vector:
        return self._interleaved([part.precision_diagonal for part in self.parts])

    def solve(self, values: Array) -> Array:
        return self._interleaved([part.solve(own) for part, own in self._split(values)])

    def whiten(self, values: Array) -> Array:
        return self._interleaved([part.whiten(own) for part, own in self._split(values)])

    def unwhiten(self, values: Array) -> Array:
        return self._interleaved([part.unwhiten(own) for part, own in self._split(values)])

    def start(self, residuals: Vector) -> Self:
        return replace(self, parts=tuple(part.start(own) for part, own in self._split(residuals)))

    def moved(self, step: Vector) -> Self:
        steps = np.split(step, np.cumsum([part.n_parameters for part in self.parts[:-1]]))
        pairs = zip(self.parts, steps, strict=True)
        return replace(self, parts=tuple(part.moved(own) for part, own in pairs))

    def with_known(self, variances: Vector | None) -> Self:
        own = (None if variances is None else variances[rows] for rows in self.rows)
        pairs = zip(self.parts, own, strict=True)
        return replace(self, parts=tuple(part.with_known(each) for part, each in pairs))

    def exact_hessian(self, weighted: Matrix) -> Matrix | None:
        found = [part.exact_hessian(own) for part, own in self._split(weighted)]
        return None if found[0] is None else block_diagonal([b for b in found if b is not None])

    def moves(self, weighted: Vector) -> Matrix:
        moves = (part.derivatives.moves(own) for part, own in self._split(weighted))
        return self._side_by_side(moves, self.rows)

    def products(self, left: Matrix, right: Matrix) -> Matrix:
        products = (
            part.derivatives.products(own, own if right is left else right[rows])
            for (part, own), rows in zip(self._split(left), self.rows, strict=True)
        )
        return self._side_by_side(products, self.curves)

    def forms(self, columns: Matrix) -> Array:
        return np.concatenate([part.derivatives.forms(own) for part, own in self._split(columns)])

    def _split(self, values: Array) -> Iterator[tuple[Errors, Array]]:
        return zip(self.parts, (values[rows] for rows in self.rows), strict=True)

    def _interleaved(self, pieces: list[Array]) -> Array:
        whole = np.empty((sum(map(len, pieces)), *pieces[0].shape[1:]))
        for rows, piece in zip(self.rows, pieces, strict=True):
            whole[rows] = piece
        return whole

    def _side_by_side(self, pieces: Iterable[Matrix], places: tuple[Indices, ...]) -> Matrix:
        """Put each stratum's piece in its own `places` and its own parameters' columns."""
        whole, end = np.zeros((sum(map(len, places)), self.n_parameters)), 0
        for rows, piece in zip(places, pieces, strict=True):
            start, end = end, end + piece.shape[1]
            whole[rows, start:end] = piece
        return whole
