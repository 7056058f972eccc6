"""What surrounds every request: its id, the origin check, safe headers, and its line in the log."""

import contextlib
import re
import time
from http import HTTPMethod
from ipaddress import ip_address

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from api.access import refuse_foreign
from api.errors import error_response
from services.logs import log
from services.store.records import new_id

_REQUEST_ID = re.compile(r"[A-Za-z0-9_.-]{1,64}")
_RECORD_IDS = ("job_id", "dataset_id")
_RECORD_ID = re.compile(r"(job|ds)_[0-9a-f]{24}")
_DEFAULT_HEADERS = {
    "cache-control": "no-store",
    "content-security-policy": "default-src 'none'; frame-ancestors 'none'",
    "referrer-policy": "no-referrer",
    "x-content-type-options": "nosniff",
}


class Envelope:
    def __init__(self, app: ASGIApp, local_only: bool) -> None:
        self._app, self._local_only = app, local_only

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        method = scope["method"]
        if method == "HEAD":
            # The server, which keeps its own scope, leaves the body out.
            scope = {**scope, "method": "GET"}
        started, status, headers = time.perf_counter(), None, Headers(scope=scope)
        given = headers.get("x-request-id", "")
        state = scope.setdefault("state", {})
        request_id = state["request_id"] = given if _REQUEST_ID.fullmatch(given) else new_id("req")
        state["client"] = _client_address(scope)

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, outgoing = message["status"], MutableHeaders(scope=message)
                for name, value in {**_DEFAULT_HEADERS, "x-request-id": request_id}.items():
                    outgoing.setdefault(name, value)
            await send(message)

        try:
            if self._local_only:
                refuse_foreign(headers)
            await self._app(scope, receive, send_with_headers)
        except Exception as error:
            response = error_response(error, request_id)
            if status is None:
                await response(scope, receive, send_with_headers)
        finally:
            _record(scope, method, status, time.perf_counter() - started)


def _record(scope: Scope, method: str, status: int | None, seconds: float) -> None:
    """Count and log a request. Its path, query and headers can hold anything, so none is quoted."""
    state, route = scope["state"], scope.get("route")
    method = method if method in HTTPMethod.__members__ else "OTHER"
    pattern = getattr(route, "path", None)
    scope["app"].state.service.counts[f"request {method} {pattern or 'other'} {status or 0}"] += 1
    named = scope.get("path_params", {}) | state
    log(
        "request",
        action=getattr(route, "name", None),
        method=method,
        route=pattern,
        status=status,
        seconds=round(seconds, 4),
        request_id=state["request_id"],
        key=state.get("key"),
        client=state["client"],
        **{name: named[name] for name in _RECORD_IDS if _RECORD_ID.fullmatch(named.get(name, ""))},
    )


def _client_address(scope: Scope) -> str | None:
    """Return the peer's address or, behind a trusted proxy, the one that it reports."""
    host = (scope.get("client") or [""])[0].partition("%")[0]
    with contextlib.suppress(ValueError):
        return str(ip_address(host))
    return None
