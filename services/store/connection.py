"""Redis clients that fail fast, and the Lua scripts that they run."""

from collections.abc import Awaitable, Callable
from importlib.resources import files
from typing import Any

import redis
import redis.asyncio
import redis.asyncio.retry
import redis.retry
from redis.backoff import NoBackoff
from redis.exceptions import MasterDownError

from services.store.keys import PREFIX

# A Redis that is loading its files raises BusyLoadingError, which is a ConnectionError.
_AWAY = (redis.ConnectionError, redis.TimeoutError, redis.ReadOnlyError, MasterDownError)
# A full disk, a slow script and missing replicas.
_PASSING_REFUSALS = ("MISCONF", "BUSY", "NOREPLICAS")

QUICK_SECONDS = 3
BULK_SECONDS = 60
_OPTIONS: dict[str, Any] = {"socket_connect_timeout": 1, "protocol": 2}
# One immediate retry replaces a connection that a restart broke. Every step is safe to repeat.
_RETRY: dict[str, Any] = {"retries": 1, "supported_errors": (redis.ConnectionError,)}

Argument = str | bytes | int | float


def is_unavailable(error: Exception) -> bool:
    """Return whether Redis is away or refusing for now, so that the same call may work later."""
    refused = isinstance(error, redis.ResponseError) and str(error).startswith(_PASSING_REFUSALS)
    return refused or isinstance(error, _AWAY)


def connect(url: str) -> redis.Redis:
    retry = redis.retry.Retry(NoBackoff(), **_RETRY)
    return redis.Redis.from_url(url, socket_timeout=BULK_SECONDS, retry=retry, **_OPTIONS)


def connect_async(url: str, timeout: float | None = QUICK_SECONDS) -> redis.asyncio.Redis:
    retry = redis.asyncio.retry.Retry(NoBackoff(), **_RETRY)
    pool = redis.asyncio.BlockingConnectionPool.from_url(
        url, max_connections=64, timeout=timeout, socket_timeout=timeout, retry=retry, **_OPTIONS
    )
    return redis.asyncio.Redis.from_pool(pool)


def script(client: redis.Redis, name: str) -> Callable[..., Any]:
    """Return `call(step, *arguments)`, which runs one step of lua/<name>.lua atomically."""
    registered = client.register_script(_source(name))
    return lambda *arguments: registered(args=arguments)


def async_script(client: redis.asyncio.Redis, name: str) -> Callable[..., Awaitable[Any]]:
    registered = client.register_script(_source(name))
    return lambda *arguments: registered(args=arguments)


def as_dict(pairs: list[bytes]) -> dict[str, bytes]:
    """Return a hash that Lua returned as a flat list."""
    return {name.decode(): value for name, value in zip(pairs[::2], pairs[1::2], strict=True)}


def flattened(fields: dict[str, Argument | None]) -> list[Argument]:
    return [item for name, value in fields.items() if value is not None for item in (name, value)]


def _source(name: str) -> str:
    folder = files("services.store") / "lua"
    return "\n".join(
        [
            # A full Redis must still finish and erase jobs. The steps that add work check for room.
            "#!lua flags=allow-oom",
            f"local PREFIX, steps = '{PREFIX}', {{}}",
            (folder / "common.lua").read_text(encoding="utf-8"),
            (folder / f"{name}.lua").read_text(encoding="utf-8"),
            "return steps[ARGV[1]](unpack(ARGV, 2))",
        ]
    )
