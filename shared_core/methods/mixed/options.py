"""The options of `mixed-model`."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from shared_core.base.schema import Input
from shared_core.data.curves import Curves
from shared_core.data.terms import AnnotationName
from shared_core.formula.grammar import ErrorKind
from shared_core.inference.hypothesis import Alternative
from shared_core.inference.model_request import ModelOptions, ModelRequest

Weights = Annotated[
    dict[str, Annotated[float, Field(ge=-1e6, le=1e6)]], Field(min_length=1, max_length=100)
]
Times = Annotated[list[float | str], Field(min_length=1, max_length=100)]


class EstimateRequest(Input):
    """A sum of adjusted means, each weighted by its group's weight times its time's."""

    label: str = Field(min_length=1, max_length=200)
    groups: Weights | None = None
    """Each group's weight, such as `{"High": 1, "Placebo": -1}`. By default, their average."""
    times: Times | Weights | None = None
    """Times to average, or each time's weight. By default, `at`."""

    @field_validator("groups", "times", mode="before")
    @classmethod
    def _accept_numbers(cls, given: object) -> object:
        if isinstance(given, dict):
            return {str(key): weight for key, weight in given.items()}
        return [given] if isinstance(given, str | int | float) else given


class MixedModelOptions(ModelOptions):
    """Options of `mixed-model`."""

    times: list[float | str] | None = Field(default=None, min_length=1, max_length=100)
    """When to give means and differences. By default each visit, or a few round times."""
    inference: Literal["auto", "satterthwaite", "kenward-roger", "sandwich"] = "auto"
    """Where the standard errors come from. `auto` takes Satterthwaite's method, and answers from a
    repaired model where the data contradicts this one. The others take the model as written."""
    estimates: list[EstimateRequest] | None = Field(default=None, max_length=100)
    """Further contrasts of groups and times."""
    by: str | Annotated[list[str], Field(max_length=20)] | None = None
    """A factor, or several, within whose levels the groups are also compared."""
    weights: Literal["equal", "proportional"] = "equal"
    """Whether other factors' levels count alike in the means, or by their frequencies at `at`."""
    adjust: Literal["holm", "dunnett", "none"] = "holm"
    """How `effects` allow for their number. `dunnett` compares each group with the reference."""
    alternative: Alternative = "two-sided"
    """What `p_value` is to show of group − reference: that it differs from the margin, is `less` or
    `greater` than it, or is `equivalent` to zero within it. A one-sided test has all of alpha."""
    margin: float | None = Field(default=None, ge=-1e100, le=1e100)
    """The difference under H0, with its sign. For a log response, odds and rates it is a ratio. By
    default, no difference."""
    fallback: list[ErrorKind] | None = Field(default=None, max_length=10)
    """The error structures to try, in order, if the formula's own cannot be fitted."""
    checks: bool = True
    """Whether to check the model's covariance and trend."""
    n_resamples: int = Field(default=999, ge=19, le=99_999)
    """How many resamples calibrate each check."""
    drop_fixed_baseline: bool | None = None
    """Whether to leave out a first visit at which everyone has one value, or that of a covariate.
    By default, only with no formula, or with one that gives each visit its own variance."""

    @field_validator("fallback", "estimates", mode="before")
    @classmethod
    def _accept_one(cls, given: object) -> object:
        return [given] if isinstance(given, str | dict) else given

    @property
    def factors(self) -> list[str]:
        """The columns of `by`."""
        return [self.by] if isinstance(self.by, str) else list(dict.fromkeys(self.by or ()))

    @property
    def extra_terms(self) -> list[str]:
        own = super().extra_terms
        return own + [AnnotationName.of(by, "options.by") for by in self.factors if by not in own]

    def request(self, curves: Curves) -> ModelRequest:
        return ModelRequest.of(
            curves, self, self.times, self.drop_fixed_baseline, self.fallback or ()
        )
