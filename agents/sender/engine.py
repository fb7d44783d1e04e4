"""The probing engine: sends paced probes for one caller, and matches the replies to them.

The Watch call streams its results. The Probe call runs it for one round (rounds.py).
"""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from eldm.agents.sender.encapsulation.base import Encapsulation, Reply, Sent
from eldm.agents.sender.in_flight import InFlightProbes, ProbeResult
from eldm.agents.sender.interface import Interface, read_interface
from eldm.agents.sender.limits import Session
from eldm.agents.sender.scheduler import ProbeScheduler
from eldm.agents.sender.sockets import RateLimit, round_trip_ms
from eldm.common.errors import EldmError
from eldm.common.traces import Trace

MAX_UNREAD = 65_536
"""The results kept for a slow reader: 7 MB, or a minute at 1,000 a second. The oldest go first."""
MAX_UNREAD_TRACES = 6144
"""The IOAM traces kept for a slow reader. Each takes up to 4 kB, or 0.5 kB packed."""

_NUMBERS = 1 << 32
_FETCH_BYTES, _OVERHEAD_BYTES = 32_768, 1024
"""Replies are read once they may fill 32 kB, a thirteenth of a default socket buffer. The kernel
charges each reply about 1 kB beyond its size."""
FLUSH_S = 0.04
"""Results are handed over in batches this far apart. A message costs as much as a dozen probes."""
_LEAST_SLEEP_S = 0.00002
"""A shorter wait is spent polling, since even the shortest sleep takes three times as long."""
_STALL_S = 0.5
"""A longer pause is reported as a stall. Shorter ones are common on a busy host, and harmless."""


@dataclass
class Batch:
    """The results, traces and events that the engine has gathered since it was last read."""

    results: deque[ProbeResult] = field(default_factory=lambda: deque(maxlen=MAX_UNREAD))
    traces: deque[tuple[int, Trace]] = field(
        default_factory=lambda: deque(maxlen=MAX_UNREAD_TRACES)
    )
    events: Counter[str] = field(default_factory=Counter)
    send_error: str = ""
    detoured: set[int] = field(default_factory=set)
    """The keys of the sessions whose probes came back by another path."""


class ProbeEngine:
    """One thread calls `run`. Other threads may change what is probed, and `read` the results."""

    def __init__(self, interface: Interface, rate_limit: RateLimit) -> None:
        self.interface, self._rate_limit = interface, rate_limit
        self.scheduler: ProbeScheduler[int] = ProbeScheduler()
        self.in_flight: InFlightProbes[Sent] = InFlightProbes()
        self._encapsulations: dict[type[Encapsulation], Encapsulation] = {}
        """Each kind of probe that has been asked for, with its open socket."""
        self._sessions: Mapping[int, Session] = {}
        self._number = self._dropped = self._unfetched_bytes = 0
        self._due = math.inf
        self._traces: list[tuple[int, Trace]] = []
        self._shared = threading.Condition()
        """Guards the three attributes below, which other threads use."""
        self._schedule: tuple[Mapping[int, Session], float, float] | None = None
        self._priority: Sequence[int] | None = None
        self._unread = Batch()

    def close(self) -> None:
        """Close the sockets. Call this only once `run` has returned."""
        for encapsulation in self._encapsulations.values():
            encapsulation.socket.close()

    def set_schedule(
        self, sessions: Mapping[int, Session], gap_ms: float, timeout_ms: float
    ) -> None:
        """Probe these sessions, given by key, from now on. Those that stay are not disturbed."""
        with self._shared:
            self._schedule = sessions, gap_ms, timeout_ms

    def prioritize(self, keys: Sequence[int]) -> None:
        """Give the sessions with these keys extra probes."""
        with self._shared:
            self._priority = keys

    def read(self, timeout_s: float) -> Batch:
        """Take what has been found, after waiting up to `timeout_s` for any result."""
        with self._shared:
            self._shared.wait_for(lambda: self._unread.results, timeout_s)
            batch, self._unread = self._unread, Batch()
        return batch

    def run(self, still_wanted: Callable[[], bool]) -> None:
        """Probe until `still_wanted`, which is called after each batch, returns false.

        A socket error ends the run, since replies that we failed to read must not pass for loss.
        """
        self._receive()  # Since an earlier run, other callers' replies may have filled a socket.
        self._dropped, flush_at = self._count_dropped(), time.monotonic()
        while True:
            now = time.monotonic()
            if now >= flush_at:
                self.in_flight.events["stall"] += now - flush_at > _STALL_S
                self._flush(now)
                flush_at = now + FLUSH_S
                if not still_wanted():
                    return
            wait_s = self._due - now
            if wait_s <= 0 and not (wait_s := self._rate_limit.wait_s(self.scheduler.burst)):
                self._send()
            # The kernel timestamps replies, so there is no need to wake for each.
            if self._unfetched_bytes > _FETCH_BYTES:
                self._receive()
            wait_s = min(wait_s or self._due - time.monotonic(), flush_at - now)
            if wait_s > _LEAST_SLEEP_S:
                time.sleep(wait_s)

    def _send(self) -> None:
        """Send the probes that are due. Each is timed by itself."""
        began, scheduler, in_flight = time.monotonic(), self.scheduler, self.in_flight
        for _ in range(scheduler.burst):
            if (key := scheduler.next(now := time.monotonic())) is None:
                break
            kind, target, size_bytes, _, _ = self._sessions[key]
            self._number = number = (self._number + 1) % _NUMBERS
            self._unfetched_bytes += size_bytes + _OVERHEAD_BYTES
            try:
                sent = self._encapsulations[kind].send(number, key, target, size_bytes, now)
            except OSError as error:  # The probe never entered the network, so it is not a loss.
                in_flight.events["send_error"] += 1
                with self._shared:
                    self._unread.send_error = error.strerror or str(error)
            else:
                in_flight.sent(number, key, now, sent)
        self._due = scheduler.next_due(self._due, began)

    def _receive(self) -> None:
        self._unfetched_bytes = 0
        for encapsulation in self._encapsulations.values():
            for reply in encapsulation.replies():
                if event := self._match(reply, encapsulation):
                    self.in_flight.events[event] += 1

    def _match(self, reply: Reply, encapsulation: Encapsulation) -> str | None:
        """Settle the probe that a reply answers, and return the event that spoils it, if any."""
        if reply.number is None:
            return "foreign"
        if (sent := self.in_flight.awaited(reply.number)) is None:
            return "duplicate"
        if reply.packet is not None:
            for number in filter(self.in_flight.is_out, encapsulation.note_reply(sent, reply)):
                self.in_flight.answered(number, math.nan, 0)
        outcome = round_trip_ms(sent.timestamp, reply.timestamp)
        if reply.path != sent.expected_path:
            outcome = encapsulation.wrong_path_event
            if sent.detour_is_loss:
                self.in_flight.give_up(reply.number)
                with self._shared:
                    self._unread.detoured.add(sent.key)
                return outcome
        if isinstance(outcome, str):
            if outcome != "foreign":  # after a foreign packet, the true reply may still come
                self.in_flight.answered(reply.number, math.nan, time.monotonic())
            return outcome
        self.in_flight.answered(reply.number, outcome, time.monotonic())
        if reply.packet is not None and (lists := encapsulation.read_trace(sent, reply)):
            self._traces.append((sent.key, Trace(sent.at, outcome, *lists)))
        return None

    def _count_dropped(self) -> int:
        return sum(each.socket.dropped() for each in self._encapsulations.values())

    def _flush(self, now: float) -> None:
        """Hand over the settled probes, and take up any new request.

        No probe counts as lost until we know that its reply was not lost on this host.
        """
        in_flight, interface = self.in_flight, self.interface
        self._receive()
        if (dropped := self._count_dropped()) != self._dropped:
            in_flight.events["overflow"] += (dropped - self._dropped) % _NUMBERS
            in_flight.discard_all()
            self._dropped = dropped
        results = in_flight.settle(now)
        troubled = in_flight.events["send_error"] or any(math.isnan(x[2]) for x in results)
        if troubled and read_interface(interface.name) != interface:
            raise EldmError(f"the interface {interface.name} has changed")

        with self._shared:
            unread = self._unread
            in_flight.events["unread"] += max(len(unread.results) + len(results) - MAX_UNREAD, 0)
            unread.results += results
            unread.traces += self._traces
            unread.events += in_flight.events
            self._shared.notify()
            schedule, self._schedule = self._schedule, None
            priority, self._priority = self._priority, None
        in_flight.events.clear()
        self._traces.clear()
        if schedule:
            self._adopt(*schedule)
        if priority is not None:
            self.scheduler.prioritize(priority)

    def _adopt(self, sessions: Mapping[int, Session], gap_ms: float, timeout_ms: float) -> None:
        """Start to probe a new schedule, opening a socket for each kind of probe that is new."""
        self._sessions, self.in_flight.fixed_timeout_ms = sessions, timeout_ms
        for kind in {x.encapsulation for x in sessions.values()} - self._encapsulations.keys():
            self._encapsulations[kind] = kind(self.interface)
        for kind, opened in self._encapsulations.items():
            opened.set_targets(
                {k: x.target for k, x in sessions.items() if x.encapsulation is kind}
            )
        self.in_flight.follow({key: x.expected_ms for key, x in sessions.items()})
        gap_s = max(gap_ms / 1000, self._rate_limit.least_gap_s)
        was_idle = self.scheduler.gap_s == math.inf
        self.scheduler.set_targets([(key, x.every) for key, x in sessions.items()], gap_s)
        self._due = min(self._due, time.monotonic() + (0 if was_idle else gap_s))
