"""Tail probabilities of weighted sums of independent chi-square variables.

With K the cumulant function of Q, P(Q > q) is the integral of exp(K(s) - s q) / (2 pi i s) up any
path that crosses the real axis between zero and K's first singularity. Imhof (1961) and Davies
(1980) take the imaginary axis, where the integrand oscillates and, with few weights, dies slowly.
We cross at the saddlepoint and lean to the side on which exp(-s q) decays. The integrand is then a
smooth bump of the size of the answer, so the trapezoid rule converges geometrically, and a far
tail keeps its relative accuracy with no separate approximation.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import minimize_scalar
from scipy.special import chdtr, chdtrc, expit, log1p

Complex: TypeAlias = NDArray[np.complex128]
Cumulant: TypeAlias = Callable[[Complex], Complex]

LEAN = np.tan(np.pi / 8)
FIRST_STEP = 0.125
POINTS_AT_ONCE = 32
# The path's parameter is about the logarithm of the distance from the saddlepoint.
FARTHEST = 320.0
MAX_HALVINGS = 7
LOG_NEGLIGIBLE = np.log(1e-16)
LOG_LARGEST_BUMP = np.log(30.0)
LOG_UNDERFLOW = -750.0


def weighted_chi_square_tail(q: float, weights: ArrayLike, degrees: ArrayLike = 1.0) -> float:
    """Return P(sum of weights[k] * chi-square(degrees[k]) > q).

    Weights may have either sign, and degrees of freedom may be fractions. The absolute error is
    under 1e-13, and small tails are right to about nine digits.
    """
    scales, counts = np.broadcast_arrays(np.ravel(weights), np.ravel(degrees))
    if np.isnan(q) or not (np.isfinite(scales).all() and np.isfinite(counts).all()):
        raise ValueError("The threshold, weights and degrees of freedom must be numbers.")
    if (counts < 0).any():
        raise ValueError("Degrees of freedom cannot be negative.")
    size = float(np.abs(scales[counts > 0]).max(initial=0.0))
    used = (counts > 0) & (np.abs(scales) > 1e-100 * size)
    if not used.any():
        return float(q < 0)
    scales, counts, q = scales[used] / size, counts[used].astype(float), float(q) / size
    least, most = float(scales.min()), float(scales.max())
    if least == most:
        tail = chdtrc(counts.sum(), max(q, 0)) if most > 0 else chdtr(counts.sum(), max(-q, 0))
        return float(tail)
    if q < -1e100 or (least > 0 and q <= 1e-100):
        return 1.0
    if q > 1e100 or (most < 0 and q >= -1e-100):
        return 0.0

    def cumulant(s: Complex) -> Complex:
        values: Complex = log1p(np.multiply.outer(s, -2 * scales)) @ (-0.5 * counts)
        return values

    # On a side with no singularity, the saddlepoint lies within (degrees / 2 + 1) / |q| of zero.
    reach = float(counts.sum()) + 2
    upper = 0.5 / most if most > 0 else -reach / q
    lower = 0.5 / least if least < 0 else -reach / q
    bound = upper if q >= scales @ counts else lower
    return _tail_through(cumulant, q, *_saddlepoint(cumulant, q, bound))


def tail_from_cumulant(q: float, cumulant: Cumulant, lower: float, upper: float) -> float:
    """Return P(Q > q) for a quadratic form Q in normal variables, given K(s) = log E exp(s Q).

    For Q = z'Az, K(s) = -log det(I - 2 s A) / 2, and the log characteristic function is K(i t).
    `cumulant` maps a vector of complex s, with imaginary parts of zero or more, to K(s). It is
    asked for a few hundred values. Any branch of the logarithm will do, as from `slogdet`.

    K must be finite on the real interval from `lower` < 0 to `upper` > 0, which are finite. The
    widest is from 1 / (2 min eigenvalue) to 1 / (2 max eigenvalue). A narrower one, from bounds on
    the eigenvalues, keeps the absolute accuracy, but far tails lose their relative accuracy.
    """
    if not -np.inf < lower < 0 < upper < np.inf:
        raise ValueError("The interval must be finite and hold zero.")
    # The side with the smaller tail has the lower saddle.
    crossings = [_saddlepoint(cumulant, q, bound) for bound in (lower, upper)]
    return _tail_through(cumulant, q, *min(crossings, key=lambda crossing: crossing[1]))


def _saddlepoint(cumulant: Cumulant, q: float, bound: float) -> tuple[float, float]:
    """Return where the integrand is least between zero and `bound`, and K(s) - s q there."""

    def height(logit: float) -> float:
        s = bound * expit(logit)
        return float(cumulant(np.array([s], complex))[0].real - s * q - np.log(abs(s)))

    least = -25 - max(0.0, float(np.log(abs(bound))))
    best = minimize_scalar(height, bounds=(least, 14), method="bounded", options={"xatol": 0.01})
    crossing = float(bound * expit(best.x))
    return crossing, float(best.fun + np.log(abs(crossing)))


def _tail_through(cumulant: Cumulant, q: float, crossing: float, log_bound: float) -> float:
    """Integrate through `crossing`. Left of zero, that gives the other tail."""
    if log_bound < LOG_UNDERFLOW:
        return float(crossing < 0)

    def log_ratio(s: Complex) -> Complex:
        values: Complex = cumulant(s) - s * q - log_bound
        return values

    width = _width(log_ratio, crossing)
    # Many small weights act as a shift of q, which can make the other side the one that decays.
    side = float(np.sign(q))
    for lean in (side * LEAN, -side * LEAN, 0.0):
        area = _integrate(log_ratio, crossing, width, lean)
        if area is not None:
            part = min(1.0, max(0.0, float(np.exp(log_bound)) * area))
            return part if crossing > 0 else 1 - part
    raise np.linalg.LinAlgError("The tail probability's integral does not converge.")


def _width(log_ratio: Cumulant, crossing: float) -> float:
    """Return the standard deviation of the bump that the integrand makes at the saddlepoint."""
    offset = abs(crossing)
    for _ in range(40):
        s = np.array([crossing + 1j * offset])
        drop = float(np.log(abs(s[0] / crossing)) - log_ratio(s)[0].real)
        if drop < 0.5:
            break
        offset /= max(2.0, np.sqrt(2 * drop))
    return offset


def _integrate(log_ratio: Cumulant, crossing: float, width: float, lean: float) -> float | None:
    """Apply the trapezoid rule along a hyperbola. Return None if the integrand swells on it."""

    def evaluate(u: NDArray[np.float64]) -> Complex:
        """Return the log of the moment part and of the path's part, shape (points, 2)."""
        s = crossing + width * (lean * (np.cosh(u) - 1) + 1j * np.sinh(u))
        velocity = np.cosh(u) - 1j * lean * np.sinh(u)
        return np.column_stack([log_ratio(s), np.log(velocity * crossing / s)])

    def area(logs: Complex, step: float) -> float:
        # A determinant fixes K only up to multiples of pi i; along the path it is continuous.
        phase = np.unwrap(np.append(0.0, logs[1:, 0].imag), period=np.pi) + logs[:, 1].imag
        values = np.exp(logs.real.sum(axis=1)) * np.cos(phase)
        return float(step * (values.sum() - values[0] / 2) * width / (np.pi * abs(crossing)))

    step, logs = FIRST_STEP, np.empty((0, 2), complex)
    while True:
        logs = np.vstack(
            [logs, evaluate(step * (len(logs) + np.arange(POINTS_AT_ONCE, dtype=float)))]
        )
        sizes = logs.real.sum(axis=1)
        negligible = np.flatnonzero(sizes < LOG_NEGLIGIBLE)
        end = negligible[0] + 1 if len(negligible) else len(logs)
        if not sizes[:end].max() < LOG_LARGEST_BUMP or step * end > FARTHEST:
            return None
        if len(negligible):
            break
    logs = logs[:end]
    coarse = area(logs, step)
    for _ in range(MAX_HALVINGS):
        between = evaluate(step * (np.arange(len(logs) - 1) + 0.5))
        logs, step = np.insert(logs, np.arange(1, len(logs)), between, axis=0), step / 2
        fine = area(logs, step)
        # Halving the step about squares the error, so this leaves far less than it shows.
        if abs(fine - coarse) <= 1e-10 * abs(fine) + 1e-14 * width / abs(crossing):
            return fine
        coarse = fine
    return None
