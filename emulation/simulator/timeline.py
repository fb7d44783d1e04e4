"""A seeded discrete-event simulation of probes, with the agents' real scheduler and timeouts."""

import heapq
import itertools
import math
import random
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from eldm.agents.client.schedule import ProbeSession, ResultBatch, Schedule
from eldm.agents.sender.in_flight import InFlightProbes
from eldm.agents.sender.scheduler import ProbeScheduler
from eldm.common.batches import Results, Traces
from eldm.common.traces import WRAP_MS, IoamFields, Trace
from eldm.emulation.simulator.queueing import Wait
from eldm.inference.detector import Detector
from eldm.inference.online.diagnostic import Demand, Pace
from eldm.inference.online.history import Observations
from eldm.inference.report import Report
from eldm.planner.model import Flow, Plan
from eldm.planner.options import DEFAULT_GAP_MS
from eldm.topologies.model import Graph

TICK_S = 0.05
ACCESS_MS = 0.5
SPIKE_MS = 50.0


@dataclass
class _Host:
    scheduler: ProbeScheduler[int]
    due: float
    in_flight: InFlightProbes[bool] = field(default_factory=InFlightProbes)


class Timeline:
    """Simulates the agents and the network. The faults may be changed at any time.

    `queues` and `loss` are keyed by arc, or by the name of a monitor's switch for its access link.
    """

    def __init__(
        self, graph: Graph, delays_ms: Sequence[float], seed: int = 0, now: float = 0
    ) -> None:
        self.delays_ms, self.now, self.rng = list(delays_ms), now, random.Random(seed)
        self.noise_ms = 0.1
        """The mean of an exponential delay that is added to every probe."""
        self.spikes = 0.0
        """The share of probes that come back 50 ms late."""
        self.queues: dict[int | str, Wait] = {}
        self.loss: dict[int | str, float] = {}
        self.clocks: dict[str, Callable[[float], float]] = {}
        """For each switch, what its clock shows at a true time, or NaN if it writes no timestamps.
        """
        self.dropping_options: set[str] = set()
        """The switches that drop packets with hop-by-hop options, which include all tours."""
        self.switch_ms = 0.0
        """The least time that a probe spends in each switch."""
        self.graph = graph
        self._tours: dict[int, Flow] = {}
        self._on_tour: dict[int, tuple[int, float, list[tuple[float, float]]]] = {}
        self._traces: list[tuple[int, Trace]] = []
        self._hosts: dict[str, _Host] = {}
        self._paths: dict[int, tuple[str, list[int]]] = {}
        self._replies: list[tuple[float, int, float, InFlightProbes[bool]]] = []
        self._numbers = itertools.count()

    def follow(self, schedule: Schedule) -> None:
        """Probe this schedule from now on."""
        parts = schedule.by_source()
        self._hosts = {
            source: self._hosts.get(source) or _Host(ProbeScheduler(self.rng), self.now)
            for source in parts
        }
        flows = {key: session.flow for key, session in schedule.sessions.items()}
        self._paths = {key: (flow.path[0], flow.arcs(self.graph)) for key, flow in flows.items()}
        self._tours = {key: flow for key, flow in flows.items() if flow.stamps}
        for source, own in parts.items():
            host = self._hosts[source]
            host.scheduler.set_targets(own.targets, own.gap_s)
            host.in_flight.fixed_timeout_ms = own.timeout_ms or 0
            host.in_flight.follow({key: x.expected_ms for key, x in own.sessions.items()})

    def prioritize(self, keys: Collection[int]) -> None:
        """Give the extra probes to the sessions with these keys."""
        for host in self._hosts.values():
            host.scheduler.prioritize(keys)

    def advance(self, until: float) -> None:
        """Send and receive the probes up to this time."""
        for host in self._hosts.values():
            while host.due <= until and (key := host.scheduler.next(host.due)) is not None:
                number = next(self._numbers)
                host.in_flight.sent(number, key, host.due, True)
                if key in self._tours:
                    rtt_ms = self._tour_ms(number, key, host.due)
                else:
                    rtt_ms = self._round_trip_ms(key, host.due)
                if not math.isnan(rtt_ms):
                    reply = host.due + rtt_ms / 1000, number, rtt_ms, host.in_flight
                    heapq.heappush(self._replies, reply)
                host.due += host.scheduler.pause_s()
        while self._replies and self._replies[0][0] <= until:
            at, number, rtt_ms, in_flight = heapq.heappop(self._replies)
            if in_flight.awaited(number):
                in_flight.answered(number, rtt_ms, at)
            if number in self._on_tour:
                self._stamp(*self._on_tour.pop(number), rtt_ms)
        self.now = until

    def take_results(self) -> ResultBatch:
        """Return the probe results that have become known since the last call."""
        batch, results = ResultBatch(traces=Traces.of(self._traces)), []
        for host in self._hosts.values():
            results += host.in_flight.settle(self.now)
            if host.in_flight.events:
                batch.events += host.in_flight.events
                host.in_flight.events.clear()
        batch.results, self._traces = Results.of(results), []
        return batch

    def _round_trip_ms(self, key: int, sent_at: float) -> float:
        (switch, arcs), rng = self._paths[key], self.rng
        rtt_ms = ACCESS_MS + self.noise_ms * rng.expovariate(1) + self.switch_ms * (len(arcs) + 1)
        if self.queues or self.loss:
            places: list[int | str] = [switch, *arcs]
            for place in places:
                if place in self.loss and rng.random() < self.loss[place]:
                    return math.nan
                if place in self.queues:
                    rtt_ms += self.queues[place](sent_at + rtt_ms / 1000)
                    if math.isnan(rtt_ms):
                        break
                rtt_ms += 0 if isinstance(place, str) else self.delays_ms[place]
        else:
            rtt_ms += sum(map(self.delays_ms.__getitem__, arcs))
        return rtt_ms + SPIKE_MS * (rng.random() < self.spikes)

    def _tour_ms(self, number: int, key: int, sent_at: float) -> float:
        """Simulate one probe of a tour, and return its round-trip time, or NaN if it is lost.

        Each link's round trip gets as much noise as a whole loop does, and a spike falls on one
        hop.
        """
        (switch, arcs), rng = self._paths[key], self.rng
        if switch in self.loss and rng.random() < self.loss[switch]:
            return math.nan
        if not self.dropping_options.isdisjoint(self._tours[key].path):
            return math.nan
        spiked = rng.randrange(len(arcs) + 1) if rng.random() < self.spikes else -1
        time_ms = ACCESS_MS / 2 + (self.queues[switch](sent_at) if switch in self.queues else 0)
        visits = []
        for visit, arc in enumerate([*arcs, -1]):
            transit_ms = self.switch_ms + self.noise_ms / 2 * rng.expovariate(1)
            transit_ms += SPIKE_MS * (visit == spiked)
            if arc in self.loss and rng.random() < self.loss[arc]:
                return math.nan
            if arc in self.queues:
                transit_ms += self.queues[arc](sent_at + time_ms / 1000)
                if math.isnan(transit_ms):
                    return math.nan
            visits.append((sent_at + time_ms / 1000, max(transit_ms, 0)))
            time_ms += transit_ms + (self.delays_ms[arc] if arc >= 0 else ACCESS_MS / 2)
        self._on_tour[number] = key, sent_at, visits
        return time_ms

    def _stamp(
        self, key: int, sent_at: float, visits: list[tuple[float, float]], rtt_ms: float
    ) -> None:
        """Record the IOAM trace of a tour's probe that has come back."""
        if (tour := self._tours.get(key)) is None:
            return
        shown = (self.clocks.get(name, float)(at) for name, (at, _) in zip(tour.path, visits))
        stamps_ms = [round(1000 * (clock - sent_at), 3) % WRAP_MS for clock in shown]
        transit_ms = [spent_ms + 0 * stamp for (_, spent_ms), stamp in zip(visits, stamps_ms)]
        wanted = transit_ms if tour.stamps == IoamFields.TIME_AND_TRANSIT else []
        self._traces.append((key, Trace(sent_at, rtt_ms, stamps_ms, wanted)))


class DetectorRun:
    """Runs the real detector on a plan's probes over a simulated timeline."""

    def __init__(self, plan: Plan, timeline: Timeline, detector: Detector | None = None) -> None:
        self.timeline, self.detector = timeline, detector or Detector()
        self._keys: dict[object, int] = {}
        self._scheduled: Demand | None = None
        self.report = Report(plan.topology.name, "robust", True, ())
        self.follow(plan)
        self.report = self.detector.judge(timeline.now)

    def follow(self, plan: Plan) -> None:
        """Probe and judge this plan from now on."""
        pace = Pace(plan.interval_ms / 1000, DEFAULT_GAP_MS / 1000)
        self.detector.follow(plan.topology, plan.flows, pace, self.timeline.now, plan.reserve)
        self._flows, self._uses_ioam = plan.all_flows, plan.method.uses_ioam
        keys = [self._keys.setdefault(flow, len(self._keys)) for flow in self._flows]
        self._position = np.full(len(self._keys), -1)
        self._position[keys] = [self.detector.flows.position[flow.id] for flow in self._flows]
        self._send_schedule()

    def _send_schedule(self) -> None:
        if (demand := self.detector.demand) is not self._scheduled:
            self._scheduled, every = demand, demand.every.tolist()
            turns = ((self._keys[f], f, every[self._position[self._keys[f]]]) for f in self._flows)
            sessions = {
                key: ProbeSession(f, every=n, expected_ms=self._expected_ms(f))
                for key, f, n in turns
                if n
            }
            self.timeline.follow(Schedule(sessions, demand.interval_s))

    def _expected_ms(self, flow: Flow) -> float:
        """Predict a flow's round-trip time from the last report, as the service does, or give 0."""
        graph, links = self.detector.flows.graph, self.report.links
        if not self._uses_ioam or len(links) != graph.arc_count:
            return 0.0
        known = [links[arc].round_trip_ms for arc in flow.arcs(graph)]
        return 0.0 if None in known else sum(filter(None, known)) / 2

    def tick(self) -> bool:
        """Advance by one tick, and say whether there is a new report."""
        timeline, detector = self.timeline, self.detector
        timeline.advance(timeline.now + TICK_S)
        batch = timeline.take_results()
        if batch.results or batch.traces:
            results, traces = (
                batch.results,
                replace(batch.traces, key=self._position[batch.traces.key]),
            )
            found = Observations(self._position[results.key], results.sent_at, results.rtt_ms)
            detector.take(found.among(found.flow >= 0), timeline.now, traces.among(traces.key >= 0))
        if due := detector.is_due(timeline.now):
            self.report = detector.judge(timeline.now)
        self._send_schedule()
        timeline.prioritize([self._keys[flow] for flow in detector.priority()])
        return due

    def run(self, seconds: float) -> list[tuple[float, Report]]:
        """Run for this long, and return each report with the seconds since the start of the run."""
        start, reports = self.timeline.now, []
        while self.timeline.now < start + seconds - 1e-9:
            if self.tick():
                reports.append((self.timeline.now - start, self.report))
        return reports
