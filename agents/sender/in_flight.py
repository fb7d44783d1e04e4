"""The probes that are on their way, and how long each flow's are waited for. No I/O."""

import heapq
import math
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

UNKNOWN_PATH_MS = 5000.0
"""For a flow whose round trip nobody can foresee: 16 hops by geostationary satellite."""
MAX_MS = 30_000.0

SLACK_MS = 200.0
"""As TCP's least timeout on Linux, and for the same reason: a queue can fill at any moment."""
_MEMORY_S = 30.0
"""A slow reply lengthens the timeout for one to two times this long."""
_OVERDUE_KEPT = 16_384
"""Lost probes whose replies are still recognised: 20 to 40 s of them, at 400 a second."""

Note = TypeVar("Note")
ProbeResult = tuple[int, float, float]
"""A flow's key, when its probe was sent, and the round trip in ms, which is NaN if it was lost."""


class AdaptiveTimeout:
    """One flow's timeout: twice its slowest recent round trip, and 200 ms more at least."""

    def __init__(self, expected_ms: float = 0.0) -> None:
        self._first_ms = _timeout_ms(expected_ms) if expected_ms else UNKNOWN_PATH_MS
        self._slowest_ms = self._earlier_ms = 0.0
        self._since = -math.inf

    @property
    def timeout_ms(self) -> float:
        """How long to wait for its next probe."""
        slowest_ms = max(self._slowest_ms, self._earlier_ms)
        return _timeout_ms(slowest_ms) if slowest_ms else self._first_ms

    def note(self, rtt_ms: float, now: float) -> None:
        """Take in a reply, on time or not."""
        if now - self._since > _MEMORY_S:
            self._earlier_ms, self._slowest_ms, self._since = self._slowest_ms, 0.0, now
        if rtt_ms > self._slowest_ms:
            self._slowest_ms = rtt_ms


def _timeout_ms(rtt_ms: float) -> float:
    return min(rtt_ms + max(rtt_ms, SLACK_MS), MAX_MS)


@dataclass
class _Flow:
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
    """NaN for one that tells nothing, unless it is lost."""
    is_lost: bool = False


class InFlightProbes(Generic[Note]):
    """Each flow's fates come out in the order of sending. Times are in seconds."""

    def __init__(self) -> None:
        self.fixed_timeout_ms = 0.0
        """If set, it holds for all flows, and a later reply does not count."""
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
        """How many probes are neither answered nor overdue."""
        return len(self._out)

    def follow(self, expected_ms: Mapping[int, float]) -> None:
        """The flows from now on, each with its likely round trip, or 0. Others are forgotten."""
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
        """A probe's note, if a reply to it would be its first."""
        probe = self._out.get(number) or self._overdue.get(number)
        return probe.note if probe else None

    def answered(self, number: int, rtt_ms: float, now: float) -> None:
        """Take in the reply to a probe that is awaited. NaN drops the probe, without a loss."""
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
        """Drop the probes that are out, because their replies may have been lost on this host."""
        for number in list(self._out):
            self.answered(number, math.nan, 0)

    def settle(self, now: float) -> list[ProbeResult]:
        """The fates since the last call. Take in every reply that has arrived first."""
        while self._alarms and self._alarms[0][0] <= now:
            when, key = heapq.heappop(self._alarms)
            if (flow := self._flows.get(key)) and flow.alarm == when:
                flow.alarm = math.inf
                self._release(key, flow, now)
        self._trim()
        results, self._results = self._results, []
        return results

    def _release(self, key: int, flow: _Flow, now: float) -> None:
        """Give out the flow's oldest probes as far as they are settled, and set its alarm."""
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
