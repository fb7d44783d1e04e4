"""Intermittent queues: finds them from counts of late probes, and estimates their mean delays.

A queue is located from counts, because a single spike cannot sway a count. Its size is then
estimated from means, because means add up along a path, and medians and percentiles do not.
"""

from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, replace

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Sparse, ratio, row_of
from eldm.inference.linear.flows import FlowSet
from eldm.inference.linear.minimum_rtt import Minima
from eldm.inference.localization.causes import LATE, Cause, locate
from eldm.inference.localization.noise import Noise, find_noise, noise_by_length
from eldm.inference.window import Counts, Window


@dataclass(frozen=True)
class Queue:
    """A cause of late probes, and its delay above the baseline, or else above the minimum RTT."""

    cause: Cause
    cutoff_ms: float
    chance: float
    """The share of probes that noise alone delays by more than `cutoff_ms`."""
    mean_ms: float
    stderr_ms: float
    wait_ms: float
    """The part of the mean that is above the present minimum RTT."""
    p95_ms: float
    deviation_ms: float
    """This and `p95_ms` are NaN unless enough probes cross this queue and no other."""


@dataclass(frozen=True)
class Queues:
    """The queues found in one window, and the noise that they stood out from."""

    found: tuple[Queue, ...]
    noise: Noise
    late_share: Floats
    """For each flow, the share of its probes that are late."""
    watched: Floats
    """For each flow, how many of its probes can serve to rule out a queue.

    That is none for a flow that is delayed by no known cause, since such noise can hide a queue.
    """


def find_queues(
    flows: FlowSet,
    window: Window,
    minima: Minima,
    shift_ms: Floats,
    standing: Sequence[tuple[int, ...]],
    late_ms: float,
    thresholds: params.DecisionThresholds,
    known: Set[int],
) -> Queues:
    """Locate the intermittent queues in a window, and estimate their sizes.

    `shift_ms` is each flow's minimum RTT minus its baseline. `standing` has the arcs whose minimum
    delay has risen, and `known` those that the previous judgement found congested.
    """
    waits = _Waits(flows, window, minima, shift_ms, late_ms)
    cutoffs_ms, answered = waits.noise.cutoffs_ms, waits.answered
    symptoms = [waits.by_probe_ms > cutoff_ms for cutoff_ms in cutoffs_ms]
    (late,) = window.counts(symptoms[:1], answered)
    comparable = _comparable(minima, shift_ms, late_ms)[window.flow] & answered
    subwindows = [
        x for part in window.subwindows for x in window.counts(symptoms, part * comparable)
    ]

    causes: list[Cause] = []
    if (waits.above_noise_ms(late.sent > 0) >= late_ms).any():  # otherwise every queue is too small
        causes += locate(flows.matrix, subwindows, LATE, thresholds, known).causes
        if (deep_ms := waits.deep_cutoff_ms(causes)) > cutoffs_ms[-1]:
            deep = [waits.by_probe_ms > deep_ms]
            deeper = [window.counts(deep, part * comparable)[0] for part in window.subwindows]
            others = locate(flows.matrix, deeper, LATE, thresholds, known).causes
            causes = [_narrowed(cause, others) for cause in causes]
        located = {column for cause in causes for column in cause.columns}
        causes += _varying(flows, late, [arcs for arcs in standing if arcs[0] not in located])
    shifted = [arcs[0] for arcs in standing]
    queues = tuple(waits.sized(causes, shifted, late.sent, known)) if causes else ()
    informative = waits.mean_ms < 2 * late_ms
    for queue in queues:
        if queue.cause.proven and queue.wait_ms >= 2 * late_ms:
            informative[row_of(flows.by_column, queue.cause.columns[0])] = True
    watched = np.maximum.reduce([counts.sent for counts in subwindows]) * informative
    return Queues(queues, waits.noise, ratio(late.affected, late.sent), watched)


class _Waits:
    """The queueing delays in one window: each probe's RTT above its flow's minimum."""

    def __init__(
        self, flows: FlowSet, window: Window, minima: Minima, shift_ms: Floats, late_ms: float
    ) -> None:
        self._flows, self._window = flows, window
        self.by_probe_ms = window.rtt_ms - minima.rtt_ms[window.flow]
        self.answered = ~np.isnan(self.by_probe_ms)
        self.noise = find_noise(window, self.by_probe_ms, flows.visits, minima, late_ms)
        self.mean_ms = np.nan_to_num(window.mean(self.by_probe_ms, self.answered))
        # A small baseline shift is the sum of tiny changes on many links, and not a queue.
        self._shift_ms = np.where(minima.queued | (shift_ms > late_ms), np.nan_to_num(shift_ms), 0)

    def above_noise_ms(self, quiet: Flags) -> Floats:
        """Return each flow's mean queueing delay, minus the noise expected for its length."""
        return self.mean_ms - noise_by_length(self.mean_ms, self._flows.visits, quiet)

    def deep_cutoff_ms(self, causes: Sequence[Cause]) -> float:
        """Return a higher cutoff that may break the strongest tie, or 0 if there is no tie.

        A flow that is often slightly late cannot clear a link at the usual cutoff, even if it never
        waits as long as that link's queue would make it wait.
        """
        if not (tied := [cause for cause in causes if not cause.inseparable]):
            return 0
        crossing = row_of(self._flows.by_column, max(tied, key=lambda x: x.evidence).columns[0])
        late = self._window.of(crossing) & (self.by_probe_ms > self.noise.cutoffs_ms[0])
        return params.DEEP_CUTOFF_SHARE * float(np.median(self.by_probe_ms[late]))

    def sized(
        self, causes: Sequence[Cause], standing: Sequence[int], probes: Floats, known: Set[int]
    ) -> Iterator[Queue]:
        """Split the flows' mean queueing delays among the causes, by weighted least squares."""
        flows, window, cutoffs_ms = self._flows, self._window, self.noise.cutoffs_ms
        places = dict.fromkeys([*(c.columns[0] for c in causes), *standing, *flows.calibrations])
        design = flows.by_column[list(places)]
        is_arc = np.array(list(places)) < flows.graph.arc_count
        met = is_arc @ design
        wait_ms = self.above_noise_ms((met == 0) & (probes > 0))
        excess_ms = wait_ms + self._shift_ms
        solve = np.linalg.pinv(_normal(design, probes), hermitian=True)
        means, waits = (
            np.maximum(solve @ (design @ (probes * y)), 0) for y in (excess_ms, wait_ms)
        )
        squares = window.mean((self.by_probe_ms - self.mean_ms[window.flow]) ** 2, self.answered)
        spread = solve @ _normal(design, probes * np.nan_to_num(squares)) @ solve

        # A queue's distribution is read from the flows that cross no other queue of any size.
        met_ms = np.where(is_arc, means, 0) @ design

        for at, cause in enumerate(causes):
            crossing, cutoff_ms = row_of(design, at), cutoffs_ms[cause.subwindow % len(cutoffs_ms)]
            proven = cause.proven and _is_shared(excess_ms[crossing], probes[crossing], means[at])
            if proven and np.isfinite(cause.evidence) and cause.columns[0] not in known:
                late = window.of(crossing) & (self.by_probe_ms > cutoff_ms)
                proven = _recurs(window, late, self.by_probe_ms)
            only_this = crossing[met_ms[crossing] <= (1 + params.MIN_SHARE_OF_MEAN) * means[at]]
            own = window.of(only_this) & self.answered
            own_ms = self.by_probe_ms[own] + self._shift_ms[window.flow[own]]
            chance = self.noise.outlier_share(np.array([cutoff_ms]), flows.visits[crossing]).mean()
            p95_ms, deviation_ms = shape_of(own_ms, window.weight[own])
            yield Queue(
                replace(cause, proven=proven),
                cutoff_ms=cutoff_ms,
                chance=float(chance),
                mean_ms=float(means[at]),
                stderr_ms=float(np.sqrt(abs(spread[at, at]))),
                wait_ms=float(waits[at]),
                p95_ms=p95_ms,
                deviation_ms=deviation_ms,
            )


def _narrowed(cause: Cause, others: Sequence[Cause]) -> Cause:
    """Return a tied cause without the columns that another search has ruled out."""
    for other in others:
        if other.proven and set(other.columns) < set(cause.columns):
            return replace(cause, columns=other.columns, proven=True, inseparable=other.inseparable)
    return cause


def _is_shared(flow_ms: Floats, probes: Floats, mean_ms: float) -> bool:
    """Return whether the median flow over a suspected queue has a fair share of its delay.

    Every flow that crosses a real queue waits in it. High counts alone could come from one flow.
    """
    well_probed = np.sort(flow_ms[probes >= 2 * params.MIN_PROBES])
    median_ms = well_probed[(len(well_probed) - 1) // 2] if len(well_probed) else np.inf
    return bool(median_ms >= params.MIN_SHARE_OF_MEAN * mean_ms)


def _varying(flows: FlowSet, late: Counts, standing: Sequence[tuple[int, ...]]) -> list[Cause]:
    """Return a cause for each standing queue that also delays many probes above the minimum."""
    causes = []
    for arcs in standing:
        crossing = row_of(flows.by_column, arcs[0])
        affected, sent = late.affected[crossing].sum(), float(late.sent[crossing].sum())
        if affected >= max(params.VARYING_SHARE * sent, params.MIN_PROBES):
            causes.append(Cause(arcs, float(affected / sent), np.inf, True, True))
    return causes


def _recurs(window: Window, own: Flags, wait_ms: Floats) -> bool:
    """Return whether the delay is spread over time, and is not one stall of many probes."""
    if window.sent_at is None:
        return True
    order = np.argsort(window.sent_at[own])
    times = window.sent_at[own][order]
    total = np.cumsum([0, *(wait_ms * window.weight)[own][order]])
    within = total[np.searchsorted(times, times + params.RECUR_S / 2)] - total[:-1]
    return bool(within.max(initial=0) < (1 - params.VARYING_SHARE) * total[-1])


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


def _normal(design: Sparse, weight: Floats) -> Floats:
    """Return the matrix of the weighted normal equations."""
    return np.asarray((design.multiply(weight).tocsr() @ design.T).toarray())


def shape_of(excess_ms: Floats, weight: Floats) -> tuple[float, float]:
    """Return the weighted 95th percentile and standard deviation, or NaN for too few probes."""
    if len(excess_ms) < params.PROBES_FOR_P95:
        return np.nan, np.nan
    order = np.argsort(excess_ms)
    reached = np.cumsum(weight[order]) >= (0.95 - 1e-9) * weight.sum()
    mean_ms = np.average(excess_ms, weights=weight)
    deviation_ms = np.sqrt(np.average((excess_ms - mean_ms) ** 2, weights=weight))
    return float(excess_ms[order][reached.argmax()]), float(deviation_ms)
