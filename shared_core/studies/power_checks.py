"""What a power study refuses, and how far its search may go."""

import math
from typing import NamedTuple

from shared_core.base.errors import DataError, listed, quoted
from shared_core.base.schema import Input
from shared_core.catalogue import METHODS
from shared_core.data.curves import Curves
from shared_core.framework.method import AnyMethod
from shared_core.methods.effect_curves.schema import EffectCurvesOptions
from shared_core.methods.mean.question import ShapeOptions
from shared_core.methods.mixed.options import MixedModelOptions
from shared_core.studies.pilot_mean import is_own_model
from shared_core.studies.protocol import Protocol
from shared_core.studies.schema import MAX_SUBJECTS, PowerStudy, StudyBase
from shared_core.studies.search import RUNGS

# By default a search may go this many times past its largest guess.
REACH = 10


class Bounds(NamedTuple):
    """A search's numbers of subjects: where it starts for each effect above zero, and its range."""

    guesses: dict[float, int]
    least: int
    most: int


def check_request(asked: PowerStudy, method: AnyMethod) -> None:
    """Refuse fields that contradict each other or the test, so that none is ignored."""
    if asked.columns.family not in (None, "gaussian"):
        raise DataError(
            "family_unsupported",
            f"A power study simulates Gaussian responses, and this one is {asked.columns.family}. "
            "For a rough size, leave out columns.family and give the difference in risk or in mean "
            'count. For false alarms on this data, use a study of the kind "placebo".',
            "columns.family",
        )
    is_stated, is_search = asked.difference is not None, asked.is_search
    if is_stated and not compares_arms(method):
        able = [name for name, each in METHODS.items() if compares_arms(each)]
        message = f"{method.name} does not compare two arms. Choose from {listed(able)}, or leave"
        raise DataError("invalid_request", f"{message} out difference.", "difference")
    for is_faulty, field, message in (
        (asked.shape is not None and not is_stated, "shape", "A shape needs a difference."),
        (
            asked.dropout_after != "random" and asked.dropout is None,
            "dropout_after",
            "dropout_after needs dropout, the share who leave.",
        ),
        (
            is_search and bool(asked.subjects),
            "subjects",
            "A search chooses its own sizes. Leave out subjects, or search.",
        ),
        (
            not is_search and asked.max_subjects is not None,
            "max_subjects",
            "max_subjects limits a search. Set search, or leave it out.",
        ),
        (is_search and not any(asked.effects), "effects", "A search needs an effect above zero."),
    ):
        if is_faulty:
            raise DataError("invalid_request", message, field)


def check_margin(asked: StudyBase, options: MixedModelOptions) -> None:
    """Only a stated difference can be put on a margin, where a rejection is a false alarm."""
    if options.margin is not None and getattr(asked, "difference", None) is None:
        raise DataError(
            "invalid_request",
            'A study of a test with a margin must be of the kind "power", with the difference that '
            "you take to be true. That may be 0. Give difference, or leave the margin out.",
            "options.margin",
        )


def check_pilot(asked: PowerStudy, curves: Curves, options: Input) -> None:
    if curves.censoring is not None:
        raise DataError(
            "censored_unsupported",
            f"Column {quoted(curves.variables.response)} has values that are known only to lie "
            "beyond a limit, and a power study cannot simulate those. With columns.where, keep "
            'visits or a measure that have none. A study of kind "placebo" takes them.',
            "columns.response",
        )
    if len(curves.grid) < 2:
        raise DataError(
            "too_few_times",
            f"A pilot needs two distinct times, but column {quoted(curves.variables.time)} has "
            "one. Keep its other visits too, and name the one to test with the option at.",
            "columns.time",
        )
    if asked.difference is not None and len(curves.group_labels) > 2:
        raise DataError(
            "too_many_groups",
            f"A difference is between two arms, but {quoted(curves.variables.group)} has "
            f"{listed(curves.group_labels)}. Keep two of them with columns.where.",
            "columns.group",
        )
    if isinstance(options, EffectCurvesOptions) and (options.formula or not curves.group_labels):
        message = (
            "A power study of effect-curves needs group, and covariates in place of a formula."
        )
        raise DataError("unsupported_formula", message, "options.formula")
    if asked.difference is None and is_own_model(options) and not curves.group_labels:
        raise DataError(
            "no_p_value",
            f"Without groups, {asked.test} gives no p-value to study. Set columns.group, or give "
            "a difference between two simulated arms.",
            "columns.group",
        )


def search_bounds(protocol: Protocol, method: AnyMethod, alpha: float, room: int) -> Bounds:
    """`room` is the most subjects that one data set can hold."""
    asked, step, room = protocol.asked, protocol.step, min(room, MAX_SUBJECTS)
    if asked.wanted_power <= alpha:
        message = "Chance alone reaches a power of alpha. Raise wanted_power."
        raise DataError("invalid_request", message, "wanted_power")
    least = step * math.ceil(max(protocol.fewest_subjects, method.needs.min_subjects) / step)
    rough = {effect: protocol.guess(effect, alpha) for effect in asked.effects if effect}
    largest = max(least, *rough.values())
    if (asked.max_subjects or largest) > room:
        field = "max_subjects" if asked.max_subjects else "effects"
        raise DataError(
            "study_too_large",
            f"The search would try about {asked.max_subjects or largest:,.0f} subjects, and a "
            f"data set with these visits can hold {room:,}. Check the size and the units of the "
            "effect, or lower max_subjects.",
            "difference" if asked.difference and field == "effects" else field,
        )
    most = (asked.max_subjects or int(min(REACH * largest, room))) // step * step
    if most < (needed := least + (len(RUNGS) - 1) * step):
        message = f"A search of this design needs room for {needed:,} subjects. Raise max_subjects."
        raise DataError("invalid_request", message, "max_subjects")
    guesses = {effect: round(min(max(guess, least), most)) for effect, guess in rough.items()}
    return Bounds(guesses, least, most)


def compares_arms(method: AnyMethod) -> bool:
    is_of_means = issubclass(method.options, ShapeOptions) or is_own_model(method.options())
    return method.has_p_value and is_of_means
