"""The words and figures of `covariance-multivariate`."""

from shared_core.base.plots import Presentation
from shared_core.framework.results import Result
from shared_core.framework.surfaces import surfaces_figure
from shared_core.methods.covariance.null_report import null_table
from shared_core.methods.covariance.schema import (
    CovarianceMultivariateDetails,
    CovarianceMultivariateOptions,
)


def present(
    result: Result[CovarianceMultivariateDetails], options: CovarianceMultivariateOptions
) -> Presentation:
    return Presentation(
        figures=[surfaces_figure(result.details.surfaces, result.variables, "Sample covariance")],
        tables=[null_table(result.details.null_model)],
        methods="We tested a random intercept and slope, with white noise, against an unstructured "
        "covariance by the test of Zhong et al. (2017), as applied by Chen, Xiao and Staicu "
        "(2019). The statistic estimates the squared Frobenius distance between the two, from "
        "curves centred at each time. After removing the bias that centring causes, it was "
        "compared with a scaled chi-square law that has its mean and variance for Gaussian data.",
    )
