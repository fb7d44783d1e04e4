"""The live detector: from a stream of observations to a status for each direction.

    take    observations are stored, and a flow whose floor steps starts afresh (streams.py)
    judge   what still describes the present is judged as a file would be (judgement.py),
            joined with what was shown before (holding.py), and decided (evidence.py)
    doubt   the flows that would settle what is open get the spare probes (doubt.py)

It is pure. Time is an argument, in seconds, on the clock of the observations.
"""

import math
from collections.abc import Callable, Collection, Sequence

import numpy as np

from eldm.inference import wording
from eldm.inference.access import AccessTrouble, AccessWatch
from eldm.inference.arrays import Flags, Floats, Indices, row_maxima, row_of
from eldm.inference.baseline import Baseline, QuietLoop
from eldm.inference.changes import ending
from eldm.inference.doubt import Doubts
from eldm.inference.fit import Blur, Spans, fit_flows
from eldm.inference.flows import FlowSet
from eldm.inference.history import Observations
from eldm.inference.holding import Shown
from eldm.inference.judgement import Judge, Judgement, Measurement, late_from_ms
from eldm.inference.locating import Cause
from eldm.inference.outages import find_outage
from eldm.inference.report import Report
from eldm.inference.streams import Streams
from eldm.inference.tuning import DEFAULT_THRESHOLD_MS, LIVE, LOW_PROBES, RECUR_S, STRAY_LOSS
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
        self.flows = FlowSet(self._topology.graph, ())
        """An observation names its flow by its position here."""
        self._streams, self._shown = (
            Streams(self.flows.visits, 1, probes, self._late_ms, 0),
            Shown(0),
        )
        self._doubts = Doubts(self.flows, self.flows.system(np.zeros(0, np.intp)))
        self._baseline = Baseline(self._topology, [], threshold_ms, known)
        self._judged_at = self._learned_at = -math.inf
        self.access_troubles: list[AccessTrouble] = []

    @property
    def baseline(self) -> tuple[QuietLoop, ...]:
        """What to store, and to give to the next detector."""
        return self._baseline.known

    @baseline.setter
    def baseline(self, known: tuple[QuietLoop, ...]) -> None:
        arcs = self._topology.graph.arcs
        loops = [[column for column in walk if column < arcs] for walk in self.flows.walks]
        loops = [loop for loop in loops if loop]
        self._baseline = Baseline(self._topology, loops, self._threshold_ms, known)
        self._learned_at = -math.inf

    def follow(
        self,
        topology: Topology,
        flows: Sequence[Flow],
        interval_s: float,
        now: float,
        timeout_s: float = 0,
    ) -> None:
        """Move to another plan. Flows that stay keep their history, and links their alarms.

        `timeout_s` is for how long a lost probe may keep back later ones, if that is fixed.
        """
        old_graph, old_flows, old_streams = self._topology.graph, self.flows, self._streams
        self._topology, graph = topology, topology.graph
        self.flows = FlowSet(graph, flows)
        self._all = np.arange(len(self.flows))
        self._system = self.flows.system(self._all)
        self._judge = Judge(self.flows, self._threshold_ms, LIVE)
        self._doubts = Doubts(self.flows, self._system)
        self.baseline = self.baseline

        was = {flow: at for at, flow in enumerate(old_flows.flows)}
        theirs = np.array([was.get(flow, -1) for flow in self.flows.flows], np.intp)
        self._streams = Streams(self.flows.visits, interval_s, self._probes, self._late_ms, now)
        self._streams.least_lag_s = timeout_s
        self._streams.adopt(self._all[theirs >= 0], old_streams, theirs[theirs >= 0])
        arc_of = {old_graph.hop(arc): arc for arc in range(old_graph.arcs)}
        self._shown.move(
            np.array([arc_of.get(graph.hop(a), -1) for a in range(graph.arcs)], np.intp)
        )
        self._judged_at = -math.inf

    def take(self, news: Observations) -> None:
        """Take in observations."""
        self._streams.take(news)

    def forget(self, flow_ids: Collection[str], now: float) -> None:
        """Disregard what these flows have found so far, as when their entries were missing."""
        position = self.flows.position
        flows = np.array([position[flow] for flow in flow_ids if flow in position], np.intp)
        self._streams.forget(flows, now)

    def is_due(self, now: float) -> bool:
        """Whether a judgement now might say something new."""
        streams, waited_s = self._streams, now - self._judged_at
        if streams.changed or waited_s >= _ROUTINE_S:
            return True
        return waited_s >= _WAITING_S and (
            self._doubts.are_open or self._doubts.is_outage_likely(streams)
        )

    @property
    def is_urgent(self) -> bool:
        """Whether a change of delay has been seen, and is not yet in a report."""
        return self._streams.changed or self._doubts.are_open

    def in_doubt(self) -> list[Flow]:
        """The flows that should get the spare probes."""
        return [self.flows.flows[at] for at in self._doubts.flows(self._streams)]

    def last_answered(self) -> Floats:
        """For each flow, when its latest answered probe was sent."""
        return self._streams.history.last_answered

    def fewest_probes(self) -> float:
        """Of any flow, since it has been followed."""
        return float(self._streams.history.count.min()) if len(self.flows) else math.inf

    def judge(self, now: float) -> Report:
        """The state of every direction."""
        streams, flows = self._streams, self.flows
        window, floors, spans = streams.delays(now)
        blur = Blur(floors.blur, (floors.blur > 0) | (streams.odd_lately > 1))
        fit = fit_flows(self._system, floors.rtt_ms, floors.variance, spans, blur)
        measurement = Measurement(window, floors, self._all, fit)

        losses = streams.losses(now)
        recent_s = max(_ACCESS_S, 4 * LOW_PROBES * streams.interval_s)
        trusted = ~self._access.unreliable(flows, losses, now, recent_s)
        # Nor must such losses be put on a link later, once the monitor has recovered.
        streams.discard_losses(np.flatnonzero(~trusted & (flows.visits > 1)), now)
        lost = np.isnan(losses.rtt_ms)
        views = [losses.counts([lost], view * trusted[losses.flow])[0] for view in losses.views]
        judgement = self._judge.judge(
            measurement,
            self._baseline.fit,
            views,
            find_outage(flows, streams, trusted),
            *self._shown.singled_out(),
        )
        self.access_troubles = self._access.troubles(flows, window, judgement.loss, now)

        streams.changed, self._judged_at = False, now
        self._show(judgement, measurement, views, now)
        streams.stretches.noise = judgement.queues.noise
        wait_ms = window.rtt_ms - floors.rtt_ms[window.flow]
        queues = [q for q in judgement.queues.found if q.wait_ms >= self._late_ms]
        marks = [(q.cause, wait_ms > q.line_ms, q.chance) for q in queues]
        self._close(marks, window, streams.stretches.discard)
        marks = [(cause, lost, STRAY_LOSS) for cause in judgement.loss.causes]
        self._close(marks, losses, streams.discard_losses)
        self._learn(measurement, spans, now)
        return self._report(judgement, measurement, now)

    def _show(
        self, judgement: Judgement, now_is: Measurement, lost: Sequence[Counts], now: float
    ) -> None:
        streams, shown, system = self._streams, self._shown, self._system
        arcs, excess = self.flows.graph.arcs, judgement.excess

        def crossing(probes: Floats) -> Floats:
            return np.asarray(self.flows.by_column @ probes)[:arcs]

        watched = crossing(np.max([counts.sent for counts in lost], axis=0))
        wait_s = streams.loss_window_s * self._open_ties(judgement.loss.causes)
        shown.show_delivery(judgement.delivery, wait_s, watched, now, streams.loss_window_s)

        open_ties = self._open_ties([queue.cause for queue in judgement.queues.found])
        if excess:
            open_ties[[2 * link + side for link in excess.awaited for side in (0, 1)]] = True
        wait_s = streams.delay_window_s * open_ties
        if excess:  # noise may be all that hides a direction, if there is a loop to give it
            wait_s = np.maximum(wait_s, RECUR_S * (excess.congested & np.repeat(~excess.alone, 2)))
        latest = streams.history.last_answered[system.independent]
        measured_at = np.repeat(-row_maxima(system.round_trips, -latest), 2)
        patience_s = (
            np.where(system.identified, streams.delay_window_s, 0) + _REPLAN_S + streams.lag_s
        )
        watched = crossing(judgement.queues.watched)
        shown.show_delays(
            judgement.delays, wait_s, watched, measured_at, now, np.repeat(patience_s, 2)
        )

        # Floors of different times prove nothing, but they do show where to look.
        unchecked_ms = system.round_trips @ now_is.fit.rtt_ms - shown.delays.round_trip_ms[::2]
        self._doubts.note(judgement, shown, unchecked_ms > self._threshold_ms, self._threshold_ms)

    def _open_ties(self, causes: Sequence[Cause]) -> Flags:
        tied = np.zeros(self.flows.matrix.shape[1], bool)
        tied[[column for cause in causes if not cause.inseparable for column in cause.columns]] = (
            True
        )
        return tied[: self.flows.graph.arcs]

    def _close(
        self,
        troubles: Sequence[tuple[Cause, Flags, float]],
        window: Window,
        discard: Callable[[Indices, float], None],
    ) -> None:
        """Drop the probes of each trouble that has ended, so that it does not linger in means.

        Each comes with the probes that it may have marked, and the share that chance marks.
        """
        assert window.sent_at is not None
        troubles = [trouble for trouble in troubles if trouble[0].proven]
        crossing = [row_of(self.flows.by_column, cause.columns[0]) for cause, _, _ in troubles]
        met = np.bincount(np.concatenate([self._all[:0], *crossing]), minlength=len(self.flows))
        for (cause, marked, chance), flows in zip(troubles, crossing):
            own = window.of(flows[met[flows] == 1])
            if (end := ending(window.sent_at[own], marked[own], cause.share, chance)) is not None:
                discard(flows, end)
                self._streams.changed = True

    def _learn(self, now_is: Measurement, spans: Spans, now: float) -> None:
        streams, floors = self._streams, now_is.floors
        ripe_s = min(max(_BASELINE_S, self._probes * streams.interval_s), streams.delay_window_s)
        ripe = streams.stretches.since(now) <= now - ripe_s
        if now - self._learned_at >= ripe_s and ripe.any():
            self._learned_at = now
            # Under a queue, the true floor may be as far below the least probe as most are above.
            doubt_ms = np.where(floors.queued, floors.median_ms - floors.rtt_ms, 0)
            rtt_ms, variance = np.where(ripe, floors.rtt_ms, np.nan), floors.variance + doubt_ms**2
            self._baseline.observe(fit_flows(self._system, rtt_ms, variance, spans))

    def _report(self, judgement: Judgement, now_is: Measurement, now: float) -> Report:
        shown, groups = self._shown, wording.contradictions(self.flows, now_is)
        age_s = np.round(np.maximum(now - shown.measured_at, 0), 3)
        links = wording.link_reports(self.flows.graph, shown.delays, shown.delivery, age_s)
        notes = list(wording.notes(self.flows, judgement, groups))
        if not self._baseline.complete:
            what = "some links" if self._baseline.fit else "every link"
            notes.append(f"learning the baseline of {what}, which takes a few steady seconds")
        return Report(self._topology.name, "robust", True, links, groups, tuple(notes))
