"""The state of the links that are measured by IOAM timestamps, kept from one plan to the next."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from eldm.common.batches import Traces
from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, LinkArrays, flags_at
from eldm.inference.ioam.clocks import ClockFilters
from eldm.inference.ioam.traces import Readings, TraceReader
from eldm.planner.model import Flow
from eldm.topologies.arcs import FORWARD, link_of
from eldm.topologies.model import Graph, Topology


class LinkReadings(NamedTuple):
    """The usable readings of some traces. Those of one link are in the order of sending."""

    link: Indices
    sent_at: Floats
    round_trip_ms: Floats
    asymmetry_ms: Floats
    """The queueing delay from a link's first end minus that from its second, or NaN if unknown."""


class _State(LinkArrays):
    """Each link's quiet delays, and its count of missed readings."""

    def __init__(self, links: int) -> None:
        self.quiet_ms = np.full(links, np.inf)
        """The link's baseline round trip, or its fastest round trip if that is less."""
        self.baseline_ms = np.full(links, np.nan)
        self.least_ms = np.full((4, links), np.nan)
        """The least times seen with no queue: in each switch, for the round trip, and on the wire.
        """
        self.misses = np.zeros(links)
        """While readable: the misses, less the readings. Otherwise: the readings still needed."""
        self.is_readable = np.ones(links, bool)
        self.low_at = np.full(links, -np.inf)


class IoamLinks:
    """All IOAM links of a plan, by their numbers. Each is read from one of the tours that cross it.

    A *tour* is an SRv6 flow whose probes collect a timestamp at each switch. Methods name a tour by
    its position in `tours`.
    """

    def __init__(self, empty_ms: float) -> None:
        self.empty_ms = empty_ms
        """The delay below which a queue counts as empty."""
        self.tours: list[Flow] = []
        self.tour_of: Indices = np.zeros(0, np.intp)
        """The tour from which each link of the network is read, or -1 if there is none."""
        self.links: Indices = np.zeros(0, np.intp)
        """The links that have a tour."""
        self.clocks, self._state = ClockFilters(0, empty_ms), _State(0)
        self._graph = Topology("", (), ()).graph
        self._reader = TraceReader(self._graph, (), ())

    @property
    def quiet_ms(self) -> Floats:
        """Each link's baseline round trip, or its fastest round trip if that is less."""
        return self._state.quiet_ms

    def follow(self, graph: Graph, flows: Sequence[Flow]) -> None:
        """Switch to the tours among these flows. Links that stay keep their state."""
        tours = sorted((flow for flow in flows if flow.stamps), key=lambda flow: -flow.stamps)
        if tours == self.tours and graph.arc_from == self._graph.arc_from:
            return
        tour_of: dict[int, int] = {}
        own = []
        for at, tour in enumerate(tours):
            own.append({link_of(arc) for arc in tour.arcs(graph)}.difference(tour_of))
            tour_of |= dict.fromkeys(own[-1], at)
        old_hops, hops = self._graph.hops[FORWARD], graph.hops[FORWARD]
        was = {old_hops[link]: link for link in self.links.tolist()}
        stay = {link: was[hops[link]] for link in tour_of if hops[link] in was}
        kept, theirs = (np.array(list(x), np.intp) for x in (stay, stay.values()))
        clocks, state = ClockFilters(graph.link_count, self.empty_ms), _State(graph.link_count)
        clocks.adopt(kept, self.clocks, theirs)
        state.adopt(kept, self._state, theirs)
        # Give a link with a new tour another chance: the old tour may have failed elsewhere.
        moved = [x for x, old in stay.items() if self.tours[self.tour_of[old]] != tours[tour_of[x]]]
        state.misses[moved] = np.minimum(state.misses[moved], params.MISSES_TO_GIVE_UP - 1)

        self.tours, self.clocks, self._state, self._graph = tours, clocks, state, graph
        self.tour_of = np.full(graph.link_count, -1)
        self.tour_of[list(tour_of)] = list(tour_of.values())
        self.links, self._reader = np.flatnonzero(self.tour_of >= 0), TraceReader(graph, tours, own)

    def readable(self) -> Indices:
        """Return the links whose timestamps are usable."""
        return self.links[self._state.is_readable[self.links]]

    def untrusted(self) -> list[str]:
        """Return the switches whose recent timestamps were missing or inconsistent."""
        return self._reader.untrusted()

    def read(self, traces: Traces) -> LinkReadings:
        """Read traces, whose keys are their tours' positions, in the order of sending."""
        turns = (self._take(turn, self._reader.read(turn)) for turn in _in_turns(traces))
        parts = [LinkReadings(np.zeros(0, np.intp), *np.zeros((3, 0)))]
        while block := list(islice(turns, params.MIN_PROBES)):
            links, at, time_ms, excess_ms, offset_ms = map(np.concatenate, zip(*block))
            asymmetry_ms = self.clocks.take(links, at, excess_ms, offset_ms)
            parts.append(LinkReadings(links, at, time_ms, asymmetry_ms))
        return LinkReadings(*map(np.concatenate, zip(*parts)))

    def _take(
        self, traces: Traces, readings: Readings
    ) -> tuple[Indices, Floats, Floats, Floats, Floats]:
        """Take in the readings of at most one trace of each tour, and return the usable ones.

        The results are the links, the times, the round trips, their excesses, and the offsets.
        """
        state = self._state
        if (missed := ~readings.is_trusted).any():
            # One clock step spoils every probe in flight, which together must not stop the reading.
            in_flight = traces.rtt_ms / 1000 / self._reader.gap_s[traces.key]
            weight = 1 / np.maximum(in_flight / (params.MISSES_TO_GIVE_UP / 2), 1)
            self._miss(readings.link[missed], weight[readings.trace[missed]])
            readings = readings.among(readings.is_trusted)
        state.misses[readings.link] = misses = np.maximum(state.misses[readings.link] - 1, 0)
        state.is_readable[readings.link] |= misses == 0

        links, _, time_ms, offset_ms, transit_ms, trace = self._without_doubtful_minima(
            traces, readings
        )
        at, quiet_ms = traces.sent_at[trace], state.quiet_ms[links]
        may_fall = (time_ms < quiet_ms - params.TIMESTAMP_ERROR_MS) | np.isnan(
            state.baseline_ms[links]
        )
        state.quiet_ms[links] = quiet_ms = np.where(
            may_fall, np.minimum(quiet_ms, time_ms), quiet_ms
        )
        wire_ms = time_ms - transit_ms[0] - transit_ms[1]
        if len(calm := np.flatnonzero((wire_ms >= 0) & (time_ms <= quiet_ms + self.empty_ms))):
            own_ms, place = np.array([*transit_ms, time_ms, wire_ms])[:, calm], links[calm]
            state.least_ms[:, place] = np.fmin(state.least_ms[:, place], own_ms)
        return links, at, time_ms, time_ms - quiet_ms, offset_ms

    def _without_doubtful_minima(self, traces: Traces, readings: Readings) -> Readings:
        """Leave out each new minimum until it has outlasted every probe that one step could affect.

        A small clock step can hide in a noisy probe, and one falsely low reading would become the
        baseline.
        """
        quiet_ms, low_at = self._state.quiet_ms[readings.link], self._state.low_at
        is_low = (readings.round_trip_ms < quiet_ms - params.TIMESTAMP_ERROR_MS) & (
            quiet_ms < np.inf
        )
        if not is_low.any():
            return readings
        links, trace = readings.link[is_low], readings.trace[is_low]
        at = traces.sent_at[trace]
        low_at[links] = np.where(at - low_at[links] < params.SAME_MINIMUM_S, low_at[links], at)
        is_low[is_low] = at - low_at[links] <= traces.rtt_ms[trace] / 1000
        return readings.among(~is_low)

    def _miss(self, links: Indices, weight: Floats | float) -> None:
        """Count a probe that gave no reading of these links. Too many make a link unreadable."""
        state = self._state
        misses = np.minimum(state.misses[links] + weight, params.READINGS_TO_RETURN)
        gives_up = state.is_readable[links] & (misses >= params.MISSES_TO_GIVE_UP)
        state.misses[links] = np.where(gives_up, params.READINGS_TO_RETURN, misses)
        state.is_readable[links[gives_up]] = False

    def note_losses(self, tours: Indices) -> None:
        """Count a lost probe of each of these tours against the links that are read from it.

        A tour may never return, for example if a switch drops packets with hop-by-hop options.
        """
        tours, losses = np.unique(tours, return_counts=True)
        links, position = self._reader.links_of(tours)
        self._miss(links, params.LOST_PROBE_WEIGHT * losses[position])

    def note_silence(self, tours: Indices) -> None:
        """Stop reading the links of new tours that have not come back, until they do."""
        self._state.is_readable[self._reader.links_of(tours)[0]] = False

    def give_up(self, tours: Indices) -> None:
        """Stop reading the links of these tours, until their probes return reliably."""
        self._miss(self._reader.links_of(tours)[0], params.MISSES_TO_GIVE_UP)

    def set_baseline(self, round_trips_ms: Floats | None) -> None:
        """Set each link's quiet round trip from the baseline, where that has changed."""
        state, count = self._state, len(self.tour_of)
        new_ms = np.full(count, np.nan) if round_trips_ms is None else round_trips_ms[:count].copy()
        is_gone = np.isnan(new_ms) & ~np.isnan(state.baseline_ms)
        state.quiet_ms[is_gone], state.least_ms[:, is_gone] = np.inf, np.nan
        has_changed = ~np.isnan(new_ms) & (new_ms != state.baseline_ms)
        state.quiet_ms[has_changed], state.baseline_ms = new_ms[has_changed], new_ms

    def steady(self, links: Indices, minima_ms: Floats, now: float, fresh_s: float) -> Flags:
        """Flag, among all links, those of these with no queue whose offsets can be summed.

        When a clock steps, its links notice one by one. So a link counts only if its offset was
        measured within `fresh_s`, and it has seen no step for twice as long.
        """
        is_steady = abs(minima_ms - self.quiet_ms[links]) <= self.empty_ms
        is_steady &= self.clocks.stepped_at[links] < now - 2 * fresh_s
        is_steady &= self.clocks.measured_at[links] > now - fresh_s
        is_steady &= self.clocks.uncertainty_ms(links, now) < np.inf
        return flags_at(links[is_steady], len(self.tour_of))

    def switch_ms(self) -> Floats:
        """Return, for each arc, the least time that a probe spends in the sending switch."""
        there_ms, back_ms, whole_ms, wire_ms = self._state.least_ms
        rest_ms = (whole_ms - wire_ms - there_ms - back_ms) / 2
        rest_ms[~self._state.is_readable] = np.nan
        return np.column_stack([there_ms + rest_ms, back_ms + rest_ms]).ravel()


def _in_turns(traces: Traces) -> Iterator[Traces]:
    """Yield each tour's first trace, then each tour's second, and so on."""
    order = np.lexsort((traces.sent_at, traces.key))
    tours = traces.key[order]
    turn = np.arange(len(tours)) - np.searchsorted(tours, tours)
    if not (turns := int(turn.max(initial=-1)) + 1) > 1:
        yield from [traces] * turns
        return
    by_turn = order[np.argsort(turn, kind="stable")]
    yield from map(traces.among, np.split(by_turn, np.bincount(turn).cumsum()[:-1]))
