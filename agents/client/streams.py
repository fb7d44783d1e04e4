"""Keeps one agent probing, and collects what it finds, on a thread of its own."""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import grpc

from eldm.agents import agent_pb2
from eldm.agents.client.schedule import News, Schedule
from eldm.agents.messages import read_trace, target_message
from eldm.agents.sender.in_flight import Fate
from eldm.common.rpc import Connection, describe
from eldm.common.traces import Trace

_MOST_UNREAD = 262_144
"""Fates kept while the service is busy: 13 s of them at 20,000 a second."""
_MOST_UNREAD_TRACES = 16_384
"""And traces, of up to 4 kB each: as long, at the most that an agent sends by default."""
_RETRY_S = 0.25
_SILENT_S = 1.5
"""An agent sends four messages a second, so this is several missed."""
_NAMED_FOR_S = 10.0
"""A passing trouble stays named this long, so that whoever polls can see it."""
_TROUBLES = {
    "stall": "has stalled; its host is short of CPU, or was paused",
    "overflow": "has lost replies to a full socket buffer; its host is busy, or flooded",
    "unread": "has dropped observations that `eldm monitor` did not read in time",
    "detour": "has probes that came back by another way than planned, and does not time them",
}


class Feed:
    """Subclasses say how the agent is driven."""

    def __init__(self, connection: Connection, schedule: Schedule) -> None:
        self.connection = connection
        self._changed = threading.Condition()
        self._schedule = schedule
        self._in_doubt: list[int] = []
        self._closed = False
        self._fates: deque[Fate] = deque(maxlen=_MOST_UNREAD)
        self._traces: deque[tuple[int, Trace]] = deque(maxlen=_MOST_UNREAD_TRACES)
        self._detoured: set[int] = set()
        self._events: Counter[str] = Counter()
        self._failure: str | None = None
        self._troubles: dict[str, float] = {}
        self._expected_by = math.inf
        self._call: Any = None
        threading.Thread(target=self._run, daemon=True).start()

    def order(self, schedule: Schedule, in_doubt: Iterable[int]) -> None:
        """What to probe from now on."""
        keys = sorted(key for key in in_doubt if key in schedule.duties)
        with self._changed:
            if schedule is not self._schedule or keys != self._in_doubt:
                self._schedule, self._in_doubt = schedule, keys
                self._changed.notify_all()

    def close(self) -> None:
        """Stop the probes."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def empty_into(self, news: News, name: str) -> None:
        """Add what has come in since the last call. `name` is how to speak of the agent."""
        now = time.monotonic()
        with self._changed:
            news.fates += self._fates
            news.events += self._events
            news.traces += self._traces
            news.detoured |= self._detoured
            self._detoured.clear()
            self._fates.clear()
            self._traces.clear()
            self._events.clear()
            if self._failure:
                news.problems.append(f"{name}: {self._failure}")
            elif now > self._expected_by:
                news.problems.append(f"{name} has stalled, or is out of reach: it sends nothing")
            recent = (text for text, at in self._troubles.items() if now - at < _NAMED_FOR_S)
            news.problems += [f"{name} {text}" for text in recent]

    def _deliver(
        self,
        fates: Sequence[Fate],
        events: Mapping[str, int],
        send_error: str = "",
        traces: Sequence[tuple[int, Trace]] = (),
        detoured: Iterable[int] = (),
    ) -> None:
        with self._changed:
            happened = Counter(events)
            happened["unread"] += max(len(self._fates) + len(fates) - _MOST_UNREAD, 0)
            self._fates.extend(fates)
            self._traces.extend(traces)
            self._detoured.update(detoured)
            self._events += happened
            self._failure = None
            texts = [text for event, text in _TROUBLES.items() if happened[event]]
            if happened["send_error"]:
                cause = send_error or "no reason given"
                texts.append(
                    f"cannot send some probes ({cause}); check its host's routes and firewall"
                )
            self._troubles |= dict.fromkeys(texts, time.monotonic())

    def _run(self) -> None:
        while not self._closed:
            try:
                self._drive()
            except grpc.RpcError as error:
                self._failure = describe(error, self.connection.address)
            time.sleep(_RETRY_S)

    def _drive(self) -> None:
        raise NotImplementedError


class AgentClock:
    """Follows an agent's clock, which drifts, and falls behind while its host is suspended."""

    _MEMORY_S = 5.0
    """Some hundred messages, of which one will have met no delay."""

    def __init__(self) -> None:
        self._least: deque[tuple[float, float]] = deque()

    def offset_s(self, theirs: float, ours: float) -> float:
        """What to add to its times, going by the quickest of its recent messages."""
        while self._least and self._least[-1][1] >= ours - theirs:
            self._least.pop()
        self._least.append((ours, ours - theirs))
        while ours - self._least[0][0] > self._MEMORY_S:
            self._least.popleft()
        return self._least[0][1]


class StreamFeed(Feed):
    """By the Watch call."""

    def close(self) -> None:
        super().close()
        if self._call:
            self._call.cancel()

    def _drive(self) -> None:
        ended, clock = threading.Event(), AgentClock()
        self._expected_by = time.monotonic() + 2 * _SILENT_S
        try:
            self._call = self.connection.stream("/eldm.agent.v1.Agent/Watch", self._orders(ended))
            for message in self._call:
                if self._closed:
                    self._call.cancel()
                batch, now = agent_pb2.Observations.FromString(message), time.monotonic()
                offset_s, self._expected_by = clock.offset_s(batch.now_s, now), now + _SILENT_S
                sent_at = [sent_s + offset_s for sent_s in batch.sent_s]
                fates = list(zip(batch.key, sent_at, batch.rtt_ms))
                traces = [read_trace(trace, offset_s) for trace in batch.traces]
                self._deliver(fates, batch.events, batch.send_error, traces, batch.detoured)
        finally:
            with self._changed:
                ended.set()
                self._changed.notify_all()

    def _orders(self, ended: threading.Event) -> Iterator[bytes]:
        schedule, in_doubt = None, None
        while True:
            with self._changed:
                while (
                    schedule is self._schedule and in_doubt == self._in_doubt and not ended.is_set()
                ):
                    self._changed.wait()
                is_new = schedule is not self._schedule
                schedule, in_doubt = self._schedule, self._in_doubt
            if ended.is_set():
                return
            message = _schedule_message(schedule) if is_new else None
            yield agent_pb2.Orders(schedule=message, in_doubt=in_doubt).SerializeToString()


def _schedule_message(schedule: Schedule) -> agent_pb2.Schedule:
    duties = [
        agent_pb2.Duty(
            key=key,
            target=target_message(duty.flow),
            size_bytes=duty.size_bytes,
            every=duty.every,
            expected_ms=duty.expected_ms,
        )
        for key, duty in schedule.duties.items()
    ]
    return agent_pb2.Schedule(
        duties=duties, gap_ms=1000 * schedule.gap_s, timeout_ms=schedule.timeout_ms
    )
