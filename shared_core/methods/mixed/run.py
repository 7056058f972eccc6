"""`mixed-model`: fit the user's own model, compare its groups, and check it."""

from collections.abc import Iterator
from dataclasses import replace

from shared_core.base.errors import DataError, quoted
from shared_core.base.schema import Notice
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.formula.design import MAX_UNSTRUCTURED_VISITS, Design
from shared_core.formula.grammar import backticked, parse_formula
from shared_core.formula.visits import MAX_VISITS, linear_visit
from shared_core.framework.cautions import few_clusters_notices
from shared_core.framework.citations import HEMERIK, HOLM, LIANG_ZEGER, SATTERTHWAITE
from shared_core.framework.method import Context, Method
from shared_core.framework.results import Finding
from shared_core.inference.diagnostics import Diagnostics
from shared_core.inference.effects import time_in_words
from shared_core.inference.fitted import FittedModel
from shared_core.inference.flips import signs_a_draw
from shared_core.methods.mixed import report, tables
from shared_core.methods.mixed.checks import NAME, Checks
from shared_core.methods.mixed.request import ModelRequest
from shared_core.methods.mixed.schema import MixedModelDetails, MixedModelOptions


def check(curves: Curves, options: MixedModelOptions) -> MixedModelOptions:
    """The defaults stay open, as a study meets other designs. The details give what was used."""
    ModelRequest.of(curves, options)
    return options


def analyse(
    curves: Curves, options: MixedModelOptions, context: Context
) -> Finding[MixedModelDetails]:
    question, alpha = ModelRequest.of(curves, options), context.alpha
    model = FittedModel.of(question.design)
    curves, estimates, at = model.design.curves, model.contrasts, question.at
    names = curves.variables
    checks = Checks.of(model, options.n_resamples, context) if options.checks else Checks()
    cautions = list(_variance_notices(model, checks))
    sandwich = bool(cautions) and estimates.vcov.has_sandwich

    joint, pairs = estimates.groups_test(at), estimates.contrasts([at], alpha)
    covariates = estimates.covariate_effects(alpha)
    change = [] if joint else estimates.change(question.times[0], at, alpha)
    sentences = [] if model.converged else ["The fit did not converge, so do not rely on it."]
    if joint:
        sentences.append(report.groups_in_words(names, pairs, joint, at, alpha))
    else:
        sentences.append(report.without_groups_in_words(names, change, covariates, alpha))
    design = model.design
    if visit := linear_visit(design.formula.errors, design.fixed.matrix, design.frame):
        sentences.append(report.line_in_words(visit))
    sentences += report.checks_in_words(checks)
    if sandwich and (robust := estimates.groups_test(at, sandwich=True)):
        robust_pairs = estimates.contrasts([at], alpha, sandwich=True)
        sentences.append(report.sandwich_in_words(robust_pairs, robust))

    count = model.n_covariance_parameters if model.is_gaussian else None
    details = MixedModelDetails(
        formula=model.design.formula.text,
        log_likelihood=model.log_likelihood if count else None,
        aic=2 * (count - model.log_likelihood) if count else None,
        n_covariance_parameters=count,
        converged=model.converged,
        at=at if joint else None,
        coefficients=tables.coefficient_rows(model, alpha, sandwich),
        terms=tables.term_rows(model, sandwich),
        means=list(tables.mean_rows(model, question.times, alpha)),
        contrasts=tables.contrast_rows(model, question.times, alpha, sandwich),
        variances=list(tables.variance_rows(model)),
        findings=checks.findings,
        alarms=sum(each.status == "failed" for each in checks.findings),
        alpha=alpha,
        skipped=checks.skipped,
        figures=[*checks.figures, *([report.residual_figure(model)] if count else [])],
    )
    notices = [*model.notices(), *cautions, *question.notices(), *checks.notices]
    if checks.failed("trend"):
        message = "The model's trend failed its check, so its means and differences may be biased."
        notices.append(Notice(code="trend_rejected", message=f"{message} Fit a richer trend."))
    if names.link:
        notices += few_clusters_notices(curves, alpha)
    if names.group and not joint:
        notices.append(_no_comparison(curves, at))
    return Finding(
        statistic=joint.statistic if joint else None,
        p_value=joint.p_value if joint else None,
        conclusion=" ".join(sentences),
        details=details,
        effects=[*pairs, *change, *covariates],
        warnings=notices,
        curves=curves,
    )


def cost(curves: Curves, options: MixedModelOptions) -> float:
    try:
        errors = parse_formula(options.formula).errors if options.formula else None
    except DataError:
        errors = None
    kind, visits = errors.kind if errors else None, len(curves.grid)
    free = min(visits, MAX_UNSTRUCTURED_VISITS if kind == "us" else 12)
    # Subjects who are seen at the same few visits share most of the work.
    rows = curves.n_rows * (0.12 if visits <= 12 else 0.45)
    fit = 0.03 + rows * (2e-5 + 2e-7 * free**2) + 2e-7 * free**5
    if kind not in (None, "sp_exp"):
        fit += 1.5e-6 * curves.n_curves * min(visits, MAX_VISITS) ** 2
    flips = options.n_resamples * (1e-6 + 8e-9 * signs_a_draw(curves))
    return fit + options.checks * (0.05 + 3e-5 * rows + flips)


def _variance_notices(model: FittedModel, checks: Checks) -> Iterator[Notice]:
    """Yield the reasons to distrust the model's own standard errors."""
    design, names = model.design, model.design.curves.variables
    way = "Prefer the sandwich intervals that are given beside them."
    if not model.contrasts.vcov.has_sandwich:
        way = "There are too few independent units for sandwich intervals."
    if checks.failed("covariance"):
        yield Notice(
            code="covariance_rejected",
            message="The model's covariance failed its check, so its own intervals and p-values "
            f"may be wrong. {way} If subjects drop out, the estimates too need a better model.",
        )
    columns = {design.frame.resolved(each.column) for each in design.formula.fixed.variables}
    if model.is_gaussian and (unit := _ignored_unit(design)) and unit not in columns:
        yield Notice(
            code="dependence_ignored",
            message=f"The formula has no random or error term for {quoted(unit)}, so its own "
            f"intervals and p-values take that column's rows as unrelated. {way} Or add "
            f"{quoted(f'(1 | {backticked(unit)})')}.",
        )
    others = columns - {names.time, names.group}
    kept = {name: each for name, each in design.curves.covariates.items() if name in others}
    if (
        model.is_gaussian
        and Diagnostics(replace(design.curves, covariates=kept)).spread_differs_by_terms()
    ):
        yield Notice(
            code="unequal_spread",
            message=f"The spread of {quoted(names.response_label)} differs with the group or a "
            f"covariate. The model's own intervals and p-values assume that it does not. {way}",
        )


def _ignored_unit(design: Design) -> str | None:
    """Return the subject's or the cluster's column, if the covariance does not link its rows."""
    units, names, formula = design.units, design.curves.variables, design.formula
    own = [each for each in formula.groupings if each not in design.nesting.outer]
    if not own and units.sizes.max() > 1:
        return names.subject
    outer = design.nesting.outer_of_curve
    linked = units.n_curves if outer is None else int(outer[-1]) + 1
    return names.cluster or names.subject if linked > units.n_clusters else None


def _no_comparison(curves: Curves, at: float) -> Notice:
    names = curves.variables
    return Notice(
        code="groups_not_compared",
        message=f"The model gives the groups of {quoted(names.group)} one mean at "
        f"{time_in_words(names, at)}, so there is no p-value. Add that column to the formula, or "
        "choose another time with the option at.",
    )


METHOD = Method(
    name=NAME,
    question="Is my own mixed model adequate, and how far apart are the groups at each visit?",
    citations=(SATTERTHWAITE, HOLM, HEMERIK, LIANG_ZEGER),
    needs=Needs(group="optional", cluster="optional", covariates="optional", families=True),
    options=MixedModelOptions,
    details=MixedModelDetails,
    check=check,
    compute=analyse,
    cost=cost,
    present=report.present,
    example={"columns": {"group": "arm", "covariates": ["sleep"]}},
)
