"""The raw sockets that send and timestamp probes, and the agent's limit on their rate."""

import ctypes
import socket
import struct
import threading
import time
from contextlib import suppress

from eldm.agents.sender.interface import Interface
from eldm.common.packets import ETHERTYPE_IPV4, ETHERTYPE_IPV6, MAX_FRAME_BYTES, frame_socket
from eldm.common.timestamps import ANCILLARY_BYTES, request_timestamps, timestamp_ns
from eldm.planner.options import LARGEST_PROBE_BYTES

_STEP_NS = 100_000
"""A larger change between the wall clock and the monotonic one shows that the first was stepped.
The two cannot be read at the same instant, but undisturbed readings agree far better than this."""


Timestamp = tuple[int | None, int]
"""A time in ns on the wall clock, which the kernel timestamps replies with, or None if it gave no
timestamp. Second comes the wall clock minus the monotonic clock, read at about that time.
"""


def round_trip_ms(sent: Timestamp, received: Timestamp) -> float | str:
    """Return the time between two timestamps, or the name of the event that makes it unusable."""
    (sent_ns, sent_offset_ns), (received_ns, offset_ns) = sent, received
    if received_ns is None or sent_ns is None:
        return "unstamped"
    if received_ns < sent_ns or not -_STEP_NS <= offset_ns - sent_offset_ns <= _STEP_NS:
        return "clock_step"
    return (received_ns - sent_ns) / 1e6


_TTL = 255
_SOL_RAW, _ICMP_FILTER = 255, 1
_IP_MTU_DISCOVER, _NEVER_FRAGMENT = 10, 3
_SO_MEMINFO, _MEMINFO = 55, struct.Struct("@9I")
_ALL_BUT_ECHO_REPLIES = struct.pack("@I", 0xFFFFFFFE)
_SO_ATTACH_FILTER = 26
_LOAD_BYTE, _LOAD_WORD, _COPY_TO_X, _IF_EQUAL, _IF_EQUALS_X, _KEEP = 0x30, 0x20, 0x07, 0x15, 0x1D, 6


def _if_self_addressed(source: int, destination: int) -> tuple[tuple[int, ...], ...]:
    """Return BPF steps that keep a frame if the words at these two offsets are the same."""
    return (
        (_LOAD_WORD, 0, 0, source),
        (_COPY_TO_X, 0, 0, 0),
        (_LOAD_WORD, 0, 0, destination),
        (_IF_EQUALS_X, 0, 1, 0),
        (_KEEP, 0, 0, MAX_FRAME_BYTES),
        (_KEEP, 0, 0, 0),
    )


_FILTERS = {
    4: _if_self_addressed(14 + 12, 14 + 16),
    6: (
        (_LOAD_BYTE, 0, 0, 14 + 6),  # IPv6's next header
        (_IF_EQUAL, 9, 0, 0),  # hop-by-hop options
        (_IF_EQUAL, 8, 0, 43),  # a routing header
        *_if_self_addressed(14 + 12, 14 + 28)[:3],
        (_IF_EQUALS_X, 0, 5, 0),
        *_if_self_addressed(14 + 20, 14 + 36),
    ),
}
"""Classic BPF filters, by IP version. They pass packets that seem to be from their own destination,
and those with a probe's extension headers. Without them, the host's own traffic would crowd out the
replies.
"""
_BUFFER_BYTES = 1 << 20
_LARGEST_REPLY_BYTES = LARGEST_PROBE_BYTES + 64
_READS_TO_EMPTY = _BUFFER_BYTES // 128
"""More reads than the buffer holds packets, since the kernel charges each several hundred bytes."""


class RateLimit:
    """Keeps all of an agent's callers together within its rate."""

    def __init__(self, max_rate: float) -> None:
        self.least_gap_s = 1 / max_rate
        self._free_at, self._lock = -self.least_gap_s, threading.Lock()

    def wait_s(self, probes: int = 1) -> float:
        """Return how long to wait until probes may leave. If that is 0, the caller must send."""
        with self._lock:
            if (wait_s := self._free_at - (now := time.monotonic())) > 0:
                return wait_s
            self._free_at = now + probes * self.least_gap_s
            return 0.0


class RawSocket:
    """A raw socket that is bound to one interface. Opening one needs CAP_NET_RAW."""

    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._offset_ns = self._offset_read_ns = 0

    def close(self) -> None:
        """Close the socket."""
        self._socket.close()

    def replies(self) -> list[tuple[bytes, Timestamp]]:
        """Return the datagrams that are waiting, each with the kernel's receive timestamp."""
        waiting, receive = [], self._socket.recvmsg
        with suppress(BlockingIOError):
            for _ in range(_READS_TO_EMPTY):
                waiting.append(receive(_LARGEST_REPLY_BYTES, ANCILLARY_BYTES))
        offset_ns = _clock_offset_ns()  # which shows any step of the clock since their arrival
        return [(data, (timestamp_ns(ancillary), offset_ns)) for data, ancillary, _, _ in waiting]

    def _timed_send(self, sock: socket.socket, data: bytes, to: tuple[str, int]) -> Timestamp:
        """Send, and return the time just before the system call."""
        # After a step of the clock, an offset that is out of date only spoils a sample.
        if not 0 <= time.time_ns() - self._offset_read_ns < _STEP_NS:
            self._offset_ns, self._offset_read_ns = _clock_offset_ns(), time.time_ns()
        now_ns = time.time_ns()  # as in ping, nothing comes between this and the system call
        sock.sendto(data, to)
        return now_ns, self._offset_ns

    def dropped(self) -> int:
        """Return how many packets the kernel has dropped because the socket's buffer was full."""
        counts = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
        return int(_MEMINFO.unpack(counts)[-1])


class IcmpSocket(RawSocket):
    """A socket for ICMP echo requests, which the host routes."""

    def __init__(self, interface: Interface) -> None:
        super().__init__(_open(interface))
        self._tos = 0

    def send(self, message: bytes, destination: str, tos: int) -> Timestamp:
        """Send an ICMP message, and return the time of sending."""
        if tos != self._tos:
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, tos)
            self._tos = tos
        return self._timed_send(self._socket, message, (destination, 0))


class FrameSocket(RawSocket):
    """A packet socket for probes of one IP version that come back to their sender."""

    def __init__(self, interface: Interface, ip_version: int) -> None:
        self.ethertype = ETHERTYPE_IPV6 if ip_version == 6 else ETHERTYPE_IPV4
        self._family = socket.AF_INET6 if ip_version == 6 else socket.AF_INET
        super().__init__(frame_socket(interface.name, self.ethertype))
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        request_timestamps(self._socket)
        code = b"".join(struct.pack("@HBBI", *step) for step in _FILTERS[ip_version])
        buffer = ctypes.create_string_buffer(code)
        program = struct.pack("@HP", len(_FILTERS[ip_version]), ctypes.addressof(buffer))
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
        self._name = interface.name
        self._routed: socket.socket | None = None

    def close(self) -> None:
        super().close()
        if self._routed:
            self._routed.close()

    def send_routed(self, packet: bytes, via: bytes) -> Timestamp:
        """Send an IP packet to the host's next hop for `via`, and return the time of sending."""
        if self._routed is None:
            kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
            self._routed = socket.socket(self._family, kind, socket.IPPROTO_RAW)
            self._routed.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self._name.encode())
        return self._timed_send(self._routed, packet, (socket.inet_ntop(self._family, via), 0))

    def send(self, frame: bytes) -> Timestamp:
        """Send an Ethernet frame, and return the time of sending."""
        return self._timed_send(
            self._socket, frame, (self._name, int.from_bytes(frame[12:14], "big"))
        )


def _open(interface: Interface) -> socket.socket:
    sock = socket.socket(
        socket.AF_INET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.IPPROTO_ICMP
    )
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.name.encode())
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, _TTL)
        sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _NEVER_FRAGMENT)
        sock.setsockopt(_SOL_RAW, _ICMP_FILTER, _ALL_BUT_ECHO_REPLIES)
        request_timestamps(sock)
        sock.bind((interface.address, 0))
    except OSError:
        sock.close()
        raise
    return sock


def _clock_offset_ns() -> int:
    """Return the wall clock minus the monotonic clock, reading again after a preemption."""
    for _ in range(5):
        before, wall, after = time.monotonic_ns(), time.time_ns(), time.monotonic_ns()
        if after - before < 20_000:
            break
    return wall - before
