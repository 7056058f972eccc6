"""Stack a matrix with a row for each curve into a table with a row for each value."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from curvecheck.common import Json
from shared_core.base.arrays import Matrix
from shared_core.base.errors import DataError

_OF_A_CURVE = ("subject", "group", "cluster")


def is_matrix(data: object) -> bool:
    if isinstance(data, np.ndarray):
        return data.dtype.names is None
    return isinstance(data, list | tuple) and bool(data) and not isinstance(data[0], Mapping)


def stacked(matrix: Any, settings: Json) -> tuple[pd.DataFrame, Json]:
    """Return the table, and the settings with its columns' names in place of their values."""
    try:
        curves: Matrix = np.ma.filled(np.ma.asarray(matrix, float), np.nan)
    except (TypeError, ValueError):
        curves = np.empty(0)
    if curves.ndim != 2:
        message = "A matrix needs a row of numbers for each curve, with NaN where one is missing."
        raise DataError("not_a_table", message, "data")
    rows, places = np.nonzero(~np.isnan(curves))

    def spread(name: str, given: Any, along: int) -> Any:
        """Take a matrix like the curves, or a value for each row or for each column."""
        cells = given if isinstance(given, pd.Series | pd.Categorical) else np.asarray(given)
        if cells.shape == curves.shape:
            return np.asarray(cells)[rows, places]
        if cells.shape != (curves.shape[along],):
            raise DataError(
                "invalid_request",
                f"The matrix has {curves.shape[0]:,} curves at {curves.shape[1]:,} times, so "
                f"{name} needs {curves.shape[along]:,} values, or a matrix of that shape.",
                name,
            )
        return getattr(cells, "array", cells)[(rows, places)[along]]

    response, covariates = settings.get("response", "response"), settings.get("covariates", {})
    if not isinstance(response, str) or not isinstance(covariates, Mapping):
        raise TypeError("Beside a matrix, response= is a name and covariates= is {name: values}.")
    table = {"subject": rows, "time": places + 1}
    for part in ("time", *_OF_A_CURVE, "exposure"):
        if part in settings:
            table[part] = spread(part, settings[part], along=int(part == "time"))
    names = {part: part for part in table} | {"response": response}
    if len({*table, response, *covariates}) <= len(table) + len(covariates):
        message = f"The response and each covariate need a name other than {', '.join(table)}."
        raise DataError("invalid_request", message, "covariates")
    table |= {name: spread(name, values, along=0) for name, values in covariates.items()}
    # A formula says for itself how the covariates enter.
    terms = [] if "formula" in settings else list(covariates)
    frame = pd.DataFrame(table | {response: curves[rows, places]})
    return frame, settings | names | {"covariates": terms}
