"""The store as the API uses it: one owner's data sets and jobs."""

import sys
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pydantic_core import from_json, to_json

from services.problems import Fault, Problem, ProblemError, refusal
from services.settings import MEGABYTE, Settings
from services.store.connection import (
    BULK_BYTES,
    BULK_PATIENCE,
    Argument,
    as_dict,
    async_script,
    connect_async,
    flattened,
    is_bulky,
    new_ticket,
)
from services.store.keys import LANES
from services.store.records import (
    FORMAT,
    JobRecord,
    Json,
    StoredTable,
    check_format,
    new_id,
    timestamp,
)

Hook = Callable[[], Awaitable[None]]
"""Awaited before a large table is fetched, so that the caller can limit how many it holds."""

_DATASET_FIELDS = ("format", "description", "expires")
_GONE = "It may have expired or been deleted."
_DATASET_DELETED = Problem.of(
    410,
    "dataset_deleted",
    "The data set was deleted before this job ended. Upload it again and submit a new job.",
).model_dump_json()


@dataclass(frozen=True)
class ServiceStatus:
    workers: int
    pending_deliveries: int
    waiting_tasks: dict[str, int]
    counters: dict[str, float]
    used_bytes: int | None
    """None, like `max_bytes`, where Redis does not allow INFO."""
    max_bytes: int | None
    largest_key_bytes: int


class Store:
    """Another owner's record and an absent one look alike: both are a 404."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._dataset_ttl = round(1000 * settings.dataset_ttl_seconds)
        self._share = settings.key_store_share, (settings.store_memory_mb or 0) * MEGABYTE
        self._quick = connect_async(settings.store_url, settings.store_timeout_seconds)
        self._bulk = connect_async(
            settings.store_url, BULK_PATIENCE * settings.store_timeout_seconds
        )
        self._call = async_script(self._quick, "requests")
        self._call_unless_full = async_script(self._quick, "requests", when_full=False)
        self._call_bulk = async_script(self._bulk, "requests")

    async def close(self) -> None:
        await self._quick.aclose()
        await self._bulk.aclose()

    async def put_dataset(self, owner: str, table: StoredTable) -> Json:
        dataset_id, description = new_id("ds"), to_json(table.description)
        record = FORMAT, self._dataset_ttl, description, table.encoded
        answer = await self._change(
            "put_dataset", owner, dataset_id, *self._share, *record, adds=True
        )
        return _dataset(dataset_id, b"%d" % FORMAT, description, self._accepted(answer))

    async def describe_dataset(self, owner: str, dataset_id: str) -> Json:
        found = await self._call("get_dataset", owner, dataset_id, *_DATASET_FIELDS)
        if found is None:
            raise _no_dataset()
        return _dataset(dataset_id, *found)

    async def list_datasets(
        self, owner: str, cursor: str | None, limit: int
    ) -> tuple[list[Json], str | None]:
        """Return a page of data sets, newest first, and the next cursor."""
        found, cursor = await self._page("list_datasets", owner, cursor, limit, *_DATASET_FIELDS)
        return [_dataset(name.decode(), *fields) for name, *fields in found], cursor

    async def load_dataset(self, owner: str, dataset_id: str, before_bulk: Hook) -> StoredTable:
        table = await self._table(before_bulk, "get_table", owner, dataset_id)
        if table is None:
            raise _no_dataset("dataset_id")
        return table

    async def table_of(self, job: JobRecord, before_bulk: Hook) -> StoredTable | None:
        """Return the table that a job ran on, if it is still there."""
        return await self._table(before_bulk, "table_of", job.id)

    async def delete_dataset(self, owner: str, dataset_id: str) -> None:
        if not await self._change("delete_dataset", owner, dataset_id, _DATASET_DELETED):
            raise _no_dataset()

    async def find_repeat(self, idempotency: str) -> JobRecord | None:
        found = await self._call("find_repeat", idempotency)
        return JobRecord(as_dict(found)) if found else None

    async def submit(
        self, fields: dict[str, Argument | None], inline: StoredTable | None
    ) -> JobRecord:
        """Queue a job, or find the one with its idempotency key."""
        job_id = new_id("job")
        retention = round(1000 * self._settings.result_ttl_seconds)
        fields = fields | {"id": job_id, "format": FORMAT, "retention": retention}
        description, table = (to_json(inline.description), inline.encoded) if inline else (b"", b"")
        if inline:
            fields |= {"dataset": new_id("ds"), "inline": 1}
        limits = self._settings.max_queued_jobs, *self._share, self._dataset_ttl
        answer = await self._change(
            "submit", job_id, *limits, description, table, *flattened(fields), adds=True
        )
        return _job(self._accepted(answer))

    async def get_job(self, owner: str, job_id: str) -> JobRecord:
        return _job(await self._call("get_job", owner, job_id))

    async def cancel_job(self, owner: str, job_id: str) -> JobRecord:
        return _job(await self._change("cancel_job", owner, job_id))

    async def redeliver(self, owner: str, job_id: str) -> JobRecord:
        return _job(await self._change("redeliver", owner, job_id))

    async def delete_job(self, owner: str, job_id: str) -> None:
        if not await self._change("delete_job", owner, job_id):
            raise _no_job()

    async def list_jobs(
        self, owner: str, cursor: str | None, limit: int, status: str | None, test: str | None
    ) -> tuple[list[JobRecord], str | None]:
        """Return a page of jobs without their details, newest first, and the next cursor."""
        found, cursor = await self._page(
            "list_jobs", owner, cursor, limit, status or "", test or ""
        )
        return [JobRecord(as_dict(pairs)) for pairs in found], cursor

    async def has_worker(self) -> bool:
        return bool(await self._call("live_workers"))

    async def add_counts(self, counts: Mapping[str, int]) -> None:
        await self._change("add_counts", *flattened(dict(counts)))

    async def status(self) -> ServiceStatus:
        workers, deliveries, tasks, counters, usage, used, limit = await self._call("status")
        return ServiceStatus(
            workers=workers,
            pending_deliveries=deliveries,
            waiting_tasks=dict(zip(LANES, tasks, strict=True)),
            counters={name: float(value) for name, value in as_dict(counters).items()},
            used_bytes=used,
            max_bytes=limit,
            largest_key_bytes=max(map(int, usage[1::2]), default=0),
        )

    def _accepted(self, answer: list[Any]) -> Any:
        """Return what a step that adds a record has made, or raise its refusal."""
        match answer:
            case [b"queue_full"]:
                detail = (
                    f"This key has reached its limit of {self._settings.max_queued_jobs:,} queued "
                    "jobs (CURVECHECK_MAX_QUEUED_JOBS). Submit again when some have run."
                )
                raise refusal(429, "queue_full", detail, retry_after=5)
            case [b"share_full", *sizes]:
                held, asked, allowed = (f"{size / MEGABYTE:,.1f} MB" for size in sizes)
                detail = (
                    f"This key holds {held} of the store, and {asked} more would exceed its share "
                    f"of {allowed} (CURVECHECK_MAX_KEY_STORE_SHARE). Delete data sets or jobs, "
                    "or wait for them to expire."
                )
                raise refusal(429, "store_share_full", detail, retry_after=30)
            case [b"store_full"]:
                raise store_full()
            case [b"no_dataset"]:
                raise _no_dataset("dataset_id")
        return answer[1]

    async def _page(
        self, step: str, owner: str, cursor: str | None, limit: int, *more: Argument
    ) -> tuple[list[Any], str | None]:
        entries: list[list[Any]] = []
        before: Argument | None = cursor or "+inf"
        is_large = False
        # One entry more than the page shows whether there is a next page.
        while before is not None and len(entries) <= limit and not is_large:
            wanted = limit + 1 - len(entries)
            found, before, is_large = await self._call(step, owner, before, wanted, *more)
            entries += found
        has_more, entries = is_large or len(entries) > limit, entries[:limit]
        return [fields for _, fields in entries], entries[-1][0].decode() if has_more else None

    async def _change(self, step: str, *arguments: Argument, adds: bool = False) -> Any:
        """Run a step with a ticket, so that it takes effect once at most, and soon or never."""
        call, timeout = self._call, self._settings.store_timeout_seconds
        if is_bulky(arguments):
            call, timeout = self._call_bulk, BULK_PATIENCE * timeout
        now = await (self._call_unless_full if adds else self._call)("now")
        return await call(step, new_ticket(now, timeout), *arguments)

    async def _table(self, before_bulk: Hook, step: str, *names: str) -> StoredTable | None:
        found = await self._call(step, *names, BULK_BYTES, *TABLE_FIELDS)
        if found == b"bulky":
            await before_bulk()
            found = await self._call_bulk(step, *names, sys.maxsize, *TABLE_FIELDS)
        return stored_table(found)


TABLE_FIELDS = ["format", "description", "table"]


def stored_table(values: list[Any] | None) -> StoredTable | None:
    """Return the table from a data set's `TABLE_FIELDS`, or None if it is gone."""
    if values is None or values[-1] is None:
        return None
    stored_format, description, encoded = values
    check_format(stored_format)
    return StoredTable(from_json(description), encoded)


def store_full() -> ProblemError:
    detail = (
        "The store is nearly full, so it takes no new work; nothing was lost. "
        "Delete data sets or jobs, wait for them to expire, or give Redis more memory."
    )
    return refusal(503, "store_full", detail, retry_after=30)


def _dataset(dataset_id: str, stored_format: bytes, description: bytes, expires: bytes) -> Json:
    check_format(stored_format)
    return {"id": dataset_id, **from_json(description), "expires_at": timestamp(expires)}


def _job(pairs: list[bytes] | None) -> JobRecord:
    if not pairs:
        raise _no_job()
    return JobRecord(as_dict(pairs))


def _no_job() -> ProblemError:
    return refusal(404, "job_not_found", f"There is no such job. {_GONE}")


def _no_dataset(field: str | None = None) -> ProblemError:
    detail = f"There is no such data set. {_GONE}"
    faults = [Fault(field=field, message=detail)] if field else []
    return ProblemError(Problem.of(404, "dataset_not_found", detail, faults))
