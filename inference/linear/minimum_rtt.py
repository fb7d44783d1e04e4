"""Estimates each flow's minimum RTT, which is its round trip with no queueing, and its error.

Network noise only adds delay, so live, and for IOAM, the estimate is the least sample, as in the
paper. In a file the noise may be symmetric, as from a coarse clock, so there the estimate is the
mean of the inliers, unless the samples are significantly skewed or the flow is queued. The delay
above the minimum is analysed separately, in localization/queues.py.
"""

from dataclasses import dataclass

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, ratio, sums
from eldm.inference.window import Window

_MAX_PADDING = 8


@dataclass(frozen=True)
class Minima:
    """Each flow's minimum RTT and related statistics. A value that is not known is NaN."""

    rtt_ms: Floats
    variance: Floats
    """The variance of `rtt_ms`."""
    queue_variance: Floats
    """The part of `variance` due to queueing, by which the true minimum can only be lower."""
    answered: Floats
    """The number of replies."""
    noise_variance: Floats
    """The variance of a single probe's RTT, leaving out outliers."""
    low_ms: Floats
    """The fifth lowest RTT. The samples up to this one support the minimum."""
    median_ms: Floats
    median_pdv_ms: float
    """The largest median delay above the minimum that noise alone gives any flow."""
    queued: Flags
    """Whether most of the flow's probes are queued, so that few show its minimum."""


def estimate_minima(
    window: Window, visits: Floats, late_ms: float, *, noise_only_adds: bool = False
) -> Minima:
    """Estimate the minimum RTT of every flow in a window.

    `visits` counts the switches on each flow. A delay of less than `late_ms` is never taken for a
    queue. `noise_only_adds` skips the test for symmetric noise.
    """
    arrived = ~np.isnan(window.rtt_ms)
    flow, rtt_ms = window.flow[arrived], window.rtt_ms[arrived]
    ranked = _Ranked(flow, rtt_ms, window.flows)
    lowest, low, median = ranked.at(0), ranked.at(params.MIN_PROBES - 1), ranked.median()
    noise_ms = _background_pdv_ms(median - lowest, visits, ranked.count > 2)
    # Symmetric noise can put the lowest sample below the true minimum.
    early_ms = 0 if noise_only_adds else noise_ms
    queued = median - lowest - early_ms > np.maximum(late_ms, params.NOISE_SPREAD * noise_ms)

    inliers = _Inliers(flow, rtt_ms, median, ranked.count)
    noise_variance = np.where(queued, np.nan, inliers.variance)
    if noise_only_adds:
        # The least of n samples converges as 1/n if the noise is one exponential delay, and as
        # 1/sqrt(n) if it is the sum of two. The second rate is used, since a path has several.
        minimum, stderr = lowest, ratio(noise_ms, np.sqrt(ranked.count))
    else:
        enough = inliers.count >= params.SAMPLES_FOR_SKEWNESS
        judged = ~queued & enough & (inliers.variance > 1e-18)
        sigma = np.sqrt(_shrunk(noise_variance, inliers.count - 1))
        minimum, stderr = inliers.mean, ratio(sigma, np.sqrt(inliers.count))
        if inliers.is_skewed(judged):
            spacing = (ranked.at(1) - lowest)[judged] / sigma[judged] * inliers.count[judged]
            gap = params.STDERR_PER_GAP * spacing.mean()
            minimum, stderr = lowest, gap * ratio(sigma, inliers.count)

    # Under a queue, even the fastest probe may have waited. For exponential delays, its wait
    # exceeds 4.5 times its gap to the fifth lowest in 6 cases of 100,000, for any sample size.
    may_be_high = queued | (noise_only_adds & (low - lowest > late_ms))
    # A full queue may also empty for instants that one flow sees and another misses. The other
    # flow's minimum is then near one of this flow's next samples, and the margin must reach it.
    shared_ms = np.minimum(ranked.at(params.MISSABLE_PROBES), median)
    missable = np.where(queued, (shared_ms - lowest) / (params.SIGMAS - 1), 0)
    queue_variance = np.where(may_be_high, np.maximum(low - lowest, missable) ** 2, 0)
    return Minima(
        rtt_ms=np.where(queued, lowest, minimum),
        variance=np.where(may_be_high, np.nan_to_num(stderr), stderr) ** 2 + queue_variance,
        queue_variance=queue_variance,
        answered=ranked.count,
        noise_variance=noise_variance,
        low_ms=low,
        median_ms=median,
        median_pdv_ms=float(noise_ms.max(initial=0)),
        queued=queued,
    )


def _background_pdv_ms(median_pdv_ms: Floats, visits: Floats, known: Flags) -> Floats:
    """Return how far noise alone puts each flow's median above its minimum.

    Noise grows with a flow's length. It is estimated from the quietest flows, because most flows
    may cross the same queue.
    """
    if not known.any():
        return 0 * visits
    each = np.sort((median_pdv_ms / visits)[known])
    per_visit_ms = float(min(each[len(each) // 4], params.NOISE_SPREAD * each[0]))
    return np.asarray(np.maximum(median_pdv_ms[known].min(), visits * per_visit_ms))


class _Ranked:
    """The order statistics of each flow's values, which must come flow by flow."""

    def __init__(self, flow: Indices, values: Floats, flows: int) -> None:
        count = np.bincount(flow, minlength=flows)
        self.count: Floats = count.astype(float)
        self._first, self._last = np.cumsum(count) - count, count - 1
        if (width := count.max(initial=0)) * flows <= _MAX_PADDING * len(values):
            # Sorting the rows of a table is ten times as quick as sorting all the values.
            table, is_used = np.full((flows, width), np.inf), np.arange(width) < count[:, None]
            table[is_used] = values
            table.sort(axis=1)
            self._values = np.append(table[is_used], np.nan)
        else:
            self._values = np.append(values[np.lexsort((values, flow))], np.nan)

    def at(self, rank: int | Indices) -> Floats:
        """Return each flow's value of this rank, from 0, or its highest if it has too few."""
        position = self._first + np.minimum(rank, self._last)
        return np.asarray(self._values[np.where(self._last < 0, -1, position)])

    def median(self) -> Floats:
        """Return each flow's lower median, since a probe can be late and cannot be early."""
        return self.at(self._last // 2)


class _Inliers:
    """The samples near each flow's median, as judged by the MAD, and their moments."""

    def __init__(self, flow: Indices, rtt_ms: Floats, median: Floats, answered: Floats) -> None:
        flows, distance = len(median), np.abs(rtt_ms - median[flow])
        typical = _Ranked(flow, distance, flows).at((answered // 2).astype(np.intp))
        widening = 1 + params.SMALL_SAMPLE_WIDENING / np.maximum(answered, 1) ** 2
        limit_ms = params.INLIER_SIGMAS * params.MAD_TO_SIGMA * widening * typical
        inside = distance <= np.maximum(limit_ms, params.ALWAYS_INLIER_MS)[flow]
        flow, rtt_ms = flow[inside], rtt_ms[inside]
        self.count = np.bincount(flow, minlength=flows).astype(float)
        self.mean = ratio(sums(flow, rtt_ms, flows), self.count)
        deviation = rtt_ms - self.mean[flow]
        self._squares = sums(flow, deviation * deviation, flows)
        self._cubes = sums(flow, deviation * deviation * deviation, flows)
        self.variance = ratio(self._squares, self.count - 1)

    def is_skewed(self, among: Flags) -> bool:
        """Return whether these flows' pooled skewness shows that noise only adds delay."""
        if not among.any():
            return False
        n = self.count[among]
        skewness = self._cubes[among] / n / (self._squares[among] / n) ** 1.5
        by_chance = np.sqrt(np.sum(6 * (n - 2) / ((n + 1) * (n + 3)))) / len(n)
        return bool(skewness.mean() > max(params.SKEWNESS_SIGMAS * by_chance, params.MIN_SKEWNESS))


def _shrunk(variance: Floats, freedom: Floats) -> Floats:
    """Shrink each flow's variance toward the typical one, but never lower it."""
    known = ~np.isnan(variance)
    if not known.any():
        return variance
    median_of_chi_square = (1 - 2 / (9 * freedom[known])) ** 3  # Wilson-Hilferty approximation
    typical = np.median(variance[known] / median_of_chi_square)
    own, weight = np.nan_to_num(variance), np.maximum(freedom, 0) * known
    blend = (weight * own + params.POOLED_WEIGHT * typical) / (weight + params.POOLED_WEIGHT)
    return np.asarray(np.maximum(own, blend))
