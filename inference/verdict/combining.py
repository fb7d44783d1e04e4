"""Chooses, for each link, between its mean delay and the quicker estimate of delays.py.

The quicker estimate is the link's minimum round trip plus any queue that the search has found on
it. It assumes that the link has no other queue. So it is kept only if some flow over each direction
is fully explained, and the link's mean does not contradict it. Otherwise the mean stands.
"""

from dataclasses import dataclass, replace

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, link_sums, per_arc, ratio
from eldm.inference.linear.means import MeanDelays
from eldm.inference.verdict.delays import add_excess
from eldm.inference.verdict.evidence import Delays, Remark, Verdict
from eldm.topologies.arcs import FORWARD


@dataclass(frozen=True)
class Support:
    """How well the flows support each link's two estimates."""

    has_baseline: Flags
    has_mean: Flags
    """The links that have a mean, and whose flows are all still being answered."""
    is_current: Flags
    """The links none of whose flows has had a step in delay since the mean's window began."""
    is_noisy: Flags
    """The links that are measured by a flow with many late probes."""
    uncleared: Flags
    """For each arc, whether every flow over it has delay that no proven queue explains."""
    unplaced_ms: Floats
    """For each arc, an upper bound on the mean delay of a queue that was not found on it."""


def combine(quick: Delays, means: MeanDelays, support: Support, threshold_ms: float) -> Delays:
    """Return each link's figures from the estimate that is to stand.

    The mean stands in three cases: it `differs` significantly from the quicker estimate, it agrees
    on a queue and `refines` its size, or it `is_needed` since no flow over some direction is
    explained.
    """
    estimate, plain = means.round_trips, _from_means(means, support, threshold_ms)
    is_current, alarms = support.is_current & support.has_mean, quick.congested >= Verdict.TIED
    has_alarm, gap_ms = link_sums(alarms), estimate.mean_ms - quick.round_trip_ms[FORWARD]

    is_uncleared = support.has_mean & link_sums(support.uncleared)
    margin_ms = estimate.margin_ms(params.BOUND_SIGMAS)
    margin_ms += params.BOUND_SIGMAS * has_alarm * np.nan_to_num(quick.stderr_ms[FORWARD])
    differs = np.where(has_alarm, np.abs(gap_ms), gap_ms) > np.maximum(
        margin_ms, params.NEGLIGIBLE_SHARE * threshold_ms
    )
    # Where both estimates name the same directions, the more precise one gives the size.
    agrees = support.has_mean & ~link_sums(
        (alarms != means.excess.congested) | means.excess.undecided
    )
    has_queue = link_sums(~np.isnan(quick.queue_ms))
    refines = (
        has_alarm & has_queue & agrees & ~differs & (estimate.stderr_ms < quick.stderr_ms[FORWARD])
    )
    # A new step is not yet in the mean, so its alarm gives way only to a mean that is higher.
    takes_over = link_sums(means.excess.congested) & ((gap_ms > 0) | (is_current & has_queue))
    is_needed = is_uncleared & (~has_alarm | takes_over)
    stands = per_arc((is_current & differs) | refines | is_needed)

    plain.min_round_trip_ms[:] = quick.min_round_trip_ms
    plain.round_trip_ms[:] = np.fmax(plain.round_trip_ms, quick.min_round_trip_ms)
    for name in ("excess_p95_ms", "jitter_ms", "late_share"):
        getattr(plain, name)[per_arc(refines)] = getattr(quick, name)[per_arc(refines)]
    # A mean that is no lower casts no doubt on a direction that is known to have some delay.
    certain = per_arc(~differs | (gap_ms > 0)) & (quick.congested == Verdict.YES)
    certain &= plain.congested == Verdict.TIED
    plain.congested[certain], plain.remark[certain] = Verdict.YES, Remark.SHARE_UNKNOWN
    found = _widened(quick, means, support, gap_ms).replaced(stands, plain)

    possible = support.uncleared & (means.may_be_congested | ~per_arc(support.has_mean))
    # A mean alone is now and then too high by chance, as a few spikes make it.
    possible |= stands & (found.remark == Remark.TOO_NOISY) & per_arc(is_uncleared)
    # While some delay is unplaced, the size of a known queue may include that of another on its
    # flows. Such flows do not clear an arc whose link's mean has risen by the threshold.
    if (possible & (found.congested < Verdict.TIED)).any():
        has_risen = per_arc(is_current & (means.excess.change_ms >= threshold_ms))
        possible |= has_risen & means.may_be_congested & (support.unplaced_ms >= threshold_ms)
    # A queue that is known on one direction may hide another on the opposite one.
    is_wide = found.excess_high_ms >= np.maximum(found.link_excess_ms / 2, threshold_ms)
    possible |= is_wide & per_arc(has_queue & has_alarm) & means.may_be_congested
    unplaced = possible & (found.congested < Verdict.TIED) & ~np.isnan(found.round_trip_ms)
    found.congested[unplaced], found.remark[unplaced] = Verdict.UNSURE, Remark.UNPLACED
    found.excess_ms[unplaced] = found.excess_p95_ms[unplaced] = np.nan
    is_flat = found.round_trip_ms - found.min_round_trip_ms < threshold_ms
    found.is_queue[:] = ~is_flat & per_arc(link_sums(found.congested >= Verdict.TIED))
    measured = stands & (found.congested == Verdict.YES) & ~is_flat
    found.queue_ms[measured] = found.own_ms[measured]
    return found


def _from_means(means: MeanDelays, support: Support, threshold_ms: float) -> Delays:
    """Return the figures and verdicts that the means give by themselves."""
    found, estimate, excess = Delays.blank(len(support.uncleared)), means.round_trips, means.excess
    add_excess(found, excess, threshold_ms)
    # A mean that is below the baseline only by chance is raised to it, since queues only add.
    below_ms = np.where(excess.faster, 0, np.minimum(excess.change_ms, 0))
    found.round_trip_ms[:] = per_arc(estimate.mean_ms - below_ms)
    found.stderr_ms[:], found.window_s[:] = per_arc(estimate.stderr_ms), per_arc(estimate.window_s)
    # The baseline is a minimum, so even a quiet link's mean lies a little above it.
    found.excess_low_ms[:] = np.maximum(excess.low_ms - params.NEGLIGIBLE_SHARE * threshold_ms, 0)
    found.own_ms[:] = found.excess_ms

    for figure in (found.excess_ms, found.excess_low_ms, found.excess_high_ms):
        figure[per_arc(~support.has_baseline)] = np.nan
    return found


def _widened(quick: Delays, means: MeanDelays, support: Support, gap_ms: Floats) -> Delays:
    """Widen the quicker estimate's errors and upper bounds by the delay that it may leave out."""
    estimate, is_current = means.round_trips, support.is_current & support.has_mean
    by_means_ms = np.maximum(quick.excess_high_ms, means.excess.high_ms)
    by_flows_ms = quick.excess_high_ms + support.unplaced_ms
    high_ms = np.where(per_arc(is_current), np.minimum(by_means_ms, by_flows_ms), by_flows_ms)
    high_ms = np.where(support.uncleared, np.fmax(high_ms, by_means_ms), high_ms)
    is_left_out = is_current & (np.abs(gap_ms) > params.INTERVAL_SIGMAS * estimate.stderr_ms)
    # The quicker estimate takes a queue's samples for independent, and its window is shorter.
    has_queue = ~np.isnan(quick.queue_ms)
    longer = np.fmax(ratio(estimate.window_s, quick.window_s[FORWARD]) * link_sums(has_queue), 1)
    margin_ms = per_arc(estimate.margin_ms(params.BOUND_SIGMAS) * np.sqrt(longer))
    margin_ms[~has_queue] = np.nan
    low_ms = np.fmin(quick.excess_low_ms, np.maximum(quick.excess_ms - margin_ms, 0))
    low_ms = np.where(support.uncleared & has_queue, np.fmin(low_ms, means.excess.low_ms), low_ms)
    high_ms = np.fmax(high_ms, quick.excess_ms + margin_ms)

    least_ms = estimate.stderr_ms * np.sqrt(longer) * support.is_noisy
    reaching_ms = np.abs(gap_ms) / params.INTERVAL_SIGMAS + estimate.stderr_ms
    least_ms = np.nan_to_num(np.fmax(least_ms, reaching_ms * is_left_out))
    stderr_ms = np.maximum(quick.stderr_ms, per_arc(least_ms))
    low_ms[np.isnan(quick.excess_low_ms)] = high_ms[np.isnan(quick.excess_high_ms)] = np.nan
    return replace(quick, excess_low_ms=low_ms, excess_high_ms=high_ms, stderr_ms=stderr_ms)
