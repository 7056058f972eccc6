"""How large a difference or a covariate's effect is: one record and one wording for every test."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, Self

import numpy as np
from scipy.special import stdtr, stdtrit

from shared_core.base.arrays import Vector
from shared_core.base.errors import quoted
from shared_core.base.plots import Series, with_gaps
from shared_core.base.schema import Output
from shared_core.data.curves import Curves, Variables
from shared_core.inference.multiplicity import holm
from shared_core.model.family import exponential

Measure = Literal["difference", "odds_ratio", "rate_ratio"]
MEASURES: dict[str, Measure] = {"binomial": "odds_ratio", "poisson": "rate_ratio"}
# Degrees of freedom past this are as good as infinite, which JSON cannot hold.
MAX_DF = 1e9
PAIRS_IN_WORDS = 6


class Effect(Output):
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
    measure: Measure
    """A difference is in the response's units. A ratio compares population averages."""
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
    standardised: float | None = None
    """A difference over the response's standard deviation about the fitted mean. A numeric
    covariate is moved by its own standard deviation."""

    @classmethod
    def of(
        cls,
        names: Variables,
        estimate: float,
        se: float,
        df: float,
        alpha: float,
        *,
        term: str,
        levels: tuple[str, str] | None = None,
        time: float | None = None,
        since: float | None = None,
        deviation: float | None = None,
    ) -> Self:
        """Take an estimate on the link's scale. `levels` is the group and then its reference."""
        measure, df = MEASURES.get(names.family, "difference"), min(df, MAX_DF)
        is_ratio = measure != "difference"
        # The lower tail keeps its precision for a tiny alpha.
        margin = -float(stdtrit(df, max(alpha, 1e-30) / 2)) * se
        ends = [estimate, estimate - margin, estimate + margin]
        if is_ratio:
            ends = exponential(np.array(ends)).tolist()
        label = (" / " if is_ratio else " − ").join(levels) if levels else term
        if time is not None:
            label += f"{'' if since is None else ', change'} {_when(names, time, since, str)}"
        return cls(
            label=label,
            term=term,
            group=levels[0] if levels else None,
            reference=levels[1] if levels else None,
            time=time,
            since=since,
            measure=measure,
            estimate=ends[0],
            se=se,
            df=df,
            lower=ends[1],
            upper=ends[2],
            level=1 - alpha,
            p_value=2 * float(stdtr(df, -abs(estimate) / max(se, 1e-300))),
            standardised=estimate / deviation if deviation and not is_ratio else None,
        )

    def in_words(self, names: Variables) -> str:
        """Return a clause with the direction, the size and the interval, and no full stop."""
        when = "on average" if self.time is None else _when(names, self.time, self.since, quoted)
        interval = f"{100 * self.level:g}% interval"
        response, term = quoted(names.response_label), quoted(self.term)
        is_pair = self.group is not None
        is_change = self.since is not None and not is_pair and self.term == names.time
        group, reference = quoted(self.group), quoted(self.reference)
        if self.measure == "difference":
            sign, way = (-1, "lower") if self.estimate < 0 else (1, "higher")
            size, low, high = rounded([sign * self.estimate, sign * self.lower, sign * self.upper])
            low, high = (low, high)[::sign]
            if is_change:
                verb = "falls" if sign < 0 else "rises"
                return f"{response} {verb} by {size} {when} ({interval} {low} to {high})"
            where = f"for {group} than for {reference}" if is_pair else f"for each unit of {term}"
            response = response if self.since is None else f"The change in {response}"
            return f"{response} is {size} {way} {where} {when} ({interval} {low} to {high})"
        size, low, high = (f"{value:.3g}" for value in (self.estimate, self.lower, self.upper))
        kind = self.measure.replace("_", " ")
        event = response if names.event is None else f"{response} = {quoted(names.event)}"
        if is_change:
            return (
                f"The population-average {kind} of {event} {when} is {size} "
                f"({interval} {low} to {high})"
            )
        where = f"{group} against {reference}" if is_pair else f"each unit of {term}"
        verb = "is" if self.since is None else "changes by a factor of"
        return (
            f"The population-average {kind} of {event} for {where} {verb} {size} "
            f"{'over all visits' if self.time is None else when} ({interval} {low} to {high})"
        )


def led_by_size(conclusion: str, effects: Sequence[Effect], names: Variables, alpha: float) -> str:
    """Put the clearest effect before a conclusion and, among several, name the clear ones."""
    if not effects:
        return conclusion
    sentences = [f"{min(effects, key=lambda each: each.p_value).in_words(names)}.", conclusion]
    clear = [each for each in effects if max(each.p_value, each.p_adjusted or 0) <= alpha]
    if len(effects) > 1 and clear:
        named = [
            quoted(each.term) if each.group is None else pair_in_words(each)
            for each in clear[:PAIRS_IN_WORDS]
        ]
        more = f"; and {len(clear) - len(named)} more" if len(clear) > len(named) else ""
        sentences.append(
            f"Allowing for all {len(effects)} comparisons, these are clear: "
            f"{'; '.join(named)}{more}."
        )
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


def drawn_contrast(
    names: Variables, label: str, times: Vector, values: Vector, margin: Vector
) -> Series:
    """Return a difference with its band: as it is or, from a link's scale, as a ratio."""
    if not names.link:
        return Series.of(label, times, values, margin)
    return mapped_series(label, times, values, margin, exponential)


def mapped_series(
    label: str, times: Vector, values: Vector, margin: Vector, rising: Callable[[Vector], Vector]
) -> Series:
    y, lower, upper = (with_gaps(rising(values + side * margin)) for side in (0, -1, 1))
    return Series(label=label, x=times.tolist(), y=y, lower=lower, upper=upper)


def with_holm(effects: Sequence[Effect]) -> list[Effect]:
    """Fill in `p_adjusted`, taking these effects as one family."""
    adjusted = holm([effect.p_value for effect in effects])
    return [
        effect.model_copy(update={"p_adjusted": p_value})
        for effect, p_value in zip(effects, adjusted, strict=True)
    ]


def _when(names: Variables, time: float, since: float | None, quote: Callable[[str], str]) -> str:
    end = time_in_words(names, time, quote)
    return f"at {end}" if since is None else f"from {time_in_words(names, since, quote)} to {end}"


def time_in_words(names: Variables, time: float, quote: Callable[[str], str] = quoted) -> str:
    """Return the visit's label if it has one, and otherwise the column with its value."""
    visit = names.visit_at(time)
    return f"{quote(names.time)} = {time:g}" if visit is None else quote(visit)


def rounded(values: Sequence[float]) -> list[str]:
    """Write an estimate and its interval with the decimals that two digits of its margin need."""
    width = (max(values) - min(values)) / 2 or max(map(abs, values)) or 1.0
    decimals = 1 - math.floor(math.log10(width))
    if not -6 <= decimals <= 7:
        return [f"{value:.3g}" for value in values]
    return [f"{round(value, max(decimals, 0)) + 0.0:,.{max(decimals, 0)}f}" for value in values]
