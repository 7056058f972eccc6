"""The fitted mean curves and their differences, with standard errors that trust no covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import stdtrit

from shared_core.base.arrays import Array, Mask, Matrix, Vector
from shared_core.base.errors import DataError, quoted
from shared_core.base.plots import Series
from shared_core.base.schema import Output
from shared_core.inference.effects import mapped_series
from shared_core.inference.flexible import fit_flexible, sandwich_of
from shared_core.inference.flips import clusters_by_group
from shared_core.inference.vcov import Sandwich
from shared_core.methods.mean.model import MeanModel
from shared_core.methods.mean.question import group_ranges
from shared_core.model.family import exponential, inverse_link
from shared_core.model.fit import Fit

PLOT_POINTS = 101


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


@dataclass(frozen=True)
class Estimate:
    """One curve, at the `known` ones of `times`.

    `influence` is each cluster's share of its error, shape (clusters, known times), and
    `model_variance` is its variance if the working covariance were right. `shown` takes it from
    a link's scale to the one that is drawn.
    """

    label: str
    times: Vector
    known: Mask
    rows: Matrix
    values: Vector
    influence: Matrix
    model_variance: Vector
    degrees_of_freedom: int
    shown: Callable[[Vector], Vector]

    def with_variance_floor(self, variance: Array) -> Array:
        """Raise a sandwich variance to its usual multiple of the model's, along the last axis.

        Where few subjects are seen, the fit follows them and the sandwich shrinks towards zero.
        """
        usual = np.mean(variance / self.model_variance, axis=-1, keepdims=True)
        return np.asarray(np.maximum(variance, np.maximum(usual, 1e-12) * self.model_variance))

    @cached_property
    def standard_error(self) -> Vector:
        return np.sqrt(self.with_variance_floor(np.sum(self.influence**2, axis=0)))

    def student_quantile(self, alpha: float) -> float:
        # The lower tail keeps its precision for a tiny alpha.
        return float(-stdtrit(self.degrees_of_freedom, max(alpha, 1e-30) / 2))

    def series(self, multiple: float) -> Series:
        """Return the curve with a band of this many standard errors."""
        values, margin = np.full((2, len(self.times)), np.nan)
        values[self.known], margin[self.known] = self.values, multiple * self.standard_error
        return mapped_series(self.label, self.times, values, margin, self.shown)

    def effect(self, null_terms: int) -> MeanEffect:
        times = self.times[self.known]
        weights = trapezoid_weights(times)
        departure = self.values - polynomial_fit(times, self.values, null_terms)
        peak = int(np.abs(departure).argmax())
        return MeanEffect(
            label=self.label,
            average=weights @ self.values,
            average_se=float(np.linalg.norm(self.influence @ weights)),
            distance=np.sqrt(weights @ departure**2),
            largest=departure[peak],
            largest_at=times[peak],
        )


@dataclass(frozen=True)
class Estimates:
    """Each group's spline, fitted with no penalty and so no shrinkage."""

    model: MeanModel
    reference: int
    fit: Fit[Any]

    @cached_property
    def counts(self) -> list[int]:
        """The clusters in each group."""
        return clusters_by_group(self.model.curves)

    @cached_property
    def vcov(self) -> Sandwich:
        return sandwich_of(self.model.curves, self.fit)

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """Every group and one that is taken from it, beginning with those of the reference."""
        order = sorted(range(self.model.curves.n_groups), key=lambda group: group != self.reference)
        return [(second, first) for first, second in combinations(order, 2)]

    @cached_property
    def means(self) -> list[Estimate]:
        shown = partial(inverse_link, self.model.curves.variables.family)
        labels = self.model.curves.group_labels or ("mean",)
        return [self._combined(label, {group: 1.0}, shown) for group, label in enumerate(labels)]

    @cached_property
    def differences(self) -> list[Estimate]:
        """Each other group against the reference."""
        return [self.difference(*pair) for pair in self.pairs[: self.model.curves.n_groups - 1]]

    def difference(self, group: int, other: int) -> Estimate:
        labels, link = self.model.curves.group_labels, self.model.curves.variables.link
        label = f"{labels[group]} {'/' if link else '−'} {labels[other]}"
        return self._combined(label, {group: 1.0, other: -1.0}, exponential if link else np.copy)

    @property
    def targets(self) -> list[Estimate]:
        """The curves that the question is about."""
        return self.differences or self.means

    def summary(self, alpha: float, null_terms: int, multiples: Sequence[float] = ()) -> MeanCurves:
        """`multiples` replace Student's quantiles in the targets' pointwise bands."""

        def drawn(curves: list[Estimate]) -> list[Series]:
            own = [curve.student_quantile(alpha) for curve in curves]
            chosen = multiples if multiples and curves is self.targets else own
            return [curve.series(each) for curve, each in zip(curves, chosen, strict=False)]

        effects = [target.effect(null_terms) for target in self.targets]
        return MeanCurves(
            means=drawn(self.means),
            differences=drawn(self.differences),
            effects=effects,
            effect_size=max(effect.distance for effect in effects),
            level=1 - alpha,
            paired=self.model.curves.is_paired,
            n_knots=len(self.model.knots),
        )

    @cached_property
    def _grid(self) -> tuple[Vector, Matrix, Mask]:
        return plot_grid(self.model)

    def _combined(
        self, label: str, signs: dict[int, float], shown: Callable[[Vector], Vector]
    ) -> Estimate:
        (times, basis, known), groups = self._grid, list(signs)
        seen, size = np.asarray(known[groups].all(axis=0)), basis.shape[1]
        rows = np.zeros((seen.sum(), len(self.vcov.coefficients)))
        for group, sign in signs.items():
            rows[:, group * size : (group + 1) * size] = sign * basis[seen]
        return Estimate(
            label=label,
            times=times,
            known=seen,
            rows=rows,
            values=rows @ self.vcov.coefficients,
            influence=self.vcov.influence(rows),
            model_variance=np.sum(self.vcov.whitened(rows) ** 2, axis=1),
            degrees_of_freedom=int(np.array(self.counts)[groups].min()) - 1,
            shown=shown,
        )


def estimate_means(
    model: MeanModel, reference: int, warm_start: Fit[Any] | None = None
) -> Estimates:
    return Estimates(model, reference, fit_flexible(model.curves, model.span, warm_start))


def plot_grid(model: MeanModel) -> tuple[Vector, Matrix, Mask]:
    """Return the times to report, the basis there, and where each group's mean can be estimated."""
    curves = model.curves
    first, last = group_ranges(curves)
    times = curves.grid
    if len(times) > PLOT_POINTS:
        # Observed times, so that none falls in a stretch with no data; and each group's ends.
        wanted = np.linspace(times[0], times[-1], PLOT_POINTS // 2 + 1)
        ranks = np.linspace(0, len(times) - 1, PLOT_POINTS // 2).round().astype(np.intp)
        places = np.concatenate([ranks, np.searchsorted(times, np.r_[wanted, first, last])])
        times = times[np.unique(places)]
    basis = model.basis(curves.scale_time(times)).toarray()
    recovered = model.span.basis @ (model.span.basis.T @ model.span.gram)
    known = (times >= first[:, None]) & (times <= last[:, None])
    for group, block in enumerate(
        np.arange(model.curves.n_groups * basis.shape[1]).reshape(model.curves.n_groups, -1)
    ):
        known[group] &= np.abs(basis @ recovered[np.ix_(block, block)] - basis).max(axis=1) < 1e-4
    return times, basis, known


def check_estimable(model: MeanModel, reference: int) -> None:
    """Refuse a group whose mean is known at none of the times at which the reference's is."""
    known = plot_grid(model)[2]
    lost = np.flatnonzero(~(known & known[reference]).any(axis=1))
    if len(lost):
        labels = model.curves.group_labels
        raise DataError(
            "no_shared_times",
            f"Groups {quoted(labels[lost[0]])} and {quoted(labels[reference])} share too few "
            f"values of {quoted(model.curves.variables.time)} to estimate their difference with "
            f"{len(model.knots)} knots. Lower n_knots, or round the times to shared visits.",
            "options.n_knots",
        )


def trapezoid_weights(times: Vector) -> Vector:
    """Return weights that average a curve over the range of the times."""
    if len(times) == 1:
        return np.ones(1)
    gaps = np.diff(times) / (2 * (times[-1] - times[0]))
    return np.asarray(np.append(gaps, 0) + np.append(0, gaps))


def polynomial_fit(times: Vector, values: Array, terms: int) -> Array:
    """Return the nearest polynomial in the mean square over time, along the last axis."""
    root = np.sqrt(trapezoid_weights(times))
    scaled = 2 * (times - times[0]) / (np.ptp(times) or 1.0) - 1
    basis = np.linalg.qr(np.vander(scaled, terms, increasing=True) * root[:, None])[0]
    return np.asarray((values * root) @ basis @ (basis.T / root))
