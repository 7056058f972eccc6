"""The words and figures of `effect-curves`."""

from collections.abc import Sequence

from shared_core.base.errors import listed, quoted
from shared_core.base.plots import Figure, Grid, LinePanel, Presentation, bands_table
from shared_core.data.curves import Variables
from shared_core.framework.cautions import band_in_words, curves_in_words
from shared_core.framework.results import Result, conclude
from shared_core.inference.bands import stretches_in_words, union
from shared_core.inference.effects import AnyEffect, determined
from shared_core.methods.effect_curves.schema import (
    CurveSummary,
    EffectCurve,
    EffectCurvesDetails,
    EffectCurvesOptions,
)

CURVES_IN_WORDS, MAX_PANELS, CURVES_A_PANEL = 4, 12, 6
KINDS = {
    "area": "area",
    "window": "mean",
    "peak": "peak",
    "peak_time": "time of the peak",
    "extreme": "largest effect",
    "extreme_time": "time of the largest effect",
}


def conclusion(
    names: Variables,
    details: EffectCurvesDetails,
    effects: Sequence[AnyEffect],
    clear: Sequence[EffectCurve],
    p_value: float,
    margin: float | None,
) -> str:
    """Lead with the clearest average, and then say where the `clear` curves leave zero."""
    tested, time = details.tested, quoted(names.time)
    others = [row.term for row in details.terms if row.term not in tested]
    claim = (
        f"{'at least one of ' if len(tested) > 1 else ''}{listed(tested, 5)} is related to "
        f"{quoted(names.response_label)} at some value of {time}"
        + (f", given {listed(others, 5)}" if others else "")
    )
    verdict = conclude(
        p_value,
        1 - details.level + 1e-12,
        rejected=f"There is evidence that {claim}",
        retained=f"The data gives no clear evidence that {claim}",
    )
    clearest = sorted(determined(effects), key=lambda each: each.p_value)[:1]
    sentences = [*(f"{each.in_words(names)}." for each in clearest), verdict]
    band = f"simultaneous {100 * details.level:g}% band"
    for each in clear[:CURVES_IN_WORDS]:
        sentences.append(
            f"The {band} of {_name(each)} excludes {'one' if names.link else 'zero'} where {time} "
            f"is {stretches_in_words(each.intervals)}."
        )
    if len(clear) > CURVES_IN_WORDS:
        sentences.append(f"So do those of {len(clear) - CURVES_IN_WORDS} more curves.")
    asked = [each for each in details.curves if each.term in tested and margin is not None]
    for each in asked[:CURVES_IN_WORDS]:
        where = f"at no value of {time}"
        if each.equivalent:
            is_whole = each.equivalent == [(each.curve.x[0], each.curve.x[-1])]
            where = (
                "throughout"
                if is_whole
                else f"where {time} is {stretches_in_words(each.equivalent)}"
            )
        sentences.append(f"The band of {_name(each)} lies within the margin of {margin:g} {where}.")
    return " ".join(sentences)


def _name(curve: EffectCurve) -> str:
    if curve.group is None:
        return quoted(curve.curve.label)
    return f"{quoted(curve.group)} against {quoted(curve.reference)}"


def _panel(names: Variables, term: str, curves: Sequence[EffectCurve]) -> LinePanel:
    """Draw a factor's levels against its reference, from which the other pairs follow."""
    drawn = [each for each in curves if each.reference == curves[0].reference][:CURVES_A_PANEL]
    is_named = len(drawn) > 1 or drawn[0].group is None
    return LinePanel(
        title=term if is_named else f"{term}: {drawn[0].curve.label}",
        series=[each.curve for each in drawn],
        highlights=union([stretch for each in drawn for stretch in each.intervals]),
        reference=1.0 if names.link else 0.0,
        log_y=bool(names.link),
        x_label=names.time_label,
        y_label=names.contrast_label if names.link else f"effect on {names.response_label}",
    )


def _summary_row(row: CurveSummary) -> list[str | float | None]:
    stretch = "" if row.start is None else f", {row.start:g} to {row.end:g}"
    return [row.term, row.label, KINDS[row.kind] + stretch, row.estimate, row.lower, row.upper]


def present(result: Result[EffectCurvesDetails], options: EffectCurvesOptions) -> Presentation:
    details, names = result.details, result.variables
    level, neutral = f"{100 * details.level:g}%", "one" if names.link else "zero"
    known = [each for each in details.curves if each.p_value is not None]
    terms = list(dict.fromkeys(each.term for each in known))
    some = f" Only the first {MAX_PANELS} terms are drawn." if len(terms) > MAX_PANELS else ""
    figures = [
        Figure(
            title="The effect of each term",
            caption=f"With {level} confidence a true curve lies inside its band at all times at "
            f"once. Shading marks where a band excludes {neutral}. A numeric term's effect is for "
            f"one unit.{some}",
            panels=[
                _panel(names, t, [c for c in known if c.term == t]) for t in terms[:MAX_PANELS]
            ],
        )
    ]
    if means := [each for each in details.means if any(y is not None for y in each.y)]:
        figures.append(
            Figure(
                title="The adjusted mean curves",
                caption=f"The bands are {level} confidence intervals for each time alone. Numeric "
                "covariates stand at their means.",
                panels=[
                    LinePanel(series=means, x_label=names.time_label, y_label=names.mean_label)
                ],
            )
        )
    has_margin = options.margin is not None
    where = Grid(
        title="Where each effect shows",
        header=["Term", "Curve", f"Excludes {neutral}", "p", "Adjusted p", "Within the margin"][
            : 5 + has_margin
        ],
        rows=[
            [
                *(each.term, each.curve.label, stretches_in_words(each.intervals, 8) or "nowhere"),
                *(each.p_value, each.p_adjusted),
                *[stretches_in_words(each.equivalent or [], 8) or "nowhere"] * has_margin,
            ]
            for each in known
        ],
        note="The adjusted p-value allows for all the curves.",
    )
    tests = Grid(
        title="Each term, given the others",
        header=["Term", "Largest |t|", "p", "Adjusted p"],
        rows=[[row.term, row.statistic, row.p_value, row.p_adjusted] for row in details.terms],
    )
    numbers = Grid(
        title="The curves in numbers",
        header=["Term", "Curve", "Summary", "Estimate", f"Lower {level}", f"Upper {level}"],
        rows=[_summary_row(row) for row in details.summaries],
        note="For two groups, the peak and its time compare the peaks of their mean curves. Each "
        "interval holds for its own row.",
    )
    model = ", ".join(row.term for row in details.terms)
    return Presentation(
        figures=figures,
        tables=[
            where,
            *[tests] * (len(details.terms) < len(details.curves)),
            numbers,
            bands_table(names.time_label, [each.curve for each in known]),
        ],
        methods=f"We regressed {names.linear_label} on {model}, with coefficients that vary over "
        f"{names.time}. They were {curves_in_words(names, details.estimator)} "
        f"{band_in_words(details.level, options.n_resamples)} The same draws gave each term's "
        "p-value, and the adjustment for several terms (Westfall and Young 1993).",
    )
