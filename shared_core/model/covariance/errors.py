"""What the covariance ZGZ' + R asks of each kind of R."""

from collections.abc import Callable
from typing import Protocol, Self

from shared_core.base.arrays import Array, Matrix, Vector
from shared_core.model.covariance.derivatives import Derivatives

# The least noise, as a share of the residuals' mean square. It keeps noise-free curves invertible.
MIN_NOISE = 1e-11
# The step of central differences, in coordinates in which one is a large step.
SMALL_STEP = 1e-4

NewtonParts = tuple[Vector, Matrix, Callable[[Matrix], Matrix]]
"""The gradient, the average information, and what takes columns v to each v'D w."""


class Errors(Protocol):
    """A covariance R under which curves are independent, at one value of its parameters.

    Values have shape (rows,) or (rows, columns). A step of one in any parameter is a large one.
    """

    @property
    def log_determinant(self) -> float: ...

    @property
    def derivatives(self) -> Derivatives: ...

    @property
    def traces(self) -> Matrix:
        """Each curve's tr(R⁻¹D), shape (curves, parameters)."""

    @property
    def n_parameters(self) -> int: ...

    @property
    def variances(self) -> Vector: ...

    @property
    def precision_diagonal(self) -> Vector: ...

    def solve(self, values: Array) -> Array: ...

    def whiten(self, values: Array) -> Array: ...

    def unwhiten(self, values: Array) -> Array: ...

    def start(self, residuals: Vector) -> Self:
        """Return starting values for these residuals."""

    def moved(self, step: Vector) -> Self: ...

    def with_known(self, variances: Vector | None) -> "Errors":
        """Return R + diag(variances), in place of any such part that it has. No step moves them."""
        raise TypeError(f"{type(self).__name__} cannot describe censored rows")

    def newton_parts(self, weighted: Matrix) -> NewtonParts | None:
        """Return the parts of a step for Σ = R, if there is a way that is shorter than the D w."""
        return None

    def exact_hessian(self, weighted: Matrix) -> Matrix | None:
        """Differentiate log|R| + Σ_k v_k'R⁻¹v_k twice, given the R⁻¹v_k, if there is a formula."""
        return None

    @property
    def penalty(self) -> float:
        """What a prior adds to the deviance, to hold still what the data says little about."""
        return 0.0

    @property
    def penalty_derivatives(self) -> tuple[Vector | float, Matrix | float]:
        """The penalty's gradient and Hessian."""
        return 0.0, 0.0
