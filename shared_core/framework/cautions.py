"""The warnings and phrases that tests of every family share."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from shared_core.base.errors import quoted
from shared_core.base.schema import Notice
from shared_core.data.curves import Curves, Variables
from shared_core.framework.censoring import censored_visit_notices
from shared_core.framework.results import Summary
from shared_core.inference.bands import CurveEstimate
from shared_core.inference.coefficient_curves import Kind
from shared_core.inference.diagnostics import Diagnostics
from shared_core.inference.flips import clusters_by_group, is_exhaustive, patterns

# A smallest possible p-value above this share of alpha is near it.
NEAR_ALPHA = 0.25
FEW_DEGREES = 5
ROBUST = 'calibration "robust"'
PUBLISHED = 'The calibration "published"'


@dataclass(frozen=True)
class Assumptions:
    """What a test takes for granted, beyond that dropout is unrelated to the response.

    `instead` names a test that needs none of it. `equal_spread` says between whom.
    """

    instead: str
    equal_spread: Literal["terms", "subjects"] | None = None


def assumption_notices(curves: Curves, assumed: Assumptions | None) -> Iterator[Notice]:
    """Warn of what the data shows to be broken. Outliers move every test."""
    look, names = Diagnostics(curves), curves.variables
    response = quoted(names.response_label)
    if names.family != "gaussian":
        if look.informative_dropout:
            yield Notice(
                code="informative_dropout",
                message=f"Whether and when a subject is seen again depends on earlier values of "
                f"{response}. For a binary or count response the correction for that is only "
                "approximate, so treat a p-value near alpha with caution, and compare it with "
                "that of the visits before many had left.",
            )
        return
    yield from censored_visit_notices(curves)
    if assumed and look.informative_dropout:
        yield Notice(
            code="informative_dropout",
            message=f"Whether and when a subject is seen again depends on earlier values of "
            f"{response}. Those who remain then differ from those who started, which this test "
            f"can take for an effect. Use {assumed.instead}, which allows for that.",
        )
    if assumed and assumed.equal_spread:
        by_terms = assumed.equal_spread == "terms"
        if by_terms:
            differs = look.spread_differs_by_terms() or look.spread_differs_between_curves()
        else:
            differs = look.spread_differs_by_subject()
        if differs:
            how = "with the group or a covariate" if by_terms else "from subject to subject"
            yield Notice(
                code="unequal_spread",
                message=f"The spread of {response} differs {how}. This test assumes that it does "
                f"not, and can reject a true hypothesis. Use {assumed.instead}, which allows for "
                "that.",
            )
    rows, share = look.outliers()
    if len(rows):
        some = "One value lies" if len(rows) == 1 else f"{len(rows):,} values lie"
        danger = "make a false effect or hide a true one" if assumed else "hide a true effect"
        other = f" If they are right, {assumed.instead} keeps its level." if assumed else ""
        yield Notice(
            code="outlying_values",
            message=f"{some} far from the rest, with {share:.0%} of the variance of {response}. "
            f"The furthest is {curves.response[rows[0]]:.6g}, at {quoted(names.time)} = "
            f"{curves.time[rows[0]]:.6g}. That can {danger}. Look for typing errors, or transform "
            f"a skewed response.{other}",
        )


def few_clusters_notices(curves: Curves, alpha: float, statistics: int = 1) -> list[Notice]:
    """Warn if some group has so few clusters that sign flips can barely reach alpha.

    A test that combines statistics spends a pattern of signs on each.
    """
    counts = clusters_by_group(curves)
    smallest = int(np.argmin(counts))
    needed = next(
        n for n in range(2, 62) if statistics / patterns(n) <= NEAR_ALPHA * alpha or n > 60
    )
    if counts[smallest] >= needed:
        return []
    units = "clusters" if curves.variables.cluster else "subjects"
    is_part = counts[smallest] < curves.n_clusters
    holder = f"Group {quoted(curves.group_labels[smallest])}" if is_part else "The data"
    least = 1 / patterns(curves.n_clusters)
    floor = "" if is_part else f" No p-value can fall below {least:.2g}."
    message = (
        f"{holder} has only {counts[smallest]} independent {units}, and resampling needs about "
        f"{needed} at alpha = {alpha:g}.{floor} With so few, the result is rough and may miss even "
        f"a large effect. Treat it as exploratory, or add {units}."
    )
    return [Notice(code="few_clusters", message=message)]


def few_resamples_notices(resamples: int, alpha: float) -> list[Notice]:
    least = 1 / (1 + resamples)
    if least <= NEAR_ALPHA * alpha:
        return []
    message = (
        f"With {resamples} resamples no p-value can fall below {least:.2g}, which is "
        f"{'above' if least > alpha else 'near'} alpha = {alpha:g}. Raise n_resamples."
    )
    return [Notice(code="too_few_resamples", message=message)]


def published_notice(assumption: str) -> Notice:
    """Return the warning that every `published` result carries."""
    return Notice(
        code="published_calibration",
        message=f"The published calibration assumes {assumption}. Where that fails it rejects "
        f"true hypotheses too often. Use {ROBUST} unless you are reproducing the paper.",
    )


def flips_in_words(result: Summary, n_resamples: int, part: str = "score") -> str:
    """Say how a result's scores were flipped, for a methods paragraph."""
    count, names = result.sample.clusters, result.variables
    how = f"{n_resamples:,} random changes"
    if count and is_exhaustive(count, n_resamples):
        how = f"all {patterns(count):,} distinct changes"
    return f"{how} in the sign of each {names.cluster or names.subject}'s {part}"


FLEXIBLE_FIT = (
    "The null hypothesis's mean and a flexible covariance were fitted together by likelihood, "
    "which allows for dropout that depends on earlier values."
)


def fit_in_words(names: Variables) -> str:
    """Say how the null hypothesis was fitted, for a methods paragraph."""
    if not names.link:
        return FLEXIBLE_FIT
    offset = f", with the logarithm of {names.exposure} as an offset" if names.exposure else ""
    return (
        f"The null hypothesis's {names.link} was fitted by generalised estimating equations (Liang "
        f"and Zeger 1986) with a working covariance fitted to the data{offset}, so effects are "
        "population averages."
    )


def curves_in_words(names: Variables, kind: Kind | None) -> str:
    """Say how coefficient curves were estimated, to follow "were" in a methods paragraph."""
    fitted = "likelihood together with a flexible covariance"
    if names.link:
        fitted = "generalised estimating equations (Liang and Zeger 1986)"
    how = {
        "least-squares": "estimated by least squares at each time",
        "likelihood": f"estimated at each time by {fitted}",
        "penalised-splines": f"estimated as penalised splines by {fitted}, with the smoothness "
        "chosen from the data",
        None: f"estimated as splines by {fitted}",
    }[kind]
    errors = "sandwich" if names.link else "jackknife"
    return f"{how}, with {errors} standard errors over {names.cluster or names.subject}."


def band_in_words(level: float, n_resamples: int) -> str:
    return (
        f"Simultaneous {100 * level:g}% bands came from the largest studentised error in "
        f"{n_resamples:,} draws with the estimated correlation over time."
    )


def few_degrees_notices(names: Variables, curves: Mapping[str, CurveEstimate]) -> list[Notice]:
    """Warn if one of the labelled curves has a band that rests on very few independent units."""
    degrees = {label: curve.usual_df for label, curve in curves.items() if curve.known.any()}
    if degrees[label := min(degrees, key=degrees.__getitem__)] >= FEW_DEGREES:
        return []
    units = "clusters" if names.cluster else "subjects"
    message = (
        f"The curve {quoted(label)} rests on so few independent {units} that it has about "
        f"{degrees[label]:.0f} degrees of freedom. Its band is wide, may miss even a large effect, "
        f"and trusts the values to be near normal. Treat it as exploratory, or add {units}."
    )
    return [Notice(code="few_clusters", message=message)]
