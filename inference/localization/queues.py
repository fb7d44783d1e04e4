"""Intermittent queues: finds a few from counts of late probes, and tests that they fit the probes.

A queue is located from counts, because a single spike cannot sway a count. Its size is then
estimated from means, because means add up along a path, and medians and percentiles do not. The
search assumes that queues are few. So a queue is kept only if the flows over it, and those that
lead to it, have the mean delays that the answer predicts.
"""

from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, replace

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, ratio, weighted_mean
from eldm.inference.linear.flows import FlowSet
from eldm.inference.linear.minimum_rtt import Minima
from eldm.inference.localization.causes import Cause, Located, Symptom, locate
from eldm.inference.rates import Counts
from eldm.inference.settings import AlarmSettings
from eldm.inference.window import Window

_MAX_QUEUES = 128
"""The most queues that are sized, the clearest first. The flows over any others are unexplained."""


@dataclass(frozen=True)
class Queue:
    """A cause of late probes, and its delay above the baseline, or else above the minimum RTT."""

    cause: Cause
    cutoff_ms: float
    """The delay from which a probe was counted as late."""
    mean_ms: float
    stderr_ms: float
    wait_ms: float
    """The part of the mean that is above the present minimum RTT."""
    p95_ms: float
    deviation_ms: float
    """This and `p95_ms` are NaN unless enough probes cross this queue and no other."""
    stall_share: float = 0.0
    """The share of `wait_ms` that is due to one stall, and so does not count towards an alarm."""


@dataclass(frozen=True)
class Queues:
    """The queues found in one window. The arrays have an entry for each flow."""

    found: tuple[Queue, ...]
    late_share: Floats
    unexplained: Flags
    """Whether the flow has queueing delay that the proven queues do not account for."""
    unplaced_ms: Floats
    """An upper bound on the flow's mean queueing delay outside the proven queues."""
    watched: Floats
    """How many of the flow's probes can rule out a queue. None can if the flow is unexplained."""


def find_queues(
    flows: FlowSet,
    window: Window,
    minima: Minima,
    shift_ms: Floats,
    standing: Sequence[tuple[int, ...]],
    settings: AlarmSettings,
    thresholds: params.DecisionThresholds,
    known: Set[int],
) -> Queues:
    """Locate the intermittent queues in a window, estimate their sizes, and test their fit.

    `shift_ms` is each flow's minimum RTT minus its baseline. `standing` has the arcs whose minimum
    delay has risen, and `known` those that the previous judgement found congested.
    """
    waits, late_ms = _Waits(flows, window, minima, shift_ms, settings), settings.late_ms
    symptoms = [waits.by_probe_ms > late_ms * factor for factor in params.LATE_CUTOFFS]
    (late,) = window.counts(symptoms[:1], waits.answered)
    if symptoms[1].sum() >= (1 - params.MINOR_SHARE) * symptoms[0].sum():  # it would say no more
        symptoms[1][:] = False
    comparable = _comparable(minima, shift_ms, late_ms)[window.flow] & waits.answered
    subwindows = [
        x for part in window.subwindows for x in window.counts(symptoms, part * comparable)
    ]
    causes, found = list[Cause](), Located()
    if (waits.mean_ms >= late_ms).any():  # otherwise every queue is too small to matter
        symptom = Symptom(params.OUTLIER_SHARE, flows.visits, is_common=True)
        # A known queue has already beaten its rivals, and must still pass the test of fit below.
        found = locate(flows.matrix, subwindows, symptom, thresholds, known, settled=known)
        causes += found.causes[:_MAX_QUEUES]
        located = {column for cause in causes for column in cause.columns}
        causes += _varying(flows, late, [arcs for arcs in standing if arcs[0] not in located])
    model = _Model(waits, causes, [arcs[0] for arcs in standing], late.sent)
    misfit = model.misfit(subwindows[0])
    queues = tuple(model.queues(misfit, known))

    proven = [queue for queue in queues if queue.cause.proven]
    unplaced_ms = model.unplaced_ms({queue.cause.columns[0] for queue in proven})
    doubtful = [x.columns[0] for x in causes if x.proven or x.evidence >= params.SUSPICION]
    placed = {*flows.calibrations, *(queue.cause.columns[0] for queue in proven)}
    # Among many queues, even a cause with little evidence can soak up real delay in the fit.
    suspect = flows.crossing(sorted({*doubtful} - placed)) | found.is_crowded
    unexplained = misfit | (suspect & (unplaced_ms > model.tolerance_ms))
    watched = np.maximum.reduce([counts.sent for counts in subwindows]) * ~unexplained
    # A further queue could hide in the sizes of two, or behind any that is not clearly alone.
    large = [x.cause for x in proven if x.wait_ms >= settings.threshold_ms]
    large = [cause for cause in large if cause.columns[0] < flows.graph.arc_count]
    unexplained |= model.queues_met > 1
    if large and (large[1:] or found.is_crowded or large[0].evidence < thresholds.detection):
        unexplained |= flows.crossing([cause.columns[0] for cause in large]) & (flows.hops > 2)
    bound_ms = np.maximum(unplaced_ms, 0) + params.BOUND_SIGMAS * waits.stderr_ms(late.sent)
    return Queues(queues, ratio(late.affected, late.sent), unexplained, bound_ms, watched)


class _Waits:
    """The queueing delays in one window: each probe's RTT above its flow's minimum."""

    def __init__(
        self,
        flows: FlowSet,
        window: Window,
        minima: Minima,
        shift_ms: Floats,
        settings: AlarmSettings,
    ) -> None:
        self.flows, self.window, self.settings = flows, window, settings
        self.by_probe_ms = window.rtt_ms - minima.rtt_ms[window.flow]
        self.answered = ~np.isnan(self.by_probe_ms)
        self.mean_ms = np.nan_to_num(window.mean(self.by_probe_ms, self.answered))
        squares = (self.by_probe_ms - self.mean_ms[window.flow]) ** 2
        self.variance = np.nan_to_num(window.mean(squares, self.answered))
        # A small baseline shift is the sum of tiny changes on many links, and not a queue.
        is_real = minima.queued | (np.abs(shift_ms) > settings.late_ms)
        self.shift_ms = np.where(is_real, np.nan_to_num(shift_ms), 0)

    def stderr_ms(self, probes: Floats) -> Floats:
        """Return the standard error of each flow's mean, or NaN for a flow with no probes."""
        return np.asarray(np.sqrt(ratio(self.variance, probes)))


class _Model:
    """A weighted least squares fit of the flows' mean queueing delays to some queues.

    The queues are at the causes, at the standing queues, and on every access link.
    """

    def __init__(
        self, waits: _Waits, causes: Sequence[Cause], standing: Sequence[int], probes: Floats
    ) -> None:
        self._waits, self._causes, self._probes = waits, causes, probes
        self._flows = flows = waits.flows
        places = [*dict.fromkeys([*(c.columns[0] for c in causes), *standing])][:_MAX_QUEUES]
        self._places = np.array([*dict.fromkeys([*places, *flows.calibrations])], np.intp)
        self._design = np.zeros((len(self._places), len(flows)))
        for row, column in zip(self._design, self._places.tolist()):
            entries = slice(*flows.by_column.indptr[column : column + 2])
            row[flows.by_column.indices[entries]] = flows.by_column.data[entries]
        self._is_arc = self._places < flows.graph.arc_count
        negligible_ms = params.NEGLIGIBLE_SHARE * waits.settings.threshold_ms
        self.tolerance_ms = waits.settings.late_ms * np.maximum(flows.visits / 2, 1)
        """For each flow, a mean delay that is no fault if its links share it evenly."""

        # The other links of a queue's flows have some delay too. The flows with no queue show how
        # much, and it must not be counted into the queue's size.
        self._elsewhere = (self._is_arc @ self._design == 0) & (probes > 0)
        self._beyond_ms = beyond_ms = waits.mean_ms - self._of_calibration(waits.mean_ms)
        share = beyond_ms[self._elsewhere].sum() / max(
            self.tolerance_ms[self._elsewhere].sum(), 1e-9
        )
        self._wait_ms = waits.mean_ms - self.tolerance_ms * np.clip(share, 0, 1)
        self._excess_ms = self._wait_ms + waits.shift_ms

        # A quiet calibration flow proves its access link quiet, so it gets all the weight it earns.
        self._weight, own = probes.copy(), list(flows.calibrations.values())
        typical = waits.variance.sum() / max(len(flows), 1)
        self._weight[own] *= np.maximum(typical / (waits.variance[own] + negligible_ms**2), 1)
        self._solve = np.linalg.pinv(self._normal(self._weight), hermitian=True)
        self._means_ms, self._waits_ms = (
            np.maximum(self._solve @ (self._design @ (self._weight * y)), 0)
            for y in (self._excess_ms, self._wait_ms)
        )

    def _normal(self, weight: Floats) -> Floats:
        """Return the matrix of the weighted normal equations."""
        return np.asarray(self._design * weight @ self._design.T)

    def _of_calibration(self, by_flow: Floats) -> Floats:
        """Give each flow the sum of the values of its monitors' calibration flows."""
        by_column = np.zeros(self._flows.matrix.shape[1])
        by_column[list(self._flows.calibrations)] = by_flow[list(self._flows.calibrations.values())]
        return np.asarray(self._flows.matrix @ by_column)

    @property
    def queues_met(self) -> Floats:
        """How many queues of any size each flow crosses."""
        is_queue = self._is_arc & (self._waits_ms >= self._waits.settings.late_ms)
        return np.asarray(is_queue * 1.0 @ self._design)

    def misfit(self, late: Counts) -> Flags:
        """Flag the flows whose delay the fit does not predict, or that cross too many queues."""
        waits, design, probes = self._waits, self._design, self._probes
        # Flows over one queue may see different minima. Then only their excess delays agree.
        residual_ms = self._wait_ms - self._waits_ms @ design
        off_ms = np.minimum(abs(residual_ms), abs(self._excess_ms - self._means_ms @ design))
        # A flow that happened to miss a queue has too small a variance, so the queue's own counts.
        has_queue = self._is_arc | (self._waits_ms > self.tolerance_ms.min(initial=np.inf))
        pooled = np.nan_to_num(ratio(design @ (probes * waits.variance), design @ probes))
        met = (design > 0) * pooled[:, None] * (has_queue[:, None] | (residual_ms < 0))
        variance = np.maximum(waits.variance, met.max(axis=0, initial=0))
        margin_ms = self.tolerance_ms + params.SIGMAS * np.sqrt(ratio(variance, probes))

        # On a flow with no queue, counts show a misfit sooner than means do.
        chance = np.clip(
            self._of_calibration((late.affected + 2) / (late.sent + 2)), params.OUTLIER_SHARE, 1
        )
        evidence = late.evidence_above(chance)
        evidence *= self._elsewhere & (self._beyond_ms > self.tolerance_ms)
        is_late = evidence >= params.SUSPICION
        if is_late.sum() > params.FEW_QUEUES:  # on a busy network, a flow must be clean to count
            is_late = evidence > 0

        return np.asarray(
            (off_ms > margin_ms) | is_late | (self.queues_met > params.MAX_QUEUES_ON_A_FLOW)
        )

    def unplaced_ms(self, proven: Set[int]) -> Floats:
        """Return each flow's mean queueing delay outside these columns and its access links."""
        placed = ~self._is_arc | np.isin(self._places, list(proven))
        return np.asarray(self._waits.mean_ms - (placed * self._waits_ms) @ self._design)

    def queues(self, misfit: Flags, known: Set[int]) -> Iterator[Queue]:
        """Yield a queue for each cause whose flows fit, as well as all that lie within them."""
        if not self._causes:
            return
        waits, design, window = self._waits, self._design, self._waits.window
        spread = (
            self._solve
            @ self._normal(np.nan_to_num(ratio(self._weight**2, self._probes)) * waits.variance)
            @ self._solve
        )
        met_ms = (self._is_arc * self._means_ms) @ design
        for at, cause in enumerate(self._causes):
            crossing, mean_ms = np.flatnonzero(design[at]), float(self._means_ms[at])
            if misfit.any() and (misfit & self._flows.within(crossing)).any():
                continue
            factor = params.LATE_CUTOFFS[cause.subwindow % len(params.LATE_CUTOFFS)]
            proven, cutoff_ms = cause.proven, factor * waits.settings.late_ms
            late = window.of(crossing) & (waits.by_probe_ms > cutoff_ms)
            stall_share = _stall_share(window, late, waits.by_probe_ms)
            if np.isfinite(cause.evidence) and cause.columns[0] not in known:
                proven &= stall_share < 1 - params.VARYING_SHARE

            # A queue's distribution is read from the flows that cross no other queue of any size.
            only_this = crossing[met_ms[crossing] <= (1 + params.MINOR_SHARE) * mean_ms]
            own = window.of(only_this) & waits.answered
            own_ms = waits.by_probe_ms[own] + waits.shift_ms[window.flow[own]]
            p95_ms, deviation_ms = shape_of(own_ms, window.weight[own])
            yield Queue(
                replace(cause, proven=proven),
                cutoff_ms=cutoff_ms,
                mean_ms=mean_ms,
                stderr_ms=float(np.sqrt(abs(spread[at, at]))),
                wait_ms=float(self._waits_ms[at]),
                p95_ms=p95_ms,
                deviation_ms=deviation_ms,
                stall_share=stall_share if stall_share > params.VARYING_SHARE else 0.0,
            )


def _varying(flows: FlowSet, late: Counts, standing: Sequence[tuple[int, ...]]) -> list[Cause]:
    """Return a cause for each standing queue that also delays many probes above the minimum."""
    if not standing:
        return []
    pooled = Counts(flows.by_column @ late.sent, flows.by_column @ late.affected)
    share, varies = ratio(pooled.affected, pooled.sent), pooled.reach(params.VARYING_SHARE)
    return [Cause(x, float(share[x[0]]), np.inf, True, True) for x in standing if varies[x[0]]]


def _stall_share(window: Window, own: Flags, wait_ms: Floats) -> float:
    """Return the largest share of these probes' delay that falls within half a second."""
    if window.sent_at is None or not own.any():
        return 0.0
    order = np.argsort(window.sent_at[own])
    times = window.sent_at[own][order]
    total = np.cumsum([0, *(wait_ms * window.weight)[own][order]])
    within = total[np.searchsorted(times, times + params.RECUR_S / 2)] - total[:-1]
    return float(within.max() / max(total[-1], params.ROUNDING_MS))


def _comparable(minima: Minima, shift_ms: Floats, late_ms: float) -> Flags:
    """Flag the flows whose counts of late probes can be compared with each other.

    A full queue may empty for an instant. A flow that sees this has a low minimum RTT, and nearly
    all of its probes are late. A flow that misses it has a high minimum, and no late probes. The
    second kind must not clear the link. Without a baseline that identifies those flows, the first
    kind is left out instead.
    """
    if not minima.queued.any():
        return np.ones(len(shift_ms), bool)
    dipped = minima.queued & (minima.median_ms - minima.low_ms < late_ms)
    held_up = ~minima.queued & (shift_ms > 2 * late_ms)
    return ~held_up & ~(dipped & ~(shift_ms > -2 * late_ms))


def shape_of(excess_ms: Floats, weight: Floats) -> tuple[float, float]:
    """Return the weighted 95th percentile and standard deviation, or NaN for too few probes."""
    if len(excess_ms) < params.PROBES_FOR_P95:
        return np.nan, np.nan
    order = np.argsort(excess_ms)
    reached = np.cumsum(weight[order]) >= (0.95 - 1e-9) * weight.sum()
    mean_ms = weighted_mean(excess_ms, weight)
    deviation_ms = np.sqrt(weighted_mean((excess_ms - mean_ms) ** 2, weight))
    return float(excess_ms[order][reached.argmax()]), float(deviation_ms)
