"""The fitted mean curves and their differences, with standard errors that trust no covariance."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np

from shared_core.base.arrays import Array, Matrix, Vector
from shared_core.base.errors import DataError, listed, quoted
from shared_core.base.plots import Series
from shared_core.base.schema import Output
from shared_core.data.curves import Curves
from shared_core.inference.bands import CurveEstimate
from shared_core.inference.coefficient_curves import (
    CoefficientCurves,
    Kind,
    coefficient_curves,
    design_rows,
)
from shared_core.inference.contrasts import Contrast
from shared_core.inference.curve_effects import average_effects, contrast_scale, trapezoid_weights
from shared_core.inference.effects import AnyEffect, Naming
from shared_core.methods.mean.model import default_knots
from shared_core.methods.mean.question import MeanOptions, reference_group
from shared_core.model.covariates import columns_with_group
from shared_core.model.family import inverse_link
from shared_core.model.fit import Fit


class MeanEffect(Output):
    """The size of the mean, or of one difference, in the response's units or its link's."""

    label: str
    average: float
    """Its average over time."""
    average_se: float
    distance: float
    """Its root mean square distance from the nearest curve of the null shape. Sampling error adds
    to this, so it is above zero even where the null hypothesis holds."""
    largest: float
    """Its largest departure from that curve, with the sign."""
    largest_at: float


class MeanCurves(Output):
    """The estimates that every test of a mean reports."""

    means: list[Series]
    """Each group's mean, with a pointwise band at level 1 - alpha. It may be a risk or a rate."""
    differences: list[Series]
    """Each other group's mean less the reference group's, with a pointwise band. For a binary or
    count response it is the odds ratio or the rate ratio."""
    effects: list[MeanEffect]
    """One for each difference or, without groups, one for the mean."""
    effect_size: float
    """The largest `distance` in `effects`, in the response's units."""
    level: float
    """The bands' confidence level."""
    paired: bool
    """Whether a subject or cluster appears in several groups."""
    n_knots: int
    estimator: Kind | None = None
    """How the curves were estimated."""


@dataclass(frozen=True, eq=False)
class Target:
    """A mean or a difference. `shown` takes it from a link's scale to the one that is drawn."""

    label: str
    weights: Vector
    curve: CurveEstimate
    shown: Callable[[Vector], Vector]
    levels: tuple[str, str] | None = None

    def series(self, tail: float) -> Series:
        return self.curve.series(self.label, tail, self.shown)


@dataclass(frozen=True, eq=False)
class Estimates:
    """Each group's mean curve, adjusted for covariates whose effects may change over time."""

    estimator: CoefficientCurves
    reference: int

    @classmethod
    def of(
        cls, curves: Curves, options: MeanOptions, warm_start: Fit[Any] | None = None
    ) -> "Estimates":
        knots = options.n_knots or 0
        least = knots + 2 if knots > default_knots(curves, 1) else 0
        columns = columns_with_group(design_rows(curves))
        estimator = coefficient_curves(curves, columns, None, warm_start, least)
        return cls(estimator, reference_group(curves, options))

    @property
    def curves(self) -> Curves:
        return self.estimator.curves

    @cached_property
    def weights(self) -> Matrix:
        """Those of each group's mean. The covariates' columns stand at their averages."""
        columns = self.estimator.regressors.columns
        rows = np.tile(columns.values.mean(axis=0), (self.curves.n_groups, 1))
        if len(rows) > 1 and (group := columns.factor_of(0)):
            own = [group in cell for cell in columns.cells]
            rows[:, own] = [columns.at({group: level})[own] for level in range(len(rows))]
        return np.column_stack([np.ones(len(rows)), rows])

    @cached_property
    def pairs(self) -> list[Contrast]:
        """Every group less another, beginning with those of the reference."""
        labels, name = self.curves.group_labels, str(self.curves.variables.group)
        order = sorted(range(self.curves.n_groups), key=lambda group: group != self.reference)
        return [
            (self.weights[b] - self.weights[a], Naming(name, (labels[b], labels[a])))
            for a, b in combinations(order, 2)
        ]

    @cached_property
    def means(self) -> list[Target]:
        shown = partial(inverse_link, self.curves.variables.family)
        labels = self.curves.group_labels or ("mean",)
        return [
            Target(label, weights, self.estimator.curve(weights), shown)
            for label, weights in zip(labels, self.weights, strict=True)
        ]

    @cached_property
    def differences(self) -> list[Target]:
        """Each other group against the reference."""
        return [self.difference(*pair) for pair in self.pairs[: self.curves.n_groups - 1]]

    def difference(self, weights: Vector, naming: Naming) -> Target:
        names, curve = self.curves.variables, self.estimator.curve(weights)
        return Target(naming.labelled(names), weights, curve, contrast_scale(names), naming.levels)

    @property
    def targets(self) -> list[Target]:
        """The curves that the question is about."""
        return self.differences or self.means

    def effects(self, alpha: float, *, change: bool = False) -> list[AnyEffect]:
        """Return each pair's average difference or, for `change`, how far it moves in all."""
        return average_effects(self.estimator, self.pairs, alpha, change=change)

    def summary(self, alpha: float, null_terms: int, n_knots: int) -> MeanCurves:
        effects = [self._size(target, null_terms) for target in self.targets]
        return MeanCurves(
            means=[each.series(alpha) for each in self.means],
            differences=[each.series(alpha) for each in self.differences],
            effects=effects,
            effect_size=max(effect.distance for effect in effects),
            level=1 - alpha,
            paired=self.curves.is_paired,
            n_knots=n_knots,
            estimator=self.estimator.kind,
        )

    def refuse_undetermined(self) -> None:
        """Refuse a group whose mean is known at none of the times at which the reference's is."""
        names, curves = self.curves.variables, self.curves
        for weights, naming in self.pairs[: curves.n_groups - 1] or [(self.weights[0], Naming(""))]:
            if not self.estimator.known(weights).any():
                what = f"the difference of {listed(naming.levels)}" if naming.levels else "the mean"
                if curves.censoring is not None:
                    message = f"At every time, too many values are censored to estimate {what}."
                    way = "Compare the shares beyond the limit instead, as a binary response."
                    raise DataError("too_few_rows", f"{message} {way}", "columns.response")
                raise DataError(
                    "no_shared_times",
                    f"At no value of {quoted(names.time)} are there enough independent curves to "
                    f"estimate {what}. Round the times to shared visits"
                    f"{', or adjust for fewer covariates' if curves.terms else ''}.",
                    "columns.time",
                )

    def _size(self, target: Target, null_terms: int) -> MeanEffect:
        estimator, curve = self.estimator, target.curve
        times, values = curve.times[curve.known], curve.values[curve.known]
        departure = values - polynomial_fit(times, values, null_terms)
        known, over = estimator.known(target.weights), np.zeros(len(estimator.times))
        over[known] = trapezoid_weights(estimator.times[known])
        average, peak = estimator.estimates([[(target.weights, over)]]), np.abs(departure).argmax()
        return MeanEffect(
            label=target.label,
            average=average.values[0],
            average_se=average.se[0],
            distance=np.sqrt(trapezoid_weights(times) @ departure**2),
            largest=departure[peak],
            largest_at=times[peak],
        )


def polynomial_fit(times: Vector, values: Array, terms: int) -> Array:
    """Return the nearest polynomial in the mean square over time, along the last axis."""
    root = np.sqrt(trapezoid_weights(times))
    scaled = 2 * (times - times[0]) / (np.ptp(times) or 1.0) - 1
    basis = np.linalg.qr(np.vander(scaled, terms, increasing=True) * root[:, None])[0]
    return np.asarray((values * root) @ basis @ (basis.T / root))
