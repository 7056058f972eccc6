"""The options and the details of `checkup`."""

from typing import Literal

from pydantic import Field

from shared_core.base.plots import Figure
from shared_core.base.schema import Input, Output
from shared_core.formula.grammar import parse_formula
from shared_core.inference.coefficient_curves import Kind
from shared_core.methods.mixed.findings import CheckupFinding, CheckupSkip

TrendShape = Literal["linear", "quadratic", "cubic", "smooth", "visits"]
RandomShape = Literal["intercept", "linear", "quadratic", "cubic", "smooth", "none"]
ErrorShape = Literal["independent", "serial", "unstructured"]
Status = Literal["passed", "failed", "not_tested"]
RPackage = Literal["lme4", "mgcv", "mmrm", "nlme", "geepack", "stats"]

DEGREES = {"intercept": 0, "linear": 1, "quadratic": 2, "cubic": 3}


class CheckupOptions(Input):
    """Options of `checkup`."""

    n_resamples: int = Field(default=999, ge=19, le=99_999)
    """The resamples for each test. More are drawn where an adjusted p-value could not otherwise
    fall well below alpha, and fewer for a costly test that plainly passes."""
    formula: str | None = None
    """Your own model, as `mixed-model` takes it. The findings then check its trend and covariance
    in place of a line's, and its other columns count as covariates."""

    @property
    def extra_terms(self) -> list[str]:
        return parse_formula(self.formula).columns if self.formula else []


class CheckupCandidate(Output):
    """A trend or a covariance that was considered for the model. It is never an alarm."""

    topic: Literal["trend", "covariance"]
    name: str
    status: Status
    chosen: bool = False
    p_value: float | None = None
    """Adjusted for the model's two checks or, for a shape among the findings, as it is there."""
    aic: float | None = None
    """Of a covariance that was fitted, with the chosen mean. Less is better."""
    borderline: bool = False
    """Whether another seed could change the status."""
    note: str = ""
    """Why it was not tested."""


class CheckupModel(Output):
    """The model that the checkup chose, and code that fits it."""

    description: str
    """The model in words."""
    trend: TrendShape
    """The mean's shape over time. `smooth` is a spline, and `visits` a mean for each visit."""
    trend_tested: bool
    """Whether that shape itself passed a test. `visits` needs none."""
    random: RandomShape
    """Each subject's own departure from the mean. `linear` is a random intercept and slope."""
    random_tested: bool
    """Whether that shape, with the `errors`, itself passed a test. `unstructured` needs none."""
    r_package: RPackage | None
    """The package that `r` calls. Null for a censored response, whose code is empty."""
    r: str
    """R code that makes `fit` from a data frame `data`."""
    statsmodels: str
    """Python code that makes `fit` from a DataFrame `data`."""
    notes: list[str]
    """What the code expects of `data`, and where it only approximates the model."""
    errors: ErrorShape = "independent"
    """How the errors about each subject's own curve go together."""
    by_group: bool = False
    """Whether each group has a covariance of its own."""
    repair: str | None = None
    """What the data called for beyond the chosen shapes, and why, if that moved an effect."""
    formula: str | None = None
    """The model that gave the result's `effects`. Null if none was fitted."""
    options: dict[str, str | bool] = {}
    """The options with which `mixed-model` fits it again, on the same columns."""
    estimator: Kind | None = None
    """On dense curves the effects are not the model's. This says how they were estimated."""
    intervals: Literal["model", "observed-information", "sandwich"] | None = None
    """The effects' standard errors are the sandwich's wherever the covariance is in doubt."""
    borderline: bool = False
    """Whether another seed could change the choice."""
    candidates: list[CheckupCandidate] = []
    """The trends in the order tried, and then the covariances by AIC."""


class CheckupDetails(Output):
    """Details of `checkup`."""

    findings: list[CheckupFinding]
    """The groups, the covariates, the trend and the covariance, in that order."""
    alarms: int
    """How many findings have `p_adjusted` at or below `alpha`."""
    alpha: float
    """The chance of any false alarm among the findings."""
    model: CheckupModel
    """The model that the checkup chose."""
    skipped: list[CheckupSkip]
    """The questions that were not tested: their tests could not take the data, or failed."""
    small_sample: bool
    """Whether the sample is too small for a pass to mean much."""
    n_resamples: int
    """The resamples of the covariance and trend tests. The others draw ten times as many."""
    figures: list[Figure]
    """The key figure of each test that ran, for the first hypothesis that it tested, and the
    chosen model's."""
