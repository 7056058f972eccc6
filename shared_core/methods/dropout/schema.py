"""The options and the details of `dropout-sensitivity`."""

from typing import Annotated, Literal, get_args

from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, field_validator

from shared_core.base.schema import Output
from shared_core.data.terms import AnnotationName
from shared_core.inference.effects import Effect
from shared_core.inference.model_request import ModelOptions

Assumption = Literal["mar", "jump_to_reference", "copy_reference", "copy_increments"]
ASSUMPTIONS: tuple[Assumption, ...] = get_args(Assumption)
Scenario = Assumption | Literal["strategy"]
MAX_DELTAS = 41
Deltas = Annotated[
    list[Annotated[float, Field(ge=-1e100, le=1e100)]], Field(min_length=1, max_length=MAX_DELTAS)
]


class DropoutSensitivityOptions(ModelOptions):
    """Options of `dropout-sensitivity`. The formula is the imputation model."""

    assumptions: list[Assumption] = Field(default=list(ASSUMPTIONS), min_length=1, max_length=10)
    """What to assume of the values that are missing after a subject's event."""
    event_time: str | None = None
    """A column with the time of each subject's intercurrent event, empty if there was none. By
    default, the visit after the last one seen."""
    strategy: str | None = None
    """A column with each subject's own assumption. It adds the row `strategy`."""
    deltas: Deltas | Annotated[dict[str, Deltas], Field(min_length=1, max_length=50)] | None = None
    """Shifts of the values that `mar` imputes after the event: for every arm, or by its label. By
    default, a grid that spans the tipping point."""

    @field_validator("assumptions", "deltas", mode="before")
    @classmethod
    def _accept_one(cls, given: object) -> object:
        def listed(value: object) -> object:
            return [value] if isinstance(value, str | int | float) else value

        return (
            {str(k): listed(v) for k, v in given.items()}
            if isinstance(given, dict)
            else listed(given)
        )

    @field_validator("deltas", mode="wrap")
    @classmethod
    def _name_both_forms(cls, given: object, handler: ValidatorFunctionWrapHandler) -> object:
        try:
            return handler(given)
        except ValidationError:
            message = f"Give 1 to {MAX_DELTAS} numbers, or such a list for each arm's label"
            raise ValueError(message) from None

    @property
    def extra_terms(self) -> list[str]:
        named = {"options.event_time": self.event_time, "options.strategy": self.strategy}
        own = [AnnotationName.of(name, field) for field, name in named.items() if name]
        return [*super().extra_terms, *own]


class Anchored(Output):
    """The information-anchored interval: as much is lost to dropout as under `mar`."""

    se: float
    lower: float
    upper: float
    p_value: float
    p_adjusted: float


class SensitivityRow(Effect):
    """A group against the reference under one assumption.

    Its own `se` is the jackknife's: the estimate's spread over repeated trials.
    """

    assumption: Scenario
    anchored: Anchored


class ShiftedEffect(Output):
    """The `mar` effect, with the values imputed after an event shifted in the two arms."""

    group: str
    reference: str
    delta: float
    reference_delta: float
    estimate: float
    se: float
    lower: float
    upper: float
    p_value: float


class ArmDropout(Output):
    """An arm's subjects, with those who have no value at all."""

    group: str
    subjects: int
    imputed: int
    """How many lack the value that is analysed."""
    after_event: int
    """How many of those lack it after an event, and so follow the assumptions and the deltas."""
    tipping_point: float | None
    """The shift in this arm at which its own p-value under `mar` rises to alpha. Null for the
    reference, for a difference that is not significant, and with nobody to shift."""


class DropoutSensitivityDetails(Output):
    """Details of `dropout-sensitivity`."""

    formula: str
    """The imputation model."""
    covariates: list[str]
    """The columns that the analysis of covariance adjusts for."""
    at: float | None
    """The visit that is analysed. Null for the average over the visits."""
    alpha: float
    rows: list[SensitivityRow]
    tipping_point: float | None
    """That of the arm whose difference is clearest."""
    arms: list[ArmDropout]
    deltas: list[ShiftedEffect]
