"""Sends rounds of paced, interleaved probes from one raw socket."""

import select
import socket
import struct
import time
from collections.abc import Callable, Sequence

from eldm.agents.interface import Interface
from eldm.agents.ledger import Ledger, Target, nonce_of
from eldm.common.packets import MAX_FRAME_BYTES
from eldm.common.stamps import ANCILLARY_BYTES, request_stamps, stamp_ns

_TTL = 255
_SOL_RAW, _ICMP_FILTER = 255, 1
_IP_MTU_DISCOVER, _NEVER_FRAGMENT = 10, 3
_ALL_BUT_ECHO_REPLIES = struct.pack("@I", 0xFFFFFFFE)
_BUFFER_BYTES = 1 << 20
_READS_AT_ONCE = 64
_READS_TO_EMPTY = _BUFFER_BYTES // 128
"""More than the buffer holds, since the kernel charges each packet several hundred bytes."""
_CHECK_EVERY_S = 0.1
_ROUNDS_REMEMBERED = 100
"""A minute or so of rounds, whose replies may still come."""


class Prober:
    """One round at a time. The socket and the pace carry over from each to the next."""

    def __init__(self, max_rate: float) -> None:
        self._least_gap_s = 1 / max_rate
        self._last_sent = -self._least_gap_s
        self._socket: socket.socket | None = None
        self._interface: Interface | None = None
        self._earlier: dict[bytes, Ledger] = {}

    def round(
        self,
        interface: Interface,
        ledger: Ledger,
        targets: Sequence[Target],
        count: int,
        gap_ms: float,
        timeout_ms: float,
        still_wanted: Callable[[], bool],
    ) -> list[list[float]]:
        """Probe the targets in turn, `count` times each, and never bunch up to make up for delay.

        An OSError ends the round: replies that we failed to read must not pass for lost probes.
        """
        gap_s = max(gap_ms / 1000, self._least_gap_s)
        total, number, due = count * len(targets), 0, self._last_sent + self._least_gap_s
        try:
            sock = self._socket_on(interface)
            self._drain(sock, ledger, _READS_TO_EMPTY)
            while (number < total or ledger.outstanding) and still_wanted():
                wait_s = due - time.monotonic()
                if wait_s > 0:
                    select.select([sock], [], [], min(wait_s, _CHECK_EVERY_S))
                elif number < total:
                    self._last_sent = time.monotonic()
                    _send(sock, ledger, number, targets[number % len(targets)])
                    number += 1
                    due = self._last_sent + (gap_s if number < total else timeout_ms / 1000)
                self._drain(sock, ledger, _READS_AT_ONCE)
                if wait_s <= 0 and number == total and time.monotonic() >= due:
                    break
        except OSError:
            self._interface = None  # so the next round opens a new socket
            raise
        self._earlier[ledger.nonce] = ledger
        if len(self._earlier) > _ROUNDS_REMEMBERED:
            del self._earlier[next(iter(self._earlier))]
        return ledger.close()

    def _socket_on(self, interface: Interface) -> socket.socket:
        if self._socket is None or interface != self._interface:
            if self._socket:
                self._socket.close()
            self._socket, self._interface = _probe_socket(interface), interface
        return self._socket

    def _drain(self, sock: socket.socket, ledger: Ledger, most: int) -> None:
        for _ in range(most):
            try:
                datagram, ancillary, _, _ = sock.recvmsg(MAX_FRAME_BYTES, ANCILLARY_BYTES)
            except BlockingIOError:
                return
            reply = datagram, stamp_ns(ancillary), _clock_offset_ns()
            if earlier := self._earlier.get(nonce_of(datagram)):
                ledger.received_for(earlier, *reply)
            else:
                ledger.received(*reply)


def _probe_socket(interface: Interface) -> socket.socket:
    """A socket that can send by this one interface only. It needs CAP_NET_RAW."""
    sock = socket.socket(
        socket.AF_INET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.IPPROTO_ICMP
    )
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.name.encode())
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, _TTL)
        sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _NEVER_FRAGMENT)
        sock.setsockopt(_SOL_RAW, _ICMP_FILTER, _ALL_BUT_ECHO_REPLIES)
        request_stamps(sock)
        sock.bind((interface.address, 0))
    except OSError:
        sock.close()
        raise
    return sock


def _send(sock: socket.socket, ledger: Ledger, number: int, target: Target) -> None:
    message, address = ledger.request(number), (target.destination, 0)
    send, offset_ns = sock.sendto, _clock_offset_ns()
    try:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, target.tos)
        now_ns = time.time_ns()  # as ping does, with nothing between this and the system call
        send(message, address)
    except OSError:
        ledger.events["send_error"] += 1  # it never met the network, so it is not a loss
    else:
        ledger.sent(number, now_ns, offset_ns)


def _clock_offset_ns() -> int:
    """The wall clock minus the monotonic one, read again if we were interrupted in between."""
    for _ in range(5):
        before, wall, after = time.monotonic_ns(), time.time_ns(), time.monotonic_ns()
        if after - before < 20_000:
            break
    return wall - before
