"""The model columns of covariate terms, and the refusals that name a term."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shared_core.base.arrays import Indices, Mask, Matrix
from shared_core.base.errors import DataError, listed, quoted, suggestion
from shared_core.data.curves import Curves
from shared_core.data.terms import Term, Terms, Variable, parse_term
from shared_core.model.matrix import MAX_CELLS, MAX_COLUMNS, Coding, ModelMatrix
from shared_core.model.orthonormal import extend_basis, lies_in_span, orthonormal_basis

FIELD = "columns.covariates"
# Past this many levels for each subject, a factor is a name for the subject, not a covariate.
LEVELS_PER_SUBJECT = 0.75


@dataclass(frozen=True, eq=False)
class ModelColumns:
    """Columns in the user's units, shape (rows, columns), with no intercept.

    `term_of_column` indexes `terms`. A factor's first level is its reference.
    """

    values: Matrix
    labels: tuple[str, ...]
    term_of_column: Indices
    terms: tuple[Term, ...]

    def of_terms(self, terms: Sequence[int]) -> Mask:
        """Mark the columns that belong to the terms with these indices."""
        return np.isin(self.term_of_column, terms)


def model_columns(
    curves: Curves, terms: Sequence[Term] | None = None, field: str = FIELD
) -> ModelColumns:
    """Return the columns of `terms`, by default `curves.terms`. The covariates must have no gaps.

    Raises `DataError` for a term that is constant, too large, or has a level for nearly every
    subject. `refuse_collinear` compares the terms with each other.
    """
    terms = tuple(curves.terms if terms is None else terms)
    _refuse_oversized(curves, terms, field)
    blocks: dict[int, tuple[Matrix, list[str]]] = {}
    for index in sorted(range(len(terms)), key=lambda k: len(terms[k].parts)):
        term = terms[index]
        values, labels = _all_cells(curves, term, field)
        if np.all(np.ptp(values, axis=0) <= 1e-13 * np.abs(values).max(axis=0)):
            raise DataError(
                "constant_term",
                f"The term {quoted(term.label)} has the same value in every usable row, so its "
                "effect cannot be told from the intercept. Leave it out.",
                field,
            )
        if len(labels) > 1:
            # Cells that the intercept and the term's margins account for are its reference.
            margins = [blocks[k][0] for k in blocks if set(terms[k].parts) < set(term.parts)]
            known = orthonormal_basis(np.column_stack([np.ones(curves.n_rows), *margins]))
            new = extend_basis(known, values)[1]
            kept = np.flatnonzero(new) if new.any() else np.arange(1)
            values, labels = values[:, kept], [labels[k] for k in kept]
        blocks[index] = values, labels
    ordered = [blocks[index] for index in range(len(terms))]
    return ModelColumns(
        np.column_stack([np.empty((curves.n_rows, 0)), *(values for values, _ in ordered)]),
        tuple(label for _, labels in ordered for label in labels),
        np.repeat(np.arange(len(terms)), [len(labels) for _, labels in ordered]),
        terms,
    )


def refuse_collinear(
    columns: ModelColumns, base: Matrix | None = None, base_name: str = "the intercept"
) -> None:
    """Raise `DataError` for the first term that `base` and the earlier terms partly determine.

    `base`, shape (rows, any), holds the model's other columns: by default, the intercept.
    """
    rows = len(columns.values)
    basis = orthonormal_basis(np.ones((rows, 1)) if base is None else base)
    new = extend_basis(basis, columns.values)[1]
    if new.all():
        return
    column = int(np.argmin(new))
    index = int(columns.term_of_column[column])
    earlier = [term.label for term in columns.terms[:index]]
    alone = not earlier or lies_in_span(columns.values[:, [column]], basis)
    raise collinear_error(
        columns.terms[index], base_name if alone else f"{base_name} and {listed(earlier)}"
    )


def collinear_error(term: Term, others: str) -> DataError:
    """Return the refusal of a term that `others`, a phrase, determine."""
    return DataError(
        "collinear_term",
        f"The term {quoted(term.label)} is collinear with {others}, so their effects cannot be "
        "told apart. Leave one of them out.",
        FIELD,
    )


def match_terms(curves: Curves, texts: Sequence[str], field: str) -> list[int]:
    """Return the sorted indices in `curves.terms` of the terms that `texts` spell, in any way."""
    labels = [term.label for term in curves.terms]
    products = [term.parts for term in curves.terms]

    def find(name: str) -> str | None:
        return name if name in curves.covariates else None

    found = set()
    for text in texts:
        if text in labels:
            found.add(labels.index(text))
        elif (parts := parse_term(text, find, field).parts) in products:
            found.add(products.index(parts))
        else:
            raise DataError(
                "unknown_term",
                f"The term {quoted(text)} is not in columns.covariates. {suggestion(text, labels)}",
                field,
            )
    return sorted(found)


def _all_cells(curves: Curves, term: Term, field: str) -> tuple[Matrix, list[str]]:
    """Return a column for each combination of the term's levels, reference levels last."""
    codings = {}
    for name, power in term.parts:
        column, label = curves.covariates[name], name if power == 1 else f"{name}^{power}"
        codings[Variable(name, label=label)] = (
            Coding.factor(column.values, tuple(f"[{level}]" for level in column.levels))
            if column.levels
            else Coding.power(column.values, power)
        )
    terms, keeps_all = Terms((tuple(codings),), intercept=False), (False,) * len(codings)
    matrix = ModelMatrix(terms, codings, (keeps_all,), curves.n_rows, field)
    # The matrix's first variable runs fastest.
    counts = [len(coding.suffixes) for coding in codings.values()]
    cells = [cell[::-1] for cell in np.ndindex(*counts[::-1])]
    order = sorted(range(len(cells)), key=lambda k: (cells[k].count(0), cells[k]))
    labels = [matrix.names[k] for k in order] if len(order) > 1 else [term.label]
    return matrix.values[:, order], labels


def _refuse_oversized(curves: Curves, terms: Sequence[Term], field: str) -> None:
    most = min(MAX_COLUMNS, max(MAX_CELLS // curves.n_rows, 4))
    total = 0
    for term in terms:
        counts = [_level_count(curves, term, name, power, field) for name, power in term.parts]
        total += math.prod(counts)
        if total > most:
            raise DataError(
                "too_many_columns",
                f"With the term {quoted(term.label)} the model has {total:,} columns, and the "
                f"limit for this table is {most}. Merge levels, or use fewer terms.",
                field,
            )


def _level_count(curves: Curves, term: Term, name: str, power: int, field: str) -> int:
    levels = curves.covariates[name].levels
    if levels is None:
        return 1
    if len(levels) > max(LEVELS_PER_SUBJECT * curves.n_subjects, 2):
        raise DataError(
            "too_many_levels",
            f"In the term {quoted(term.label)}, column {quoted(name)} is a factor with "
            f"{len(levels):,} levels ({listed(levels, most=3)}) for {curves.n_subjects:,} "
            "subjects. Leave it out or merge levels; if it should be numeric, remove its text.",
            field,
        )
    if power > 1:
        raise DataError(
            "invalid_term",
            f"The term {quoted(term.label)} takes a power of {quoted(name)}, which is a factor "
            f"with the levels {listed(levels, most=3)}. Only numeric columns have powers.",
            field,
        )
    return len(levels)
