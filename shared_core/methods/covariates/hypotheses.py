"""The model that a request describes, and the hypotheses to test in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Self, TypeVar

import numpy as np
from pydantic import Field
from scipy.linalg import null_space

from shared_core.base.arrays import Array, Indices, Matrix
from shared_core.base.errors import DataError, listed, quoted
from shared_core.base.schema import Input, Notice, Output
from shared_core.data.curves import Curves
from shared_core.data.terms import Term
from shared_core.framework.results import conclude
from shared_core.inference.contrasts import Contrast
from shared_core.inference.curve_effects import term_contrasts
from shared_core.inference.effects import AnyEffect, led_by_effect
from shared_core.inference.multiplicity import holm
from shared_core.model.covariates import (
    FIELD,
    ModelColumns,
    collinear_error,
    depends_on_time_alone,
    match_terms,
    model_columns,
    refuse_collinear,
)
from shared_core.model.orthonormal import lies_in_span

TermText = Annotated[str, Field(min_length=1, max_length=2000)]


class TermOptions(Input):
    """What every test of covariates lets the user choose."""

    tested: list[TermText] | None = Field(default=None, min_length=1, max_length=100)
    """The terms to test together, adjusted for the rest. By default, all."""
    reduced: list[TermText] | None = Field(default=None, max_length=100)
    """In place of `tested`: a simpler model's terms, which the full model must contain."""
    term_table: bool = True
    """With several terms, also test each given the rest."""

    @property
    def extra_terms(self) -> list[str]:
        return self.reduced or []


TermOptionsT = TypeVar("TermOptionsT", bound=TermOptions)


class TermTest(Output):
    """One term, tested given all the others."""

    term: str
    statistic: float
    p_value: float
    p_holm: float | None
    """The p-value after Holm's adjustment for the number of terms. The intercept has none."""


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A split of the model's span. Each part is a combination of its columns: (columns, any)."""

    kept: Matrix
    tested: Matrix
    term_of_kept: Indices

    @classmethod
    def of_terms(cls, columns: ModelColumns, terms: Sequence[int]) -> Self:
        """A main effect beside an interaction is tested where its effect is reported."""
        tested, identity = columns.of_terms(terms), np.eye(len(columns.labels))
        kept = np.linalg.inv(np.where(tested[:, None], columns.main_effects, identity))[:, ~tested]
        return cls(kept, identity[:, tested], columns.term_of_column[~tested])


@dataclass(frozen=True, eq=False)
class Model:
    """The model's columns and its hypotheses, of which the first is the user's own.

    `table` holds, for each term of the table, its index into `hypotheses`.
    """

    columns: ModelColumns
    hypotheses: tuple[Hypothesis, ...]
    table: dict[str, int]
    tested: tuple[str, ...]
    kept: tuple[str, ...]
    is_reduced: bool
    warnings: tuple[Notice, ...]

    @property
    def contrasts(self) -> list[Contrast]:
        """Those of the tested terms. A factor has one for each pair of its levels."""
        tested = (k for k, term in enumerate(self.columns.terms) if term.label in self.tested)
        return [each for index in tested for each in term_contrasts(self.columns, index)]

    def columns_of(self, hypothesis: Hypothesis) -> set[str]:
        """Return the table's columns behind the terms that a hypothesis tests."""
        tested = self.columns.term_of_column[hypothesis.tested.any(axis=1)]
        return {name for index in set(tested) for name in self.columns.terms[index].columns}

    def term_tests(self, statistics: Sequence[float], p_values: Sequence[float]) -> list[TermTest]:
        """Return the table of terms, given one statistic and p-value for each hypothesis."""
        adjusted = holm([p_values[index] for index in self.table.values()])
        return [
            TermTest(term=term, statistic=statistics[index], p_value=p_values[index], p_holm=p)
            for (term, index), p in zip(self.table.items(), adjusted, strict=True)
        ]

    def conclusion(
        self, curves: Curves, p_value: float, alpha: float, effects: Sequence[AnyEffect] = ()
    ) -> str:
        response = quoted(curves.variables.response_label)
        if self.is_reduced:
            smaller = f"the model with {listed(self.kept, 5) or 'no covariate'}"
            claim = f"the full model explains {response} better than {smaller}"
        else:
            several = len(self.tested) > 1
            terms = f"{'at least one of ' if several else ''}{listed(self.tested, 5)}"
            given = f", given {listed(self.kept, 5)}" if self.kept else ""
            claim = f"{terms} is related to {response}{given}"
        verdict = conclude(
            p_value,
            alpha,
            rejected=f"There is evidence that {claim}",
            retained=f"The data gives no clear evidence that {claim}",
        )
        return led_by_effect(verdict, effects, curves.variables, alpha)


def with_tested(curves: Curves, options: TermOptionsT) -> TermOptionsT:
    """Return the options with the default of `tested` written out."""
    if options.tested is not None or options.reduced is not None:
        return options
    return options.model_copy(update={"tested": [term.label for term in curves.terms]})


def build_model(
    curves: Curves, options: TermOptions, absorbed: Callable[[Matrix], bool] | None = None
) -> Model:
    """Return the model, or raise `DataError` for a term that cannot be tested.

    An untested term that depends on time alone is left out if the model's own trend holds it.
    `absorbed` tells that from the term's columns; by default, the trend holds any such term.
    """
    tested = tested_terms(curves, options)
    columns = model_columns(curves)
    redundant = []
    for index, term in enumerate(curves.terms):
        values = columns.values[:, columns.of_terms([index])]
        if not all(depends_on_time_alone(curves.time, column) for column in values.T):
            continue
        if term in tested:
            raise DataError(
                "time_only_term",
                f"The term {quoted(term.label)} depends on {quoted(curves.variables.time)} alone, "
                "so its effect cannot be told from the mean curve. Leave it out; to test the "
                "shape of the mean curve, use mean-plrt.",
                FIELD,
            )
        if absorbed is None or absorbed(values):
            redundant.append(term)
    terms = [term for term in curves.terms if term not in redundant]
    if redundant and terms:
        columns = columns.only([k for k, term in enumerate(columns.terms) if term in terms])
    refuse_collinear(columns)

    if options.reduced is None:
        kept = [term for term in terms if term not in tested]
        chosen = [index for index, term in enumerate(terms) if term in tested]
        main = Hypothesis.of_terms(columns, chosen)
    else:
        gone = {term.parts for term in redundant}
        kept, chosen = [term for term in curves.extra_terms if term.parts not in gone], []
        if not terms:
            raise _same_model()
        main = _nested(columns, model_columns(curves, kept, "options.reduced"))
    hypotheses, table = [main], {}
    for index, term in enumerate(terms if options.term_table else ()):
        if chosen != [index]:
            hypotheses.append(Hypothesis.of_terms(columns, [index]))
        table[term.label] = 0 if chosen == [index] else len(hypotheses) - 1
    return Model(
        columns,
        tuple(hypotheses),
        table,
        tested=tuple(term.label for term in tested),
        kept=tuple(term.label for term in kept),
        is_reduced=options.reduced is not None,
        warnings=tuple(_absorbed_notice(term) for term in redundant),
    )


def refuse_redundant_terms(model: Model, adds_something: Callable[[Hypothesis], bool]) -> None:
    """Refuse a term that the others imitate once their coefficients may change over time."""
    terms = model.columns.terms
    for index in reversed(range(len(terms))):
        if not adds_something(Hypothesis.of_terms(model.columns, [index])):
            others = listed(term.label for term in terms if term is not terms[index])
            curves = f"the mean curve and {others}" if others else "the mean curve"
            raise collinear_error(terms[index], f"{curves} at every time")
    if model.is_reduced and not adds_something(model.hypotheses[0]):
        raise _same_model()


def refuse_exact_fit(curves: Curves, residuals: Array) -> None:
    """Refuse a model that leaves nothing but rounding error."""
    if np.abs(residuals).max() <= max(
        1e-8 * np.ptp(curves.response), 1e-13 * np.abs(curves.response).max()
    ):
        raise DataError(
            "exact_fit",
            f"The model reproduces {quoted(curves.variables.response)} exactly, which leaves no "
            "noise to test against. Check that no covariate is the response under another name, "
            "and that there are more subjects than columns.",
            FIELD,
        )


def tested_terms(curves: Curves, options: TermOptions) -> list[Term]:
    """Return the terms that `tested` names, or that `reduced` does not."""
    if options.reduced is None:
        if options.tested is None:
            return list(curves.terms)
        return [curves.terms[k] for k in match_terms(curves, options.tested, "options.tested")]
    if options.tested is not None:
        raise DataError(
            "tested_and_reduced",
            "tested and reduced both say what to test. Give one of them.",
            "options.reduced",
        )
    kept = {term.parts for term in curves.extra_terms}
    return [term for term in curves.terms if term.parts not in kept]


def _nested(full: ModelColumns, reduced: ModelColumns) -> Hypothesis:
    """Split the full model into the reduced one and the part that is uncorrelated with it."""
    span = np.column_stack([np.ones(len(full.values)), full.values])
    for index, term in enumerate(reduced.terms):
        if not lies_in_span(reduced.values[:, reduced.of_terms([index])], span):
            raise DataError(
                "not_nested",
                f"The reduced model's term {quoted(term.label)} is not a combination of the "
                "terms in columns.covariates, so the two models are not nested. Remove it, or "
                "add it to columns.covariates.",
                "options.reduced",
            )
    try:
        refuse_collinear(reduced)
    except DataError as error:
        raise DataError(error.code, error.message, "options.reduced") from None
    if len(reduced.labels) == len(full.labels):
        raise _same_model()
    basis, triangle = np.linalg.qr(full.values - full.values.mean(axis=0))
    kept = basis.T @ (reduced.values - reduced.values.mean(axis=0))
    directions = kept / np.linalg.norm(kept, axis=0)
    tested = null_space(directions.T) if kept.size else np.eye(len(kept))
    return Hypothesis(
        np.linalg.solve(triangle, kept), np.linalg.solve(triangle, tested), reduced.term_of_column
    )


def _same_model() -> DataError:
    return DataError(
        "nothing_tested",
        "The reduced model spans the whole of the full one, so there is nothing to test. "
        "Leave a term out of reduced.",
        "options.reduced",
    )


def _absorbed_notice(term: Term) -> Notice:
    return Notice(
        code="time_only_term",
        message=f"The term {quoted(term.label)} depends on time alone. The model's mean curve "
        "holds it already, so it has no estimate of its own.",
    )
