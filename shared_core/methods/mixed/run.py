"""`mixed-model`: fit the user's own model, compare its groups, and check it."""

from dataclasses import replace

from shared_core.base.schema import Notice
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.formula.visits import linear_visit
from shared_core.framework.cautions import few_clusters_notices
from shared_core.framework.citations import (
    DUNNETT,
    HEMERIK,
    HOLM,
    KENWARD_ROGER,
    LIANG_ZEGER,
    SATTERTHWAITE,
)
from shared_core.framework.method import Context, Method
from shared_core.framework.results import Finding
from shared_core.inference.fitted import FittedModel
from shared_core.inference.repair import Variance, repairs
from shared_core.inference.vcov import Sandwich
from shared_core.methods.mixed import figures, report, tables, words
from shared_core.methods.mixed.checks import NAME, Checks
from shared_core.methods.mixed.cost import cost
from shared_core.methods.mixed.estimates import estimate_rows
from shared_core.methods.mixed.headline import Headline
from shared_core.methods.mixed.notices import no_comparison, variance_notices
from shared_core.methods.mixed.options import MixedModelOptions
from shared_core.methods.mixed.plan import AnalysisPlan
from shared_core.methods.mixed.schema import MixedModelDetails
from shared_core.methods.mixed.subgroups import subgroup_rows


def check(curves: Curves, options: MixedModelOptions) -> MixedModelOptions:
    """The defaults stay open, as a study meets other designs. The details give what was used."""
    AnalysisPlan.of(curves, options)
    return options


def analyse(
    curves: Curves, options: MixedModelOptions, context: Context
) -> Finding[MixedModelDetails]:
    plan = AnalysisPlan.of(curves, options)
    request, model = plan.request.fitted()
    plan, alpha = replace(plan, request=request), plan.hypothesis.interval_alpha(context.alpha)
    checks, contrasts = _checks(model, options, context), plan.as_asked(model)
    own = headline = Headline.of(plan, contrasts, alpha)
    if options.inference == "auto":
        # The usual spline's misfit cancels in an average over the whole curve.
        is_bent = checks.failed("trend") and bool(options.formula or request.at is not None)
        found = repairs(model, covariance_failed=checks.failed("covariance"), trend_failed=is_bent)
        headline = own.repaired(plan, found, alpha)
    if headline.repair and not options.formula:
        # Nobody asked for the usual model, so the repaired one simply takes its place.
        if headline.repair.model is not model:
            model = headline.repair.model
            checks = _checks(model, options, context)
        own, contrasts = headline, plan.weighted(headline.repair.contrasts)
    curves, test = model.design.curves, headline.test
    names, cautions = curves.variables, list(variance_notices(model, checks))
    is_sandwich = isinstance(contrasts.vcov, Sandwich)
    sandwich = (
        plan.weighted(model.sandwich) if cautions and not is_sandwich and model.sandwich else None
    )
    variance: Variance = "sandwich" if is_sandwich else "satterthwaite"
    variance = variance if options.inference == "auto" else options.inference
    if variance == "satterthwaite" and model.fit.bounds:
        variance = "observed-information"

    sentences = [] if model.converged else ["The fit did not converge, so do not rely on it."]
    sentences += [
        words.headline_in_words(plan, headline, context.alpha),
        *words.checks_in_words(checks),
    ]
    design = (headline.repair.model if headline.repair else model).design
    if visit := linear_visit(design.formula.errors, design.fixed.matrix, design.frame):
        sentences.append(words.line_in_words(visit))
    count = model.n_covariance_parameters if model.is_gaussian else None
    answering = headline.contrasts
    subgroups = [
        subgroup_rows(answering, headline.pairs, by, request.at, alpha) for by in plan.factors
    ]
    estimates = estimate_rows(
        replace(answering, rows=replace(answering.rows, well_seen=False)), plan.estimates, alpha
    )
    details = MixedModelDetails(
        formula=model.design.formula.text,
        log_likelihood=model.log_likelihood if count else None,
        aic=2 * (count - model.log_likelihood) if count else None,
        n_covariance_parameters=count,
        converged=model.converged,
        at=request.at if test else None,
        inference=headline.repair.variance if headline.repair else variance,
        own_p_value=own.test.p_value if own is not headline and own.test else None,
        confidence=1 - alpha,
        coefficients=tables.coefficient_rows(contrasts, sandwich, alpha),
        vcov=tables.coefficient_covariance(contrasts),
        terms=tables.term_rows(contrasts, sandwich),
        means=list(tables.mean_rows(contrasts, request.times, alpha)),
        contrasts=tables.contrast_rows(contrasts, sandwich, request.times, alpha),
        estimates=plan.adjusted(estimates),
        subgroups=[row for rows, _ in subgroups for row in rows],
        interactions=[interaction for _, interaction in subgroups],
        variances=list(tables.variance_rows(model)),
        findings=checks.findings,
        alarms=sum(each.status == "failed" for each in checks.findings),
        alpha=context.alpha,
        skipped=checks.skipped,
        figures=[*checks.figures, *([figures.residual_figure(model)] if count else [])],
    )
    notices = [*model.notices(), *cautions, *request.notices(), *checks.notices]
    if checks.failed("trend"):
        message = "The model's trend failed its check, so the means in its details may be biased."
        notices.append(Notice(code="trend_rejected", message=f"{message} Fit a richer trend."))
    if names.link:
        notices += few_clusters_notices(curves, context.alpha)
    if names.group and not test:
        notices.append(no_comparison(curves, request.at))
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


def _checks(model: FittedModel, options: MixedModelOptions, context: Context) -> Checks:
    return Checks.of(model, options.n_resamples, context) if options.checks else Checks()


METHOD = Method(
    name=NAME,
    question="Is my own mixed model adequate, and how far apart are the groups at each visit?",
    citations=(SATTERTHWAITE, KENWARD_ROGER, HOLM, DUNNETT, HEMERIK, LIANG_ZEGER),
    needs=Needs(
        group="optional",
        cluster="optional",
        covariates="optional",
        families=True,
        censored=True,
        min_times=1,
    ),
    options=MixedModelOptions,
    details=MixedModelDetails,
    check=check,
    compute=analyse,
    cost=cost,
    present=report.present,
    example={"columns": {"group": "arm", "covariates": ["sleep"]}},
)
