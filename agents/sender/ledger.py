"""The bookkeeping of one round, which matches replies to probes. No I/O."""

import math
import socket
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from eldm.agents.sender.encapsulation import echo
from eldm.agents.sender.encapsulation.echo import Target, Timestamp
from eldm.planner.options import SMALLEST_PROBE_BYTES

_UNANSWERED_KEPT = 1000
"""Enough to see that a path has become slow."""


@dataclass
class _Probe:
    sent: Timestamp
    outcome: float | str | None = None
    """Its round trip, or the event that left it without one. None until it is answered."""


class Ledger:
    """Probe n goes to target n modulo their number."""

    def __init__(
        self, targets: Sequence[Target], timeout_ms: float, size_bytes: int = SMALLEST_PROBE_BYTES
    ) -> None:
        self._sources = [socket.inet_aton(target.destination) for target in targets]
        self._timeout_ms, self._size_bytes = timeout_ms, size_bytes
        self.nonce = echo.new_nonce()
        self._probes: dict[int, _Probe] = {}
        self.outstanding = 0
        self.events: Counter[str] = Counter()
        self.slowest_late_ms = 0.0

    def request(self, number: int) -> bytes:
        """The ICMP message of a probe."""
        return echo.request(self.nonce, number, self._size_bytes)

    def sent(self, number: int, when: Timestamp) -> None:
        """Record a probe."""
        self._probes[number] = _Probe(when)
        self.outstanding += 1

    def received(self, datagram: bytes, when: Timestamp) -> None:
        """Take in an IPv4 datagram that carries ICMP."""
        if (probe := self._answered(datagram)) is None:
            self.events["foreign"] += 1
        elif probe.outcome is not None:
            self.events["duplicate"] += 1
        else:
            probe.outcome = echo.round_trip_ms(probe.sent, when)
            self.outstanding -= 1

    def received_for(self, earlier: "Ledger", datagram: bytes, when: Timestamp) -> None:
        """Take in a reply to a round that has closed. It is no sample, but shows a slow path."""
        probe = earlier._answered(datagram)
        if probe is None or probe.outcome is not None:
            self.events["duplicate"] += 1
            return
        probe.outcome = outcome = echo.round_trip_ms(probe.sent, when)
        self._late(0 if isinstance(outcome, str) else outcome)

    def _answered(self, datagram: bytes) -> _Probe | None:
        if (number := echo.number_of(datagram, self.nonce)) is None:
            return None
        right_sender = echo.sender_of(datagram) == self._sources[number % len(self._sources)]
        return self._probes.get(number) if right_sender else None

    def _late(self, rtt_ms: float) -> None:
        self.events["late"] += 1
        self.slowest_late_ms = max(self.slowest_late_ms, rtt_ms)

    def close(self) -> list[list[float]]:
        """Each target's round trips in ms, with NaN for lost probes, and without spoiled ones.

        Only the latest unanswered probes are remembered from here on.
        """
        times: list[list[float]] = [[] for _ in self._sources]
        for number, probe in self._probes.items():
            if isinstance(probe.outcome, str):
                self.events[probe.outcome] += 1
                continue
            rtt_ms = math.nan if probe.outcome is None else probe.outcome
            if rtt_ms > self._timeout_ms:
                self._late(rtt_ms)
                rtt_ms = math.nan
            times[number % len(times)].append(rtt_ms)
        unanswered = [item for item in self._probes.items() if item[1].outcome is None]
        self._probes = dict(unanswered[-_UNANSWERED_KEPT:])
        return times
