"""Wait for a job to end, woken by the store's announcements."""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable

from redis import RedisError

from services.store.connection import connect_async
from services.store.keys import ENDED_CHANNEL
from services.store.records import JobRecord

# An announcement is missed while the subscription is down, so waiters also look for themselves.
LOOK_AGAIN_SECONDS = 1.0


class Endings:
    """One subscription serves every waiting request of the process."""

    def __init__(self, redis_url: str) -> None:
        self._url = redis_url
        self._waiters: defaultdict[bytes, set[asyncio.Event]] = defaultdict(set)
        self.closing = False
        """Once set, waiters answer with the job as it is."""

    async def listen(self) -> None:
        async with connect_async(self._url, timeout=None) as client:
            while True:
                with contextlib.suppress(RedisError, OSError):
                    async with client.pubsub(ignore_subscribe_messages=True) as subscription:
                        await subscription.subscribe(ENDED_CHANNEL)
                        async for message in subscription.listen():
                            for waiter in self._waiters.get(message["data"], ()):
                                waiter.set()
                await asyncio.sleep(0.5)

    async def wait(
        self, job_id: str, seconds: float, read: Callable[[], Awaitable[JobRecord]]
    ) -> JobRecord:
        """Return the job as soon as it has ended, or as it is after `seconds`."""
        deadline, key, ended = time.monotonic() + seconds, job_id.encode(), asyncio.Event()
        self._waiters[key].add(ended)
        try:
            while True:
                ended.clear()
                job = await read()
                left = deadline - time.monotonic()
                if job.has_ended or left <= 0 or self.closing:
                    return job
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(ended.wait(), min(left, LOOK_AGAIN_SECONDS))
        finally:
            self._waiters[key].discard(ended)
            if not self._waiters[key]:
                del self._waiters[key]
