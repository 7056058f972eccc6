"""The tables and the methods paragraph of `mixed-model`."""

from collections.abc import Iterator, Sequence

from shared_core.base.plots import Grid, Presentation
from shared_core.data.curves import Variables
from shared_core.framework.results import Result
from shared_core.inference.effects import (
    AnyEffect,
    time_in_words,
)
from shared_core.methods.mixed.figures import (
    means_figure,
    subgroups_figure,
)
from shared_core.methods.mixed.options import MixedModelOptions
from shared_core.methods.mixed.schema import (
    MixedModelDetails,
    ModelCoefficient,
    ModelMean,
    SubgroupEffect,
)
from shared_core.methods.mixed.visit_table import visit_table

VARIANCES = {
    "satterthwaite": "The effects have the degrees of freedom of Satterthwaite (1946).",
    "kenward-roger": "The standard errors and degrees of freedom are those of Kenward and Roger "
    "(1997), in the linear form.",
    "observed-information": "Since the means rest on the fitted covariance, the effects' standard "
    "errors come from the observed information (Kenward and Molenberghs 1998), with the degrees of "
    "freedom of Satterthwaite (1946).",
    "sandwich": "The effects have jackknife sandwich errors, with the degrees of freedom of Bell "
    "and McCaffrey (2002).",
}


def present(result: Result[MixedModelDetails], options: MixedModelOptions) -> Presentation:
    details, names = result.details, result.variables
    forest = [subgroups_figure(details, result.effects, names)] if details.subgroups else []
    return Presentation(
        figures=[means_figure(details, names, options.weights), *forest, *details.figures],
        tables=[table for table in _tables(details, names) if table.rows],
        methods=" ".join(_methods(result, options)),
    )


def _tables(details: MixedModelDetails, names: Variables) -> Iterator[Grid]:
    has_sandwich = any(row.sandwich for row in details.coefficients)
    numbers = ["estimate", "SE", "df", "lower", "upper"]
    robust = ["sandwich lower", "sandwich upper", "sandwich p"] * has_sandwich

    of_link = f" Each SE is that of {names.linear_label}." if names.link else ""

    def values(
        row: ModelMean | AnyEffect | ModelCoefficient | SubgroupEffect,
    ) -> list[float | None]:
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
    yield visit_table(details, names)
    of_ratios = ["ratio", "ratio, lower", "ratio, upper"] * (names.transform == "log")

    def ratio(row: AnyEffect | SubgroupEffect) -> list[float | None]:
        return list(dict(row.ratio).values()) if row.ratio else [None] * len(of_ratios)

    yield Grid(
        title="Planned estimates",
        header=["label", *numbers, *of_ratios, "p", "adjusted p"],
        rows=[[r.label, *values(r), *ratio(r), r.p_value, r.p_adjusted] for r in details.estimates],
        note=f"{_reasons(details.estimates)}{of_link}".strip(),
        lead=True,
    )
    tests = {each.by: each.p_value for each in details.interactions}
    yield Grid(
        title="Subgroups",
        header=["factor", "level", "comparison", "n", *numbers, *of_ratios, "p (interaction)"],
        rows=[
            [r.by, r.level, r.label, r.subjects, *values(r), *ratio(r), tests[r.by]]
            for r in details.subgroups
        ],
        note=f"{_reasons(details.subgroups)}{of_link}".strip(),
        lead=True,
    )
    yield Grid(
        title="The groups at each time",
        header=["comparison", *numbers, "p", "adjusted p", *robust],
        rows=[
            [r.label, *values(r), r.p_value, r.p_adjusted, *beside(r)] for r in details.contrasts
        ],
        note=f"The adjusted p-values allow for every row of this table.{of_link}",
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


def _reasons(rows: Sequence[AnyEffect | SubgroupEffect]) -> str:
    return " ".join(dict.fromkeys(filter(None, (getattr(row, "reason", None) for row in rows))))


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
    if any(each.code == "fallback_used" for each in result.warnings):
        yield "Its error structure was the first in a stated order that could be fitted."
    how = "equally" if options.weights == "equal" else "by their frequencies"
    yield f"Adjusted means weight factors' levels {how}, and hold covariates at their means."
    if stated := [each.null_hypothesis for each in result.effects if each.null_hypothesis]:
        sided = "two-sided" if options.alternative == "two-sided" else "one-sided"
        yield f"We tested H0: {'; '.join(stated)} at a {sided} alpha of {details.alpha:g}."
    if options.adjust == "dunnett":
        yield "The comparisons with the reference were adjusted by the method of Dunnett (1955)."
    if len(details.contrasts) > 1:
        yield "The comparisons over all times were adjusted by the method of Holm (1979)."
    for each in details.interactions:
        yield f"The subgroups of {each.by} come from the model {each.formula}."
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
