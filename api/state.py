"""What the routes of one API process share, and each request's part of it."""

import asyncio
import contextlib
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable
from typing import Annotated, TypeVar

import anyio.to_process
import anyio.to_thread
from fastapi import Depends, Request
from redis import RedisError

from api.access import Owner
from api.turns import FairLimiter
from services.settings import Settings
from services.store.endings import Endings
from services.store.records import JobRecord, StoredTable
from services.store.requests import Store
from services.store.retention import Retention

T = TypeVar("T")

# Past this many bytes, parsing could hold the interpreter's lock long enough to stall others.
LARGE_INPUT = 2**20
# How many large bodies or tables one key may have in this process's memory.
LARGE_INPUTS_PER_KEY = 4
FLUSH_SECONDS = 5


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.store = Store(settings)
        self.endings = Endings(settings.store_url)
        self.counts: Counter[str] = Counter()
        """Counters that the store has not yet been told of."""
        # No key can hold every slot of any of these.
        self.threads, self.processes = FairLimiter(4, each=2), FairLimiter(3, each=2)
        self.drawing = FairLimiter(2, each=1)
        self.large_inputs: defaultdict[str, asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(LARGE_INPUTS_PER_KEY)
        )

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        tasks = [asyncio.create_task(each) for each in (self.endings.listen(), self._keep_counts())]
        try:
            async with Retention(self.settings.store_url, self.settings).running():
                yield
        finally:
            for task in tasks:
                task.cancel()
            await self.store.close()

    async def flush_counts(self) -> None:
        counts, self.counts = self.counts, Counter()
        try:
            if counts:
                await self.store.add_counts(counts)
        except RedisError:
            self.counts.update(counts)
            raise

    async def _keep_counts(self) -> None:
        while True:
            await asyncio.sleep(FLUSH_SECONDS)
            with contextlib.suppress(RedisError):
                await self.flush_counts()


class Allowance:
    """One request's use of the process's memory and cores, counted against its key."""

    def __init__(self, service: Service, owner: str) -> None:
        self._service, self._owner, self._is_large = service, owner, False

    async def reserve(self) -> None:
        """Wait until the key may bring another large input into memory."""
        if not self._is_large:
            await self._service.large_inputs[self._owner].acquire()
            self._is_large = True

    def release(self) -> None:
        if self._is_large:
            self._service.large_inputs[self._owner].release()
            self._is_large = False

    async def dataset(self, dataset_id: str) -> StoredTable:
        return await self._service.store.load_dataset(self._owner, dataset_id, self.reserve)

    async def table_of(self, job: JobRecord) -> StoredTable | None:
        return await self._service.store.table_of(job, self.reserve)

    async def offload(self, size: int, function: Callable[..., T], *arguments: object) -> T:
        """Run work on `size` bytes off the event loop: in a thread, or if large in a process."""
        if size < LARGE_INPUT:
            async with self._service.threads.slot(self._owner):
                return await anyio.to_thread.run_sync(function, *arguments)
        await self.reserve()
        async with self._service.processes.slot(self._owner):
            return await anyio.to_process.run_sync(function, *arguments, limiter=_UNLIMITED)


# AnyIO's own limit is the number of cores, which one key could fill.
_UNLIMITED = anyio.CapacityLimiter(float("inf"))


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


TheService = Annotated[Service, Depends(_service)]


async def _allowance(service: TheService, owner: Owner) -> AsyncIterator[Allowance]:
    allowance = Allowance(service, owner)
    try:
        yield allowance
    finally:
        allowance.release()


TheAllowance = Annotated[Allowance, Depends(_allowance, scope="function")]
