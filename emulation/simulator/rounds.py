"""A seeded model of a network that gives rounds: a fixed number of probes of each flow."""

import itertools
import random
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from eldm.agents.client.schedule import ProbeSession, Schedule
from eldm.common.traces import Trace
from eldm.emulation.simulator.oscillators import oscillators
from eldm.emulation.simulator.queueing import Wait, bursty, constant, exponential, in_series
from eldm.emulation.simulator.timeline import ACCESS_MS, SPIKE_MS, Timeline
from eldm.inference.arrays import incidence, row_of
from eldm.inference.samples.model import Samples, pooled, traced
from eldm.inference.verdict.replay import needs_diagnostic_flows
from eldm.planner.model import Flow, Plan
from eldm.planner.options import DEFAULT_GAP_MS

_MIN_MS = 0.001
"""Noise never takes a time to 0, which in a file means a lost probe."""


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """The noise and faults that probes meet in a round. The mappings are keyed by arc number."""

    noise_ms: float = 0.1
    """The standard deviation of Gaussian noise on each probe. For SRv6, the mean of exponential
    noise.
    """
    spikes: float = 0.0
    """The share of probes that come back 50 ms late."""
    extra_ms: Mapping[int, float] = field(default_factory=dict)
    """The delay of a standing queue."""
    queue_ms: Mapping[int, float] = field(default_factory=dict)
    """The mean of an exponential queueing delay, which is drawn for each probe."""
    burst_ms: Mapping[int, float] = field(default_factory=dict)
    """The depth to which bursts fill a queue, five times a second."""
    loss: Mapping[int, float] = field(default_factory=dict)
    """The share of probes that are lost."""


class Simulator:
    """Draws rounds of samples for a plan."""

    def __init__(
        self, plan: Plan, delays_ms: list[float], seed: int = 0, clock_ppm: float = 0
    ) -> None:
        graph = plan.topology.graph
        self._ids = [flow.id for flow in plan.flows]
        self._plan, self._timeline = plan, Timeline(graph, delays_ms, seed)
        clocks = oscillators(len(graph.names), clock_ppm, 0, seed)
        self._keys = itertools.count()
        self._timeline.clocks = dict(zip(graph.names, clocks))
        self._matrix = incidence([flow.arcs(graph) for flow in plan.flows], graph.arc_count).tocsc()
        """The routing matrix, by column, so `row_of` gives the flows that cross an arc."""
        access_links = np.array([1 if flow.turn is None else 2 for flow in plan.flows])
        self._quiet_ms = self._matrix @ np.array(delays_ms) + ACCESS_MS * access_links
        self._interval_s = plan.interval_ms / 1000
        self._rng = np.random.default_rng(seed)

    def round(self, conditions: Conditions | None = None, probes: int = 20) -> Samples:
        """Simulate one round, with this many probes of each flow."""
        conditions, rng = conditions or Conditions(), self._rng
        if self._plan.method.uses_ioam:
            return self._ioam_round(conditions, probes)
        shape = (len(self._ids), probes)
        rtt_ms = self._quiet_ms[:, None] + rng.normal(0, conditions.noise_ms, shape)
        rtt_ms += SPIKE_MS * (rng.random(shape) < conditions.spikes)
        for arc in sorted({*conditions.extra_ms, *conditions.queue_ms, *conditions.loss}):
            flows = row_of(self._matrix, arc)
            crossing = (len(flows), probes)
            wait_ms = rng.exponential(conditions.queue_ms.get(arc, 0), crossing)
            wait_ms[rng.random(crossing) < conditions.loss.get(arc, 0)] = np.nan
            rtt_ms[flows] += conditions.extra_ms.get(arc, 0) + wait_ms
        for arc, peak_ms in sorted(conditions.burst_ms.items()):
            flows = np.sort(row_of(self._matrix, arc))
            wait = bursty(peak_ms, random.Random(int(rng.integers(2**32))))
            sent_at = (np.arange(probes)[:, None] + flows / len(self._ids)) * self._interval_s
            waits_ms = [wait(now) for now in sent_at.ravel().tolist()]
            rtt_ms[flows] += np.reshape(waits_ms, sent_at.shape).T
        rows = np.maximum(rtt_ms, _MIN_MS).tolist()
        for flow, probe in np.argwhere(np.isnan(rtt_ms)).tolist():
            rows[flow][probe] = None
        return Samples(dict(zip(self._ids, rows)))

    def _ioam_round(self, conditions: Conditions, probes: int) -> Samples:
        """Simulate a round on a timeline, since IOAM timestamps need each probe's send time."""
        plan, timeline = self._plan, self._timeline
        waits: dict[int | str, list[Wait]] = defaultdict(list)
        for arc, extra_ms in conditions.extra_ms.items():
            waits[arc].append(constant(extra_ms))
        for arc, mean_ms in conditions.queue_ms.items():
            waits[arc] += [exponential(mean_ms, timeline.rng)] if mean_ms else []
        for arc, peak_ms in conditions.burst_ms.items():
            waits[arc].append(bursty(peak_ms, timeline.rng))
        timeline.queues = {arc: in_series(own) for arc, own in waits.items()}
        timeline.loss = {arc: conditions.loss[arc] for arc in conditions.loss}
        timeline.noise_ms, timeline.spikes = conditions.noise_ms, conditions.spikes
        samples = self._probe(plan.flows, self._interval_s, probes)
        if not needs_diagnostic_flows(plan, samples):
            return samples
        # The plan's `reserve` holds its diagnostic flows, which locate loss.
        interval_s = max(self._interval_s, DEFAULT_GAP_MS / 1000 * len(plan.reserve))
        return pooled([samples, self._probe(plan.reserve, interval_s, probes)])

    def _probe(self, flows: Sequence[Flow], interval_s: float, probes: int) -> Samples:
        timeline, by_key = self._timeline, {next(self._keys): flow for flow in flows}
        timeline.follow(Schedule({key: ProbeSession(x) for key, x in by_key.items()}, interval_s))
        rtt_ms: dict[str, list[float]] = {flow.id: [] for flow in flows}
        traces: dict[str, list[Trace]] = defaultdict(list)
        while any(len(times) < probes for times in rtt_ms.values()):
            timeline.advance(timeline.now + interval_s)
            batch = timeline.take_results()
            for key, _, time_ms in batch.results:
                rtt_ms[by_key[key].id].append(time_ms)
            for key, trace in batch.traces:
                traces[by_key[key].id].append(trace)
        return traced({flow: times[:probes] for flow, times in rtt_ms.items()}, traces)
