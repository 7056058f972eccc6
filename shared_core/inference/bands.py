"""Pointwise and simultaneous bands of estimated curves. Nothing else computes them.

A curve's studentised error is taken as a Student field: a Gaussian curve with the correlation of
the clusters' influences, over the root mean square of as many others as it has degrees of freedom.
Each draw's largest value becomes a tail probability. The band then has, at every time, the t
quantile of that time's own degrees of freedom, so a tiny group widens no other's band.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
from scipy.special import stdtr, stdtrit

from shared_core.base.arrays import Array, Mask, Matrix, Vector
from shared_core.base.plots import Series, with_gaps
from shared_core.inference.vcov import LinearEstimates

# A field with more degrees of freedom is as rough as one with these.
MAX_FIELD_DF = 60
# Sums of several clusters' influences have the same correlation, and this many show it well.
MAX_INFLUENCES = 120
DRAWS_A_BLOCK = 500

Stretch = tuple[float, float]


@dataclass(frozen=True, eq=False)
class CurveEstimate(LinearEstimates):
    """A curve on the link's scale, which is NaN where the data does not determine it.

    The cross products of `influence`, shape (any, times), give its errors' correlation, also with
    the other curves of one fit.
    """

    times: Vector
    influence: Matrix

    @cached_property
    def known(self) -> Mask:
        return np.isfinite(self.values)

    @cached_property
    def usual_df(self) -> float:
        return float(np.median(self.df[self.known])) if self.known.any() else 1.0

    @cached_property
    def directions(self) -> Matrix:
        """The influences with length one, or zero where there is no error to speak of."""
        lengths = np.linalg.norm(self.influence, axis=0)
        return np.asarray(
            self.influence / np.where(lengths > 1e-3 * self.se, lengths, np.inf) * self.known
        )

    @property
    def least_tail(self) -> float:
        """The least of the pointwise p-values."""
        return float(self.p_values[self.known].min(initial=1.0))

    def usual_multiple(self, tail: float) -> float:
        """Return a band's half-width in standard errors, at the median degrees of freedom."""
        return float(-stdtrit(self.usual_df, max(tail, 1e-30) / 2))

    def series(self, label: str, tail: float, shown: Callable[[Vector], Vector]) -> Series:
        """Return the curve with the band that leaves this `tail` at each time.

        `shown` rises, and takes it from the link's scale to the one that is drawn.
        """
        margins = self.margins(tail)
        y, lower, upper = (with_gaps(shown(self.values + side * margins)) for side in (0, -1, 1))
        return Series(label=label, x=self.times.tolist(), y=y, lower=lower, upper=upper)

    def stretches(self, tail: float) -> list[Stretch]:
        """Return the runs of times at which the band lies on one side of zero."""
        return self._runs(
            np.where(np.abs(self.values) > self.margins(tail), np.sign(self.values), 0)
        )

    def stretches_within(self, tail: float, margin: float) -> list[Stretch]:
        """Return the runs of times at which the band lies within ± `margin`."""
        return self._runs(np.where(np.abs(self.values) + self.margins(tail) < margin, 1, 0))

    def _runs(self, kind: Array) -> list[Stretch]:
        runs = [list(run) for key, run in groupby(range(len(kind)), kind.item) if key]
        return [(float(self.times[run[0]]), float(self.times[run[-1]])) for run in runs]


def folded(influence: Matrix) -> Matrix:
    """Add up neighbouring clusters' rows, to at most `MAX_INFLUENCES`."""
    step = math.ceil(len(influence) / MAX_INFLUENCES)
    return np.add.reduceat(influence, np.arange(0, len(influence), step)) if step > 1 else influence


def student_fields(
    curves: Sequence[CurveEstimate], rng: np.random.Generator, size: int
) -> Iterator[tuple[Matrix, int]]:
    """Yield joint draws of each curve's studentised error, (size, times), with their df.

    The draws that follow each one serve as its denominator, so a field costs no more than a curve.
    """
    normals = rng.standard_normal((size + MAX_FIELD_DF, len(curves[0].influence)))
    for curve in curves:
        errors, df = normals @ curve.directions, min(round(curve.usual_df), MAX_FIELD_DF)
        squares = np.cumsum(errors**2, axis=0)
        variances = (squares[df : df + size] - squares[:size]) / df
        yield errors[:size] / np.sqrt(np.maximum(variances, 1e-12)), df


def least_tail(field: Matrix, df: int) -> Vector:
    """Return the two-sided tail probability of each draw's largest value."""
    return np.asarray(2 * stdtr(df, -np.abs(field).max(axis=1)))


def simultaneous_tail(tails: Vector, alpha: float) -> float:
    """Return the tail at each time that leaves `alpha` in all, given the draws' least tails."""
    rank = int(np.clip(math.floor(alpha * (len(tails) + 1) + 1e-9), 1, len(tails)))
    return min(float(np.partition(tails, rank - 1)[rank - 1]), alpha)


def band_p_value(observed: float, tails: Vector) -> float:
    """Return the least alpha at which the band leaves zero, given the `observed` least tail."""
    return max((1 + np.count_nonzero(tails <= observed)) / (1 + len(tails)), observed)


def union(stretches: Sequence[Stretch]) -> list[Stretch]:
    merged: list[Stretch] = []
    for start, end in sorted(stretches):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return merged


def stretches_in_words(stretches: Sequence[Stretch], most: int = 4) -> str:
    places = [f"{a:g}" if a == b else f"{a:g} to {b:g}" for a, b in stretches[:most]]
    if (more := len(stretches) - len(places)) > 0:
        places.append(f"and {more} more")
    return ", ".join(places)
