"""Linux's packet timestamps, which Python's socket module has no names for."""

import socket
import struct
from collections.abc import Iterable

_SO_TIMESTAMPING = 37
_SOFTWARE, _ON_RECEIVE = 1 << 4, 1 << 3
_TIMESPEC = struct.Struct("@ll")

ANCILLARY_BYTES = 256


def request_stamps(sock: socket.socket) -> None:
    """Have the kernel stamp what a socket receives."""
    sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPING, _SOFTWARE | _ON_RECEIVE)


def stamp_ns(ancillary: Iterable[tuple[int, int, bytes]]) -> int | None:
    """The wall-clock stamp among recvmsg's ancillary data."""
    for level, kind, data in ancillary:
        if level == socket.SOL_SOCKET and kind == _SO_TIMESTAMPING:
            seconds, nanoseconds = _TIMESPEC.unpack_from(data)
            return int(seconds * 1_000_000_000 + nanoseconds) or None
    return None
