"""The model as its checks see it, and what they share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from shared_core.base.arrays import Indices, Matrix
from shared_core.base.plots import Figure
from shared_core.data.curves import Curves
from shared_core.formula.default import has_visits
from shared_core.framework.method import Progress
from shared_core.framework.runner import split_evenly
from shared_core.inference.fitted import FittedModel
from shared_core.inference.flips import Flips, flip_block_size
from shared_core.model.covariance.mixed import MixedCovariance
from shared_core.model.covariance.noise import MAX_VISITS
from shared_core.model.covariance.random_effects import RandomEffects
from shared_core.model.covariance.woodbury import EffectRows
from shared_core.model.matrix import MAX_CELLS, MAX_COLUMNS
from shared_core.model.span import Span, dense, spread
from shared_core.model.splines import Spline

# With fewer sites than this their signs are too few to flip, so their effects count as fixed.
FEW_SITES = 30
MAX_SPLINES, GROUP_SPLINES = 10, 6
ROWS_PER_SPLINE = 8


@dataclass(frozen=True)
class Check:
    """One check's answer. `where` locates the departure, and says what to try, in sentences."""

    p_value: float
    p_value_se: float
    where: str
    figure: Figure


@dataclass(frozen=True, eq=False)
class Checked:
    """The clusters of `units` are independent if the model is right."""

    model: FittedModel
    units: Curves
    mean: Span
    has_fixed_sites: bool = False

    @classmethod
    def of(cls, model: FittedModel) -> Self:
        model = model.without_outliers
        design, units = model.design, model.design.units
        terms = design.structure.random
        sites = None if terms is None else terms.outer_of_curve
        if terms is None or sites is None or sites[-1] + 1 > units.n_clusters:
            return cls(model, units, design.mean)
        columns = terms.rows.dense[:, terms.levels[-1].part]
        width = columns.shape[1] * units.n_clusters
        if units.n_clusters >= FEW_SITES or width > _room(units) or 3 * width > units.n_curves:
            return cls(model, units, design.mean)
        fixed = spread(columns, units.cluster, units.n_clusters)
        apart = replace(units, cluster_of_curve=np.arange(units.n_curves))
        return cls(model, apart, design.mean.extended(dense(fixed)), has_fixed_sites=True)

    @property
    def structure(self) -> MixedCovariance:
        """A Gaussian model's fitted covariance, less the sites' part if the mean has that."""
        structure: MixedCovariance = self.model.fit.structure.uncached()
        if not (self.has_fixed_sites and (random := structure.random)):
            return structure
        if not (own := random.levels[:-1]):
            return MixedCovariance(structure.errors)
        rows = EffectRows(random.rows.unit, random.rows.dense[:, own[0].part])
        return MixedCovariance(structure.errors, RandomEffects(rows, own), structure.loadings[:-1])

    @property
    def group(self) -> Indices:
        return self.model.design.group

    @property
    def splines(self) -> Matrix:
        """A rich basis in time, by row: on a few shared visits, a column for each."""
        if has_visits(self.units, MAX_VISITS):
            return self._splines(MAX_VISITS)
        # Against a basis no richer than its own, a model's spline could hardly fail.
        design = self.model.design
        own = [v.size for v in design.formula.fixed.variables if design.frame.is_time(v.column)]
        return self._splines(max(MAX_SPLINES, 2 * max(own, default=0)))

    @property
    def n_group_splines(self) -> int:
        """How many each difference between the groups gets, as far as the rows allow."""
        units, others = self.units, int(self.group.max())
        size = min(_room(units), int(units.events) // ROWS_PER_SPLINE) // others if others else 0
        return min(size, MAX_VISITS if units.design == "common" else GROUP_SPLINES)

    @cached_property
    def members(self) -> Matrix:
        """The groups' indicators, centred so that it does not matter which is left out."""
        members = self.group[:, None] == np.arange(1, self.group.max() + 1)
        return np.asarray(members - members.mean(axis=0))

    def widened(self) -> Span:
        """Return the model's mean, and then whatever the splines add to it."""
        columns = [self.splines]
        if size := self.n_group_splines:
            basis = self._splines(size)
            columns += [basis * each[:, None] for each in self.members.T]
        return self.mean.extended(np.hstack(columns))

    def _splines(self, size: int) -> Matrix:
        units = self.units
        size = min(size, max(int(units.events) // ROWS_PER_SPLINE, 3))
        return Spline.over(units.scaled_grid, size).at(units.scaled_grid)[units.grid_index]


def flipped(flips: Flips, units: Curves, rng: np.random.Generator, progress: Progress) -> Matrix:
    """Return the statistics by chance."""
    blocks: list[Matrix] = []
    for size in split_evenly(flips.n_resamples, flip_block_size(units)):
        progress(sum(map(len, blocks)), flips.n_resamples)
        blocks.append(flips.resample(rng, size))
    return flips.null(np.vstack(blocks))


def _room(units: Curves) -> int:
    return min(MAX_COLUMNS // 2, MAX_CELLS // 4 // units.n_rows)
