"""How large a difference or a covariate's effect is: one record and one wording for every test."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, TypeVar

import numpy as np

from shared_core.base.arrays import Mask, Vector
from shared_core.base.errors import quoted
from shared_core.base.schema import Output
from shared_core.data.curves import Curves, Variables
from shared_core.inference.multiplicity import holm
from shared_core.inference.vcov import LinearEstimates
from shared_core.model.family import exponential

Measure = Literal["difference", "odds_ratio", "rate_ratio"]
MEASURES: dict[str, Measure] = {"binomial": "odds_ratio", "poisson": "rate_ratio"}
PAIRS_IN_WORDS = 6
# An average that covers this share of the visits counts as one over all.
WHOLE = 0.98
UNDETERMINED = "The data does not determine it: a cell is empty or censored, or terms are aliased."


class Interval(Output):
    """An effect on another scale, at the effect's own confidence level."""

    estimate: float
    lower: float
    upper: float


class Comparison(Output):
    """One group against another, or one more unit of a numeric covariate."""

    label: str
    """A short name for a table's row, such as `TRT − PBO at VIS4`."""
    term: str
    """The group column or the covariate."""
    group: str | None = None
    reference: str | None = None
    """The levels compared: `group` less, or over, `reference`. Null for a numeric covariate."""
    time: float | None = None
    """When, in the user's units. Null for the average over the visits."""
    since: float | None = None
    """If set, the effect is how far the difference or the ratio moves from then until `time`. If
    `term` is the time, it is how far the mean itself moves."""
    start: float | None = None
    end: float | None = None
    """The times that an average covers, if it leaves out earlier or later visits at which the
    effect is not known."""
    measure: Measure
    """A difference is in the response's units. A ratio compares population averages."""

    @property
    def key(self) -> tuple[object, ...]:
        """What it compares. Two models' averages may differ in their times, and so in label."""
        return self.term, self.group, self.reference, self.time, self.since

    @property
    def is_interaction(self) -> bool:
        """Whether it is one cell of factors' interaction, such as `sex[male]:arm[active]`."""
        return ":" in self.term and all(part.endswith("]") for part in self.term.split(":"))


class UndeterminedEffect(Comparison):
    """A comparison that the data does not determine. It has an effect's fields, all null."""

    reason: str
    estimate: None = None
    se: None = None
    df: None = None
    lower: None = None
    upper: None = None
    level: float
    p_value: None = None
    p_adjusted: None = None
    null_hypothesis: None = None
    standardised: None = None
    ratio: None = None
    risk_difference: None = None


class Effect(Comparison):
    """How far one group lies from another, or what one more unit of a numeric covariate adds."""

    estimate: float
    se: float
    """The standard error of the estimate or, for a ratio, of its logarithm."""
    df: float
    lower: float
    upper: float
    level: float
    """The confidence level of `lower` and `upper`, for this effect alone."""
    p_value: float
    """Of this effect alone. A test of a whole curve can reject where its average is zero."""
    p_adjusted: float | None = None
    """The p-value allowing for the other effects of its kind, where there are several."""
    null_hypothesis: str | None = None
    """What the p-values test, such as `A − B ≤ −2`, unless that is no effect, with two sides."""
    standardised: float | None = None
    """A difference over the response's standard deviation about the fitted mean. A numeric
    covariate is moved by its own standard deviation."""
    ratio: Interval | None = None
    """For a log response, the difference as a ratio of geometric means."""
    risk_difference: Interval | None = None
    """Beside a mixed model's odds ratio of two groups, the difference of their adjusted risks."""

    @property
    def linear(self) -> float:
        """The estimate on the link's scale, which is that of `se`."""
        is_ratio = self.measure != "difference"
        return math.log(max(self.estimate, 1e-300)) if is_ratio else self.estimate

    def in_words(self, names: Variables) -> str:
        """Return a clause with the signed estimate and its interval, and no full stop."""
        when = "over all visits" if names.link else "on average"
        if self.time is not None:
            when = _when(names, self.time, self.since, quoted)
        elif self.start is not None and self.end is not None:
            when = f"on average {_span(names, self.start, self.end, quoted)}"
        interval = f"{100 * self.level:g}% interval"
        response, term = quoted(names.response_label), quoted(self.term)
        is_pair = self.group is not None
        step = f"the interaction {term}" if self.is_interaction else f"each unit of {term}"
        is_change = self.since is not None and not is_pair and self.term == names.time
        group, reference = quoted(self.group), quoted(self.reference)
        if self.measure == "difference":
            size, low, high = rounded([self.estimate, self.lower, self.upper])
            ends = f"({interval} {low} to {high})"
            if ratio := self.ratio:
                factor, low, high = rounded_ratios([ratio.estimate, ratio.lower, ratio.upper])
                ends += f", a ratio of geometric means of {factor} ({low} to {high})"
            if is_change:
                return f"The change in {response} {when} is {size} {ends}"
            what = response if self.since is None else f"the change in {response}"
            where = f", {group} − {reference}," if is_pair else f" for {step}"
            return f"The difference in {what}{where} is {size} {when} {ends}"
        size, low, high = (f"{value:.3g}" for value in (self.estimate, self.lower, self.upper))
        kind = self.measure.replace("_", " ")
        event = response if names.event is None else f"{response} = {quoted(names.event)}"
        if is_change:
            return (
                f"The population-average {kind} of {event} {when} is {size} "
                f"({interval} {low} to {high})"
            )
        where = f"{group} against {reference}" if is_pair else step
        verb = "is" if self.since is None else "changes by a factor of"
        clause = (
            f"The population-average {kind} of {event} for {where} {verb} {size} "
            f"{when} ({interval} {low} to {high})"
        )
        if risks := self.risk_difference:
            size, low, high = rounded([risks.estimate, risks.lower, risks.upper])
            clause += f", a risk difference of {size} ({low} to {high})"
        return clause


AnyEffect = Effect | UndeterminedEffect
EffectT = TypeVar("EffectT", bound=AnyEffect)


@dataclass(frozen=True)
class Naming:
    """What a row of weights compares. `levels` is the group and then its reference.

    `deviation` standardises the effect, and `reason` says why it would be undetermined. `label`
    replaces the usual one.
    """

    term: str
    levels: tuple[str, str] | None = None
    time: float | None = None
    since: float | None = None
    deviation: float | None = None
    reason: str = UNDETERMINED
    label: str | None = None
    span: tuple[float, float] | None = None

    def averaged(self, times: Vector, weights: Vector, is_known: Mask) -> Self:
        """Name the span of an average over the known `times`, if it leaves out either end."""
        known = np.flatnonzero(is_known)
        if not len(known) or weights[known[0] : known[-1] + 1].sum() >= WHOLE:
            return self
        return replace(self, span=(times[known[0]].item(), times[known[-1]].item()))

    def labelled(self, names: Variables) -> str:
        label = (" / " if names.link else " − ").join(self.levels) if self.levels else self.term
        if self.span:
            return f"{label}, average {_span(names, *self.span, str)}"
        if self.time is None:
            return label
        change = "" if self.since is None else ", change"
        return f"{label}{change} {_when(names, self.time, self.since, str)}"


def effects_of(
    names: Variables, estimates: LinearEstimates, namings: Sequence[Naming], alpha: float
) -> list[AnyEffect]:
    """Label estimates, and take them from the link's scale to ratios."""
    measure = MEASURES.get(names.family, "difference")
    is_ratio, found = measure != "difference", list[AnyEffect]()
    ends = estimates.values[:, None] + np.outer(estimates.margins(alpha), [0, -1, 1])
    columns = (
        exponential(ends) if is_ratio else ends,
        estimates.se,
        estimates.df,
        estimates.p_values,
    )
    for naming, (value, lower, upper), se, df, p_value in zip(
        namings, *(each.tolist() for each in columns), strict=True
    ):
        levels, time, since = naming.levels, naming.time, naming.since
        group, reference = levels or (None, None)
        named: dict[str, Any] = {
            "label": naming.label or naming.labelled(names),
            "term": naming.term,
            "level": 1 - alpha,
        }
        named |= {"group": group, "reference": reference, "time": time, "since": since}
        if naming.span:
            named["start"], named["end"] = naming.span
        if math.isnan(value):
            found.append(UndeterminedEffect(**named, measure=measure, reason=naming.reason))
            continue
        named |= {"estimate": value, "se": se, "df": df, "lower": lower, "upper": upper}
        standardised = value / naming.deviation if naming.deviation and not is_ratio else None
        if names.transform == "log":
            ratio, lower, upper = exponential(np.array([value, lower, upper])).tolist()
            named["ratio"] = Interval(estimate=ratio, lower=lower, upper=upper)
        found.append(Effect(**named, measure=measure, p_value=p_value, standardised=standardised))
    return found


def determined(effects: Iterable[AnyEffect]) -> list[Effect]:
    return [each for each in effects if isinstance(each, Effect)]


def led_by_effect(
    conclusion: str,
    found: Sequence[AnyEffect],
    names: Variables,
    alpha: float,
    qualifier: str = "",
    *,
    is_adjusted: bool = True,
) -> str:
    """Put the clearest effect before a conclusion and, among several, name the clear ones.

    `qualifier` ends that first sentence.
    """
    effects = determined(found)
    if not effects:
        return conclusion
    clearest = min(effects, key=lambda each: each.p_value)
    sentences = [f"{clearest.in_words(names)}{qualifier}.", conclusion]
    clear = [each for each in effects if max(each.p_value, each.p_adjusted or 0) <= alpha]
    if len(effects) > 1 and clear:
        named = [
            quoted(each.term) if each.group is None else pair_in_words(each)
            for each in clear[:PAIRS_IN_WORDS]
        ]
        more = f"; and {len(clear) - len(named)} more" if len(clear) > len(named) else ""
        every = "both" if len(effects) == 2 else f"all {len(effects)}"
        how = f"Allowing for {every}" if is_adjusted else f"With no allowance for {every}"
        sentences.append(f"{how} comparisons, these are clear: {'; '.join(named)}{more}.")
    return " ".join(filter(None, sentences))


def pair_in_words(effect: Effect) -> str:
    is_above = effect.estimate > (effect.measure != "difference")
    return f"{quoted(effect.group)} {'above' if is_above else 'below'} {quoted(effect.reference)}"


def visit_weights(curves: Curves, times: Vector) -> Vector:
    """Return weights that average a curve, known at the rising `times`, over the visits.

    Shared visits count alike, however many have left. Irregular ones count by their rows.
    """
    visits = curves.grid if curves.design == "common" else curves.time
    visits = visits[(visits >= times[0]) & (visits <= times[-1])]
    counts = np.bincount(
        np.searchsorted((times[1:] + times[:-1]) / 2, visits), minlength=len(times)
    )
    return counts / len(visits) if len(visits) else np.full(len(times), 1 / len(times))


def with_holm(effects: Sequence[EffectT]) -> list[EffectT]:
    """Fill in `p_adjusted`, taking the determined effects as one family."""
    adjusted = iter(holm([each.p_value for each in determined(effects)]))
    return [
        each.model_copy(update={"p_adjusted": next(adjusted)}) if isinstance(each, Effect) else each
        for each in effects
    ]


def _when(names: Variables, time: float, since: float | None, quote: Callable[[str], str]) -> str:
    end = time_in_words(names, time, quote)
    return f"at {end}" if since is None else f"from {time_in_words(names, since, quote)} to {end}"


def _span(names: Variables, start: float, end: float, quote: Callable[[str], str]) -> str:
    """Irregular times are rounded to three digits of the span's length."""
    if start == end:
        return _when(names, end, None, quote)
    decimals = max(2 - math.floor(math.log10(end - start)), 0)
    start, end = (t if names.visit_at(t) else round(t, decimals) for t in (start, end))
    return _when(names, end, start, quote)


def time_in_words(names: Variables, time: float, quote: Callable[[str], str] = quoted) -> str:
    """Return the visit's label if it has one, and otherwise the column with its value."""
    visit = names.visit_at(time)
    return f"{quote(names.time)} = {time:g}" if visit is None else quote(visit)


def rounded(values: Sequence[float], decimals: int | None = None) -> list[str]:
    """Write an estimate and its interval, by default to two digits of its margin."""
    width = (max(values) - min(values)) / 2 or max(map(abs, values)) or 1.0
    decimals = 1 - math.floor(math.log10(width)) if decimals is None else decimals
    places = max(decimals, 0)
    texts = (
        f"{round(value, places) + 0.0:,.{places}f}" if -6 <= decimals <= 7 else f"{value:.3g}"
        for value in values
    )
    return [text.replace("-", "−", text.startswith("-")) for text in texts]


def rounded_ratios(values: Sequence[float]) -> list[str]:
    """The same for ratios. Those that lie far apart get three digits each."""
    return rounded(values) if max(values) < 3 * min(values) else [f"{v:.3g}" for v in values]
