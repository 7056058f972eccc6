"""The questions about a model's shapes: is its trend enough, and is its covariance?"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

from shared_core.base.arrays import Matrix
from shared_core.base.errors import DataError, quoted
from shared_core.checkup.component_tests import (
    Answer,
    ComponentTest,
    Question,
    by_check,
    by_method,
    p_value_only,
    with_steps,
)
from shared_core.checkup.formulas import CovarianceShape, Formulas, Mean
from shared_core.checkup.roles import Roles
from shared_core.checkup.schema import DEGREES, TrendShape
from shared_core.framework.method import AnyMethod, Context
from shared_core.framework.results import Finding
from shared_core.inference.fitted import FittedModel
from shared_core.inference.flips import Flips
from shared_core.inference.p_values import resampling_p_value
from shared_core.methods.covariance import score as covariance_score
from shared_core.methods.mixed.checks import NAME as MIXED_MODEL
from shared_core.methods.mixed.covariance_check import check_covariance
from shared_core.methods.mixed.trend_check import check_trend
from shared_core.methods.trend import cusum, gof, sizer
from shared_core.methods.trend.departure import Departure
from shared_core.methods.trend.options import TrendOptions
from shared_core.methods.trend.schema import SizerDetails

COVARIANCE_KEY, TREND_KEY = 0, 1
POLYNOMIALS: tuple[TrendShape, ...] = ("linear", "quadratic", "cubic")


def shape_questions(formulas: Formulas, n_resamples: int) -> list[Question]:
    """Return the trend's and the covariance's. A polynomial through every visit needs no test."""
    roles = formulas.roles
    n_degrees = min(max(len(roles.curves.grid) - 2, 1), len(POLYNOMIALS))
    is_censored = roles.curves.censoring is not None
    trend = partial(_censored_trend, formulas) if is_censored else partial(_trend, roles)
    return [
        Question("trend", TREND_KEY, n_degrees, partial(trend, n_resamples)),
        Question("covariance", COVARIANCE_KEY, 1, lambda _: _covariance(formulas, n_resamples)),
    ]


def formula_questions(formulas: Formulas, formula: str, n_resamples: int) -> list[Question]:
    """Return the same two, asked of the user's own model."""
    model, question = partial(formulas.converged, formula), "Is your model's {} enough?"
    by_mean = by_check(check_trend, model, n_resamples)
    by_spread = covariance_check(formulas, model, n_resamples)
    trend = ComponentTest(MIXED_MODEL, question.format("trend"), by_mean, "No")
    covariance = ComponentTest(MIXED_MODEL, question.format("covariance"), by_spread, "No")
    return [
        Question("trend", TREND_KEY, 1, lambda _: [trend]),
        Question("covariance", COVARIANCE_KEY, 1, lambda _: [covariance]),
    ]


def covariance_check(
    formulas: Formulas, model: Callable[[], FittedModel], n_resamples: int
) -> Callable[[Context], Answer]:
    """Return the run of a model's own check, which is refused where it would mislead."""

    def checkable() -> FittedModel:
        if formulas.roles.has_three_levels:
            raise DataError(
                "unsupported_formula",
                "Subjects have several curves and lie in clusters, which is one level more than a "
                "formula can hold.",
            )
        return model()

    return by_check(check_covariance, checkable, n_resamples)


def _covariance(formulas: Formulas, n_resamples: int) -> list[ComponentTest]:
    """The score test is the more powerful, and leaves the noise free to change over time."""
    roles, usual = formulas.roles, formulas.usual_covariance
    names = roles.curves.variables
    question = f"Is {usual.name} for each {quoted(names.subject)} enough?"
    if names.link:
        return [ComponentTest(covariance_score.METHOD.name, question, _no_covariance)]
    model = partial(formulas.converged, formulas.text(formulas.wide_mean, usual))
    by_model = ComponentTest(
        MIXED_MODEL,
        f"Is {usual.name} enough with noise of one size at all times?",
        covariance_check(formulas, model, n_resamples),
        "No",
    )
    if roles.curves.censoring is not None:
        return [by_model]
    by_score = by_method(
        covariance_score.METHOD,
        roles.for_covariance,
        may_stop=True,
        null=usual.random,
        suggest=False,
        n_resamples=n_resamples,
    )
    departs = f"No: the covariance departs from that of {usual.name}"
    return [ComponentTest(covariance_score.METHOD.name, question, by_score, departs), by_model]


def _no_covariance(_: Context) -> Answer:
    raise DataError(
        "family_unsupported",
        "Gaussian random effects have no meaning for a binary or count response. The other tests, "
        "and the model's sandwich intervals, hold under any covariance.",
    )


def _trend(roles: Roles, n_resamples: int, step: int) -> list[ComponentTest]:
    shape, names = POLYNOMIALS[step], roles.curves.variables
    scale = f" on the scale of {names.link}" if names.link else ""
    trend = f"{shape} trend in {quoted(names.time)}{scale}"
    curves = cache(partial(roles.for_trend, DEGREES[shape]))
    has_slopes = roles.has_slopes and not names.link
    model = TrendOptions(degree=DEGREES[shape], random="slope" if has_slopes else "intercept")
    fitted = cache(lambda: Departure.of(curves(), model))

    def on_one_fit(
        method: AnyMethod, prepare: Callable[..., Any], **more: Any
    ) -> Callable[[Context], Answer]:
        shared = with_steps(method, prepare=lambda *given: prepare(*given, fitted()))
        return by_method(shared, curves, n_resamples=n_resamples, **model.model_dump(), **more)

    if names.link:
        name, overall = cusum.METHOD.name, on_one_fit(cusum.METHOD, cusum.prepare)
    else:
        method = LATER_GOF if step else gof.METHOD
        name, overall = method.name, on_one_fit(method, gof.prepare, sensitivity=False)
    # Unlike SiZer, this test also looks along each covariate.
    other = ", or a covariate's effect is not the one assumed" if roles.covariates else ""
    beside = ", with the covariates' effects," if roles.covariates else ""
    departs = f"No: the mean departs from a {shape} trend{other}"
    return [
        ComponentTest(name, f"Is a {trend}{beside} enough?", overall, departs),
        ComponentTest(
            SIZER.name,
            f"Does a {trend} miss a rise, a fall or a bend?",
            on_one_fit(SIZER, sizer.prepare),
            "Yes",
            "The maps give no clear evidence of one",
        ),
    ]


def _censored_trend(formulas: Formulas, n_resamples: int, step: int) -> list[ComponentTest]:
    """The papers' tests of a trend take no bounds, and the model's own check does."""
    roles, shape = formulas.roles, POLYNOMIALS[step]
    text = formulas.text(Mean(shape, roles.crossed), CovarianceShape("intercept"))
    run = by_check(check_trend, partial(formulas.unfitted, text), n_resamples)
    question = f"Is a {shape} trend in {quoted(roles.curves.variables.time)} enough?"
    return [ComponentTest(MIXED_MODEL, question, run, "No")]


def _sizer_with_p_value(
    prepared: sizer.Prepared, draws: Matrix, alpha: float
) -> Finding[SizerDetails]:
    """Add the least level at which a feature is firm, so that SiZer is adjusted like the rest."""
    flips, largest = prepared.space.flips, float(abs(prepared.space.z).max())
    p_value = resampling_p_value(largest, flips.null(draws).max(axis=1))
    finding = sizer.finish(prepared, draws, alpha)
    return replace(finding, p_value=p_value, p_value_se=flips.error(p_value))


def _read_gof(prepared: gof.Prepared, draws: Matrix) -> tuple[float, float]:
    flips = prepared.calibrator
    assert isinstance(flips, Flips)
    p_value = resampling_p_value(flips.observed[0], flips.null(draws)[:, 0])
    return p_value, flips.error(p_value)


# The line's test has given the figure, and its warnings hold for any degree.
LATER_GOF = p_value_only(gof.METHOD, _read_gof)
SIZER = with_steps(sizer.METHOD, finish=_sizer_with_p_value)
