"""The packets of one round, and the bookkeeping that matches replies to probes. No I/O."""

import math
import secrets
import socket
import struct
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from eldm.common.packets import checksum

EVENTS = ("late", "duplicate", "foreign", "clock_step", "send_error")

_ECHO_REQUEST, _ECHO_REPLY = 8, 0
_HEADER = struct.Struct("!BBHHH")
_NONCE_BYTES = 12
_STEP_NS = 100_000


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
    spoiled: bool = False


class Ledger:
    """Probe n goes to target n modulo their number.

    Replies are matched by their payload: a random nonce for the round, and n in 32 bits. The ICMP
    identifier and sequence number, which collide and wrap, decide nothing.

    Times are on the wall clock, as the kernel's stamps are. `clock_offset_ns` is that minus the
    monotonic clock: if it moved while a probe was out, the clock was stepped.
    """

    def __init__(self, targets: Sequence[Target], timeout_ms: float) -> None:
        self._sources = [socket.inet_aton(target.destination) for target in targets]
        self._timeout_ns = timeout_ms * 1e6
        self._nonce = secrets.token_bytes(_NONCE_BYTES)
        self._probes: dict[int, _Probe] = {}
        self.outstanding = 0
        self.events: Counter[str] = Counter()

    def request(self, number: int) -> bytes:
        """The ICMP message of a probe."""
        identifier = int.from_bytes(self._nonce[:2], "big")
        payload = self._nonce + number.to_bytes(4, "big")
        unsummed = _HEADER.pack(_ECHO_REQUEST, 0, 0, identifier, number & 0xFFFF) + payload
        return unsummed[:2] + checksum(unsummed).to_bytes(2, "big") + unsummed[4:]

    def sent(self, number: int, time_ns: int, clock_offset_ns: int) -> None:
        """Record a probe."""
        self._probes[number] = _Probe(time_ns, clock_offset_ns)
        self.outstanding += 1

    def received(self, datagram: bytes, time_ns: int | None, clock_offset_ns: int) -> None:
        """Take in an IPv4 datagram that carries ICMP."""
        message = datagram[4 * (datagram[0] & 0x0F) :]
        number = self._number(message)
        probe = self._probes.get(number)
        if (
            probe is None
            or message[0] != _ECHO_REPLY
            or checksum(message)
            or datagram[12:16] != self._sources[number % len(self._sources)]
        ):
            self.events["foreign"] += 1
        elif probe.received_ns is not None:
            self.events["duplicate"] += 1
        else:
            probe.received_ns = time_ns or 0
            probe.spoiled = abs(clock_offset_ns - probe.clock_offset_ns) > _STEP_NS
            self.outstanding -= 1

    def _number(self, data: bytes) -> int:
        start = data.rfind(self._nonce) + _NONCE_BYTES
        found = _NONCE_BYTES <= start <= len(data) - 4
        return int.from_bytes(data[start : start + 4], "big") if found else -1

    def close(self) -> list[list[float]]:
        """Each target's round trips in ms, with NaN for lost probes, and without spoiled ones."""
        times: list[list[float]] = [[] for _ in self._sources]
        for number, probe in self._probes.items():
            rtt_ns = math.nan if probe.received_ns is None else probe.received_ns - probe.sent_ns
            if probe.spoiled or rtt_ns < 0:
                self.events["clock_step"] += 1
                continue
            if rtt_ns > self._timeout_ns:
                self.events["late"] += 1
                rtt_ns = math.nan
            times[number % len(times)].append(rtt_ns / 1e6)
        return times
