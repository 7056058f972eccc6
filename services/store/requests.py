"""The store as the API uses it: one owner's data sets and jobs."""

from dataclasses import dataclass
from typing import Any

from pydantic_core import from_json, to_json

from services.problems import Fault, Problem, ProblemError, refusal
from services.settings import Settings
from services.store import keys
from services.store.connection import (
    BULK_SECONDS,
    Argument,
    as_dict,
    async_script,
    connect_async,
    flattened,
)
from services.store.records import (
    FORMAT,
    JobRecord,
    Json,
    StoredTable,
    check_format,
    new_id,
    timestamp,
)

BULK_BYTES = 2**20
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
    counters: dict[str, float]


class Store:
    """Another owner's record and an absent one look alike: both are a 404."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._quick = connect_async(settings.store_url)
        self._bulk = connect_async(settings.store_url, BULK_SECONDS)
        self._call = async_script(self._quick, "requests")
        self._call_bulk = async_script(self._bulk, "requests")

    async def close(self) -> None:
        await self._quick.aclose()
        await self._bulk.aclose()

    async def put_dataset(self, owner: str, table: StoredTable) -> Json:
        dataset_id, ttl = new_id("ds"), round(1000 * self._settings.dataset_ttl_seconds)
        call = self._call_bulk if len(table.encoded) > BULK_BYTES else self._call
        description = to_json(table.description)
        expires = await call(
            "put_dataset", owner, dataset_id, FORMAT, ttl, description, table.encoded
        )
        if expires is None:
            raise store_full()
        return {"id": dataset_id, **table.description, "expires_at": timestamp(expires)}

    async def describe_dataset(self, owner: str, dataset_id: str) -> Json:
        found = await self._call(
            "get_dataset", owner, dataset_id, "format", "description", "expires"
        )
        if found is None:
            raise _no_dataset()
        check_format(found[0])
        return {"id": dataset_id, **from_json(found[1]), "expires_at": timestamp(found[2])}

    async def load_dataset(self, owner: str, dataset_id: str) -> StoredTable:
        found = await self._call("get_dataset", owner, dataset_id, "format")
        table = found and await self._table(dataset_id)
        if table is None:
            raise _no_dataset("dataset_id")
        return table

    async def table_of(self, job: JobRecord) -> StoredTable | None:
        """Return the table that a job ran on, if it is still there."""
        dataset_id = job.text("dataset")
        return None if dataset_id is None else await self._table(dataset_id)

    async def delete_dataset(self, owner: str, dataset_id: str) -> None:
        if not await self._call("delete_dataset", owner, dataset_id, _DATASET_DELETED):
            raise _no_dataset()

    async def find_repeat(self, idempotency: str) -> JobRecord | None:
        found = await self._call("find_repeat", idempotency)
        return JobRecord(as_dict(found)) if found else None

    async def submit(
        self, fields: dict[str, Argument | None], inline: StoredTable | None
    ) -> tuple[JobRecord, int]:
        """Queue a job, or find the one with its idempotency key. Also say how many to wake."""
        job_id, most = new_id("job"), self._settings.max_queued_jobs
        retention = round(1000 * self._settings.result_ttl_seconds)
        fields = fields | {"id": job_id, "format": FORMAT, "retention": retention}
        description, table = (to_json(inline.description), inline.encoded) if inline else (b"", b"")
        if inline:
            fields |= {"dataset": new_id("ds"), "inline": 1}
        call = self._call_bulk if len(table) > BULK_BYTES else self._call
        outcome, *made = await call("submit", job_id, most, description, table, *flattened(fields))
        match outcome:
            case b"queue_full":
                detail = (
                    f"This key has reached its limit of {most:,} queued jobs "
                    "(CURVECHECK_MAX_QUEUED_JOBS). Submit again when some have run."
                )
                raise refusal(429, "queue_full", detail, retry_after=5)
            case b"store_full":
                raise store_full()
            case b"no_dataset":
                raise _no_dataset("dataset_id")
        return JobRecord(as_dict(made[0])), made[1]

    async def get_job(self, owner: str, job_id: str) -> JobRecord:
        return JobRecord(as_dict(await self._on_job("get_job", owner, job_id)))

    async def cancel_job(self, owner: str, job_id: str) -> JobRecord:
        return JobRecord(as_dict(await self._on_job("cancel_job", owner, job_id)))

    async def redeliver(self, owner: str, job_id: str) -> JobRecord:
        return JobRecord(as_dict(await self._on_job("redeliver", owner, job_id)))

    async def delete_job(self, owner: str, job_id: str) -> None:
        await self._on_job("delete_job", owner, job_id)

    async def list_jobs(
        self, owner: str, cursor: str | None, limit: int, status: str | None, test: str | None
    ) -> tuple[list[JobRecord], str | None]:
        """Return a page of jobs without their details, newest first, and the next cursor."""
        jobs: list[JobRecord] = []
        before: Argument | None = cursor or "+inf"
        # One job more than the page shows whether there is a next page.
        while before is not None and len(jobs) <= limit:
            wanted = limit + 1 - len(jobs)
            found, before = await self._call(
                "list_jobs", owner, before, wanted, status or "", test or ""
            )
            jobs += [JobRecord(as_dict(pairs)) for pairs in found]
        return jobs[:limit], jobs[limit - 1].text("sequence") if len(jobs) > limit else None

    async def status(self) -> ServiceStatus:
        workers, deliveries, counters = await self._call("status")
        values = {name: float(value) for name, value in as_dict(counters).items()}
        return ServiceStatus(workers, deliveries, values)

    async def _on_job(self, step: str, owner: str, job_id: str) -> Any:
        found = await self._call(step, owner, job_id)
        if found is None:
            raise refusal(404, "job_not_found", f"There is no such job. {_GONE}")
        return found

    async def _table(self, dataset_id: str) -> StoredTable | None:
        return stored_table(await self._bulk.hmget(keys.dataset(dataset_id), TABLE_FIELDS))


TABLE_FIELDS = ["format", "description", "table"]


def stored_table(values: list[Any]) -> StoredTable | None:
    """Return the table from a data set's `TABLE_FIELDS`, or None if it is gone."""
    stored_format, description, encoded = values
    if encoded is None:
        return None
    check_format(stored_format)
    return StoredTable(from_json(description), encoded)


def store_full() -> ProblemError:
    detail = (
        "The store is nearly full, so it takes no new work; nothing was lost. "
        "Delete data sets or jobs, wait for them to expire, or give Redis more memory."
    )
    return refusal(503, "store_full", detail, retry_after=30)


def _no_dataset(field: str | None = None) -> ProblemError:
    detail = f"There is no such data set. {_GONE}"
    faults = [Fault(field=field, message=detail)] if field else []
    return ProblemError(Problem.of(404, "dataset_not_found", detail, faults))
