"""Do a job in this process, by the same path as a worker does."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from curvecheck.common import Json, request_of, with_model
from curvecheck.guessing import absent_parts, guess_absent
from curvecheck.matrix import is_matrix, stacked
from curvecheck.result import Result
from curvecheck.tables import source_of
from curvecheck.wording import as_data_errors
from services.job_requests import Source, with_reading
from services.work import PARSERS
from shared_core.base.errors import DataError
from shared_core.base.schema import Notice
from shared_core.framework.method import Progress
from shared_core.framework.runner import no_progress, run_blocks


def ask(kind: str, test: str, arguments: Mapping[str, Any]) -> Result:
    """Answer a call of the library. `arguments` holds its parameters, with the rest in `more`."""
    settings = {**arguments, **arguments["more"], "more": None, "test": None}
    data, reading = settings.pop("data"), settings.pop("reading", None) or {}
    progress = settings.pop("progress", None) or no_progress
    with as_data_errors():
        data, settings = with_model(test, data, settings)
        if is_matrix(data):
            data, settings = stacked(data, settings)
        elif data is None and settings.get("kind") != "scenario":
            raise DataError("data_needed", "Give data: a path or a data frame.", "data")
        else:
            _check_names(settings)
        request = request_of(kind, test, settings)
        source = None if data is None else source_of(data, reading)
        if source is not None and absent_parts(request):
            request, source = _with_guess(request, source)
        return compute(kind, request, source, progress)


def compute(kind: str, request: Json, source: Source | None, progress: Progress) -> Result:
    plan = PARSERS[kind](request).plan(source)
    found = with_reading(run_blocks(plan.work, progress), source.reading if source else None)
    return Result.of(kind, plan.request, found, source)


def _check_names(settings: Json) -> None:
    for part in ("subject", "time", "group", "cluster", "covariates"):
        named = settings.get(part, "")
        if isinstance(named, Mapping) or not (part == "covariates" or isinstance(named, str)):
            message = (
                f"Beside a table, {part} takes column names, as text. Values go with a matrix."
            )
            raise DataError("invalid_request", message, part)


def _with_guess(request: Json, source: Source) -> tuple[Json, Source]:
    guess = guess_absent(request, source.frame)
    keywords = ", ".join(f"{part}={name!r}" for part, name in guess.added.items())
    how = f"taken from the {guess.standard} standard" if guess.standard else "guessed"
    message = f"These columns were {how}: {keywords}. If one is wrong, name it."
    notice = Notice(code="columns_guessed", message=message)
    request = request | {"columns": request.get("columns", {}) | guess.added}
    return request, replace(source, warnings=(notice, *source.warnings))
