"""Run the start of a cell or study, and keep its whole results.

A table shows one or two numbers of a result, and most changes of the code move neither.
"""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import groupby, islice
from typing import Any

import numpy as np

import shared_core
from benchmarks import real_data

# From a replicate's number to its tabulated values, or None if the test refuses its data.
Replicate = Callable[[int], list[float] | None]

REPLICATES = 3
# The least that a study accepts, and enough for its search to find a number of subjects.
STUDY_REPLICATES, SEARCH_REPLICATES = 10, 100
STUDY_RESULTS = 20


def whole(result: Any) -> dict[str, Any]:
    """Return a result as JSON, less its provenance."""
    return result.model_dump(mode="json", exclude={"provenance"})


def refusal(error: shared_core.DataError) -> dict[str, str]:
    return {"refusal": error.code, "message": str(error)}


def first_replicates(one: Replicate) -> list[dict[str, Any]]:
    """Return, for each first replicate, its tabulated values and the results behind them."""
    found = []
    for replicate in range(REPLICATES):
        with watching() as results:
            row = one(replicate)
        found.append({"values": row and [float(value) for value in row], "results": results})
    return found


def as_matrix(rows: list[list[float] | None]) -> np.ndarray:
    """Return a row for each replicate, with NaN for a refused one."""
    width = max((len(row) for row in rows if row), default=1)
    return np.array([row or [np.nan] * width for row in rows], dtype=float)


def short_study(file: str | None, request: dict[str, Any]) -> tuple[Any, list[Any]]:
    """Run a request for `POST /v1/studies` in this process, on few replicates.

    Return its result, and as JSON both that and its first tests' results, which it only counts.
    """
    replicates = SEARCH_REPLICATES if "wanted_power" in request else STUDY_REPLICATES
    settings = request | request.get("columns", {}) | {"replicates": replicates}
    settings.pop("columns", None)
    run_study = shared_core.run_study  # Loads the modules that are to be watched.
    with watching("shared_core.studies") as seen:
        study = run_study(table=real_data.read(file) if file else None, **settings)
    # A result is seen again at each function that hands it on.
    results = (each for each, _ in groupby(each for each in seen if "conclusion" in each))
    return study, [whole(study), *islice(results, STUDY_RESULTS)]


@contextmanager
def watching(package: str = "benchmarks") -> Iterator[list[Any]]:
    """Collect the results, warnings and refusals that the core's functions give a package.

    The functions are found among its modules' globals, so they may have any name and module.
    """
    seen: list[Any] = []
    imports = [
        (module, name, value)
        for module in list(sys.modules.values())
        if getattr(module, "__name__", "").startswith(f"{package}.")
        for name, value in vars(module).items()
        if inspect.isfunction(value) and value.__module__.startswith("shared_core")
    ]
    for module, name, function in imports:
        setattr(module, name, _watched(function, seen))
    try:
        yield seen
    finally:
        for module, name, function in imports:
            setattr(module, name, function)


def _watched(function: Callable[..., Any], seen: list[Any]) -> Callable[..., Any]:
    function = inspect.unwrap(function)

    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            value = function(*arguments, **keywords)
        except shared_core.DataError as error:
            seen.append(refusal(error))
            raise
        if hasattr(value, "provenance"):
            seen.append(whole(value))
        elif hasattr(value, "warnings") and hasattr(value, "response"):
            seen.append({"warnings": [each.model_dump(mode="json") for each in value.warnings]})
        return value

    # So that an inner `watching` finds this wrapper, and takes its place.
    call.__module__, call.__wrapped__ = function.__module__, function
    return call
