"""Probes without pause for one caller."""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from eldm.agents.sender.carriers import Carrier, Echoes, Reply, SegmentRouted, Sent
from eldm.agents.sender.encapsulation import echo
from eldm.agents.sender.encapsulation.echo import Target
from eldm.agents.sender.in_flight import InFlightProbes, ProbeResult
from eldm.agents.sender.interface import read_interface
from eldm.agents.sender.scheduler import ProbeScheduler
from eldm.agents.sender.sockets import ProbeSocket, RateLimit
from eldm.common.errors import EldmError
from eldm.common.traces import Trace

MAX_UNREAD = 65_536
"""Fates kept for a reader that lags: 7 MB, or a minute at 1,000 a second. The oldest go first."""
MAX_UNREAD_TRACES = 4096
"""The same for traces, which take up to 4 kB each."""

_FETCH_BYTES, _OVERHEAD_BYTES = 32_768, 1024
"""The kernel charges a reply about this much extra. A default buffer holds 13 times the first."""
_FLUSH_S = 0.04
"""Fates go out in batches, since a message costs as much as a dozen probes."""
_STALL_S = 0.5
"""Shorter pauses are common on a busy host, and delay no verdict noticeably."""


@dataclass(frozen=True)
class Assignment:
    """A duty, as the agent needs it."""

    target: Target
    size_bytes: int
    every: int
    expected_ms: float


@dataclass(frozen=True)
class Batch:
    """What has happened since the last."""

    results: list[ProbeResult]
    events: Counter[str]
    send_error: str
    traces: list[tuple[int, Trace]]
    detoured: set[int]


class ProbeEngine:
    """One thread calls `run`. Others may give orders, and `read`."""

    def __init__(self, sock: ProbeSocket, rate_limit: RateLimit) -> None:
        self._interface, self._rate_limit = sock.interface, rate_limit
        self._echoes = Echoes(sock)
        self._segment_routed: SegmentRouted | None = None
        """Opened when first needed."""
        self._scheduler: ProbeScheduler[int] = ProbeScheduler()
        self._in_flight: InFlightProbes[Sent] = InFlightProbes()
        self._sessions: Mapping[int, Assignment] = {}
        self._number = self._dropped = self._unfetched_bytes = 0
        self._due = math.inf
        self._batch = threading.Condition()
        self._schedule: tuple[Mapping[int, Assignment], float, float] | None = None
        self._priority: Sequence[int] | None = None
        self._unread: deque[ProbeResult] = deque(maxlen=MAX_UNREAD)
        self._events: Counter[str] = Counter()
        self._send_error = ""
        self._traces: deque[tuple[int, Trace]] = deque(maxlen=MAX_UNREAD_TRACES)
        self._detoured: set[int] = set()

    @property
    def _carriers(self) -> list[Carrier]:
        return [self._echoes, self._segment_routed] if self._segment_routed else [self._echoes]

    def close(self) -> None:
        """Close its sockets, once `run` has ended."""
        for carrier in self._carriers:
            carrier.socket.close()

    def set_schedule(
        self, sessions: Mapping[int, Assignment], gap_ms: float, timeout_ms: float
    ) -> None:
        """Probe these from now on. Those that stay notice nothing."""
        with self._batch:
            self._schedule = sessions, gap_ms, timeout_ms

    def prioritize(self, keys: Sequence[int]) -> None:
        """Give these the spare probes."""
        with self._batch:
            self._priority = keys

    def read(self, timeout_s: float) -> Batch:
        """Wait for fates, for that long at most."""
        with self._batch:
            self._batch.wait_for(lambda: self._unread, timeout_s)
            batch = Batch(
                list(self._unread),
                self._events,
                self._send_error,
                list(self._traces),
                self._detoured,
            )
            self._unread.clear()
            self._traces.clear()
            self._events, self._send_error, self._detoured = Counter(), "", set()
        return batch

    def run(self, still_wanted: Callable[[], bool]) -> None:
        """An error ends it: replies that we failed to read must not pass for lost probes."""
        flush_at = time.monotonic()
        while True:
            now = time.monotonic()
            if now >= flush_at:
                if not still_wanted():
                    return
                self._in_flight.events["stall"] += now - flush_at > _STALL_S
                self._flush(now)
                flush_at = now + _FLUSH_S
            wait_s = self._due - now
            if wait_s <= 0 and not (wait_s := self._rate_limit.wait_s()):
                self._send()
            # The kernel stamps replies, so there is no need to wake for each.
            if self._unfetched_bytes > _FETCH_BYTES:
                self._receive()
            time.sleep(max(min(wait_s or self._due - time.monotonic(), flush_at - now), 0))

    def _send(self) -> None:
        now, pause_s = time.monotonic(), self._scheduler.pause_s()
        # Waking late is made up for, but never so that probes bunch up and delay each other.
        self._due = max(self._due + pause_s, now + pause_s / 2)
        if (key := self._scheduler.next(now)) is None:
            return
        session, self._number = self._sessions[key], (self._number + 1) % echo.NUMBERS
        self._unfetched_bytes += session.size_bytes + _OVERHEAD_BYTES
        carrier: Carrier = (
            self._segment_routed
            if self._segment_routed and session.target.segments
            else self._echoes
        )
        try:
            sent = carrier.send(self._number, key, session.target, session.size_bytes, now)
        except OSError as error:  # it never met the network, so it is not a loss
            self._in_flight.events["send_error"] += 1
            self._send_error = error.strerror or str(error)
        else:
            self._in_flight.sent(self._number, key, now, sent)

    def _receive(self) -> None:
        self._unfetched_bytes = 0
        for carrier in self._carriers:
            for reply in carrier.replies():
                if event := self._match(reply, carrier):
                    self._in_flight.events[event] += 1

    def _match(self, reply: Reply, carrier: Carrier) -> str | None:
        """Settle the probe that it answers. Returns the event that spoils it, if any."""
        if reply.number is None:
            return "foreign"
        if (sent := self._in_flight.awaited(reply.number)) is None:
            return "duplicate"
        outcome = echo.round_trip_ms(sent.stamp, reply.stamp)
        if reply.proof != sent.proof:
            outcome = carrier.wrong_way
            if sent.is_routed:
                self._in_flight.give_up(reply.number)
                with self._batch:
                    self._detoured.add(sent.key)
                return outcome
        if isinstance(outcome, str):
            if outcome != "foreign":  # the true reply may still come
                self._in_flight.answered(reply.number, math.nan, time.monotonic())
            return outcome
        self._in_flight.answered(reply.number, outcome, time.monotonic())
        if sent.reader and reply.returned and sent.stamp.wall_ns:
            lists = sent.reader.read(reply.returned, sent.stamp.wall_ns - sent.stamp.offset_ns)
            with self._batch:
                self._traces.append((sent.key, Trace(sent.at, outcome, *lists)))
        return None

    def _flush(self, now: float) -> None:
        """No probe counts as lost until we know that it was not lost on this host."""
        in_flight, interface = self._in_flight, self._interface
        self._receive()
        dropped = sum(carrier.socket.dropped() for carrier in self._carriers)
        if dropped != self._dropped:
            in_flight.events["overflow"] += (dropped - self._dropped) % echo.NUMBERS
            in_flight.discard_all()
            self._dropped = dropped
        results = in_flight.settle(now)
        troubled = in_flight.events["send_error"] or any(
            math.isnan(result[2]) for result in results
        )
        if troubled and read_interface(interface.name) != interface:
            raise EldmError(f"the interface {interface.name} has changed")

        with self._batch:
            in_flight.events["unread"] += max(len(self._unread) + len(results) - MAX_UNREAD, 0)
            self._unread.extend(results)
            self._events += in_flight.events
            self._batch.notify()
            schedule, self._schedule = self._schedule, None
            priority, self._priority = self._priority, None
        in_flight.events.clear()
        if schedule:
            self._adopt(*schedule)
        if priority is not None:
            self._scheduler.prioritize(priority)

    def _adopt(self, sessions: Mapping[int, Assignment], gap_ms: float, timeout_ms: float) -> None:
        self._sessions, self._in_flight.fixed_timeout_ms = sessions, timeout_ms
        if self._segment_routed is None and any(
            session.target.segments for session in sessions.values()
        ):
            self._segment_routed = SegmentRouted(self._interface)
        if self._segment_routed:
            self._segment_routed.keep({key: session.target for key, session in sessions.items()})
        self._in_flight.follow({key: session.expected_ms for key, session in sessions.items()})
        gap_s = max(gap_ms / 1000, self._rate_limit.least_gap_s)
        self._scheduler.set_targets(
            [(key, session.every) for key, session in sessions.items()], gap_s
        )
        self._due = min(self._due, time.monotonic() + (gap_s if self._number else 0))
