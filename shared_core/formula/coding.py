"""Code a formula's variables and terms as R does."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from scipy.interpolate import BSpline

from shared_core.base.arrays import Array, Matrix, Vector
from shared_core.base.errors import listed, quoted
from shared_core.data.curves import Covariate
from shared_core.data.terms import FormulaName, Terms, Variable, label_of
from shared_core.formula.frame import TRANSFORMS, Frame, check_domain
from shared_core.formula.grammar import formula_error
from shared_core.model.matrix import MAX_CELLS, MAX_COLUMNS, Coding, ModelMatrix, in_range


def coding_of(variable: Variable, frame: Frame, *, as_number: bool = False) -> Coding:
    function = variable.function
    if variable.argument is None:
        column = frame.column(variable.column)
        if as_number and frame.is_time(variable.column):
            column = Covariate(frame.curves.time)
        if column.levels is None:
            return Coding.power(column.values)
        return Coding.factor(column.values, column.levels)
    inner = coding_of(variable.argument, frame, as_number=function != "factor")
    if function == "factor" and (inner.is_factor or variable.argument.function is None):
        return inner.as_factor()
    if function == "as.numeric" and inner.is_factor and (spelt := _numbers_of_labels(inner)):
        return spelt
    if not inner.is_number or function == "factor":
        kind = f"has the labels {listed(inner.suffixes, 3)}" if inner.is_factor else "is not one"
        raise formula_error(
            "invalid_term",
            f"{quoted(variable.label)} needs a column of numbers, but "
            f"{quoted(variable.argument.label)} {kind}. Remove the function, or name another "
            "column.",
        )
    with np.errstate(over="ignore"):
        values = in_range(inner.at(inner.source), variable.label, FormulaName.field)[:, 0]
    outer, size = _function(variable, values)
    suffixes = tuple(str(k + 1) for k in range(size)) if size > 1 else ("",)
    return Coding(inner.source, lambda given: outer(inner.at(given)[:, 0]), suffixes)


def _numbers_of_labels(factor: Coding) -> Coding | None:
    """Return a factor as the numbers that its labels spell, if they all do."""
    labels = [{"FALSE": "0", "TRUE": "1"}.get(label, label) for label in factor.suffixes]
    try:
        numbers = np.array(labels, np.float64)
    except ValueError:
        return None
    return Coding.power(numbers[factor.codes]) if np.isfinite(numbers).all() else None


def model_matrix(terms: Terms, frame: Frame) -> ModelMatrix:
    codings = {variable: coding_of(variable, frame) for variable in terms.variables}
    for variable, coding in codings.items():
        if coding.is_factor and len(coding.suffixes) < 2:
            raise formula_error(
                "constant_term",
                f"{quoted(variable.label)} has the same value in every usable row, so its "
                "effect cannot be told from the intercept. Leave it out.",
            )
    matrix = ModelMatrix(
        terms, codings, _drops(terms, codings), frame.curves.n_rows, FormulaName.field
    )
    _refuse_oversized(matrix)
    return matrix


def _refuse_oversized(matrix: ModelMatrix) -> None:
    most, total = min(MAX_COLUMNS, max(MAX_CELLS // 2 // matrix.n_rows, 4)), 1
    for product, drops in zip(matrix.terms.products, matrix.drops, strict=True):
        total += matrix.width(product, drops)
        if total > most:
            raise formula_error(
                "too_many_columns",
                f"With the term {quoted(label_of(product))} the model has {total:,} columns, "
                f"and the limit for this table is {most}. Merge levels, use fewer terms, or "
                "give a numeric column a spline such as ns(x, 4) in place of factor(x).",
            )


def _drops(terms: Terms, codings: Mapping[Variable, Coding]) -> tuple[tuple[bool, ...], ...]:
    """A factor loses a level if the rest of its product lies within an earlier one.

    With no intercept, the first factor of all keeps every level.
    """
    drops, has_constant = [], terms.intercept
    for index, product in enumerate(terms.products):
        earlier = [set(), *map(set, terms.products[:index])]
        own = []
        for variable in product:
            is_covered = any(set(product) - {variable} <= each for each in earlier)
            own.append(codings[variable].is_factor and is_covered and has_constant)
            has_constant |= codings[variable].is_factor
        drops.append(tuple(own))
    return tuple(drops)


def _function(variable: Variable, values: Vector) -> tuple[Callable[[Vector], Matrix], int]:
    """Return a numeric function as settled on these values, and its number of columns."""
    function, size = str(variable.function), variable.size
    if function in TRANSFORMS:
        check_domain(function, variable.label, values.min())
        return lambda x: TRANSFORMS[function](x[:, None]), 1
    if function in ("I", "as.numeric"):
        return lambda x: x[:, None] ** max(size, 1), 1
    if (distinct := len(np.unique(values))) <= size:
        raise formula_error(
            "unidentified_model",
            f"{quoted(variable.label)} needs more than {size} distinct values, but "
            f"{quoted(variable.column)} has {distinct}. Lower that number, or use factor().",
        )
    if function == "raw":
        return lambda x: x[:, None] ** np.arange(1, size + 1), size
    return {"poly": _poly, "ns": natural_spline, "bs": _splines}[function](values, size), size


def _poly(values: Vector, degree: int) -> Callable[[Vector], Matrix]:
    """Polynomials that are orthonormal over the rows, each with a positive leading term."""
    centre, half = (values.max() + values.min()) / 2, np.ptp(values) / 2

    def plain(x: Vector) -> Matrix:
        return np.asarray(np.polynomial.legendre.legvander((x - centre) / half, degree))

    factor = np.linalg.qr(plain(values), mode="r")
    weights = np.linalg.inv(factor * np.sign(np.diag(factor))[:, None])[:, 1:]
    return lambda x: plain(x) @ weights


def _cubic(values: Vector, n_inner: int) -> BSpline:
    """Return the cubic B-splines but the first, with knots at quantiles of the values."""
    knots = np.quantile(values, np.linspace(0, 1, n_inner + 2))
    # Ties can put an inner knot on the boundary. R then moves it an eighth of the way inward.
    between = [knots[0], *knots[(knots > knots[0]) & (knots < knots[-1])], knots[-1]]
    inner = knots[1:-1]
    inner[inner == knots[0]] += (between[1] - between[0]) / 8
    inner[inner == knots[-1]] -= (between[-1] - between[-2]) / 8
    return BSpline(np.pad(knots, 3, mode="edge"), np.eye(n_inner + 4)[:, 1:], 3)


def _splines(values: Vector, df: int) -> Callable[[Vector], Matrix]:
    splines = _cubic(values, df - 3)
    return partial(_combined, splines, splines.c)


def natural_spline(values: Vector, df: int) -> Callable[[Vector], Matrix]:
    """Keep the combinations that have no bend at either end."""
    splines = _cubic(values, df - 1)
    bends = splines([values.min(), values.max()], nu=2)
    straight = np.linalg.qr(bends.T, mode="complete").Q[:, 2:]
    return partial(_combined, splines, splines.c @ straight)


def _combined(splines: BSpline, weights: Array, values: Vector) -> Matrix:
    """Only four B-splines reach each value, which makes this quicker than calling them."""
    return np.asarray(BSpline.design_matrix(values, splines.t, 3, extrapolate=True) @ weights)
