"""What a table of rejection rates shows, in words."""

from collections.abc import Iterator, Sequence

from scipy.stats import binom

from shared_core.base.errors import quoted
from shared_core.base.schema import Notice
from shared_core.base.words import named
from shared_core.data.curves import Variables
from shared_core.framework.results import format_p
from shared_core.inference.effects import time_in_words
from shared_core.studies.sample_sizes import line_of
from shared_core.studies.schema import (
    PowerFindings,
    SampleSize,
    StudyDetails,
    StudyRate,
)

# The chance that a test which keeps its level is said not to, over all the rows of a study.
FALSE_ACCUSATION = 0.025
FEW_REJECTIONS = 10
# A sample size is rough if its interval reaches this far above it.
ROUGH = 1.15
DROPOUT = {
    "random": "completely at random",
    "high": "most often after a high value (missing at random)",
    "low": "most often after a low value (missing at random)",
}
SHAPES = {
    "linear": "grows steadily from zero at the first visit",
    "step": "is there in full straight after the first visit",
    "constant": "is the same at every visit",
}


def conclusion(test: str, details: StudyDetails, names: Variables) -> str:
    counted = [row for row in details.rates if row.rate is not None]
    if not counted:
        return f"{test} refused every simulated data set, so there is no rate to report."
    nulls = [row for row in counted if row.effect == 0]
    others = [row for row in counted if row.effect != 0]
    sentences = []
    if details.power and details.power.sample_size:
        sentences.append(_protocol_sentences(test, details, names))
    elif others:
        sized = _size_sentence(test, details, others, names)
        sentences.append(sized or _range_sentence(test, others))
        if sized and details.power:
            sentences += _assumptions(details.power)
    if nulls:
        sentences += [_level_sentence(test, details, nulls), _verdict(details)]
    return " ".join(sentences)


def notices(details: StudyDetails) -> Iterator[Notice]:
    alpha, resamples, first = details.alpha, details.n_resamples, details.rates[0]
    if details.power is not None:
        yield from _power_notices(details.power, alpha)
    if excessive := _excessive(details):
        worst = max(excessive, key=lambda row: row.lower)
        yield Notice(
            code="level_exceeded",
            message=f"With the null hypothesis true the test rejected {share(worst)} of the data "
            f"sets{_under(worst)}, where alpha allows {percent(alpha)}. Used that way on such "
            "data, its p-values are too small and its power is overstated.",
        )
    if resamples and 1 / (1 + resamples) > alpha:
        yield Notice(
            code="too_few_resamples",
            message=f"With {resamples} resamples a resampling p-value cannot fall to alpha = "
            f"{alpha:g}. Raise n_resamples.",
        )
    replicates = first.replicates + first.refused
    if any(row.effect == 0 for row in details.rates) and replicates * alpha < FEW_REJECTIONS:
        yield Notice(
            code="few_replicates",
            message=f"{replicates:,} data sets are too few to measure a false-alarm rate near "
            f"{percent(alpha)}: only a gross excess would show. Raise replicates.",
        )


def percent(value: float) -> str:
    return f"{100 * value:.3g}%"


def share(row: StudyRate) -> str:
    """Return a row's rate with its interval."""
    if row.rate is None:
        return "none"
    return f"{row.rate:.1%} (95% interval {row.lower:.1%} to {row.upper:.1%})"


def size(subjects: int, visits: float) -> str:
    return f"{subjects:,} subjects and {round(visits, 1):g} visits"


def _under(row: StudyRate) -> str:
    return f" with the {row.calibration} calibration" if row.calibration else ""


def _excessive(details: StudyDetails) -> list[StudyRate]:
    """Return the rows with more false alarms than chance explains, allowing for their number."""
    nulls = [row for row in details.rates if row.effect == 0]
    return [
        row
        for row in nulls
        if binom.sf(row.rejections - 1, row.replicates, details.alpha) * len(nulls)
        < FALSE_ACCUSATION
    ]


def _protocol_sentences(test: str, details: StudyDetails, names: Variables) -> str:
    found = details.power
    assert found is not None
    answer, assumed = found.sample_size, found.assumed
    assert answer is not None
    sided = "one-sided " if found.sides == 1 else "two-sided " if assumed else ""
    goal = f"reject H0: {found.null_hypothesis}, given" if found.null_hypothesis else "detect"
    sentences = [
        f"With {_enrolled(answer)}, {_followed(answer, found.dropout)}, the test {test} at the "
        f"{sided}{percent(details.alpha)} level has {percent(found.wanted_power)} power to {goal} "
        f"{_effect(found, names)}."
    ]
    sentences += _assumptions(found)
    count = sum(row.replicates for row in details.rates if line_of(row) == line_of(answer))
    sentences.append(
        f"The figure comes from {count:,} simulated studies, whose own error leaves "
        f"{answer.lower:,} to {answer.upper:,} subjects in all (95% interval)."
    )
    return " ".join(sentences)


def _assumptions(found: PowerFindings) -> Iterator[str]:
    """State what a protocol must: the model, its covariates, the variation and who leaves."""
    covariates = named(found.covariates) if found.covariates else "no covariates"
    if found.formula:
        yield f"The analysis fits the model {found.formula}, which adjusts for {covariates}."
    elif found.covariates:
        yield f"The analysis includes {covariates}."
    if assumed := found.assumed:
        shape, spread = assumed.shape, f"{assumed.deviation:.3g}"
        course = SHAPES[shape] if isinstance(shape, str) else _by_visit(shape)
        if assumed.unadjusted_deviation is not None:
            spread = f"{assumed.unadjusted_deviation:.3g}, and {spread} after that adjustment"
        yield (
            f"This assumes that the difference {course}, and that subjects vary as in the pilot, "
            f"whose standard deviation at that time is {spread}."
        )
    if found.dropout:
        how = DROPOUT[found.dropout_after]
        yield f"The {percent(found.dropout)} who drop out leave for good, {how}."
    elif found.dropout is None:
        yield "Any visits that the pilot's subjects missed are missed again, completely at random."


def _enrolled(answer: SampleSize) -> str:
    if answer.per_arm is None:
        return f"{answer.subjects:,} subjects in all"
    return f"{answer.per_arm:,} subjects an arm ({answer.subjects:,} in all)"


def _followed(answer: SampleSize, dropout: float | None) -> str:
    visits = f"{round(answer.visits, 1):g} visits"
    if dropout is None:
        return f"{visits} each" + (" on average" if answer.visits % 1 else "")
    return f"{visits} planned and {percent(dropout) if dropout else 'no'} dropout before the last"


def _by_visit(shape: Sequence[float]) -> str:
    return f"has the relative sizes {', '.join(f'{value:g}' for value in shape)} over the visits"


def _effect(found: PowerFindings, names: Variables) -> str:
    multiple = found.effect or 0
    if (assumed := found.assumed) is None:
        return f"{'' if multiple == 1 else f'{multiple:g} times '}the pilot's estimated effect"
    return (
        f"a difference of {assumed.at(multiple):g} in {quoted(names.response_label)} at "
        f"{time_in_words(names, assumed.time)}"
    )


def _size_sentence(
    test: str, details: StudyDetails, rows: Sequence[StudyRate], names: Variables
) -> str | None:
    if (found := details.power) is None:
        return None
    premise = f"For {_effect(found, names)}"
    goal = f"gives {test} a power of {percent(found.wanted_power)}"
    goal += f" against H0: {found.null_hypothesis}" * bool(found.null_hypothesis)
    if (row := found.smallest_size) is not None:
        return (
            f"{premise}, the smallest size tried that {goal} is {size(row.subjects, row.visits)}, "
            f"where it rejected {share(row)} of the simulated data sets."
        )
    line = [r for r in rows if (r.effect, r.calibration) == (found.effect, rows[0].calibration)]
    if not line:
        return None
    best = max(line, key=lambda row: row.rate or 0)
    remedy = "Raise max_subjects" if found.searched else "Try more subjects"
    return (
        f"{premise}, no size tried {goal}. The most was {share(best)}, with "
        f"{size(best.subjects, best.visits)}. {remedy}, or add visits."
    )


def _range_sentence(test: str, rows: Sequence[StudyRate]) -> str:
    return f"With an effect present, {test} rejected {_spread(rows)}."


def _level_sentence(test: str, details: StudyDetails, nulls: Sequence[StudyRate]) -> str:
    where = "In placebos of this data" if details.kind == "placebo" else "With no effect"
    if details.power and details.power.assumed and details.power.assumed.margin:
        where = "With the difference on the margin"
    parts = [
        _spread([row for row in nulls if row.calibration == name]) + _under(example)
        for name, example in {row.calibration: row for row in nulls}.items()
    ]
    return f"{where}, {test} at alpha = {details.alpha:g} rejected {', and '.join(parts)}."


def _spread(rows: Sequence[StudyRate]) -> str:
    if len(rows) == 1:
        return f"{share(rows[0])} of {rows[0].replicates:,} data sets"
    least, most = (f"{pick(row.rate or 0 for row in rows):.1%}" for pick in (min, max))
    span = least if least == most else f"from {least} to {most}"
    return f"{span} of the data sets over {len(rows)} settings"


def _verdict(details: StudyDetails) -> str:
    excessive = {row.calibration: row for row in _excessive(details)}
    if not excessive:
        return "That shows no clear excess of false alarms."
    return f"That is too many false alarms{' and'.join(map(_under, excessive.values()))}."


def _power_notices(found: PowerFindings, alpha: float) -> Iterator[Notice]:
    if found.assumed is None:
        yield from _pilot_effect_notices(found, alpha)
    if (answer := found.sample_size) is not None:
        if answer.upper > ROUGH * answer.subjects:
            yield Notice(
                code="borderline",
                message=f"Another seed could call for as many as {answer.upper:,} subjects. Raise "
                "replicates.",
            )
    elif (row := found.smallest_size) is not None and row.lower < found.wanted_power:
        yield Notice(
            code="borderline",
            message=f"The interval for the power with {size(row.subjects, row.visits)} reaches "
            f"below {percent(found.wanted_power)}, so another seed could call for a larger size. "
            "Raise replicates.",
        )


def _pilot_effect_notices(found: PowerFindings, alpha: float) -> Iterator[Notice]:
    yield Notice(
        code="pilot_effect_is_noisy",
        message="The simulation takes the pilot's estimated effect as the truth. That estimate is "
        "noisy, and its noise counts as effect, so the power tends to be overstated, the more so "
        "for a small pilot or one chosen for its result. The intervals cover only the "
        "simulation's own error. Plan for a smaller effect too, such as effects = [0.5, 1], or "
        "between two arms state the difference that matters.",
    )
    if found.pilot_p_value is not None and found.pilot_p_value > alpha:
        yield Notice(
            code="pilot_effect_is_unproven",
            message=f"The test does not reject on the pilot itself ({format_p(found.pilot_p_value)}"
            "), so the simulated effect may be nothing but noise. If it is, no size has power.",
        )
