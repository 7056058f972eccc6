"""What the fit and the tests ask of a covariance, and of a family of covariances.

`MixedCovariance` is the one family. A GEE fit sees it through its rows' weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

from shared_core.base.arrays import Array, Matrix, Vector
from shared_core.model.span import Block

StructureT = TypeVar("StructureT", bound="Structure")


class Covariance(Protocol):
    """A covariance Σ of the rows, under which clusters are independent.

    Values have shape (rows,) or (rows, columns). Nothing forms a matrix of rows by rows.
    """

    @property
    def log_determinant(self) -> float: ...

    def solve(self, values: Array) -> Array:
        """Return Σ⁻¹ values."""

    def cross(self, columns: Block) -> Matrix:
        """Return columns' Σ⁻¹ columns."""

    def whiten(self, values: Array) -> Array:
        """Return W values, where W'W = Σ⁻¹."""

    def unwhiten(self, values: Array) -> Array:
        """Undo `whiten`, which turns independent standard draws into draws from Σ."""


@dataclass(frozen=True, eq=False)
class NewtonSystem(Generic[StructureT]):
    """The deviance near one member of a family, in coordinates that the family chooses there.

    A step of one in any coordinate should be a large one. `hessian` is positive semidefinite,
    and near the second derivative at the optimum. `coupling` takes columns v to v'D w, shape
    (columns, coordinates), for Σ's derivatives D and the weighted residual w. `moved` takes a step.
    """

    gradient: Vector
    hessian: Matrix
    coupling: Callable[[Matrix], Matrix]
    moved: Callable[[Vector], StructureT]


class Structure(Protocol):
    """A family of covariances, at one value of its parameters."""

    @property
    def covariance(self) -> Covariance: ...

    @property
    def penalty(self) -> float:
        """What the family adds to the deviance, to hold still what the data says little about."""

    def start(self, residuals: Vector) -> Self:
        """Return a starting point for residuals whose mean square is one."""

    def newton_system(self, weighted: Matrix) -> NewtonSystem[Self]:
        """Differentiate log|Σ| + Σ_k v_k'Σ⁻¹v_k + `penalty`, given the columns Σ⁻¹v_k.

        The first v is the residual, from which the curvature comes. Under REML the rest are the
        mean's columns, orthonormal under Σ⁻¹.
        """
