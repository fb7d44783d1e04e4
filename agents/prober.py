"""Sends a round of paced, interleaved probes from a raw socket."""

import select
import socket
import struct
import time
from collections.abc import Callable, Sequence

from eldm.agents.ledger import Ledger, Target
from eldm.common.stamps import ANCILLARY_BYTES, request_stamps, stamp_ns

_TTL = 255
_SOL_RAW, _ICMP_FILTER = 255, 1
_ALL_BUT_ECHO_REPLIES = struct.pack("@I", 0xFFFFFFFE)
_READS_AT_ONCE = 64
_CHECK_EVERY_S = 0.1


def probe_socket(interface: str, address: str) -> socket.socket:
    """A socket that can send by this one interface only. It needs CAP_NET_RAW."""
    sock = socket.socket(
        socket.AF_INET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.IPPROTO_ICMP
    )
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, _TTL)
        sock.setsockopt(_SOL_RAW, _ICMP_FILTER, _ALL_BUT_ECHO_REPLIES)
        request_stamps(sock)
        sock.bind((address, 0))
    except OSError:
        sock.close()
        raise
    return sock


def probe_round(
    sock: socket.socket,
    targets: Sequence[Target],
    count: int,
    gap_ms: float,
    timeout_ms: float,
    still_wanted: Callable[[], bool] = lambda: True,
) -> Ledger:
    """Probe the targets in turn, `count` times each. Probes never bunch up to make up for delay."""
    ledger = Ledger(targets, timeout_ms)
    total, number, due = count * len(targets), 0, time.monotonic()
    while (number < total or ledger.outstanding) and still_wanted():
        wait_s = due - time.monotonic()
        if wait_s > 0:
            select.select([sock], [], [], min(wait_s, _CHECK_EVERY_S))
        elif number < total:
            started = time.monotonic()
            _send(sock, ledger, number, targets[number % len(targets)])
            number += 1
            due = started + (gap_ms if number < total else timeout_ms) / 1000
        _drain(sock, ledger)
        if wait_s <= 0 and number == total and time.monotonic() >= due:
            break
    return ledger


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


def _drain(sock: socket.socket, ledger: Ledger) -> None:
    for _ in range(_READS_AT_ONCE):
        try:
            datagram, ancillary, _flags, _sender = sock.recvmsg(2048, ANCILLARY_BYTES)
        except OSError:
            return
        ledger.received(datagram, stamp_ns(ancillary), _clock_offset_ns())


def _clock_offset_ns() -> int:
    """The wall clock minus the monotonic one, read again if we were interrupted in between."""
    for _ in range(5):
        before, wall, after = time.monotonic_ns(), time.time_ns(), time.monotonic_ns()
        if after - before < 20_000:
            break
    return wall - before
