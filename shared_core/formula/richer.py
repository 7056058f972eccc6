"""The formulas that may take the place of one that the data contradicts."""

from collections.abc import Container, Iterator

from shared_core.base.arrays import determines
from shared_core.data.terms import Variable, label_of
from shared_core.formula.confounders import confounders
from shared_core.formula.default import (
    as_factor,
    carries_unstructured,
    is_crossover,
    usual_outer,
    usual_trend,
    usual_within,
)
from shared_core.formula.design import Design
from shared_core.formula.grammar import backticked, error_term, random_term, spelt


def richer_mean(design: Design, of_design: Container[Variable]) -> str:
    """Put the usual trend, for each group, in the place of the variables `of_design`."""
    curves, frame = design.curves, design.frame
    sizes = [each.size for each in design.formula.fixed.variables if frame.is_time(each.column)]
    trend, labels = usual_trend(curves, least=2 * max(sizes, default=0)), []
    if curves.n_groups > 1:
        labels.append(f"{as_factor(frame, str(curves.variables.group))} * {trend}")
    for product in design.formula.fixed.products:
        if others := tuple(each for each in product if each not in of_design):
            held = (frame.resolved(each.column) for each in product if each not in others)
            kept = [
                as_factor(frame, name) if name == curves.variables.group else trend for name in held
            ]
            labels.append(":".join(dict.fromkeys([label_of(others), *kept])))
    return " + ".join(dict.fromkeys([*labels, *[trend] * (curves.n_groups == 1)]))


def steady_confounders(design: Design, of_design: Container[Variable]) -> dict[Variable, str]:
    """Return the confounders that have one effect, with the terms that would let it change."""
    curves, fixed, codings = design.curves, design.formula.fixed, design.fixed.matrix.codings
    held = (each for each in fixed.variables if each in of_design)
    times = [each for each in held if not determines(curves.group, codings[each].source)]
    changing = {each for product in fixed.products if set(product) & set(times) for each in product}
    main = (each for each, *more in fixed.products if not more and each not in of_design)
    steady = [each for each in main if times and each not in changing]
    found = confounders(design.frame, {each.column: codings[each].is_factor for each in steady})
    return {
        each: " + ".join(label_of((each, time)) for time in times)
        for each in steady
        if each.column in found and not is_crossover(curves)
    }


def richer_formulas(
    design: Design, mean: str | None, by: str | None, *, takes_usual: bool
) -> Iterator[tuple[str, bool]]:
    """Yield ever lesser ones, each with whether it has all that was wanted.

    That is another `mean`, a covariance for each level of `by`, or the usual covariance.
    """
    curves, formula = design.curves, design.formula
    outer = [
        random_term(spelt(p.terms), p.grouping) for p, _ in design.random if design.is_outer(p)
    ]
    if takes_usual and not outer:
        outer = usual_outer(curves)
    tries = [usual_within(curves, by) if takes_usual else _own_within(design, by)]
    if by:
        tries += [usual_within(curves, by), usual_within(curves, by, simple=True)]
        tries += [usual_within(curves)] * takes_usual
    tries += [_own_within(design, None)] * bool(mean)
    left = formula.response.label if formula.response else backticked(curves.variables.response)
    for index, within in enumerate(tries):
        if within not in tries[:index] and (within or not by):
            right = " + ".join([mean or spelt(formula.fixed), *outer, *within])
            yield f"{left} ~ {right}", index == 0


def _own_within(design: Design, by: str | None) -> list[str]:
    """Return the model's own covariance within its finest units, perhaps `by` a column."""
    formula, own = design.formula, (p for p, _ in design.random if not design.is_outer(p))
    terms = [random_term(spelt(part.terms), part.grouping, by or part.by) for part in own]
    if errors := formula.errors:
        if by and errors.kind == "us" and not carries_unstructured(design.curves, by_group=True):
            return []
        terms.append(error_term(errors.kind, errors.over.label, errors.grouping, by or errors.by))
    return terms
