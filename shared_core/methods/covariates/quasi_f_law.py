"""The null law of rss_reduced - r rss_full, without any matrix of rows by rows.

That difference is a quadratic form with the matrix A = S (U D U' - (r - 1) I). S is the errors'
covariance, block diagonal by subject. U holds the full model's orthonormal basis at each time, and
the diagonal D is r for its tested columns and r - 1 for the others. Traces and determinants of A
need only matrices U' g(S) U, whose side is times x columns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtr, chdtrc, log1p, ndtr

from shared_core.base.arrays import Array, Indices, Mask, Matrix, Vector
from shared_core.inference.chi_square import Complex, tail_from_cumulant, weighted_chi_square_tail

MAX_POLYNOMIALS = 40
CHUNK_CELLS = 2**18
STORED_CELLS = 2**24
# Between these numbers of rows, whether dense eigenvalues are quicker depends on the model's size.
FEW_ROWS, MANY_ROWS = 120, 600


@dataclass(frozen=True)
class ThreeMoments:
    """Pearson's approximation a chi-square(d) + b, with q0 = -b / a. No skew leaves them None."""

    a: float | None
    d: float | None
    q0: float | None
    p_value: float

    @classmethod
    def of(cls, c1: float, c2: float, c3: float) -> "ThreeMoments":
        """Take the traces of A, A^2 and A^3."""
        if c2 <= 0:
            return cls(None, None, None, float(c1 >= 0))
        if c3**2 < 1e-12 * c2**3:
            return cls(None, None, None, float(ndtr(c1 / np.sqrt(2 * c2))))
        a, d, q0 = c3 / c2, c2**3 / c3**2, c2 * (c2**2 - c1 * c3) / c3**2
        return cls(a, d, q0, float((chdtrc if a > 0 else chdtr)(d, max(q0, 0.0))))


@dataclass(frozen=True, eq=False)
class KnownWeights:
    """A law whose eigenvalues are at hand, with their multiplicities."""

    weights: Vector
    degrees: Vector

    def three_moments(self) -> ThreeMoments:
        return ThreeMoments.of(*(float(self.weights**k @ self.degrees) for k in (1, 2, 3)))

    def exact(self, tick: Callable[[], None]) -> float:
        return weighted_chi_square_tail(0.0, self.weights, self.degrees)


class Spectrum:
    """The eigenvalues and vectors of each subject's covariance, once for each pattern of gaps.

    `seen` has shape (times, curves). A gap adds an eigenvalue of zero, which changes no law.
    """

    def __init__(self, covariance: Matrix, seen: Mask) -> None:
        self.covariance, self.seen = covariance, seen
        patterns, self.pattern_of_curve, self.counts = gap_patterns(seen)
        self.values = np.empty(patterns.shape)
        self.vectors = np.empty((*patterns.shape, len(covariance)))
        for part in _chunks(len(patterns), covariance.size):
            both = patterns[part, :, None] & patterns[part, None, :]
            self.values[part], self.vectors[part] = np.linalg.eigh(covariance * both)
        self.least, self.most = min(float(self.values.min()), 0.0), float(self.values.max())

    def trace(self, values: Matrix) -> float:
        """Return the trace of g(S), given g at each eigenvalue."""
        return float(self.counts @ values.sum(axis=1))


def gap_patterns(seen: Mask) -> tuple[Mask, Indices, Indices]:
    """Return the distinct columns of `seen` as rows, each curve's index into them, and counts."""
    packed = np.ascontiguousarray(np.packbits(seen, axis=0).T)
    _, first, index, counts = np.unique(
        packed.view(f"V{packed.shape[1]}")[:, 0],
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    return seen.T[first], index, counts


class LowRankLaw:
    """The law for any covariates and gaps.

    `basis` has shape (times, curves, columns), and its first `n_kept` columns span the reduced
    model. `excess` is r - 1.
    """

    def __init__(self, spectrum: Spectrum, basis: Array, n_kept: int, excess: float) -> None:
        self.spectrum, self.basis, self.excess = spectrum, basis, excess
        times, _, columns = basis.shape
        is_tested = (np.arange(columns) >= n_kept) & basis.any(axis=1)
        self.diagonal = excess + is_tested.ravel()
        self.side = times * columns
        self._polynomials = np.empty((0, self.side**2))
        self._polynomial_traces = np.empty(0)
        self._most_polynomials = min(MAX_POLYNOMIALS, STORED_CELLS // self.side**2)

    def three_moments(self) -> ThreeMoments:
        shift, values = -self.excess, self.spectrum.values
        first, second, third = (
            self.diagonal[:, None] * self._sandwich(values**k) for k in (1, 2, 3)
        )
        t1, t2, t3 = (shift**k * self.spectrum.trace(values**k) for k in (1, 2, 3))
        return ThreeMoments.of(
            float(t1 + np.trace(first)),
            float(t2 + 2 * shift * np.trace(second) + np.sum(first * first.T)),
            float(
                t3
                + 3 * shift**2 * np.trace(third)
                + np.sum(first.T * (3 * shift * second + first @ first))
            ),
        )

    def exact(self, tick: Callable[[], None]) -> float:
        """Return P(the form > 0). `tick` is called now and then, so that a run can be stopped."""
        spectrum = self.spectrum
        if (known := self._eigenvalues_if_quick()) is not None:
            return known.exact(tick)
        # The many small negative weights act as a threshold. Naming it lets the path bend.
        threshold = self.excess * spectrum.trace(spectrum.values)

        def cumulant(s: Complex) -> Complex:
            values = s * threshold
            for part in _chunks(len(s), self.side**2):
                tick()
                log_determinant, core = self._factors(s[part])
                sign, size = np.linalg.slogdet(core if s.imag.any() else core.real)
                values[part] -= (log_determinant + size + 1j * np.angle(sign)) / 2
            return values

        lower = -0.25 / (self.excess * spectrum.most)
        while not self._is_inside(lower):
            lower /= 2
        return tail_from_cumulant(threshold, cumulant, lower, self._upper_limit())

    def _factors(self, s: Complex) -> tuple[Complex, Complex]:
        """Split det(I - 2 s A) into log det(I - z S), for z = -2 s (r - 1), and a small matrix.

        Both are functions of S with one singularity, so their Chebyshev series are geometric and
        known in closed form. Each s then costs a sum of stored matrices, not a pass over subjects.
        """
        spectrum, z = self.spectrum, -2 * self.excess * s
        middle, half = (spectrum.most + spectrum.least) / 2, (spectrum.most - spectrum.least) / 2
        # root^2 - 1, kept apart because z can be tiny.
        change = z * (z * spectrum.most * spectrum.least - 2 * middle)
        root = np.sqrt(1 - z * spectrum.most) * np.sqrt(1 - z * spectrum.least)
        ratio = z * half / (1 - z * middle + root)
        with np.errstate(divide="ignore"):
            needed = 2 + np.log(1e-15) / np.log(np.minimum(np.abs(ratio), 0.99))
        by_series = needed <= self._most_polynomials

        log_determinant = np.empty(len(s), complex)
        pulled = np.empty((len(s), self.side**2), complex)
        if by_series.any():
            count = int(needed[by_series].max())
            self._extend_polynomials(count)
            root, shrink = root[by_series], change[by_series] / (root[by_series] + 1)
            powers = ratio[by_series, None] ** np.arange(1, count)
            weights = np.column_stack([shrink, -2 * powers]) / root[:, None]
            pulled[by_series] = _times_real(weights, self._polynomials[:count])
            level = log1p((shrink - z[by_series] * middle) / 2)
            series = np.column_stack([level, -2 * powers / np.arange(1, count)])
            log_determinant[by_series] = series @ self._polynomial_traces[:count]
        for index in np.flatnonzero(~by_series):
            scaled = -z[index] * spectrum.values
            share = scaled / (1 + scaled)
            pulled[index] = (self._sandwich(share.real) + 1j * self._sandwich(share.imag)).ravel()
            log_determinant[index] = spectrum.counts @ log1p(scaled).sum(axis=1)
        pulled *= self._scaling
        pulled[:, :: self.side + 1] += 1
        return log_determinant, pulled.reshape(len(s), self.side, self.side)

    @cached_property
    def _scaling(self) -> Vector:
        root = np.sqrt(self.diagonal / self.excess)
        return -np.outer(root, root).ravel()

    def _extend_polynomials(self, count: int) -> None:
        spectrum, known = self.spectrum, len(self._polynomials)
        if count <= known:
            return
        place = (spectrum.values - spectrum.least) / (spectrum.most - spectrum.least)
        angle = np.arccos(np.clip(2 * place - 1, -1, 1))
        added = [np.cos(degree * angle) for degree in range(known, count)]
        self._polynomials = np.vstack(
            [self._polynomials, *(self._sandwich(values).ravel() for values in added)]
        )
        self._polynomial_traces = np.append(
            self._polynomial_traces, [spectrum.trace(values) for values in added]
        )

    def _is_inside(self, s: float) -> bool:
        """Return whether the moment generating function is finite at s."""
        z = -2 * self.excess * s
        if max(z * self.spectrum.least, z * self.spectrum.most) > 0.999:
            return False
        try:
            np.linalg.cholesky(self._factors(np.array([s], complex))[1][0].real)
        except np.linalg.LinAlgError:
            return False
        return True

    def _upper_limit(self) -> float:
        """Return nearly 1 / (2 max eigenvalue of A), by bisection."""
        inside = 0.25 / self.spectrum.most
        while not self._is_inside(inside):
            inside /= 2
        for _ in range(40):
            if not self._is_inside(2 * inside):
                break
            inside *= 2
        step = inside / 2
        for _ in range(10):
            inside += step * self._is_inside(inside + step)
            step /= 2
        return inside

    def _sandwich(self, values: Matrix) -> Matrix:
        """Return U' g(S) U, given g at each eigenvalue."""
        spectrum, (times, _, columns) = self.spectrum, self.basis.shape
        usual, gram, others = self._usual_pattern
        block = (spectrum.vectors[usual] * values[usual]) @ spectrum.vectors[usual].T
        total = gram * block[:, None, :, None]
        for part in _chunks(len(others), times * self.side):
            pattern = spectrum.pattern_of_curve[others[part]]
            vectors, basis = spectrum.vectors[pattern], self.basis[:, others[part]]
            blocks = (vectors * values[pattern, None, :]) @ vectors.mT
            for column in range(columns):
                weighted = blocks * basis[:, :, column].T[:, None, :]
                total[..., column] += basis.mT @ weighted.transpose(1, 0, 2)
        result: Matrix = total.reshape(self.side, self.side)
        return result

    @cached_property
    def _usual_pattern(self) -> tuple[int, Array, Indices]:
        """The commonest pattern of gaps, the cross products of its curves, and the other curves."""
        times, _, columns = self.basis.shape
        usual = int(np.argmax(self.spectrum.counts))
        is_usual = self.spectrum.pattern_of_curve == usual
        rows = self.basis[:, is_usual].transpose(1, 0, 2).reshape(-1, self.side)
        gram = (rows.T @ rows).reshape(times, columns, times, columns)
        return usual, gram, np.flatnonzero(~is_usual)

    def _eigenvalues_if_quick(self) -> KnownWeights | None:
        """Return the eigenvalues if there are few rows, or if few are left after a rotation.

        Curves with one pattern of gaps can be mixed by any rotation. With fixed covariates, that
        turns all but a few of them into pure error, whose eigenvalues are known.
        """
        spectrum, (times, _, columns) = self.spectrum, self.basis.shape
        usual, gram, others = self._usual_pattern
        pattern = spectrum.seen[:, np.argmax(spectrum.pattern_of_curve == usual)]
        most = min(max(FEW_ROWS, 1.6 * self.side), MANY_ROWS) - spectrum.seen[:, others].sum()
        if pattern.sum() > most or self.side > MANY_ROWS:
            return None
        squares, directions = np.linalg.eigh(gram.reshape(self.side, self.side))
        kept = squares > 1e-13
        if kept.sum() * pattern.sum() > most:
            return None
        mixed = (directions[:, kept] * np.sqrt(squares[kept])).reshape(times, columns, -1).mT
        basis = np.concatenate([mixed, self.basis[:, others]], axis=1)
        seen = np.column_stack([*[pattern] * kept.sum(), spectrum.seen[:, others]])

        time, curve = np.nonzero(seen)
        rows, weights = basis[time, curve], self.diagonal.reshape(times, columns)[time]
        form = (rows * weights) @ rows.T * (time[:, None] == time) - self.excess * np.eye(len(time))
        covariance = spectrum.covariance[np.ix_(time, time)] * (curve[:, None] == curve)
        values = np.linalg.eigvals(covariance @ form).real
        pure = max(spectrum.counts[usual] - kept.sum(), 0)
        return KnownWeights(
            np.append(values, -self.excess * spectrum.values[usual]),
            np.repeat([1.0, pure], [len(values), times]),
        )


def _times_real(weights: Complex, matrix: Matrix) -> Complex:
    """Multiply without making a complex copy of the large real matrix."""
    if not weights.imag.any():
        return np.asarray(np.ascontiguousarray(weights.real) @ matrix, complex)
    product = np.empty((len(weights), matrix.shape[1]), complex)
    product.real, product.imag = np.split(np.vstack([weights.real, weights.imag]) @ matrix, 2)
    return product


def _chunks(count: int, cells_each: int) -> list[slice]:
    size = max(1, CHUNK_CELLS // cells_each)
    return [slice(start, start + size) for start in range(0, count, size)]
