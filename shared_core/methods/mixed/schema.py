"""The details of `mixed-model`."""

from typing import Literal

from shared_core.base.plots import Figure
from shared_core.base.schema import Output
from shared_core.inference.effects import (
    AnyEffect,
    Comparison,
    Effect,
    Interval,
    UndeterminedEffect,
)
from shared_core.inference.repair import Variance
from shared_core.methods.mixed.findings import CheckupFinding, CheckupSkip


class SandwichInterval(Output):
    """An interval that does not rest on the model's covariance."""

    se: float
    df: float
    lower: float
    upper: float
    p_value: float


class ModelCoefficient(Output):
    """A fixed effect. For a binary or count response it is a log odds ratio or log rate ratio."""

    term: str
    """Its name in R."""
    estimate: float | None
    se: float | None
    df: float | None
    """Satterthwaite's degrees of freedom or, for a binary or count response, the sandwich's."""
    lower: float | None
    upper: float | None
    p_value: float | None
    sandwich: SandwichInterval | None
    """Given if the covariance failed its check, or the spread differs with a group or covariate."""
    reason: str | None = None
    """Why the numbers are null, if they are."""


class ModelTerm(Output):
    """A type III F-test of one term."""

    term: str
    statistic: float
    df: int
    denominator_df: float
    p_value: float
    sandwich_p_value: float | None


class ModelMean(Output):
    """An adjusted mean, risk or rate. The `se` of a risk or rate is on the link's scale."""

    group: str | None
    time: float
    estimate: float | None
    se: float | None
    df: float | None
    lower: float | None
    upper: float | None
    subjects: int | None = None
    """How many of the group were seen then. Null unless the subjects share visits."""
    reason: str | None = None
    """Why the numbers are null, if they are."""


class ModelContrast(Effect):
    """Two groups at one time. `p_adjusted` allows for all pairs at all times."""

    sandwich: SandwichInterval | None = None
    """Given when the coefficients' are."""


class SubgroupEffect(Comparison):
    """Two groups among the subjects who have one `level` of the factor `by`."""

    by: str
    level: str
    subjects: int
    """How many of them are in the two groups."""
    estimate: float | None = None
    se: float | None = None
    df: float | None = None
    lower: float | None = None
    upper: float | None = None
    confidence: float
    """The confidence level of `lower` and `upper`."""
    p_value: float | None = None
    ratio: Interval | None = None
    risk_difference: Interval | None = None
    reason: str | None = None
    """Why the numbers are null, if they are."""


class Interaction(Output):
    """An F-test that the groups' differences are the same at every level of `by`."""

    by: str
    formula: str
    """The model that gave the test and the subgroups' effects."""
    statistic: float | None = None
    df: int | None = None
    denominator_df: float | None = None
    p_value: float | None = None
    reason: str | None = None
    """Why the numbers are null, if they are."""


class ModelVariance(Output):
    """One parameter of the covariance, in the user's units."""

    level: str
    """The grouping of a random effect, or `residual`."""
    kind: Literal["variance", "correlation", "range"]
    """Over a `range`, the correlation falls by the factor e."""
    term: str | None
    """The coefficient or the visit. Null for a parameter of all visits."""
    other: str | None
    """The second of a correlated pair."""
    value: float
    group: str | None = None
    """The group, if each has a covariance of its own."""


class MixedModelDetails(Output):
    """Details of `mixed-model`."""

    formula: str
    """The model that was fitted."""
    log_likelihood: float | None
    """The restricted log likelihood, on lme4's and SAS's scale. Like the next two, it is null for
    a binary or count response."""
    aic: float | None
    """As in SAS, it counts the covariance's parameters alone. Compare only models of one mean."""
    n_covariance_parameters: int | None
    converged: bool
    at: float | None
    """The time at which the result's p-value compares the groups. Null for their average."""
    inference: Variance | None = None
    """Where the standard errors of the result's `effects` come from."""
    own_p_value: float | None = None
    """The p-value of this model as written, if the result's is `answered_by` a repair."""
    confidence: float | None = None
    """The level of every interval: 1 − alpha or, to match a one-sided test, 1 − 2 alpha."""
    coefficients: list[ModelCoefficient]
    vcov: list[list[float | None]] = []
    """The covariance of the `coefficients`, in their order. Null for those that are aliased."""
    terms: list[ModelTerm]
    means: list[ModelMean]
    """Other factors' levels count by `weights`, and numeric covariates stand at their means."""
    contrasts: list[ModelContrast | UndeterminedEffect]
    """Every pair of groups at each time, except where the model makes them equal."""
    estimates: list[AnyEffect] = []
    """Those of the option `estimates`. Like the next two, they come from the model that gave the
    result's `effects`, with its standard errors."""
    subgroups: list[SubgroupEffect] = []
    interactions: list[Interaction] = []
    variances: list[ModelVariance]
    findings: list[CheckupFinding]
    """The checks of the covariance and of the trend."""
    alarms: int
    """How many findings have `p_adjusted` at or below `alpha`."""
    alpha: float
    skipped: list[CheckupSkip]
    """The checks that had nothing to test."""
    figures: list[Figure]
    """Each check's figure, and the residuals."""

    @property
    def interval(self) -> str:
        return f"{100 * (self.confidence or 1 - self.alpha):g}% interval"
