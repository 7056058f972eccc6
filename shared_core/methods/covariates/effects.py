"""How large the covariates' effects are: their curves over time, and one number for each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import stdtrit

from shared_core.base.arrays import Array, Matrix, Vector
from shared_core.base.plots import Series
from shared_core.data.curves import Curves
from shared_core.inference.effects import (
    Effect,
    Naming,
    determined,
    drawn_contrast,
    effects_of,
    visit_weights,
    with_holm,
)
from shared_core.inference.flexible import sandwich_of
from shared_core.inference.vcov import MAX_DF, LinearEstimates
from shared_core.methods.covariates.hypotheses import Model
from shared_core.methods.covariates.spline_model import SplineModel
from shared_core.model.family import fit_mean
from shared_core.model.semidefinite import inverse_sqrt
from shared_core.model.span import Span

# A factor with more levels is compared with its first alone.
MAX_PAIRED_LEVELS = 12


@dataclass(frozen=True, eq=False)
class Averages:
    """Each column's coefficient, averaged over time, and NaN if the data does not determine it.

    `error` gives the standard error of a combination, and `deviation` is the residuals'.
    """

    values: Vector
    error: Callable[[Vector], float]
    df: float
    deviation: float

    def effects(self, curves: Curves, model: Model, alpha: float) -> list[Effect]:
        """Return those of the tested terms. A factor has one for each pair of its levels."""
        tested = [k for k, term in enumerate(model.columns.terms) if term.label in model.tested]
        values, errors, namings = [], [], []
        for index in tested:
            for term, levels, weights, step in _comparisons(curves, model, index):
                if np.isfinite(self.values[weights != 0]).all():
                    values.append(float(weights @ np.nan_to_num(self.values)))
                    errors.append(self.error(weights))
                    namings.append(Naming(term, levels, deviation=self.deviation / step))
        df = np.full(len(values), min(self.df, MAX_DF))
        estimates = LinearEstimates(np.array(values), np.array(errors), df)
        return with_holm(determined(effects_of(curves.variables, estimates, namings, alpha)))


def by_root(root: Matrix) -> Callable[[Vector], float]:
    """Return standard errors from any root of the variance, shape (any, columns)."""
    return lambda weights: float(np.linalg.norm(root @ weights))


def spline_effects(
    spline: SplineModel, solve: Callable[[Array], Array], alpha: float
) -> tuple[list[Series], list[Effect]]:
    """Return each coefficient curve with a pointwise band, and the tested terms' sizes.

    The fit is generalised least squares, and the errors are the clusters' sandwich, so they hold
    whatever the true covariance. Where the data does not determine a curve, it has a gap.
    """
    curves, lengths = spline.curves, np.linalg.norm(spline.covariates, axis=0)
    lengths[lengths == 0] = 1.0
    design = np.hstack([spline.mean, spline.varying(spline.covariates / lengths)])
    response, scale, is_linked = spline.response, spline.scale, bool(curves.variables.link)
    if is_linked:
        fit = fit_mean(curves, Span.of(design))
        response, scale, solve = fit.response, 1.0, fit.structure.covariance.solve
    weighted = solve(design)
    gram = design.T @ weighted
    root = inverse_sqrt(gram)
    inverse = root @ root.T
    coefficients = inverse @ (response @ weighted)
    residuals = response - design @ coefficients
    weighted *= residuals[:, None]
    influence = curves.sum_by_cluster(weighted) @ inverse
    influence *= np.sqrt(curves.n_clusters / spline.degrees)
    undetermined = np.eye(len(gram)) - inverse @ gram

    times, labels = spline.plot_times, spline.model.columns.labels
    basis, multiple = spline.basis_at(curves.scale_time(times)), -stdtrit(spline.degrees, alpha / 2)
    series, averages, errors = (
        [],
        np.full(len(labels), np.nan),
        np.zeros((len(influence), len(labels))),
    )
    for index, label in enumerate(labels):
        start, unit = spline.mean.shape[1] + index * spline.n_basis, scale / lengths[index]
        own = slice(start, start + spline.n_basis)
        known = np.abs(basis @ undetermined[own]).max(axis=1) < 1e-4
        reader = np.where(known[:, None], unit * basis, np.nan)
        spread = np.linalg.norm(np.linalg.qr(influence[:, own], mode="r") @ reader.T, axis=0)
        estimate = reader @ coefficients[own]
        series.append(drawn_contrast(curves.variables, label, times, estimate, multiple * spread))
        if known.any():
            average = visit_weights(curves, times[known]) @ reader[known]
            averages[index], errors[:, index] = (
                average @ coefficients[own],
                influence[:, own] @ average,
            )
    deviation = scale * float(np.sqrt(np.mean(residuals**2)))
    overall = Averages(averages, by_root(errors), spline.degrees, deviation)
    if is_linked:
        overall = _constant_ratios(spline, lengths, np.isfinite(averages))
    return series, overall.effects(curves, spline.model, alpha)


def _constant_ratios(spline: SplineModel, lengths: Vector, known: Array) -> Averages:
    """Fit one ratio for all times, since a visit with no events would sway an average."""
    span = Span.of(np.hstack([spline.mean, spline.covariates / lengths]))
    vcov = sandwich_of(spline.curves, fit_mean(spline.curves, span))
    rows = np.eye(span.columns.shape[1])[spline.mean.shape[1] :] / lengths[:, None]
    values = np.where(known, rows @ vcov.coefficients, np.nan)
    return Averages(
        values, lambda w: float(vcov.estimates((w @ rows)[None]).se[0]), spline.degrees, 0
    )


def _comparisons(
    curves: Curves, model: Model, index: int
) -> Iterator[tuple[str, tuple[str, str] | None, Vector, float]]:
    """Yield a term's effects: the name, the levels, the columns' weights, and a usual step."""
    columns, term = model.columns, model.columns.terms[index]
    places, identity = np.flatnonzero(columns.term_of_column == index), np.eye(len(columns.labels))
    levels = curves.covariates[term.columns[0]].levels if len(term.parts) == 1 else None
    if levels and len(levels) == len(places) + 1:
        codes = np.vstack([np.zeros(len(identity)), identity[places]])
        for first, second in combinations(range(len(levels)), 2):
            if first == 0 or len(levels) <= MAX_PAIRED_LEVELS:
                yield term.label, (levels[second], levels[first]), codes[second] - codes[first], 1.0
        return
    for place in places:
        yield columns.labels[place], None, identity[place], float(columns.values[:, place].std())
