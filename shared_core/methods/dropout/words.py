"""The conclusion of `dropout-sensitivity`."""

from shared_core.base.errors import quoted
from shared_core.base.words import joined
from shared_core.data.curves import Variables
from shared_core.framework.results import format_p
from shared_core.inference.effects import Effect, rounded
from shared_core.methods.dropout.schema import DropoutSensitivityDetails, SensitivityRow

NAMES = {
    "mar": "missing at random",
    "jump_to_reference": "jump to reference",
    "copy_reference": "copy reference",
    "copy_increments": "copy increments",
    "strategy": "the subjects' own strategies",
}
MAX_FINDINGS = 3


def conclusion(
    effects: list[Effect], details: DropoutSensitivityDetails, names: Variables, is_early: bool
) -> str:
    ranked = sorted(effects, key=lambda each: each.p_value)
    first = (
        ranked[0].in_words(names) + ", the last time at which the groups are well seen" * is_early
    )
    p_value = _p_in_words(ranked[0], len(effects))
    if not any(arm.imputed for arm in details.arms):
        return f"{first}. No value is missing then, so no assumption changes that ({p_value})."
    findings = [each for each in ranked if (each.p_adjusted or 0) <= details.alpha]
    sentences = [_survival(each, details, names, len(effects)) for each in findings[:MAX_FINDINGS]]
    none = f"No difference was found ({p_value}), so there is no finding to overturn."
    return f"{first}, if values are missing at random. {' '.join(sentences) or none}"


def _p_in_words(effect: Effect, count: int) -> str:
    return format_p(effect.p_adjusted or 0) + f", allowing for {count} comparisons" * (count > 1)


def _named(rows: list[SensitivityRow], word: str) -> str:
    return joined([NAMES[row.assumption] for row in rows]).replace(" and ", f" {word} ")


def _survival(
    effect: Effect, details: DropoutSensitivityDetails, names: Variables, count: int
) -> str:
    """Say in one sentence what a finding survives, and what would overturn it."""
    arm = next(each for each in details.arms if each.group == effect.group)
    rows = [row for row in details.rows if row.group == effect.group and row.assumption != "mar"]

    def holds(row: SensitivityRow, p_value: float | None) -> bool:
        return row.estimate * effect.estimate > 0 and (p_value or 0) <= details.alpha

    kept = [row for row in rows if holds(row, row.p_adjusted)]
    lost = [row for row in rows if row not in kept]
    clauses = [f"survives {_named(kept, 'and')}"] if kept else []
    if shaky := [row for row in kept if not holds(row, row.anchored.p_adjusted)]:
        which = "" if shaky == kept else f" {_named(shaky, 'or')}"
        clauses[0] += f" (though not{which} with information-anchored errors)"
    if lost:
        clauses.append(f"{'but not' if kept else 'does not survive'} {_named(lost, 'or')}")
    if arm.tipping_point is None:
        tipping = (
            f"has no tipping point, since no value of {quoted(arm.group)} is missing after an event"
        )
    else:
        size = rounded([abs(arm.tipping_point)])[0]
        who = "the subject" if arm.after_event == 1 else f"the {arm.after_event:,} subjects"
        tipping = (
            f"would be lost if {who} of {quoted(arm.group)} who left had been {size} "
            f"{'higher' if arm.tipping_point > 0 else 'lower'} in {quoted(names.response_label)} "
            "than like subjects who stayed"
        )
    subject = "That finding" if count == 1 else f"The finding for {quoted(arm.group)}"
    survival = f"{', '.join(clauses)}, and " if clauses else ""
    return f"{subject} ({_p_in_words(effect, count)}) {survival}{tipping}."
