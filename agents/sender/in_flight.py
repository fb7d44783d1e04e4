"""Tracks the probes in flight, and declares one lost when its flow's timeout passes. No I/O."""

import heapq
import math
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

UNKNOWN_PATH_MS = 5000.0
"""The first timeout of a flow whose round-trip time is unknown. It allows for 16 hops by
geostationary satellite.
"""
MAX_MS = 30_000.0

SLACK_MS = 200.0
"""The least margin of a timeout. It is Linux's least TCP timeout, since a queue can fill at any
moment.
"""
_MEMORY_S = 30.0
"""A slow reply lengthens the timeout for one to two times this long."""
_OVERDUE_KEPT = 16_384
"""The lost probes whose late replies are still recognised: 20 to 40 s of them at 400 a second."""

Note = TypeVar("Note")
ProbeResult = tuple[int, float, float]
"""A session's key, the time its probe was sent, and the round-trip time in ms (NaN if lost)."""


class AdaptiveTimeout:
    """A flow's loss threshold: twice its slowest recent round trip, and at least 200 ms more."""

    def __init__(self, expected_ms: float = 0.0) -> None:
        self._first_ms = _timeout_ms(expected_ms) if expected_ms else UNKNOWN_PATH_MS
        self._slowest_ms = self._earlier_ms = 0.0
        self._since = -math.inf

    @property
    def timeout_ms(self) -> float:
        """How long to wait for the reply to the flow's next probe."""
        slowest_ms = max(self._slowest_ms, self._earlier_ms)
        return _timeout_ms(slowest_ms) if slowest_ms else self._first_ms

    def note(self, rtt_ms: float, now: float) -> None:
        """Record the round-trip time of a reply, whether or not it came in time."""
        if now - self._since > _MEMORY_S:
            self._earlier_ms, self._slowest_ms, self._since = self._slowest_ms, 0.0, now
        if rtt_ms > self._slowest_ms:
            self._slowest_ms = rtt_ms


def _timeout_ms(rtt_ms: float) -> float:
    return min(rtt_ms + max(rtt_ms, SLACK_MS), MAX_MS)


@dataclass
class _Flow:
    """One flow's timeout, its unreported probes in order of sending, and when the oldest is due."""

    timeout: AdaptiveTimeout
    waiting: deque["_Probe"] = field(default_factory=deque)
    alarm: float = math.inf


@dataclass(slots=True)
class _Probe:
    number: int
    key: int
    sent_at: float
    note: Any
    rtt_ms: float | None = None
    """None until the probe is answered. NaN if it gives no sample, as when it is lost."""
    is_lost: bool = False


class InFlightProbes(Generic[Note]):
    """The probes awaiting a reply. Each flow's results come out in the order of sending."""

    def __init__(self) -> None:
        self.fixed_timeout_ms = 0.0
        """If set, this timeout holds for all flows, and a reply that comes after it is not a
        result.
        """
        self.events: Counter[str] = Counter()
        self.slowest_late_ms = 0.0
        """The longest round trip of any reply that came after its timeout."""
        self._flows: dict[int, _Flow] = {}
        self._out: dict[int, _Probe] = {}
        self._overdue: dict[int, _Probe] = {}
        self._alarms: list[tuple[float, int]] = []
        self._results: list[ProbeResult] = []

    @property
    def count(self) -> int:
        """The number of probes that are neither answered nor overdue."""
        return len(self._out)

    def follow(self, expected_ms: Mapping[int, float]) -> None:
        """Track only these flows from now on. Each key has its likely round-trip time, or 0."""
        for key in self._flows.keys() - expected_ms.keys():
            for probe in self._flows.pop(key).waiting:
                self._overdue[probe.number] = self._out.pop(probe.number, probe)
        for key in expected_ms.keys() - self._flows.keys():
            self._flows[key] = _Flow(AdaptiveTimeout(expected_ms[key]))
        self._trim()

    def sent(self, number: int, key: int, now: float, note: Note) -> None:
        """Record a probe, with whatever the caller needs to time its reply."""
        flow = self._flows[key]
        self._out[number] = probe = _Probe(number, key, now, note)
        flow.waiting.append(probe)
        if len(flow.waiting) == 1:
            self._release(key, flow, -math.inf)

    def awaited(self, number: int) -> Note | None:
        """Return the note stored with a probe, or None if the probe is unknown or answered."""
        probe = self._out.get(number) or self._overdue.get(number)
        return probe.note if probe else None

    def is_out(self, number: int) -> bool:
        """Say whether a probe is neither answered nor overdue."""
        return number in self._out

    def answered(self, number: int, rtt_ms: float, now: float) -> None:
        """Record the reply to an awaited probe. With NaN, the probe is dropped and is no loss."""
        overdue = number not in self._out
        probe = (self._overdue if overdue else self._out).pop(number)
        flow = self._flows.get(probe.key)
        if overdue and (flow or probe.is_lost):
            self.note_late(rtt_ms)
        if flow is None:
            return
        if rtt_ms >= 0:
            flow.timeout.note(rtt_ms, now)
        if overdue:
            if rtt_ms >= 0 and not self.fixed_timeout_ms:
                self._results.append((probe.key, probe.sent_at, rtt_ms))
                self.events["revised"] += 1
            return
        probe.rtt_ms = rtt_ms
        self._release(probe.key, flow, -math.inf)

    def note_late(self, rtt_ms: float) -> None:
        """Count a reply that came after its probe's timeout."""
        self.events["late"] += 1
        self.slowest_late_ms = max(self.slowest_late_ms, rtt_ms)

    def give_up(self, number: int) -> None:
        """Count a probe that is awaited as lost, without waiting for its timeout."""
        if probe := self._out.get(number):
            probe.is_lost = True
        self.answered(number, math.nan, 0)

    def discard_all(self) -> None:
        """Drop all probes in flight, because their replies may have been lost on this host."""
        for number in list(self._out):
            self.answered(number, math.nan, 0)

    def settle(self, now: float) -> list[ProbeResult]:
        """Return the results since the last call. Record every reply that has arrived first."""
        while self._alarms and self._alarms[0][0] <= now:
            when, key = heapq.heappop(self._alarms)
            if (flow := self._flows.get(key)) and flow.alarm == when:
                flow.alarm = math.inf
                self._release(key, flow, now)
        self._trim()
        results, self._results = self._results, []
        return results

    def _release(self, key: int, flow: _Flow, now: float) -> None:
        """Report a flow's oldest probes as far as they are settled, and set its next deadline."""
        while flow.waiting:
            probe = flow.waiting[0]
            if probe.rtt_ms is None:
                due = probe.sent_at + (self.fixed_timeout_ms or flow.timeout.timeout_ms) / 1000
                if due > now:
                    if due < flow.alarm:
                        flow.alarm = due
                        heapq.heappush(self._alarms, (due, key))
                    return
                self._results.append((key, probe.sent_at, math.nan))
                self._overdue[probe.number], probe.is_lost = self._out.pop(probe.number), True
            elif probe.rtt_ms >= 0 or probe.is_lost:
                self._results.append((key, probe.sent_at, probe.rtt_ms))
            flow.waiting.popleft()

    def _trim(self) -> None:
        if len(self._overdue) > _OVERDUE_KEPT:
            self._overdue = dict(list(self._overdue.items())[-_OVERDUE_KEPT // 2 :])
