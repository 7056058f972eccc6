"""The words and figures of `covariate-bootstrap-f`."""

from shared_core.base.plots import Presentation, null_distribution
from shared_core.framework.cautions import curves_in_words, flips_in_words
from shared_core.framework.results import Result
from shared_core.methods.covariates.figures import (
    denoising_sentence,
    effects_figure,
    holm_sentence,
    terms_tables,
)
from shared_core.methods.covariates.schema import BootstrapFDetails, BootstrapFOptions

STATISTIC = "(RSS₀ − RSS₁) / RSS₁"


def present(result: Result[BootstrapFDetails], options: BootstrapFOptions) -> Presentation:
    details = result.details
    return Presentation(
        figures=[
            effects_figure(result, details.effects, details.level),
            null_distribution(details.null_statistics, result.statistic or 0.0, STATISTIC),
        ],
        tables=terms_tables(details.terms, STATISTIC),
        methods=f"We fitted nested concurrent linear models of {result.variables.response_label} "
        f"by least squares, with {details.n_basis} B-splines for each coefficient curve, and "
        "compared their residual sums of squares (Huang, Wu and Zhou 2002). Both were refitted "
        f"under {flips_in_words(result, options.n_resamples, 'residuals')} about the smaller "
        f"model. The reported curves were {curves_in_words(result.variables, details.estimator)}"
        f"{denoising_sentence(details.denoised)}{holm_sentence(details.terms)}",
    )
