"""A checkup in a few sentences: the groups, the covariates, the shapes, and the model."""

from collections.abc import Iterator, Sequence

from shared_core.base.errors import quoted
from shared_core.base.schema import Notice
from shared_core.base.words import named, series
from shared_core.checkup.effects import ModelEffects
from shared_core.checkup.examination import QuestionOutcome
from shared_core.checkup.recommendation import Recommendation
from shared_core.data.curves import Curves
from shared_core.framework.results import format_p
from shared_core.inference.effects import led_by_effect
from shared_core.inference.flips import clusters_by_group
from shared_core.methods.covariance.score_checks import longer_than

# Two groups of 15 need means a whole standard deviation apart for even a t-test to be likely to
# tell them apart, before any adjustment.
FEW_UNITS = 30
FEW_IN_A_GROUP = 15
MAX_SIZED = 2
SUPPORT = {
    "partly": "Its {} was only partly tested.",
    "free": "Its {} assumes nothing, and so needs no test.",
    "failed": "Its {} is the best that was tried, but failed its check.",
    "untested": "Its {} was not tested.",
}


def small_sample_notice(curves: Curves) -> Notice | None:
    units = "clusters" if curves.variables.cluster else "subjects"
    by_group = clusters_by_group(curves)
    if curves.n_clusters < FEW_UNITS:
        cause = f"There are only {curves.n_clusters} independent {units}"
    elif min(by_group) < FEW_IN_A_GROUP:
        label = curves.group_labels[by_group.index(min(by_group))]
        cause = f"Group {quoted(label)} has only {min(by_group)} independent {units}"
    elif (long := longer_than(curves, 3)) < FEW_UNITS and len(curves.grid) > 3:
        cause = f"Of {curves.n_curves:,} curves, {long or 'none'} reach four times"
    else:
        return None
    message = f"{cause}, so the tests can miss large departures. A pass means little."
    return Notice(code="small_sample", message=message)


def conclusion(
    outcomes: Sequence[QuestionOutcome],
    advice: Recommendation,
    alpha: float,
    *,
    is_own: bool,
    is_small: bool,
) -> str:
    """If `is_own`, the last two outcomes are those of the user's model."""
    *terms, trend, covariance = outcomes
    groups = [each for each in terms if each.question.topic == "group"]
    sentences = [
        *(sentence for each in groups for sentence in _groups(each, advice.effects, alpha)),
        *_covariates([each for each in terms if each not in groups], advice.effects),
        advice.effects.change_in_words,
    ]
    if family := advice.wanted_family:
        response = quoted(advice.effects.names.measure_label)
        kind = "has only two values" if family == "binomial" else "looks like counts"
        sentences.append(
            f"{response} {kind}, so the checkup recommends no Gaussian model, and its findings on "
            f'the trend and the covariance can mislead. Set columns.family to "{family}", and run '
            "it again."
        )
    else:
        sentences += [
            *_shapes(trend, covariance, advice, is_own),
            *_model(advice, is_own, is_small),
        ]
    if is_small and any(outcome.passed for outcome in outcomes):
        sentences.append("The sample is too small for a pass to mean much.")
    return " ".join(filter(None, sentences))


def _groups(outcome: QuestionOutcome, effects: ModelEffects, alpha: float) -> Iterator[str]:
    groups, question = f"groups of {quoted(effects.names.group)}", outcome.question
    shown = [f"(adjusted {format_p(p_value)})" for p_value in outcome.p_values]
    if not shown:
        yield f"The checkup could not test whether the {groups} differ."
    elif not outcome.rejections:
        yield effects.in_words(question, 0)
        is_clear = any(each.p_value <= alpha for each in effects.averages(question))
        lead = (
            "But over the whole curve, and allowing for every question, there"
            if is_clear
            else "There"
        )
        change = ", or that they change differently" if shown[1:] else ""
        yield f"{lead} is no clear evidence that the {groups} differ {shown[0]}{change}."
    else:
        differ = f"The {groups} differ {shown[0]}."
        yield led_by_effect(differ, effects.averages(question), effects.names, alpha)
        if outcome.rejections > 1:
            yield f"They also change differently {shown[1]}."
            yield effects.in_words(question, 1)
        elif shown[1:]:
            yield f"There is no clear evidence that they change differently {shown[1]}."


def _covariates(outcomes: Sequence[QuestionOutcome], effects: ModelEffects) -> Iterator[str]:
    def labels(chosen: Sequence[QuestionOutcome]) -> str:
        return named([each.question.term.label for each in chosen if each.question.term])

    response = quoted(effects.names.response_label)
    if linked := [each for each in outcomes if each.rejections]:
        yield f"{response} is related to {labels(linked)}."
        if changing := [each for each in linked if each.rejections > 1]:
            yield f"The effect of {labels(changing)} changes over time."
        for each in sorted(linked, key=lambda each: each.p_values[0])[:MAX_SIZED]:
            yield effects.in_words(each.question, each.rejections - 1)
    if quiet := [each for each in outcomes if each.passed and not each.rejections]:
        yield f"There is no clear evidence of a link with {labels(quiet)}."
    if unchecked := [each for each in outcomes if not each.p_values]:
        yield f"The checkup could not test for a link with {labels(unchecked)}."


def _shapes(
    trend: QuestionOutcome, covariance: QuestionOutcome, advice: Recommendation, is_own: bool
) -> Iterator[str]:
    if is_own:
        for outcome in (trend, covariance):
            result = "passed its check" if outcome.passed else "was not tested"
            result = "failed its check" if outcome.rejections else result
            yield f"Your model's {outcome.question.topic} {result}."
        return
    faults = [f"a bend in the trend of {quoted(advice.effects.names.response_label)}"]
    faults = faults[: trend.rejections]
    faults += [f"covariance beyond {advice.usual.name}"] * covariance.rejections
    if faults:
        yield f"The checkup finds {series(faults, 'and')}."


def _model(advice: Recommendation, is_own: bool, is_small: bool) -> Iterator[str]:
    choice, model = advice.choice, advice.model
    lead = "The checkup's own model, which gives the effects, is" if is_own else "The model is"
    yield f"{lead if model.formula else 'Try'} {model.description}."
    if model.repair:
        yield f"Its effects are given {model.repair}."
    supports = {"trend": choice.mean_support}
    if not advice.effects.names.link:
        supports["covariance"] = choice.covariance_support
    if passed := [part for part, support in supports.items() if support == "passed"]:
        lead, word = ("No test rejected", "or") if is_small else ("The data supports", "and")
        yield f"{lead} its {f' {word} its '.join(passed)}."
    yield from (SUPPORT[each].format(part) for part, each in supports.items() if each != "passed")
    if choice.is_borderline:
        yield "Another seed could change that choice."
