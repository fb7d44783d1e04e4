"""The judgement of a window of probes. A file of samples and the live detector both come here.

Three questions are kept apart. The *floor* is each flow's least delay, and linear algebra turns
floors into links. A *queue* is what probes wait above their floor, and *loss* is a count; both
are put on the few links that make the counts likeliest.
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
    """A window, its flows' floors, and their fit, which is of the flows at the positions `live`."""

    window: Window
    minima: Minima
    live: Indices
    fit: Fit
    directions: QueueDirections | None = None
    with_cycles: Fit | None = None
    """Where there are stamps: their directions, and for a file, the fit with their cycles."""
    common_mode: CommonModeDelay | None = None
    """For a stream, whose floors are not all from one time."""


@dataclass(frozen=True)
class Judgement:
    """The evidence on each arc, and the findings behind it."""

    delays: Delays
    delivery: Delivery
    excess: Excess | None
    queues: Queues
    loss: Located
    outage: Outage
    unplaced_ms: Floats
    """For each flow that is slower than its identified links account for, by how much."""


def late_from_ms(threshold_ms: float) -> float:
    """How far above its floor a probe is late.

    Half the threshold, so that a change too small to be noticed is too small to raise an alarm.
    """
    return threshold_ms / 2


class Judge:
    """Judges the delays of one set of flows, and the losses of another, which may be the same."""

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
        """`before` is the baseline, and `lost` counts lost probes in each view, longest first.

        `congested` and `lossy` are the arcs that the judgement before this one singled out.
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
        """Each flow's floor above its baseline, and the lifts that no link accounts for."""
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
    """The arcs with a raised floor. Where the direction is unknown, a link's two are one place."""
    arcs = np.flatnonzero(excess.congested).tolist()
    places = (arcs_of(link_of(arc)) if excess.undecided[arc] else [arc] for arc in arcs)
    return list(dict.fromkeys(map(tuple, places)))


def _loops(now: System, before: System) -> tuple[Indices, Sparse, Sparse, Sparse]:
    """The flows that both systems measure without their access links: as arcs, and in each."""
    loops = now.matrix[:, : now.graph.arc_count]
    entries, flows = (loops.data, loops.indices, loops.indptr), loops.shape[0]
    current, known_now = now.express(sparse.csr_array(entries, (flows, now.size)))
    old, known_before = before.express(sparse.csr_array(entries, (flows, before.size)))
    both = np.flatnonzero(known_now & known_before)
    return both, loops[both], current[both], old[both]
