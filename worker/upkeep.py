"""Keep the pool working and within its limits, renew its leases, and recover lost work."""

import asyncio
import contextlib
import logging
import time

import psutil
from redis import RedisError

from services.logs import log
from services.problems import Problem
from services.settings import MEGABYTE, Settings
from services.store.connection import async_script, connect_async, is_unavailable
from worker.health import new_worker_id
from worker.limits import WORKER_LOST, memory_limit, time_limit
from worker.supervision import Pool, Standstills, processor_seconds

TICK_SECONDS = 0.15
# The checks that cost more are made this often.
ROUND_SECONDS = 0.4
# A task that is told to stop gets this long to do so by itself, before its process is killed.
COOPERATION_SECONDS = 0.35
# After Redis was away, other workers get this long to renew their leases before any is swept.
RETURN_SECONDS = 3.0

Lease = tuple[bytes, int, bytes, int | None]
"""A claim's token, its process, its job, and whether the job still wants it."""


class Upkeep:
    def __init__(self, settings: Settings, slots: int) -> None:
        self._settings, self._slots, self._id = settings, slots, new_worker_id()
        self._client = connect_async(settings.store_url, settings.store_timeout_seconds)
        self._call = async_script(self._client, "upkeep")
        self._pool = Pool(self._id, slots)
        self._healthy = False
        self._untaken: Standstills[bytes] = Standstills()
        self._untaken_before_pool = 0.0
        self._idle: Standstills[bytes] = Standstills()
        self._unwanted: Standstills[bytes] = Standstills()
        self._suspended: Standstills[psutil.Process] = Standstills()
        self._lacking: list[int] = []
        self._store_time = 0
        self._last_outage = self._next_round = -float("inf")

    async def run(self, stopping: asyncio.Event) -> None:
        try:
            while not stopping.is_set():
                if (code := self._pool.exit_code) is not None:
                    log("pool died", logging.WARNING, exit_code=code)
                    self._replace_pool()
                try:
                    await self._tend()
                except RedisError as error:
                    if time.monotonic() > self._last_outage + RETURN_SECONDS:
                        event = "store unavailable" if is_unavailable(error) else "store refuses"
                        log(event, logging.WARNING, cause=type(error).__name__)
                    self._last_outage = time.monotonic()
                await asyncio.sleep(TICK_SECONDS)
        finally:
            self._pool.kill()
            with contextlib.suppress(RedisError):
                await self._call("leave", self._id)
            await self._client.aclose()

    def _replace_pool(self) -> None:
        self._pool.kill()
        self._pool, self._healthy = Pool(self._id, self._slots), False

    async def _tend(self) -> None:
        settled = time.monotonic() > self._last_outage + RETURN_SECONDS
        now, leases, startable = await self._call(
            "tend",
            self._id,
            int(self._healthy),
            self._slots,
            round(1000 * self._settings.lease_seconds),
            round(1000 * self._settings.max_job_seconds),
            # The time of the last look, so that a call which is held up sweeps no more for that.
            self._store_time if settled else 0,
            WORKER_LOST.model_dump_json(),
            time_limit(self._settings).model_dump_json(),
        )
        # A store that hung for a while may answer with no error.
        if self._store_time and now > self._store_time + 1000 * RETURN_SECONDS:
            self._last_outage = time.monotonic()
        self._store_time = now
        await self._watch_tasks(leases)
        await self._watch_pool(dict(startable))
        if time.monotonic() >= self._next_round:
            self._next_round = time.monotonic() + ROUND_SECONDS
            self._lacking = await self._call("match_queues", *self._lacking)
            self._kill_suspended()

    async def _watch_pool(self, startable: dict[bytes, bytes]) -> None:
        """Call the pool unhealthy when it is halfway to a stall, and replace it at the stall."""
        limit, silent = self._settings.stall_seconds, self._pool.silent_seconds()
        self._untaken.update(startable)
        untaken = self._untaken.longest
        # A new pool gets the full time, but is not healthy until it takes what the last one left.
        if not self._pool.is_up or untaken < self._untaken_before_pool:
            self._untaken_before_pool = untaken
        self._healthy = self._pool.is_up and max(silent, untaken) < limit / 2
        if max(silent, untaken - self._untaken_before_pool) >= limit:
            cause = "it gives no sign of life" if silent >= limit else "it leaves tasks waiting"
            log("pool stalled", logging.WARNING, cause=cause)
            self._replace_pool()
            await self._call("leave", self._id)

    async def _watch_tasks(self, leases: list[Lease]) -> None:
        processes = {token: self._pool.child(pid) for token, pid, _, _ in leases}
        self._idle.update({token: processor_seconds(p) for token, p in processes.items() if p})
        self._unwanted.update({token: True for token, _, _, wanted in leases if not wanted})
        for token, pid, job, wanted in leases:
            if problem := self._end_if_at_fault(token, processes[token]):
                named = {"job_id": job.decode()}
                if wanted:
                    log("task ended by force", logging.WARNING, **named, code=problem.code)
                else:
                    log("task of an ended job stopped", **named)
                fatal = int(problem is not WORKER_LOST)
                await self._call("lose", self._id, token, pid, problem.model_dump_json(), fatal)

    def _end_if_at_fault(self, token: bytes, process: psutil.Process | None) -> Problem | None:
        """Return the problem if a task's process is dead, or had to be killed."""
        problem = WORKER_LOST
        with contextlib.suppress(psutil.NoSuchProcess):
            if process:
                hangs = self._idle.seconds.get(token, 0) >= self._settings.stall_seconds
                is_deaf = self._unwanted.seconds.get(token, 0) >= COOPERATION_SECONDS
                if process.memory_info().rss > self._settings.max_job_memory_mb * MEGABYTE:
                    problem = memory_limit(self._settings)
                elif not (hangs or is_deaf):
                    return None
                process.kill()
        return problem

    def _kill_suspended(self) -> None:
        """Celery goes on handing messages to a suspended process, even if it holds no task."""
        with contextlib.suppress(psutil.NoSuchProcess):
            children = self._pool.children()
            self._suspended.update(
                {p: True for p in children if p.status() == psutil.STATUS_STOPPED}
            )
            for process, seconds in self._suspended.seconds.items():
                if seconds >= self._settings.stall_seconds:
                    log("suspended process killed", logging.WARNING)
                    process.kill()
