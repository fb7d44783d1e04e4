"""The live detector: it turns a stream of probe results into a status for each link direction.

The service calls three methods in a loop:
- `take` stores probe results, reads IOAM timestamps, and looks for steps in each flow's delay.
- `judge` analyses the recent probes in the same way as a file of samples, and applies hysteresis.
- `priority` names the flows that should get extra probes to settle an uncertain verdict.

The detector does no I/O and reads no clock. The time is an argument, in seconds, on the same clock
as the probe results.
"""

import math
from collections.abc import Callable, Collection, Sequence

import numpy as np

from eldm.common.traces import Trace
from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, link_sums, per_arc, row_maxima, row_of
from eldm.inference.ioam.cycles import fit_with_cycles, infer_offsets, system_with
from eldm.inference.ioam.directions import QueueDirections
from eldm.inference.linear.baseline import Baseline, QuietLoop
from eldm.inference.linear.fit import Fit, QueueVariance, ValidityIntervals, fit_flows
from eldm.inference.linear.flows import FlowSet
from eldm.inference.linear.loops import fundamental_cycles
from eldm.inference.linear.minimum_rtt import Minima
from eldm.inference.localization.causes import Cause
from eldm.inference.localization.common_mode import CommonModeDelay
from eldm.inference.online.access import AccessLinks, AccessTrouble
from eldm.inference.online.change_points import ending
from eldm.inference.online.diagnostic import Demand, Pace
from eldm.inference.online.history import Observations
from eldm.inference.online.hysteresis import AlarmState
from eldm.inference.online.outages import find_outage
from eldm.inference.online.sources import FlowGroup, Sources
from eldm.inference.report import Report
from eldm.inference.verdict import wording
from eldm.inference.verdict.evidence import Verdict
from eldm.inference.verdict.judgement import Judge, Judgement, Measurement, late_from_ms
from eldm.inference.window import Counts, Window
from eldm.planner.model import Flow
from eldm.topologies.arcs import FORWARD, arcs_of
from eldm.topologies.model import Topology

_ROUTINE_S = 0.5
"""The time between judgements on a quiet network. It bounds how late a gradual fault is shown."""
_WAITING_S = 0.1
"""The time between judgements while probes that would settle a verdict are in flight."""
_REPLAN_S = 3.0
"""A link that no flow measures keeps its figures this long, so that a new plan can take over."""
_INFER_EVERY_S, _MAX_INFERRED = 1.0, 32
"""How often, and for how many congested links, clock offsets are inferred from cycles. Each link
costs a shortest-path search.
"""


class Detector:
    """Judges a live network. Give it a plan with `follow` and probe results with `take`.

    Call `judge` whenever `is_due` says so.
    """

    def __init__(
        self,
        threshold_ms: float = params.DEFAULT_THRESHOLD_MS,
        probes: int = 20,
        known: tuple[QuietLoop, ...] = (),
    ) -> None:
        """Create a detector that follows no flows yet.

        A direction is congested from `threshold_ms` above its baseline. Each figure rests on at
        least `probes` probes of each flow. `known` is a baseline stored by an earlier run.
        """
        self._threshold_ms, self._probes = threshold_ms, probes
        self._late_ms, self._access = late_from_ms(threshold_ms), AccessLinks(threshold_ms)
        self._topology = Topology("", (), ())
        self._sources, self._alarms = Sources(probes, self._late_ms), AlarmState(0)
        self._baseline = Baseline(self._topology, [], threshold_ms, known)
        self._judged_at = self._learned_at = self._inferred_at = -math.inf
        self.access_troubles: list[AccessTrouble] = []
        self._prepare()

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
        return self._baseline.known

    @baseline.setter
    def baseline(self, known: tuple[QuietLoop, ...]) -> None:
        arcs, walks = self._topology.graph.arc_count, (self._with_cycles or self._system).walks
        loops = [[column for column in walk if column < arcs] for walk in walks]
        loops = [loop for loop in loops if loop]
        self._baseline = Baseline(self._topology, loops, self._threshold_ms, known)
        self._learned_at = -math.inf
        self._share_baseline()

    def _share_baseline(self) -> None:
        fit, ioam = self._baseline.fit, self._sources.ioam
        ioam.set_baseline(fit.round_trips[0] if fit and ioam.links else None)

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
        self._sources.follow(graph, flows, reserve, pace, now)
        self._prepare()
        arc_of = {hop: arc for arc, hop in enumerate(old_graph.hops)}
        self._alarms.move(np.array([arc_of.get(hop, -1) for hop in graph.hops], np.intp))
        self._judged_at = -math.inf

    def _prepare(self) -> None:
        """Rebuild the linear system and the baseline after the delay flows have changed."""
        sources, for_delay = self._sources, self._sources.for_delay.flows
        self._all = np.arange(len(for_delay))
        self._system, self._with_cycles = for_delay.system(self._all), None
        if sources.rows:
            cycles = fundamental_cycles(for_delay.graph, list(sources.rows))
            self._with_cycles = system_with(self._system, cycles)
        self._judge = Judge(for_delay, self.flows, self._threshold_ms, params.LIVE)
        self.baseline = self.baseline

    def start_afresh(self, known: tuple[QuietLoop, ...]) -> None:
        """Forget all delays, as is needed when the probe size changes. Call `follow` next."""
        self._sources = Sources(self._probes, self._late_ms)
        self._prepare()
        self.baseline = known

    def take(
        self, observations: Observations, now: float, traces: Sequence[tuple[int, Trace]] = ()
    ) -> None:
        """Store probe results, and the IOAM traces that came back with them."""
        self._sources.take(observations, traces, now)

    def forget(self, flow_ids: Collection[str], now: float, blamed: Sequence[int] = ()) -> None:
        """Discard these flows' results so far, for example because their entries were missing.

        The loss alarms of the `blamed` arcs end too, since they may rest on those results.
        """
        self._sources.forget(flow_ids, now)
        self._alarms.delivery.lossy[list(blamed)] = Verdict.NO

    def stop_reading_tours(self, arcs: Collection[int], now: float) -> None:
        """Stop reading IOAM from the tours that cross these arcs, and time plain loops instead.

        The tours are read again once their probes return reliably.
        """
        ioam, graph = self._sources.ioam, self._topology.graph
        stopped = {x for x in set(ioam.tour_of.values()) if not set(arcs).isdisjoint(x.arcs(graph))}
        for link in (link for link, tour in ioam.tour_of.items() if tour in stopped):
            ioam.links[link].miss(params.MISSES_TO_GIVE_UP)
        if self._sources.adjust(now):
            self._sources.reuse_diagnostic_probes()
            self._prepare()

    def is_due(self, now: float) -> bool:
        """Return whether a judgement now might differ from the last one."""
        for_loss, for_delay = self._sources.for_loss, self._sources.for_delay
        waited_s = now - self._judged_at
        if for_delay.streams.changed or for_loss.streams.changed or waited_s >= _ROUTINE_S:
            return True
        return waited_s >= _WAITING_S and (
            for_delay.priorities.has_unlocated_change
            or for_loss.priorities.is_outage_likely(for_loss.streams)
        )

    @property
    def is_urgent(self) -> bool:
        """Whether a change of delay has been seen that no report shows yet."""
        for_delay = self._sources.for_delay
        return for_delay.streams.changed or for_delay.priorities.has_unlocated_change

    @property
    def is_changing(self) -> bool:
        """Whether a change of delay has been seen, or some flow's latest probes suggest one."""
        streams = self._sources.for_delay.streams
        return self.is_urgent or bool(((streams.anomaly_run > 1) & ~streams.silent).any())

    def priority(self) -> list[Flow]:
        """Return the flows that should get extra probes, the most urgent first."""
        return [self.flows.flows[at] for at in self._sources.priority()]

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
            self._prepare()
        for_loss, for_delay = sources.for_loss, sources.for_delay
        window, minima, validity = for_delay.streams.delays(now)
        waiting = (minima.queue_variance > 0) | (for_delay.streams.recent_anomalies > 1)
        queue_variance = QueueVariance(minima.queue_variance, waiting)
        fit = fit_flows(self._system, minima.rtt_ms, minima.variance, validity, queue_variance)
        queued = np.flatnonzero(self._alarms.delays.congested >= Verdict.TIED).tolist()
        threshold_ms = self._threshold_ms
        common_mode = CommonModeDelay(
            self._system, for_delay.flows.visits, window, minima, validity, queued, threshold_ms
        )
        directions = self._directions(window, minima, now)
        measurement = Measurement(window, minima, self._all, fit, directions, None, common_mode)

        streams, losses = for_loss.streams, for_loss.streams.losses(now)
        recent_s = max(params.ACCESS_LOSS_S, 4 * params.MIN_PROBES * streams.interval_s)
        trusted = ~self._access.unreliable(self.flows, losses, now, recent_s) & sources.active
        # A monitor's own losses must not be blamed on a link after the monitor has recovered.
        streams.discard_losses(np.flatnonzero(~trusted & (self.flows.visits > 1)), now)
        lost = np.isnan(losses.rtt_ms)
        subwindows = [losses.counts([lost], x * trusted[losses.flow])[0] for x in losses.subwindows]
        outage = find_outage(self.flows, streams, trusted, sources.awaits_diagnostics)
        judgement = self._judge.judge(
            measurement, self._baseline.fit, subwindows, outage, *self._alarms.certain_faults()
        )
        self.access_troubles = self._access.troubles(for_delay.flows, window, judgement.loss, now)

        streams.changed, for_delay.streams.changed, self._judged_at = False, False, now
        self._show(judgement, fit, subwindows, now)
        for_delay.streams.change_points.noise = judgement.queues.noise
        wait_ms = window.rtt_ms - minima.rtt_ms[window.flow]
        queues = [q for q in judgement.queues.found if q.wait_ms >= self._late_ms]
        symptoms = [(q.cause, wait_ms > q.cutoff_ms, q.chance) for q in queues]
        _close(symptoms, for_delay, window, for_delay.streams.change_points.discard)
        symptoms = [(cause, lost, params.BACKGROUND_LOSS) for cause in judgement.loss.causes]
        _close(symptoms, for_loss, losses, streams.discard_losses)
        self._learn(minima, validity, now)
        return self._report(judgement, measurement, now)

    def _directions(self, window: Window, minima: Minima, now: float) -> QueueDirections | None:
        """Return what IOAM says about the direction of each queue, or None without IOAM."""
        ioam, rows = self._sources.ioam, self._sources.rows
        if not rows:
            return None
        if now - self._inferred_at >= _INFER_EVERY_S and (before := self._baseline.fit):
            self._inferred_at, above_ms = now, (minima.rtt_ms - params.EMPTY_QUEUE_MS).tolist()
            if slow := [x for x, at in rows.items() if above_ms[at] > ioam.links[x].quiet_ms]:
                slow.sort(key=lambda link: -ioam.links[link].clock.uncertainty_ms(now))
                steady, finder = self._steady(minima, now), self._sources.for_delay.flows.finder
                infer_offsets(ioam, slow[:_MAX_INFERRED], steady, before, finder, now)
        return QueueDirections(rows, ioam, now, window, minima)

    def _steady(self, minima: Minima, now: float) -> set[int]:
        """Return the IOAM links that have no queue, and whose clock offsets are up to date."""
        sources, streams = self._sources, self._sources.for_delay.streams
        minima_ms = dict(zip(sources.rows, minima.rtt_ms[list(sources.rows.values())].tolist()))
        fresh_s = 3 * params.MIN_PROBES * streams.interval_s + streams.lag_s
        return sources.ioam.steady(minima_ms, now, fresh_s)

    def _show(self, judgement: Judgement, fit: Fit, lost: Sequence[Counts], now: float) -> None:
        """Pass a judgement through the hysteresis, and choose the flows for extra probes."""
        for_loss, for_delay = self._sources.for_loss, self._sources.for_delay
        streams, alarms, system = for_delay.streams, self._alarms, self._system
        arcs, excess = self.flows.graph.arc_count, judgement.excess

        def crossing(group: FlowGroup, probes: Floats) -> Floats:
            return np.asarray(group.flows.by_column @ probes)[:arcs]

        watched = crossing(for_loss, np.maximum.reduce([counts.sent for counts in lost]))
        window_s = for_loss.streams.loss_window_s
        wait_s = window_s * self._open_ties(judgement.loss.causes)
        alarms.show_delivery(judgement.delivery, wait_s, watched, now, window_s)

        open_ties = self._open_ties([queue.cause for queue in judgement.queues.found])
        if excess:
            open_ties[[arc for link in excess.awaited for arc in arcs_of(link)]] = True
        wait_s = streams.delay_window_s * open_ties
        if excess:  # Noise may be all that hides the direction, so wait for more probes.
            sure = alarms.delays.congested == Verdict.YES
            # If one direction is known to be congested, brief noise must not implicate the other.
            hidden_s = np.where(link_sums(sure), streams.delay_window_s, params.RECUR_S)
            wait_s = np.maximum(wait_s, excess.congested * per_arc(hidden_s * ~excess.alone))
        latest = streams.history.last_answered[system.independent]
        measured_at = per_arc(-row_maxima(system.round_trips, -latest))
        max_age_s = system.identified * streams.delay_window_s + _REPLAN_S + streams.lag_s
        watched = crossing(for_delay, judgement.queues.watched)
        alarms.show_delays(judgement.delays, wait_s, watched, measured_at, now, per_arc(max_age_s))

        # Minimum RTTs from different times prove nothing, but they show which links to probe more.
        unchecked_ms = system.round_trips @ fit.rtt_ms - alarms.delays.round_trip_ms[FORWARD]
        for_delay.priorities.note_minima(excess, alarms, unchecked_ms > self._threshold_ms)
        # A suspected queue gets extra probes only if it is large enough to become an alarm.
        queues = [q.cause for q in judgement.queues.found if q.wait_ms >= self._threshold_ms / 2]
        if for_delay is for_loss:
            for_delay.priorities.note_causes(queues, judgement.loss.causes)
        else:
            for_delay.priorities.note_causes(queues, ())
            for_loss.priorities.note_causes((), judgement.loss.causes)

    def _open_ties(self, causes: Sequence[Cause]) -> Flags:
        """Flag the arcs that are tied for a cause, where more probes could break the tie."""
        tied = np.zeros(self.flows.matrix.shape[1], bool)
        for cause in causes:
            tied[list(cause.columns)] |= not cause.inseparable
        return tied[: self.flows.graph.arc_count]

    def _learn(self, minima: Minima, validity: ValidityIntervals, now: float) -> None:
        """Offer the minimum RTTs that have been stable for a while to the baseline."""
        streams = self._sources.for_delay.streams
        round_s = self._probes * streams.interval_s
        stable_s = min(max(params.BASELINE_S, round_s), streams.delay_window_s)
        stable = streams.change_points.since(now) <= now - stable_s
        if now - self._learned_at >= stable_s and stable.any():
            self._learned_at = now
            # Under a queue, the true minimum may be as far below the fastest probe as the median is
            # above it.
            uncertainty_ms = np.where(minima.queued, minima.median_ms - minima.rtt_ms, 0)
            rtt_ms = np.where(stable, minima.rtt_ms, np.nan)
            fit = fit_flows(self._system, rtt_ms, minima.variance + uncertainty_ms**2, validity)
            if self._with_cycles:
                ioam, steady = self._sources.ioam, self._steady(minima, now)
                fit = fit_with_cycles(fit, self._with_cycles, ioam, steady, now)
            self._baseline.observe(fit)
            self._share_baseline()

    def _report(self, judgement: Judgement, measurement: Measurement, now: float) -> Report:
        alarms, graph, ioam = self._alarms, self.flows.graph, self._sources.ioam
        groups = wording.contradictions(self._sources.for_delay.flows, measurement)
        age_s = np.round(np.maximum(now - alarms.measured_at, 0), 3)
        switch_ms = ioam.switch_ms(graph.arc_count) if ioam.links else None
        links = wording.link_reports(graph, alarms.delays, alarms.delivery, age_s, switch_ms)
        notes = list(wording.notes(self.flows, judgement, groups))
        if unread := [link for link in ioam.links if link not in self._sources.rows]:
            notes += wording.ioam_notes(self._topology, unread, ioam)
        if not self._baseline.complete:
            what = "some links" if self._baseline.fit else "every link"
            notes.append(f"learning the baseline of {what}, which takes a few steady seconds")
        return Report(self._topology.name, "robust", True, links, groups, tuple(notes))


def _close(
    troubles: Sequence[tuple[Cause, Flags, float]],
    group: FlowGroup,
    window: Window,
    discard: Callable[[Indices, float], None],
) -> None:
    """Discard the probes from before a fault's end, so that they do not inflate later means.

    Each of `troubles` is a cause, the probes that were late or lost, and the share of probes that
    are late or lost by chance.
    """
    assert window.sent_at is not None
    troubles = [trouble for trouble in troubles if trouble[0].proven]
    crossing = [row_of(group.flows.by_column, cause.columns[0]) for cause, _, _ in troubles]
    met = np.bincount(np.concatenate([np.zeros(0, np.intp), *crossing]), minlength=len(group.flows))
    for (cause, affected, chance), flows in zip(troubles, crossing):
        own = window.of(flows[met[flows] == 1])
        if (end := ending(window.sent_at[own], affected[own], cause.share, chance)) is not None:
            discard(flows, end)
            group.streams.changed = True
