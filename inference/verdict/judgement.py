"""Analyses one window of probes. The offline solver and the live detector both use this.

Three things are analysed separately. Each flow's minimum RTT goes through linear algebra to give
link delays. Delay above the minimum shows intermittent queues, and lost probes show loss. Those two
are each attributed to the few links that best explain their counts.
"""

from collections.abc import Sequence, Set
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from eldm.inference import parameters as params
from eldm.inference.arrays import Floats, Indices, Sparse, per_arc
from eldm.inference.ioam.directions import QueueDirections
from eldm.inference.linear.excess import Excess, find_excess
from eldm.inference.linear.fit import Fit
from eldm.inference.linear.flows import FlowSet
from eldm.inference.linear.minimum_rtt import Minima
from eldm.inference.linear.system import System
from eldm.inference.localization.causes import Located
from eldm.inference.localization.common_mode import CommonModeDelay
from eldm.inference.localization.loss import Outage, find_loss
from eldm.inference.localization.queues import Queues, find_queues
from eldm.inference.verdict.delays import DelayBuilder
from eldm.inference.verdict.delivery import delivery_evidence
from eldm.inference.verdict.evidence import Delays, Delivery
from eldm.inference.window import Counts, Window
from eldm.topologies.arcs import arcs_of, link_of


@dataclass(frozen=True)
class Measurement:
    """A window of probes, each flow's minimum RTT, and the fit of the flows at positions `live`."""

    window: Window
    minima: Minima
    live: Indices
    fit: Fit
    directions: QueueDirections | None = None
    with_cycles: Fit | None = None
    """For a file with IOAM traces, the fit extended by the cycles of its links."""
    common_mode: CommonModeDelay | None = None
    """Given only for a live stream, whose minimum RTTs are not all from the same time."""


@dataclass(frozen=True)
class Judgement:
    """The verdicts and figures of every arc, and the findings behind them."""

    delays: Delays
    delivery: Delivery
    excess: Excess | None
    queues: Queues
    loss: Located
    outage: Outage
    unplaced_ms: Floats
    """The unexplained excess of each flow that is slower than its identified links account for."""


def late_from_ms(threshold_ms: float) -> float:
    """Return how far above its flow's minimum RTT a probe must be to count as late.

    It is half the threshold, so a change too small to be noticed is also too small for an alarm.
    """
    return threshold_ms / 2


class Judge:
    """Analyses the delays of one set of flows, and the losses of another or of the same set."""

    def __init__(
        self,
        delay_flows: FlowSet,
        loss_flows: FlowSet,
        threshold_ms: float,
        thresholds: params.DecisionThresholds,
    ) -> None:
        self._flows, self._loss_flows = delay_flows, loss_flows
        self._threshold_ms, self._thresholds = threshold_ms, thresholds
        self._loops = lru_cache(maxsize=1)(_loops)

    def judge(
        self,
        now: Measurement,
        before: Fit | None,
        lost: Sequence[Counts],
        outage: Outage,
        congested: Set[int] = frozenset(),
        lossy: Set[int] = frozenset(),
    ) -> Judgement:
        """Return the verdicts and figures for one measurement.

        `before` is the baseline's fit. `lost` counts the lost probes in each subwindow, longest
        first. `congested` and `lossy` are the arcs that the previous judgement named with
        certainty.
        """
        flows, threshold_ms = self._flows, self._threshold_ms
        whole = now.with_cycles or now.fit
        builder = DelayBuilder(flows, now.minima, now.live, now.fit, threshold_ms)
        excess, standing = None, []
        shift_ms: Floats = np.full(len(flows), np.nan)
        unplaced_ms: Floats = np.zeros(0)
        if before is not None:
            shared = now.common_mode.of if now.common_mode else None
            ioam_bounds = now.directions.bounds if now.directions else None
            excess = find_excess(whole, before, flows.finder, threshold_ms, ioam_bounds, shared)
            builder.add_baseline(excess, before)
            standing = _standing(excess)
            shift_ms, unplaced_ms = self._shift(now, before, excess)
        late_ms = late_from_ms(threshold_ms)
        queues = find_queues(
            flows, now.window, now.minima, shift_ms, standing, late_ms, self._thresholds, congested
        )
        if now.directions:
            found = now.directions.split(queues.found, shift_ms, self._thresholds)
            queues = replace(queues, found=tuple(found))
        builder.add_queues(queues)

        loss = find_loss(self._loss_flows, lost, self._thresholds, lossy)
        delivery = delivery_evidence(self._loss_flows, lost[0], loss, outage)
        return Judgement(builder.finish(whole), delivery, excess, queues, loss, outage, unplaced_ms)

    def _shift(self, now: Measurement, before: Fit, excess: Excess) -> tuple[Floats, Floats]:
        """Return each flow's minimum RTT above its baseline, and the unexplained rises."""
        both, loops, current, old = self._loops(now.fit.system, before.system)
        values, variance = now.fit.evaluate(current)
        old_values, old_variance = before.evaluate(old)
        shift_ms = np.full(len(self._flows), np.nan)
        shift_ms[now.live[both]] = current @ now.fit.rtt_ms - old_values
        waiting = per_arc(now.fit.system.identified) & np.isnan(excess.high_ms)
        placed_ms = loops @ np.where(waiting, np.nan, np.nan_to_num(excess.high_ms))
        beyond_ms = values - old_values - placed_ms
        margin_ms = self._threshold_ms + params.SIGMAS * np.sqrt(variance + old_variance)
        return shift_ms, beyond_ms[beyond_ms > margin_ms]


def _standing(excess: Excess) -> list[tuple[int, ...]]:
    """Return the arcs with a standing queue. If the direction is unknown, both form one entry."""
    arcs = np.flatnonzero(excess.congested).tolist()
    places = (arcs_of(link_of(arc)) if excess.undecided[arc] else [arc] for arc in arcs)
    return list(dict.fromkeys(map(tuple, places)))


def _loops(now: System, before: System) -> tuple[Indices, Sparse, Sparse, Sparse]:
    """Find the flows whose loops, without access links, are identifiable in both systems.

    Returns their positions, their arcs, and their combinations in `now` and in `before`.
    """
    loops = now.matrix[:, : now.graph.arc_count]
    entries, flows = (loops.data, loops.indices, loops.indptr), loops.shape[0]
    current, known_now = now.express(sparse.csr_array(entries, (flows, now.size)))
    old, known_before = before.express(sparse.csr_array(entries, (flows, before.size)))
    both = np.flatnonzero(known_now & known_before)
    return both, loops[both], current[both], old[both]
