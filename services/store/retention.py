"""Log what expires, and have Redis rewrite its append-only file, which drops erased data from it.

Every API process and worker does this, so it goes on while any of them runs.
"""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, Literal

from redis import RedisError, ResponseError

from services.logs import log
from services.settings import Settings
from services.store.connection import async_script, connect_async, is_unavailable, new_ticket
from services.store.keys import PREFIX
from services.store.records import new_id

TICK_SECONDS = 1.0
POLL_SECONDS = 0.05
STOP_SECONDS = 3
BATCH = 500


class Retention:
    def __init__(self, redis_url: str, settings: Settings) -> None:
        self._settings = settings
        self._client = connect_async(redis_url, settings.store_timeout_seconds)
        self._call = async_script(self._client, "retention")

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        tasks = [
            asyncio.create_task(_forever(self._adopt, self._sweep)),
            asyncio.create_task(_forever(self._check_server, self._compact)),
        ]
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            await self.finish(STOP_SECONDS)

    async def finish(self, seconds: float) -> bool:
        """Purge what is still on the disk, and disconnect. Return whether that ended in time."""
        try:
            async with asyncio.timeout(seconds):
                await self._sweep()
                while made := await self._unpurged():
                    await self._purge(made)
        except (RedisError, TimeoutError):
            return False
        finally:
            await self._client.aclose()
        return True

    async def _sweep(self) -> None:
        while True:
            now, due, *_ = await self._call("look")
            if not due:
                return
            ticket = new_ticket(now, self._settings.store_timeout_seconds)
            for entry in await self._call("sweep", ticket, BATCH):
                owner, name = entry.decode().split()
                kind = "job_id" if name.startswith("job_") else "dataset_id"
                log("expired", key=owner, **{kind: name})

    async def _adopt(self) -> None:
        """Enter what release 0.1 has stored in the ledger, which it did not keep."""
        ttl, cursor = round(1000 * self._settings.dataset_ttl_seconds), 0
        while page := await _if_allowed(self._client.scan(cursor, f"{PREFIX}*", BATCH)):
            cursor, keys = page
            paths = [key.removeprefix(PREFIX.encode()).split(b":") for key in keys]
            ids = [path[1] for path in paths if len(path) == 2 and path[0] in (b"job", b"dataset")]
            await self._call("adopt", ttl, *ids)
            if not cursor:
                return

    async def _check_server(self) -> None:
        """Warn of a Redis that can lose jobs or keep erased data. Only a rewrite shows the last."""
        info = await self._info()
        if info.get("maxmemory_policy", "noeviction") != "noeviction":
            log("Redis may evict jobs: set maxmemory-policy noeviction", logging.WARNING)
        if (await _if_allowed(self._client.config_get("save")) or {}).get("save"):
            log('erased data stays in the snapshots of Redis: set save ""', logging.WARNING)
        if not info.get("aof_enabled", True):
            log("a crash of Redis would lose jobs: set appendonly yes", logging.WARNING)
        elif await self._start_rewrite() == "refused":
            log("Redis refuses BGREWRITEAOF: erased data stays on its disk", logging.WARNING)

    async def _compact(self) -> None:
        """Purge at once after a quiet spell, and otherwise once a period."""
        period = max(1, round(1000 * self._settings.compact_seconds))
        if await self._unpurged() and await self._call("take_compaction", new_id("turn"), period):
            await self._purge(await self._unpurged())

    async def _unpurged(self) -> int:
        """Return the number of erasures so far, or 0 if all have left the disk."""
        _, _, made, purged = await self._call("look")
        return int(made) if made > purged else 0

    async def _purge(self, made: int) -> None:
        """Rewrite the file, and record that this many erasures need no further rewrite."""
        before = await self._info()
        if before.get("aof_enabled", True):
            # A rewrite that is under way may have begun before the erasures.
            while (outcome := await self._start_rewrite()) == "busy":
                await asyncio.sleep(POLL_SECONDS)
            if outcome == "started":
                if not await self._is_rewritten(before.get("run_id")):
                    log("Redis failed to rewrite its append-only file", logging.WARNING)
                    raise RedisError
                log("append-only file rewritten", logging.DEBUG)
        await self._call("purged", made)

    async def _start_rewrite(self) -> Literal["started", "busy", "refused"]:
        try:
            await self._client.bgrewriteaof()
        except ResponseError as error:
            # The second is a failure to fork.
            if is_unavailable(error) or "Can't execute" in str(error):
                raise
            return "busy" if "in progress" in str(error) else "refused"
        return "started"

    async def _is_rewritten(self, run_id: str | None) -> bool:
        """Wait for the rewrite's end. Where INFO is not allowed, assume that it went well."""
        while _is_rewriting(info := await self._info()):
            await asyncio.sleep(POLL_SECONDS)
        return info.get("run_id") == run_id and info.get("aof_last_bgrewrite_status") != "err"

    async def _info(self) -> dict[str, Any]:
        return await _if_allowed(self._client.info()) or {}


def _is_rewriting(info: dict[str, Any]) -> bool:
    return bool(info.get("aof_rewrite_in_progress") or info.get("aof_rewrite_scheduled"))


async def _if_allowed(command: Awaitable[Any]) -> Any:
    """Return a command's reply, or None if an ACL or a managed Redis forbids it."""
    try:
        return await command
    except ResponseError as error:
        if is_unavailable(error):
            raise
        return None


async def _forever(
    first: Callable[[], Awaitable[None]], then: Callable[[], Awaitable[None]]
) -> None:
    """Do one step until it succeeds, and from then on the other. Upkeep logs an outage."""
    step = first
    while True:
        with contextlib.suppress(RedisError):
            await step()
            step = then
        await asyncio.sleep(TICK_SECONDS)
