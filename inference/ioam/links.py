"""The state of each link that is measured by IOAM timestamps, kept from one plan to the next."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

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
    """One link's clock filter, quiet delays and count of missed readings."""

    clock: ClockFilter
    quiet_ms: float = math.inf
    """The link's baseline round trip, or its fastest round trip if that is less."""
    baseline_ms: float = math.nan
    least: tuple[float, ...] = (math.nan,) * 4
    """The least times seen with no queue: in each switch, for the round trip, and on the wire."""
    misses: float = 0.0
    """While readable: the misses, less the readings. Otherwise: the readings still needed."""
    is_readable: bool = True
    _low_at: float = -math.inf

    @property
    def switch_ms(self) -> tuple[float, float]:
        """The time that the sending switch adds to each direction when there is no queue."""
        there_ms, back_ms, whole_ms, wire_ms = self.least
        rest_ms = (whole_ms - wire_ms - there_ms - back_ms) / 2
        return there_ms + rest_ms, back_ms + rest_ms

    def miss(self, weight: float) -> None:
        """Count a probe that gave no reading. Too many make the link unreadable."""
        self.misses = min(self.misses + weight, params.READINGS_TO_RETURN)
        if self.is_readable and self.misses >= params.MISSES_TO_GIVE_UP:
            self.is_readable, self.misses = False, params.READINGS_TO_RETURN

    def take(self, reading: Reading, trace: Trace) -> float | None:
        """Take in a reading. Return its queueing asymmetry, or None if the reading is discarded."""
        self.misses = max(self.misses - 1, 0)
        self.is_readable |= not self.misses
        at, time_ms = trace.sent_at, reading.round_trip_ms
        # A small clock step can hide in a noisy probe, and one falsely low reading would become the
        # baseline. So a new minimum counts only once it has outlasted every probe that one step
        # could affect.
        if time_ms < self.quiet_ms - params.TIMESTAMP_ERROR_MS < math.inf:
            self._low_at = self._low_at if at - self._low_at < params.SAME_MINIMUM_S else at
            if at - self._low_at <= trace.rtt_ms / 1000:
                return None
        if math.isnan(self.baseline_ms) or time_ms < self.quiet_ms - params.TIMESTAMP_ERROR_MS:
            self.quiet_ms = min(self.quiet_ms, time_ms)
        wire_ms = time_ms - sum(reading.transit_ms)
        if wire_ms >= 0 and time_ms <= self.quiet_ms + self.clock.empty_ms:
            # The new values go first, because min(x, NaN) is x.
            self.least = tuple(map(min, (*reading.transit_ms, time_ms, wire_ms), self.least))
        return self.clock.take(at, time_ms - self.quiet_ms, reading.offset_ms)


class IoamLinks:
    """All IOAM links of a plan. Each is read from exactly one of the tours that cross it.

    A *tour* is an SRv6 flow whose probes collect a timestamp at each switch.
    """

    def __init__(self, empty_ms: float) -> None:
        self.empty_ms = empty_ms
        """The delay below which a queue counts as empty."""
        self.links: dict[int, IoamLink] = {}
        self.tour_of: dict[int, Flow] = {}
        self._by_hop: dict[Hop, IoamLink] = {}
        self._readers: dict[str, TraceReader] = {}
        self._read_for: object = None

    def follow(self, graph: Graph, flows: Sequence[Flow]) -> None:
        """Switch to the tours among these flows. Links that stay keep their state."""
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
        self.links = {
            link: self._by_hop.get(hop) or IoamLink(ClockFilter(self.empty_ms))
            for link, hop in hops.items()
        }
        self._by_hop = {hops[link]: known for link, known in self.links.items()}
        # Give a link with a new tour another chance: the old tour may have failed elsewhere.
        for link, known in self.links.items():
            if before.get(hops[link]) != self.tour_of[link]:
                known.misses = min(known.misses, params.MISSES_TO_GIVE_UP - 1)

    def readable(self) -> list[int]:
        """Return the links whose timestamps are usable."""
        return [link for link, known in self.links.items() if known.is_readable]

    def untrusted(self) -> list[str]:
        """Return the switches whose recent timestamps were missing or inconsistent."""
        return sorted({name for reader in self._readers.values() for name in reader.untrusted()})

    def read(self, flow: Flow, trace: Trace) -> Iterator[tuple[int, float, float]]:
        """Yield the link, round trip and queueing asymmetry of each reading in one trace."""
        if (reader := self._readers.get(flow.id)) is None:
            return
        readings = reader.read(trace)
        # One clock step spoils every probe in flight, which together must not stop the reading.
        in_flight = trace.rtt_ms / 1000 / reader.gap_s
        weight = 1 / max(in_flight / (params.MISSES_TO_GIVE_UP / 2), 1)
        for link in reader.links:
            if (reading := readings.get(link)) is None:
                self.links[link].miss(weight)
            elif (asymmetry_ms := self.links[link].take(reading, trace)) is not None:
                yield link, reading.round_trip_ms, asymmetry_ms

    def note_loss(self, flow: Flow) -> None:
        """Count a lost probe against each link that is read from its tour.

        A tour may never return, for example if a switch drops packets with hop-by-hop options.
        """
        for link in self._readers[flow.id].links if flow.id in self._readers else ():
            self.links[link].miss(params.LOST_PROBE_WEIGHT)

    def note_silence(self, flow: Flow) -> None:
        """Stop reading the links of a new tour that has not come back, until it does."""
        for link in self._readers[flow.id].links if flow.id in self._readers else ():
            self.links[link].is_readable = False

    def set_baseline(self, round_trips_ms: Floats | None) -> None:
        """Set each link's quiet round trip from the baseline, where that has changed."""
        for link, known in self.links.items():
            quiet_ms = math.nan if round_trips_ms is None else float(round_trips_ms[link])
            if math.isnan(quiet_ms) and not math.isnan(known.baseline_ms):
                known.quiet_ms, known.least = math.inf, IoamLink.least
            elif not math.isnan(quiet_ms) and quiet_ms != known.baseline_ms:
                known.quiet_ms = quiet_ms
            known.baseline_ms = quiet_ms

    def steady(self, minima_ms: Mapping[int, float], now: float, fresh_s: float) -> set[int]:
        """Return the links with no queue whose clock offsets can be summed along a path.

        When a clock steps, its links notice one by one. So a link counts only if its offset was
        measured within `fresh_s`, and it has seen no step for twice as long.
        """
        return {
            link
            for link, min_rtt_ms in minima_ms.items()
            if abs(min_rtt_ms - (known := self.links[link]).quiet_ms) <= self.empty_ms
            and known.clock.stepped_at < now - 2 * fresh_s
            and known.clock.measured_at > now - fresh_s
            and known.clock.uncertainty_ms(now) < math.inf
        }

    def switch_ms(self, arcs: int) -> Floats:
        """Return, for each arc, the least time that a probe spends in the sending switch."""
        found = np.full((arcs // 2, 2), np.nan)
        for link, known in self.links.items():
            if known.is_readable:
                found[link] = known.switch_ms
        return found.ravel()
