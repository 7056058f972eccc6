"""The options and the details of `mixed-model`."""

from typing import Literal

from pydantic import Field

from shared_core.base.plots import Figure
from shared_core.base.schema import Input, Output
from shared_core.formula.grammar import parse_formula
from shared_core.inference.effects import Effect, UndeterminedEffect
from shared_core.inference.repair import Variance
from shared_core.methods.mixed.findings import CheckupFinding, CheckupSkip


class MixedModelOptions(Input):
    """Options of `mixed-model`."""

    formula: str | None = None
    """The model in R's notation, such as `y ~ arm * visit + us(visit | id)` or
    `y ~ arm * week + (week | id)`. By default, the usual model for the design."""
    at: float | str | None = None
    """The time, or the visit's label, at which the p-value compares the groups, or `average` for
    the mean difference over the visits. By default the last of `times` at which they are well
    seen, and the average for a crossover or, with no formula, for dense curves."""
    times: list[float | str] | None = Field(default=None, min_length=1, max_length=100)
    """When to give means and differences. By default each visit, or a few round times."""
    inference: Literal["auto", "satterthwaite", "sandwich"] = "auto"
    """Where the standard errors come from. `auto` takes Satterthwaite's method, and answers from a
    repaired model where the data contradicts this one. The others take the model as written."""
    checks: bool = True
    """Whether to check the model's covariance and trend."""
    n_resamples: int = Field(default=999, ge=19, le=99_999)
    """How many resamples calibrate each check."""
    drop_fixed_baseline: bool | None = None
    """Whether to leave out a first visit at which everyone has one value, or that of a covariate.
    By default, only with no formula, or with one that gives each visit its own variance."""

    @property
    def extra_terms(self) -> list[str]:
        return parse_formula(self.formula).columns if self.formula else []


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
    reason: str | None = None
    """Why the numbers are null, if they are."""


class ModelContrast(Effect):
    """Two groups at one time. `p_adjusted` allows for all pairs at all times."""

    sandwich: SandwichInterval | None = None
    """Given when the coefficients' are."""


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
    coefficients: list[ModelCoefficient]
    terms: list[ModelTerm]
    means: list[ModelMean]
    """Other factors' levels count alike, and numeric covariates stand at their means."""
    contrasts: list[ModelContrast | UndeterminedEffect]
    """Every pair of groups at each time, except where the model makes them equal."""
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
