"""Routes probe results to two groups of flows: one for loss, and one for delay.

With plain loops, the two groups are the same. With IOAM, the delay group has one flow for each link
(ioam/delay_flows.py). Diagnostic flows (diagnostic.py) are started where an IOAM probe is lost, or
where its timestamps are unusable.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from eldm.common.batches import Traces
from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, flags_at
from eldm.inference.ioam.delay_flows import DelayFlows
from eldm.inference.ioam.links import IoamLinks
from eldm.inference.linear.flows import FlowSet
from eldm.inference.online.adaptive import ProbePriorities
from eldm.inference.online.diagnostic import Demand, DiagnosticFlows, Pace
from eldm.inference.online.history import SAME_PROBE_S, Observations
from eldm.inference.online.loss_windows import LossWindows
from eldm.inference.online.streams import Streams
from eldm.inference.rates import Counts
from eldm.inference.settings import AlarmSettings
from eldm.planner.model import Flow
from eldm.topologies.arcs import link_of
from eldm.topologies.model import Graph, Topology

_LONG_PAUSE = params.SILENT_RUNS[0]
"""A gap in a link's readings that is as long as an outage, in probing intervals."""
_FIRST_REPLY_S = 1.0
"""Diagnostic flows stand in if a new flow has no reply by now. Its first timeout takes 5 s."""
_LINKS_PER_WAIT_S = 1000
"""When links lose their timestamps, loops take over after a wait of one second for every this many
links. That change stalls a large network's reports, and a new plan usually comes first."""
_MANY_FLOWS = 5000
"""The linear system of more loops than this takes a large part of a second to reduce."""
_COLLECTING_S = 0.25
"""Results that take longer than this to come in show a busy service or agent, and not a fault."""
_BOOST, _BOOST_S = 2, 1.0
"""A suspected queue multiplies the rate of IOAM probes by this factor, for this long."""


@dataclass(frozen=True)
class FlowGroup:
    """A set of flows, their recent probe results, and their ranking for extra probes."""

    flows: FlowSet
    streams: Streams
    priorities: ProbePriorities


class Sources:
    """The loss flows and the delay flows. A result names its flow by its place in `for_loss`."""

    def __init__(self, probes: int, settings: AlarmSettings) -> None:
        self._probes, self._settings, self.ioam = probes, settings, IoamLinks(settings.empty_ms)
        flows = FlowSet(Topology("", (), ()).graph, ())
        streams = Streams(flows.visits, 1, probes, settings, 0)
        priorities = ProbePriorities(flows, np.zeros(0, np.intp))
        self._early = Traces()
        """The traces that have overtaken an earlier probe of their tour, by their flows' places."""
        self.for_loss = self.for_delay = FlowGroup(flows, streams, priorities)
        self.follow(flows.graph, (), (), Pace(1), 0)

    def follow(
        self, graph: Graph, flows: Sequence[Flow], reserve: Sequence[Flow], pace: Pace, now: float
    ) -> None:
        """Switch to another plan. Flows and IOAM links that stay keep their history."""
        self._pace, self._uses_ioam = pace, bool(reserve) or any(flow.stamps for flow in flows)
        every = FlowSet(graph, [*flows, *reserve])
        self._planned = flags_at([every.position[flow.id] for flow in flows], len(every))
        self._diagnostics = diagnostics = DiagnosticFlows(
            every, ~self._planned, params.LOSS_WINDOW_S * self._settings.loss_window_factor
        )
        old = self.for_loss.flows.flows
        moved = (every.position.get(old[at].id, -1) for at in self._early.key.tolist())
        self._early = replace(self._early, key=np.fromiter(moved, np.intp))
        self._early = self._early.among(self._early.key >= 0)
        # Diagnostic flows can stand in for the controls, whose choice needs the loops' system.
        rows = diagnostics.loops[: 0 if self._uses_ioam and len(every) > _MANY_FLOWS else None]
        self.for_loss = self._group(every, rows, self.for_loss, pace.interval_s, now)
        self.for_loss.streams.measures_delay = not self._uses_ioam
        self.losses = LossWindows(every, self.for_loss.streams, self._settings)
        self.ioam.follow(graph, flows)
        self._flow_of_tour = np.array([every.position[x.id] for x in self.ioam.tours], np.intp)
        self._tour_of_flow = np.full(len(every), -1)
        self._tour_of_flow[self._flow_of_tour] = np.arange(len(self._flow_of_tour))
        self.regular = self._planned
        self.active: Flags = np.ones(len(every), bool)
        self._followed_at, self._activated_at, self._boosted_at = now, -np.inf, -np.inf
        self._monitor_of = np.unique([x.source for x in every.flows], return_inverse=True)[1]
        self._latest_sent = np.full(self._monitor_of.max(initial=0) + 1, -np.inf)
        """For each monitor, when it sent the last of its probes whose results are in."""
        self._resumed_at = -self._latest_sent
        """For each monitor, when its first result for this plan came."""
        self._differs_since = np.inf
        self._is_boosted = False
        self._awaited: list[int] = []
        self.read_links: Indices = np.zeros(0, np.intp)
        """The links that are read from IOAM timestamps."""
        self.rows: Indices = np.full(graph.link_count, -1)
        """For each link, the position in `for_delay` of its IOAM readings, or -1 if it has none."""
        if self._uses_ioam:
            self._choose_delay_flows(now)
            self._activate(now, anew=True)
        else:
            self.for_delay = self.for_loss
            self.demand = Demand(np.ones(len(every), np.intp), pace.interval_s)

    def _group(
        self, flows: FlowSet, rows: Indices, old: FlowGroup, interval_s: float, now: float
    ) -> FlowGroup:
        """Return a group for these flows, with the history that they had in the old group."""
        was = {flow: at for at, flow in enumerate(old.flows.flows)}
        theirs = np.array([was.get(flow, -1) for flow in flows.flows], np.intp)
        streams = Streams(flows.visits, interval_s, self._probes, self._settings, now)
        streams.least_lag_s = self._pace.timeout_s
        streams.adopt(np.flatnonzero(theirs >= 0), old.streams, theirs[theirs >= 0])
        return FlowGroup(flows, streams, ProbePriorities(flows, rows))

    def _choose_delay_flows(self, now: float) -> None:
        """Rebuild the delay group from the readable IOAM links, and loops for the other links."""
        every, links = self.for_loss.flows, self.ioam.readable().tolist()
        planned = self._diagnostics.loops[self._planned[self._diagnostics.loops]].tolist()
        loops = (*planned, *self._diagnostics.fallback_loops(links, planned))
        for_delay = DelayFlows(every.graph, links, [every.flows[at] for at in loops])
        self.read_links, self.rows = for_delay.links, for_delay.rows
        self.regular = self._planned.copy()
        self._row_of = np.full(len(every), -1)
        self._probed_by = np.zeros(len(for_delay.flows), np.intp)
        for flow in for_delay.loops:
            at, row = every.position[flow.id], for_delay.flows.position[flow.id]
            self.regular[at], self._row_of[at], self._probed_by[row] = True, row, at
        self._probed_by[self.rows[links]] = self._flow_of_tour[self.ioam.tour_of[links]]
        interval_s = self._diagnostics.demand(self.regular, self.regular, self._pace).interval_s
        rows = np.arange(len(for_delay.flows))
        self.for_delay = self._group(for_delay.flows, rows, self.for_delay, interval_s, now)

    def adjust(self, now: float) -> bool:
        """Update which flows are probed and timed. Return whether the delay flows changed."""
        if not self._uses_ioam:
            return False
        self.ioam.note_silence(self.tours_among(self._unheard(now)))
        differs = not np.array_equal(self.ioam.readable(), self.read_links)
        self._differs_since = min(self._differs_since, now) if differs else np.inf
        if changed := now - self._differs_since >= len(self.rows) // _LINKS_PER_WAIT_S:
            self._differs_since = np.inf
            self._choose_delay_flows(now)
        self._activate(now, anew=changed)
        self._awaited = []
        self.for_delay.streams.least_lag_s = self.for_loss.streams.lag_s
        return changed

    def tours_among(self, flows: Flags | Indices) -> Indices:
        """Return those of these loss flows that are tours, by their positions in `ioam.tours`."""
        tours = self._tour_of_flow[flows]
        return tours[tours >= 0]

    def _unheard(self, now: float) -> Flags:
        """Flag the planned flows that should have had a first result by now, and have had none."""
        waited_s = (self._known_until(now) - self._resumed_at)[self._monitor_of]
        is_late = waited_s > max(_FIRST_REPLY_S, 3 * self.demand.interval_s)
        return np.asarray(self._planned & (self.for_loss.streams.history.count == 0) & is_late)

    def _known_until(self, now: float) -> Floats:
        """Return, for each monitor, the time up to which its replies must have been collected."""
        return np.minimum(self._latest_sent + _COLLECTING_S, now)

    def reuse_diagnostic_probes(self) -> None:
        """Start each new delay flow with the probes that it already had as a diagnostic flow."""
        streams, theirs = self.for_delay.streams, np.flatnonzero(self._row_of >= 0)
        theirs = theirs[streams.history.count[self._row_of[theirs]] == 0]
        streams.adopt(self._row_of[theirs], self.for_loss.streams, theirs)
        streams.changed = True

    def _activate(self, now: float, *, anew: bool = False) -> None:
        """Update the set of active flows, and the demand for probes."""
        searching = self._diagnostics.searching(now)
        if self.for_delay.priorities.has_suspects:
            self._boosted_at = now
        active, is_boosted = self.regular | searching, now - self._boosted_at < _BOOST_S
        if anew or is_boosted != self._is_boosted or (active != self.active).any():
            self.for_loss.streams.forget(np.flatnonzero(~active), now)
            if (active & ~self.active).any():
                self._activated_at = now
            self.active, self._is_boosted = active, is_boosted
            interval_s = self._pace.interval_s / (_BOOST if is_boosted else 1)
            pace = replace(self._pace, interval_s=interval_s)
            self.demand = self._diagnostics.demand(self.regular, searching, pace)

    def take(self, observations: Observations, traces: Traces, now: float) -> None:
        """Store probe results, and the link readings in their IOAM traces."""
        if not self._uses_ioam:
            self.for_loss.streams.take(observations)
            return
        for_loss = self.for_loss
        observations = observations.among(self.active[observations.flow])
        self.for_loss.streams.take(observations)
        np.maximum.at(self._latest_sent, self._monitor_of[observations.flow], observations.sent_at)
        self._resumed_at[(self._latest_sent >= self._followed_at) & (self._resumed_at > now)] = now
        lost = np.isnan(observations.rtt_ms)
        if lost.any():
            for_loss.streams.changed |= for_loss.priorities.is_outage_likely(for_loss.streams)
            self._diagnostics.note_losses(observations.flow[lost].tolist(), now)
            self.ioam.note_losses(self.tours_among(observations.flow[lost]))
        known_until = self._known_until(now)[self._monitor_of]
        overdue = for_loss.streams.overdue(known_until, self.demand.interval_s) & self.regular
        overdue |= self._unheard(now)
        self._diagnostics.note_silence(np.flatnonzero(overdue).tolist(), now)
        self._activate(now)
        loops = observations.among(~lost & (self._row_of[observations.flow] >= 0))
        links = self.ioam.read(self._in_order(traces))
        rows = np.append(self.rows[links.link], self._row_of[loops.flow])
        own = loops.sent_at, loops.rtt_ms, np.full(len(loops.flow), np.nan)
        readings = Observations(rows, *map(np.append, links[1:], own))
        readings = readings if rows.min(initial=0) >= 0 else readings.among(rows >= 0)
        if len(readings.flow):
            streams = self.for_delay.streams
            # Judge at once when readings resume, as they do for the links behind a cut.
            pause_s = readings.sent_at - streams.history.last_sent[readings.flow]
            streams.changed |= bool(pause_s.max() > _LONG_PAUSE * self.demand.interval_s)
            streams.take(readings)

    def _in_order(self, traces: Traces) -> Traces:
        """Return the traces whose turn has come, by their tours, and keep the others.

        Traces arrive as their probes do, and one probe may overtake another. Results are in order,
        so a trace waits until its own result has come.
        """
        waiting, last_sent = (
            Traces.joined([self._early, traces]),
            self.for_loss.streams.history.last_sent,
        )
        is_due, tours = (
            waiting.sent_at <= last_sent[waiting.key] + SAME_PROBE_S,
            self._tour_of_flow[waiting.key],
        )
        self._early = Traces() if is_due.all() else waiting.among(~is_due)
        due, is_due = replace(waiting, key=tours), is_due & (tours >= 0)
        return due if is_due.all() else due.among(is_due)

    def forget(self, flow_ids: Collection[str], now: float) -> None:
        """Discard these flows' results so far. IOAM readings that they brought back are kept."""
        for group in (self.for_loss, self.for_delay):
            position = group.flows.position
            flows = [position[flow] for flow in flow_ids if flow in position]
            group.streams.forget(np.array(flows, np.intp), now)

    def awaits_diagnostics(self, columns: Collection[int], counts: Counts) -> bool:
        """Return whether a diagnostic flow that could clear one of these arcs lacks results."""
        self._awaited, arcs = [], self.for_loss.flows.graph.arc_count
        if self._uses_ioam:
            unheard = ~self.regular & (counts.sent < params.DIAGNOSTIC_PROBES)
            links = {link_of(column) for column in columns if column < arcs}
            loops_over = {flow for link in links for flow in self._diagnostics.loops_over(link)}
            self._awaited = sorted(flow for flow in loops_over if unheard[flow])
        return bool(self._awaited)

    def priority(self) -> list[int]:
        """Return the flows that should get extra probes, the most urgent first."""
        for_loss, for_delay = self.for_loss, self.for_delay
        if not self._uses_ioam:
            return for_loss.priorities.flows(for_loss.streams)
        late = self._probed_by[for_delay.priorities.flows(for_delay.streams)].tolist()
        lost = [*for_loss.priorities.flows(for_loss.streams), *self._awaited]
        # Diagnostic flows that have just started at full rate say more than extra probes would.
        since_s = for_loss.streams.history.last_sent.max(initial=0) - self._activated_at
        early_s = min(_LONG_PAUSE * self.demand.interval_s, _FIRST_REPLY_S / 2)
        is_early = since_s < early_s and self.demand.every.max() == 1
        wanted = late if is_early else late + lost
        return for_loss.priorities.within_budget(flow for flow in wanted if self.active[flow])
