"""Solving round after round, with a learned baseline and with loss counted over a window."""

from collections import deque
from dataclasses import replace

import numpy as np

from eldm.inference.arrays import SIGMAS, Floats
from eldm.inference.baseline import WINDOW_ROUNDS, Baseline, QuietLoop
from eldm.inference.estimator import DEFAULT_THRESHOLD_MS, Estimator
from eldm.inference.report import LinkReport, Report
from eldm.inference.samples import Samples
from eldm.inference.verdicts import LOSSY_FROM, TOO_NOISY
from eldm.planner.model import Plan

LOSS_WINDOW_PROBES = 200

_EDGE_PROBES = 2
_SLIGHT_THRESHOLDS = 4
_ROUNDS_TO_CONFIRM = 3


class Tracker:
    """Follows one plan. Hand `baseline.known` to the tracker of the next plan."""

    def __init__(
        self,
        plan: Plan,
        threshold_ms: float = DEFAULT_THRESHOLD_MS,
        known: tuple[QuietLoop, ...] = (),
    ) -> None:
        self._estimator = Estimator(plan, threshold_ms=threshold_ms)
        graph = plan.topology.graph
        loops = sorted((flow.arcs(graph) for flow in plan.flows if flow.ports), key=len)
        self.baseline = Baseline(plan.topology, loops, threshold_ms, known)
        self._slight_ms = _SLIGHT_THRESHOLDS * threshold_ms
        self._streaks: dict[int, int] = {}
        self._shown: dict[int, LinkReport] = {}
        self._counts: deque[Floats] = deque()

    def update(self, samples: Samples) -> Report:
        """Report on the latest round, and learn from it."""
        measurement = self._estimator.measure(_without_outage_edges(samples))
        statistics = measurement.statistics
        counts = self._recent_counts(statistics.sent, statistics.received)
        report = self._estimator.report(measurement, self.baseline.fit, counts)
        notes = report.notes
        if not self.baseline.complete:
            what = "some links" if self.baseline.fit else "every link"
            notes += (
                f"learning the baseline of {what}, which takes {WINDOW_ROUNDS} steady rounds",
            )
        self.baseline.observe(measurement.fit)
        return replace(report, links=self._steadied(report.links), notes=notes, has_baseline=True)

    def _steadied(self, links: tuple[LinkReport, ...]) -> tuple[LinkReport, ...]:
        """Months of rounds hold flukes, so earlier ones have a say.

        Congestion that barely clears the noise must last, and one noisy round ends none.
        """
        shown = list(links)
        congested = [arc for arc, link in enumerate(links) if link.status == "congested"]
        self._streaks = {arc >> 1: self._streaks.get(arc >> 1, 0) + 1 for arc in congested}
        for arc in congested:
            link = links[arc]
            most_ms = max(link.excess_high_ms or 0, links[arc ^ 1].excess_high_ms or 0)
            slight = most_ms - 2 * SIGMAS * (link.stderr_ms or 0) < self._slight_ms
            new = arc not in self._shown and self._streaks[arc >> 1] < _ROUNDS_TO_CONFIRM
            if slight and new:
                status = "lossy" if (link.loss or 0) >= LOSSY_FROM else "ok"
                note = "slower in this round; congested if that lasts"
                shown[arc] = replace(link, status=status, ambiguous=False, note=note)
        kept = {arc: shown[arc] for arc in congested if shown[arc] is links[arc]}
        for arc, earlier in self._shown.items():
            if links[arc].status == "ok" and links[arc].note == TOO_NOISY:
                shown[arc] = replace(links[arc], status="congested", ambiguous=earlier.ambiguous)
                self._streaks[arc >> 1] = _ROUNDS_TO_CONFIRM
        self._shown = kept
        return tuple(shown)

    def _recent_counts(self, sent: Floats, received: Floats) -> tuple[Floats, Floats]:
        """Probes sent and received over the window. A silent round is an outage, and not loss."""
        silent = (sent > 0) & (received == 0)
        self._counts.append(np.array([sent, received]) * ~silent)
        while (len(self._counts) - 1) * max(sent.max(initial=0), 1) >= LOSS_WINDOW_PROBES:
            self._counts.popleft()
        total = np.sum(self._counts, axis=0) * (received > 0)
        return np.where(silent, sent, total[0]), total[1]


def _without_outage_edges(samples: Samples) -> Samples:
    """Probes lost in one run, at the start or end of a round, mark a link failing or returning.

    Counted as loss they would blame some link for ten rounds. And if the change came during the
    first or last sweep, only some of its flows are silent, which would blame the wrong link.
    """
    lossy = {flow: times for flow, times in samples.rtt_ms.items() if None in times}
    cores = {}
    for flow, times in lossy.items():
        answered = [position for position, time in enumerate(times) if time is not None]
        if answered and len(answered) == answered[-1] - answered[0] + 1:
            cores[flow] = times[answered[0] : answered[-1] + 1]
    silent = sum(not any(time is not None for time in times) for times in lossy.values())
    nothing_else = len(cores) + silent == len(lossy)

    rtt_ms = dict(samples.rtt_ms)
    for flow, core in cores.items():
        if silent and len(core) <= _EDGE_PROBES:
            rtt_ms[flow] = [None] * len(lossy[flow])
        elif nothing_else or len(lossy[flow]) - len(core) > 2 * _EDGE_PROBES:
            rtt_ms[flow] = core
    return Samples(rtt_ms)
