"""Which column plays which part, and which parts a test takes."""

from typing import Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator
from pydantic_core import InitErrorDetails

from shared_core.schema import Input, Output

Use = Literal["required", "optional", "unused"]
TimeUnit = Literal["seconds", "minutes", "hours", "days", "weeks", "months", "years"]
DateOrder = Literal["dmy", "mdy", "ymd"]


class Columns(Input):
    """The part that each column of the table plays."""

    subject: str
    """The column that says whose curve a row belongs to."""
    time: str | None = None
    """The column along which the curves run: a time, a date, a position. Optional with `wide`."""
    response: str | None = None
    """The measured value. Optional with `wide`."""
    group: str | None = None
    """The column whose levels are compared."""
    cluster: str | None = None
    """The independent unit, where that is larger than the subject: a matched pair, a family."""
    covariates: list[str] = Field(default=[], max_length=100)
    """Columns, their powers and their products, such as `dose`, `dose^2`, `dose:arm`."""
    wide: bool = False
    """Whether the table has a column for each time, such as `week_1`, `week_2` or `-18`, `-17`."""
    time_origin: str | None = None
    """Time zero: `first` (each subject's first row; the default for dates), `calendar` (the same
    for everyone), or the name of a column."""
    time_unit: TimeUnit | None = None
    """The unit in which dates are counted. For a time given as numbers it only labels them."""
    date_order: DateOrder | None = None
    """The order of day, month and year in a date such as `03/04/2025`."""
    transform: Literal["log", "sqrt"] | None = None
    """Analyse the natural logarithm or the square root of the response."""

    @field_validator("time_unit", mode="before")
    @classmethod
    def _accept_the_singular(cls, unit: object) -> object:
        return unit.removesuffix("s") + "s" if isinstance(unit, str) else unit

    @model_validator(mode="after")
    def _long_tables_name_time_and_response(self) -> Self:
        absent = [part for part in ("time", "response") if getattr(self, part) is None]
        if absent and not self.wide:
            errors = [InitErrorDetails(type="missing", loc=(part,), input=None) for part in absent]
            raise ValidationError.from_exception_data(type(self).__name__, errors)
        return self


class Needs(Output):
    """What a test asks of the columns and the design."""

    group: Use = "unused"
    cluster: Use = "unused"
    covariates: Use = "unused"
    design: Literal["any", "common"] = "any"
    """`common` if the subjects must share a grid of times."""
    replicates: bool = True
    """Whether a subject may have several rows at one time."""
    covariate_gaps: bool = False
    """Whether the test can use rows that lack a covariate, or hold a covariate alone."""
    min_subjects: int = 3
    min_times: int = 2
