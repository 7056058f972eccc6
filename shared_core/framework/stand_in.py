"""A test that assumes more hands its verdict to one that does not, where the data calls for it.

The signs are the test's own warnings. Its statistic and its details stay in the result.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from shared_core.base.errors import DataError
from shared_core.base.plots import Presentation
from shared_core.base.schema import Notice
from shared_core.base.words import joined
from shared_core.data.curves import Curves
from shared_core.framework.cautions import assumption_notices
from shared_core.framework.method import AnyMethod
from shared_core.framework.results import DetailsT, Result, format_p

# The warnings after which a verdict cannot stand, each with its cause as a clause.
CAUSES = {
    "informative_dropout": "dropout follows earlier values",
    "unequal_spread": "the spread is unequal",
    "outlying_values": "a few values lie far from the rest",
}
# These judge the resamples of a p-value that no longer decides.
MOOT = ("borderline", "too_few_resamples")


def resolved(method: AnyMethod, find: Callable[[str], AnyMethod]) -> AnyMethod:
    """Return the test with its stand-in at hand, and counted in its cost and its report."""
    if not (named := method.stand_in):
        return method
    stand_in = replace(named, find=find)

    def cost(curves: Curves, options: Any) -> float:
        seconds = method.cost(curves, options)
        if causes(method, options, [*assumption_notices(curves, method.assumes(options))]):
            seconds += stand_in.method.cost(curves, stand_in.options(curves, options))
        return seconds

    def present(result: Result[Any], options: Any) -> Presentation:
        shown = method.present(result, options)
        if not result.answered_by:
            return shown
        note = f"From {method.name} itself, which the data contradicts."
        return shown.model_copy(
            update={
                "figures": [
                    each.model_copy(update={"caption": f"{note} {each.caption}"})
                    for each in shown.figures
                ],
                "tables": [
                    each.model_copy(update={"note": f"{note} {each.note}".strip()})
                    for each in shown.tables
                ],
                "methods": f"{shown.methods} Since the data contradicted that test's assumptions, "
                f"the reported p-value and any effects are those of {stand_in.in_words}.",
            }
        )

    return replace(method, stand_in=stand_in, cost=cost, present=present)


def causes(method: AnyMethod, options: Any, warnings: Sequence[Notice]) -> dict[str, str]:
    """Return those that the warnings show, by code. `published` gives the paper's verdict."""
    if not method.stand_in or options.calibration == "published":
        return {}
    known = CAUSES | dict(method.stand_in.causes)
    return {each.code: known[each.code] for each in warnings if each.code in known}


def answered(own: Result[DetailsT], other: Result[Any], found: dict[str, str]) -> Result[DetailsT]:
    assert own.p_value is not None
    lead = f"Since {joined([*found.values()])}, {other.test} answers in place of {own.test}:"
    outcome = f"So the result is that of {other.test}, and only the details are {own.test}'s."
    warnings = [
        Notice(code=each.code, message=f"{each.message.partition('. ')[0]}. {outcome}")
        if each.code in found
        else each
        for each in own.warnings
        if each.code not in MOOT
    ]
    spent = own.provenance.compute_seconds + other.provenance.compute_seconds
    taken = ("p_value", "p_value_se", "reject", "effects", "sample")
    return own.model_copy(
        update={name: getattr(other, name) for name in taken}
        | {
            "answered_by": other.test,
            "conclusion": f"{lead} {other.conclusion} On its own, {own.test} would give "
            f"{format_p(own.p_value)}.",
            "details": own.details.model_copy(update={"own_p_value": own.p_value}),
            "warnings": [*warnings, *(each for each in other.warnings if each not in warnings)],
            "provenance": own.provenance.model_copy(update={"compute_seconds": spent}),
        }
    )


def unanswered(method: AnyMethod, found: dict[str, str], refusal: DataError) -> DataError:
    assert method.stand_in
    return DataError(
        "assumption_contradicted",
        f"The verdict of {method.name} cannot be trusted, since {joined([*found.values()])}. "
        f"{method.stand_in.name} allows for that, but cannot take the data: "
        f"{refusal.message.partition('. ')[0].rstrip('.')}. Use mixed-model or, for the paper's "
        'verdict regardless, set calibration to "published".',
        "options.calibration",
    )
