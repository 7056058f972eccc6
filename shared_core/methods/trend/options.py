"""The model that the checks of a trend share: its options, and what it asks of the data."""

from typing import Literal, TypeVar

import numpy as np
from numpy.polynomial.legendre import legvander
from pydantic import Field

from shared_core.base.arrays import Matrix
from shared_core.base.errors import DataError, quoted
from shared_core.base.schema import Input
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.data.families import gaussian_only
from shared_core.data.terms import Term
from shared_core.framework.cautions import PUBLISHED, ROBUST
from shared_core.methods.trend.families import FAMILIES, CurveName
from shared_core.model.covariates import ModelColumns, model_columns, refuse_collinear
from shared_core.model.orthonormal import orthonormal_basis

NEEDS = Needs(cluster="optional", covariates="optional")
WITH_FAMILIES = NEEDS.model_copy(update={"families": True})


class TrendOptions(Input):
    """The mixed model whose trend is checked."""

    degree: int | None = Field(default=None, ge=0, le=10)
    """The degree of the polynomial in time. The default is 1, unless `curve` is set."""
    curve: CurveName | None = None
    """A nonlinear trend in place of the polynomial."""
    random: Literal["intercept", "slope"] = "intercept"
    """Each subject's own effects: an intercept, or an intercept and a slope in time."""

    @property
    def n_effects(self) -> int:
        return 1 if self.random == "intercept" else 2

    @property
    def n_parameters(self) -> int:
        """The parameters of the trend in time, without the covariates'."""
        if self.curve:
            return len(FAMILIES[self.curve].names)
        return 2 if self.degree is None else self.degree + 1

    @property
    def trend_name(self) -> str:
        """The trend in words, to follow an article."""
        plain = {1: "constant", 2: "linear", 3: "quadratic", 4: "cubic"}
        polynomial = plain.get(self.n_parameters, f"degree-{self.n_parameters - 1} polynomial")
        proper = {"gompertz": "Gompertz", "emax": "Emax"}
        return f"{proper.get(self.curve, self.curve) if self.curve else polynomial} trend"


TrendOptionsT = TypeVar("TrendOptionsT", bound=TrendOptions)


def polynomial_basis(curves: Curves, count: int) -> Matrix:
    """Return Legendre polynomials of scaled time, shape (rows, count)."""
    return np.asarray(legvander(curves.scaled_time, count - 1), dtype=float)


def covariate_columns(curves: Curves, options: TrendOptions) -> ModelColumns:
    """Return the terms' columns. In `arm:time`, the polynomial serves the first arm."""
    name = curves.variables.time
    given = {term.parts for term in curves.terms}
    used = {part for parts in given for part in parts}
    powers = range(1, 1 if options.curve else options.n_parameters)
    margins = [Term(name, ((name, k),)) for k in powers if (name, k) in used]
    every = model_columns(curves, [*curves.terms, *(m for m in margins if m.parts not in given)])
    return every.only(range(len(curves.terms)))


def check_trend(curves: Curves, options: TrendOptionsT) -> TrendOptionsT:
    """Refuse a model that the data cannot carry, and fill in the degree."""
    if options.curve and options.degree is not None:
        raise DataError(
            "conflicting_options",
            "degree sets a polynomial trend and curve a nonlinear one. Give one of them.",
            "options.degree",
        )
    if options.curve:
        gaussian_only(curves, "A nonlinear trend", "Set degree instead", "options.curve")
    if options.random == "slope":
        instead = "Leave it out: the test allows for any correlation"
        gaussian_only(curves, "A random slope", instead, "options.random")
    if getattr(options, "calibration", None) == "published":
        gaussian_only(curves, PUBLISHED, f"Use {ROBUST}", "options.calibration")
    _check_times(curves, options)
    columns = covariate_columns(curves, options)
    if columns.labels:
        base = polynomial_basis(curves, 1 if options.curve else options.n_parameters)
        refuse_collinear(columns, base, "the trend in time")
    coefficients = options.n_parameters + len(columns.labels)
    if curves.n_rows < coefficients + 3:
        raise DataError(
            "too_few_rows",
            f"The trend has {coefficients} coefficients, so checking it takes at least "
            f"{coefficients + 3} rows, and there are {curves.n_rows}. Use a simpler trend.",
            "columns",
        )
    if options.random == "slope" and curves.sizes.max() < 3:
        raise DataError(
            "too_few_visits",
            f"No {quoted(curves.variables.subject)} has three rows, so a random slope cannot be "
            'told from noise. Set random to "intercept".',
            "options.random",
        )
    return (
        options
        if options.curve
        else options.model_copy(update={"degree": options.n_parameters - 1})
    )


def _check_times(curves: Curves, options: TrendOptions) -> None:
    needed = options.n_parameters + 1
    usable = len(curves.grid)
    if usable >= needed:
        # Times that nearly coincide count as one.
        usable = orthonormal_basis(polynomial_basis(curves, needed)).shape[1]
    if usable < needed:
        clearly = "clearly " if usable < len(curves.grid) else ""
        raise DataError(
            "degree_too_high",
            f"The {options.trend_name} has {options.n_parameters} parameters, so checking it takes "
            f"at least {needed} distinct times, but column {quoted(curves.variables.time)} has "
            f"{usable} {clearly}distinct values. "
            + ("Leave out curve, and set" if options.curve else "Set")
            + f" degree to {usable - 2} or less.",
            "options.curve" if options.curve else "options.degree",
        )
