"""What a power study must know of the user's own mixed model."""

from dataclasses import replace

from shared_core.base.errors import quoted
from shared_core.data.curves import Curves
from shared_core.data.terms import Term
from shared_core.formula.frame import with_response
from shared_core.formula.grammar import formula_error, parse_formula
from shared_core.inference.model_request import ModelRequest
from shared_core.inference.reference_grid import ReferenceGrid
from shared_core.model.covariates import depends_on_time_alone


def as_modelled(curves: Curves, question: ModelRequest, formula: str, *, is_dealt: bool) -> Curves:
    """Return the pilot on the formula's scale, with the formula's covariates as its terms.

    `is_dealt` says that the study will put the subjects into arms of its own.
    """
    design, names = question.design, curves.variables
    determined = ReferenceGrid.of(design).determined
    columns = {each: design.frame.resolved(each.column) for each in design.formula.fixed.variables}
    of_groups = [
        name
        for each, name in columns.items()
        if each in determined
        and name not in (names.time, names.group)
        and not depends_on_time_alone(curves.time, curves.covariates[name].values)
    ]
    if is_dealt and of_groups:
        raise formula_error(
            "invalid_request",
            f"The formula's {quoted(of_groups[0])} follows the pilot's groups, and the study deals "
            f"new ones. Write it with {quoted(names.group)} itself.",
        )
    if not of_groups and not (curves.group_labels and names.group in columns.values()):
        raise formula_error(
            "no_p_value",
            "The formula does not compare groups, so it gives no p-value to study. Name the "
            "column of groups in it, or give no formula for the usual model.",
        )
    covariates = dict.fromkeys(name for each, name in columns.items() if each not in determined)
    terms = tuple(Term(name, ((name, 1),)) for name in covariates)
    return replace(with_response(curves, parse_formula(formula)), terms=terms)
