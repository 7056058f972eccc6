"""Which column plays which part, and which parts a test takes."""

from typing import Literal

from pydantic import Field

from shared_core.schema import Input, Output

Use = Literal["required", "optional", "unused"]


class Columns(Input):
    """The part that each column of the table plays."""

    subject: str
    """The column that says whose curve a row belongs to."""
    time: str
    """The column along which the curves run: a time, a position, a dose."""
    response: str
    """The measured value."""
    group: str | None = None
    """The column whose levels are compared."""
    cluster: str | None = None
    """The independent unit, where that is larger than the subject: a matched pair, a family."""
    covariates: list[str] = Field(default=[], max_length=100)
    """Terms: a column's name, `name^k`, or several of those joined by `:`."""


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
