"""Keep the pool alive and within its limits, renew its leases, and recover lost work."""

import asyncio
import contextlib
import logging
import select
import subprocess
import time

import psutil
from redis import RedisError

from services.logs import log
from services.problems import Problem
from services.processes import start_module, stop
from services.queue import celery_app, wake
from services.settings import MEGABYTE, Settings
from services.store import keys
from services.store.connection import async_script, connect_async
from worker.health import new_worker_id

TICK_SECONDS = 0.15
# A task that is told to stop gets this long to do so by itself, before its process is killed.
COOPERATION_SECONDS = 0.35
# After Redis was away, other workers get this long to renew their leases before any is swept.
RETURN_SECONDS = 3.0

WORKER_LOST = Problem.of(
    500,
    "worker_lost",
    "The worker died while running this job, on each of three tries. The likely cause is a lack "
    "of memory: try less data or a smaller basis, or give the workers more memory.",
)


def time_limit(settings: Settings) -> Problem:
    detail = (
        f"The job ran past the time limit of {settings.max_job_seconds:g} seconds "
        "(CURVECHECK_MAX_JOB_SECONDS). Try fewer resamples or less data."
    )
    return Problem.of(422, "time_limit", detail)


def memory_limit(settings: Settings) -> Problem:
    detail = (
        f"The job needed more than the memory limit of {settings.max_job_memory_mb:,} MB "
        "(CURVECHECK_MAX_JOB_MEMORY_MB). Try less data or a smaller basis."
    )
    return Problem.of(422, "memory_limit", detail)


class Upkeep:
    def __init__(self, settings: Settings, slots: int) -> None:
        self._settings, self._slots, self._id = settings, slots, new_worker_id()
        self._client = connect_async(settings.store_url)
        self._call = async_script(self._client, "upkeep")
        self._celery = celery_app(settings.store_url)
        self._waking: asyncio.Task[None] | None = None
        self._unwanted_since: dict[tuple[bytes, bytes], float] = {}
        self._last_outage = self._next_compaction = -float("inf")
        self._start_pool()

    async def run(self, stopping: asyncio.Event) -> None:
        try:
            while not stopping.is_set():
                self._keep_pool()
                try:
                    await self._tend()
                    await self._compact()
                except RedisError as error:
                    if time.monotonic() > self._last_outage + RETURN_SECONDS:
                        log("store unavailable", logging.WARNING, cause=type(error).__name__)
                    self._last_outage = time.monotonic()
                await asyncio.sleep(TICK_SECONDS)
        finally:
            # All that a task has achieved is in the store, so the pool needs no gentle end.
            stop(self._pool, grace=0)
            with contextlib.suppress(RedisError):
                await self._call("leave", self._id)
            await self._client.aclose()

    def _start_pool(self) -> None:
        self._pool = start_module("worker.pool", [self._id, self._slots], stdout=subprocess.PIPE)
        self._pool_started, self._ready = time.monotonic(), False

    def _keep_pool(self) -> None:
        if self._pool.poll() is None:
            # The pool prints one line, once it is warm and listening.
            assert self._pool.stdout
            self._ready = self._ready or bool(select.select([self._pool.stdout], [], [], 0)[0])
        elif time.monotonic() > self._pool_started + 1:
            log("pool died", logging.WARNING, exit_code=self._pool.returncode)
            stop(self._pool, grace=0)
            self._start_pool()

    async def _tend(self) -> None:
        leases, sleepers = await self._call(
            "tend",
            self._id,
            int(self._ready),
            self._slots,
            round(1000 * self._settings.lease_seconds),
            round(1000 * self._settings.max_job_seconds),
            int(time.monotonic() > self._last_outage + RETURN_SECONDS),
            WORKER_LOST.model_dump_json(),
            time_limit(self._settings).model_dump_json(),
        )
        self._unwanted_since = {
            (holder, job): self._unwanted_since.get((holder, job), time.monotonic())
            for holder, _, job, wanted in leases
            if not wanted
        }
        for holder, pid, job, _ in leases:
            await self._watch(holder, pid, job)
        # Celery's sending blocks while Redis is away, and must not hold up the leases.
        if sleepers and self._ready and (self._waking is None or self._waking.done()):
            self._waking = asyncio.create_task(self._wake(sleepers))

    async def _wake(self, processes: int) -> None:
        if not await asyncio.to_thread(wake, self._celery, processes):
            log("cannot wake the pool: Redis is away or past maxmemory", logging.WARNING)
            await asyncio.sleep(1)

    async def _watch(self, holder: bytes, pid: int, job: bytes) -> None:
        problem = WORKER_LOST
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(pid)
            if process.ppid() == self._pool.pid and process.status() != psutil.STATUS_ZOMBIE:
                unwanted_since = self._unwanted_since.get((holder, job), float("inf"))
                if process.memory_info().rss > self._settings.max_job_memory_mb * MEGABYTE:
                    problem = memory_limit(self._settings)
                elif time.monotonic() < unwanted_since + COOPERATION_SECONDS:
                    return
                process.kill()
        log("task ended by force", logging.WARNING, job_id=job.decode(), code=problem.code)
        fatal = problem is not WORKER_LOST
        await self._call("lose", holder, job, problem.model_dump_json(), int(fatal))

    async def _compact(self) -> None:
        """Have Redis rewrite its append-only file now and then, which drops erased data from it."""
        if time.monotonic() < self._next_compaction:
            return
        period = self._settings.compact_seconds
        self._next_compaction = time.monotonic() + min(period, 60)
        if not await self._client.set(keys.COMPACTED, 1, nx=True, px=round(1000 * period)):
            return
        info = await self._client.info()
        if info.get("maxmemory_policy", "noeviction") != "noeviction":
            log("Redis may evict jobs: set maxmemory-policy noeviction", logging.WARNING)
        if info.get("aof_enabled"):
            await self._client.bgrewriteaof()
        else:
            log("a crash of Redis would lose jobs: set appendonly yes", logging.WARNING)
