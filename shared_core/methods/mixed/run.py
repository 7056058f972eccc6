"""`mixed-model`: fit the user's own model, compare its groups, and check it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from shared_core.base.errors import DataError, quoted
from shared_core.base.schema import Notice
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.data.families import gaussian_only
from shared_core.data.terms import Terms, Variable
from shared_core.formula.design import MAX_UNSTRUCTURED_VISITS
from shared_core.formula.grammar import backticked, parse_formula
from shared_core.formula.visits import MAX_VISITS, linear_visit
from shared_core.framework.cautions import few_clusters_notices
from shared_core.framework.citations import HEMERIK, HOLM, LIANG_ZEGER, SATTERTHWAITE
from shared_core.framework.method import Context, Method
from shared_core.framework.results import Finding
from shared_core.inference.contrasts import Contrasts
from shared_core.inference.effects import time_in_words
from shared_core.inference.fitted import MIN_CLUSTERS, FittedModel
from shared_core.inference.flips import signs_a_draw
from shared_core.inference.repair import Variance, ignored_unit, repairs
from shared_core.inference.vcov import Sandwich
from shared_core.methods.mixed import report, tables
from shared_core.methods.mixed.checks import NAME, Checks
from shared_core.methods.mixed.headline import Headline
from shared_core.methods.mixed.request import ModelRequest
from shared_core.methods.mixed.schema import MixedModelDetails, MixedModelOptions


def check(curves: Curves, options: MixedModelOptions) -> MixedModelOptions:
    """The defaults stay open, as a study meets other designs. The details give what was used."""
    design = ModelRequest.of(curves, options).design
    if options.inference == "satterthwaite":
        gaussian_only(curves, "Satterthwaite's method", "Leave inference out", "options.inference")
    if options.inference == "sandwich" and design.units.n_clusters < MIN_CLUSTERS:
        message = f"A sandwich needs {MIN_CLUSTERS} independent units. Leave inference out."
        raise DataError("too_few_clusters", message, "options.inference")
    return options


def analyse(
    curves: Curves, options: MixedModelOptions, context: Context
) -> Finding[MixedModelDetails]:
    request, alpha = ModelRequest.of(curves, options), context.alpha
    model = FittedModel.of(request.design)
    checks, contrasts = _checks(model, options, context), _as_asked(model, options)
    own = headline = Headline.of(request, contrasts, alpha)
    if options.inference == "auto":
        # The usual spline's misfit cancels in an average over the whole curve.
        is_bent = checks.failed("trend") and bool(options.formula or request.at is not None)
        found = repairs(model, covariance_failed=checks.failed("covariance"), trend_failed=is_bent)
        headline = own.repaired(request, found, alpha)
    if headline.repair and not options.formula:
        # Nobody asked for the usual model, so the repaired one simply takes its place.
        if headline.repair.model is not model:
            model = headline.repair.model
            checks = _checks(model, options, context)
        own, contrasts = headline, headline.repair.contrasts
    curves, test = model.design.curves, headline.test
    names, cautions = curves.variables, list(_variance_notices(model, checks))
    is_sandwich = isinstance(contrasts.vcov, Sandwich)
    sandwich = model.sandwich if cautions and not is_sandwich else None
    variance: Variance = "sandwich" if is_sandwich else "satterthwaite"
    if variance == "satterthwaite" and model.fit.bounds:
        variance = "observed-information"

    sentences = [] if model.converged else ["The fit did not converge, so do not rely on it."]
    sentences += [
        report.headline_in_words(request, headline, alpha),
        *report.checks_in_words(checks),
    ]
    design = (headline.repair.model if headline.repair else model).design
    if visit := linear_visit(design.formula.errors, design.fixed.matrix, design.frame):
        sentences.append(report.line_in_words(visit))
    count = model.n_covariance_parameters if model.is_gaussian else None
    details = MixedModelDetails(
        formula=model.design.formula.text,
        log_likelihood=model.log_likelihood if count else None,
        aic=2 * (count - model.log_likelihood) if count else None,
        n_covariance_parameters=count,
        converged=model.converged,
        at=request.at if test else None,
        inference=headline.repair.variance if headline.repair else variance,
        own_p_value=own.test.p_value if own is not headline and own.test else None,
        coefficients=tables.coefficient_rows(contrasts, sandwich, alpha),
        terms=tables.term_rows(contrasts, sandwich),
        means=list(tables.mean_rows(contrasts, request.times, alpha)),
        contrasts=tables.contrast_rows(contrasts, sandwich, request.times, alpha),
        variances=list(tables.variance_rows(model)),
        findings=checks.findings,
        alarms=sum(each.status == "failed" for each in checks.findings),
        alpha=alpha,
        skipped=checks.skipped,
        figures=[*checks.figures, *([report.residual_figure(model)] if count else [])],
    )
    notices = [*model.notices(), *cautions, *request.notices(), *checks.notices]
    if checks.failed("trend"):
        message = "The model's trend failed its check, so the means in its details may be biased."
        notices.append(Notice(code="trend_rejected", message=f"{message} Fit a richer trend."))
    if names.link:
        notices += few_clusters_notices(curves, alpha)
    if names.group and not test:
        notices.append(_no_comparison(curves, request.at))
    answer = headline.repair
    return Finding(
        statistic=test.statistic if test else None,
        p_value=test.p_value if test else None,
        conclusion=" ".join(sentences),
        details=details,
        effects=headline.effects,
        answered_by=answer.model.design.formula.text if answer and own is not headline else None,
        warnings=notices,
        curves=curves,
    )


def cost(curves: Curves, options: MixedModelOptions) -> float:
    try:
        formula = parse_formula(options.formula) if options.formula else None
    except DataError:
        formula = None
    kind, visits = formula.errors.kind if formula and formula.errors else None, len(curves.grid)
    free = min(visits, MAX_UNSTRUCTURED_VISITS if kind == "us" else 12)
    # Subjects who are seen at the same few visits share most of the work.
    rows = curves.n_rows * (0.12 if visits <= 12 else 0.45)
    fit = 0.03 + rows * (2e-5 + 2e-7 * free**2) + 2e-8 * free**5
    if kind not in (None, "sp_exp"):
        # Each curve needs a visits x visits derivative for each covariance parameter.
        side = min(visits, MAX_VISITS)
        parameters = 4 if kind in ("cs", "ar1") else side
        fit += (2e-8 if curves.filled_share == 1 else 7e-8) * curves.n_curves * side**2 * parameters
    if formula:
        fit += 6e-9 * curves.n_rows * _fixed_columns(formula.fixed, curves) ** 2
    flips = options.n_resamples * (1e-6 + 8e-9 * signs_a_draw(curves))
    return fit + options.checks * (0.05 + 3e-5 * rows + flips)


def _fixed_columns(terms: Terms, curves: Curves) -> int:
    """Return about how many columns the terms make, without building them."""

    def count(variable: Variable) -> int:
        found = curves.covariates.get(variable.column)
        if found and (found.levels or variable.function == "factor"):
            return len(found.levels or np.unique(found.values)) - 1
        return max(variable.size, 1)

    return sum(math.prod(map(count, product)) for product in terms.products)


def _checks(model: FittedModel, options: MixedModelOptions, context: Context) -> Checks:
    return Checks.of(model, options.n_resamples, context) if options.checks else Checks()


def _as_asked(model: FittedModel, options: MixedModelOptions) -> Contrasts:
    if options.inference == "sandwich":
        return replace(model.contrasts, vcov=Sandwich(model.design.units, model.fit))
    return model.contrasts


def _variance_notices(model: FittedModel, checks: Checks) -> Iterator[Notice]:
    """Yield the reasons to distrust the model's own standard errors."""
    design, names = model.design, model.design.curves.variables
    way = "Its details give sandwich intervals beside them."
    if design.units.n_clusters < MIN_CLUSTERS:
        way = "There are too few independent units for sandwich intervals."
    if checks.failed("covariance"):
        yield Notice(
            code="covariance_rejected",
            message="The model's covariance failed its check, so its own intervals and p-values "
            f"may be wrong. {way}",
        )
    if unit := ignored_unit(design):
        yield Notice(
            code="dependence_ignored",
            message=f"The formula has no random or error term for {quoted(unit)}, so its own "
            f"intervals and p-values take that column's rows as unrelated. {way} Or add "
            f"{quoted(f'(1 | {backticked(unit)})')}.",
        )
    if model.is_gaussian and not design.strata and model.diagnostics.spread_differs_by_terms():
        yield Notice(
            code="unequal_spread",
            message=f"The spread of {quoted(names.response_label)} differs with the group or a "
            f"covariate. The model's own intervals and p-values assume that it does not. {way}",
        )


def _no_comparison(curves: Curves, at: float | None) -> Notice:
    names = curves.variables
    when = "on average" if at is None else f"at {time_in_words(names, at)}"
    return Notice(
        code="groups_not_compared",
        message=f"The model gives the groups of {quoted(names.group)} one mean "
        f"{when}, so there is no p-value. Add that column to the formula, or "
        "choose another time with the option at.",
    )


METHOD = Method(
    name=NAME,
    question="Is my own mixed model adequate, and how far apart are the groups at each visit?",
    citations=(SATTERTHWAITE, HOLM, HEMERIK, LIANG_ZEGER),
    needs=Needs(
        group="optional", cluster="optional", covariates="optional", families=True, censored=True
    ),
    options=MixedModelOptions,
    details=MixedModelDetails,
    check=check,
    compute=analyse,
    cost=cost,
    present=report.present,
    example={"columns": {"group": "arm", "covariates": ["sleep"]}},
)
