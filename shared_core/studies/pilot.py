"""A model of the user's pilot data, from which studies of other sizes are simulated.

It follows section 7.3 of Chen, Xiao and Staicu (2019): Gaussian curves with the estimated
covariance, plus white noise, at the pilot's own visits. The mean by group and the covariates'
effects are added, so that it serves every test.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.base.errors import DataError, listed
from shared_core.base.schema import Input, Notice
from shared_core.data.assemble import select_rows
from shared_core.data.curves import Curves
from shared_core.methods.covariance.schema import EFFECTS
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.covariance.noise import Noise
from shared_core.model.covariance.stationary import POWERS, Stationary, batches_of
from shared_core.model.covariance.structures import (
    MIN_FLEXIBLE_NOISE,
    flexible,
    polynomial,
    random_splines,
)
from shared_core.model.covariates import model_columns
from shared_core.model.fit import EXACT, Fit, fit_model
from shared_core.model.span import Span
from shared_core.model.splines import Spline, polynomial_columns
from shared_core.simulation.sources import Sampler
from shared_core.studies.pilot_mean import (
    FittedMean,
    full_model,
    null_model,
    tests_the_mean,
)
from shared_core.studies.pilot_visits import VisitPlan, with_complete_covariates

# Random curves are drawn at these scaled times, and joined by straight lines.
SUPPORT = np.linspace(-1, 1, 201)
MAX_EFFECTS = 50
BASIS_SIZES = (1, 2, 3, 4, 5, 6, 8, 10, 14, 20)
# Once a basis is this far behind the best in AIC, larger ones are not tried.
HOPELESS = 50
MAX_MOMENTS = 2**24
NEARLY_EXACT = 1e-3
# The tests pull each visit's noise towards the rest, which here would shrink the largest variance.
LOOSE_SPREAD = 3.0


@dataclass(frozen=True)
class Variation:
    """Covariances on `support`: of a curve's own part, and of the part that its cluster shares."""

    own: Matrix
    shared: Matrix
    noise_variance: float | Vector
    """One for all times, or one for each of `support`."""
    support: Vector = field(default_factory=lambda: SUPPORT)

    def towards(self, other: "Variation", share: float) -> "Variation":
        """Move a share of the way to the other. Past it, only the curves go on changing."""
        noise = self.noise_variance + min(share, 1) * (other.noise_variance - self.noise_variance)
        return Variation(
            self.own + share * (other.own - self.own),
            self.shared + share * (other.shared - self.shared),
            noise,
        )

    def noise_at(self, time: Vector) -> Vector:
        variances = np.broadcast_to(self.noise_variance, self.support.shape)
        return np.asarray(np.interp(time, self.support, variances))


class Pilot:
    """Making one is quick. The model is fitted when a sampler first needs it."""

    def __init__(
        self,
        curves: Curves,
        options: Input,
        covariance_basis: int | None = None,
        *,
        by_visit: bool = False,
    ) -> None:
        """`options` are the test's, checked on the curves. They define the null hypothesis.

        `by_visit` is for a test of the mean at one time, whose power hangs on the variance there.
        The noise may then change from visit to visit, and a baseline may have none.
        """
        self.curves, self._options = with_complete_covariates(curves), options
        self._null_name = None if tests_the_mean(options) else getattr(options, "null", "linear")
        self._null_basis = EFFECTS.get(self._null_name or "", 0)
        # Power supposes that the null hypothesis is false, so AIC chooses among richer models.
        richer = [size for size in BASIS_SIZES if size > self._null_basis]
        self._sizes = [covariance_basis] if covariance_basis else richer
        self._is_flexible = by_visit and not covariance_basis
        self._rows, self.baseline = self.curves, None
        if by_visit and not flexible(self.curves).noise.shape[0]:
            self.baseline = float(self.curves.response[self.curves.grid_index == 0][0])
            self._rows = select_rows(self.curves, self.curves.grid_index > 0)
        self.warnings = _gap_notices(curves)
        self.visits = self.curves.n_rows / self.curves.n_curves
        columns = model_columns(self.curves)
        self._effects = len(columns.labels) + len(curves.group_labels[1:])
        if self._effects > MAX_EFFECTS:
            raise DataError(
                "too_many_columns",
                f"The groups and covariates make {self._effects} effects to simulate, and the "
                f"limit is {MAX_EFFECTS}. Merge levels, or use fewer terms.",
                "columns.covariates",
            )

    def sampler(self, subjects: int, visits: float, effect: float) -> Sampler:
        """Return studies with the pilot's own groups and missed visits."""
        layout, respond = VisitPlan(self.curves, subjects, visits), self.responses(effect)

        def sample(rng: np.random.Generator) -> Curves:
            curves = layout.draw(rng)
            return replace(curves, response=respond(curves, rng))

        return sample

    def responses(self, effect: float) -> Callable[[Curves, np.random.Generator], Vector]:
        """`effect` multiplies the pilot's departure from the null, in mean or in covariance."""
        means, variation = [(1.0, self.mean)], self.variation
        if effect != 1 and self._null_name is None:
            means = [(effect, self.mean), (1 - effect, self._null_mean)]
        elif effect != 1:
            variation = self._null_variation.towards(variation, effect)
        support = variation.support
        own, shared = _root(variation.own, support), _root(variation.shared, support)

        def respond(curves: Curves, rng: np.random.Generator) -> Vector:
            time = self._rows.scale_time(curves.time)
            place = np.interp(time, support, np.arange(len(support)))
            response = rng.normal(0, np.sqrt(variation.noise_at(time)))
            response += _random_curves(rng, own, curves.curve, place)
            response += _random_curves(rng, shared, curves.cluster, place)
            response += sum(weight * mean(curves) for weight, mean in means)
            if self.baseline is not None:
                response[curves.time == self.curves.grid[0]] = self.baseline
            return response

        return respond

    def deviation(self, time: float) -> float:
        """Return the response's standard deviation about its mean, at one of the user's times."""
        variation = self.variation
        variances = np.diag(variation.own + variation.shared) + variation.noise_variance
        scaled = self._rows.scale_time(np.array([time]))
        return float(np.sqrt(np.interp(scaled, variation.support, variances)[0]))

    @property
    def mean(self) -> FittedMean:
        return self._fit[0]

    @property
    def covariance_basis(self) -> int:
        return self._fit[1].structure.effects.rows.size

    def fit_notices(self) -> list[Notice]:
        """Say so if the fitted covariance is itself one that the null hypothesis allows."""
        if self.covariance_basis > self._null_basis:
            return []
        message = (
            f"The pilot's covariance was fitted with {self.covariance_basis} B-splines, which the "
            "null hypothesis allows, so there is no departure to find and no size has power. "
            "Raise covariance_basis."
        )
        return [Notice(code="pilot_shows_no_departure", message=message)]

    @cached_property
    def variation(self) -> Variation:
        fit, rows, support = self._fit[1], self._rows, SUPPORT
        covariance = fit.structure.effects
        # Likelihood ignores the subjects that the mean has used up.
        inflation = rows.n_clusters / max(rows.n_clusters - 1 - self._effects, rows.n_clusters / 2)
        noise: float | Vector = fit.scale**2 * covariance.noise[0]
        spline = Spline.even(covariance.rows.size)
        if self._is_flexible:
            spline = Spline.over(rows.scaled_grid, covariance.rows.size)
            if len(rows.grid) <= len(SUPPORT):
                support = np.union1d(SUPPORT, rows.scaled_grid)
            at_grid = covariance.noise[np.unique(rows.grid_index, return_index=True)[1]]
            noise = inflation * fit.scale**2 * np.interp(support, rows.scaled_grid, at_grid)
        basis = fit.scale * spline.at(support)
        own = basis @ covariance.loadings
        shared = basis @ covariance.shared.loadings if covariance.shared else basis[:, :0]
        return Variation(inflation * own @ own.T, inflation * shared @ shared.T, noise, support)

    @cached_property
    def _fit(self) -> tuple[FittedMean, Fit[MixedCovariance]]:
        rows, model = self._rows, full_model(self._rows, self._options)

        def covariance_about(mean: FittedMean, sizes: Sequence[int]) -> Fit[MixedCovariance]:
            residuals = rows.response - mean(rows)
            if self._is_flexible:
                start = flexible(rows)
                start = replace(start, errors=replace(start.noise, spread=LOOSE_SPREAD))
                return fit_model(residuals, None, start, tolerance=NEARLY_EXACT)
            return _fit_covariance(rows, residuals, sizes)

        first = covariance_about(FittedMean.of(model, rows), self._sizes)
        mean = FittedMean.of(model, rows, first)
        return mean, covariance_about(mean, [first.structure.effects.rows.size])

    @cached_property
    def _null_mean(self) -> FittedMean:
        return FittedMean.of(null_model(self._rows, self._options), self._rows, self._fit[1])

    @cached_property
    def _null_variation(self) -> Variation:
        """The covariance under test. Curves and clusters share it as they share the free one."""
        curves, free = self.curves, self.variation
        residuals = curves.response - self.mean(curves)
        name = str(self._null_name)
        if name in EFFECTS:
            total, noise = _polynomial(curves, residuals, EFFECTS[name])
        else:
            total, noise = _stationary(curves, residuals, POWERS[name])
        share = np.trace(free.shared) / np.trace(free.own + free.shared)
        return Variation((1 - share) * total, share * total, float(noise))


def _fit_covariance(
    curves: Curves, residuals: Vector, sizes: Sequence[int]
) -> Fit[MixedCovariance]:
    """Return the likelihood fit whose number of splines has the least AIC.

    On sparse curves a fixed, rich basis is mostly noise, which a test of the covariance then finds.
    On long curves a small one would pass their finer shapes off as independent noise.
    """
    levels = 1 + (curves.n_clusters < curves.n_curves)
    most = min(len(curves.grid) - 1, int(np.sqrt(MAX_MOMENTS / curves.n_curves) / levels))
    best, least = None, np.inf
    for size in sorted({min(size, max(1, most)) for size in sizes}):
        fit = fit_model(residuals, None, random_splines(curves, Spline.even(size)))
        criterion = fit.deviance + levels * size * (size + 1)
        if criterion < least:
            best, least = fit, criterion
        elif criterion > least + HOPELESS:
            break
    assert best is not None
    return best


def _polynomial(curves: Curves, residuals: Vector, count: int) -> tuple[Matrix, float]:
    """Return a random polynomial's covariance on `SUPPORT`, and its noise variance."""
    mean = Span.of(polynomial_columns(curves.scaled_time, count))
    fit = fit_model(residuals, mean, polynomial(curves, count), reml=True, tolerance=EXACT)
    shapes = fit.scale * polynomial_columns(SUPPORT, count) @ fit.structure.loadings[0]
    return shapes @ shapes.T, fit.scale**2 * fit.structure.noise.variances[0]


def _stationary(curves: Curves, residuals: Vector, power: int) -> tuple[Matrix, float]:
    """The same for a stationary process."""
    noise = Noise.constant(curves.curve, MIN_FLEXIBLE_NOISE)
    start = MixedCovariance(Stationary(batches_of(curves), power, noise))
    fit = fit_model(residuals, None, start, tolerance=EXACT)
    process, square = fit.structure.errors, fit.scale**2
    assert isinstance(process, Stationary)
    return square * process.surface(SUPPORT), square * process.noise.variances[0]


def _root(covariance: Matrix, support: Vector) -> Matrix:
    """Return curves, shape (any, times), that standard normal scores multiply."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-10 * max(values[-1], 0)
    shapes = (vectors[:, kept] * np.sqrt(values[kept])).T
    # An eigenvector's sign is arbitrary, and would change what a seed draws between machines.
    return np.asarray(shapes * np.where(shapes @ np.exp(support) < 0, -1, 1)[:, None])


def _random_curves(rng: np.random.Generator, root: Matrix, owner: Indices, place: Vector) -> Vector:
    """`place` is each row's fractional index into the root's times."""
    if not len(root):
        return np.zeros(len(place))
    values = rng.standard_normal((owner[-1] + 1, len(root))) @ root
    left = np.minimum(place.astype(np.intp), root.shape[1] - 2)
    before, after = values[owner, left], values[owner, left + 1]
    return np.asarray(before + (place - left) * (after - before))


def _gap_notices(curves: Curves) -> list[Notice]:
    gaps = [name for name, column in curves.covariates.items() if np.isnan(column.values).any()]
    if not gaps:
        return []
    message = (
        f"The pilot lacks {listed(gaps)} at some visits. The simulation fills those from each "
        "subject's nearest record and treats them as known, so it says nothing of what such gaps "
        "cost."
    )
    return [Notice(code="covariates_filled", message=message)]
