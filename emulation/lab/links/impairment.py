"""Delays, drops and rate-limits the frames on a link, by netem or by a delay line in user space."""

import heapq
import itertools
import random
import select
import socket
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from eldm.common.packets import MAX_FRAME_BYTES, frame_socket
from eldm.common.timestamps import ANCILLARY_BYTES, request_timestamps, timestamp_ns
from eldm.emulation.lab.priority import hurry_thread

QUEUE_MS = 50.0
"""A link with a capacity buffers this much traffic, and drops the rest."""

_MAX_IN_FLIGHT = 100_000
_FRAME_BYTES = 1600
_FASTEST_MBPS = 10_000
"""The highest rate limit. It is far beyond any software switch, and fits tc's 32-bit queue limit.
"""
_SPIN_S, _HURRIED_SPIN_S = 0.0001, 0.00003
"""Sleeping overshoots by about this much, at normal and at real-time priority. The delay line polls
for the last part of each wait instead.
"""


@dataclass(frozen=True)
class Impairment:
    """The delay, the share of frames lost, and the rate limit of one direction of a link."""

    delay_ms: float
    loss: float = 0.0
    rate_mbps: float | None = None


def netem_command(interface: str, impairment: Impairment) -> list[str]:
    """Return the tc command that sets the delay and the loss of what an interface sends."""
    command = ["tc", "qdisc", "replace", "dev", interface, "root", "handle", "1:", "netem"]
    command += ["delay", f"{round(impairment.delay_ms * 1000)}us"]
    return [*command, "loss", f"{impairment.loss * 100:f}%", "limit", str(_MAX_IN_FLIGHT)]


def rate_command(interface: str, rate_mbps: float) -> list[str]:
    """Return the tc command that limits the rate behind netem, whose queue cannot count bytes."""
    bytes_per_ms = min(rate_mbps, _FASTEST_MBPS) * 125
    command = ["tc", "qdisc", "replace", "dev", interface, "parent", "1:1", "tbf"]
    command += ["rate", f"{round(bytes_per_ms * 8000)}bit"]
    command += ["burst", str(_FRAME_BYTES + int(bytes_per_ms))]
    return [*command, "limit", str(_FRAME_BYTES + int(bytes_per_ms * QUEUE_MS))]


def has_netem() -> bool:
    """Test whether the kernel has netem and TBF. Call this only inside a lab's namespaces."""
    undo = ["tc", "qdisc", "del", "dev", "lo", "root"]
    commands = (netem_command("lo", Impairment(0)), rate_command("lo", 1), undo)
    results = [subprocess.run(command, capture_output=True, check=False) for command in commands]
    return not any(result.returncode for result in results)


class DelayLine:
    """Stands in for netem: a frame that enters by an arc's interface leaves by the opposite arc's.

    Each frame is due a fixed time after the kernel received it, so however late this process reads
    it, the lateness is not added to the link's delay.
    """

    def __init__(self, interfaces: Sequence[str], impairments: Sequence[Impairment]) -> None:
        self.impairments = list(impairments)
        # This is opened first, since select() takes only low file descriptors.
        self._ready = select.epoll()
        self._sockets = [frame_socket(name) for name in interfaces]
        self._arcs = {sock.fileno(): arc for arc, sock in enumerate(self._sockets)}
        self._busy_until = [0.0] * len(interfaces)
        self._in_flight: list[tuple[float, int, socket.socket, bytes]] = []
        self._order = itertools.count()
        for sock in self._sockets:
            request_timestamps(sock)
            self._ready.register(sock, select.EPOLLIN)

    def run(self) -> None:
        """Carry frames for ever."""
        with suppress(OSError):
            Path("/proc/self/timerslack_ns").write_text("1")
        in_flight, spin_s = self._in_flight, _HURRIED_SPIN_S if hurry_thread(0) else _SPIN_S
        while True:
            while in_flight and in_flight[0][0] <= time.monotonic():
                _, _, sock, frame = heapq.heappop(in_flight)
                with suppress(OSError):
                    sock.send(frame)
            wait_s = in_flight[0][0] - time.monotonic() - spin_s if in_flight else None
            if wait_s is None or wait_s > 0:
                select.select([self._ready], [], [], wait_s)  # epoll alone rounds up to 1 ms
            for descriptor, _ in self._ready.poll(0):
                with suppress(OSError):
                    self._accept(self._arcs[descriptor])

    def _accept(self, arc: int) -> None:
        frame, ancillary, _, _ = self._sockets[arc].recvmsg(MAX_FRAME_BYTES, ANCILLARY_BYTES)
        impairment = self.impairments[arc]
        if random.random() < impairment.loss or len(self._in_flight) >= _MAX_IN_FLIGHT:
            return
        received_ns = timestamp_ns(ancillary)
        age_s = (time.time_ns() - received_ns) / 1e9 if received_ns else 0
        sent_at = time.monotonic() - (age_s if 0 < age_s < 1 else 0)  # else the clock was stepped
        if impairment.rate_mbps:
            if self._busy_until[arc] - sent_at > QUEUE_MS / 1000:
                return
            sent_at = max(sent_at, self._busy_until[arc]) + len(frame) * 8e-6 / impairment.rate_mbps
            self._busy_until[arc] = sent_at
        due = sent_at + impairment.delay_ms / 1000
        heapq.heappush(self._in_flight, (due, next(self._order), self._sockets[arc ^ 1], frame))
