"""What the detector follows: the flows whose losses are counted, and those that are timed.

With ToS loops they are the same. With tours, stamped links are timed in their place (timed.py),
and loops of the reserve are woken where a tour is lost or its stamps are of no use (reserve.py).
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from eldm.common.traces import Trace
from eldm.inference.arrays import Flags, Indices
from eldm.inference.ioam.delay_flows import Timed
from eldm.inference.ioam.links import StampedLinks
from eldm.inference.linear.flows import FlowSet
from eldm.inference.online.adaptive import Doubts
from eldm.inference.online.diagnostic import Demand, Pace, Reserve
from eldm.inference.online.history import Observations
from eldm.inference.online.streams import Streams
from eldm.inference.parameters import SILENT_RUNS
from eldm.inference.window import Counts
from eldm.planner.model import Flow
from eldm.topologies.model import Graph, Topology

_PROBES_TO_SPEAK = 3
"""A woken loop has had its say after so many. Two lost by chance are no rarity on a lossy link."""
_LONG_PAUSE = SILENT_RUNS[0]
"""In intervals: as many as make an outage."""
_FIRST_REPLY_S = 1.0
"""A flow over an unknown path counts as lost only after 5 s. The reserve need not wait for that."""
_HASTE, _HASTE_S = 2, 1.0
"""A plan of a few tours has few probes to spare. So a suspected queue doubles them for a while."""


@dataclass(frozen=True)
class Lane:
    """Some flows, their observations, and which of them are in doubt."""

    flows: FlowSet
    streams: Streams
    doubts: Doubts


class Sources:
    """An observation names its flow by its position in `counted`."""

    def __init__(self, probes: int, late_ms: float) -> None:
        self._probes, self._late_ms, self.stamped = probes, late_ms, StampedLinks()
        flows = FlowSet(Topology("", (), ()).graph, ())
        streams = Streams(flows.visits, 1, probes, late_ms, 0)
        self.counted = self.timed = Lane(flows, streams, Doubts(flows, np.zeros(0, np.intp)))
        self.follow(flows.graph, (), (), Pace(1), 0)

    def follow(
        self, graph: Graph, flows: Sequence[Flow], reserve: Sequence[Flow], pace: Pace, now: float
    ) -> None:
        """Move to another plan. Flows and stamped links that stay keep their history."""
        self._pace, self._apart = pace, bool(reserve) or any(flow.stamps for flow in flows)
        every = FlowSet(graph, [*flows, *reserve])
        self._planned = np.zeros(len(every), bool)
        self._planned[[every.position[flow.id] for flow in flows]] = True
        self._reserve = Reserve(every, ~self._planned)
        self.counted = self._lane(every, self._reserve.loops, self.counted, pace.interval_s, now)
        self.counted.streams.is_timed = not self._apart
        self.stamped.follow(graph, flows)
        self._regular, self.awake = self._planned, np.ones(len(every), bool)
        self._followed_at, self._woken_at, self._hastened_at = now, -np.inf, -np.inf
        self._hastens = False
        self._awaited: list[int] = []
        self.rows: dict[int, int] = {}
        """The position in `timed` of each stamped link that is readable."""
        if self._apart:
            self._choose_what_is_timed(now)
            self._wake(now, anew=True)
        else:
            self.timed = self.counted
            self.demand = Demand(np.ones(len(every), np.intp), pace.interval_s)

    def _lane(
        self, flows: FlowSet, rows: Indices, old: Lane, interval_s: float, now: float
    ) -> Lane:
        was = {flow: at for at, flow in enumerate(old.flows.flows)}
        theirs = np.array([was.get(flow, -1) for flow in flows.flows], np.intp)
        streams = Streams(flows.visits, interval_s, self._probes, self._late_ms, now)
        streams.least_lag_s = self._pace.timeout_s
        streams.adopt(np.flatnonzero(theirs >= 0), old.streams, theirs[theirs >= 0])
        return Lane(flows, streams, Doubts(flows, rows))

    def _choose_what_is_timed(self, now: float) -> None:
        every, links = self.counted.flows, self.stamped.readable()
        planned = [
            every.flows[at] for at in self._reserve.loops[self._planned[self._reserve.loops]]
        ]
        timed = Timed(every.graph, links, planned)
        identified = timed.flows.system(np.arange(len(timed.flows))).identified
        if stand_ins := self._reserve.stand_ins(self._wanted_of(np.flatnonzero(~identified))):
            timed = Timed(every.graph, links, [*planned, *(every.flows[at] for at in stand_ins)])
        self.rows, self._regular = timed.rows, self._planned.copy()
        self._row_of = np.full(len(every), -1)
        self._probed_by = np.zeros(len(timed.flows), np.intp)
        for flow in timed.loops:
            at, row = every.position[flow.id], timed.flows.position[flow.id]
            self._regular[at], self._row_of[at], self._probed_by[row] = True, row, at
        for link, row in self.rows.items():
            self._probed_by[row] = every.position[self.stamped.tour_of[link].id]
        interval_s = self._reserve.demand(self._regular, self._regular, self._pace).interval_s
        rows = np.arange(len(timed.flows))
        self.timed = self._lane(timed.flows, rows, self.timed, interval_s, now)

    def _wanted_of(self, links: Indices) -> list[int]:
        """Those that the reserve crosses. Asking for others would cost a factorisation."""
        return [link for link in links.tolist() if self._reserve.witnesses(link)]

    def adjust(self, now: float) -> bool:
        """Follow the stamps and the losses. True if other flows are timed from now on."""
        if not self._apart:
            return False
        if changed := self.stamped.readable() != list(self.rows):
            self._choose_what_is_timed(now)
        self._wake(now, anew=changed)
        self._awaited = []
        self.timed.streams.least_lag_s = self.counted.streams.lag_s
        return changed

    def _wake(self, now: float, *, anew: bool = False) -> None:
        searching = self._reserve.searching(now)
        if self.timed.doubts.has_suspects:
            self._hastened_at = now
        awake, hastens = self._regular | searching, now - self._hastened_at < _HASTE_S
        if anew or hastens != self._hastens or (awake != self.awake).any():
            self.counted.streams.forget(np.flatnonzero(~awake), now)
            if (awake & ~self.awake).any():
                self._woken_at = now
            self.awake, self._hastens = awake, hastens
            pace = replace(
                self._pace, interval_s=self._pace.interval_s / (_HASTE if hastens else 1)
            )
            self.demand = self._reserve.demand(self._regular, searching, pace)

    def take(self, news: Observations, traces: Sequence[tuple[int, Trace]], now: float) -> None:
        """Take in probes' fates, and the stamps of tours."""
        if not self._apart:
            self.counted.streams.take(news)
            return
        flows, news = self.counted.flows.flows, news.among(self.awake[news.flow])
        self.counted.streams.take(news)
        lost = np.isnan(news.rtt_ms)
        if lost.any():
            self.counted.streams.changed |= self.counted.doubts.is_outage_likely(
                self.counted.streams
            )
            self._reserve.note_losses(news.flow[lost].tolist(), now)
            for flow in news.flow[lost].tolist():
                self.stamped.note_loss(flows[flow])
        overdue = self.counted.streams.overdue(now, self.demand.interval_s) & self._regular
        if now - self._followed_at > _FIRST_REPLY_S:
            overdue |= self._planned & (self.counted.streams.history.count == 0)
        self._reserve.note_silence(np.flatnonzero(overdue).tolist(), now)
        self._wake(now)
        loops = news.among(~lost & (self._row_of[news.flow] >= 0))
        table = [
            (self.rows[link], trace.sent_at, round_trip_ms, tilt_ms)
            for flow, trace in traces
            for link, round_trip_ms, tilt_ms in self.stamped.read(flows[flow], trace)
            if link in self.rows
        ]
        table += zip(self._row_of[loops.flow], loops.sent_at, loops.rtt_ms, loops.rtt_ms * np.nan)
        if table:
            rows, sent_at, rtt_ms, tilt_ms = np.array(table).T
            readings = Observations(rows.astype(np.intp), sent_at, rtt_ms, tilt_ms)
            streams = self.timed.streams
            # Links that a cut had hidden need wait for no routine judgement.
            pause_s = sent_at - streams.history.last_sent[readings.flow]
            streams.changed |= bool(pause_s.max() > _LONG_PAUSE * self.demand.interval_s)
            streams.take(readings)

    def forget(self, flow_ids: Collection[str], now: float) -> None:
        """Disregard what these flows have found so far. A stamp that came back was still true."""
        for lane in (self.counted, self.timed):
            position = lane.flows.position
            flows = [position[flow] for flow in flow_ids if flow in position]
            lane.streams.forget(np.array(flows, np.intp), now)

    def awaits_witnesses(self, columns: Collection[int], counts: Counts) -> bool:
        """Whether a loop that could clear one of these arcs has yet to have its say."""
        self._awaited, arcs = [], self.counted.flows.graph.arc_count
        if self._apart:
            unheard = ~self._regular & (counts.sent < _PROBES_TO_SPEAK)
            links = {column >> 1 for column in columns if column < arcs}
            witnesses = {flow for link in links for flow in self._reserve.witnesses(link)}
            self._awaited = sorted(flow for flow in witnesses if unheard[flow])
        return bool(self._awaited)

    def in_doubt(self) -> list[int]:
        """The flows that should get the spare probes, the most urgent first."""
        counted, timed = self.counted, self.timed
        if not self._apart:
            return counted.doubts.flows(counted.streams)
        late = self._probed_by[timed.doubts.flows(timed.streams)].tolist()
        lost = [*counted.doubts.flows(counted.streams), *self._awaited]
        # Where all the witnesses fit into each sweep, their first probes say the most.
        since_s = counted.streams.history.last_sent.max(initial=0) - self._woken_at
        is_early = (
            since_s < SILENT_RUNS[0] * self.demand.interval_s and self.demand.every.max() == 1
        )
        wishes = late if is_early else late + lost
        return counted.doubts.within_budget(flow for flow in wishes if self.awake[flow])

    @property
    def regular(self) -> Flags:
        """The flows that are probed whether or not anything is lost."""
        return self._regular
