"""The quasi F-test of Xu, Shen, Yang and Shoptaw (2011), for visits on a common grid."""

from functools import partial

import numpy as np

from shared_core.base.errors import DataError
from shared_core.base.plots import Series
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.framework.cautions import Assumptions
from shared_core.framework.citations import XU_SHEN_YANG_SHOPTAW
from shared_core.framework.method import Context, Method, StandIn
from shared_core.framework.results import Finding
from shared_core.inference.curve_effects import column_weights
from shared_core.inference.multiplicity import holm
from shared_core.methods.covariates.effects import TermEffects
from shared_core.methods.covariates.hypotheses import (
    Hypothesis,
    TermTest,
    build_model,
    refuse_exact_fit,
    refuse_redundant_terms,
    with_tested,
)
from shared_core.methods.covariates.quasi_f_fit import INTERCEPT, FullFit, QuasiFOptions
from shared_core.methods.covariates.quasi_f_law import gap_patterns
from shared_core.methods.covariates.quasi_f_report import notices, present
from shared_core.methods.covariates.schema import CovariateScoreOptions, QuasiFDetails
from shared_core.methods.covariates.visits import (
    lay_out,
    pointwise_estimates,
)

LARGEST_SIDE = 2500
MAX_EIGENVECTOR_CELLS = 50_000_000
MAX_EXACT_SECONDS = 3600.0
MAX_PLOTTED_TIMES = 200


def _fit(curves: Curves, options: QuasiFOptions) -> FullFit:
    model = build_model(curves, options)
    return FullFit(model, lay_out(curves, model.columns.values, options.bin_width), options)


def _check(curves: Curves, options: QuasiFOptions) -> QuasiFOptions:
    fit = _fit(curves, options)
    _refuse_oversized(fit)

    def adds_something(hypothesis: Hypothesis) -> bool:
        basis, n_kept = fit.split(hypothesis)
        return bool(basis[:, :, n_kept:].any())

    refuse_redundant_terms(fit.model, adds_something)
    refuse_exact_fit(curves, fit.residuals * fit.scale)
    complete = int(fit.visits.seen.all(axis=0).sum())
    if options.missing == "complete" and complete <= fit.basis.shape[2]:
        raise DataError(
            "too_few_complete",
            f"Only {complete} subjects were seen at every time, too few to estimate the "
            'covariance. Set missing to "pairwise".',
            "options.missing",
        )
    return with_tested(curves, options)


def _refuse_oversized(fit: FullFit) -> None:
    if fit.is_fixed:
        return
    times, _, columns = fit.basis.shape
    patterns = len(gap_patterns(fit.visits.seen)[0])
    if times * columns > LARGEST_SIDE or patterns * times**2 > MAX_EIGENVECTOR_CELLS:
        raise DataError(
            "too_many_times",
            f"{times:,} times with {columns} columns and {patterns:,} patterns of gaps are too "
            "many for the quasi F-test. Merge times with bin_width, or use covariate-score.",
            "options.bin_width",
        )
    if fit.is_exact and fit.seconds(exact=True) > MAX_EXACT_SECONDS:
        raise DataError(
            "exact_too_slow",
            'Exact p-values would take over an hour. Set p_method to "auto", set term_table to '
            "false, or merge times with bin_width.",
            "options.p_method",
        )


def _compute(curves: Curves, options: QuasiFOptions, context: Context) -> Finding[QuasiFDetails]:
    fit = _fit(curves, options)
    model, visits = fit.model, fit.visits
    hypotheses = [*model.hypotheses, *([None] if fit.has_intercept_row else [])]
    tests = []
    for done, hypothesis in enumerate(hypotheses):
        context.progress(done, len(hypotheses))
        tests.append(fit.test(hypothesis, partial(context.progress, done, len(hypotheses))))
    # Only the intercept can add nothing: `check` refuses any term that does.
    found = [test for test in tests if test is not None]
    main, rows = found[0], [found[index] for index in model.table.values()]
    adjusted = holm([row.p_value for row in rows])
    terms = found[len(model.hypotheses) :] + [
        row.model_copy(update={"term": term, "p_holm": p_holm})
        for term, row, p_holm in zip(model.table, rows, adjusted, strict=True)
    ]

    shown = np.unique(np.linspace(0, len(visits.times) - 1, MAX_PLOTTED_TIMES).round().astype(int))
    weights = np.vstack([np.eye(1, 1 + len(model.columns.labels)), column_weights(model.columns)])
    estimates, margins = pointwise_estimates(visits, weights, 1 - context.alpha)
    intercept, *series = (
        Series.of(label, visits.times[shown], estimates[shown, index], margins[shown, index])
        for index, label in enumerate((INTERCEPT, *model.columns.labels))
    )
    excess = main.statistic * main.df_tested / fit.df_residual
    effects = TermEffects(visits.binned, model).averages(context.alpha)
    return Finding(
        statistic=main.statistic,
        p_value=main.p_value,
        conclusion=model.conclusion(curves, main.p_value, context.alpha, effects),
        effects=effects,
        details=QuasiFDetails(
            **main.model_dump(exclude=set(TermTest.model_fields)),
            p_method="three-moment" if main.p_exact is None else "exact",
            df_residual=fit.df_residual,
            partial_r_squared=excess / (1 + excess),
            times=len(visits.times),
            merged_rows=visits.merged_rows,
            terms=terms,
            intercept=intercept,
            effects=series,
            level=1 - context.alpha,
        ),
        warnings=[*model.warnings, *visits.warnings, *notices(fit, found)],
        curves=visits.curves,
    )


def _cost(curves: Curves, options: QuasiFOptions) -> float:
    fit = _fit(curves, options)
    # `seconds` errs on the long side, since it decides when to give up the exact p-value.
    return 0.02 + 2e-6 * curves.n_rows + fit.seconds(fit.is_exact) / 4


def _for_score(curves: Curves, options: QuasiFOptions) -> dict[str, object]:
    n_basis = min(CovariateScoreOptions().n_basis, len(curves.grid))
    hypothesis = options.model_dump(include={"tested", "reduced"})
    return hypothesis | {"term_table": False, "n_basis": n_basis}


METHOD = Method(
    name="covariate-quasi-f",
    question="At shared visit times, is a covariate related to the response, given the others?",
    citations=(XU_SHEN_YANG_SHOPTAW,),
    # The design is checked here and not by `Needs`, because `bin_width` can make it common.
    needs=Needs(covariates="required", replicates=False, min_times=1),
    options=QuasiFOptions,
    details=QuasiFDetails,
    check=_check,
    compute=_compute,
    cost=_cost,
    present=present,
    example={"columns": {"covariates": ["arm", "sleep"]}, "options": {"tested": ["sleep"]}},
    assumes=lambda _: Assumptions("covariate-score", "terms"),
    stand_in=StandIn(
        "covariate-score",
        "the score test of Ghosal and Maity (2018), under a flexible covariance and with sign "
        "flips (Hemerik, Goeman and Finos 2020)",
        _for_score,
    ),
)
