"""One-sided tests, non-inferiority and equivalence: what a comparison's p-value is about."""

import math
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from scipy.special import stdtr

from shared_core.base.arrays import Vector
from shared_core.base.errors import DataError
from shared_core.data.curves import Variables
from shared_core.inference.vcov import LinearEstimates

Alternative = Literal["two-sided", "less", "greater", "equivalent"]


@dataclass(frozen=True)
class Hypothesis:
    """`margin` is on the scale of the estimates: for a ratio, its logarithm."""

    alternative: Alternative = "two-sided"
    margin: float = 0.0
    is_ratio: bool = False

    @classmethod
    def of(cls, names: Variables, alternative: Alternative, margin: float | None) -> Self:
        """Take the margin as a user states it: for odds, rates and log responses, as a ratio."""
        is_ratio = bool(names.link) or names.transform == "log"
        if is_ratio and margin is not None and margin <= 0:
            raise DataError(
                "invalid_request",
                f"For this response the margin is a ratio, such as 0.8 or 1.25, and {margin:g} is "
                "not above zero.",
                "options.margin",
            )
        linear = 0.0 if margin is None else math.log(margin) if is_ratio else margin
        if alternative == "equivalent" and not linear:
            raise DataError(
                "invalid_request",
                "No data can show that two groups are exactly equal. Give a margin other than "
                f"{int(is_ratio)}: the largest {'ratio' if is_ratio else 'difference'} that would "
                "not matter.",
                "options.margin",
            )
        return cls(alternative, abs(linear) if alternative == "equivalent" else linear, is_ratio)

    @property
    def is_usual(self) -> bool:
        return self.alternative == "two-sided" and not self.margin

    @property
    def sides(self) -> int:
        return 2 if self.alternative == "two-sided" else 1

    @property
    def claim(self) -> str | None:
        """What a rejection shows a group to be, where that has a name."""
        if self.margin * {"less": 1, "greater": -1}.get(self.alternative, 0) > 0:
            return "non-inferior to"
        return "equivalent to" if self.alternative == "equivalent" else None

    def interval_alpha(self, alpha: float) -> float:
        """Return what the two-sided interval that agrees with the test leaves out."""
        if self.sides == 1 and alpha >= 0.5:
            raise DataError("invalid_request", "A one-sided alpha must lie below 0.5.", "alpha")
        return alpha * 2 / self.sides

    def distances(self, values: Vector) -> Vector:
        """Return how far each value lies from H0, or a negative number if it lies within.

        Equivalence takes the lesser of its two one-sided tests' (Schuirmann 1987).
        """
        gaps = values - self.margin
        found = {"two-sided": np.abs(gaps), "greater": gaps, "less": -gaps}
        return found.get(self.alternative, self.margin - np.abs(values))

    def statistics(self, estimates: LinearEstimates) -> Vector:
        return self.distances(estimates.values) / np.maximum(estimates.se, 1e-300)

    def p_values(self, estimates: LinearEstimates) -> Vector:
        return np.asarray(self.sides * stdtr(estimates.df, -self.statistics(estimates)))

    def in_words(self, group: str, reference: str) -> str:
        """State H0, such as `A − B ≤ −2`."""
        comparison = f"{group} {'/' if self.is_ratio else '−'} {reference}"
        if self.alternative == "equivalent":
            return f"{comparison} ≤ {self._shown(-self.margin)} or ≥ {self._shown(self.margin)}"
        sign = {"two-sided": "=", "greater": "≤", "less": "≥"}[self.alternative]
        return f"{comparison} {sign} {self._shown(self.margin)}"

    @property
    def of_arms(self) -> str:
        """H0 for a planned trial, whose arms have no labels yet."""
        return self.in_words("treated", "control")

    def _shown(self, linear: float) -> str:
        return f"{math.exp(linear):.4g}" if self.is_ratio else f"{linear:g}".replace("-", "−")
