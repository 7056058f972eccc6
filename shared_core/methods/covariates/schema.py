"""The options and the details of each test of covariates."""

from typing import Literal

from pydantic import Field

from shared_core.base.plots import Histogram, Series
from shared_core.base.schema import Output
from shared_core.framework.method import Calibration, OwnPValue
from shared_core.inference.coefficient_curves import Kind
from shared_core.methods.covariates.completion import Denoised
from shared_core.methods.covariates.hypotheses import (
    TermOptions,
    TermTest,
)
from shared_core.methods.covariates.quasi_f_fit import QuasiFLaw, QuasiFTerm
from shared_core.methods.covariates.spline_model import (
    SplineOptions,
)


class CovariateScoreOptions(SplineOptions):
    """Options of the score test."""

    calibration: Calibration = "robust"
    pve: float = Field(default=0.99, gt=0, le=1)
    """Under `published`, the share of the errors' smooth variance that their covariance keeps."""


class CovariateScoreParts(Output):
    """The statistics that the robust p-value combines, each with its own p-value."""

    sum_of_squares: float
    """The paper's u'u, over the trace of the information I, so about 1 by chance."""
    p_sum_of_squares: float
    quadratic_form: float
    """u'I⁻¹u, which by chance is about `rank` if the working covariance is right."""
    p_quadratic_form: float
    p_line: float | None = None
    """That of the same form for effects that are constant or change in a straight line."""
    p_shift: float | None = None
    """That of constant effects, unweighted on a grid with few gaps."""
    p_unweighted: float
    """That of the estimated effects' plain sum of squares. It has a tenth of alpha, or more with
    under 11 clusters, to catch effects so large that the covariance absorbs them."""
    rank: int
    """How many directions are tested."""
    null_quadratic_forms: Histogram
    """u'I⁻¹u under random signs."""


class CovariateScoreDetails(Output):
    """The score test's estimates. Its statistic is u'I⁻¹u, or under `published` the paper's T."""

    n_basis: int
    """The B-splines that each coefficient curve had in the statistic."""
    parts: CovariateScoreParts | None
    """Null under `published`."""
    terms: list[TermTest]
    """Each term given the others."""
    effects: list[Series]
    """Each column's coefficient curve with a pointwise band; null where it is undetermined."""
    estimator: Kind | None = None
    """How those curves were estimated."""
    level: float
    """The confidence level of the bands: one less alpha."""
    denoised: list[Denoised]
    """The covariates that were replaced by their smooth curves."""


class QuasiFDetails(QuasiFLaw):
    """The quasi F-test's estimates."""

    p_method: Literal["exact", "three-moment"]
    """Which of the two is the test's p-value."""
    own_p_value: OwnPValue = None
    df_residual: float
    """The full model's residual degrees of freedom, averaged over the times."""
    partial_r_squared: float
    """The share of the reduced model's residual sum of squares that the full model removes."""
    times: int
    """How many times were analysed."""
    merged_rows: int
    """The rows that `bin_width` averaged into another."""
    terms: list[QuasiFTerm]
    """Each term given the others. With several terms, the intercept comes first."""
    intercept: Series
    """The pointwise intercept with its intervals."""
    effects: list[Series]
    """Each column's pointwise estimates and intervals, at up to 200 times; null if undetermined."""
    level: float
    """The confidence level of the intervals: one less alpha."""


class BootstrapFOptions(SplineOptions):
    """Options of the bootstrap F-test."""


class BootstrapFDetails(Output):
    """The bootstrap F-test's estimates."""

    n_basis: int
    """The B-splines that each coefficient curve had in the statistic."""
    partial_r_squared: float
    """The share of the reduced model's residual sum of squares that the full model removes."""
    terms: list[TermTest]
    """Each term given the others."""
    effects: list[Series]
    """Each column's coefficient curve with a pointwise band; null where it is undetermined."""
    estimator: Kind | None = None
    """How those curves were estimated."""
    level: float
    """The confidence level of the bands: one less alpha."""
    denoised: list[Denoised]
    """The covariates that were replaced by their smooth curves."""
    null_statistics: Histogram
    """The statistic in the resamples."""


class CovariateLmeOptions(TermOptions):
    """Options of the mixed model's Wald test."""


class CovariateLmeCoefficient(Output):
    """A fixed effect in the user's units, with its Wald interval."""

    label: str
    estimate: float
    standard_error: float
    lower: float
    upper: float


class CovariateLmeDetails(Output):
    """The mixed model's estimates, by restricted maximum likelihood."""

    df: int
    """The degrees of freedom of the Wald chi-square."""
    coefficients: list[CovariateLmeCoefficient]
    """The intercept, time, and then the terms' columns."""
    intercept_variance: float
    """The variance of the subjects' levels."""
    noise_variance: float
    """The variance of a row about its subject's line."""
    terms: list[TermTest]
    """Each term given the others."""
    time_range: tuple[float, float]
    """The first and the last time."""
    level: float
    """The confidence level of the intervals: one less alpha."""
