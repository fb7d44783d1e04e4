"""A seeded network with time in it, probed by the agents' own rota and timeouts. No packets."""

import heapq
import itertools
import math
import random
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from eldm.agents.pending import Pending
from eldm.agents.rota import Rota
from eldm.agents.schedule import Duty, News, Schedule
from eldm.emulation.queueing import Wait
from eldm.inference.detector import Detector
from eldm.inference.history import Observations
from eldm.inference.report import Report
from eldm.planner.model import Plan
from eldm.topologies.model import Graph

TICK_S = 0.05
_ACCESS_MS = 0.5
_SPIKE_MS = 50.0


@dataclass
class _Host:
    rota: Rota[int]
    due: float
    pending: Pending[bool] = field(default_factory=Pending)


class Timeline:
    """Plays the agents and the wires. Change the faults at any time.

    They are keyed by arc, or by the name of a monitor's switch for its access link.
    """

    def __init__(
        self, graph: Graph, delays_ms: Sequence[float], seed: int = 0, now: float = 0
    ) -> None:
        self.delays_ms, self.now, self.rng = list(delays_ms), now, random.Random(seed)
        self.noise_ms = 0.1
        """The mean of an exponential wait that every probe has."""
        self.spikes = 0.0
        """The share of probes that come back 50 ms late."""
        self.queues: dict[int | str, Wait] = {}
        self.loss: dict[int | str, float] = {}
        self._graph = graph
        self._hosts: dict[str, _Host] = {}
        self._paths: dict[int, tuple[str, list[int]]] = {}
        self._replies: list[tuple[float, int, float, Pending[bool]]] = []
        self._numbers = itertools.count()

    def follow(self, schedule: Schedule) -> None:
        """Probe these flows from now on."""
        parts = schedule.by_source()
        self._hosts = {
            source: self._hosts.get(source) or _Host(Rota(self.rng), self.now) for source in parts
        }
        self._paths = {
            k: (d.flow.path[0], d.flow.arcs(self._graph)) for k, d in schedule.duties.items()
        }
        for source, own in parts.items():
            host = self._hosts[source]
            host.rota.set_targets(
                [(key, duty.every) for key, duty in own.duties.items()], own.gap_s
            )
            host.pending.fixed_timeout_ms = own.timeout_ms or 0
            host.pending.follow({key: duty.expected_ms for key, duty in own.duties.items()})

    def doubt(self, keys: Collection[int]) -> None:
        """Give these the spare probes."""
        for host in self._hosts.values():
            host.rota.set_doubts(keys)

    def advance(self, until: float) -> None:
        """Let time pass."""
        for host in self._hosts.values():
            while host.due <= until and (key := host.rota.next(host.due)) is not None:
                number = next(self._numbers)
                host.pending.sent(number, key, host.due, True)
                if not math.isnan(rtt_ms := self._round_trip_ms(key, host.due)):
                    heapq.heappush(
                        self._replies, (host.due + rtt_ms / 1000, number, rtt_ms, host.pending)
                    )
                host.due += host.rota.pause_s()
        while self._replies and self._replies[0][0] <= until:
            at, number, rtt_ms, pending = heapq.heappop(self._replies)
            if pending.awaited(number):
                pending.answered(number, rtt_ms, at)
        self.now = until

    def news(self) -> News:
        """The fates that have become known since the last call."""
        news = News()
        for host in self._hosts.values():
            news.fates += host.pending.settle(self.now)
            if host.pending.events:
                news.events += host.pending.events
                host.pending.events.clear()
        return news

    def _round_trip_ms(self, key: int, sent_at: float) -> float:
        (switch, arcs), rng = self._paths[key], self.rng
        rtt_ms = _ACCESS_MS + self.noise_ms * rng.expovariate(1)
        if self.queues or self.loss:
            places: list[int | str] = [switch, *arcs]
            for place in places:
                if place in self.loss and rng.random() < self.loss[place]:
                    return math.nan
                if place in self.queues:
                    rtt_ms += self.queues[place](sent_at + rtt_ms / 1000)
                rtt_ms += 0 if isinstance(place, str) else self.delays_ms[place]
        else:
            rtt_ms += sum(map(self.delays_ms.__getitem__, arcs))
        return rtt_ms + _SPIKE_MS * (rng.random() < self.spikes)


class Watch:
    """The real detector, watching a plan on a timeline."""

    def __init__(self, plan: Plan, timeline: Timeline, detector: Detector | None = None) -> None:
        self.timeline, self.detector = timeline, detector or Detector()
        self._keys: dict[object, int] = {}
        self.follow(plan)
        self.report: Report = self.detector.judge(timeline.now)

    def follow(self, plan: Plan) -> None:
        """Move to another plan."""
        interval_s, flows = plan.interval_ms / 1000, plan.flows
        keys = [self._keys.setdefault(flow, len(self._keys)) for flow in flows]
        self.timeline.follow(Schedule(dict(zip(keys, map(Duty, flows))), interval_s))
        self.detector.follow(plan.topology, flows, interval_s, self.timeline.now)
        self._position = np.zeros(len(self._keys), np.intp)
        self._position[keys] = [self.detector.flows.position[flow.id] for flow in flows]

    def tick(self) -> bool:
        """Go on by a moment. True if there is a new report."""
        timeline, detector = self.timeline, self.detector
        timeline.advance(timeline.now + TICK_S)
        if fates := timeline.news().fates:
            keys, sent_at, rtt_ms = np.array(fates).T
            detector.take(Observations(self._position[keys.astype(np.intp)], sent_at, rtt_ms))
        if due := detector.is_due(timeline.now):
            self.report = detector.judge(timeline.now)
        timeline.doubt([self._keys[flow] for flow in detector.in_doubt()])
        return due

    def run(self, seconds: float) -> list[tuple[float, Report]]:
        """The reports of that much time, each with the seconds since its start."""
        start, reports = self.timeline.now, []
        while self.timeline.now < start + seconds - 1e-9:
            if self.tick():
                reports.append((self.timeline.now - start, self.report))
        return reports
