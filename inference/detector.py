"""The live detector: it turns a stream of probe results into a status for each link direction.

The service calls three methods in a loop:
- `take` stores probe results, reads IOAM timestamps, and looks for steps in each flow's delay.
- `judge` analyses the recent probes in the same way as a file of samples, and applies hysteresis.
- `priority` names the flows that should get extra probes to settle an uncertain verdict.

The detector does no I/O and reads no clock. The time is an argument, in seconds, on the same clock
as the probe results.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from eldm.common.batches import Traces
from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, link_sums, per_arc, row_maxima
from eldm.inference.ioam.directions import QueueDirections
from eldm.inference.linear.baseline import QuietLoop
from eldm.inference.linear.fit import Fit, QueueVariance, ValidityIntervals, fit_flows
from eldm.inference.linear.flows import FlowSet
from eldm.inference.linear.minimum_rtt import Minima
from eldm.inference.link_table import LinkTable
from eldm.inference.localization.causes import Cause
from eldm.inference.localization.loss import LossCounts
from eldm.inference.localization.queues import Queue
from eldm.inference.online.access import AccessLinks, AccessTrouble
from eldm.inference.online.change_points import ending
from eldm.inference.online.diagnostic import Demand, Pace
from eldm.inference.online.history import Observations
from eldm.inference.online.hysteresis import AlarmState
from eldm.inference.online.learning import Learner
from eldm.inference.online.outages import find_outage
from eldm.inference.online.shifts import PathChange, Shifts
from eldm.inference.online.sources import FlowGroup, Sources
from eldm.inference.rates import Counts
from eldm.inference.report import Report
from eldm.inference.settings import AlarmSettings
from eldm.inference.verdict import wording
from eldm.inference.verdict.evidence import Verdict
from eldm.inference.verdict.judgement import Judge, Judgement, Measurement, Period
from eldm.inference.window import Window
from eldm.planner.model import Flow
from eldm.topologies.arcs import FORWARD, arcs_of
from eldm.topologies.model import Topology

_ROUTINE_S = 0.5
"""The time between judgements on a quiet network. It bounds how late a gradual fault is shown."""
_WAITING_S = 0.1
"""The time between judgements while probes that would settle a verdict are in flight."""
_EXTRA_JUDGEMENTS, _REFILL = 20, 10
"""The size of a token bucket for judgements that come early, and how many one fault takes. Only a
judgement with nothing to settle adds tokens: that many with no congestion, and otherwise one. So
links that change all the time do not take all of the CPU.
"""
_REPLAN_S = 3.0
"""A link that no flow measures keeps its figures this long, so that a new plan can take over."""
_INFER_EVERY_S = 1.0
"""How often the clock offsets of congested IOAM links are inferred from cycles."""


class Detector:
    """Judges a live network. Give it a plan with `follow` and probe results with `take`.

    Call `judge` whenever `is_due` says so.
    """

    def __init__(
        self,
        settings: AlarmSettings | None = None,
        probes: int = 20,
        known: tuple[QuietLoop, ...] = (),
    ) -> None:
        """Create a detector that follows no flows yet.

        Each figure rests on at least `probes` probes of each flow. `known` is a baseline stored by
        an earlier run.
        """
        self._settings = settings = settings or AlarmSettings()
        self._threshold_ms, self._probes = settings.threshold_ms, probes
        self._late_ms, self._access = settings.late_ms, AccessLinks(settings)
        self._topology = Topology("", (), ())
        self._blank = LinkTable.blank(self._topology.graph)
        self._sources, self._alarms = Sources(probes, settings), AlarmState(0)
        self._shifts = Shifts(settings)
        self._tokens = _EXTRA_JUDGEMENTS
        self._judged_at = self._inferred_at = -math.inf
        self.access_troubles: list[AccessTrouble] = []
        self.path_changes: list[PathChange] = []
        """The moves of the baseline that the caller has not yet taken out of this list."""
        self._prepare(known)

    @property
    def flows(self) -> FlowSet:
        """The flows being followed. A probe result names its flow by its position in this set."""
        return self._sources.for_loss.flows

    @property
    def demand(self) -> Demand:
        """Which flows to probe, and how often. A new object is returned whenever that changes."""
        return self._sources.demand

    @property
    def baseline(self) -> tuple[QuietLoop, ...]:
        """The learned baseline, in the form to store and to pass to the next detector."""
        return self._learner.baseline.known

    @baseline.setter
    def baseline(self, known: tuple[QuietLoop, ...]) -> None:
        earlier = self._learner.baseline if hasattr(self, "_learner") else None
        self._learner: Learner = Learner(
            self._topology, self._sources, self._system, self._threshold_ms, known, earlier
        )

    @property
    def has_baseline(self) -> bool:
        """Whether every loop of the plan has a baseline."""
        return self._learner.baseline.complete

    def follow(
        self,
        topology: Topology,
        flows: Sequence[Flow],
        pace: Pace,
        now: float,
        reserve: Sequence[Flow] = (),
    ) -> None:
        """Switch to another plan. Flows that stay keep their history, and links their alarms."""
        old_graph, self._topology, graph = self._topology.graph, topology, topology.graph
        self._blank = LinkTable.blank(graph)
        self._sources.follow(graph, flows, reserve, pace, now)
        self._prepare(self.baseline)
        arc_of = {hop: arc for arc, hop in enumerate(old_graph.hops)}
        self._alarms.move(np.array([arc_of.get(hop, -1) for hop in graph.hops], np.intp))
        self._judged_at = -math.inf

    def _prepare(self, known: tuple[QuietLoop, ...]) -> None:
        """Rebuild the linear system and the baseline after the delay flows have changed."""
        for_delay = self._sources.for_delay.flows
        self._all = np.arange(len(for_delay))
        self._system = for_delay.system(self._all)
        self._judge = Judge(for_delay, self.flows, self._settings, params.LIVE)
        self.baseline = known

    def start_afresh(self, known: tuple[QuietLoop, ...]) -> None:
        """Forget all delays, as is needed when the probe size changes. Call `follow` next."""
        self._sources = Sources(self._probes, self._settings)
        self._prepare(known)

    def take(self, observations: Observations, now: float, traces: Traces | None = None) -> None:
        """Store probe results, and the IOAM traces that came back with them."""
        self._sources.take(observations, traces or Traces(), now)

    def forget(self, flow_ids: Collection[str], now: float, blamed: Sequence[int] = ()) -> None:
        """Discard these flows' results so far, for example because their entries were missing.

        The alarms of the `blamed` arcs end too, since they may rest on those results.
        """
        self._sources.forget(flow_ids, now)
        self._alarms.delivery.lossy[list(blamed)] = Verdict.NO
        self._alarms.delays.congested[list(blamed)] = Verdict.NO

    def stop_reading_tours(self, arcs: Collection[int], now: float) -> None:
        """Stop reading IOAM from the tours that cross these arcs, and time plain loops instead.

        The tours are read again once their probes return reliably.
        """
        self._sources.ioam.give_up(self._sources.tours_among(self.flows.crossing(list(arcs))))
        if self._sources.adjust(now):
            self._sources.reuse_diagnostic_probes()
            self._prepare(self.baseline)

    def is_due(self, now: float) -> bool:
        """Return whether a judgement now might differ from the last one."""
        waited_s = now - self._judged_at
        return waited_s >= _ROUTINE_S or (self._tokens > 0 and self._is_unsettled(waited_s))

    def _is_unsettled(self, waited_s: float) -> bool:
        """Return whether something has happened that should not wait for a routine judgement."""
        for_loss, for_delay = self._sources.for_loss, self._sources.for_delay
        if for_delay.streams.changed or for_loss.streams.changed:
            return True
        return waited_s >= _WAITING_S and (
            for_delay.priorities.has_unlocated_change
            or for_loss.priorities.is_outage_likely(for_loss.streams)
        )

    @property
    def is_urgent(self) -> bool:
        """Whether a change of delay, or an outage, has been seen that no report shows yet."""
        for_loss, for_delay = self._sources.for_loss, self._sources.for_delay
        if for_delay.streams.changed or for_delay.priorities.has_unlocated_change:
            return True
        return self._tokens > 0 and for_loss.priorities.is_outage_new(for_loss.streams)

    @property
    def is_changing(self) -> bool:
        """Whether a change is urgent, or some flow's latest probes suggest one."""
        streams = self._sources.for_delay.streams
        is_heard = streams.history.last_answered > streams.history.last_sent - params.RECUR_S
        return self.is_urgent or bool(((streams.anomaly_run > 1) & is_heard).any())

    def priority(self) -> list[Flow]:
        """Return the flows that should get extra probes, the most urgent first."""
        return [self.flows.flows[at] for at in self._sources.priority()]

    def ties(self) -> list[list[int]]:
        """Return each group of arcs that the last report blames for one fault, on any of them."""
        return self._alarms.ties()

    def last_answered(self) -> Floats:
        """Return, for each flow, when its latest answered probe was sent."""
        return self._sources.for_loss.streams.history.last_answered

    def fewest_probes(self) -> float:
        """Return the lowest number of results that any regularly probed flow has had."""
        counts = self._sources.for_loss.streams.history.count[self._sources.regular]
        return float(counts.min()) if len(counts) else math.inf

    def judge(self, now: float) -> Report:
        """Analyse the recent probes, and return a report on every link direction."""
        if (sources := self._sources).adjust(now):
            self._prepare(self.baseline)
        for_loss, for_delay = sources.for_loss, sources.for_delay
        measurement, validity = self._measure(now)
        window, minima, fit = measurement.window, measurement.minima, measurement.fit

        streams, losses = for_loss.streams, sources.losses.recent(now)
        recent_s = max(params.ACCESS_LOSS_S, 4 * params.MIN_PROBES * streams.interval_s)
        trusted = ~self._access.unreliable(self.flows, losses, now, recent_s) & sources.active
        # A monitor's own losses must not be blamed on a link after the monitor has recovered.
        streams.discard_losses(np.flatnonzero(~trusted & (self.flows.visits > 1)), now)
        lost = sources.losses.counts(losses, trusted, now)
        outage = find_outage(self.flows, streams, trusted, sources.awaits_diagnostics)
        judgement = self._judge.judge(
            measurement, self._learner.baseline.fit, lost, outage, *self._alarms.faults()
        )
        self.access_troubles = self._access.troubles(for_delay.flows, window, judgement.loss, now)

        is_healthy = not (self._alarms.delays.congested >= Verdict.TIED).any()
        earned = -1 if self._is_unsettled(now - self._judged_at) else _REFILL if is_healthy else 1
        self._tokens = min(max(self._tokens + earned, 0), _EXTRA_JUDGEMENTS)
        for_loss.priorities.note_outage(outage.failures.certain | outage.failures.possible)
        streams.changed, for_delay.streams.changed, self._judged_at = False, False, now
        self._show(judgement, fit, lost, now)

        self._close_queues(judgement.queues.found, window, minima)
        sources.losses.close(judgement.loss.causes, losses, now)
        before = self._learner.baseline.fit
        if not self._follow_shifts(judgement, fit, losses, now):
            self._learner.learn(judgement.excess, minima, validity, now)
        self.path_changes += self._learner.changes_from(before)
        return self._report(judgement, measurement, now)

    def _close_queues(self, found: Sequence[Queue], window: Window, minima: Minima) -> None:
        """Discard the probes from before a queue's end, so that they do not inflate later means."""
        assert window.sent_at is not None
        group = self._sources.for_delay
        queues = [q for q in found if q.cause.proven and q.wait_ms >= self._late_ms]
        for queue, (flows, alone) in zip(
            queues, group.flows.over([q.cause.columns[0] for q in queues])
        ):
            own = window.of(alone)
            late = window.rtt_ms[own] - minima.rtt_ms[window.flow[own]] > queue.cutoff_ms
            counts = Counts(np.ones(len(late)), late * 1.0)
            end = ending(window.sent_at[own], counts, queue.cause.share, params.OUTLIER_SHARE)
            if end is not None:
                group.streams.change_points.discard(flows, end)
                group.streams.changed = True

    def _measure(self, now: float) -> tuple[Measurement, ValidityIntervals]:
        """Fit the delay flows' recent minimum RTTs, and return them with when each of them held."""
        streams = self._sources.for_delay.streams
        window, minima, validity, drift_ms = streams.delays(now)
        waiting = (
            (minima.queue_variance > 0) | (streams.recent_anomalies > 1) | (streams.usual_ms > 0)
        )
        queue_variance = QueueVariance(minima.queue_variance, waiting)
        fit = fit_flows(self._system, minima.rtt_ms, minima.variance, validity, queue_variance)
        fit = replace(fit, drift_ms=drift_ms[self._system.independent])
        directions = self._directions(window, minima, now)
        blocks = streams.blocks(now, in_haste=self.is_urgent)
        changed_at = streams.change_points.since(now)
        period = Period(np.maximum(changed_at, now - streams.delay_window_s), changed_at, now)
        found = Measurement(window, minima, self._all, fit, blocks, directions, period=period)
        return found, validity

    def _directions(self, window: Window, minima: Minima, now: float) -> QueueDirections | None:
        """Return what IOAM says about the direction of each queue, or None without IOAM."""
        ioam, rows = self._sources.ioam, self._sources.rows
        if not len(self._sources.read_links):
            return None
        if now - self._inferred_at >= _INFER_EVERY_S and (before := self._learner.baseline.fit):
            self._inferred_at = now
            self._learner.infer_offsets(minima, before, now)
        return QueueDirections(rows, ioam, now, window, minima)

    def _show(self, judgement: Judgement, fit: Fit, lost: LossCounts, now: float) -> None:
        """Pass a judgement through the hysteresis, and choose the flows for extra probes."""
        for_loss, for_delay = self._sources.for_loss, self._sources.for_delay
        streams, alarms, system = for_delay.streams, self._alarms, self._system
        arcs, excess = self.flows.graph.arc_count, judgement.excess

        def crossing(group: FlowGroup, probes: Floats) -> Floats:
            return np.asarray(group.flows.by_column @ probes)[:arcs]

        watched = crossing(
            for_loss, np.maximum.reduce([counts.sent for counts in (*lost.recent, *lost.longer)])
        )
        window_s = self._sources.losses.window_s
        wait_s = window_s * self._open_ties(judgement.loss.causes)
        if self._sources.losses.has_heavy_loss:  # such a link must not read `ok` during a tie
            heavy = [cause for cause in judgement.loss.causes if cause.share >= params.HEAVY_LOSS]
            wait_s[self._open_ties(heavy)] = params.RECUR_S
        if judgement.loss.share_per_hop:  # at first, a monitor's rate limit can look the same
            wait_s = np.maximum(wait_s, params.ACCESS_LOSS_S)
        alarms.show_delivery(judgement.delivery, wait_s, watched, now, window_s)

        open_ties = self._open_ties([queue.cause for queue in judgement.queues.found])
        if excess:
            open_ties[[arc for link in excess.awaited for arc in arcs_of(link)]] = True
        wait_s = streams.delay_window_s * open_ties
        # Noise may be all that hides a direction, so wait for more probes. If one direction is
        # known to be congested, brief noise must not implicate the other.
        hidden_s = np.where(
            link_sums(alarms.delays.congested == Verdict.YES),
            streams.delay_window_s,
            params.RECUR_S,
        )
        wait_s = np.maximum(wait_s, per_arc(hidden_s * ~excess.alone)) if excess else wait_s
        latest = streams.history.last_answered[system.independent]
        measured_at = per_arc(-row_maxima(system.round_trips, -latest))
        max_age_s = system.identified * streams.delay_window_s + _REPLAN_S + streams.lag_s
        watched = crossing(for_delay, judgement.queues.watched)
        alarms.show_delays(judgement.delays, wait_s, watched, measured_at, now, per_arc(max_age_s))

        # Minimum RTTs from different times prove nothing, but they show which links to probe more.
        unchecked_ms = system.round_trips @ fit.rtt_ms - alarms.delays.round_trip_ms[FORWARD]
        changed_at = row_maxima(
            system.round_trips, streams.change_points.since(now)[system.independent]
        )
        stepped = now - changed_at < max_age_s
        for_delay.priorities.note_minima(excess, alarms, unchecked_ms > self._threshold_ms, stepped)
        # A suspected queue gets extra probes only if it is large enough to become an alarm.
        queues = [q.cause for q in judgement.queues.found if q.wait_ms >= self._threshold_ms / 2]
        losses = [x for x in judgement.loss.causes if x.share >= self._settings.loss_threshold / 2]
        if for_delay is for_loss:
            for_delay.priorities.note_causes(queues, losses)
        else:
            for_delay.priorities.note_causes(queues, ())
            for_loss.priorities.note_causes((), losses)

    def _open_ties(self, causes: Sequence[Cause]) -> Flags:
        """Flag the arcs that are tied for a cause, where more probes could break the tie."""
        tied = np.zeros(self.flows.matrix.shape[1], bool)
        for cause in causes:
            tied[list(cause.columns)] |= not cause.inseparable
        return tied[: self.flows.graph.arc_count]

    def _follow_shifts(self, judgement: Judgement, fit: Fit, losses: Window, now: float) -> bool:
        """Give each alarm its cause, and return whether some shift became the baseline."""
        if (excess := judgement.excess) is None or (before := self._learner.baseline.fit) is None:
            return False
        levels = self._learner.levels(judgement, fit, before, losses)
        accepted, is_queue = self._shifts.observe(self.flows.graph.hops[FORWARD], levels, now)
        self._alarms.delays.is_queue[per_arc(is_queue)] = True
        if accepted.any():
            self._learner.accept(accepted, fit, excess)
            self._alarms.end_congestion(accepted)
            self._sources.for_delay.streams.changed = True
        return bool(accepted.any())

    def _report(self, judgement: Judgement, measurement: Measurement, now: float) -> Report:
        alarms, ioam = self._alarms, self._sources.ioam
        groups = wording.contradictions(self._sources.for_delay.flows, measurement)
        least_s = max(
            self._sources.for_delay.streams.overdue_blocks_s(measurement.blocks[0], now), 0
        )
        age_s = np.round(np.maximum(now - alarms.measured_at, least_s), 3)
        switch_ms = ioam.switch_ms() if len(ioam.links) else None
        links = wording.link_reports(self._blank, alarms.delays, alarms.delivery, age_s, switch_ms)
        notes = list(wording.notes(self.flows, judgement, alarms.delays, groups))
        notes += wording.unplaced_loss(self.flows, judgement.delivery, alarms.delivery)
        if unread := ioam.links[self._sources.rows[ioam.links] < 0].tolist():
            notes += wording.ioam_notes(self._topology, unread, ioam)
        if not self._learner.baseline.complete:
            what = "some links" if self._learner.baseline.fit else "every link"
            notes.append(f"learning the baseline of {what}, which takes a few steady seconds")
        return Report(self._topology.name, "robust", True, links, groups, tuple(notes))
