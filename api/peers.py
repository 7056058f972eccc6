"""Which user of this machine is at the other end of a loopback connection: see sock_diag(7)."""

import contextlib
import os
import socket
import struct
import sys
from ipaddress import ip_address

NETLINK_SOCK_DIAG, SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST = 4, 20, 1
ALL_STATES = NO_COOKIE = 2**32 - 1
_HEADER = struct.Struct("=IHH8x")  # nlmsghdr: length, type, flags.
_ENDS = struct.Struct("!HH16s16s")  # The start of inet_diag_sockid: ports and addresses.
_REQUEST = struct.Struct("=BB2xI36s4xII")  # inet_diag_req_v2.
_REPLY = struct.Struct("=4x36s24xII")  # inet_diag_msg: the ends, the user, the inode.

Address = tuple[str, int]


def peer_uid(peer: Address, own: Address) -> int | None:
    """Return the user whose open socket leads from `peer` to `own`, or None if that is unknown."""
    if sys.platform != "linux":
        return None
    with contextlib.suppress(OSError, ValueError, struct.error):
        source, target = ip_address(peer[0]), ip_address(own[0])
        family = socket.AF_INET if source.version == 4 else socket.AF_INET6
        ends = _ENDS.pack(peer[1], own[1], source.packed, target.packed)
        request = _REQUEST.pack(family, socket.IPPROTO_TCP, ALL_STATES, ends, NO_COOKIE, NO_COOKIE)
        header = _HEADER.pack(_HEADER.size + len(request), SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST)
        with socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, NETLINK_SOCK_DIAG) as kernel:
            kernel.send(header + request)
            reply = kernel.recv(4096, socket.MSG_DONTWAIT)
        if _HEADER.unpack_from(reply)[1] == SOCK_DIAG_BY_FAMILY:
            found, uid, inode = _REPLY.unpack_from(reply, _HEADER.size)
            # A socket that its owner has closed has no inode, and may be reported as root's.
            # Where there is no such connection, the kernel answers with a listener on that port.
            if inode and found[:4] == ends[:4]:
                return int(uid)
    return None


def can_tell_peers(host: str) -> bool:
    """Try it on a connection from this process to itself, at a loopback address."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with (
        socket.create_server((host, 0), family=family) as server,
        socket.create_connection(server.getsockname()[:2]) as client,
    ):
        return peer_uid(client.getsockname()[:2], client.getpeername()[:2]) == os.geteuid()
