"""From each flow's samples to its typical round trip, and how well that is known."""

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


@dataclass(frozen=True)
class FlowStatistics:
    """One entry a flow. What the samples do not give is NaN."""

    sent: Floats
    received: Floats
    rtt_ms: Floats
    variance: Floats
    """Of `rtt_ms`."""
    probe_variance: Floats
    """Of one probe."""
    kept: Floats


def flow_statistics(flows: Sequence[Sequence[float | None]]) -> FlowStatistics:
    """The mean of each flow's samples, without those far from their median."""
    by_count = defaultdict(list)
    for position, times in enumerate(flows):
        by_count[len(times)].append(position)
    by_count.pop(0, None)
    columns = np.zeros((5, len(flows)))
    for positions in by_count.values():
        columns[:, positions] = _summarise(np.array([flows[at] for at in positions], float))
    received, kept, mean, squares, doubt = columns

    with np.errstate(invalid="ignore", divide="ignore"):
        probe_variance = np.where(kept > 1, squares / (kept - 1), np.nan)
        variance = _steadied(probe_variance, kept - 1) / kept + doubt
    return FlowStatistics(
        np.array([len(times) for times in flows], float),
        received,
        np.where(received > 0, mean, np.nan),
        variance,
        probe_variance,
        kept,
    )


def _summarise(times: Floats) -> list[Floats]:
    if (times < 0).any() or np.isinf(times).any():
        raise InputError("a round-trip time is negative or infinite")
    arrived = ~np.isnan(times)
    received = arrived.sum(axis=1)
    distance = np.abs(times - row_medians(times)[:, None])
    spread = _OUTLIER_SIGMAS * _MAD_TO_SIGMA * row_medians(distance)
    inside = distance <= np.maximum(spread, _NEVER_AN_OUTLIER_MS)[:, None]
    kept = inside.sum(axis=1)
    mean = np.where(inside, times, 0).sum(axis=1) / np.maximum(kept, 1)
    squares = np.where(inside, (times - mean[:, None]) ** 2, 0).sum(axis=1)

    # So many outliers are a second level, as when a link changes in the middle of a round.
    # The next flow's median may have landed on it, and that must not pass for a difference.
    dropped = received - kept
    gap = np.where(arrived & ~inside, distance, 0).sum(axis=1) / np.maximum(dropped, 1)
    doubt = np.where(dropped > np.maximum(_TWO_LEVELS_SHARE * received, 1), (gap / 2) ** 2, 0)
    return [received, kept, mean, squares, doubt]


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
