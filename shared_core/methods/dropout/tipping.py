"""How the `mar` result moves when the values imputed after an event are shifted.

The estimate is linear in the shifts, in every refit, so no shift needs a fit of its own.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from shared_core.base.arrays import Matrix, Vector
from shared_core.data.curves import Curves
from shared_core.inference.jackknife import Jackknife
from shared_core.inference.model_request import read_group
from shared_core.methods.dropout.ancova import Ancova
from shared_core.methods.dropout.schema import ShiftedEffect
from shared_core.methods.dropout.trial import Trial

# The usual grid has this many steps on each side of zero, and goes this far past the tipping point.
STEPS, BEYOND = 10, 1.5


@dataclass(frozen=True, eq=False)
class Tipping:
    """`jackknife` has a group's effect, and its slopes in its own delta and in the reference's."""

    group: int
    jackknife: Jackknife
    has_events: bool

    @classmethod
    def of(cls, trial: Trial, ancova: Ancova, at_random: Matrix, group: int) -> Self:
        shifts = [trial.shifted * (trial.group == each) for each in (group, 0)]
        parts = np.column_stack(
            [e[:, group - 1] for e in (at_random, *map(ancova.of_fixed, shifts))]
        )
        return cls(group, Jackknife(parts[-1], parts[:-1], ancova.df), bool(shifts[0].any()))

    def point(self, alpha: float) -> float | None:
        """Solve (e + aδ)² = t² var(e + aδ) for the first δ on the way to no effect."""
        (estimate, slope), covariance = self.jackknife.values[:2], self.jackknife.covariance[:2, :2]
        squared = stdtrit(self.jackknife.df, alpha / 2) ** 2
        (c, b), (_, a) = np.outer([estimate, slope], [estimate, slope]) - squared * covariance
        if c <= 0 or not self.has_events or not slope:
            return None
        # This form of the root holds whatever the sign of a.
        return float(-c / (b + np.sign(estimate * slope) * math.sqrt(max(b * b - a * c, 0))))

    def reach(self, alpha: float) -> float:
        """Return a delta that changes the verdict, or with nobody to shift a like size."""
        (estimate, slope), se = self.jackknife.values[:2], self.jackknife.covariance[0, 0] ** 0.5
        found = abs(
            self.point(alpha) or (abs(estimate) + 2 * se) / (slope if self.has_events else 1)
        )
        return float(max(found, se))

    def rows(self, curves: Curves, deltas: list[Vector], alpha: float) -> list[ShiftedEffect]:
        """`deltas` holds each group's."""
        own, other = (each.ravel() for each in np.meshgrid(deltas[self.group], deltas[0]))
        found = self.jackknife.estimates(np.column_stack([np.ones(len(own)), own, other]))
        ends = found.values + np.outer([-1, 1], found.margins(alpha))
        table = np.column_stack([own, other, found.values, found.se, *ends, found.p_values])
        labels = curves.group_labels[self.group], curves.group_labels[0]
        return [
            ShiftedEffect.model_validate(
                dict(zip(ShiftedEffect.model_fields, (*labels, *row), strict=True))
            )
            for row in table.tolist()
        ]


def usual_deltas(reach: float) -> Vector:
    """Return round numbers on both sides of zero."""
    least = BEYOND * reach / STEPS
    power = 10.0 ** math.floor(math.log10(least))
    step = next(digit * power for digit in (1, 2, 2.5, 5, 10) if digit * power >= least)
    return np.array([float(f"{k * step:.12g}") for k in range(-STEPS, STEPS + 1)])


def stated_deltas(curves: Curves, deltas: list[float] | dict[str, list[float]]) -> list[Vector]:
    """Return each group's. One that is not named has no shift."""
    if isinstance(deltas, list):
        return [np.unique(deltas)] * curves.n_groups
    named = {read_group(curves, label, "options.deltas"): own for label, own in deltas.items()}
    return [np.unique(named.get(group, [0.0])) for group in range(curves.n_groups)]
