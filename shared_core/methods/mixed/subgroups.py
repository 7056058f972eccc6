"""The groups' differences within each level of a factor, and a test that they are all alike."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from shared_core.base.arrays import Matrix, Vector
from shared_core.base.errors import DataError, quoted
from shared_core.data.assemble import select_rows
from shared_core.data.attendance import HARDLY_SEEN
from shared_core.data.curves import Curves
from shared_core.data.terms import Variable, label_of
from shared_core.formula.coding import coding_of
from shared_core.formula.design import Design
from shared_core.formula.frame import Frame
from shared_core.formula.grammar import backticked
from shared_core.inference.contrasts import Comparisons, Contrast, Contrasts
from shared_core.inference.effects import UNDETERMINED, AnyEffect, Comparison, time_in_words
from shared_core.inference.fitted import fit_formula
from shared_core.inference.vcov import Sandwich
from shared_core.methods.mixed.schema import Interaction, SubgroupEffect
from shared_core.model.matrix import Coding

FIELD = "options.by"
MAX_LEVELS = 20
TOO_FEW = f"A sandwich needs {HARDLY_SEEN} subjects of each group at this level."


@dataclass(frozen=True)
class Factor:
    name: str

    @classmethod
    def of(cls, design: Design, given: str) -> Self:
        names, found = design.curves.variables, cls(design.frame.resolved(given))
        if found.name in (names.group, names.time, names.subject, names.response):
            fault = "has another part already"
        else:
            curves = found.curves_with_it(design.curves, given)
            coding = found.coding(curves)
            pairs = np.unique(coding.codes * curves.n_groups + curves.group)
            if not 2 <= len(coding.suffixes) <= MAX_LEVELS:
                fault = f"has {len(coding.suffixes):,} levels among the usable rows"
            elif len(pairs) == len(coding.suffixes):
                fault = "has only one group at each level"
            else:
                return cls(given if given in design.curves.annotations else found.name)
        raise DataError(
            "invalid_request",
            f"The option by takes a factor with 2 to {MAX_LEVELS} levels, within which the groups "
            f"are compared, but {quoted(given)} {fault}. Name another, or put a number in bands.",
            FIELD,
        )

    def curves_with_it(self, curves: Curves, given: str | None = None) -> Curves:
        """Return the rows that have a level, with the factor among their covariates."""
        if Frame(curves).resolved(self.name) in curves.covariates:
            return curves
        column = curves.annotations.get(given or self.name)
        if column is None or np.isnan(column.values).all():
            message = f"Column {quoted(self.name)} of the option by has no value in these rows."
            raise DataError("invalid_request", message, FIELD)
        curves = replace(curves, covariates={**curves.covariates, self.name: column})
        is_known = ~np.isnan(column.values)
        return curves if is_known.all() else select_rows(curves, is_known)

    def coding(self, curves: Curves) -> Coding:
        return coding_of(Variable(self.name), Frame(curves)).as_factor()

    def held(self, design: Design) -> list[dict[Variable, Vector]]:
        """Return, for each level, the columns of every variable that the factor settles."""
        frame, rows = design.frame, np.unique(self.coding(design.curves).codes, True)[1]
        own = {
            variable: coding.at(coding.source[rows])
            for variable, coding in design.fixed.matrix.codings.items()
            if frame.resolved(variable.column) == frame.resolved(self.name)
        }
        return [{variable: at[k] for variable, at in own.items()} for k in range(len(rows))]


def subgroup_rows(
    whole: Contrasts, overall: list[AnyEffect], factor: Factor, at: float | None, alpha: float
) -> tuple[list[SubgroupEffect], Interaction]:
    """`whole` gave the `overall` effects. Its model gains the factor's interactions if need be."""
    design = whole.rows.design
    curves, is_written = factor.curves_with_it(design.curves), _has_interaction(whole, factor, at)
    formula = design.formula.text if is_written else _with_interactions(whole.rows, factor)
    found: list[list[dict[str, Any]]] = []
    test: dict[str, Any]
    try:
        contrasts = whole if is_written else _refitted(whole, curves, formula, at)
    except DataError as error:
        test = {"reason": f"The model with this factor cannot be fitted. {error.message}"}
    else:
        levels = list(_by_level(contrasts, factor, at))
        for held, pairs in zip(factor.held(contrasts.rows.design), levels, strict=True):
            within = replace(contrasts, rows=replace(contrasts.rows, held=held))
            found.append(list(map(dict, within.effects(pairs, alpha))))
        wald = contrasts.wald(gaps) if len(gaps := _gaps(contrasts, levels)) else None
        test = {**vars(wald), "p_value": wald.p_value} if wald else {"reason": UNDETERMINED}
    coding, sizes, rows = factor.coding(curves), _sizes(factor, curves), []
    for k, level in enumerate(coding.suffixes):
        named = [each.model_dump(include=set(Comparison.model_fields)) | test for each in overall]
        for fields in found[k] if found else named:
            pair = [curves.group_labels.index(fields[side]) for side in ("group", "reference")]
            own = {"by": factor.name, "level": level, "subjects": int(sizes[k, pair].sum())}
            rows.append(SubgroupEffect.model_validate(fields | own | {"confidence": 1 - alpha}))
    return rows, Interaction.model_validate({"by": factor.name, "formula": formula, **test})


def _has_interaction(whole: Contrasts, factor: Factor, at: float | None) -> bool:
    design = whole.rows.design
    if design.frame.resolved(factor.name) not in design.curves.covariates:
        return False
    first, *others = ([row for row, _ in pairs] for pairs in _pairs(whole.rows, factor, at))
    return any(not np.array_equal(first, each, equal_nan=True) for each in others)


def _with_interactions(rows: Comparisons, factor: Factor) -> str:
    """Cross the factor with every term of the group and the time."""
    design, name = rows.design, backticked(factor.name)
    frame, codings, label = design.frame, design.fixed.matrix.codings, name
    if frame.resolved(factor.name) in design.curves.covariates:
        is_two = len(factor.coding(design.curves).suffixes) == 2
        own = (v for v in codings if frame.resolved(v.column) == frame.resolved(factor.name))
        label = next((v.label for v in own if codings[v].is_factor or is_two), f"factor({name})")
    crossed = [p for p in design.formula.fixed.products if rows.grid.determined.issuperset(p)]
    return (
        f"{design.formula.text} + {label} + {label}:({' + '.join(map(label_of, crossed)) or label})"
    )


def _refitted(whole: Contrasts, curves: Curves, formula: str, at: float | None) -> Contrasts:
    """Fit the formula, and give it the same comparisons and the same kind of standard error."""
    if whole.rows.grid.by_visit and at is not None and at not in curves.grid:
        message = f"Nobody with a level is seen at {time_in_words(curves.variables, at)}."
        raise DataError("too_few_rows", message)
    if len(np.unique(curves.group)) < curves.n_groups:
        raise DataError("too_few_rows", "One group has nobody with a level.")
    model = fit_formula(curves, formula)
    if not model.converged:
        raise DataError("not_converged", "It does not converge.")
    vcov = replace(whole.vcov, curves=model.design.units, fit=model.fit)
    return Contrasts(replace(whole.rows, design=model.design), vcov)


def _pairs(rows: Comparisons, factor: Factor, at: float | None) -> Iterator[list[Contrast]]:
    for held in factor.held(rows.design):
        yield list(replace(rows, held=held).pairs(None if at is None else [at]))


def _by_level(contrasts: Contrasts, factor: Factor, at: float | None) -> Iterator[list[Contrast]]:
    """A sandwich would take a lone subject's residual of zero for certainty."""
    curves = contrasts.rows.design.curves
    is_thin = isinstance(contrasts.vcov, Sandwich) & (_sizes(factor, curves) < HARDLY_SEEN)
    for pairs, thin in zip(_pairs(contrasts.rows, factor, at), is_thin, strict=True):
        lacking = set(np.compress(thin, curves.group_labels).tolist())
        yield [
            (row * np.nan, replace(naming, reason=TOO_FEW))
            if lacking.intersection(naming.levels or ())
            else (row, naming)
            for row, naming in pairs
        ]


def _gaps(contrasts: Contrasts, levels: list[list[Contrast]]) -> Matrix:
    """Return each pair's difference at each level, less that at the first which determines it."""
    by_pair: dict[tuple[str, str] | None, list[Vector]] = {}
    for row, naming in (each for pairs in levels for each in pairs):
        if np.isfinite(contrasts.rows.design.fixed.weights(row[None])).all():
            by_pair.setdefault(naming.levels, []).append(row)
    return np.array([row - first for first, *others in by_pair.values() for row in others])


def _sizes(factor: Factor, curves: Curves) -> np.ndarray:
    """Count the subjects of each level and group."""
    coding = factor.coding(curves)
    _, level, group = np.unique([curves.curve, coding.codes, curves.group], axis=1)
    sizes = np.zeros((len(coding.suffixes), curves.n_groups), np.intp)
    np.add.at(sizes, (level, group), 1)
    return sizes
