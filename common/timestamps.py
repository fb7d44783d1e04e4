"""Linux's packet timestamps, which Python's socket module has no names for."""

import socket
import struct
import time
from collections.abc import Iterable
from contextlib import suppress

_SO_TIMESTAMPING = 37
_SOFTWARE, _ON_RECEIVE = 1 << 4, 1 << 3
_TIMESPEC = struct.Struct("@ll")

ANCILLARY_BYTES = 256


def request_timestamps(sock: socket.socket) -> None:
    """Have the kernel timestamp each packet that a socket receives."""
    sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPING, _SOFTWARE | _ON_RECEIVE)


def keep_timestamping() -> socket.socket:
    """Return a socket that keeps the kernel's timestamping on for as long as it is open.

    Linux starts to timestamp a little after the first socket asks, and stops when the last one
    closes. So this waits, for a second at most, until a datagram over loopback has a timestamp.
    """
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    request_timestamps(sock)
    with suppress(OSError):  # with loopback down, there is no way to check
        sock.settimeout(0.1)
        sock.bind(("127.0.0.1", 0))
        sock.connect(sock.getsockname())
        for _ in range(100):
            sock.send(b"")
            if timestamp_ns(sock.recvmsg(1, ANCILLARY_BYTES)[1]):
                break
            time.sleep(0.01)
    return sock


def timestamp_ns(ancillary: Iterable[tuple[int, int, bytes]]) -> int | None:
    """Return the wall-clock timestamp in recvmsg's ancillary data, or None if there is none."""
    for level, kind, data in ancillary:
        if level == socket.SOL_SOCKET and kind == _SO_TIMESTAMPING:
            seconds, nanoseconds = _TIMESPEC.unpack_from(data)
            return int(seconds * 1_000_000_000 + nanoseconds) or None
    return None
