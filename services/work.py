"""From a stored job back to work that can be run."""

import hashlib
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import shared_core
from services.job_requests import Source, WorkRequest, parse_analysis
from services.store.records import JobRecord, Json, StoredTable
from services.tables.storage import decode_table, encode_table
from shared_core.base.schema import Notice
from shared_core.catalogue import METHODS
from shared_core.framework.method import AnyMethod
from shared_core.framework.runner import Work, for_workers, run_blocks
from shared_core.simulation.example import EXAMPLE_COLUMNS, example_table
from shared_core.version import __version__


def _parse_study(document: Json) -> WorkRequest:
    from services.study_requests import parse_study

    return parse_study(document)


def _parse_screen(document: Json) -> WorkRequest:
    from services.screen_requests import parse_screen

    return parse_screen(document)


PARSERS: dict[str, Callable[[Json], WorkRequest]] = {
    "test": parse_analysis,
    "study": _parse_study,
    "screen": _parse_screen,
}
"""How each kind of job reads its request. A command that runs a test loads no other kind."""


def source_of(table: StoredTable | None) -> Source | None:
    if table is None:
        return None
    described, frame = table.description, decode_table(table.encoded)
    warnings = tuple(Notice(**warning) for warning in described["warnings"])
    return Source(frame, described["sha256"], warnings, described.get("reading"))


def load_work(job: JobRecord, table: StoredTable | None) -> Work[Any]:
    request = PARSERS[job.fields["kind"].decode()](job.json("request"))
    work = request.plan(source_of(table)).work
    return for_workers(work)[0] if job.number("parts") else work


@cache
def edition() -> str:
    """Name the code that computes blocks. Blocks of two editions must never meet in one result.

    The name is a digest of the source, since a method can change while the version stays.
    """
    digest = hashlib.sha256()
    for path in sorted(Path(shared_core.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return f"{__version__}+{digest.hexdigest()[:12]}"


def example_request(method: AnyMethod) -> Json:
    """Return a request, less its data, that works on the bundled example."""
    columns = EXAMPLE_COLUMNS.model_dump(exclude_unset=True) | {**method.example.get("columns", {})}
    options = {**method.example.get("options", {})}
    return {"test": method.name, "columns": columns, "options": options, "seed": 1}


def warm_up(compute: bool = True) -> None:
    """Take every test down its path once, so that no job pays for imports or first calls."""
    for module in ("services.screen_requests", "services.study_requests"):
        import_module(module)
    source = Source(decode_table(encode_table(example_table(24))), "")
    for method in METHODS.values():
        request = example_request(method)
        if "n_resamples" in method.options.model_fields:
            request["options"]["n_resamples"] = 19
        work = parse_analysis(request).plan(source).work
        if compute:
            run_blocks(work).model_dump(mode="json")
