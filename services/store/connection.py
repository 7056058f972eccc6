"""Redis clients that fail fast, and the Lua scripts that they run."""

import time
from collections.abc import Awaitable, Callable, Iterable
from importlib.resources import files
from typing import Any, TypeVar

import redis
import redis.asyncio
import redis.asyncio.retry
import redis.retry
from redis.backoff import NoBackoff
from redis.exceptions import MasterDownError

from services.store.keys import PREFIX, RUN_TASK
from services.store.records import new_id

# A Redis that is loading its files raises BusyLoadingError, which is a ConnectionError. The last
# two come from a primary that was demoted: only a new connection reaches its successor.
_AWAY = (redis.ConnectionError, redis.TimeoutError, redis.ReadOnlyError, MasterDownError)
# A full disk, a slow script, missing replicas, a failover, and a call that came after its deadline.
_PASSING_REFUSALS = ("MISCONF", "BUSY", "NOREPLICAS", "UNBLOCKED", "LATE")

# A call that carries more than BULK_BYTES, or may return that, gets this many times as long.
BULK_BYTES = 2**20
BULK_PATIENCE = 20
_OPTIONS: dict[str, Any] = {"socket_connect_timeout": 1, "protocol": 2}
# One immediate retry, on a new connection. Every step is safe to repeat.
_RETRY: dict[str, Any] = {"retries": 1, "supported_errors": _AWAY}

# Every script starts with these, in this order.
_SHARED = ("common", "ledger", "lanes", "jobs")
# A change may take this many timeouts: a wait for a connection, the call, and its one retry.
TICKET_TIMEOUTS = 3

Argument = str | bytes | int | float
T = TypeVar("T")


def is_unavailable(error: Exception) -> bool:
    """Return whether Redis is away or refusing for now, so that the same call may work later."""
    refused = isinstance(error, redis.ResponseError) and str(error).startswith(_PASSING_REFUSALS)
    return refused or isinstance(error, _AWAY)


def patiently(call: Callable[..., T], *arguments: Argument) -> T:
    """Repeat a call for as long as Redis is unavailable."""
    while True:
        try:
            return call(*arguments)
        except redis.RedisError as error:
            if not is_unavailable(error):
                raise
            time.sleep(0.2)


def is_bulky(arguments: Iterable[Argument]) -> bool:
    return sum(len(each) for each in arguments if isinstance(each, bytes)) > BULK_BYTES


def new_ticket(now: int, timeout: float) -> str:
    """Return the ticket for a change that is made once at most, given the store's time."""
    return new_id(str(now + round(1000 * TICKET_TIMEOUTS * timeout)))


def connect(url: str, timeout: float = 60) -> redis.Redis:
    retry = redis.retry.Retry(NoBackoff(), **_RETRY)
    return redis.Redis.from_url(url, socket_timeout=timeout, retry=retry, **_OPTIONS)


def connect_async(url: str, timeout: float | None) -> redis.asyncio.Redis:
    retry = redis.asyncio.retry.Retry(NoBackoff(), **_RETRY)
    pool = redis.asyncio.BlockingConnectionPool.from_url(
        url, max_connections=64, timeout=timeout, socket_timeout=timeout, retry=retry, **_OPTIONS
    )
    return redis.asyncio.Redis.from_pool(pool)


def script(client: redis.Redis, name: str) -> Callable[..., Any]:
    """Return `call(step, *arguments)`, which runs one step of lua/<name>.lua atomically.

    Only a primary runs it, so even a step that reads never gets a stale answer.
    """
    registered = client.register_script(_source(name))
    return lambda *arguments: registered(args=arguments)


def async_script(
    client: redis.asyncio.Redis, name: str, when_full: bool = True
) -> Callable[..., Awaitable[Any]]:
    registered = client.register_script(_source(name, when_full))
    return lambda *arguments: registered(args=arguments)


def as_dict(pairs: list[bytes]) -> dict[str, bytes]:
    """Return a hash that Lua returned as a flat list."""
    return {name.decode(): value for name, value in zip(pairs[::2], pairs[1::2], strict=True)}


def flattened(fields: dict[str, Argument | None]) -> list[Argument]:
    return [item for name, value in fields.items() if value is not None for item in (name, value)]


def _source(name: str, when_full: bool = True) -> str:
    folder = files("services.store") / "lua"
    return "\n".join(
        [
            # A full Redis must still finish and erase jobs. The steps that add work check for room.
            "#!lua flags=allow-oom" if when_full else "#!lua",
            f"local PREFIX, RUN_TASK, steps = '{PREFIX}', '{RUN_TASK}', {{}}",
            *((folder / f"{part}.lua").read_text(encoding="utf-8") for part in (*_SHARED, name)),
            "return steps[ARGV[1]](unpack(ARGV, 2))",
        ]
    )
