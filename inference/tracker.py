"""Solving round after round, with a learned baseline and with loss counted over a window."""

from collections import deque
from dataclasses import replace

import numpy as np

from eldm.inference.arrays import Floats
from eldm.inference.baseline import WINDOW_ROUNDS, Baseline, QuietLoop
from eldm.inference.estimator import DEFAULT_THRESHOLD_MS, Estimator
from eldm.inference.report import Report
from eldm.inference.samples import Samples
from eldm.planner.model import Plan

LOSS_WINDOW_PROBES = 200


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
        self._counts: deque[Floats] = deque()
        self._outage = False

    def update(self, samples: Samples) -> Report:
        """Report on the latest round, and learn from it."""
        measurement = self._estimator.measure(samples)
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
        return replace(report, notes=notes, has_baseline=True)

    def _recent_counts(self, sent: Floats, received: Floats) -> tuple[Floats, Floats]:
        """Probes sent and received. An outage and the rounds at its edges are not a loss rate."""
        self._counts.append(np.array([sent, received]))
        while (len(self._counts) - 1) * max(sent.max(initial=0), 1) >= LOSS_WINDOW_PROBES:
            self._counts.popleft()
        outage = bool(((sent > 0) & (received == 0)).any())
        if outage != self._outage:
            self._counts.clear()
            self._outage = outage
            return sent, received if outage else np.where(received > 0, sent, 0)
        total = np.sum(self._counts, axis=0) * (sent > 0)
        silent = (sent > 0) & (received == 0)
        return np.where(silent, sent, total[0]), np.where(silent, 0, total[1])
