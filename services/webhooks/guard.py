"""Which addresses a webhook may reach."""

import contextlib
import re
import socket
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

import httpx

Address = IPv4Address | IPv6Address

_HOST_NAME = re.compile(r"[a-z0-9_]([a-z0-9_-]{0,62})(\.[a-z0-9_-]{1,63})*")
_NAT64 = IPv6Network("64:ff9b::/96")
_GLOBAL_UNICAST = IPv6Network("2000::/3")
_LOOPBACK = (ip_address("127.0.0.1"), ip_address("::1"))
_PLAIN_HTTP = "Use https: only hosts that CURVECHECK_WEBHOOK_ALLOW lists may use plain http."
_PRIVATE = (
    "The host has a private, loopback or link-local address, "
    "and CURVECHECK_WEBHOOK_ALLOW does not list it."
)


class ForbiddenTarget(ValueError):
    """A webhook may not go there."""


@dataclass(frozen=True)
class AllowList:
    """The hosts and networks that the operator has opened to webhooks."""

    hosts: frozenset[str]
    networks: tuple[IPv4Network | IPv6Network, ...]

    @classmethod
    def parse(cls, text: str) -> "AllowList":
        hosts, networks = set(), []
        for entry in text.lower().replace(",", " ").split():
            try:
                networks.append(ip_network(entry, strict=False))
            except ValueError:
                if not _HOST_NAME.fullmatch(entry.rstrip(".")):
                    raise ValueError(f"{entry!r} is no host name, address or CIDR range") from None
                hosts.add(entry.rstrip("."))
        return cls(frozenset(hosts), tuple(networks))

    def check_url(self, text: str) -> httpx.URL:
        """Refuse what can be told without DNS. `permitted` has the last word, at each delivery."""
        url = _parse(text)
        if literal := _addresses_in_name(host_of(url)):
            self.permitted(url, literal)
        elif url.scheme == "http" and host_of(url) not in self.hosts and not self.networks:
            raise ForbiddenTarget(_PLAIN_HTTP)
        return url

    def permitted(self, url: httpx.URL, addresses: list[Address]) -> list[Address]:
        """Return those of the host's addresses that may be dialled, of which there must be one."""
        if host_of(url) in self.hosts:
            return addresses
        allowed = [
            address
            for address in addresses
            if any(_unmapped(address) in network for network in self.networks)
            or (url.scheme == "https" and _is_public(address))
        ]
        if not allowed:
            raise ForbiddenTarget(_PLAIN_HTTP if all(map(_is_public, addresses)) else _PRIVATE)
        return allowed


def host_of(url: httpx.URL) -> str:
    return url.raw_host.decode().rstrip(".")


def _parse(text: str) -> httpx.URL:
    try:
        url = httpx.URL(text)
        host = host_of(url)
    except (httpx.InvalidURL, ValueError):
        raise ForbiddenTarget("The URL cannot be read.") from None
    named = _HOST_NAME.fullmatch(host) or _addresses_in_name(host)
    if url.scheme not in ("http", "https") or not named or not 0 < (url.port or 1) < 2**16:
        raise ForbiddenTarget("The URL must be https://host/path.")
    if url.userinfo:
        raise ForbiddenTarget(
            "The URL must hold no user or password. Verify the signature instead."
        )
    return url


def _addresses_in_name(host: str) -> list[Address]:
    if host == "localhost" or host.endswith(".localhost"):
        return list(_LOOPBACK)
    with contextlib.suppress(ValueError):
        return [ip_address(host)]
    # Resolvers also take forms such as 2130706433 and 0x7f.1.
    with contextlib.suppress(OSError, ValueError):
        return [IPv4Address(socket.inet_aton(host))]
    return []


def _unmapped(address: Address) -> Address:
    return (isinstance(address, IPv6Address) and address.ipv4_mapped) or address


def _is_public(address: Address) -> bool:
    address = _unmapped(address)
    if isinstance(address, IPv6Address):
        # These forms carry an IPv4 address, and a gateway will go to it.
        if address in _NAT64:
            return _is_public(IPv4Address(address.packed[-4:]))
        if address.sixtofour or address.teredo or address not in _GLOBAL_UNICAST:
            return False
    return address.is_global and not address.is_multicast
