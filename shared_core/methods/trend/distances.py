"""Distances between the empirical distributions of two samples of one size."""

import numpy as np

from shared_core.base.arrays import Matrix


def distribution_distances(free: Matrix, null: Matrix) -> Matrix:
    """Compare the columns of two arrays of shape (rows, samples). Return shape (samples, 2).

    With F and G the distribution functions of `free` and `null`, the results are Cramér-von
    Mises's n times the integral of (F - G)^2 dG, and Kolmogorov-Smirnov's sqrt(n) sup |F - G|.
    Values are compared in single precision, which sorts twice as fast, and equal ones count as if
    they differed in their last digit.
    """
    rows, samples = free.shape
    pooled = np.empty((samples, 2 * rows), np.float32)
    pooled[:, :rows], pooled[:, rows:] = free.T, null.T
    # Each value's last bit records its sample, so a plain sort does the work of a slower argsort.
    bits = pooled.view(np.int32)
    bits[:, :rows] |= 1
    bits[:, rows:] &= ~1
    pooled.sort(axis=1)
    bits &= 1
    bits *= 2
    bits -= 1
    gap = np.cumsum(bits, axis=1, dtype=np.int32, out=bits)
    # The walk n (F - G) ends at zero, so it crosses each level as often up as down. Its squares
    # after the steps down, which are the jumps of G, then add up to this.
    squares = np.einsum("sr,sr->s", gap, gap - 1, dtype=float) / 2
    widest = np.maximum(gap.max(axis=1), -gap.min(axis=1))
    return np.column_stack([squares / rows**2, widest / np.sqrt(rows)])
