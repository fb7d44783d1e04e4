"""Each flow's floor: its round trip when it meets no queue, and how well that is known.

Real noise only adds delay, so the floor is the least sample, which is what the paper's authors
keep. Where noise is symmetric, as from a coarse clock, the mean of the usual samples is better.
What lies above the floor is not thrown away: it is what queues.py looks at.
"""

from dataclasses import dataclass

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, ratio, sums
from eldm.inference.window import Window


@dataclass(frozen=True)
class Minima:
    """One entry a flow. What the samples do not give is NaN."""

    rtt_ms: Floats
    variance: Floats
    """Of `rtt_ms`."""
    queue_variance: Floats
    """The part of that which is for a queue, and so can only mean that the floor is lower."""
    answered: Floats
    noise_variance: Floats
    """Of one of its usual probes."""
    low_ms: Floats
    """The highest of the few lowest samples, on which the floor rests."""
    median_ms: Floats
    median_pdv_ms: float
    """How far noise alone puts the longest flow's median above its floor."""
    queued: Flags
    """Most of its probes wait, so it seldom shows its floor."""


def estimate_minima(
    window: Window, visits: Floats, late_ms: float, *, noise_only_adds: bool = False
) -> Minima:
    """`visits` counts the switches on each flow. A wait of less than `late_ms` is never a queue."""
    arrived = ~np.isnan(window.rtt_ms)
    flow, rtt_ms = window.flow[arrived], window.rtt_ms[arrived]
    ranked = _Ranked(flow, rtt_ms, window.flows)
    lowest, low, median = ranked.at(0), ranked.at(params.MIN_PROBES - 1), ranked.median()
    noise_ms = _background_pdv_ms(median - lowest, visits, ranked.count > 2)
    early_ms = 0 if noise_only_adds else noise_ms  # other noise can put the lowest below the floor
    queued = median - lowest - early_ms > np.maximum(late_ms, params.NOISE_SPREAD * noise_ms)

    inliers = _Inliers(flow, rtt_ms, median, ranked.count)
    noise_variance = np.where(queued, np.nan, inliers.variance)
    if noise_only_adds:
        # The least of n moves toward the floor as 1/n if the noise is a single wait, and as
        # 1/sqrt(n) if it is the sum of two. A path has more, and the slower holds for those too.
        minimum, stderr = lowest, ratio(noise_ms, np.sqrt(ranked.count))
    else:
        judged = (
            ~queued & (inliers.count >= params.SAMPLES_FOR_SKEWNESS) & (inliers.variance > 1e-18)
        )
        sigma = np.sqrt(_shrunk(noise_variance, inliers.count - 1))
        minimum, stderr = inliers.mean, ratio(sigma, np.sqrt(inliers.count))
        if inliers.is_skewed(judged):
            # A minimum scatters by a little more than its distance from the next lowest sample.
            spacing = (ranked.at(1) - lowest)[judged] / sigma[judged] * inliers.count[judged]
            minimum, stderr = lowest, 1.1 * spacing.mean() * ratio(sigma, inliers.count)

    # Under a queue the minimum may still have waited. For exponential waits it exceeds 4.5 times
    # its distance from the fifth lowest in 6 cases of 100,000, however many samples there are.
    may_be_high = queued | (noise_only_adds & (low - lowest > late_ms))
    # And a full queue may empty for instants that one flow catches and another does not. So the
    # margin must also reach to the median, which is where that other flow's floor would be.
    missable = np.where(queued, (median - lowest) / (params.SIGMAS - 1), 0)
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
    """How far noise alone puts each flow's median above its minimum.

    That grows with the flow's length. Most flows may cross one queue, so the calmest have the say.
    """
    if not known.any():
        return 0 * visits
    each = np.sort((median_pdv_ms / visits)[known])
    per_visit_ms = float(min(each[len(each) // 4], params.NOISE_SPREAD * each[0]))
    return np.asarray(np.maximum(median_pdv_ms[known].min(), visits * per_visit_ms))


class _Ranked:
    """Each flow's values in rising order."""

    def __init__(self, flow: Indices, values: Floats, flows: int) -> None:
        count = np.bincount(flow, minlength=flows)
        self.count: Floats = count.astype(float)
        self._first, self._last = np.cumsum(count) - count, count - 1
        order = np.argsort(values)
        order = order[np.argsort(flow[order].astype(np.min_scalar_type(flows)), kind="stable")]
        self._values = np.append(values[order], np.nan)

    def at(self, rank: int | Indices) -> Floats:
        """The value of that rank, or the highest if there are fewer."""
        position = self._first + np.minimum(rank, self._last)
        return self._values[np.where(self._last < 0, -1, position)]

    def median(self) -> Floats:
        """The lower of two middle values, since a sample may be late but cannot be early."""
        return self.at(self._last // 2)


class _Inliers:
    """The samples near each flow's median, and their moments."""

    def __init__(self, flow: Indices, rtt_ms: Floats, median: Floats, answered: Floats) -> None:
        flows, distance = len(median), np.abs(rtt_ms - median[flow])
        typical = _Ranked(flow, distance, flows).at((answered // 2).astype(np.intp))
        few = 1 + 30 / np.maximum(answered, 1) ** 2  # a few samples can lie close together by luck
        reach = np.maximum(
            params.INLIER_SIGMAS * params.MAD_TO_SIGMA * few * typical, params.ALWAYS_INLIER_MS
        )
        inside = distance <= reach[flow]
        flow, rtt_ms = flow[inside], rtt_ms[inside]
        self.count = np.bincount(flow, minlength=flows).astype(float)
        self.mean = ratio(sums(flow, rtt_ms, flows), self.count)
        deviation = rtt_ms - self.mean[flow]
        self._squares = sums(flow, deviation * deviation, flows)
        self._cubes = sums(flow, deviation * deviation * deviation, flows)
        self.variance = ratio(self._squares, self.count - 1)

    def is_skewed(self, among: Flags) -> bool:
        """Whether these flows, taken together, show noise that only adds."""
        if not among.any():
            return False
        n = self.count[among]
        skewness = self._cubes[among] / n / (self._squares[among] / n) ** 1.5
        by_chance = np.sqrt(np.sum(6 * (n - 2) / ((n + 1) * (n + 3)))) / len(n)
        return bool(skewness.mean() > max(params.SKEWNESS_SIGMAS * by_chance, params.MIN_SKEWNESS))


def _shrunk(variance: Floats, freedom: Floats) -> Floats:
    """Small variances, lifted toward the typical one."""
    known = ~np.isnan(variance)
    if not known.any():
        return variance
    median_of_chi_square = (1 - 2 / (9 * freedom[known])) ** 3  # Wilson and Hilferty
    typical = np.median(variance[known] / median_of_chi_square)
    own, weight = np.nan_to_num(variance), np.maximum(freedom, 0) * known
    blend = (weight * own + params.POOLED_WEIGHT * typical) / (weight + params.POOLED_WEIGHT)
    return np.asarray(np.maximum(own, blend))
