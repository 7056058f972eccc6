"""A result's effects: the main one as a headline, and all of them as a table."""

from collections.abc import Sequence
from dataclasses import dataclass

from services.reports.numbers import number_text
from services.store.records import Json
from shared_core.base.plots import Grid
from shared_core.data.curves import Variables
from shared_core.inference.effects import (
    AnyEffect,
    Comparison,
    Effect,
    Interval,
    UndeterminedEffect,
    rounded,
)


@dataclass(frozen=True)
class Headline:
    what: str
    estimate: str
    interval: str
    caution: str


def headline(result: Json) -> Headline | None:
    """Return the main effect, unless there is none or the conclusion leads with another."""
    known = [each for each in result.get("effects", []) if each["estimate"] is not None]
    if not known:
        return None
    names = Variables(**result["variables"])
    effect, *others = (Effect(**each) for each in known)
    if any(result["conclusion"].startswith(other.in_words(names)) for other in others):
        return None
    estimate, lower, upper = _with_ends(effect, effect.lower, effect.upper)
    when = ", on average" if _is_whole_average(effect) else ""
    return Headline(
        f"{_measure(effect, names)}: {_name(effect, names)}{when}",
        estimate,
        f"{100 * effect.level:g}% interval {lower} to {upper}",
        _caution(effect, result, is_alone=not others),
    )


def _is_whole_average(effect: AnyEffect) -> bool:
    """One of some of the visits says so in its label."""
    return effect.time is None and effect.start is None


def _with_ends(effect: Effect, lower: float, upper: float) -> list[str]:
    values = [effect.estimate, lower, upper]
    if effect.measure == "difference":
        return rounded(values)
    return [number_text(value, 3) for value in values]


def _caution(effect: Effect, result: Json, is_alone: bool) -> str:
    """Say why a reader should not stop at the headline's interval, if there is a reason."""
    # A result that does not name its `inference` is from a release whose headline had no repair.
    rows = [] if result["details"].get("inference") else result["details"].get("contrasts", [])
    for row in rows:
        if row["label"] == effect.label and (sandwich := row.get("sandwich")):
            _, lower, upper = _with_ends(effect, sandwich["lower"], sandwich["upper"])
            return f"The model is in doubt. Prefer the sandwich interval, {lower} to {upper}."
    is_clear = effect.p_value <= 1 - effect.level
    is_usual = is_alone and not effect.null_hypothesis
    if is_usual and effect.time is None and result["reject"] not in (None, is_clear):
        return "This interval is for the average alone. The test below judges the whole curve."
    return ""


def effect_table(effects: Sequence[AnyEffect], names: Variables) -> Grid:
    first = effects[0]
    level, is_ratio = f"{100 * first.level:g}%", first.measure != "difference"
    is_adjusted = any(effect.p_adjusted not in (None, effect.p_value) for effect in effects)
    timed = {effect.term for effect in effects if effect.time is not None}
    columns: dict[str, list[str | float | None]] = {
        "Effect": [
            _name(each, names) + ", on average" * (_is_whole_average(each) and each.term in timed)
            for each in effects
        ],
        "Estimate": [effect.estimate for effect in effects],
        f"Lower {level}": [effect.lower for effect in effects],
        f"Upper {level}": [effect.upper for effect in effects],
        **_beside("Ratio", [effect.ratio for effect in effects]),
        **_beside("Risk difference", [effect.risk_difference for effect in effects]),
        "p-value": [effect.p_value for effect in effects],
        "Adjusted p": [effect.p_adjusted if is_adjusted else None for effect in effects],
        "SE of the logarithm" if is_ratio else "SE": [effect.se for effect in effects],
        "Standardised": [effect.standardised for effect in effects],
        "Why there is no estimate": [
            each.reason if isinstance(each, UndeterminedEffect) else None for each in effects
        ],
    }
    columns = {
        heading: cells
        for heading, cells in columns.items()
        if any(cell is not None for cell in cells)
    }
    notes = ["Each interval and p-value is for its row alone."]
    if stated := [effect.null_hypothesis for effect in effects if effect.null_hypothesis]:
        notes.append(f"The groups' p-values test H0: {'; '.join(stated)}.")
    if any(effect.time is None for effect in effects):
        notes.append(
            "An effect with no time is an average over the visits, which can be small where the "
            "curves cross."
        )
    if is_ratio:
        notes.append("A ratio compares population averages.")
    if "Ratio" in columns:
        notes.append(f"A ratio compares geometric means of {names.measure_label}.")
    if "Standardised" in columns:
        notes.append("A standardised effect is in standard deviations of the response.")
    return Grid(
        title=_measure(first, names),
        header=list(columns),
        rows=[list(row) for row in zip(*columns.values(), strict=True)],
        lead=True,
        note=" ".join(notes),
    )


def _beside(name: str, found: list[Interval | None]) -> dict[str, list[str | float | None]]:
    return {
        name: [each.estimate if each else None for each in found],
        f"{name}, lower": [each.lower if each else None for each in found],
        f"{name}, upper": [each.upper if each else None for each in found],
    }


def _measure(effect: Comparison, names: Variables) -> str:
    label = names.contrast_label
    return (
        f"Difference in {label}" if effect.measure == "difference" else label[0].upper() + label[1:]
    )


def _name(effect: Comparison, names: Variables) -> str:
    if effect.group is not None:
        return f"{effect.term} {effect.label}"
    if effect.since is not None and effect.term == names.time:
        return effect.label.removeprefix(f"{effect.term}, ")
    return f"{'interaction' if effect.is_interaction else 'one more unit of'} {effect.label}"
