"""The packets of one round, and the bookkeeping that matches replies to probes. No I/O."""

import math
import secrets
import socket
import struct
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from eldm.common.packets import checksum
from eldm.planner.options import SMALLEST_PROBE_BYTES

EVENTS = ("late", "duplicate", "foreign", "clock_step", "send_error", "unstamped")

_ECHO_REQUEST, _ECHO_REPLY = 8, 0
_HEADER = struct.Struct("!BBHHH")
_NONCE_BYTES = 12
_STEP_NS = 100_000
_UNANSWERED_KEPT = 1000


@dataclass(frozen=True)
class Target:
    """What tells one flow's probes from another's."""

    destination: str
    tos: int


@dataclass
class _Probe:
    sent_ns: int
    clock_offset_ns: int
    received_ns: int | None = None
    spoiled_by: str | None = None
    """The event that leaves an answered probe without a time."""


class Ledger:
    """Probe n goes to target n modulo their number.

    Replies are matched by their payload: a random nonce for the round, and n in 32 bits. The ICMP
    identifier and sequence number, which collide and wrap, decide nothing.

    Times are on the wall clock, as the kernel's stamps are. `clock_offset_ns` is that minus the
    monotonic clock: if it moved while a probe was out, the clock was stepped.
    """

    def __init__(
        self, targets: Sequence[Target], timeout_ms: float, size_bytes: int = SMALLEST_PROBE_BYTES
    ) -> None:
        self._sources = [socket.inet_aton(target.destination) for target in targets]
        self._timeout_ns = timeout_ms * 1e6
        self._padding = bytes(size_bytes - SMALLEST_PROBE_BYTES)
        self.nonce = secrets.token_bytes(_NONCE_BYTES)
        self._probes: dict[int, _Probe] = {}
        self.outstanding = 0
        self.events: Counter[str] = Counter()
        self.slowest_late_ms = 0.0

    def request(self, number: int) -> bytes:
        """The ICMP message of a probe."""
        identifier = int.from_bytes(self.nonce[:2], "big")
        payload = self.nonce + number.to_bytes(4, "big") + self._padding
        unsummed = _HEADER.pack(_ECHO_REQUEST, 0, 0, identifier, number & 0xFFFF) + payload
        return unsummed[:2] + checksum(unsummed).to_bytes(2, "big") + unsummed[4:]

    def sent(self, number: int, time_ns: int, clock_offset_ns: int) -> None:
        """Record a probe."""
        self._probes[number] = _Probe(time_ns, clock_offset_ns)
        self.outstanding += 1

    def received(self, datagram: bytes, time_ns: int | None, clock_offset_ns: int) -> None:
        """Take in an IPv4 datagram that carries ICMP."""
        if (probe := self._answered(datagram)) is None:
            self.events["foreign"] += 1
        elif probe.received_ns is not None:
            self.events["duplicate"] += 1
        else:
            self._settle(probe, time_ns, clock_offset_ns)

    def received_for(
        self, earlier: "Ledger", datagram: bytes, time_ns: int | None, clock_offset_ns: int
    ) -> None:
        """Take in a reply to a round that has closed. It is no sample, but shows a slow path."""
        probe = earlier._answered(datagram)
        if probe is None or probe.received_ns is not None:
            self.events["duplicate"] += 1
            return
        earlier._settle(probe, time_ns, clock_offset_ns)
        self._late(0 if probe.spoiled_by else (time_ns or 0) - probe.sent_ns)

    def _answered(self, datagram: bytes) -> _Probe | None:
        message = _message(datagram)
        if nonce_of(datagram) != self.nonce or message[0] != _ECHO_REPLY or checksum(message):
            return None
        number = int.from_bytes(message[_HEADER.size + _NONCE_BYTES :][:4], "big")
        right_sender = datagram[12:16] == self._sources[number % len(self._sources)]
        return self._probes.get(number) if right_sender else None

    def _settle(self, probe: _Probe, time_ns: int | None, clock_offset_ns: int) -> None:
        probe.received_ns = time_ns or 0
        if time_ns is None:
            probe.spoiled_by = "unstamped"
        elif time_ns < probe.sent_ns or abs(clock_offset_ns - probe.clock_offset_ns) > _STEP_NS:
            probe.spoiled_by = "clock_step"
        self.outstanding -= 1

    def _late(self, rtt_ns: float) -> None:
        self.events["late"] += 1
        self.slowest_late_ms = max(self.slowest_late_ms, rtt_ns / 1e6)

    def close(self) -> list[list[float]]:
        """Each target's round trips in ms, with NaN for lost probes, and without spoiled ones.

        Only the latest unanswered probes are remembered from here on.
        """
        times: list[list[float]] = [[] for _ in self._sources]
        for number, probe in self._probes.items():
            rtt_ns = math.nan if probe.received_ns is None else probe.received_ns - probe.sent_ns
            if probe.spoiled_by:
                self.events[probe.spoiled_by] += 1
                continue
            if rtt_ns > self._timeout_ns:
                self._late(rtt_ns)
                rtt_ns = math.nan
            times[number % len(times)].append(rtt_ns / 1e6)
        unanswered = [item for item in self._probes.items() if item[1].received_ns is None]
        self._probes = dict(unanswered[-_UNANSWERED_KEPT:])
        return times


def _message(datagram: bytes) -> bytes:
    return datagram[4 * (datagram[0] & 0x0F) :]


def nonce_of(datagram: bytes) -> bytes:
    """Which round an IPv4 datagram would be a reply to."""
    return _message(datagram)[_HEADER.size :][:_NONCE_BYTES]
