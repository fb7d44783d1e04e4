"""Analyses one window of probes. The offline solver and the live detector both use this.

Each flow's mean RTT goes through linear algebra to give every link's mean delay. Its minimum RTT
gives a quicker estimate. Delay above the minimum shows intermittent queues, and lost probes show
loss. Those two are each attributed to the few links that best explain their counts.
"""

import operator
from collections.abc import Set
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import (
    Flags,
    Floats,
    Indices,
    Sparse,
    flags_at,
    link_sums,
    per_arc,
    row_maxima,
)
from eldm.inference.blocks import Blocks
from eldm.inference.ioam.directions import QueueDirections
from eldm.inference.linear.excess import Excess, find_excess
from eldm.inference.linear.fit import Fit
from eldm.inference.linear.flows import FlowSet
from eldm.inference.linear.means import MeanDelays, MeanEstimator
from eldm.inference.linear.minimum_rtt import Minima
from eldm.inference.linear.system import System
from eldm.inference.localization.causes import Located
from eldm.inference.localization.loss import LossCounts, Outage, find_loss
from eldm.inference.localization.queues import Queues, find_queues
from eldm.inference.settings import AlarmSettings
from eldm.inference.verdict.combining import Support, combine
from eldm.inference.verdict.delays import DelayBuilder, with_one_way_delays
from eldm.inference.verdict.delivery import delivery_evidence
from eldm.inference.verdict.evidence import Delays, Delivery
from eldm.inference.window import Window
from eldm.topologies.arcs import arcs_of, link_of


@dataclass(frozen=True)
class Period:
    """The times of a live window."""

    since: Floats
    """For each flow, when the window begins."""
    changed_at: Floats
    """For each flow, when its minimum RTT last stepped, or its earlier probes were discarded."""
    until: float


@dataclass(frozen=True)
class Measurement:
    """A window of probes, each flow's minimum RTT, and the fit of the flows at positions `live`."""

    window: Window
    minima: Minima
    live: Indices
    fit: Fit
    blocks: tuple[Blocks, Blocks | None]
    """The sums of every flow's RTTs, and of its queueing asymmetries if IOAM gives any."""
    directions: QueueDirections | None = None
    with_cycles: Fit | None = None
    """For a file with IOAM traces, the fit extended by the cycles of its links."""
    period: Period | None = None
    """When the probes were sent. A file does not say."""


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


class Judge:
    """Analyses the delays of one set of flows, and the losses of another or of the same set."""

    def __init__(
        self,
        delay_flows: FlowSet,
        loss_flows: FlowSet,
        settings: AlarmSettings,
        thresholds: params.DecisionThresholds,
    ) -> None:
        self._flows, self._loss_flows = delay_flows, loss_flows
        self._settings, self._thresholds = settings, thresholds
        self._threshold_ms = settings.threshold_ms
        self._estimator = lru_cache(maxsize=1)(MeanEstimator)
        self._last_means: tuple[tuple[object, ...], MeanDelays] | None = None
        self._loops = lru_cache(maxsize=1)(_loops)

    def judge(
        self,
        now: Measurement,
        before: Fit | None,
        lost: LossCounts,
        outage: Outage,
        congested: Set[int] = frozenset(),
        lossy: Set[int] = frozenset(),
        alarmed: Set[int] = frozenset(),
    ) -> Judgement:
        """Return the verdicts and figures for one measurement.

        `before` is the baseline's fit. `congested` and `lossy` are the arcs that the previous
        judgement named with certainty. `alarmed` has all that it showed as congested, ambiguous
        ones too.
        """
        flows, threshold_ms = self._flows, self._threshold_ms
        whole = now.with_cycles or now.fit
        builder = DelayBuilder(flows, now.minima, now.live, now.fit, threshold_ms)
        excess, standing = None, []
        shift_ms: Floats = np.full(len(flows), np.nan)
        unplaced_ms: Floats = np.zeros(0)
        if before is not None:
            ioam_bounds = now.directions.bounds if now.directions else None
            excess = find_excess(whole, before, flows.finder, threshold_ms, ioam_bounds)
            builder.add_baseline(excess, before)
            standing = _standing(excess)
            shift_ms, unplaced_ms = self._shift(now, before, excess)

        queues = find_queues(
            flows,
            now.window,
            now.minima,
            shift_ms,
            standing,
            self._settings,
            self._thresholds,
            congested,
        )
        if now.directions:
            found = now.directions.split(queues.found, shift_ms, congested)
            queues = replace(queues, found=tuple(found))
        builder.add_queues(queues)
        explained = (now.minima.answered > 0) & ~queues.unexplained
        uncleared = (flows.by_column @ explained == 0)[: flows.graph.arc_count]
        sigmas = np.where(link_sums(uncleared), params.PLACING_SIGMAS, params.SIGMAS)
        sigmas[[link_of(arc) for arc in alarmed]] = params.BOUND_SIGMAS  # to keep an alarm
        quick, means = builder.finish(), self._means(now, before, sigmas)
        if now.period:
            quick.window_s[:] = per_arc(now.period.until - _worst(now, now.period.since))
        delays = combine(
            quick, means, self._support(now, before, means, queues, uncleared), threshold_ms
        )
        delays = with_one_way_delays(delays, builder.quiet_asymmetry_ms(whole))

        loss = find_loss(
            self._loss_flows, lost, self._settings.background_loss, self._thresholds, lossy
        )
        delivery = delivery_evidence(
            self._loss_flows, lost, loss, outage, self._settings.loss_threshold
        )
        return Judgement(delays, delivery, excess, queues, loss, outage, unplaced_ms)

    def _means(self, now: Measurement, before: Fit | None, sigmas: Floats) -> MeanDelays:
        """Estimate the mean delays, unless the last estimate was made from the same blocks."""
        (blocks, by_flow), system = now.blocks, now.fit.system
        inputs = blocks, before, system
        if self._last_means is None or not all(map(operator.is_, inputs, self._last_means[0])):
            asymmetries = None
            if by_flow and now.directions:
                asymmetries = now.directions.asymmetries(by_flow)

            # A flow that contradicts the others, and has no queue to explain that, gives no mean.
            wrong = flags_at(
                [at for group in now.fit.contradictions for at in group], len(now.live)
            )
            chosen = np.where(wrong & ~now.minima.queued[now.live], -1, now.live)[
                system.independent
            ]
            rows, estimator = blocks.rows(chosen), self._estimator(system, self._threshold_ms)
            self._last_means = (
                inputs,
                estimator.estimate(rows, now.fit, before, sigmas, asymmetries),
            )
        return self._last_means[1]

    def _support(
        self,
        now: Measurement,
        before: Fit | None,
        means: MeanDelays,
        queues: Queues,
        uncleared: Flags,
    ) -> Support:
        """Find how well the flows support each link's mean, and its quicker estimate."""
        by_arc, links = self._flows.by_column, self._flows.graph.link_count
        is_heard = _worst(now, np.isnan(now.minima.rtt_ms) * 1.0) == 0
        is_current = np.ones(links, bool)
        if now.period:
            began_at = now.blocks[0].ends_at - means.round_trips.window_s
            is_current = _worst(now, now.period.changed_at) <= began_at
        least_ms = -row_maxima(
            by_arc, -np.nan_to_num(queues.unplaced_ms, nan=np.inf, posinf=np.inf)
        )
        return Support(
            has_baseline=~np.isnan(before.round_trips[0][:links])
            if before
            else np.zeros(links, bool),
            has_mean=is_heard & ~np.isnan(means.excess.change_ms),
            is_current=is_current,
            is_noisy=_worst(now, np.nan_to_num(queues.late_share)) >= params.BUSY_SHARE,
            uncleared=uncleared,
            unplaced_ms=np.nan_to_num(least_ms[: 2 * links], posinf=0),
        )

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


def _worst(now: Measurement, by_flow: Floats) -> Floats:
    """Return, for each link, the largest value among the flows that give its round trip."""
    system = now.fit.system
    return row_maxima(system.round_trips, by_flow[now.live[system.independent]])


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
    (current, known_now), (old, known_before) = now.express(loops), before.express(loops)
    both = np.flatnonzero(known_now & known_before)
    return both, loops[both], current[both], old[both]
