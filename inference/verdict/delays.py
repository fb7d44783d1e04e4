"""Combines minimum RTTs and queues into each arc's delay figures and congestion verdict."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import (
    Floats,
    Indices,
    asymmetry_of,
    link_sums,
    one_way,
    per_arc,
    row_maxima,
)
from eldm.inference.linear.excess import Excess
from eldm.inference.linear.fit import Fit
from eldm.inference.linear.flows import FlowSet
from eldm.inference.linear.minimum_rtt import Minima
from eldm.inference.localization.queues import Queue, Queues
from eldm.inference.verdict.delivery import verdict_of
from eldm.inference.verdict.evidence import Delays, Remark, Verdict
from eldm.topologies.arcs import FORWARD, arcs_of, link_of, opposite


class DelayBuilder:
    """Builds `Delays` from a fit of minimum RTTs.

    Call `add_baseline` if there is one, then `add_queues`, and then `finish`.
    """

    def __init__(
        self, flows: FlowSet, minima: Minima, live: Indices, fit: Fit, threshold_ms: float
    ) -> None:
        self._flows, self._minima, self._fit, self._threshold_ms = flows, minima, fit, threshold_ms
        self._independent = live[fit.system.independent]
        self._found = found = Delays.blank(flows.graph.arc_count)
        values, variance = fit.round_trips
        self._impossible = values < -(params.SIGMAS * np.sqrt(variance) + params.CONTRADICTION_MS)
        self._round_trip_ms = values.copy()
        self._change_ms: Floats = np.full(len(values), np.nan)
        self._quiet_asymmetry_ms: Floats = np.full(len(values), np.nan)
        self._standing_ms, self._own_wait_ms = np.zeros((2, flows.graph.arc_count))
        self._compared = np.zeros(len(values), bool)
        found.stderr_ms[:] = per_arc(np.sqrt(variance)) if fit.has_errors else np.nan
        found.jitter_ms[:] = per_arc(self._jitter_ms())
        is_sharp = params.INTERVAL_SIGMAS * np.sqrt(variance) <= threshold_ms
        found.min_round_trip_ms[:] = per_arc(np.where(is_sharp, values, np.nan))

    def _jitter_ms(self) -> Floats:
        """Return each link's jitter, or NaN unless an F test shows it to differ from zero.

        Variances add up along a path as delays do, so the same combination of flows gives them.
        """
        variance = self._minima.noise_variance[self._independent]
        freedom = np.maximum(self._minima.answered[self._independent] - 1, 1)
        combinations = self._fit.system.round_trips
        own, both = combinations @ variance, abs(combinations) @ variance
        needed = np.exp(np.minimum(params.SIGMAS * np.sqrt(abs(combinations) @ (2 / freedom)), 50))
        clear = (own > 1e-12) & (both + own > (both - own) * needed)
        return np.asarray(np.sqrt(np.where(clear, own, np.nan)))

    def add_baseline(self, excess: Excess, before: Fit) -> None:
        """Add the standing queues: the arcs whose minimum delay is above the baseline."""
        found, change_ms = self._found, excess.change_ms
        self._change_ms, self._compared = change_ms, ~np.isnan(change_ms) & ~excess.faster
        self._quiet_asymmetry_ms = before.least_asymmetry[: len(change_ms)]
        self._standing_ms = np.where(excess.congested, excess.middle_ms, 0)
        add_excess(found, excess, self._threshold_ms)
        found.remark[per_arc(np.isnan(change_ms))] = Remark.NO_BASELINE

        # Report the baseline for a link whose flows cross a queue, and are too noisy to dispute it.
        queued = self._minima.queued[self._independent].astype(float)
        vague = (row_maxima(self._fit.system.round_trips, queued) > 0) & self._compared
        vague &= excess.margin_ms > self._threshold_ms
        interval_ms = excess.margin_ms * params.INTERVAL_SIGMAS / params.SIGMAS
        agreed = vague & (np.abs(change_ms) <= interval_ms)
        self._round_trip_ms[agreed] -= change_ms[agreed]
        arcs = per_arc(agreed)
        found.excess_ms[arcs], found.congested[arcs] = 0, Verdict.UNSURE
        found.remark[arcs] = Remark.BEHIND_A_QUEUE
        found.min_round_trip_ms[arcs] = per_arc(self._round_trip_ms)[arcs]

    def add_queues(self, queues: Queues) -> None:
        """Add the intermittent queues."""
        found, arcs = self._found, self._flows.graph.arc_count
        # If under 5% of a flow's probes are late, its 95th percentile is about its minimum.
        calm = (queues.late_share < 0.05) & (self._minima.answered >= params.PROBES_FOR_P95)
        steady = (self._flows.by_column @ calm > 0)[:arcs]
        found.excess_p95_ms[:] = np.where(steady, found.excess_ms, np.nan)
        standing = found.congested == Verdict.YES
        for queue in queues.found:
            columns = list(queue.cause.columns)
            # A queue needs varying delay of its own. Otherwise, small shifts on all the links of a
            # long flow would be blamed on one of them.
            known = max(columns) < arcs and standing[columns[0]]
            if known and queue.wait_ms < self._threshold_ms:
                continue  # the standing queue already accounts for it
            size_ms = queue.mean_ms if known else min(queue.mean_ms, 2 * queue.wait_ms)
            size_ms -= queue.stall_share * queue.wait_ms
            verdict = verdict_of(queue.cause, size_ms, self._threshold_ms, arcs)
            if verdict == Verdict.NO or (len(columns) > 1 and standing[columns].any()):
                continue
            found.congested[columns] = np.maximum(found.congested[columns], verdict)
            if queue.cause.proven:
                found.late_share[columns] = queue.cause.share
                found.queue_ms[columns] = queue.mean_ms
                (self._place if len(columns) == 1 else self._spread)(queue, columns)

    def _place(self, queue: Queue, arcs: Sequence[int]) -> None:
        """Add the figures of a queue that is known to be on one arc."""
        (arc,) = arcs
        found, link, back = self._found, link_of(arc), opposite(arc)
        self._own_wait_ms[arc] = queue.wait_ms
        margin_ms = params.SIGMAS * queue.stderr_ms
        # If the opposite arc has no alarm, any rise in the minimum RTT belongs to this arc.
        if found.congested[back] < Verdict.TIED:
            found.excess_ms[back] = 0 * found.excess_high_ms[back]
            found.congested[back], found.remark[back] = Verdict.NO, Remark.NONE
        # The direction of the rise in the minimum RTT is unknown.
        elif np.isnan(found.excess_ms[back]):
            found.excess_high_ms[arc] += queue.wait_ms + margin_ms
            self._add_to_round_trip(link, queue.wait_ms, queue)
            return
        total_ms = queue.mean_ms + found.excess_ms[back]
        if self._compared[link]:
            self._round_trip_ms[link] = self._fit.round_trips[0][link] - self._change_ms[link]
            self._add_to_round_trip(link, total_ms, queue)
            found.link_excess_ms[[arc, back]] = total_ms
            found.remark[arc] = Remark.NONE
        else:
            self._add_to_round_trip(link, queue.wait_ms, queue)
        if not np.isnan(found.excess_high_ms[arc]):
            found.excess_ms[arc], found.excess_p95_ms[arc] = queue.mean_ms, queue.p95_ms
            found.excess_low_ms[arc] = max(queue.mean_ms - margin_ms, 0)
            found.excess_high_ms[arc] = queue.mean_ms + margin_ms

    def _spread(self, queue: Queue, arcs: Sequence[int]) -> None:
        """Add the figures of a queue that could be on any of several arcs."""
        found, chosen = self._found, list(arcs)
        found.excess_ms[chosen] = found.excess_p95_ms[chosen] = np.nan
        found.excess_high_ms[chosen] += queue.wait_ms + params.SIGMAS * queue.stderr_ms
        if {link_of(arc) for arc in arcs} == {link_of(arcs[0])}:
            self._add_to_round_trip(link_of(arcs[0]), queue.wait_ms, queue)
            found.link_excess_ms[chosen], found.remark[chosen] = queue.mean_ms, Remark.NO_DIRECTION
            return
        for arc in arcs:
            found.tied_with[arc] = tuple(self._flows.name(column) for column in sorted(arcs))

    def _add_to_round_trip(self, link: int, added_ms: float, queue: Queue) -> None:
        both = arcs_of(link)
        self._round_trip_ms[link] += added_ms
        self._found.stderr_ms[both] = np.hypot(self._found.stderr_ms[both], queue.stderr_ms)
        self._found.jitter_ms[both] = queue.deviation_ms

    def finish(self) -> Delays:
        """Return the figures, apart from the one-way delays."""
        found, impossible = self._found, per_arc(self._impossible)
        found.round_trip_ms[:] = np.where(impossible, np.nan, per_arc(self._round_trip_ms))
        found.own_ms[:] = np.where(per_arc(self._compared), found.excess_ms, self._own_wait_ms)

        # A queue can be located on an arc whose round trip is not identifiable.
        blank = Delays.blank(len(impossible))
        for name in ("congested", "queue_ms", "late_share", "tied_with"):
            getattr(blank, name)[:] = getattr(found, name)
        blank.remark[impossible] = Remark.IMPOSSIBLE
        return found.replaced(np.isnan(found.round_trip_ms), blank)

    def quiet_asymmetry_ms(self, whole: Fit) -> Floats:
        """Return each link's asymmetry with no queue: the baseline's, or else that of `whole`."""
        # That takes long on a large network, where some link is always a little faster than before.
        is_new = ~(self._change_ms > -self._threshold_ms) | np.isnan(self._quiet_asymmetry_ms)
        if not (is_new & ~self._compared & ~np.isnan(self._round_trip_ms)).any():
            return self._quiet_asymmetry_ms
        present = whole.least_asymmetry_without(self._standing_ms)
        return np.where(self._compared | np.isnan(present), self._quiet_asymmetry_ms, present)


def add_excess(found: Delays, excess: Excess, threshold_ms: float) -> None:
    """Fill in each arc's excess, its bounds, and the verdict that they give."""
    found.excess_ms[:] = np.where(excess.undecided, np.nan, excess.middle_ms)
    found.excess_low_ms[:], found.excess_high_ms[:] = excess.low_ms, excess.high_ms
    found.link_excess_ms[:] = per_arc(excess.change_ms)
    suspect = np.where(excess.undecided, np.inf, excess.middle_ms) >= threshold_ms / 2
    found.congested[suspect] = Verdict.UNSURE
    found.remark[excess.undecided & ~excess.congested] = Remark.TOO_NOISY
    found.congested[excess.congested] = Verdict.YES
    shared = excess.congested & excess.undecided
    found.remark[shared] = Remark.SHARE_UNKNOWN
    tied = shared & ~(excess.low_ms > 0)
    found.congested[tied], found.remark[tied] = Verdict.TIED, Remark.NO_DIRECTION


def with_one_way_delays(delays: Delays, quiet_asymmetry_ms: Floats) -> Delays:
    """Split each round trip: as it is split with no queue, plus each arc's own queueing delay."""
    own_ms = np.where(np.isin(delays.remark, (Remark.TOO_NOISY, Remark.UNPLACED)), 0, delays.own_ms)
    own_ms[delays.remark == Remark.NO_DIRECTION] = np.nan
    round_trip_ms = np.maximum(delays.round_trip_ms, 0)
    half = round_trip_ms[FORWARD] / 2
    delay_ms = one_way(half, np.clip(quiet_asymmetry_ms + asymmetry_of(own_ms), -half, half))
    least_ms = np.clip(delays.min_round_trip_ms, 0, round_trip_ms)
    return replace(
        delays, round_trip_ms=round_trip_ms, min_round_trip_ms=least_ms, delay_ms=delay_ms
    )


def less_switch_time(delays: Delays, switch_ms: Floats) -> Delays:
    """Subtract the time spent inside switches, on the links whose switches report it."""
    own_ms = np.nan_to_num(switch_ms)
    both_ms = per_arc(link_sums(own_ms))
    round_trip_ms = np.maximum(delays.round_trip_ms - both_ms, 0)
    delay_ms = np.clip(delays.delay_ms - own_ms, 0, round_trip_ms)
    least_ms = np.maximum(delays.min_round_trip_ms - both_ms, 0)
    return replace(
        delays, round_trip_ms=round_trip_ms, delay_ms=delay_ms, min_round_trip_ms=least_ms
    )
