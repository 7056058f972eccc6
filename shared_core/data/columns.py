"""Which column plays which part, and which parts a test takes."""

import json
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, ValidationError, field_validator, model_validator
from pydantic_core import InitErrorDetails

from shared_core.base.schema import Input, Output

Use = Literal["required", "optional", "unused"]
TimeUnit = Literal["seconds", "minutes", "hours", "days", "weeks", "months", "years"]
DateOrder = Literal["dmy", "mdy", "ymd"]
TimeFormat = Literal["number", "hhmm", "hh:mm", "mm:ss"]
Family = Literal["gaussian", "binomial", "poisson"]
Acceptable = Literal[
    "suspect_code",
    "pooled_measures",
    "reused_ids",
    "stray_level",
    "heaped_at_limit",
    "wrapped_angle",
    "derived_rows",
    "duplicate_rows",
    "summary_rows",
    "similar_labels",
    "time_codes_used",
    "mixed_time_zones",
    "more_pages",
]
ACCEPTABLE: tuple[str, ...] = get_args(Acceptable)
Cell = bool | int | float | str
Cells = Annotated[list[Cell | None], Field(min_length=1, max_length=10_000)]
Levels = Annotated[list[Cell], Field(min_length=1, max_length=10_000)]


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
    transposed: bool | None = None
    """Whether the table has a row for each time and a column for each subject. By default, only
    if its headings leave no doubt."""
    where: dict[str, Cell | Cells | None] | None = Field(default=None, max_length=100)
    """Keep the rows in which each of these columns has the value, or one of the values."""
    subject_within: str | None = None
    """The column within which the subjects' labels are unique, if they restart: a centre."""
    levels: dict[str, Levels] | None = Field(default=None, max_length=200)
    """The order of the levels of the group, a covariate or a binary response. The first is the
    reference."""
    numeric: list[str] = Field(default=[], max_length=200)
    """Covariates to use as numbers, though their digits are text, zero-padded or an identifier."""
    time_values: dict[str, float | None] | None = Field(default=None, max_length=5000)
    """The times of labels such as `Screening`. Null leaves a label's rows out."""
    time_origin: str | None = None
    """Time zero: `first` (each subject's first row; the default for dates), `calendar` (the same
    for everyone), or the name of a column."""
    time_unit: TimeUnit | None = None
    """The unit in which dates and visit labels are counted. For a time given as numbers it
    only labels them."""
    date_order: DateOrder | None = None
    """The order of day, month and year in a date such as `03/04/2025`."""
    time_format: TimeFormat | None = None
    """Whether a time such as `0830` is a number or a clock's, and `15:00` hours or minutes."""
    transform: Literal["log", "sqrt"] | None = None
    """Analyse the natural logarithm or the square root of the response."""
    family: Family | None = None
    """`binomial` for a response with two values, `poisson` for a count. By default `gaussian`."""
    exposure: str | None = None
    """With `poisson`, the column that holds each row's time at risk."""
    detection_limit: float | str | None = None
    """A number, or a column. Values at or under it, and `BLQ` or `<LLOQ`, are known only to lie
    below it."""
    upper_limit: float | str | None = None
    """A number, or a column. Values at or over it, and `>ULOQ`, are known only to lie above it."""
    censored: str | None = None
    """A column whose `<` or `>` marks the row's value as a bound."""
    angle_period: float | None = Field(default=None, gt=0)
    """The full turn of a response that is an angle, such as 360. Each curve is unwrapped."""
    recode: dict[str, dict[str, Cell | None]] | None = Field(default=None, max_length=5000)
    """Cells to replace, by column, before anything else is read. Null makes them missing."""
    per_subject: list[str] = Field(default=[], max_length=100)
    """Columns that cannot change within a subject. All its rows get its commonest value."""
    accept: list[Acceptable] = Field(default=[], max_length=100)
    """Codes of the data checks that should warn and not refuse: the table is meant as it is."""

    def trusted(self) -> Self:
        """Return the columns with every doubt accepted: for a picture, or a simulated table."""
        return self.model_copy(update={"accept": list(ACCEPTABLE)})

    @field_validator("per_subject", "accept", mode="before")
    @classmethod
    def _accept_one_name(cls, given: object) -> object:
        return [given] if isinstance(given, str) else given

    @field_validator("time_unit", mode="before")
    @classmethod
    def _accept_the_singular(cls, unit: object) -> object:
        return unit.removesuffix("s") + "s" if isinstance(unit, str) else unit

    @field_validator("where", "levels", "time_values", "recode", mode="before")
    @classmethod
    def _accept_json_text(cls, given: object) -> object:
        """A query string can carry an object only as text."""
        try:
            return json.loads(given) if isinstance(given, str) else given
        except (ValueError, RecursionError):
            return given

    @model_validator(mode="after")
    def _long_tables_name_time_and_response(self) -> Self:
        absent = [part for part in ("time", "response") if getattr(self, part) is None]
        if absent and not (self.wide or self.transposed):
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
    families: bool = False
    """Whether the test takes binary and count responses."""
    censored: bool = False
    """Whether the test takes responses that are known only to lie beyond a limit."""
    imputes: bool = False
    """Whether the test imputes missing responses, and takes a control arm as its reference."""
    min_subjects: int = 3
    min_times: int = 2
