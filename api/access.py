"""Who is asking, and whether they may."""

import hashlib
import hmac
import os
import time
from ipaddress import ip_address
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from starlette.datastructures import Headers

from api.peers import peer_uid
from services.problems import refusal
from services.settings import Settings

# The owner of everything on a service without keys. No key can have this name.
LOCAL_OWNER = "-"

_bearer = HTTPBearer(auto_error=False, description="A secret from CURVECHECK_API_KEYS.")


class Gate:
    """Checks keys, and gives each a bucket that holds one second's worth of requests."""

    def __init__(self, settings: Settings) -> None:
        keys = settings.api_keys
        if not keys and settings.local_key:
            keys = {LOCAL_OWNER: [settings.local_key]}
        self._names = {
            _digest(secret.get_secret_value()): name for name in keys for secret in keys[name]
        }
        self._rate = settings.max_requests_per_second
        self._buckets: dict[str, tuple[float, float]] = {}

    def identify(self, request: Request, secret: str) -> str:
        if not self._names:
            _refuse_other_users(request)
            return LOCAL_OWNER
        # Digests have one length and all are compared, so the time taken tells nothing.
        given = _digest(secret)
        names = [name for key, name in self._names.items() if hmac.compare_digest(key, given)]
        if not names:
            detail = "Send a valid key in the header `Authorization: Bearer <secret>`."
            raise refusal(401, "unauthorized", detail)
        return names[0]

    def admit(self, owner: str) -> None:
        now = time.monotonic()
        tokens, then = self._buckets.get(owner, (self._rate, now))
        tokens = min(self._rate, tokens + (now - then) * self._rate)
        if tokens < 1:
            detail = (
                f"This key is past its limit of {self._rate} requests a second "
                "(CURVECHECK_MAX_REQUESTS_PER_SECOND). To follow a job, use `wait`."
            )
            raise refusal(429, "rate_limited", detail, retry_after=1)
        self._buckets[owner] = tokens - 1, now


async def authorise(
    request: Request, bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> str:
    gate: Gate = request.app.state.gate
    owner = request.state.key = gate.identify(request, bearer.credentials if bearer else "")
    gate.admit(owner)
    return owner


Owner = Annotated[str, Depends(authorise)]


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def refuse_foreign(headers: Headers) -> None:
    """Keep other sites' pages, open in the user's browser, away from a service with no key."""
    host, origin = headers.get("host", ""), headers.get("origin")
    try:
        local = "@" not in host and is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        local = False
    advice = "To reach the service from elsewhere, set CURVECHECK_API_KEYS."
    if not local:
        raise refusal(403, "foreign_host", f"The Host header must name this machine. {advice}")
    if origin is not None and origin not in (f"http://{host}", f"https://{host}"):
        raise refusal(403, "foreign_origin", f"The request came from another site. {advice}")


def _refuse_other_users(request: Request) -> None:
    peer, own = request.scope.get("client"), request.scope.get("server")
    if not (peer and own and peer_uid(peer, own) in (0, os.geteuid())):
        detail = (
            "Without keys, the service admits only the user who started it, and root. "
            "To share it, set CURVECHECK_API_KEYS."
        )
        raise refusal(403, "foreign_user", detail)


def _digest(secret: str) -> bytes:
    return hashlib.sha256(secret.encode()).digest()
