"""The score test's null model, and resamples that keep whatever it leaves free.

Under a polynomial null each curve is the mean, a polynomial of its own, and independent noise.
With Gaussian noise, what a curve's own least-squares polynomial leaves over points in a uniformly
random direction, whatever that polynomial and that length are. A resample therefore keeps both and
redraws the direction. It needs no estimate of the effects' law or of the noise's tails, which a
few rows a subject cannot give: residuals average several errors, and so look too Gaussian.

Under a stationary null the same holds once the curves are whitened, and each keeps its level.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dgemm
from scipy.optimize import nnls

from shared_core.base.arrays import Matrix, Vector
from shared_core.base.errors import DataError, quoted
from shared_core.data.curves import Curves
from shared_core.inference.normals import bulk_normals
from shared_core.methods.covariance.schema import EFFECTS, NullName
from shared_core.model.covariance.errors import Errors
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.covariance.noise import SPLINES, Noise
from shared_core.model.covariance.stationary import POWERS, Stationary, batches_of
from shared_core.model.covariance.structures import MIN_FLEXIBLE_NOISE, polynomial
from shared_core.model.covariates import model_columns
from shared_core.model.curve_basis import CurveBasis
from shared_core.model.fit import Fit, fit_model, gains_from_reml
from shared_core.model.own_columns import OwnColumns
from shared_core.model.span import Repeating, Span, adder, scaled_rows, side_by_side
from shared_core.model.splines import Spline, polynomial_columns

MEAN_SPLINES = 15
NOISE_FREE = 1e-10
MAX_COLUMNS = 200
# Every resample refits the mean, so its rows times columns are kept far below memory's limit.
MAX_REFITTED_CELLS = 4_000_000
# The null's own directions are projected out of the score, so its fit need not be exact.
TOLERANCE = 0.01
MIN_NOISE_SHARE = 0.05
# Each noise spline is drawn towards the overall variance as if by this many rows.
NOISE_PRIOR_ROWS = 4.0


def mean_span(curves: Curves, n_effects: int) -> Span:
    """Return each group's mean curve and the covariates' effects.

    Equally spaced knots would leave crowded early visits inside one interval, where a mean that
    they could not follow would pass for covariance.
    """
    covariates = model_columns(curves).values
    width = covariates.shape[1] + min(MEAN_SPLINES, len(curves.grid)) * len(curves.group_labels)
    if width > (
        most := min(MAX_COLUMNS, max(3 * MEAN_SPLINES, MAX_REFITTED_CELLS // curves.n_rows))
    ):
        raise DataError(
            "too_many_columns",
            f"A mean curve for each group and the covariates need {width:,} columns, and the limit "
            f"for this table is {most}. Merge groups, or use fewer terms.",
            "columns.group" if curves.group_labels else "columns.covariates",
        )
    spare, bases = np.maximum(curves.sizes - n_effects, 0), []
    for group in np.unique(curves.group_of_curve):
        is_member = curves.group == group
        times = curves.scaled_grid[np.flatnonzero(np.bincount(curves.grid_index[is_member]))]
        # The mean may take at most half of what the curves' own polynomials leave.
        room = n_effects + int(spare[curves.group_of_curve == group].sum()) // 2
        basis = Spline.over(times, min(MEAN_SPLINES, room)).sparse_at(curves.scaled_grid)
        bases.append(sparse.csr_array(scaled_rows(basis[curves.grid_index], 1.0 * is_member)))
        bases[-1].eliminate_zeros()
    return Span.of(side_by_side(*bases, covariates - covariates.mean(axis=0)))


def unit_response(curves: Curves) -> tuple[Vector, float]:
    """Return the response centred and within [-1, 1], and the unit that takes it back."""
    centred = curves.response - curves.response.mean()
    unit = float(np.abs(centred).max())
    return centred / unit, unit


def leftovers(curves: Curves, n_effects: int, mean: Span) -> tuple[CurveBasis, Vector, int]:
    """Return the curves' polynomials, what they and the mean leave, and its degrees of freedom.

    Raises `DataError` if that leaves no rows or no noise.
    """
    response = unit_response(curves)[0]
    lines = CurveBasis(curves.curve, polynomial_columns(curves.scaled_time, n_effects))
    own, columns = lines.leftover(response), lines.leftover(mean.values(np.eye(mean.size)))
    values, vectors = np.linalg.eigh(columns.T @ columns)
    between = Span(columns, vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12]))
    left, df = between.residuals(own), lines.within_df - between.size
    if df < 2:
        raise DataError(
            "too_few_rows",
            "The mean and the subjects' own effects use up the rows, so none are left to judge "
            "the covariance by. Use more subjects or times, or fewer groups and covariates.",
        )
    about_mean = mean.residuals(response)
    if left @ left <= max(NOISE_FREE * (about_mean @ about_mean), 1e-22 * (response @ response)):
        raise noise_free(curves)
    return lines, left, int(df)


def noise_of(curves: Curves, lines: CurveBasis, left: Vector) -> Noise:
    """Regress the leftovers' squares on the mixtures of splines that they would have.

    The likelihood's own noise curve soaks up part of a random bend, which costs a fifth of the
    power in small samples.
    """
    splines = Spline.over(curves.scaled_grid, SPLINES).at(curves.scaled_grid)
    prior = np.sqrt(NOISE_PRIOR_ROWS) * np.eye(splines.shape[1])
    mixed = np.vstack([lines.leftover_variances(splines[curves.grid_index]), prior])
    target = np.concatenate([left**2 * lines.within_df / (left @ left), np.diag(prior)])
    shape = splines @ nnls(mixed, target)[0]
    shape = np.maximum(shape / shape[curves.grid_index].mean(), MIN_NOISE_SHARE)
    return Noise.shaped(curves, splines, shape)


def noise_free(curves: Curves) -> DataError:
    return DataError(
        "noise_free",
        f"The mean and each subject's own effects fit {quoted(curves.variables.response)} exactly, "
        "so there is no noise to test against. Check that the column holds measurements, not "
        "fitted values.",
        "columns.response",
    )


def kept_effects(null: NullName) -> int:
    """Count the coefficients of the polynomial that each curve keeps in a resample."""
    return EFFECTS.get(null, 1)


@dataclass(frozen=True, eq=False)
class ScoreNull:
    """The null, fitted by REML with noise that may change over time."""

    curves: Curves
    name: NullName
    fit: Fit[MixedCovariance]
    noise_df: int

    @classmethod
    def of(cls, curves: Curves, name: NullName) -> "ScoreNull":
        mean = mean_span(curves, kept_effects(name))
        lines, left, df = leftovers(curves, kept_effects(name), mean)
        reml = gains_from_reml(curves, mean)
        if name in EFFECTS:
            start = polynomial(curves, EFFECTS[name], noise=noise_of(curves, lines, left))
        else:
            noise = Noise.over_time(curves, MIN_FLEXIBLE_NOISE)
            start = MixedCovariance(Stationary(batches_of(curves), POWERS[name], noise))
        fit = fit_model(curves.response, mean, start, reml=reml, tolerance=TOLERANCE)
        return cls(curves, name, fit, df)

    @property
    def process(self) -> Stationary | None:
        errors = self.fit.structure.errors
        return errors if isinstance(errors, Stationary) else None

    @property
    def noise(self) -> Noise:
        return self.process.noise if self.process else self.fit.structure.noise

    def observed(self) -> tuple[Matrix, Vector]:
        """Return Σ⁻¹r, shape (rows, 1), and r'Σ⁻¹r over its degrees of freedom, shape (1,)."""
        weighted = self.fit.weighted[:, None]
        return weighted, self.fit.residuals @ weighted / self._residual_df

    def resample(self, rng: np.random.Generator, size: int) -> tuple[Matrix, Vector]:
        """Return what `observed` does for `size` resamples, each with its mean refitted."""
        noise = self._own.leftover(bulk_normals(rng, (self.curves.n_rows, size)))
        squares = np.maximum(self._by_curve @ (noise * noise), 1e-20)
        noise *= self._deviations.expand(np.sqrt(self._lengths[:, None] / squares)[:, None])
        if self.name not in EFFECTS:
            noise = self._within.solve(self._within.unwhiten(noise))
        kept_squares, kept_shift, kept_and_mean = self._kept
        to_directions = self.fit.mean.basis @ self.fit.vcov_factor
        shift = to_directions.T @ self._mean_columns.products(noise) + kept_shift[:, None]
        # One pass over the rows both adds what stays and refits the mean.
        weights = np.vstack([np.ones(size), -shift])
        noise = dgemm(1.0, weights.T, kept_and_mean.T, 1.0, noise.T, overwrite_c=True).T
        total = kept_squares + self._lengths.sum() - np.sum(shift**2, axis=0)
        return noise, total / self._residual_df

    @property
    def _residual_df(self) -> int:
        return self.curves.n_rows - self.fit.mean.size

    @cached_property
    def _mean_columns(self) -> Repeating:
        curves = self.curves
        cell = curves.group * len(curves.grid) + curves.grid_index
        return Repeating(self.fit.mean.columns, np.arange(curves.n_rows) if curves.terms else cell)

    @cached_property
    def _white(self) -> Matrix:
        """The residuals and then the kept polynomials' columns, whitened."""
        powers = polynomial_columns(self.curves.scaled_time, kept_effects(self.name))
        return self._within.whiten(np.column_stack([self.fit.residuals, powers]))

    @cached_property
    def _within(self) -> Errors:
        """Σ as it acts on what the curves' polynomials leave: for a polynomial null, the noise."""
        return self.fit.structure.errors

    @cached_property
    def _own(self) -> CurveBasis:
        return CurveBasis(self.curves.curve, self._white[:, 1:])

    @cached_property
    def _kept(self) -> tuple[float, Vector, Matrix]:
        """Return k'Σ⁻¹k, X'Σ⁻¹k and Σ⁻¹[k, X] for the part k of the residuals that stays."""
        fit = self.fit
        kept = fit.residuals - self._within.unwhiten(self._own.leftover(self._white[:, 0]))
        weighted = fit.structure.solve(np.column_stack([kept, fit.mean.values(fit.vcov_factor)]))
        products = kept @ weighted
        return float(products[0]), products[1:], weighted

    @cached_property
    def _deviations(self) -> OwnColumns:
        """Under a polynomial null, the pass that scales the draws also takes them to Σ⁻¹r."""
        ones = np.ones((self.curves.n_rows, 1))
        factors = self._within.whiten(ones) if self.name in EFFECTS else ones
        return OwnColumns(self.curves.curve, factors)

    @cached_property
    def _lengths(self) -> Vector:
        """Each curve's leftover sum of squares, with the share that the mean took put back."""
        squares = self.curves.sum_by_curve(self._own.leftover(self._white[:, 0]) ** 2)
        has_room = self.curves.sizes > self._own.ranks
        return np.asarray(squares * has_room * self._own.within_df / self.noise_df)

    @cached_property
    def _by_curve(self) -> sparse.csr_array:
        return adder(self.curves.curve)
