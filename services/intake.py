"""Turn request bodies into things to store. Whatever can be told before the work is told here.

These functions may run in another process, so they take and return plain values.
"""

import hashlib
import json
import math
from dataclasses import dataclass

from pydantic_core import to_json

from services.job_requests import WorkRequest
from services.settings import Settings
from services.store.connection import Argument
from services.store.records import Json, StoredTable
from services.tables.json_text import load_json
from services.tables.limits import TableLimits
from services.tables.options import ReadOptions
from services.tables.reading import read_table, table_from_json
from services.tables.storage import encode_table
from services.tables.table import Table
from services.trimming import trimmed
from services.webhooks.guard import AllowList, ForbiddenTarget
from services.work import PARSERS, source_of
from shared_core.base.errors import DataError
from shared_core.framework.runner import for_workers

# A job estimated to take longer than this is split into parts of about PART_SECONDS.
SHORT_SECONDS = 2.0
PART_SECONDS = 0.5
MAX_PARTS = 5000


@dataclass(frozen=True)
class Submission:
    """A well-formed request, apart from its inline table."""

    kind: str
    document: Json
    inline: StoredTable | None
    fingerprint: str
    """Equal for two bodies that differ only in spacing and the order of keys."""

    @property
    def dataset_id(self) -> str | None:
        return self.document.get("dataset_id")


def table_limits(settings: Settings) -> TableLimits:
    return TableLimits(
        settings.max_body_bytes, settings.max_rows, settings.max_columns, settings.max_json_depth
    )


def read_upload(body: bytes, options: ReadOptions, limits: TableLimits) -> StoredTable:
    return _stored(read_table(body, options, limits), body, options)


def read_submission(body: bytes, kind: str, settings: Settings) -> Submission:
    limits = table_limits(settings)
    document = load_json(body, limits)
    if not isinstance(document, dict):
        raise DataError("invalid_request", "The body must be a JSON object.", "body")
    data = document.pop("data", None)
    request = PARSERS[kind](document)
    _check_webhook(request, settings)
    inline = None
    if data is not None:
        if request.dataset_id is not None:
            raise DataError("invalid_request", "Give dataset_id or data, not both.", "data")
        inline = _stored(table_from_json(data, limits), _canonical(data), ReadOptions())
    whole = _canonical([kind, document, inline and inline.description["sha256"]])
    return Submission(kind, document, inline, hashlib.sha256(whole).hexdigest())


def plan_job(
    kind: str, document: Json, table: StoredTable | None, settings: Settings
) -> dict[str, Argument | None]:
    """Check a request against its data and the limits, and return the fields of its job."""
    request = PARSERS[kind](document)
    _check_resamples(request, settings)
    plan = request.plan(source_of(table))
    if plan.cost > settings.max_cost_seconds:
        raise DataError(
            "too_costly",
            f"This job would take about {plan.cost:,.0f} seconds of one core, and the limit is "
            f"{settings.max_cost_seconds:,g} (CURVECHECK_MAX_COST_SECONDS). Ask for fewer "
            "resamples or replicates, or send less data.",
            "options",
        )
    is_long = plan.cost > SHORT_SECONDS
    if is_long:
        work, total = for_workers(plan.work)
        parts = min(len(work.block_sizes), math.ceil(plan.cost / PART_SECONDS), MAX_PARTS)
    else:
        parts, total = 0, sum(plan.work.block_sizes)
    return {
        "kind": kind,
        "test": request.test,
        "request": to_json(plan.request.model_dump(mode="json")),
        "dataset": request.dataset_id,
        "reading": to_json(table.description.get("reading")) if table else None,
        "cost": float(plan.cost),
        "lane": "long" if is_long else "short",
        "parts": parts if parts > 1 else 0,
        "total": total or 1,
    }


def trim_inline(kind: str, document: Json, table: StoredTable) -> StoredTable:
    """Return the inline table of a request that has passed its checks, as it is to be stored."""
    source = source_of(table)
    assert source is not None
    frame = trimmed(PARSERS[kind](document), source)
    columns = [column for column in table.description["columns"] if column["name"] in frame]
    return StoredTable(table.description | {"columns": columns}, encode_table(frame))


def _stored(table: Table, original: bytes, options: ReadOptions) -> StoredTable:
    description = {
        "rows": len(table.frame),
        "columns": [column.model_dump(mode="json") for column in table.describe()],
        "warnings": [notice.model_dump() for notice in table.warnings],
        "sha256": hashlib.sha256(original).hexdigest(),
        "reading": options.given(),
    }
    return StoredTable(description, encode_table(table.frame))


def _canonical(value: object) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":"), default=str).encode()


def _check_webhook(request: WorkRequest, settings: Settings) -> None:
    if request.webhook is None:
        return
    try:
        AllowList.parse(settings.webhook_allow).check_url(request.webhook.url)
    except ForbiddenTarget as error:
        raise DataError("webhook_forbidden", str(error), "webhook.url") from None
    if request.webhook.secret is None and settings.webhook_secret is None:
        raise DataError(
            "webhook_secret_needed",
            "Every webhook is signed. Give webhook.secret, or set CURVECHECK_WEBHOOK_SECRET.",
            "webhook.secret",
        )


def _check_resamples(request: WorkRequest, settings: Settings) -> None:
    options = request.model_dump(include={"options"}).get("options", {})
    asked = options.get("n_resamples")
    if isinstance(asked, int) and asked > settings.max_resamples:
        raise DataError(
            "too_many_resamples",
            f"n_resamples is past the limit of {settings.max_resamples:,} "
            "(CURVECHECK_MAX_RESAMPLES).",
            "options.n_resamples",
        )
