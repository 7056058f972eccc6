"""What a screen may ask for, and what it reports."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    JsonValue,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import InitErrorDetails

from shared_core.base.plots import Series
from shared_core.base.schema import Fix, Input, Notice, Output
from shared_core.catalogue import find_method
from shared_core.data.columns import Columns
from shared_core.framework.results import Summary
from shared_core.inference.effects import Effect

MAX_OUTCOMES = 5000
MAX_PLOTS = 500

Adjustment = Literal["holm", "fdr"]
Responses = Annotated[
    list[str],
    Field(min_length=1, max_length=MAX_OUTCOMES),
    # R's JSON writers turn a vector of one into a scalar.
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
]


class ScreenColumns(Columns):
    """The part that each column plays. With `responses`, leave `response` out."""

    @model_validator(mode="after")
    def _long_tables_name_time_and_response(self) -> Self:
        if self.time is None and not (self.wide or self.transposed):
            missing = InitErrorDetails(type="missing", loc=("time",), input=None)
            raise ValidationError.from_exception_data(type(self).__name__, [missing])
        return self


class ScreenSettings(Input):
    """One test of many outcomes, with an allowance for their number."""

    test: str
    """The test to run on each outcome. It must give a p-value."""
    columns: ScreenColumns
    options: dict[str, JsonValue] = Field(default={}, validate_default=True)
    """The test's options. Defaults that depend on the data are settled for each outcome."""
    by: str | None = None
    """A column whose levels split the rows into outcomes. Give this or `responses`."""
    responses: Responses | None = None
    """The columns to test, each in the place of `columns.response`."""
    adjust: Adjustment = "holm"
    """`holm` keeps the chance of any false alarm at alpha. `fdr` (Benjamini and Hochberg) keeps
    the expected share of false ones among the alarms at alpha."""

    @field_validator("options")
    @classmethod
    def _fill_options(cls, given: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        if "test" not in info.data:
            return given
        options: Input = find_method(info.data["test"]).options.model_validate(given)
        return options.model_dump(mode="json")


class OutcomeError(Output):
    """Why an outcome has no p-value."""

    code: str
    """The code that its own job would give, or `test_failed` for a fault of curvecheck's own."""
    message: str
    field: str | None
    """The request's field to change."""
    fixes: list[Fix] = []
    """The ways out for a job on this outcome. Set in a screen, one holds for every outcome. Those
    that could name a subject are left out."""


class ScreenRow(Output):
    """One outcome. If it has an `error`, it has no p-values and takes no part in the adjustment."""

    label: str
    """The level of `by`, or the response."""
    rank: int | None = None
    """1 for the strongest evidence."""
    p_value: float | None = None
    """That of a single job on this outcome, with the same options and seed."""
    p_refined: float | None = None
    """The same with `refined_resamples`, where `p_value` was too coarse to be adjusted."""
    p_adjusted: float | None = None
    """The p-value after allowing for all the outcomes that were tested."""
    reject: bool | None = None
    """Whether `p_adjusted <= alpha`."""
    effect: Effect | None = None
    """The test's main effect, if it has one. Its interval holds for this outcome alone."""
    subjects: int | None = None
    observations: int | None = None
    conclusion: str | None = None
    warnings: list[Notice] = []
    error: OutcomeError | None = None
    means: list[Series] = []
    """Each group's observed mean at up to 12 times, for a small plot. Empty past rank 500."""


class ScreenDetails(Output):
    """Details of a screen."""

    rows: list[ScreenRow]
    """In the order of `responses`, or of the levels of `by`."""
    by: str | None
    adjust: Adjustment
    alpha: float
    tested: int
    """The outcomes that gave a p-value."""
    alarms: int
    """The outcomes whose `p_adjusted` is at most alpha."""
    n_resamples: int | None
    """The resamples behind each `p_value`, if it rests on any."""
    refined_resamples: int | None
    """The resamples behind `p_refined`. Null if no row needed them."""


class ScreenResult(Summary):
    """A screen's answer. Its `statistic`, `p_value` and `reject` are null: see the rows.

    `sample` and `variables` describe the largest outcome that the test could take.
    """

    details: ScreenDetails
