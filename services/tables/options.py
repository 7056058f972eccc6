"""The parameters that settle what a file leaves open."""

from typing import Literal

from pydantic import Field, field_validator

from shared_core.base.schema import Input


class ReadOptions(Input):
    """How to read a file. Each is told from the file where it is left out."""

    sheet: str | None = Field(default=None, max_length=200)
    """The sheet of a workbook: its name, or its position counted from 1. In an `.RData` file, the
    data frame."""
    encoding: str | None = Field(default=None, max_length=40)
    """The encoding of a text file, such as `utf-8`, `cp1252` or `shift_jis`."""
    delimiter: Literal[",", ";", "|", "tab", "space"] | None = None
    """What separates the cells of a text file."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. It settles whether `1,234` is a little over one or over a thousand."""
    header_row: int | None = Field(default=None, ge=1, le=1000)
    """The line or row that holds the column names, counted from 1."""
    missing: str | None = Field(default=None, max_length=200)
    """More cells that mean a missing value, separated by `|`, such as `-99|unknown`. One
    that names its column, as in `score=99`, holds there alone."""
    not_missing: str | None = Field(default=None, max_length=200)
    """Labels to keep although they usually mean a missing value, separated by `|`, such as `NA`."""
    keep: str | None = Field(default=None, min_length=1, max_length=20_000)
    """The only columns to store, separated by `|`, such as `patient|week|score`. Those that the
    data checks read stay too: DTYPE, flags, measure, unit, comparator and limit."""

    @field_validator("keep", mode="before")
    @classmethod
    def _accept_a_list(cls, given: object) -> object:
        return "|".join(map(str, given)) if isinstance(given, list | tuple) else given

    def given(self) -> dict[str, str | int]:
        return self.model_dump(exclude_none=True)
