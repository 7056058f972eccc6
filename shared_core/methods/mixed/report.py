"""The conclusion of `mixed-model`, and how a report shows its result."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import ndtri

from shared_core.base.errors import listed, quoted
from shared_core.base.plots import Cloud, Figure, Grid, LinePanel, Presentation, Series
from shared_core.data.curves import Variables
from shared_core.data.terms import Variable
from shared_core.framework.results import Result, conclude
from shared_core.inference.effects import (
    AnyEffect,
    UndeterminedEffect,
    determined,
    led_by_effect,
    time_in_words,
)
from shared_core.inference.fitted import FittedModel
from shared_core.methods.mixed.checks import Checks
from shared_core.methods.mixed.headline import Headline
from shared_core.methods.mixed.request import ModelRequest
from shared_core.methods.mixed.schema import (
    MixedModelDetails,
    MixedModelOptions,
    ModelCoefficient,
    ModelMean,
)
from shared_core.model.censored import latent_residuals, latent_structure

MAX_DRAWN_PAIRS = 10
VARIANCES = {
    "satterthwaite": "The effects have the degrees of freedom of Satterthwaite (1946).",
    "observed-information": "Since the means rest on the fitted covariance, the effects' standard "
    "errors come from the observed information (Kenward and Molenberghs 1998), with the degrees of "
    "freedom of Satterthwaite (1946).",
    "sandwich": "The effects have jackknife sandwich errors, with the degrees of freedom of Bell "
    "and McCaffrey (2002).",
}


def headline_in_words(request: ModelRequest, headline: Headline, alpha: float) -> str:
    """The first sentence says if the time is not the last, or the model not the one as written."""
    names = request.design.curves.variables
    whom = "the groups are" if headline.test else "subjects are"
    qualifier = f", the last time at which {whom} well seen" * request.is_early
    qualifier += f", {headline.repair.in_words}" if headline.repair else ""
    if not headline.test:
        sets = [each for each in (headline.change, headline.covariates) if determined(each)]
        sentences = (
            led_by_effect("", each, names, alpha, qualifier * (each is sets[0])) for each in sets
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
    lacking = [each for each in headline.pairs if isinstance(each, UndeterminedEffect)]
    if lacking:
        labels, reasons = (e.label for e in lacking), dict.fromkeys(e.reason for e in lacking)
        sentence += f" There is no estimate of {listed(labels, 3)}. {' '.join(reasons)}"
    return led_by_effect(sentence, headline.pairs, names, alpha, qualifier)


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


def residual_figure(model: FittedModel) -> Figure:
    fit, units, names = model.fit, model.design.units, model.design.curves.variables
    white, label = latent_structure(fit).whiten(latent_residuals(fit)), "normalised residual"
    expected = ndtri((np.arange(len(white)) + 0.5) / len(white))
    ends = expected[[0, -1]]
    against = {f"fitted {names.response_label}": fit.fitted, names.time_label: units.time}
    return Figure(
        title="The residuals",
        caption="The residuals are normalised by the fitted covariance. If the model is right they "
        "are independent and standard normal: an even band in the first two panels, and along "
        "the line in the last. A fan or a bent tail suggests a transform."
        + " Each censored value is one draw from the model, given its bound."
        * bool(fit.bounds),
        panels=[
            *(
                LinePanel(
                    series=[], cloud=Cloud.of(x, white), x_label=name, y_label=label, reference=0.0
                )
                for name, x in against.items()
            ),
            LinePanel(
                series=[Series.of("normal", ends, ends)],
                cloud=Cloud.of(expected, np.sort(white)),
                x_label="normal quantile",
                y_label=label,
            ),
        ],
    )


def present(result: Result[MixedModelDetails], options: MixedModelOptions) -> Presentation:
    details = result.details
    return Presentation(
        figures=[_means_figure(details, result.variables), *details.figures],
        tables=[table for table in _tables(details, result.variables) if table.rows],
        methods=" ".join(_methods(result, options)),
    )


def _series(label: str, rows: Sequence[ModelMean | AnyEffect]) -> Series:
    return Series(
        label=label,
        x=[row.time or 0.0 for row in rows],
        y=[row.estimate for row in rows],
        lower=[row.lower for row in rows],
        upper=[row.upper for row in rows],
    )


def _means_figure(details: MixedModelDetails, names: Variables) -> Figure:
    means = [
        _series(group or "mean", [row for row in details.means if row.group == group])
        for group in dict.fromkeys(row.group for row in details.means)
    ]
    pairs: dict[str, list[AnyEffect]] = {}
    for row in details.contrasts:
        pairs.setdefault(f"{row.group} {'/' if names.link else '−'} {row.reference}", []).append(
            row
        )
    panels = [
        LinePanel(
            title="Adjusted means",
            series=means,
            x_label=names.time_label,
            y_label=names.mean_label,
            style="points",
            joined=True,
        )
    ]
    if pairs:
        panels.append(
            LinePanel(
                title="Ratios" if names.link else "Differences",
                series=[_series(*pair) for pair in list(pairs.items())[:MAX_DRAWN_PAIRS]],
                x_label=names.time_label,
                y_label=names.contrast_label,
                style="points",
                joined=True,
                log_y=bool(names.link),
                reference=float(bool(names.link)),
            )
        )
    more = f" The first {MAX_DRAWN_PAIRS} pairs are drawn." if len(pairs) > MAX_DRAWN_PAIRS else ""
    return Figure(
        title="What the model estimates",
        caption=f"Each bar is a {100 * (1 - details.alpha):g}% interval of its own. Other factors' "
        f"levels count alike, and numeric covariates stand at their means.{more}",
        panels=list(panels),
    )


def _tables(details: MixedModelDetails, names: Variables) -> Iterator[Grid]:
    has_sandwich = any(row.sandwich for row in details.coefficients)
    numbers = ["estimate", "SE", "df", "lower", "upper"]
    robust = ["sandwich lower", "sandwich upper", "sandwich p"] * has_sandwich

    of_link = f" Each SE is that of {names.linear_label}." if names.link else ""

    def values(row: ModelMean | AnyEffect | ModelCoefficient) -> list[float | None]:
        return [row.estimate, row.se, row.df, row.lower, row.upper]

    def beside(row: AnyEffect | ModelCoefficient) -> list[float | None]:
        found = getattr(row, "sandwich", None)
        return [found.lower, found.upper, found.p_value] if found else [None] * len(robust)

    yield Grid(
        title="The model's checks",
        header=["check", "result", "p", "adjusted p", "answer"],
        rows=[
            *([r.topic, r.status, r.p_value, r.p_adjusted, r.conclusion] for r in details.findings),
            *([r.topic, "not tested", None, None, r.reason] for r in details.skipped),
        ],
        strong=[k for k, row in enumerate(details.findings) if row.status == "failed"],
        lead=True,
    )
    yield Grid(
        title="The groups at each time",
        header=["comparison", *numbers, "p", "adjusted p", *robust],
        rows=[
            [r.label, *values(r), r.p_value, r.p_adjusted, *beside(r)] for r in details.contrasts
        ],
        note=f"The adjusted p-values allow for every row of this table.{of_link}",
        lead=True,
    )
    yield Grid(
        title="Adjusted means",
        header=["time", *filter(None, [names.group]), *numbers],
        rows=[
            [time_in_words(names, r.time, str), *([r.group] if names.group else []), *values(r)]
            for r in details.means
        ],
        note=of_link.strip(),
    )
    yield Grid(
        title="Tests of the terms",
        header=["term", "F", "df", "denominator df", "p", *robust[-1:]],
        rows=[
            [r.term, r.statistic, r.df, r.denominator_df, r.p_value, r.sandwich_p_value][
                : 5 + has_sandwich
            ]
            for r in details.terms
        ],
        note="Type III. A term that interacts with a number is tested where that number is zero.",
    )
    yield Grid(
        title="Coefficients",
        header=["term", *numbers, "p", *robust],
        rows=[[r.term, *values(r), r.p_value, *beside(r)] for r in details.coefficients],
        note=f"On the scale of {names.linear_label}." if names.link else "",
    )
    yield Grid(
        title="The covariance",
        header=["level", "parameter", "of", "value"],
        rows=[
            [
                r.level if r.group is None else f"{r.level}, {r.group}",
                r.kind,
                " and ".join(filter(None, [r.term, r.other])),
                r.value,
            ]
            for r in details.variances
        ],
        note=f"The restricted log likelihood is {details.log_likelihood or 0:,.3f}.",
    )


def _methods(result: Result[MixedModelDetails], options: MixedModelOptions) -> Iterator[str]:
    details, names = result.details, result.variables
    formula = details.formula.strip()
    formula = f"{names.response_term} {formula}" if formula.startswith("~") else formula
    if names.link:
        offset = f", with the logarithm of {names.exposure} as an offset" if names.exposure else ""
        yield (
            f"We fitted the model {formula} for {names.linear_label} by generalised "
            f"estimating equations (Liang and Zeger 1986){offset}. Effects are population "
            "averages, with sandwich standard errors."
        )
    else:
        yield f"We fitted the linear mixed model {formula} by restricted maximum likelihood."
    if result.answered_by and result.answered_by != details.formula:
        yield f"Since the data contradicted it, the effects are those of {result.answered_by}."
    if not names.link:
        yield VARIANCES[details.inference or "satterthwaite"]
    yield "Adjusted means weight factors' levels equally, and hold covariates at their means."
    if len(details.contrasts) > 1:
        yield "The groups' comparisons were adjusted by the method of Holm (1979)."
    if topics := [str(each.topic) for each in details.findings]:
        yield (
            f"We checked the model's {' and '.join(topics)} by scores against B-spline "
            f"alternatives, calibrated on up to {options.n_resamples:,} changes in the sign of "
            "each independent unit's score (Hemerik, Goeman and Finos 2020)."
        )
    if any(row.sandwich for row in details.coefficients) and details.inference != "sandwich":
        yield (
            "Since the covariance was in doubt, we also give sandwich intervals (Liang and Zeger "
            "1986), corrected for small samples."
        )
