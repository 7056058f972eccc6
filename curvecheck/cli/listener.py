"""Open the API's socket, or say plainly why not."""

import errno
import os
import secrets
import socket
from ipaddress import ip_address

from pydantic import SecretStr

from api.peers import can_tell_peers
from services.settings import Settings, StartupError


def listen(host: str, port: int, settings: Settings) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(
            "127.0.0.1" if host == "localhost" else host, port, type=socket.SOCK_STREAM
        )[0]
        if not settings.api_keys and not ip_address(address[0]).is_loopback:
            raise StartupError(
                f"Without keys the service listens on loopback only. To listen on {host}, "
                "set CURVECHECK_API_KEYS to name:secret."
            )
        listener = socket.create_server(address, family=family, backlog=1024)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise StartupError(
                f"Port {port} on {host} is already in use. Stop what has taken it, "
                "or choose another with --port."
            ) from None
        raise StartupError(f"Cannot listen on {host}, port {port}: {error.strerror}.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def key_if_needed(listener: socket.socket, settings: Settings) -> Settings:
    """Make a key for a service without one, where it cannot tell the machine's users apart."""
    if settings.api_keys or settings.local_key or can_tell_peers(listener.getsockname()[0]):
        return settings
    key = os.environ["CURVECHECK_LOCAL_KEY"] = secrets.token_urlsafe(24)
    print(
        "This system does not tell which user connects, so the service needs a key.\n"
        f"Open {address_of(listener)}/#key={key}\n"
        f"For programs: export CURVECHECK_API_KEY={key}",
        flush=True,
    )
    return settings.model_copy(update={"local_key": SecretStr(key)})


def address_of(listener: socket.socket) -> str:
    """Return a URL at which this machine reaches the socket."""
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
