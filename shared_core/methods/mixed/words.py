"""The conclusion of `mixed-model`."""

from collections.abc import Iterator

import numpy as np

from shared_core.base.errors import listed, quoted
from shared_core.data.attendance import is_measured
from shared_core.data.terms import Variable
from shared_core.formula.default import MAX_COMPARED_VISITS, has_visits
from shared_core.framework.results import conclude
from shared_core.inference.effects import (
    Effect,
    UndeterminedEffect,
    determined,
    led_by_effect,
    time_in_words,
)
from shared_core.inference.model_request import ModelRequest
from shared_core.methods.mixed.checks import Checks
from shared_core.methods.mixed.headline import Headline
from shared_core.methods.mixed.plan import AnalysisPlan


def headline_in_words(plan: AnalysisPlan, headline: Headline, alpha: float) -> str:
    """The first sentence says if the time is not the last, or the model not the one as written."""
    request, is_adjusted = plan.request, plan.options.adjust != "none"
    names, errors = request.design.curves.variables, request.design.formula.errors
    whom = "the groups are" if headline.test else "subjects are"
    qualifier = f", the last time at which {whom} well seen" * request.is_early
    qualifier += _censored_later(request) if request.is_early else ""
    if errors and request.design.formula.text != request.formulas[0]:
        qualifier += f", under the fallback {quoted(errors.kind)}"
    qualifier += f", {headline.repair.in_words}" if headline.repair else ""
    if not headline.test:
        sets = [each for each in (headline.change, headline.covariates) if determined(each)]
        sentences = (
            led_by_effect(
                "", each, names, alpha, qualifier * (each is sets[0]), is_adjusted=is_adjusted
            )
            for each in sets
        )
        nothing = (
            f"The model of {quoted(names.response_label)} was fitted, with nothing to compare."
        )
        return " ".join(sentences) or nothing
    groups = f"groups of {quoted(names.group)}"
    when = "on average" if request.at is None else f"at {time_in_words(names, request.at)}"
    sentence = conclude(
        headline.test.p_value,
        alpha,
        rejected=f"The {groups} differ {when}",
        retained=f"No difference was found between the {groups} {when}",
    )
    if not plan.hypothesis.is_usual:
        sentence = _hypothesis_in_words(plan, headline, alpha)
    lacking = [each for each in headline.pairs if isinstance(each, UndeterminedEffect)]
    if lacking:
        labels, reasons = (e.label for e in lacking), dict.fromkeys(e.reason for e in lacking)
        sentence += f" There is no estimate of {listed(labels, 3)}. {' '.join(reasons)}"
    # Which pairs differ from zero is beside the point of a margin.
    shown = headline.pairs if plan.hypothesis.is_usual else _by_p_value(headline)[:1]
    return led_by_effect(sentence, shown, names, alpha, qualifier, is_adjusted=is_adjusted)


def _censored_later(request: ModelRequest) -> str:
    """That a group has passed the limit may be the trial's main finding."""
    curves, time = request.design.curves, request.times[-1]
    last, at_visits = np.array([time]), has_visits(curves, MAX_COMPARED_VISITS)
    is_known = is_measured(curves, last, well=True, at_visits=at_visits)[:, 0]
    if is_known.all():
        return ""
    labels = [
        label for label, known in zip(curves.group_labels, is_known, strict=False) if not known
    ]
    whose, when = f" of {listed(labels)}" * bool(labels), time_in_words(curves.variables, time)
    return f" (at {when}, all or nearly all values{whose} are censored)"


def _by_p_value(headline: Headline) -> list[Effect]:
    return sorted(determined(headline.pairs), key=lambda each: each.p_value)


def _hypothesis_in_words(plan: AnalysisPlan, headline: Headline, alpha: float) -> str:
    """State H0, the alpha and the interval that matches it, and what a rejection shows."""
    hypothesis, (first, *others) = plan.hypothesis, _by_p_value(headline)
    assert headline.test
    group, reference = quoted(first.group), quoted(first.reference)
    sided = "a one-sided" if hypothesis.sides == 1 else "a two-sided"
    how = "by two tests at " if hypothesis.alternative == "equivalent" else "at "
    how += f"{sided} alpha of {alpha:g}"
    interval = f"the {100 * first.level:g}% interval"
    how += (
        f", allowing for {len(others) + 1} comparisons, each of which alone matches {interval}"
        if others
        else f", which matches {interval}"
    )
    stated = f"H0: {hypothesis.in_words(group, reference)}"
    sentence = conclude(
        headline.test.p_value,
        alpha,
        rejected=f"{stated} is rejected {how}",
        retained=f"{stated} is not rejected {how}",
    )
    is_shown = headline.test.p_value <= alpha
    if claim := hypothesis.claim:
        sentence += f" So {group} is {'' if is_shown else 'not '}shown to be {claim} {reference}."
    if is_shown and (more := [e.group for e in others if (e.p_adjusted or 0) <= alpha]):
        unadjusted = ", with no allowance for their number" * (plan.options.adjust == "none")
        sentence += f" The same holds for {listed(more)}{unadjusted}."
    return sentence


def line_in_words(visit: Variable) -> str:
    return (
        f"{quoted(visit.column)} is a number, so the trend is a straight line; "
        f"{quoted(f'factor({visit.label})')} would give each visit its own mean."
    )


def checks_in_words(checks: Checks) -> Iterator[str]:
    yield from (each.conclusion for each in checks.findings if each.status == "failed")
    if passed := [str(each.topic) for each in checks.findings if each.status == "passed"]:
        yield f"No departure from the model's {' or '.join(passed)} was found."
    if not checks.findings and {each.code for each in checks.skipped} == {"nothing_to_test"}:
        yield "The model assumes no shape for its covariance or trend, so neither was checked."
