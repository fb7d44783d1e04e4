"""The live detector: from a stream of observations to a status for each direction.

    take    stamps become readings of links (sources.py), observations are stored, and a flow
            whose floor steps starts afresh (streams.py)
    judge   what still describes the present is judged as a file would be (judgement.py),
            joined with what was shown before (holding.py), and decided (evidence.py)
    doubt   the flows that would settle what is open get the spare probes (doubt.py)

It is pure. Time is an argument, in seconds, on the clock of the observations.
"""

import math
from collections.abc import Callable, Collection, Sequence

import numpy as np

from eldm.common.traces import Trace
from eldm.inference.arrays import Flags, Floats, Indices, row_maxima, row_of
from eldm.inference.ioam.clocks import EMPTY_MS
from eldm.inference.ioam.cycles import fit_with_cycles, lend_clocks, system_with
from eldm.inference.ioam.directions import Sides
from eldm.inference.linear.baseline import Baseline, QuietLoop, cycles_of
from eldm.inference.linear.fit import Blur, Spans, fit_flows
from eldm.inference.linear.flows import FlowSet
from eldm.inference.linear.minimum_rtt import Floors
from eldm.inference.localization.causes import Cause
from eldm.inference.localization.common_mode import Drift
from eldm.inference.online.access import AccessTrouble, AccessWatch
from eldm.inference.online.change_tests import ending
from eldm.inference.online.diagnostic import Demand, Pace
from eldm.inference.online.history import Observations
from eldm.inference.online.hysteresis import Shown
from eldm.inference.online.outages import find_outage
from eldm.inference.online.sources import Lane, Sources
from eldm.inference.parameters import DEFAULT_THRESHOLD_MS, LIVE, LOW_PROBES, RECUR_S, STRAY_LOSS
from eldm.inference.report import Report
from eldm.inference.verdict import wording
from eldm.inference.verdict.evidence import Sign
from eldm.inference.verdict.judgement import Judge, Judgement, Measurement, late_from_ms
from eldm.inference.window import Counts, Window
from eldm.planner.model import Flow
from eldm.topologies.model import Topology

_ROUTINE_S = 0.5
"""Between judgements while nothing is happening. It bounds how late a slow trouble is shown."""
_WAITING_S = 0.1
"""Between judgements while probes that would settle something are on their way."""
_REPLAN_S = 3.0
"""A link that no flow measures keeps its figures this long, in which a new plan can take over."""
_ACCESS_S = 3.0
"""A monitor's own loss is taken over this long, or over 20 probes."""
_BASELINE_S = 3.0
"""A floor that has held for this long, or for a round, may become the baseline."""
_LEND_EVERY_S, _MOST_LENT = 1.0, 32
"""Each congested link's clocks are checked against a cycle this often. Each is a search."""


class Detector:
    """Give it flows to `follow`, and observations to `take`. `judge` whenever it `is_due`."""

    def __init__(
        self,
        threshold_ms: float = DEFAULT_THRESHOLD_MS,
        probes: int = 20,
        known: tuple[QuietLoop, ...] = (),
    ) -> None:
        """A figure rests on about `probes` probes a flow, or more. `known` is a stored baseline."""
        self._threshold_ms, self._probes = threshold_ms, probes
        self._late_ms, self._access = late_from_ms(threshold_ms), AccessWatch(threshold_ms)
        self._topology = Topology("", (), ())
        self._sources, self._shown = Sources(probes, self._late_ms), Shown(0)
        self._baseline = Baseline(self._topology, [], threshold_ms, known)
        self._judged_at = self._learned_at = self._lent_at = -math.inf
        self.access_troubles: list[AccessTrouble] = []
        self._prepare()

    @property
    def flows(self) -> FlowSet:
        """An observation names its flow by its position here."""
        return self._sources.counted.flows

    @property
    def demand(self) -> Demand:
        """Which of those to probe, and how often. It is another object whenever that changes."""
        return self._sources.demand

    @property
    def baseline(self) -> tuple[QuietLoop, ...]:
        """What to store, and to give to the next detector."""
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
        fit, stamped = self._baseline.fit, self._sources.stamped
        stamped.set_baseline(fit.round_trips[0] if fit and stamped.links else None)

    def follow(
        self,
        topology: Topology,
        flows: Sequence[Flow],
        pace: Pace,
        now: float,
        reserve: Sequence[Flow] = (),
    ) -> None:
        """Move to another plan. Flows that stay keep their history, and links their alarms."""
        old_graph, self._topology, graph = self._topology.graph, topology, topology.graph
        self._sources.follow(graph, flows, reserve, pace, now)
        self._prepare()
        arc_of = {old_graph.hop(arc): arc for arc in range(old_graph.arc_count)}
        self._shown.move(
            np.array([arc_of.get(graph.hop(a), -1) for a in range(graph.arc_count)], np.intp)
        )
        self._judged_at = -math.inf

    def _prepare(self) -> None:
        """Whenever other flows are timed."""
        sources, timed = self._sources, self._sources.timed.flows
        self._all = np.arange(len(timed))
        self._system, self._with_cycles = timed.system(self._all), None
        if sources.rows:
            cycles = cycles_of(timed.graph, list(sources.rows))
            self._with_cycles = system_with(self._system, cycles)
        self._judge = Judge(timed, self.flows, self._threshold_ms, LIVE)
        self.baseline = self.baseline

    def start_afresh(self, known: tuple[QuietLoop, ...]) -> None:
        """Forget all delays, as for probes of another size. Then call `follow`."""
        self._sources = Sources(self._probes, self._late_ms)
        self._prepare()
        self.baseline = known

    def take(
        self, news: Observations, now: float, traces: Sequence[tuple[int, Trace]] = ()
    ) -> None:
        """Take in observations, and the stamps of tours."""
        self._sources.take(news, traces, now)

    def forget(self, flow_ids: Collection[str], now: float) -> None:
        """Disregard what these flows have found so far, as when their entries were missing."""
        self._sources.forget(flow_ids, now)

    def is_due(self, now: float) -> bool:
        """Whether a judgement now might say something new."""
        counted, timed, waited_s = self._sources.counted, self._sources.timed, now - self._judged_at
        if timed.streams.changed or counted.streams.changed or waited_s >= _ROUTINE_S:
            return True
        return waited_s >= _WAITING_S and (
            timed.doubts.are_open or counted.doubts.is_outage_likely(counted.streams)
        )

    @property
    def is_urgent(self) -> bool:
        """Whether a change of delay has been seen, and is not yet in a report."""
        timed = self._sources.timed
        return timed.streams.changed or timed.doubts.are_open

    @property
    def is_stirring(self) -> bool:
        """Whether that is so, or some flow's latest probes suggest that it soon will be."""
        streams = self._sources.timed.streams
        return self.is_urgent or bool(((streams.odd_run > 1) & ~streams.silent).any())

    def in_doubt(self) -> list[Flow]:
        """The flows that should get the spare probes."""
        return [self.flows.flows[at] for at in self._sources.in_doubt()]

    def last_answered(self) -> Floats:
        """For each flow, when its latest answered probe was sent."""
        return self._sources.counted.streams.history.last_answered

    def fewest_probes(self) -> float:
        """Of any flow that is always probed, since it has been followed."""
        counts = self._sources.counted.streams.history.count[self._sources.regular]
        return float(counts.min()) if len(counts) else math.inf

    def judge(self, now: float) -> Report:
        """The state of every direction."""
        if self._sources.adjust(now):
            self._prepare()
        sources, counted, timed = self._sources, self._sources.counted, self._sources.timed
        window, floors, spans = timed.streams.delays(now)
        blur = Blur(floors.blur, (floors.blur > 0) | (timed.streams.odd_lately > 1))
        fit = fit_flows(self._system, floors.rtt_ms, floors.variance, spans, blur)
        queued = np.flatnonzero(self._shown.delays.congested >= Sign.TIED).tolist()
        drift = Drift(
            self._system, timed.flows.visits, window, floors, spans, queued, self._threshold_ms
        )
        sides = self._sides(window, floors, now)
        measurement = Measurement(window, floors, self._all, fit, sides, drift=drift)

        streams, losses = counted.streams, counted.streams.losses(now)
        recent_s = max(_ACCESS_S, 4 * LOW_PROBES * streams.interval_s)
        trusted = ~self._access.unreliable(self.flows, losses, now, recent_s) & sources.awake
        # Nor must such losses be put on a link later, once the monitor has recovered.
        streams.discard_losses(np.flatnonzero(~trusted & (self.flows.visits > 1)), now)
        lost = np.isnan(losses.rtt_ms)
        views = [losses.counts([lost], view * trusted[losses.flow])[0] for view in losses.views]
        judgement = self._judge.judge(
            measurement,
            self._baseline.fit,
            views,
            find_outage(self.flows, streams, trusted, sources.awaits_witnesses),
            *self._shown.singled_out(),
        )
        self.access_troubles = self._access.troubles(timed.flows, window, judgement.loss, now)

        streams.changed, timed.streams.changed, self._judged_at = False, False, now
        self._show(judgement, measurement, views, now)
        timed.streams.stretches.noise = judgement.queues.noise
        wait_ms = window.rtt_ms - floors.rtt_ms[window.flow]
        queues = [q for q in judgement.queues.found if q.wait_ms >= self._late_ms]
        marks = [(q.cause, wait_ms > q.line_ms, q.chance) for q in queues]
        _close(marks, timed, window, timed.streams.stretches.discard)
        marks = [(cause, lost, STRAY_LOSS) for cause in judgement.loss.causes]
        _close(marks, counted, losses, streams.discard_losses)
        self._learn(measurement, spans, now)
        return self._report(judgement, measurement, now)

    def _sides(self, window: Window, floors: Floors, now: float) -> Sides | None:
        stamped, rows = self._sources.stamped, self._sources.rows
        if not rows:
            return None
        if now - self._lent_at >= _LEND_EVERY_S and (before := self._baseline.fit):
            self._lent_at, floors_ms = now, floors.rtt_ms.tolist()
            slow = [
                x for x, at in rows.items() if floors_ms[at] > stamped.links[x].quiet_ms + EMPTY_MS
            ]
            if slow:
                slow.sort(key=lambda link: -stamped.links[link].clock.doubt_ms(now))
                steady, finder = self._steady(floors, now), self._sources.timed.flows.finder
                lend_clocks(stamped, slow[:_MOST_LENT], steady, before, finder, now)
        return Sides(rows, lambda link: stamped.links[link].clock.doubt_ms(now), window, floors)

    def _steady(self, floors: Floors, now: float) -> set[int]:
        sources, streams = self._sources, self._sources.timed.streams
        floors_ms = dict(zip(sources.rows, floors.rtt_ms[list(sources.rows.values())].tolist()))
        fresh_s = 3 * LOW_PROBES * streams.interval_s + streams.lag_s
        return sources.stamped.steady(floors_ms, now, fresh_s)

    def _show(
        self, judgement: Judgement, now_is: Measurement, lost: Sequence[Counts], now: float
    ) -> None:
        counted, timed = self._sources.counted, self._sources.timed
        streams, shown, system = timed.streams, self._shown, self._system
        arcs, excess = self.flows.graph.arc_count, judgement.excess

        def crossing(lane: Lane, probes: Floats) -> Floats:
            return np.asarray(lane.flows.by_column @ probes)[:arcs]

        watched = crossing(counted, np.max([counts.sent for counts in lost], axis=0))
        window_s = counted.streams.loss_window_s
        wait_s = window_s * self._open_ties(judgement.loss.causes)
        shown.show_delivery(judgement.delivery, wait_s, watched, now, window_s)

        open_ties = self._open_ties([queue.cause for queue in judgement.queues.found])
        if excess:
            open_ties[[2 * link + side for link in excess.awaited for side in (0, 1)]] = True
        wait_s = streams.delay_window_s * open_ties
        if excess:  # noise may be all that hides a direction, if there is a loop to give it
            sure = shown.delays.congested == Sign.YES
            # And where one was known, a moment's noise does not put the other under suspicion.
            hidden_s = np.where(sure[::2] | sure[1::2], streams.delay_window_s, RECUR_S)
            wait_s = np.maximum(wait_s, excess.congested * np.repeat(hidden_s * ~excess.alone, 2))
        latest = streams.history.last_answered[system.independent]
        measured_at = np.repeat(-row_maxima(system.round_trips, -latest), 2)
        patience_s = (
            np.where(system.identified, streams.delay_window_s, 0) + _REPLAN_S + streams.lag_s
        )
        watched = crossing(timed, judgement.queues.watched)
        shown.show_delays(
            judgement.delays, wait_s, watched, measured_at, now, np.repeat(patience_s, 2)
        )

        # Floors of different times prove nothing, but they do show where to look.
        unchecked_ms = system.round_trips @ now_is.fit.rtt_ms - shown.delays.round_trip_ms[::2]
        timed.doubts.note_floors(excess, shown, unchecked_ms > self._threshold_ms)
        # A suspicion is worth probes while it might come to an alarm.
        queues = [q.cause for q in judgement.queues.found if q.wait_ms >= self._threshold_ms / 2]
        if timed is counted:
            timed.doubts.note_causes(queues, judgement.loss.causes)
        else:
            timed.doubts.note_causes(queues, ())
            counted.doubts.note_causes((), judgement.loss.causes)

    def _open_ties(self, causes: Sequence[Cause]) -> Flags:
        tied = np.zeros(self.flows.matrix.shape[1], bool)
        for cause in causes:
            tied[list(cause.columns)] |= not cause.inseparable
        return tied[: self.flows.graph.arc_count]

    def _learn(self, now_is: Measurement, spans: Spans, now: float) -> None:
        streams, floors = self._sources.timed.streams, now_is.floors
        ripe_s = min(max(_BASELINE_S, self._probes * streams.interval_s), streams.delay_window_s)
        ripe = streams.stretches.since(now) <= now - ripe_s
        if now - self._learned_at >= ripe_s and ripe.any():
            self._learned_at = now
            # Under a queue, the true floor may be as far below the least probe as most are above.
            doubt_ms = np.where(floors.queued, floors.median_ms - floors.rtt_ms, 0)
            rtt_ms, variance = np.where(ripe, floors.rtt_ms, np.nan), floors.variance + doubt_ms**2
            fit = fit_flows(self._system, rtt_ms, variance, spans)
            if self._with_cycles:
                stamped, steady = self._sources.stamped, self._steady(floors, now)
                fit = fit_with_cycles(fit, self._with_cycles, stamped, steady, now)
            self._baseline.observe(fit)
            self._share_baseline()

    def _report(self, judgement: Judgement, now_is: Measurement, now: float) -> Report:
        shown, graph, stamped = self._shown, self.flows.graph, self._sources.stamped
        groups = wording.contradictions(self._sources.timed.flows, now_is)
        age_s = np.round(np.maximum(now - shown.measured_at, 0), 3)
        switch_ms = stamped.switch_ms(graph.arc_count) if stamped.links else None
        links = wording.link_reports(graph, shown.delays, shown.delivery, age_s, switch_ms)
        notes = list(wording.notes(self.flows, judgement, groups))
        if unread := [link for link in stamped.links if link not in self._sources.rows]:
            notes += wording.stamp_notes(self._topology, unread, stamped.doubted())
        if not self._baseline.complete:
            what = "some links" if self._baseline.fit else "every link"
            notes.append(f"learning the baseline of {what}, which takes a few steady seconds")
        return Report(self._topology.name, "robust", True, links, groups, tuple(notes))


def _close(
    troubles: Sequence[tuple[Cause, Flags, float]],
    lane: Lane,
    window: Window,
    discard: Callable[[Indices, float], None],
) -> None:
    """Drop the probes of each trouble that has ended, so that it does not linger in means.

    Each comes with the probes that it may have marked, and the share that chance marks.
    """
    assert window.sent_at is not None
    troubles = [trouble for trouble in troubles if trouble[0].proven]
    crossing = [row_of(lane.flows.by_column, cause.columns[0]) for cause, _, _ in troubles]
    met = np.bincount(np.concatenate([np.zeros(0, np.intp), *crossing]), minlength=len(lane.flows))
    for (cause, marked, chance), flows in zip(troubles, crossing):
        own = window.of(flows[met[flows] == 1])
        if (end := ending(window.sent_at[own], marked[own], cause.share, chance)) is not None:
            discard(flows, end)
            lane.streams.changed = True
