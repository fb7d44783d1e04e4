"""The links that are read from stamps, and what is remembered of each from plan to plan."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from eldm.common.traces import Trace
from eldm.inference import parameters as params
from eldm.inference.arrays import Floats
from eldm.inference.ioam.clocks import ClockFilter
from eldm.inference.ioam.traces import Reading, TraceReader
from eldm.planner.model import Flow
from eldm.topologies.arcs import forward_arc, link_of
from eldm.topologies.model import Graph, Hop


@dataclass
class IoamLink:
    """Its times are in ms."""

    clock: ClockFilter = field(default_factory=ClockFilter)
    quiet_ms: float = math.inf
    """Its baseline, or the least that it has taken if that is less."""
    baseline_ms: float = math.nan
    least: tuple[float, ...] = (math.nan,) * 4
    """While it was quiet: the least transit each way, round trip, and round trip on the wire."""
    misses: float = 0.0
    is_readable: bool = True
    _low_at: float = -math.inf

    @property
    def switch_ms(self) -> tuple[float, float]:
        """The switches' part of its least round trip, in each direction. More is a queue."""
        there_ms, back_ms, whole_ms, wire_ms = self.least
        rest_ms = (whole_ms - wire_ms - there_ms - back_ms) / 2
        return there_ms + rest_ms, back_ms + rest_ms

    def miss(self, weight: float) -> None:
        """A probe gave no reading."""
        self.misses = min(self.misses + weight, params.READINGS_TO_RETURN)
        if self.is_readable and self.misses >= params.MISSES_TO_GIVE_UP:
            self.is_readable, self.misses = False, params.READINGS_TO_RETURN

    def take(self, reading: Reading, trace: Trace) -> float | None:
        """Returns the reading's tilt, or None if it is set aside."""
        self.misses = max(self.misses - 1, 0)
        self.is_readable |= not self.misses
        at, time_ms = trace.sent_at, reading.round_trip_ms
        # A small step can hide in a noisy probe, and one false low would become the baseline.
        # So a new low counts once it has outlasted every probe that one step could spoil.
        if time_ms < self.quiet_ms - params.TIMESTAMP_ERROR_MS < math.inf:
            self._low_at = self._low_at if at - self._low_at < params.SAME_MINIMUM_S else at
            if at - self._low_at <= trace.rtt_ms / 1000:
                return None
        if math.isnan(self.baseline_ms) or time_ms < self.quiet_ms - params.TIMESTAMP_ERROR_MS:
            self.quiet_ms = min(self.quiet_ms, time_ms)
        wire_ms = time_ms - sum(reading.transit_ms)
        if wire_ms >= 0 and time_ms <= self.quiet_ms + params.EMPTY_QUEUE_MS:
            self.least = tuple(map(min, (*reading.transit_ms, time_ms, wire_ms), self.least))
        return self.clock.take(at, time_ms - self.quiet_ms, reading.offset_ms)


class IoamLinks:
    """Each link is read from one of the tours that cross it."""

    def __init__(self) -> None:
        self.links: dict[int, IoamLink] = {}
        self.tour_of: dict[int, Flow] = {}
        self._by_hop: dict[Hop, IoamLink] = {}
        self._readers: dict[str, TraceReader] = {}
        self._read_for: object = None

    def follow(self, graph: Graph, flows: Sequence[Flow]) -> None:
        """Move to these flows' tours."""
        tours = sorted((flow for flow in flows if flow.stamps), key=lambda flow: -flow.stamps)
        if (wanted := (graph.arc_from, tours)) == self._read_for:
            return
        before = {hop: self.tour_of[link] for link, hop in zip(self.links, self._by_hop)}
        self._read_for, self.tour_of, self._readers = wanted, {}, {}
        for tour in tours:
            own = {link_of(arc) for arc in tour.arcs(graph) if link_of(arc) not in self.tour_of}
            self.tour_of |= dict.fromkeys(own, tour)
            self._readers[tour.id] = TraceReader(tour, graph, own)
        hops = {link: graph.hop(forward_arc(link)) for link in sorted(self.tour_of)}
        self.links = {link: self._by_hop.get(hop) or IoamLink() for link, hop in hops.items()}
        self._by_hop = {hops[link]: known for link, known in self.links.items()}
        # It may have been the old tour that failed, at a cut elsewhere.
        for link, known in self.links.items():
            if before.get(hops[link]) != self.tour_of[link]:
                known.misses = min(known.misses, params.MISSES_TO_GIVE_UP - 1)

    def readable(self) -> list[int]:
        """The links whose stamps are of use."""
        return [link for link, known in self.links.items() if known.is_readable]

    def untrusted(self) -> list[str]:
        """The switches whose recent stamps were of no use."""
        return sorted({name for reader in self._readers.values() for name in reader.untrusted()})

    def read(self, flow: Flow, trace: Trace) -> Iterator[tuple[int, float, float]]:
        """Each link that a probe gives a reading of, with its round trip and its tilt."""
        if (reader := self._readers.get(flow.id)) is None:
            return
        readings = reader.read(trace)
        in_flight = trace.rtt_ms / 1000 / reader.gap_s
        weight = 1 / max(in_flight / (params.MISSES_TO_GIVE_UP / 2), 1)
        for link in reader.links:
            if (reading := readings.get(link)) is None:
                self.links[link].miss(weight)
            elif (asymmetry_ms := self.links[link].take(reading, trace)) is not None:
                yield link, reading.round_trip_ms, asymmetry_ms

    def note_loss(self, flow: Flow) -> None:
        """A tour that never returns, as past a switch that drops its options, measures nothing."""
        for link in self._readers[flow.id].links if flow.id in self._readers else ():
            self.links[link].miss(params.LOST_PROBE_WEIGHT)

    def set_baseline(self, round_trips_ms: Floats | None) -> None:
        """Take in each link's quiet round trip, where that has changed."""
        for link, known in self.links.items():
            quiet_ms = math.nan if round_trips_ms is None else float(round_trips_ms[link])
            if math.isnan(quiet_ms) and not math.isnan(known.baseline_ms):
                known.quiet_ms, known.least = math.inf, IoamLink.least
            elif not math.isnan(quiet_ms) and quiet_ms != known.baseline_ms:
                known.quiet_ms = quiet_ms
            known.baseline_ms = quiet_ms

    def steady(self, minima_ms: Mapping[int, float], now: float, fresh_s: float) -> set[int]:
        """The links at their quiet floor whose clock lines can be added up.

        When a clock steps, its links notice one by one. So each must have been measured of late,
        and none may have noticed a step since a while before that.
        """
        return {
            link
            for link, min_rtt_ms in minima_ms.items()
            if abs(min_rtt_ms - (known := self.links[link]).quiet_ms) <= params.EMPTY_QUEUE_MS
            and known.clock.stepped_at < now - 2 * fresh_s
            and known.clock.measured_at > now - fresh_s
            and known.clock.uncertainty_ms(now) < math.inf
        }

    def switch_ms(self, arcs: int) -> Floats:
        """For each arc, the least time that a probe spends in the switch that it leaves."""
        found = np.full((arcs // 2, 2), np.nan)
        for link, known in self.links.items():
            if known.is_readable:
                found[link] = known.switch_ms
        return found.ravel()
