"""Keeps the live baseline: learns it from steady minimum RTTs, and moves it to accepted shifts.

IOAM links take their quiet round trips from the same baseline, and add their cycles to it.
"""

import math

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, link_sums, row_maxima, row_of
from eldm.inference.ioam.cycles import fit_with_cycles, infer_offsets, system_with
from eldm.inference.linear.baseline import Baseline, QuietLoop
from eldm.inference.linear.excess import Excess
from eldm.inference.linear.fit import Fit, ValidityIntervals, fit_flows
from eldm.inference.linear.loops import fundamental_cycles
from eldm.inference.linear.minimum_rtt import Minima
from eldm.inference.linear.system import System
from eldm.inference.online.shifts import Levels, PathChange
from eldm.inference.online.sources import Sources
from eldm.inference.verdict.judgement import Judgement
from eldm.inference.window import Window
from eldm.topologies.arcs import FORWARD
from eldm.topologies.model import Topology

_MAX_INFERRED = 32
"""The most congested links whose clock offsets are inferred at once. Each costs a path search."""


class Learner:
    """The baseline of one set of delay flows, whose linear system is `system`."""

    def __init__(
        self,
        topology: Topology,
        sources: Sources,
        system: System,
        threshold_ms: float,
        known: tuple[QuietLoop, ...],
        earlier: Baseline | None,
    ) -> None:
        self._sources, self._system, self._threshold_ms = sources, system, threshold_ms
        self._with_cycles, self._learned_at = None, -math.inf
        if len(sources.read_links):
            cycles = fundamental_cycles(system.graph, sources.read_links.tolist())
            self._with_cycles = system_with(system, cycles)
        self.baseline = Baseline(
            topology, self._with_cycles or system, threshold_ms, known, earlier
        )
        self._share()

    def _share(self) -> None:
        fit, ioam = self.baseline.fit, self._sources.ioam
        ioam.set_baseline(fit.round_trips[0] if fit and len(ioam.links) else None)

    def learn(
        self, excess: Excess | None, minima: Minima, validity: ValidityIntervals, now: float
    ) -> None:
        """Offer the minimum RTTs that have been stable for a while to the baseline."""
        streams = self._sources.for_delay.streams
        stable_s = min(max(params.BASELINE_S, streams.round_s), streams.delay_window_s)
        stable = streams.change_points.since(now) <= now - stable_s
        if now - self._learned_at < stable_s or not stable.any():
            return
        self._learned_at = now
        if not self.baseline.is_vague:  # a dip for an instant must not lower the baseline
            stable &= validity.until - validity.since >= params.STEP_S / 2
        elif minima.queued.any():  # few probes show the minimum
            minima = streams.minima(streams.window_since_step(streams.recent_s, now))
        rtt_ms = np.where(stable, minima.rtt_ms, np.nan)
        fit = fit_flows(self._system, rtt_ms, minima.variance, validity)
        if self._with_cycles:
            ioam, steady = self._sources.ioam, self._steady(minima, now)
            fit = fit_with_cycles(fit, self._with_cycles, ioam, steady, now)
        self.baseline.observe(fit, excess)
        self._share()

    def levels(self, judgement: Judgement, fit: Fit, before: Fit, losses: Window) -> Levels:
        """Return what a judgement shows of each link's minimum delay, for telling shifts."""
        assert losses.sent_at is not None
        flows, group = self._sources.for_loss.flows, self._sources.for_delay
        arcs, (min_ms, variance) = flows.graph.arc_count, fit.round_trips
        lost_at = np.full(flows.matrix.shape[1], -np.inf)
        for cause in (x for x in judgement.loss.causes if x.evidence >= params.LIVE.isolation):
            own = losses.of(row_of(flows.by_column, cause.columns[0])) & np.isnan(losses.rtt_ms)
            lost_at[list(cause.columns)] = losses.sent_at[own].max(initial=-np.inf)
        usual_ms = -row_maxima(group.flows.by_column, -group.streams.usual_ms, 0)
        is_often_late = link_sums(usual_ms[:arcs] >= self._threshold_ms)
        return Levels(
            min_ms=min_ms,
            margin_ms=params.SIGMAS * np.sqrt(variance),
            baseline_ms=before.round_trips[0][: len(min_ms)],
            varies=(judgement.delays.is_queue[FORWARD] > 0) & is_often_late,
            lost_at=lost_at[:arcs].reshape(-1, 2).max(axis=1),
        )

    def accept(self, links: Flags, fit: Fit, excess: Excess) -> None:
        """Make the present minimum round trips of these links their baseline."""
        self.baseline.accept(links, fit, excess)
        self._share()

    def changes_from(self, before: Fit | None) -> list[PathChange]:
        """Return the links whose baseline has moved by the threshold since it was `before`.

        A baseline that was vague has not moved: it has only been measured better.
        """
        if before is None or (after := self.baseline.fit) is before or after is None:
            return []
        links = self._system.graph.hops[FORWARD]
        old_ms, variance = (x[: len(links)] for x in before.round_trips)
        new_ms = after.round_trips[0][: len(links)]
        least_ms = np.maximum(self._threshold_ms, params.SIGMAS * np.sqrt(variance))
        moved = np.flatnonzero(np.abs(new_ms - old_ms) >= least_ms).tolist()
        return [PathChange(links[x], float(old_ms[x]), float(new_ms[x])) for x in moved]

    def infer_offsets(self, minima: Minima, before: Fit, now: float) -> None:
        """Set the clock offsets of congested IOAM links from the baseline's cycles."""
        ioam, links = self._sources.ioam, self._sources.read_links
        above_ms = minima.rtt_ms[self._sources.rows[links]] - ioam.empty_ms
        if len(slow := links[above_ms > ioam.quiet_ms[links]]):
            slow = slow[np.argsort(-ioam.clocks.uncertainty_ms(slow, now), kind="stable")]
            steady, finder = self._steady(minima, now), self._sources.for_delay.flows.finder
            infer_offsets(ioam, slow[:_MAX_INFERRED].tolist(), steady, before, finder, now)

    def _steady(self, minima: Minima, now: float) -> Flags:
        """Flag the IOAM links that have no queue, and whose clock offsets are up to date."""
        sources, streams = self._sources, self._sources.for_delay.streams
        minima_ms = minima.rtt_ms[sources.rows[sources.read_links]]
        fresh_s = 3 * params.MIN_PROBES * streams.interval_s + streams.lag_s
        return sources.ioam.steady(sources.read_links, minima_ms, now, fresh_s)
