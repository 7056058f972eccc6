"""The nulls that the tests of a covariance share, and the options and details of most of them."""

from typing import Literal

from pydantic import Field

from shared_core.base.plots import Histogram, Series
from shared_core.base.schema import Input, Output
from shared_core.framework.method import Calibration, OwnPValue, Resamples
from shared_core.framework.surfaces import CovarianceSurfaces

NullName = Literal["linear", "intercept", "quadratic", "cubic", "gaussian", "exponential"]

EFFECTS = {"intercept": 1, "linear": 2, "quadratic": 3, "cubic": 4}
"""How many random effects each polynomial null has."""
DESCRIPTIONS = {
    "intercept": "a random intercept",
    "linear": "a random intercept and slope",
    "quadratic": "a random quadratic",
    "cubic": "a random cubic",
    "gaussian": "a stationary Gaussian covariance",
    "exponential": "a stationary exponential covariance",
}


class CovarianceBootstrapOptions(Input):
    """Options of `covariance-bootstrap`."""

    null: NullName = "linear"
    """The covariance under test, beside white noise. `intercept`, `linear`, `quadratic` and
    `cubic` give each subject a random polynomial in time. At a lag h, `gaussian` is
    θ exp(-h²/δ²) and `exponential` is θ exp(-h/δ)."""
    calibration: Calibration = "robust"
    n_basis: int | None = Field(default=None, ge=2, le=20)
    """B-splines along each axis of the smooth covariance. The default is 10, or one fewer than
    the distinct times if that is less."""
    n_resamples: Resamples = 999


class CovarianceNullFit(Output):
    """The fitted null covariance, in the user's units. What the model lacks is null."""

    name: NullName
    intercept_variance: float | None = None
    """The variance between subjects at time zero."""
    slope_variance: float | None = None
    covariance: float | None = None
    """The covariance of the intercept and the slope."""
    effects_covariance: list[list[float]] | None = None
    """The covariance of all the random coefficients: of 1, t, t², and so on."""
    process_variance: float | None = None
    """θ of a stationary null."""
    correlation_range: float | None = None
    """δ of a stationary null: the lag at which the correlation has fallen to 1/e."""
    noise_variance: float


class CovarianceBootstrapDetails(Output):
    """Details of `covariance-bootstrap`."""

    null_model: CovarianceNullFit
    resampling_noise_variance: float
    """The variance of the noise in the resamples."""
    relative_distance: float
    """The effect size: the root mean square of the difference over the observed pairs, as a share
    of the variance of the response about its mean curve."""
    n_basis: int
    mean: Series
    """The smooth mean that was removed."""
    surfaces: CovarianceSurfaces
    null_statistics: Histogram
    own_p_value: OwnPValue = None


class CovarianceDirectOptions(Input):
    """Options of `covariance-direct`."""

    n_resamples: Resamples = 9999


class CovarianceDirectDetails(Output):
    """Details of `covariance-direct`."""

    null_model: CovarianceNullFit
    alternative_model: CovarianceNullFit
    """The fit with the added term, expanded in powers of the user's time."""
    quadratic_variance: float
    """The variance of the coefficient of the squared time from the middle of the range."""
    bend: float
    """The effect size: the standard deviation of the added term at either end of the range."""
    surfaces: CovarianceSurfaces
    """The two fitted covariances."""
    null_statistics: Histogram


class CovarianceMultivariateOptions(Input):
    """`covariance-multivariate` has no options."""


class CovarianceMultivariateDetails(Output):
    """Details of `covariance-multivariate`."""

    null_model: CovarianceNullFit
    """The least-squares fit to the sample covariance."""
    z: float
    """The statistic, less its null mean, over its null standard deviation."""
    p_normal: float
    """The p-value from the large-sample normal law of `z`."""
    df: float
    """The degrees of freedom of the scaled chi-square law that gives the result's p-value."""
    relative_distance: float
    """The effect size: the estimated Frobenius distance from the null covariance, as a share of
    the null's own norm."""
    surfaces: CovarianceSurfaces
    """The null and the sample covariance. The diagonal, which holds the noise, is left blank."""
