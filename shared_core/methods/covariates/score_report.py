"""The words and figures of `covariate-score`."""

from shared_core.base.plots import Presentation, null_distribution
from shared_core.base.schema import Notice
from shared_core.framework.cautions import (
    curves_in_words,
    fit_in_words,
    flips_in_words,
    published_notice,
)
from shared_core.framework.results import Result
from shared_core.methods.covariates.figures import (
    denoising_sentence,
    effects_figure,
    holm_sentence,
    terms_tables,
)
from shared_core.methods.covariates.schema import CovariateScoreDetails, CovariateScoreOptions
from shared_core.methods.covariates.spline_model import (
    SplineModel,
)


def notices(spline: SplineModel, alpha: float, *, is_robust: bool) -> list[Notice]:
    if is_robust:
        return [*spline.notices(), *spline.sign_flip_notices(alpha, 2)]
    assumption = (
        f"that {spline.n_basis} splines describe the mean curve, and that the errors are normal "
        "curves of a few smooth components plus independent noise"
    )
    return [*spline.notices(), published_notice(assumption)]


def present(result: Result[CovariateScoreDetails], options: CovariateScoreOptions) -> Presentation:
    details = result.details
    figures = [effects_figure(result, details.effects, details.level)]
    if parts := details.parts:
        figures.append(
            null_distribution(parts.null_quadratic_forms, parts.quadratic_form, "score statistic")
        )
        how = (
            f"{fit_in_words(result.variables)} The score's sum of squares, its quadratic form in "
            "the inverse information, and tests of straight-line and constant effects were "
            "combined by "
            "their least p-value, with a small share of the significance level given to the size "
            "of the estimated effects. They were calibrated by "
            f"{flips_in_words(result, options.n_resamples)} (Hemerik, Goeman and Finos 2020), "
            "corrected for the leverage of the other terms."
        )
    else:
        how = (
            "The errors' covariance came from functional principal components that explain "
            f"{options.pve:.0%} of their smooth variance, and the one-sided statistic was referred "
            "to its weighted chi-square law."
        )
    return Presentation(
        figures=figures,
        tables=terms_tables(details.terms, "Score statistic" if parts else "T"),
        methods=f"We fitted a concurrent linear model of {result.variables.linear_label} with "
        f"{details.n_basis} B-splines for each coefficient curve, and applied the score test of "
        f"Ghosal and Maity (2018). {how} The reported curves were "
        f"{curves_in_words(result.variables, details.estimator)}"
        f"{denoising_sentence(details.denoised)}"
        f"{holm_sentence(details.terms)}",
    )
