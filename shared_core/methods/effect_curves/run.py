"""`effect-curves`: where along the curve does each term matter, and by how much?

A term's test is its bands' own: the largest studentised value over its curves and the times. The
curves are drawn jointly, which gives the single-step adjustment of Westfall and Young (1993).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from shared_core.base.arrays import Matrix
from shared_core.base.errors import DataError, quoted
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.framework.cautions import few_degrees_notices
from shared_core.framework.citations import WESTFALL_YOUNG
from shared_core.framework.method import Method, Resampling
from shared_core.framework.results import Finding
from shared_core.inference.bands import (
    DRAWS_A_BLOCK,
    MAX_INFLUENCES,
    CurveEstimate,
    band_p_value,
    least_tail,
    simultaneous_tail,
    student_fields,
)
from shared_core.inference.coefficient_curves import DRAWN_POINTS
from shared_core.inference.curve_effects import average_effects, contrast_scale
from shared_core.inference.p_values import monte_carlo_se
from shared_core.inference.peaks import Peak, PeakDraws
from shared_core.methods.effect_curves.model import CurvesModel, Quantity, field_of
from shared_core.methods.effect_curves.report import conclusion, present
from shared_core.methods.effect_curves.schema import (
    CurveTermTest,
    EffectCurve,
    EffectCurvesDetails,
    EffectCurvesOptions,
)
from shared_core.methods.effect_curves.summaries import Summaries
from shared_core.model.family import inverse_link
from shared_core.model.fit import refuse_no_variation

# A curve has up to this many times, and all of them together about the second number.
MAX_POINTS, MAX_VALUES = 2000, 40_000


@dataclass(frozen=True)
class Prepared:
    """`peaks` holds the effects and the groups' means that are known at some time."""

    model: CurvesModel
    options: EffectCurvesOptions
    curves: dict[Quantity, CurveEstimate]
    peaks: dict[Quantity, Peak]


def check(curves: Curves, options: EffectCurvesOptions) -> EffectCurvesOptions:
    model = CurvesModel.of(curves, options.formula)
    names, first, last = model.curves.variables, curves.grid[0], curves.grid[-1]
    for start, end in options.windows:
        if not first <= start <= end <= last:
            raise DataError(
                "invalid_time",
                f"The window {start:g} to {end:g} must run forwards, within {quoted(names.time)} = "
                f"{first:g} to {last:g}.",
                "options.windows",
            )
    if _is_ratio(model.curves) and options.margin is not None and options.margin <= 1:
        message = "These effects are ratios, so the margin must be a ratio above 1, such as 1.25."
        raise DataError("invalid_request", message, "options.margin")
    model.refuse_unanswerable(field_of(options.formula))
    return options


def prepare(curves: Curves, options: EffectCurvesOptions) -> Prepared:
    model = CurvesModel.of(curves, options.formula)
    refuse_no_variation(model.estimator.deviation, model.curves.response)
    wanted = [*model.effects, *model.group_means]
    points = int(np.clip(MAX_VALUES // len(wanted), DRAWN_POINTS, MAX_POINTS))
    found = {each: model.estimator.curve(each.weights, points) for each in wanted}
    peaks = {q: Peak(curve, not q.is_mean) for q, curve in found.items() if curve.known.any()}
    return Prepared(model, options, found, peaks)


def resample(prepared: Prepared, rng: np.random.Generator, size: int) -> Matrix:
    """Return, for each of the `peaks` in turn, its curve's least tail and its own draws."""
    peaks = list(prepared.peaks.values())
    fields = zip(peaks, student_fields([each.curve for each in peaks], rng, size), strict=True)
    return np.hstack(
        [np.column_stack([least_tail(f, df), peak.draws(f)]) for peak, (f, df) in fields]
    )


def finish(prepared: Prepared, draws: Matrix, alpha: float) -> Finding[EffectCurvesDetails]:
    model, options, curves = prepared.model, prepared.options, prepared.curves
    estimator, names = model.estimator, model.curves.variables
    drawn = dict(zip(prepared.peaks, np.hsplit(draws, len(prepared.peaks)), strict=True))
    known = [each for each in model.effects if each in drawn]

    def p_value(own: Sequence[Quantity], family: Sequence[Quantity]) -> float | None:
        if not (own := [each for each in own if each in drawn]):
            return None
        tails = np.min([drawn[each][:, 0] for each in family if each in drawn], axis=0)
        return band_p_value(min(curves[each].least_tail for each in own), tails)

    def largest(own: Sequence[Quantity]) -> float | None:
        sizes = (np.nanmax(np.abs(curves[q].values) / curves[q].se) for q in own if q in drawn)
        return max(sizes, default=None)

    def effect_curve(each: Quantity) -> EffectCurve:
        curve, margin = curves[each], options.margin
        tail = simultaneous_tail(drawn[each][:, 0], alpha) if each in drawn else alpha
        margin = np.log(margin) if margin and _is_ratio(model.curves) else margin
        return EffectCurve(
            term=str(each.term),
            group=each.group,
            reference=each.reference,
            curve=curve.series(each.label, tail, contrast_scale(names)),
            intervals=curve.stretches(tail),
            equivalent=None if margin is None else curve.stretches_within(tail, margin),
            p_value=p_value([each], [each]),
            p_adjusted=p_value([each], known),
        )

    by_term = {
        t.label: [e for e in model.effects if e.term == t.label] for t in model.terms.values()
    }
    peaks = {q: PeakDraws.of(peak, drawn[q][:, 1:]) for q, peak in prepared.peaks.items()}
    points, shown = len(curves[known[0]].times), partial(inverse_link, names.family)
    details = EffectCurvesDetails(
        formula=options.formula,
        curves=[effect_curve(each) for each in model.effects],
        terms=[
            CurveTermTest(
                term=term,
                statistic=largest(own),
                p_value=p_value(own, own),
                p_adjusted=p_value(own, known),
            )
            for term, own in by_term.items()
        ],
        tested=model.tested,
        means=[
            estimator.curve(each.weights, points).series(each.label, alpha, shown)
            for each in model.cell_means
        ],
        summaries=list(Summaries(estimator, peaks, options.windows, alpha)),
        estimator=estimator.kind,
        level=1 - alpha,
    )
    asked = [each for each in model.effects if each.term in model.tested]
    main, rest = (
        average_effects(estimator, [(each.weights, each.naming) for each in family], alpha)
        for family in (asked, [each for each in model.effects if each not in asked])
    )
    overall = p_value(asked, asked) or 0.0
    # The stretches that the conclusion names allow for all the curves that it is about.
    clear = [
        curve
        for each, curve in zip(model.effects, details.curves, strict=True)
        if each in asked and (p_value([each], asked) or 1) <= alpha
    ]
    return Finding(
        statistic=largest(asked),
        p_value=overall,
        p_value_se=monte_carlo_se(overall, len(draws)),
        conclusion=conclusion(names, details, main, clear, overall, options.margin),
        effects=[*main, *rest],
        details=details,
        warnings=[
            *model.notices(),
            *few_degrees_notices(names, {q.label: curves[q] for q in asked}),
        ],
        curves=model.curves,
    )


def _is_ratio(curves: Curves) -> bool:
    return bool(curves.variables.link) or curves.variables.transform == "log"


def cost(curves: Curves, options: EffectCurvesOptions) -> float:
    model = CurvesModel.of(curves, options.formula)
    count, width = len(model.effects) + len(model.group_means), 1 + len(model.columns.labels)
    fit = 4e-8 * curves.n_rows * (count + width)
    if model.estimator.kind != "least-squares":
        size = min(len(model.estimator.times) * width, 600)
        fit = 0.02 + curves.n_rows * (2e-6 + 3e-8 * size) + 3e-9 * curves.n_curves * size**2
    values = min(count * len(model.estimator.times), MAX_VALUES)
    each = values * (3e-8 + 1e-10 * min(curves.n_clusters, MAX_INFLUENCES))
    return 0.005 * count + fit + options.n_resamples * each


METHOD = Method(
    name="effect-curves",
    question="Where along the curve does each term matter, and by how much?",
    citations=(WESTFALL_YOUNG,),
    needs=Needs(
        group="optional", cluster="optional", covariates="optional", families=True, censored=True
    ),
    options=EffectCurvesOptions,
    details=EffectCurvesDetails,
    check=check,
    compute=Resampling(prepare, resample, finish, block_size=lambda _: DRAWS_A_BLOCK),
    cost=cost,
    present=present,
    example={"columns": {"group": "arm", "covariates": ["sleep"]}},
)
