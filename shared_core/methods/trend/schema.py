"""The options and the details of each check of a trend."""

from typing import Literal

from pydantic import Field

from shared_core.base.plots import Histogram, Series
from shared_core.base.schema import Output
from shared_core.framework.method import Calibration, Resamples
from shared_core.methods.trend.options import TrendOptions

Kind = Literal["rising", "falling", "convex", "concave"]


class TrendDetails(Output):
    """The mixed model under the null hypothesis, by maximum likelihood, in the user's units."""

    coefficients: list[float]
    """The constant, then rising powers of time or a curve's parameters, then the covariates'."""
    coefficient_names: list[str]
    """A name for each coefficient."""
    formula: str
    """The trend in time t, in terms of the coefficients."""
    noise_sd: float
    """The standard deviation of the noise. For a binary or count response, whose trend is on the
    link's scale and has no random effects, it is the root of the dispersion."""
    intercept_sd: float
    """The standard deviation of the subjects' levels in the middle of the range of time."""
    slope_sd: float | None
    """The standard deviation of the subjects' slopes, if they are random."""


class CalibratedTrendDetails(TrendDetails):
    """The same, for a check that has not always had a choice of calibration."""

    calibration: Calibration = "published"


class TrendGofOptions(TrendOptions):
    """Options of `mixed-model-gof`."""

    bandwidth: float | None = Field(default=None, gt=0)
    """The kernel's half-width, in the units of time. The default is 3 rows^(-3/10) standard
    deviations of time over the root of 0.6, widened until no window is empty."""
    variance: Literal["constant", "local"] = "constant"
    """`local` smooths the noise variance too, for noise that changes over time."""
    statistic: Literal["cvm", "ks"] = "cvm"
    """Which distance decides: Cramér-von Mises or Kolmogorov-Smirnov. Under `robust` they agree."""
    sensitivity: bool = True
    """Whether to repeat the test at half and twice the bandwidth, which triples the work."""
    calibration: Calibration = "robust"
    n_resamples: Resamples = 999


class BandwidthTrial(Output):
    """The test at another bandwidth, on the same resamples."""

    bandwidth: float
    """In the units of time. The covariates' bandwidths change in proportion."""
    p_value: float
    """For the chosen statistic."""


class TrendGofDetails(TrendDetails):
    """Both statistics, and the curves and distributions behind them."""

    cvm: float
    """The Cramér-von Mises statistic."""
    ks: float
    """The Kolmogorov-Smirnov statistic."""
    p_cvm: float
    """The p-value of `cvm`."""
    p_ks: float
    """The p-value of `ks`. Resamples that tie with it count against rejecting."""
    ks_ties: int
    """How many resamples tie with `ks`."""
    bandwidth: float
    """In the units of time."""
    covariate_bandwidths: dict[str, float]
    """For each numeric covariate, in its units. Factors are matched exactly."""
    sensitivity: list[BandwidthTrial]
    """The p-values for half and double the bandwidth."""
    interpolated: bool
    """Whether the kernel fit was evaluated on a lattice and interpolated to the rows."""
    rms_departure: float
    """The root mean square of `kernel_curve` less `null_curve` over the rows, in the response's
    units. Chance alone makes it positive."""
    trend_curve: Series
    """The fitted trend. All three curves hold the covariates at their means."""
    kernel_curve: Series
    """The kernel estimate of the trend."""
    null_curve: Series
    """Under `robust`, the trend that lies nearest the estimated mean. Under `published`, the same
    smoother applied to the trend with each subject's predicted effects added."""
    noise_curve: Series | None
    """The noise's standard deviation over time, if `variance` is `local`."""
    kernel_distribution: Series
    """The distribution function of the standardised residuals about `kernel_curve`."""
    null_distribution: Series
    """The distribution function of the standardised residuals about `null_curve`."""
    histogram: Histogram
    """The chosen statistic over the resamples."""


class TrendCusumOptions(TrendOptions):
    """Options of `mixed-model-cusum`."""

    calibration: Calibration = "robust"
    n_resamples: Resamples = 999


class TrendCusumDetails(CalibratedTrendDetails):
    """The running sum, in the response's units over the root of the number of clusters."""

    column: str
    """The column along which the sum strays furthest: time, or a numeric covariate."""
    location: float
    """The value of that column at which it does."""
    path: Series
    """The running sum along that column."""
    null_paths: list[Series]
    """A few running sums that chance alone gives, for the eye. They do not depend on the seed."""
    histogram: Histogram
    """The statistic over the resamples."""


class SizerOptions(TrendOptions):
    """Options of `sizer`."""

    calibration: Calibration = "robust"
    n_bandwidths: int = Field(default=15, ge=2, le=50)
    """The rows of each map, evenly spaced in the logarithm of the bandwidth."""
    n_locations: int = Field(default=81, ge=11, le=201)
    """The columns of each map, evenly spaced over the range of time."""
    n_resamples: int = Field(default=999, ge=19, le=100_000)
    """How many sign flips give the simultaneous quantiles."""


class SizerFeature(Output):
    """A stretch of time over which the residuals have a significant slope or curvature."""

    kind: Kind
    """What the residuals do there."""
    start: float
    """Where the stretch begins."""
    end: float
    """Where it ends."""
    peak: float
    """Where the evidence is strongest."""
    bandwidth: float
    """The bandwidth at which it is."""
    firm: bool
    """Whether it stays significant when every cell of both maps is judged at once. A right trend
    gives a firm feature with probability alpha, and other features far more often."""
    description: str
    """The feature as a sentence."""


class SizerDetails(CalibratedTrendDetails):
    """The maps, with a row for each bandwidth and a column for each location."""

    locations: list[float]
    """In the units of time."""
    bandwidths: list[float]
    """The Gaussian kernel's standard deviations, in the units of time."""
    family: list[Series]
    """The local linear smooth of the residuals at each bandwidth, in units of `noise_sd`. Under
    `robust` they are the estimated mean less the trend that lies nearest to it."""
    slope: list[list[int | None]]
    """1 where the residuals rise significantly, -1 where they fall, else 0; None if sparse."""
    curvature: list[list[int | None]]
    """1 where they are significantly convex, -1 where concave, else 0; None if sparse."""
    features: list[SizerFeature]
    """What is significant and where: slopes, then curvatures, each in order of time."""
