"""From each flow's samples to one round trip, and how well that is known.

Outliers go first. If the remaining noise is symmetric, their mean is the best estimate. Real
noise mostly just adds delay, and then their minimum is, which is what the paper's authors keep.
The round's skewness says which case holds. Only noise that the flows share is taken off that way:
a flow that meets a fluctuating queue stays near its mean.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eldm.common.errors import InputError
from eldm.inference.arrays import Floats

_MAD_TO_SIGMA = 1.4826
_OUTLIER_SIGMAS = 5.0
_NEVER_AN_OUTLIER_MS = 0.15
_TWO_LEVELS_SHARE = 0.3
_POOLED_WEIGHT = 4
_SAMPLES_TO_JUDGE_SKEW = 6
_SHARED_NOISE_FACTOR = 6.0


@dataclass(frozen=True)
class FlowStatistics:
    """One entry a flow. What the samples do not give is NaN."""

    sent: Floats
    received: Floats
    kept: Floats
    rtt_ms: Floats
    variance: Floats
    """Of `rtt_ms`."""
    probe_variance: Floats
    """Of one probe."""
    late: Floats
    """How many samples were dropped for being far above the rest."""
    late_by_ms: Floats


def flow_statistics(flows: Sequence[Sequence[float | None]]) -> FlowStatistics:
    """Summarise a round."""
    by_count = defaultdict(list)
    for position, times in enumerate(flows):
        by_count[len(times)].append(position)
    by_count.pop(0, None)
    columns = np.zeros((10, len(flows)))
    for positions in by_count.values():
        columns[:, positions] = _summarise(_as_array([flows[at] for at in positions]))
    received, kept, mean, squares, cubes, lowest, second, doubt, late, late_by_ms = columns

    with np.errstate(invalid="ignore", divide="ignore"):
        probe_variance = np.where(kept > 1, squares / (kept - 1), np.nan)
        sigma = np.sqrt(_steadied(probe_variance, kept - 1))
        rtt_ms, stderr = np.where(received > 0, mean, np.nan), sigma / np.sqrt(kept)
        judged = (kept >= _SAMPLES_TO_JUDGE_SKEW) & (probe_variance > 1e-18)
        skewness = (cubes / kept / (squares / kept) ** 1.5)[judged]
        if lean := _one_sidedness(skewness, kept[judged]):
            gap = np.maximum(mean - lowest, 1e-12)
            shared = _SHARED_NOISE_FACTOR * np.quantile(gap[judged], 0.25)
            weight = lean * np.minimum(1, shared / gap)
            # A minimum scatters by about its distance from the next lowest sample.
            spacing = np.mean(((second - lowest) / sigma * kept)[judged])
            of_minimum = 1.1 * spacing * sigma / kept
            rtt_ms, stderr = rtt_ms - weight * gap, stderr + weight * (of_minimum - stderr)
    sent = np.array([len(times) for times in flows], float)
    variance = stderr**2 + doubt
    return FlowStatistics(sent, received, kept, rtt_ms, variance, probe_variance, late, late_by_ms)


def _as_array(flows: list[Sequence[float | None]]) -> Floats:
    try:
        times = np.array(flows, float)
    except (TypeError, ValueError):
        raise InputError("a round-trip time is neither a number nor None") from None
    if times.ndim != 2 or (times < 0).any() or np.isinf(times).any():
        raise InputError("a round-trip time is negative, infinite or not a number")
    return times


def _summarise(times: Floats) -> list[Floats]:
    arrived = ~np.isnan(times)
    received = arrived.sum(axis=1)
    distance = np.abs(times - row_medians(times)[:, None])
    few = 1 + 30 / np.maximum(received, 1) ** 2  # a few samples can lie close together by luck
    spread = _OUTLIER_SIGMAS * _MAD_TO_SIGMA * few * row_medians(distance)
    inside = distance <= np.maximum(spread, _NEVER_AN_OUTLIER_MS)[:, None]
    kept = inside.sum(axis=1)
    mean = np.where(inside, times, 0).sum(axis=1) / np.maximum(kept, 1)
    deviation = np.where(inside, times - mean[:, None], 0)
    squared = deviation * deviation
    lowest = np.sort(np.where(inside, times, np.nan), axis=1)[:, :2]

    # So many outliers are a second level, as when a link changes in the middle of a round.
    # The next flow's median may have landed on it, and that must not pass for a difference.
    dropped = received - kept
    gap = np.where(arrived & ~inside, distance, 0).sum(axis=1) / np.maximum(dropped, 1)
    late = (~inside & (times > mean[:, None])).sum(axis=1)
    two_levels = (dropped > _TWO_LEVELS_SHARE * received) & ((dropped > 1) | (late == 0))
    doubt = np.where(two_levels, (gap / 2) ** 2, 0)
    moments = [squared.sum(axis=1), (squared * deviation).sum(axis=1)]
    return [received, kept, mean, *moments, lowest[:, 0], lowest[:, -1], doubt, late, gap]


def _one_sidedness(skewness: Floats, counts: Floats) -> float:
    """0 for noise that may be symmetric, rising to 1 for noise that clearly only adds."""
    if not len(skewness):
        return 0.0
    by_chance = np.sqrt(np.sum(6 * (counts - 2) / ((counts + 1) * (counts + 3)))) / len(counts)
    return float(np.clip((skewness.mean() - max(2.5 * by_chance, 0.1)) / 0.1, 0, 1))


def row_medians(values: Floats) -> Floats:
    """Like nanmedian along rows, but quick, and silent about rows of NaN."""
    ordered = np.sort(values, axis=1)
    last = np.maximum((~np.isnan(values)).sum(axis=1) - 1, 0)
    rows = np.arange(len(values))
    return np.asarray((ordered[rows, last // 2] + ordered[rows, (last + 1) // 2]) / 2)


def _steadied(variance: Floats, freedom: Floats) -> Floats:
    """A few samples can look quiet by luck, so lift small variances toward the typical one."""
    known = ~np.isnan(variance)
    if not known.any():
        return variance
    median_of_chi_square = (1 - 2 / (9 * freedom[known])) ** 3
    typical = np.median(variance[known] / median_of_chi_square)
    own, weight = np.nan_to_num(variance), np.maximum(freedom, 0)
    blend = (weight * own + _POOLED_WEIGHT * typical) / (weight + _POOLED_WEIGHT)
    return np.asarray(np.maximum(own, blend))
