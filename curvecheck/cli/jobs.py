"""Run a job from the command line: in this process, or on a service."""

import sys
from contextlib import ExitStack
from pathlib import Path

from curvecheck.cli.display import progress_bar
from curvecheck.cli.flags import as_flags, parse_settings
from curvecheck.cli.report_file import check_writable, write_report
from curvecheck.common import PATHS, Json, columns_in, given
from curvecheck.guessing import absent_parts, guess_absent
from curvecheck.local import compute
from curvecheck.tables import read_file, read_options, source_of
from services.job_requests import Source
from shared_core.base.errors import DataError, printable
from shared_core.catalogue import find_method


def request_for(test: str, columns: Json, options: list[str] | None, formula: str | None) -> Json:
    """Return the part of a request that names the test, its columns and its options."""
    schema = find_method(test).options.model_json_schema()
    settings = parse_settings(options or [], schema)
    if formula is not None:
        if "formula" not in schema["properties"] or "formula" in settings:
            message = "Give --formula once, and only to a test that takes one."
            raise DataError("invalid_request", message)
        settings["formula"] = formula
    if isinstance(settings.get("formula"), str):
        columns = columns_in(settings["formula"]) | columns
    return given({"test": test, "columns": columns or None, "options": settings})


def run_job(
    kind: str,
    request: Json,
    file: Path | None,
    reading: Json,
    url: str | None,
    report: Path | None = None,
) -> Json:
    """Run a request on a file, which may be `-` for standard input, and return the result."""
    if file is None and request.get("kind") != "scenario":
        raise DataError("data_needed", "Name the file that holds your data, after the test.")
    read_options(reading)
    if report:
        check_writable(report, file)
    content, source = None if file is None else content_of(file), None
    if content is not None and (url is None or absent_parts(request)):
        source = source_of(content, reading)
        request = _with_guess(request, source)
    if url is not None:
        return _run_there(url, kind, request, content, reading, report)
    with progress_bar(request["test"]) as progress:
        result = compute(kind, request, source, progress)
    if report:
        write_report(report, result.report())
    return result.raw


def content_of(file: Path) -> bytes:
    return sys.stdin.buffer.read() if str(file) == "-" else read_file(file)


def _with_guess(request: Json, source: Source) -> Json:
    if not absent_parts(request):
        return request
    guess = guess_absent(request, source.frame)
    how = f"read as {guess.standard}, with" if guess.standard else "guessed"
    print(printable(f"curvecheck: {how} {as_flags(guess.added)}"), file=sys.stderr)
    return request | {"columns": request.get("columns", {}) | guess.added}


def _run_there(
    url: str, kind: str, request: Json, content: bytes | None, reading: Json, report: Path | None
) -> Json:
    from curvecheck.cli.remote import Remote

    with Remote(url) as remote, ExitStack() as stored:
        if content is not None:
            dataset_id = stored.enter_context(remote.uploaded(content, reading))
            request = request | {"dataset_id": dataset_id}
        with progress_bar(request["test"]) as progress:
            job = remote.run(PATHS[kind], request, progress)
        if report:
            write_report(report, remote.report(job))
    result: Json = job["result"]
    return result
