"""`covariate-lme`: the usual mixed model's Wald test, to compare the quasi F-test with."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from shared_core.base.errors import DataError, quoted
from shared_core.data.columns import Needs
from shared_core.data.curves import Curves
from shared_core.framework.cautions import Assumptions
from shared_core.framework.citations import XU_SHEN_YANG_SHOPTAW
from shared_core.framework.method import Context, Method
from shared_core.framework.results import Finding
from shared_core.inference.effects import effects_of, with_holm
from shared_core.inference.vcov import Asymptotic
from shared_core.methods.covariates.hypotheses import (
    Hypothesis,
    Model,
    build_model,
    refuse_exact_fit,
    with_tested,
)
from shared_core.methods.covariates.lme_report import notices, present
from shared_core.methods.covariates.schema import (
    CovariateLmeCoefficient,
    CovariateLmeDetails,
    CovariateLmeOptions,
)
from shared_core.model.covariance.structures import polynomial
from shared_core.model.covariates import refuse_collinear
from shared_core.model.fit import EXACT, fit_model
from shared_core.model.orthonormal import lies_in_span, orthonormal_basis
from shared_core.model.span import Span
from shared_core.model.splines import polynomial_columns


def _model(curves: Curves, options: CovariateLmeOptions) -> Model:
    trend = polynomial_columns(curves.scaled_time, 2)
    model = build_model(curves, options, lambda values: lies_in_span(values, trend))
    refuse_collinear(model.columns, trend, "the linear trend in time")
    return model


def _check(curves: Curves, options: CovariateLmeOptions) -> CovariateLmeOptions:
    columns = _model(curves, options).columns.values
    if curves.n_rows == curves.n_curves:
        raise DataError(
            "no_repeats",
            f"Every {quoted(curves.variables.subject)} has one row, so a random intercept cannot "
            "be told from noise. Check the subject column, or use covariate-score.",
            "columns.subject",
        )
    basis = orthonormal_basis(np.hstack([polynomial_columns(curves.scaled_time, 2), columns]))
    refuse_exact_fit(curves, curves.response - basis @ (curves.response @ basis))
    return with_tested(curves, options)


def _compute(
    curves: Curves, options: CovariateLmeOptions, context: Context
) -> Finding[CovariateLmeDetails]:
    model = _model(curves, options)
    raw = np.column_stack([curves.time, model.columns.values])
    means, ones = raw.mean(axis=0), np.ones((curves.n_rows, 1))
    # The fit is on orthonormal columns and a unit response; `back` restores the user's units.
    basis, triangle = np.linalg.qr(np.hstack([ones, raw - means]))
    mean = Span(basis, np.eye(basis.shape[1]))
    fit = fit_model(curves.response, mean, polynomial(curves, 1), reml=True, tolerance=EXACT)
    coefficients = mean.coordinates(curves.response / fit.scale - fit.residuals)
    back = np.linalg.inv(triangle)
    back[0] -= means @ back[1:]
    root, covariance = np.linalg.inv(fit.vcov_factor), fit.structure.effects

    def wald(hypothesis: Hypothesis) -> float:
        kept = np.hstack([triangle[:, :2], triangle[:, 2:] @ hypothesis.kept])
        null, fitted = np.linalg.qr(root @ kept)[0], root @ coefficients
        return float(np.sum((fitted - null @ (fitted @ null)) ** 2))

    statistics = [wald(hypothesis) for hypothesis in model.hypotheses]
    degrees = [hypothesis.tested.shape[1] for hypothesis in model.hypotheses]
    p_values = chdtrc(degrees, statistics).tolist()
    vcov = Asymptotic(curves, fit)
    found = vcov.estimates(back)
    estimates, errors, margins = found.values, found.se, found.margins(context.alpha)
    labels = ("(Intercept)", curves.variables.time, *model.columns.labels)
    deviation = fit.scale * float(np.sqrt(np.mean(fit.residuals**2)))
    rows = np.reshape([row[1:] @ back[2:] for row, _ in model.contrasts], (-1, len(back)))
    namings = [replace(n, deviation=deviation * (n.deviation or 1)) for _, n in model.contrasts]
    effects = with_holm(effects_of(curves.variables, vcov.estimates(rows), namings, context.alpha))
    return Finding(
        statistic=statistics[0],
        p_value=p_values[0],
        conclusion=model.conclusion(curves, p_values[0], context.alpha, effects),
        effects=effects,
        details=CovariateLmeDetails(
            df=degrees[0],
            coefficients=[
                CovariateLmeCoefficient(
                    label=label, estimate=b, standard_error=se, lower=b - margin, upper=b + margin
                )
                for label, b, se, margin in zip(labels, estimates, errors, margins, strict=True)
            ],
            intercept_variance=(covariance.loadings[0, 0] * fit.scale) ** 2,
            noise_variance=covariance.noise[0] * fit.scale**2,
            terms=model.term_tests(statistics, p_values),
            time_range=(curves.grid[0], curves.grid[-1]),
            level=1 - context.alpha,
        ),
        warnings=[*model.warnings, *notices(curves)],
    )


METHOD = Method(
    name="covariate-lme",
    question="In a random-intercept model, does a covariate have a constant effect?",
    citations=(XU_SHEN_YANG_SHOPTAW,),
    needs=Needs(covariates="required"),
    options=CovariateLmeOptions,
    details=CovariateLmeDetails,
    check=_check,
    compute=_compute,
    cost=lambda curves, _: 0.01 + 3e-7 * curves.n_rows * (2 + len(curves.terms)),
    present=present,
    example={"columns": {"covariates": ["arm", "sleep"]}, "options": {"tested": ["sleep"]}},
    assumes=lambda _: Assumptions("covariate-score", "terms"),
)
