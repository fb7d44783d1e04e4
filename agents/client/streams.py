"""Agent streams: each keeps one agent probing and collects its results, on a thread of its own."""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import grpc

from eldm.agents import agent_pb2
from eldm.agents.client.schedule import ProbeSession, ResultBatch, Schedule
from eldm.agents.client.unpacking import Packed
from eldm.agents.messages import target_message
from eldm.common.rpc import Connection, describe

_MAX_UNREAD_BYTES = 1 << 24
"""What is kept of one agent's messages while the service is busy: 800,000 results of loops."""
_RETRY_S = 0.25
_SILENT_S = 1.5
"""An agent that is silent this long has stalled. It sends at least four messages a second."""
_REPORTED_FOR_S = 10.0
"""A passing problem is reported for this long, so that whoever polls the service can see it."""
_PROBLEMS = {
    "stall": "has stalled; its host is short of CPU, or was paused",
    "overflow": "has lost replies to a full socket buffer; its host is busy, or flooded",
    "unread": "has dropped observations that `eldm monitor` did not read in time",
    "detour": "has probes that came back by another way than planned, and does not time them",
}


class AgentStream:
    """A connection that keeps one agent probing. A subclass's `_drive` makes the gRPC calls."""

    def __init__(self, connection: Connection, schedule: Schedule) -> None:
        self.connection = connection
        self._changed = threading.Condition()
        self._schedule = schedule
        self._priority: list[int] = []
        self._closed = False
        self._unread: deque[Packed] = deque()
        self._unread_bytes = 0
        self._detoured: set[int] = set()
        self._events: Counter[str] = Counter()
        self._failure: str | None = None
        self._problems: dict[str, float] = {}
        self._expected_by = math.inf
        self._call: Any = None
        threading.Thread(target=self._run, daemon=True).start()

    def request(self, schedule: Schedule, priority: Iterable[int]) -> None:
        """Set the schedule to probe from now on, and the keys of the sessions for extra probes."""
        keys = sorted(filter(schedule.sessions.__contains__, priority))
        with self._changed:
            if schedule is not self._schedule or keys != self._priority:
                self._schedule, self._priority = schedule, keys
                self._changed.notify_all()

    def close(self) -> None:
        """Stop the probes."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def empty_into(self, batch: ResultBatch, name: str) -> list[Packed]:
        """Return the results and the traces that have arrived, and add all else to the batch.

        The batch's problems call the agent `name`.
        """
        now = time.monotonic()
        with self._changed:
            arrived, self._unread, self._unread_bytes = list(self._unread), deque(), 0
            batch.events.update(self._events)
            batch.detoured |= self._detoured
            self._detoured.clear()
            self._events.clear()
            if self._failure:
                batch.problems.append(f"{name}: {self._failure}")
                batch.failures[self._schedule.source] = self._failure
            elif now > self._expected_by:
                batch.problems.append(f"{name} has stalled, or is out of reach: it sends nothing")
            recent = (text for text, at in self._problems.items() if now - at < _REPORTED_FOR_S)
            batch.problems += [f"{name} {text}" for text in recent]
        return arrived

    def _deliver(
        self,
        packed: Packed,
        events: Mapping[str, int],
        send_error: str = "",
        detoured: Iterable[int] = (),
    ) -> None:
        """Store what one message from the agent held, until the service collects it."""
        with self._changed:
            happened = Counter(events)
            self._unread.append(packed)
            self._unread_bytes += packed.size
            while self._unread_bytes > _MAX_UNREAD_BYTES:
                self._unread_bytes -= (oldest := self._unread.popleft()).size
                happened["unread"] += oldest.probes
            self._detoured.update(detoured)
            self._events += happened
            self._failure = None
            texts = [text for event, text in _PROBLEMS.items() if happened[event]]
            if happened["send_error"]:
                cause = send_error or "no reason given"
                texts.append(
                    f"cannot send some probes ({cause}); check its host's routes and firewall"
                )
            self._problems |= dict.fromkeys(texts, time.monotonic())

    def _run(self) -> None:
        while not self._closed:
            try:
                self._drive()
            except grpc.RpcError as error:
                self._failure = describe(error, self.connection.address)
            time.sleep(_RETRY_S)

    def _drive(self) -> None:
        """Make calls and deliver their results, until the stream is closed or a call fails."""
        raise NotImplementedError


class AgentClock:
    """Estimates the offset of an agent's clock, which drifts, and stops while its host is
    suspended.
    """

    _MEMORY_S = 5.0
    """This covers about a hundred messages, of which at least one will have met no queue."""

    def __init__(self) -> None:
        self._least: deque[tuple[float, float]] = deque()

    def offset_s(self, theirs: float, ours: float) -> float:
        """Note when a message was sent and received, and return what to add to the agent's times.

        The offset is the sliding-window minimum of the differences between the two times.
        """
        while self._least and self._least[-1][1] >= ours - theirs:
            self._least.pop()
        self._least.append((ours, ours - theirs))
        while ours - self._least[0][0] > self._MEMORY_S:
            self._least.popleft()
        return self._least[0][1]


class WatchStream(AgentStream):
    """An agent stream that uses the streaming Watch call."""

    def close(self) -> None:
        super().close()
        if self._call:
            self._call.cancel()

    def _drive(self) -> None:
        ended, clock = threading.Event(), AgentClock()
        self._expected_by = time.monotonic() + 2 * _SILENT_S
        try:
            self._call = self.connection.stream("/eldm.agent.v1.Agent/Watch", self._requests(ended))
            for message in self._call:
                if self._closed:
                    self._call.cancel()
                batch, now = agent_pb2.Observations.FromString(message), time.monotonic()
                offset_s, self._expected_by = clock.offset_s(batch.now_s, now), now + _SILENT_S
                self._deliver(
                    Packed.read(batch, offset_s), batch.events, batch.send_error, batch.detoured
                )
        finally:
            with self._changed:
                ended.set()
                self._changed.notify_all()

    def _requests(self, ended: threading.Event) -> Iterator[bytes]:
        """Yield a request whenever the schedule or the priority changes, until the call ends."""
        schedule, priority, encoder = None, None, ScheduleEncoder()
        while True:
            with self._changed:
                while (
                    schedule is self._schedule and priority == self._priority and not ended.is_set()
                ):
                    self._changed.wait()
                is_new = schedule is not self._schedule
                schedule, priority = self._schedule, self._priority
            if ended.is_set():
                return
            rest = agent_pb2.Orders(in_doubt=priority, packs=True).SerializeToString()
            yield (encoder.encode(schedule) if is_new else b"") + rest


class ScheduleEncoder:
    """Encodes each new schedule as an `Orders` message, and reuses the sessions that stay.

    Protobuf's pure-Python runtime takes 50 microseconds for a session. Messages that are joined
    end to end read as one, with their lists joined.
    """

    _one_at_a_time = threading.Lock()
    """Many agents' threads at once would leave the measuring thread a small share of the GIL."""

    def __init__(self) -> None:
        self._encoded: dict[tuple[int, int], bytes] = {}

    def encode(self, schedule: Schedule) -> bytes:
        """Return the encoded message that holds just this schedule."""
        known, sessions = self._encoded, schedule.sessions.items()
        with self._one_at_a_time:
            self._encoded = {
                (k, x.every): known.get((k, x.every)) or _encoded(k, x) for k, x in sessions
            }
        pace = agent_pb2.Schedule(gap_ms=1000 * schedule.gap_s, timeout_ms=schedule.timeout_ms)
        return b"".join(
            [*self._encoded.values(), agent_pb2.Orders(schedule=pace).SerializeToString()]
        )


def _encoded(key: int, session: ProbeSession) -> bytes:
    duty = agent_pb2.Duty(
        key=key,
        target=target_message(session.flow),
        size_bytes=session.size_bytes,
        every=session.every,
        expected_ms=session.expected_ms,
    )
    return bytes(agent_pb2.Orders(schedule=agent_pb2.Schedule(duties=[duty])).SerializeToString())
