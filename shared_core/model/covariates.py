"""The model columns of covariate terms, and the refusals that name a term."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from shared_core.base.arrays import Indices, Mask, Matrix, Vector
from shared_core.base.errors import DataError, listed, quoted, suggestion
from shared_core.data.curves import Covariate, Curves
from shared_core.data.terms import Term, Terms, Variable, label_of, parse_term
from shared_core.model.matrix import MAX_CELLS, MAX_COLUMNS, Coding, ModelMatrix
from shared_core.model.orthonormal import extend_basis, lies_in_span, orthonormal_basis

FIELD = "columns.covariates"
# Past this many levels for each subject, a factor is a name for the subject, not a covariate.
LEVELS_PER_SUBJECT = 0.75

Cell = Mapping[Variable, int]


@dataclass(frozen=True, eq=False)
class ModelColumns:
    """Columns in the user's units, shape (rows, columns), with no intercept.

    `term_of_column` indexes `terms`. A factor's first level is its reference. Each column is a
    product of one column of each of some variables' `codings`, which its cell names.
    """

    values: Matrix
    labels: tuple[str, ...]
    term_of_column: Indices
    terms: tuple[Term, ...]
    cells: tuple[Cell, ...]
    codings: Mapping[Variable, Coding]

    @classmethod
    def of_matrix(cls, matrix: ModelMatrix) -> Self:
        """Take a formula's, which must have an intercept."""
        products, cells = matrix.terms.products, list[Cell]()
        for product, drops in zip(products, matrix.drops, strict=True):
            counts = (len(matrix.codings[variable].suffixes) for variable in product)
            # The first variable runs fastest.
            every = itertools.product(*[*map(range, drops, counts)][::-1])
            own = [dict(zip(product, cell[::-1], strict=True)) for cell in every]
            cells += own[: matrix.width(product, drops)]
        terms = tuple(Term(label_of(p), tuple((v.label, 1) for v in p)) for p in products)
        labels = tuple(_label(cell, matrix.codings) for cell in cells)
        places = matrix.term_of_column[1:]
        return cls(matrix.values[:, 1:], labels, places, terms, tuple(cells), matrix.codings)

    def of_terms(self, terms: Sequence[int]) -> Mask:
        """Mark the columns that belong to the terms with these indices."""
        return np.isin(self.term_of_column, terms)

    def only(self, terms: Sequence[int]) -> Self:
        """Keep the terms with these rising indices."""
        kept = np.flatnonzero(self.of_terms(terms))
        return replace(
            self,
            values=self.values[:, kept],
            labels=tuple(self.labels[k] for k in kept),
            term_of_column=np.searchsorted(terms, self.term_of_column[kept]),
            terms=tuple(self.terms[k] for k in terms),
            cells=tuple(self.cells[k] for k in kept),
        )

    def factor_of(self, term: int) -> Variable | None:
        """Return the factor whose main effect the term is, if it is one."""
        variable, *others = self.cells[int(self.of_terms([term]).argmax())]
        return variable if not others and self.codings[variable].is_factor else None

    def at(self, levels: Mapping[Variable, int]) -> Vector:
        """Return the columns' values where some factors have these levels, as emmeans would.

        Other factors' levels count alike, and numeric variables stand at their means.
        """
        return self._row({v: np.eye(len(self._usual[v]))[k] for v, k in levels.items()})

    @cached_property
    def main_effects(self) -> Matrix:
        """Row j takes the coefficients to column j's effect, with the other variables as in `at`.

        Beside an interaction, its own coefficient is the effect where they are zero.
        """
        rows = np.eye(len(self.cells))
        for index, cell in enumerate(self.cells):
            if not (wider := [k for k, each in enumerate(self.cells) if each.keys() > cell.keys()]):
                continue
            own, setting = [each for each in self.cells if each.keys() == cell.keys()], {}
            for variable, place in cell.items():
                units = np.eye(len(self._usual[variable]))
                has_reference = all(each[variable] for each in own)
                setting[variable] = units[place] - has_reference * units[0]
            rows[index, wider] = self._row(setting)[wider]
        return rows

    @cached_property
    def _usual(self) -> dict[Variable, Vector]:
        return {
            variable: np.full(len(coding.suffixes), 1 / len(coding.suffixes))
            if coding.is_factor
            else coding.at(coding.source.mean(keepdims=True))[0]
            for variable, coding in self.codings.items()
        }

    def _row(self, setting: Mapping[Variable, Vector]) -> Vector:
        every = {**self._usual, **setting}
        return np.array([math.prod(every[v][k] for v, k in cell.items()) for cell in self.cells])


def model_columns(
    curves: Curves, terms: Sequence[Term] | None = None, field: str = FIELD
) -> ModelColumns:
    """Return the columns of `terms`, by default `curves.terms`. The covariates must have no gaps.

    Raises `DataError` for a term that is constant, too large, or has a level for nearly every
    subject. `refuse_collinear` compares the terms with each other.
    """
    terms = tuple(curves.terms if terms is None else terms)
    _refuse_oversized(curves, terms, field)
    blocks: dict[int, tuple[Matrix, list[str], list[Cell]]] = {}
    codings: dict[Variable, Coding] = {}
    for index in sorted(range(len(terms)), key=lambda k: len(terms[k].parts)):
        term = terms[index]
        codings |= (own := _codings(curves, term))
        values, labels, cells = _all_cells(own, term, curves.n_rows, field)
        if np.all(np.ptp(values, axis=0) <= 1e-13 * np.abs(values).max(axis=0)):
            raise DataError(
                "constant_term",
                f"The term {quoted(term.label)} has the same value in every usable row, so its "
                "effect cannot be told from the intercept. Leave it out.",
                field,
            )
        if len(labels) > 1:
            margins = [blocks[k][0] for k in blocks if set(terms[k].parts) < set(term.parts)]
            kept = _beyond_reference(term, values, margins)
            values, labels = values[:, kept], [labels[k] for k in kept]
            cells = [cells[k] for k in kept]
        blocks[index] = values, labels, cells
    ordered = [blocks[index] for index in range(len(terms))]
    return ModelColumns(
        np.column_stack([np.empty((curves.n_rows, 0)), *(values for values, _, _ in ordered)]),
        tuple(label for _, labels, _ in ordered for label in labels),
        np.repeat(np.arange(len(terms)), [len(labels) for _, labels, _ in ordered]),
        terms,
        tuple(cell for _, _, cells in ordered for cell in cells),
        codings,
    )


def columns_with_group(curves: Curves) -> ModelColumns:
    """Return the columns of the groups, if there are several, and then those of `curves.terms`."""
    if curves.n_groups == 1:
        return model_columns(curves)
    name = str(curves.variables.group)
    group, column = (
        Term(name, ((name, 1),)),
        Covariate(curves.group.astype(np.float64), curves.group_labels),
    )
    others = [term for term in curves.terms if term.parts != group.parts]
    return model_columns(
        replace(curves, covariates={**curves.covariates, name: column}), [group, *others]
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


def _codings(curves: Curves, term: Term) -> dict[Variable, Coding]:
    codings = {}
    for name, power in term.parts:
        column, label = curves.covariates[name], name if power == 1 else f"{name}^{power}"
        codings[Variable(name, size=power, label=label)] = (
            Coding.factor(column.values, column.levels)
            if column.levels
            else Coding.power(column.values, power)
        )
    return codings


def _all_cells(
    codings: Mapping[Variable, Coding], term: Term, n_rows: int, field: str
) -> tuple[Matrix, list[str], list[Cell]]:
    """Return a column for each combination of the term's levels, reference levels last."""
    terms, keeps_all = Terms((tuple(codings),), intercept=False), (False,) * len(codings)
    matrix = ModelMatrix(terms, codings, (keeps_all,), n_rows, field)
    # The matrix's first variable runs fastest.
    counts = [len(coding.suffixes) for coding in codings.values()]
    places = [cell[::-1] for cell in np.ndindex(*counts[::-1])]
    order = sorted(range(len(places)), key=lambda k: (places[k].count(0), places[k]))
    cells: list[Cell] = [dict(zip(codings, places[k], strict=True)) for k in order]
    labels = [_label(cell, codings) for cell in cells]
    return matrix.values[:, order], labels if len(order) > 1 else [term.label], cells


def _beyond_reference(term: Term, values: Matrix, margins: Sequence[Matrix]) -> Indices:
    """Cells that the intercept and the margins account for are the reference: a factor's last."""
    if len(term.parts) == 1:
        return np.arange(values.shape[1] - 1)
    known = orthonormal_basis(np.column_stack([np.ones(len(values)), *margins]))
    new = extend_basis(known, values)[1]
    return np.flatnonzero(new) if new.any() else np.arange(1)


def _label(cell: Cell, codings: Mapping[Variable, Coding]) -> str:
    suffixes = (codings[variable].suffixes[place] for variable, place in cell.items())
    return ":".join(v.label + (s and f"[{s}]") for v, s in zip(cell, suffixes, strict=True))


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
    is_group = name == curves.variables.group
    if not is_group and len(levels) > max(LEVELS_PER_SUBJECT * curves.n_subjects, 2):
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


def depends_on_time_alone(time: Vector, values: Vector) -> bool:
    """Return whether the values are a function of time.

    Where rows share their times, that shows as no spread at any time. Where they do not, every
    column is some function of time, so we ask for one that rises or falls for rows on end.
    """
    order = np.argsort(time, kind="stable")
    steps, same_time = np.diff(values[order]), np.diff(time[order]) == 0
    moves = np.abs(steps) > 1e-12 * np.abs(values).max()
    if np.any(moves & same_time):
        return False
    if same_time.mean() >= 0.5:
        return True
    rows = np.flatnonzero(moves)
    turns = np.flatnonzero(np.diff(np.sign(steps[rows])))
    # A lone peak or dip in a flat stretch is a rare event, not a curve.
    stretches = np.diff(np.concatenate([rows[:1] - 1, rows[turns], rows[-1:]]))
    return len(turns) == 0 or bool(np.median(stretches) >= 5 and stretches[1:-1].min(initial=5) > 2)
