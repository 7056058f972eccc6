"""The store as a pool process uses it: take a task, report on it, end it."""

import os
import time
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import redis
from pydantic_core import to_json

from services.problems import Problem
from services.settings import Settings
from services.store import keys
from services.store.connection import Argument, as_dict, connect, is_unavailable, script
from services.store.records import JobRecord, Json, StoredTable
from services.store.requests import TABLE_FIELDS, stored_table

DURATION_BUCKETS = (0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 1800, 3600, float("inf"))


@dataclass(frozen=True)
class Task:
    """One part of a job's blocks or, where `part` is None, the step that makes its result."""

    job: JobRecord
    part: int | None


class TaskStore:
    """While Redis is away, every call but `report` waits for it, so that no work is wasted."""

    def __init__(self, settings: Settings, worker: str, slots: int) -> None:
        self._client = connect(settings.store_url)
        self._call = script(self._client, "tasks")
        self._holder = f"{worker}:{os.getpid()}"
        self._terms = (worker, os.getpid(), slots, round(1000 * settings.lease_seconds))

    def claim(self) -> Task | None:
        claimed = self._step("claim", *self._terms)
        if claimed is None:
            return None
        task, fields = claimed
        return Task(JobRecord(as_dict(fields)), None if task == b"final" else int(task))

    def report(self, done: int, total: int) -> bool:
        """Store the progress, unless `total` is zero, and return whether the task is wanted."""
        try:
            return bool(self._call("report", self._holder, done, total))
        except redis.RedisError:
            return True

    def table(self, dataset_id: str) -> StoredTable | None:
        key = keys.dataset(dataset_id)
        return stored_table(_patiently(lambda: self._client.hmget(key, TABLE_FIELDS)))

    def parts(self, job_id: str) -> dict[int, bytes]:
        stored = _patiently(lambda: self._client.hgetall(keys.parts(job_id)))
        return {int(part): draws for part, draws in stored.items()}

    def save_part(self, units: int, draws: bytes) -> None:
        self._step("save_part", units, draws)

    def succeed(self, result: Json) -> bool:
        summary = {name: value for name, value in result.items() if name != "details"}
        seconds = result["provenance"]["compute_seconds"]
        bucket = DURATION_BUCKETS[bisect_left(DURATION_BUCKETS, seconds)]
        details = to_json(result["details"])
        return bool(self._step("succeed", to_json(summary), details, seconds, str(bucket)))

    def fail(self, problem: Problem) -> None:
        self._step("fail", problem.model_dump_json())

    def abandon(self) -> None:
        self._step("abandon")

    def _step(self, name: str, *arguments: Argument) -> Any:
        return _patiently(lambda: self._call(name, self._holder, *arguments))


def _patiently(call: Callable[[], Any]) -> Any:
    while True:
        try:
            return call()
        except redis.RedisError as error:
            if not is_unavailable(error):
                raise
            time.sleep(0.2)
