"""The words and figures of `covariance-direct`."""

from shared_core.base.errors import quoted
from shared_core.base.plots import Presentation, null_distribution
from shared_core.base.schema import Notice
from shared_core.data.curves import Variables
from shared_core.framework.results import Result, conclude, format_p
from shared_core.framework.surfaces import surfaces_figure
from shared_core.methods.covariance.null_report import null_table
from shared_core.methods.covariance.schema import CovarianceDirectDetails, CovarianceDirectOptions


def mean_notice(p_value: float) -> Notice:
    return Notice(
        code="depends_on_mean",
        message="The rejection depends on how the mean was removed: with the mean fitted inside "
        f"the mixed model, {format_p(p_value)}. This test rejects true models too often when "
        "subjects differ far more than the noise and are seen at different times. Use "
        "covariance-score, which allows for that.",
    )


def conclusion(names: Variables, p_value: float, alpha: float) -> str:
    subject = f"how {quoted(names.response_label)} varies over {quoted(names.time)} within subjects"
    return conclude(
        p_value,
        alpha,
        rejected="There is evidence that a random quadratic term is needed, beside a random "
        f"intercept and slope, to describe {subject}",
        retained="This test found no clear evidence that a random quadratic term is needed to "
        f"describe {subject}, and it looks for no other departure",
    )


def present(
    result: Result[CovarianceDirectDetails], options: CovarianceDirectOptions
) -> Presentation:
    details = result.details
    assert result.statistic is not None
    return Presentation(
        figures=[
            surfaces_figure(details.surfaces, result.variables, "With the quadratic term"),
            null_distribution(details.null_statistics, result.statistic, "likelihood ratio"),
        ],
        tables=[null_table(details.null_model)],
        methods="We tested a random intercept and slope against the same model with an added, "
        "independent random term in the squared time from the middle of the range (Chen, Xiao and "
        "Staicu 2019). The mean was removed with a thin-plate regression spline. The restricted "
        f"likelihood ratio was compared with {options.n_resamples} draws from its finite-sample "
        "null law (Crainiceanu and Ruppert 2004), in the approximation of Greven et al. (2008).",
    )
