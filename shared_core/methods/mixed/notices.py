"""The reasons to distrust a model's own answer."""

from collections.abc import Iterator

from shared_core.base.errors import quoted
from shared_core.base.schema import Notice
from shared_core.data.curves import Curves
from shared_core.formula.grammar import backticked
from shared_core.inference.effects import time_in_words
from shared_core.inference.fitted import MIN_CLUSTERS, FittedModel
from shared_core.inference.repair import ignored_unit
from shared_core.methods.mixed.checks import Checks


def variance_notices(model: FittedModel, checks: Checks) -> Iterator[Notice]:
    """Yield the reasons to distrust the model's own standard errors."""
    design, names = model.design, model.design.curves.variables
    way = "Its details give sandwich intervals beside them."
    if design.units.n_clusters < MIN_CLUSTERS:
        way = "There are too few independent units for sandwich intervals."
    if checks.failed("covariance"):
        yield Notice(
            code="covariance_rejected",
            message="The model's covariance failed its check, so its own intervals and p-values "
            f"may be wrong. {way}",
        )
    if unit := ignored_unit(design):
        yield Notice(
            code="dependence_ignored",
            message=f"The formula has no random or error term for {quoted(unit)}, so its own "
            f"intervals and p-values take that column's rows as unrelated. {way} Or add "
            f"{quoted(f'(1 | {backticked(unit)})')}.",
        )
    if model.is_gaussian and not design.strata and model.diagnostics.spread_differs_by_terms():
        yield Notice(
            code="unequal_spread",
            message=f"The spread of {quoted(names.response_label)} differs with the group or a "
            f"covariate. The model's own intervals and p-values assume that it does not. {way}",
        )


def no_comparison(curves: Curves, at: float | None) -> Notice:
    names = curves.variables
    when = "on average" if at is None else f"at {time_in_words(names, at)}"
    return Notice(
        code="groups_not_compared",
        message=f"The model gives the groups of {quoted(names.group)} one mean "
        f"{when}, so there is no p-value. Add that column to the formula, or "
        "choose another time with the option at.",
    )
