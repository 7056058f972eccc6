"""The concurrent model with spline coefficients, shared by the score and bootstrap F tests."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from pydantic import Field

from shared_core.base.arrays import Matrix, Vector
from shared_core.base.errors import DataError, quoted
from shared_core.base.schema import Notice
from shared_core.data.curves import Curves
from shared_core.framework.cautions import few_clusters_notices
from shared_core.framework.method import Resamples
from shared_core.methods.covariates.completion import (
    Completed,
    checked_denoise,
    complete_covariates,
    interpolate,
)
from shared_core.methods.covariates.hypotheses import (
    Hypothesis,
    Model,
    TermOptions,
    TermText,
    build_model,
    refuse_exact_fit,
    refuse_redundant_terms,
    with_tested,
)
from shared_core.methods.covariates.mean_curve import MEAN_BASIS, mean_basis
from shared_core.model.family import affordable_functions
from shared_core.model.matrix import MAX_CELLS
from shared_core.model.orthonormal import COLLINEAR, lies_in_span, orthonormal_basis
from shared_core.model.span import Span
from shared_core.model.splines import Spline, polynomial_columns

MAX_COLUMNS = 600
MAX_DRAWS = 20_000_000
# From this share of filled cells, the mean at each time is taken off, however sharp its peaks.
NEARLY_COMPLETE = 0.9
FEW_CARRIERS = 5
# However few the events, the mean curve has this many functions, and a coefficient half as many.
MIN_FUNCTIONS = 4


class SplineOptions(TermOptions):
    """What the tests with spline coefficients let the user choose."""

    n_basis: int = Field(default=7, ge=1, le=30)
    """The B-splines for each coefficient curve: cubic from 4 up. 1 makes the effects constant."""
    denoise: list[TermText] | None = Field(default=None, max_length=100)
    """Covariates to replace by their smooth curves, which also supplies them where they are
    missing. By default the continuous, time-varying ones with gaps; under `published`, all such."""
    n_resamples: Resamples = 9999


SplineOptionsT = TypeVar("SplineOptionsT", bound=SplineOptions)


@dataclass(frozen=True, eq=False)
class SplineModel:
    """The columns of y(t) = mean(t) + sum of x_k(t) beta_k(t), on curves without gaps."""

    completed: Completed
    model: Model
    wanted_basis: int

    @classmethod
    def of(cls, curves: Curves, options: SplineOptions) -> "SplineModel":
        completed = complete_covariates(curves, options.denoise or ())
        return cls(completed, build_model(completed.curves, options), options.n_basis)

    @property
    def curves(self) -> Curves:
        return self.completed.curves

    @property
    def n_basis(self) -> int:
        by_times, width = (
            min(self.wanted_basis, len(self.curves.grid)),
            len(self.model.columns.labels),
        )
        return affordable_functions(self.curves, by_times, MIN_FUNCTIONS // 2, 1 + width)

    @property
    def basis(self) -> Matrix:
        """The coefficients' basis at each row."""
        return self._on_grid[0][self.curves.grid_index]

    @property
    def mean(self) -> Matrix:
        """Orthonormal columns for the mean curve."""
        return self._on_grid[1][self.curves.grid_index]

    @cached_property
    def covariates(self) -> Matrix:
        """The model's columns, less their mean curves."""
        values = self.model.columns.values
        centred = self._centred(values)
        # A level such as "baseline" is a function of time, and leaves only rounding error.
        centred[:, np.abs(centred).max(axis=0) <= COLLINEAR * np.ptp(values, axis=0)] = 0.0
        return centred

    @cached_property
    def scale(self) -> float:
        return float(np.ptp(self.curves.response)) or 1.0

    @cached_property
    def response(self) -> Vector:
        """The response less its mean curve, in units of `scale`."""
        return self._centred(self.curves.response[:, None])[:, 0] / self.scale

    def basis_at(self, scaled_time: Vector) -> Matrix:
        """Return the B-splines, made orthonormal over the range of time."""
        return Spline.even(self.n_basis).at(scaled_time) @ self._orthonormaliser

    @cached_property
    def powers(self) -> Matrix:
        """The coefficients that make a constant and, with two functions or more, a line."""
        times = np.linspace(-1, 1, 2 * self.n_basis)
        powers = polynomial_columns(times, min(2, self.n_basis))
        return np.asarray(np.linalg.lstsq(self.basis_at(times), powers)[0], np.float64)

    @property
    def lines(self) -> Matrix:
        """Those of the `powers` that the hypotheses test."""
        return self.powers

    def varying(self, columns: Matrix) -> Matrix:
        """Multiply each column by each basis function; the basis runs fastest."""
        return (columns[:, :, None] * self.basis[:, None, :]).reshape(len(columns), -1)

    def constant(self, varying: Matrix) -> Matrix:
        """Undo `varying`: return the columns whose effects are constant."""
        return np.asarray(varying.reshape(len(varying), -1, self.n_basis) @ self.powers[:, 0])

    def split(self, hypothesis: Hypothesis) -> tuple[Span, Matrix]:
        """Return the nuisance and the tested columns, or raise `DataError`.

        The covariates are orthonormalised first, so their units and coding change nothing.
        """
        kept = orthonormal_basis(self.covariates @ hypothesis.kept)
        both = orthonormal_basis(np.hstack([kept, self.covariates @ hypothesis.tested]))
        if both.shape[1] == kept.shape[1]:
            raise DataError(
                "collinear_term",
                "Once their mean curves are taken off, the other terms determine the tested "
                "ones. Leave out a term that differs from another only by a function of time.",
                "columns.covariates",
            )
        nuisance = Span.of(np.hstack([self.mean, self.varying(kept)]))
        refuse_exact_fit(self.curves, nuisance.residuals(self.response) * self.scale)
        return nuisance, self.varying(both[:, kept.shape[1] :])

    def notices(self) -> Iterator[Notice]:
        yield from self.completed.warnings
        yield from self.model.warnings
        if self.n_basis < self.wanted_basis:
            by_times = self.n_basis == len(self.curves.grid)
            few = f"{self.n_basis} distinct times" if by_times else f"{self.curves.events:g} events"
            yield Notice(
                code="basis_reduced",
                message=f"There are only {few}, so each coefficient curve has {self.n_basis} "
                f"basis functions, not {self.wanted_basis}.",
            )

    def sign_flip_notices(self, alpha: float, statistics: int = 1) -> list[Notice]:
        """Warn of too few clusters, or of a tested column that a few of them carry."""
        if notices := few_clusters_notices(self.curves, alpha, statistics):
            return notices
        is_tested = self.model.hypotheses[0].tested.any(axis=1)
        tested = np.flatnonzero(is_tested & self.covariates.any(axis=0))
        weights = self.curves.sum_by_cluster(self.covariates[:, tested] ** 2)
        carriers = 1 / np.sum((weights / weights.sum(axis=0)) ** 2, axis=0)
        if carriers.min() >= min(FEW_CARRIERS, self.curves.n_clusters / 4):
            return []
        label = self.model.columns.labels[tested[np.argmin(carriers)]]
        message = (
            f"Nearly all the variation of {quoted(label)} comes from about {carriers.min():.0f} "
            "subjects, so the test may miss even a large effect of it. Merge rare levels, and "
            "look for outlying values."
        )
        return [Notice(code="few_carriers", message=message)]

    @cached_property
    def _on_grid(self) -> tuple[Matrix, Matrix]:
        """`basis` and `mean` at the distinct times, which takes less memory than at the rows."""
        curves, size = self.curves, affordable_functions(self.curves, MEAN_BASIS, MIN_FUNCTIONS)
        mean = mean_basis(curves.scaled_grid, curves.grid_index, size)
        return self.basis_at(curves.scaled_grid), mean

    @cached_property
    def _orthonormaliser(self) -> Matrix:
        splines = Spline.even(self.n_basis).at(np.linspace(-1, 1, 801)[1::2])
        values, vectors = np.linalg.eigh(splines.T @ splines / len(splines))
        return np.asarray(vectors / np.sqrt(values) @ vectors.T)

    def _centred(self, values: Matrix) -> Matrix:
        values, place = values - values.mean(axis=0), self.curves.grid_index
        if self.curves.filled_share < NEARLY_COMPLETE:
            mean = self.mean
            return np.asarray(values - mean @ (mean.T @ values))
        means = np.array([np.bincount(place, column) for column in values.T]) / np.bincount(place)
        return np.asarray(values - means.T[place])


def check_spline_model(
    curves: Curves, options: SplineOptionsT, *, denoise_all: bool = False
) -> SplineOptionsT:
    """Refuse what cannot be tested, and return the options with their defaults written out."""
    denoise = checked_denoise(curves, options.denoise, every=denoise_all)
    options = with_tested(curves, options).model_copy(update={"denoise": denoise})
    # Interpolating is quick, and unlike smoothing keeps one covariate the sum of two others.
    completed = complete_covariates(curves, denoise, fill=interpolate)
    spline = SplineModel(completed, build_model(completed.curves, options), options.n_basis)
    _refuse_oversized(spline, options)
    if len(spline.model.columns.terms) > 1:
        _refuse_redundant(spline)
    design = np.hstack([spline.mean, spline.varying(orthonormal_basis(spline.covariates))])
    refuse_exact_fit(curves, Span.of(design).residuals(spline.response) * spline.scale)
    return options


def model_size(curves: Curves, options: SplineOptions) -> tuple[int, int]:
    """Return about how many columns and hypotheses there are, without building them."""
    counts = {name: len(c.levels) - 1 if c.levels else 1 for name, c in curves.covariates.items()}
    columns = sum(int(np.prod([counts[name] for name in term.columns])) for term in curves.terms)
    several = options.term_table and len(curves.terms) > 1
    return MEAN_BASIS + columns * options.n_basis, 1 + several * len(curves.terms)


def _refuse_oversized(spline: SplineModel, options: SplineOptions) -> None:
    rows = spline.curves.n_rows
    columns = MEAN_BASIS + len(spline.model.columns.labels) * spline.n_basis
    if columns > MAX_COLUMNS or columns * rows > MAX_CELLS:
        raise DataError(
            "too_many_columns",
            f"With {spline.n_basis} splines for each, the terms make {columns:,} columns, too "
            f"many for {rows:,} rows. Lower n_basis, or use fewer terms or rows.",
            "options.n_basis",
        )
    stored = max(options.n_resamples, spline.curves.n_clusters * columns // 4)
    if len(spline.model.hypotheses) > 1 and stored * len(spline.model.hypotheses) > MAX_DRAWS:
        raise DataError(
            "too_many_tests",
            "Testing each of these terms would take too much memory. Set term_table to false, "
            "or lower n_resamples.",
            "options.term_table",
        )


def _refuse_redundant(spline: SplineModel) -> None:
    values = spline.model.columns.values
    values = values - values.mean(axis=0)
    # The triangle of a QR keeps every angle between the columns, in far fewer rows.
    small = np.linalg.qr(np.hstack([spline.mean, values, spline.varying(values)]), mode="r")
    mean, plain, varying = np.split(small, np.cumsum([spline.mean.shape[1], values.shape[1]]), 1)

    def adds_something(hypothesis: Hypothesis) -> bool:
        kept = varying @ np.kron(hypothesis.kept, np.eye(spline.n_basis))
        return not lies_in_span(plain @ hypothesis.tested, np.hstack([mean, kept]))

    refuse_redundant_terms(spline.model, adds_something)
