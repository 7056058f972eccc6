"""The options and the details of `covariance-score`."""

from typing import Literal

from shared_core.base.plots import Histogram, Series
from shared_core.base.schema import Input, Output
from shared_core.framework.method import Resamples
from shared_core.framework.surfaces import CovarianceSurfaces
from shared_core.methods.covariance.schema import CovarianceNullFit, NullName

PolynomialName = Literal["linear", "intercept", "quadratic", "cubic"]
Suggestion = Literal["linear", "quadratic", "cubic", "smooth"]


class CovarianceScoreOptions(Input):
    """Options of `covariance-score`."""

    null: NullName = "linear"
    """The covariance under test, beside noise. `intercept`, `linear`, `quadratic` and `cubic` give
    each subject a random polynomial in time. At a lag h, `gaussian` is θ exp(-h²/δ²) and
    `exponential` is θ exp(-h/δ)."""
    n_resamples: Resamples = 999
    suggest: bool = True
    """After a rejection, test the richer polynomials in turn, to find one that would do."""


class CovarianceScorePart(Output):
    """The test on one size of basis. Small ones see broad departures, and large ones fine ones."""

    n_basis: int
    statistic: float
    df: int
    """The directions tested. Under a Gaussian null the statistic is about this large."""
    p_value: float
    null_statistics: Histogram


class CovarianceDeparture(Output):
    """The pair of times at which the smooth covariance is most clearly off the null's."""

    times: tuple[float, float]
    difference: float
    """The smooth covariance less the null's."""
    z: float


class RicherCovariance(Output):
    """The same test, of a richer null."""

    null: PolynomialName
    p_value: float | None
    """Null if subjects have too few times to test this model."""


class CovarianceScoreDetails(Output):
    """Details of `covariance-score`."""

    null_model: CovarianceNullFit
    """The REML fit. The noise's variance may change over time; this holds its mean."""
    noise: Series
    """The noise's standard deviation over time."""
    parts: list[CovarianceScorePart]
    n_basis: int
    """The size of basis that shows the departure best. The statistic and the surfaces use it."""
    surfaces: CovarianceSurfaces
    z: list[list[float | None]]
    """The surfaces' difference over its standard error under a Gaussian null: a guide to where
    the model fails, not a test of each cell."""
    largest_departure: CovarianceDeparture
    relative_distance: float
    """The effect size: the root mean square of the difference over the observed pairs, as a share
    of the variance of the response about its mean curve."""
    richer_models: list[RicherCovariance]
    """The models tried after a rejection, up to the first that was not rejected."""
    suggested_model: Suggestion | None
    """The simplest richer model that was not rejected. `smooth` means that no polynomial would
    do. Null without a rejection, or if `suggest` is off."""
