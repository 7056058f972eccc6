"""Random signs, and p-values from resampled statistics.

A p-value is (1 + k) / (1 + L) (Phipson and Smyth 2010). Several statistics are combined by the
min-p method (Westfall and Young 1993).
"""

from collections.abc import Sequence

import numpy as np

from shared_core.base.arrays import Indices, Matrix, Vector

# A resample that equals another value but for rounding must count as a tie.
TIE_TOLERANCE = 1e-9


def random_signs(rng: np.random.Generator, shape: tuple[int, int]) -> Matrix:
    """Return independent -1s and 1s, at one random bit each."""
    count = shape[0] * shape[1]
    bits = np.unpackbits(np.frombuffer(rng.bytes((count + 7) // 8), np.uint8), count=count)
    return (2 * bits.view(np.int8) - 1).astype(np.float64).reshape(shape)


def resampling_p_value(observed: float, draws: Vector) -> float:
    """Return (1 + k) / (1 + L), where k of the L draws are not below the observed value."""
    below = np.count_nonzero(draws < observed - TIE_TOLERANCE * abs(observed))
    return float(1 + len(draws) - below) / (1 + len(draws))


def monte_carlo_se(p_value: float, n_resamples: int) -> float:
    return float(np.sqrt(p_value * (1 - p_value) / n_resamples))


def combined_p_value(
    observed: Vector, draws: Matrix, weights: Sequence[float] | None = None
) -> tuple[float, Vector]:
    """Test several statistics at once; `draws` has shape (resamples, statistics).

    Each is ranked over the same resamples, and the smallest p-value of each resample is ranked in
    turn. Return that p-value and each statistic's own. `weights` divides the level unevenly.
    """
    values = np.vstack([observed, draws])
    ranks = np.column_stack([_at_or_above(column) for column in values.T])
    smallest = np.min(ranks / np.array(weights or 1), axis=1)
    return float(np.mean(smallest <= smallest[0])), ranks[0] / len(values)


def _at_or_above(values: Vector) -> Indices:
    """Count, for each value, those that are not below it by more than rounding."""
    order = np.argsort(values)
    counts, ordered = np.empty(len(values), np.intp), values[order]
    lowered = ordered * (1 - TIE_TOLERANCE * np.sign(ordered))
    counts[order] = len(values) - np.searchsorted(ordered, lowered)
    return counts
