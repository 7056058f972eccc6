"""Fill in the columns that a request leaves out. Whoever runs on a guess must show it."""

from dataclasses import dataclass

import pandas as pd

from curvecheck.common import Json
from services.column_guess import ColumnGuess, guess_columns
from services.tables.table import Table
from shared_core.base.errors import DataError, listed
from shared_core.catalogue import find_method

PARTS: tuple[str, ...] = ("subject", "time", "response")


@dataclass(frozen=True)
class Guess:
    """The parts that were added, and the standard that defines them, if one does."""

    added: Json
    standard: str | None


def absent_parts(request: Json) -> list[str]:
    if request.get("kind") == "scenario":
        return []
    given = request.get("columns", {})
    needed = PARTS[:1] if given.get("wide") or given.get("transposed") else PARTS
    if "responses" in request:
        needed = needed[:2]
    return [part for part in needed if part not in given]


def guess_absent(request: Json, frame: pd.DataFrame) -> Guess:
    """Return the likeliest of the absent parts, or raise `DataError` if there are none."""
    if frame.empty:
        raise DataError("no_rows", "The table has no rows.", "data")
    given, needs = request.get("columns", {}), find_method(request["test"]).needs
    guess = guess_columns(frame, Table(frame).describe())
    added = {part: name for part, name in parts_of(guess).items() if part not in given}
    if "responses" in request:
        added.pop("response", None)
    # A group changes the question, so it is added only to a request that names no part.
    is_open = not given.keys() & set(PARTS) and guess.standard != "REDCap"
    if needs.group != "required" and not (needs.group == "optional" and is_open):
        added.pop("group", None)
    # A column has one part, and a table whose time or response is named is not wide.
    named = [*given.values(), *given.get("covariates", ()), *request.get("responses", ())]
    taken = {name.casefold() for name in (*named, request.get("by")) if isinstance(name, str)}
    added = {part: name for part, name in added.items() if str(name).casefold() not in taken}
    if given.keys() & {"time", "response"} and added.keys() & {"wide", "transposed"}:
        added = {}
    if guess.standard == "REDCap":
        # Its fields are all of a kind, so none is likelier than the next.
        added.pop("response", None)
    if absent := absent_parts(request | {"columns": given | added}):
        raise DataError(
            "invalid_request",
            f"Give {' and '.join(f'columns.{part}' for part in absent)}, which the table does not "
            f"settle. Its columns are {listed(frame.columns, 30)}.",
            f"columns.{absent[0]}",
        )
    return Guess(added, guess.standard)


def parts_of(guess: ColumnGuess) -> Json:
    parts = guess.model_dump(include={*PARTS, "group", "wide", "transposed"})
    return {part: name for part, name in parts.items() if name}
