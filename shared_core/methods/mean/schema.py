"""The options and the details of each test of a mean."""

from typing import Literal

from pydantic import Field

from shared_core.base.plots import Histogram, Series
from shared_core.base.schema import Output
from shared_core.framework.method import Calibration, Deference, OwnPValue, Resamples
from shared_core.methods.mean.estimates import MeanCurves
from shared_core.methods.mean.question import (
    MeanOptions,
    Shape,
    ShapeOptions,
)


class MeanPlrtOptions(ShapeOptions):
    calibration: Calibration = "robust"
    covariance: Literal["functional", "independent", "exchangeable", "exponential", "linear"] = (
        "functional"
    )
    """How a curve's rows are correlated: in any smooth way, not at all, all alike, less with
    distance (AR(1) in continuous time), or through a random intercept and slope. Under `robust`
    this only weights the ratio, and the departure is always estimated under a flexible one."""
    pve: float = Field(default=0.99, gt=0, le=1)
    """The share of variance that the `published` functional covariance keeps."""
    n_resamples: Resamples = 9999


class MeanPlrtDetails(MeanCurves):
    null: Shape
    degree: int
    """The degree of the spline."""
    p_ratio: float
    """The p-value of the pseudo likelihood ratio alone."""
    p_distance: float | None
    """Under `robust`, that of the estimated departure's sum of squares. It has a tenth of alpha, or
    more with under 11 clusters, to catch effects so large that the covariance absorbs them."""
    p_shift: float | None = None
    """Under `robust` and a null of zero, that of a constant difference."""
    tie_breaker: float | None
    """The restricted likelihood ratio, if the statistic is zero and this ranked it among the
    resamples whose statistic is zero too."""
    null_statistics: Histogram
    """The resamples' statistics, or their tie breakers if there is one."""


class MeanBandsOptions(MeanOptions):
    pairs: Literal["all", "reference"] | None = None
    """Which pairs of groups get a band. By default all."""
    n_resamples: Resamples = 999


class SimultaneousBand(Output):
    curve: Series
    intervals: list[tuple[float, float]]
    """The stretches where this band excludes zero, or for a ratio one."""
    multiple: float | None = None
    """Its usual half-width in standard errors, which is larger for a small group."""
    group: str | None = None
    reference: str | None = None
    """The groups that it compares."""


class MeanBandsDetails(MeanCurves):
    bands: list[SimultaneousBand]
    """One for each pair, the reference's first, or without groups one for the mean. They hold
    jointly."""
    intervals: list[tuple[float, float]]
    """The `[start, end]` stretches where some simultaneous band excludes zero."""
    pointwise_multiple: float
    """The half-width of the widest pointwise band, in standard errors."""
    simultaneous_multiple: float
    """That of the widest simultaneous one."""
    adjusted_for: list[str] = []
    """The covariates, whose effects may change over time. The means are at their averages."""


class MeanL2Options(ShapeOptions):
    """The test takes the mean at each time, whatever `n_knots` is."""

    calibration: Deference = "robust"


class MeanL2Details(MeanCurves):
    null: Shape
    eigenvalues: list[float]
    """The largest weights of the chi-square null law, at most 20."""
    own_p_value: OwnPValue = None
