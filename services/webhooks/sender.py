"""One attempt to deliver a webhook."""

import asyncio
import socket
import ssl
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache, partial
from ipaddress import ip_address

import httpx
from standardwebhooks.webhooks import Webhook

from services.webhooks.guard import Address, AllowList, ForbiddenTarget, host_of
from shared_core.version import __version__

Resolver = Callable[[str], Awaitable[list[Address]]]

# Slow look-ups must not take the threads with which upkeep reaches Redis.
_LOOKUPS = ThreadPoolExecutor(32)


@dataclass(frozen=True)
class Reply:
    """What came of an attempt. `error` is our own wording, never the receiver's."""

    status_code: int | None = None
    error: str | None = None
    retry_after: float | None = None


async def resolve(host: str) -> list[Address]:
    look_up = partial(socket.getaddrinfo, host, None, type=socket.SOCK_STREAM)
    found = await asyncio.get_running_loop().run_in_executor(_LOOKUPS, look_up)
    return list(dict.fromkeys(ip_address(entry[4][0]) for entry in found))


def new_transport() -> httpx.AsyncBaseTransport:
    """Return a bare transport: unlike a client, it knows no redirects, cookies or proxies."""
    return httpx.AsyncHTTPTransport(verify=_trusted_certificates())


@dataclass(frozen=True)
class Sender:
    allowed: AllowList
    timeout: float
    resolver: Resolver = resolve
    transport: Callable[[], httpx.AsyncBaseTransport] = new_transport

    async def send(self, target: str, secret: str, message_id: str, body: bytes) -> Reply:
        """Sign and post the body, taking at most `timeout` seconds in all."""
        try:
            async with asyncio.timeout(self.timeout):
                url = self.allowed.check_url(target)
                *firsts, last = self.allowed.permitted(url, await self.resolver(host_of(url)))
                headers = _signed_headers(url, secret, message_id, body)
                for address in firsts:
                    try:
                        return await self._post(url, address, headers, body, self.timeout / 4)
                    except (httpx.ConnectError, httpx.ConnectTimeout):
                        continue
                return await self._post(url, last, headers, body, None)
        except ForbiddenTarget as error:
            return Reply(error=str(error))
        except TimeoutError:
            return Reply(error=f"No answer came within {self.timeout:g} seconds.")
        except socket.gaierror:
            return Reply(error="The host's name does not resolve.")
        except httpx.ConnectError as error:
            untrusted = "CERTIFICATE_VERIFY_FAILED" in str(error)
            return Reply(error="The certificate is not valid." if untrusted else "Cannot connect.")
        except (httpx.HTTPError, OSError):
            return Reply(error="The connection broke, or the answer was not HTTP.")

    async def _post(
        self,
        url: httpx.URL,
        address: Address,
        headers: dict[str, str],
        body: bytes,
        connect_timeout: float | None,
    ) -> Reply:
        # Dial the address that was checked. A second look-up of the name could give another.
        request = httpx.Request(
            "POST",
            url.copy_with(host=str(address)),
            headers=headers,
            content=body,
            extensions={"sni_hostname": host_of(url), "timeout": {"connect": connect_timeout}},
        )
        async with self.transport() as transport:
            response = await transport.handle_async_request(request)
            # The body is never read, and the HTTP parser bounds the headers.
            await response.aclose()
        retry_after = _seconds_until(response.headers.get("retry-after", ""))
        return Reply(status_code=response.status_code, retry_after=retry_after)


def _signed_headers(url: httpx.URL, secret: str, message_id: str, body: bytes) -> dict[str, str]:
    now = datetime.now(UTC)
    return {
        "host": url.netloc.decode(),
        "content-type": "application/json",
        "user-agent": f"curvecheck/{__version__}",
        "webhook-id": message_id,
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": Webhook(secret).sign(message_id, now, body.decode()),
    }


def _seconds_until(retry_after: str) -> float | None:
    if retry_after.isascii() and retry_after.isdigit():
        return float(retry_after)
    try:
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    except (ValueError, OverflowError):
        return None


@cache
def _trusted_certificates() -> ssl.SSLContext:
    return httpx.create_ssl_context()
