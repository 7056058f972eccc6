"""Calls to the service, repeated while it is away or busy."""

import asyncio
import contextlib
import os
import random
import time
from collections.abc import Coroutine
from typing import Any, TypeVar

import httpx

from .errors import CurvecheckError
from .values import Json

T = TypeVar("T")

PASSING_STATUSES = (429, 502, 503, 504)
# Of httpx's settings, these hold objects that are made for blocking or for asyncio.
_OF_ONE_KIND = {"transport", "mounts", "event_hooks"}


class Connection:
    """With `blocks`, no method ever suspends, so `finished` can run it without an event loop."""

    def __init__(self, settings: Json, retry_seconds: float, blocks: bool) -> None:
        self.blocks = blocks
        self._http = httpx.Client(**settings) if blocks else httpx.AsyncClient(**settings)
        self._settings, self._retry_seconds = settings, retry_seconds
        self._has_answered = False

    async def close(self) -> None:
        if isinstance(self._http, httpx.Client):
            self._http.close()
        else:
            await self._http.aclose()

    async def json(self, method: str, path: str, **keywords: Any) -> Json:
        response = await self.call(method, path, **keywords)
        try:
            answer: Json = response.json()
        except ValueError:
            raise CurvecheckError(_problem(response) | {"status": 502}) from None
        return answer

    async def call(self, method: str, path: str, **keywords: Any) -> httpx.Response:
        started, pause = time.monotonic(), 0.25
        while True:
            wait = pause * random.uniform(1, 1.5)
            try:
                response = await self.once(method, path, **keywords)
            except httpx.TransportError as error:
                problem = {"code": "unreachable", "detail": f"Cannot reach the service: {error}"}
            else:
                self._has_answered = True
                if response.is_success:
                    return response
                problem = _problem(response)
                if response.status_code not in PASSING_STATUSES:
                    raise CurvecheckError(problem)
                if (asked := response.headers.get("retry-after", "")).isdecimal():
                    wait = max(wait, int(asked))
            # A service that has never answered is more likely a wrong address than a restart.
            patience = self._retry_seconds if self._has_answered else min(self._retry_seconds, 5)
            if time.monotonic() + wait > started + patience:
                raise CurvecheckError(problem)
            if self.blocks:
                time.sleep(wait)
            else:
                await asyncio.sleep(wait)
            pause = min(2 * pause, 5)

    async def once(self, method: str, path: str, **keywords: Any) -> httpx.Response:
        if isinstance(self._http, httpx.Client):
            return self._http.request(method, path, **keywords)
        return await self._http.request(method, path, **keywords)

    def fetch(self, path: str) -> httpx.Response:
        """Get something at once, whatever kind this connection is, and even if it is closed."""
        if not self.blocks and _OF_ONE_KIND & self._settings.keys():
            detail = "This client's transport cannot block. Use `await client.report(result)`."
            raise CurvecheckError({"code": "unreachable", "detail": detail})
        own = Connection(self._settings, self._retry_seconds, blocks=True)
        try:
            return finished(own.call("GET", path))
        finally:
            # A transport that the user gave is shared, and closing it is left to them.
            if not _OF_ONE_KIND & self._settings.keys():
                finished(own.close())


def http_settings(url: str | None, key: str | None, more: Json) -> Json:
    key = key or os.environ.get("CURVECHECK_API_KEY")
    headers = {"Authorization": f"Bearer {key.strip()}".encode()} if key else {}
    return {
        "base_url": url or os.environ.get("CURVECHECK_URL") or "http://127.0.0.1:8000",
        "timeout": httpx.Timeout(300, connect=5),
        **more,
        "headers": {**more.get("headers", {}), **headers},
    }


def finished(work: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine that awaits nothing but a blocking connection."""
    try:
        work.send(None)
    except StopIteration as end:
        outcome: T = end.value
        return outcome
    raise RuntimeError("A blocking call was suspended.")


def _problem(response: httpx.Response) -> Json:
    with contextlib.suppress(ValueError):
        if isinstance(body := response.json(), dict) and {"code", "detail"} <= body.keys():
            return body
    detail = f"Something other than curvecheck answered, with status {response.status_code}."
    return {"code": "http_error", "status": response.status_code, "detail": detail}
