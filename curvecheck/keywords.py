"""The types of the keywords that all the library's functions share."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from shared_core.data.columns import Acceptable, Cell, DateOrder, Family, TimeFormat, TimeUnit


class ArrowStream(Protocol):
    """A table of polars, Arrow, DuckDB or any other library that has Arrow's stream interface."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


class Fitted(Protocol):
    """The result of statsmodels' `mixedlm(...).fit()`."""

    @property
    def fe_params(self) -> Any: ...


File: TypeAlias = str | os.PathLike[str] | bytes
Data: TypeAlias = (
    File | pd.DataFrame | ArrowStream | Mapping[str, Any] | NDArray[np.generic] | Sequence[Any]
)
Part: TypeAlias = str | ArrayLike | None
"""A column's name or, beside a matrix of curves, the values themselves."""
TermNames: TypeAlias = str | Sequence[str] | None
Covariates: TypeAlias = TermNames | Mapping[str, ArrayLike]
Calibration: TypeAlias = Literal["robust", "published"] | None


class Reading(TypedDict, total=False):
    """How to read a file. Each is told from the file where it is left out."""

    sheet: str | int
    encoding: str
    delimiter: Literal[",", ";", "|", "tab", "space"]
    decimal: Literal[".", ","]
    header_row: int
    missing: str
    not_missing: str
    keep: str | Sequence[str]


class Settings(TypedDict, total=False):
    """How to read the table's rows, its times and its response, and whom to tell of progress."""

    where: Mapping[str, Cell | Sequence[Cell | None] | None]
    levels: Mapping[str, Sequence[Cell]]
    numeric: Sequence[str]
    subject_within: str
    wide: bool
    transposed: bool
    time_values: Mapping[str, float | None]
    time_origin: str
    time_unit: TimeUnit
    date_order: DateOrder
    time_format: TimeFormat
    transform: Literal["log", "sqrt"]
    family: Family
    exposure: str
    detection_limit: float | str
    upper_limit: float | str
    censored: str
    angle_period: float
    recode: Mapping[str, Mapping[str, Cell | None]] | Mapping[str, Mapping[float, Cell | None]]
    per_subject: str | Sequence[str]
    accept: Acceptable | Sequence[Acceptable]
    reading: Reading
    progress: Callable[[int, int], None]
