"""The random effects' columns Z, and the levels at which they vary."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from shared_core.base.arrays import Indices, Vector
from shared_core.model.covariance.derivatives import OfCoefficients, entries
from shared_core.model.covariance.woodbury import EffectRows
from shared_core.model.own_columns import OwnColumns


@dataclass(frozen=True, eq=False)
class Level:
    """One covariance G: that of each curve's coefficients of a `part` of Z, or each outer unit's.

    `blocks` splits the coefficients into independent sets: (2, 1) parts the third from the rest.
    With a `stratum`, only that one's curves have this covariance.
    """

    part: slice
    blocks: tuple[int, ...]
    is_outer: bool = False
    stratum: int | None = None


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """`outer_of_curve` numbers the larger units, such as sites or pairs, in rising order.

    If `is_held`, a fit leaves the levels' covariances as they are.
    """

    rows: EffectRows
    levels: tuple[Level, ...]
    outer_of_curve: Indices | None = None
    is_held: bool = False
    stratum_of_curve: Indices | None = None

    @classmethod
    def nested(
        cls,
        rows: EffectRows,
        own_blocks: tuple[int, ...],
        outer_blocks: tuple[int, ...] = (),
        outer_of_curve: Indices | None = None,
    ) -> Self:
        """The curves' columns come first in Z and the outer units' last. They may be the same."""
        own = Level(slice(sum(own_blocks)), own_blocks)
        outer = Level(slice(rows.size - sum(outer_blocks), None), outer_blocks, is_outer=True)
        return cls(rows, tuple(each for each in (own, outer) if each.blocks), outer_of_curve)

    def by_stratum(self, stratum_of_curve: Indices, rows: EffectRows | None = None) -> Self:
        """Give each stratum's curves their own G. No pattern of the `rows` may span two strata."""
        own, *outer = self.levels
        levels = (replace(own, stratum=index) for index in range(stratum_of_curve.max() + 1))
        return replace(
            self,
            rows=rows or self.rows,
            levels=(*levels, *outer),
            stratum_of_curve=stratum_of_curve,
        )

    def members(self, level: Level) -> Vector | None:
        """Return 1 for each curve of the level's stratum, if it has one, and 0 for the others."""
        if self.stratum_of_curve is None or level.stratum is None:
            return None
        return np.asarray(self.stratum_of_curve == level.stratum, np.float64)

    @cached_property
    def derivatives(self) -> list[OfCoefficients]:
        """Σ's derivatives in the entries of each level's G."""
        return [OfCoefficients(self._columns(each), entries(each.blocks)) for each in self.levels]

    def _columns(self, level: Level) -> OwnColumns:
        rows = self.rows
        if level.is_outer:
            assert self.outer_of_curve is not None
            return OwnColumns(self.outer_of_curve[rows.unit], rows.dense[:, level.part])
        if (members := self.members(level)) is not None:
            return rows.with_columns(rows.dense[:, level.part] * members[rows.unit, None])
        is_whole = sum(level.blocks) == rows.size
        return rows if is_whole else rows.with_columns(np.array(rows.dense[:, level.part]))
