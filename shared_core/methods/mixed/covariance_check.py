"""Does the model's covariance describe the data? The score for a richer one, by sign flips.

For a derivative D and w = Σ⁻¹r, a cluster's score is w'D w less its mean. As in `covariance-score`,
the richer covariance is a surface on a basis in time, and the model's own derivatives are projected
out. Here it also has the variances. Their scores depend on the noise's tails, so they are
calibrated by the clusters' own scores, and not by Gaussian draws.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from shared_core.base.arrays import Indices, Matrix, Vector
from shared_core.base.errors import DataError
from shared_core.formula.default import has_visits
from shared_core.framework.method import Progress
from shared_core.framework.runner import no_progress
from shared_core.framework.surfaces import pair_counts, spaced_places
from shared_core.inference.covariance_scores import EfficientScore, scoring_step
from shared_core.inference.fitted import FittedModel
from shared_core.inference.flips import Flips, sums_of_squares
from shared_core.inference.p_values import combined_p_value
from shared_core.methods.mixed.check_words import Fault, covariance_figure, covariance_in_words
from shared_core.methods.mixed.checked import Check, Checked, flipped
from shared_core.model.censored import fit_gaussian
from shared_core.model.covariance.derivatives import (
    Derivatives,
    OfCoefficients,
    OfVariances,
    entries,
    in_pieces,
)
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.covariance.noise import MAX_VISITS, SPLINES
from shared_core.model.fit import gains_from_reml
from shared_core.model.matrix import MAX_CELLS
from shared_core.model.orthonormal import orthonormal_basis
from shared_core.model.own_columns import OwnColumns
from shared_core.model.splines import Spline, polynomial_columns

# The model's own directions are projected out of the score, so its fit need not be exact.
TOLERANCE = 0.01
SURFACE_SPLINES = 8
# Serial correlation is looked for at these ranges, on the inner scale of time.
RANGES = (0.15, 0.6)
# The information is an average over draws from the model: of this many curves, within these limits.
DRAWN_CURVES, MAX_DRAWS, DRAWN_ROWS = 1000, 30, 40_000
MAP_POINTS = 15
# In the information, a censored row's known variance is at most this many times its errors'.
MAX_KNOWN = 4


def check_covariance(
    model: FittedModel, n_resamples: int, rng: np.random.Generator, progress: Progress = no_progress
) -> Check:
    _refuse_needless(model)
    scores = CovarianceScores.of(Checked.of(model))
    if not (bases := scores.bases):
        message = "The model can fit any covariance among the times at which subjects were seen."
        raise DataError("nothing_to_test", message)
    units, cluster_scores, each = scores.checked.units, scores.cluster_scores, list(bases.values())
    flips = Flips(
        cluster_scores, cluster_scores.sum(axis=0), partial(sums_of_squares, each), n_resamples
    )
    null = flipped(flips, units, rng, progress)
    p_value = combined_p_value(flips.observed, null)[0]

    # How far each statistic lies above its mean under the signs, which needs no seed.
    parts = [cluster_scores @ basis for basis in each]
    excess = (flips.observed - [np.sum(part**2) for part in parts]) / [
        np.linalg.norm(part.T @ part) + 1e-300 for part in parts
    ]
    places = spaced_places(units, MAP_POINTS)
    pairs = pair_counts(units, units.scaled_grid[places]) + np.eye(len(places), dtype=np.intp)
    gaps, z = scores.departure(places)
    times, fault = units.grid[places], list(bases)[int(np.argmax(excess))]
    return Check(
        p_value,
        flips.error(p_value),
        covariance_in_words(model.design, fault, times, gaps, z * (pairs > 0)),
        covariance_figure(units.variables, times, z, pairs),
    )


@dataclass(frozen=True, eq=False)
class CovarianceScores:
    """`surface` and `variances` are bases at the distinct times, the first led by polynomials.

    The parameters are the pairs of `surface`, the `variances`, perhaps a level that each cluster's
    curves share, and then the model's own. `structure`, `weighted` and `scale` are all that is
    kept of the refit, whose wide mean would fill much memory.
    """

    checked: Checked
    structure: MixedCovariance
    weighted: Matrix
    scale: float
    surface: Matrix
    variances: Matrix

    @classmethod
    def of(cls, checked: Checked) -> "CovarianceScores":
        """Refit with the wider mean, so that a wrong trend does not pass for covariance."""
        units, times = checked.units, checked.units.scaled_grid
        if 2 * (mean := checked.widened()).size >= units.n_rows:
            mean = checked.mean
        start, reml = checked.model.fit, gains_from_reml(units, mean)
        fit = fit_gaussian(
            units, mean, checked.structure, reml=reml, tolerance=TOLERANCE, start=start
        )
        by_visit = has_visits(units, MAX_VISITS)
        size = min(MAX_VISITS if by_visit else SURFACE_SPLINES, len(times))
        size = min(size, max(int(np.sqrt(MAX_CELLS / 2 / units.n_rows)), 2))
        columns = [polynomial_columns(times, min(size, 4)), Spline.over(times, size).at(times)]
        variances = Spline.over(times, size if by_visit else SPLINES).at(times)
        surface = orthonormal_basis(np.hstack(columns))[:, :size]
        return cls(checked, fit.structure, fit.weighted_columns, fit.scale, surface, variances)

    @cached_property
    def cluster_scores(self) -> Matrix:
        """Each cluster's scores, with the model's own projected out: (clusters, parameters)."""
        structure, weighted, units = self.structure, self.weighted, self.checked.units
        precisions = structure.precision_of(self._pairs.columns)
        diagonal = structure.precision_diagonal[:, None] * self.variances[units.grid_index]
        traces = [self._pairs.contracted(precisions), units.sum_by_curve(diagonal)]
        if self._has_shared_level:
            level = OwnColumns(units.curve, np.ones((units.n_rows, 1)))
            traces.append(structure.precision_of(level)[:, 0])
        traces += structure.traces(structure.derivatives)
        scores = np.hstack(
            [
                self._by_cluster(part.products(weighted, weighted)) - self._by_cluster(trace)
                for part, trace in zip(self._parts, traces, strict=True)
            ]
        )
        return np.asarray(scores @ self._score.projection)

    @cached_property
    def bases(self) -> dict[Fault, Matrix]:
        """For each kind of fault, what takes the scores to its uncorrelated parts."""
        size, n_pairs = self.surface.shape[1], len(self._pairs.changes)
        every, row = np.eye(self._n_tested), np.tril_indices(size)[0]
        after = n_pairs + self.variances.shape[1]
        sets: dict[Fault, Matrix] = {
            "line": every[:, :n_pairs][:, row < 2],
            "bend": every[:, :n_pairs][:, row < 4],
            "serial": every[:, :n_pairs] @ self._serial_surfaces(),
            "variances": every[:, n_pairs:after],
            "cluster": every[:, after:],
            "other": every,
        }
        score = self._score
        bases = {fault: score.whitener(each)[score.is_tested] for fault, each in sets.items()}
        return {fault: basis for fault, basis in bases.items() if basis.size}

    def departure(self, places: Indices) -> tuple[Matrix, Matrix]:
        """Return the data's covariance less the model's at these times, and it in standard errors.

        That is one Fisher-scoring step away from the fit.
        """
        steps = scoring_step(self._score.tested_information, self.cluster_scores.T).T
        basis, each = self.surface[places], np.zeros((self._n_tested, len(places), len(places)))
        diagonals = self.variances[places].T[:, :, None] * np.eye(len(places))
        known = np.concatenate([basis @ self._pairs.changes @ basis.T, diagonals])
        each[: len(known)] = known
        gaps = np.tensordot(steps.sum(axis=0), each, 1)
        variances = np.sum(each * np.tensordot(steps.T @ steps, each, 1), axis=0)
        return gaps * self.scale**2, gaps / np.sqrt(np.maximum(variances, 1e-300))

    @cached_property
    def _pairs(self) -> OfCoefficients:
        units = self.checked.units
        columns = OwnColumns(units.curve, self.surface[units.grid_index])
        return OfCoefficients(columns, entries([columns.size]))

    @property
    def _has_shared_level(self) -> bool:
        """Whether clusters hold several curves, which the model takes as independent."""
        units, levels = self.checked.units, self.structure.levels
        return units.n_clusters < units.n_curves and not any(each.is_outer for each in levels)

    @cached_property
    def _parts(self) -> list[Derivatives]:
        units = self.checked.units
        by_time = OfVariances(self.variances[units.grid_index], units.curve)
        parts: list[Derivatives] = [self._pairs, by_time]
        if self._has_shared_level:
            level = OwnColumns(units.cluster, np.ones((units.n_rows, 1)))
            parts.append(OfCoefficients(level, entries([1])))
        return [*parts, *self.structure.derivatives]

    @property
    def _n_tested(self) -> int:
        return len(self._pairs.changes) + len(self.variances.T) + self._has_shared_level

    @cached_property
    def _information(self) -> Matrix:
        """tr(Σ⁻¹D Σ⁻¹D'), as the mean of (D w)'Σ⁻¹(D'w) over fixed draws of w.

        That serves any structure. It only weights the scores, and keeps their exact dependences.
        """
        units, structure, rng = self.checked.units, self.structure, np.random.default_rng(0)
        if units.censoring is not None:
            # Rows far beyond a limit have tiny scores of one sign, which must not be blown up.
            latent = structure.with_known(None)
            known = structure.errors.variances - latent.errors.variances
            structure = latent.with_known(np.minimum(known, MAX_KNOWN * latent.errors.variances))
        wanted = min(-(-DRAWN_CURVES // units.n_curves), MAX_DRAWS, DRAWN_ROWS // units.n_rows)
        count = max(wanted, 1 + (units.n_curves < DRAWN_CURVES))
        normals = rng.standard_normal((units.n_rows, count))
        # What colouring needs is large, and goes with the copy.
        draws = structure.solve(replace(structure).unwhiten(normals))
        return np.asarray(np.mean([structure.cross(self._moves(each)) for each in draws.T], axis=0))

    def _moves(self, weighted: Vector) -> Matrix:
        """Return each D w. A few are made at a time, so that a large table holds them only once."""
        moves, end = np.empty((len(weighted), self._n_tested + self.structure.n_parameters)), 0
        for part in self._parts:
            for some in in_pieces(part, len(weighted)):
                found = some.moves(weighted)
                start, end = end, end + found.shape[1]
                moves[:, start:end] = found
        return moves

    @cached_property
    def _score(self) -> EfficientScore:
        information = self._information
        return EfficientScore(information, np.arange(len(information)) < self._n_tested)

    def _serial_surfaces(self) -> Matrix:
        """Return the pairs' weights that come nearest to a correlation that fades with the lag."""
        places = spaced_places(self.checked.units, 100)
        times, fitter = self.checked.units.scaled_grid[places], np.linalg.pinv(self.surface[places])
        lags, pairs = np.abs(times - times[:, None]), np.tril_indices(len(fitter))
        return np.column_stack([(fitter @ np.exp(-lags / r) @ fitter.T)[pairs] for r in RANGES])

    def _by_cluster(self, values: Matrix) -> Matrix:
        return self.structure.sum_by_cluster(values, self.checked.units.cluster_of_curve)


def _refuse_needless(model: FittedModel) -> None:
    errors, units = model.design.formula.errors, model.design.units
    if not model.is_gaussian:
        reason = "The sandwich errors of a binary or count response hold under any covariance."
    elif (
        errors
        and errors.kind == "us"
        and (units.n_clusters == units.n_curves or model.design.random)
    ):
        reason = "An unstructured covariance fits any pattern over the visits."
    else:
        return
    raise DataError("nothing_to_test", reason)
