"""What the spread of the samples says about links: jitter, and probes that wait now and then."""

import numpy as np

from eldm.inference.arrays import SIGMAS, Floats, Indices
from eldm.inference.loss import locate_loss
from eldm.inference.statistics import FlowStatistics
from eldm.inference.system import System

_NOTABLE_SHARE = 0.15
_NOTABLE_COUNT = 4


def jitter_ms(system: System, statistics: FlowStatistics, live: Indices) -> Floats:
    """Variances add along a path as delays do. NaN unless a link's own stands out (an F test)."""
    flows = live[system.independent]
    variance = statistics.probe_variance[flows]
    magnitude = abs(system.round_trips)
    own, both = system.round_trips @ variance, magnitude @ variance
    doubt = magnitude @ (2 / np.maximum(statistics.kept[flows] - 1, 1))
    ratio = np.exp(np.minimum(SIGMAS * np.sqrt(doubt), 50))
    clear = (own > 1e-12) & (both + own > (both - own) * ratio)
    return np.sqrt(np.where(clear, own, np.nan))


def late_shares(
    system: System, statistics: FlowStatistics, live: Indices, threshold_ms: float
) -> dict[int, float]:
    """The arcs on which a notable share of probes wait, and were dropped as outliers.

    Being late is located just as being lost is.
    """
    received = statistics.received[live]
    late = np.where(statistics.late_by_ms >= 2 * threshold_ms, statistics.late, 0)[live]
    if not (late >= np.maximum(_NOTABLE_SHARE * received, _NOTABLE_COUNT)).any():
        return {}
    found = locate_loss(system.matrix, received, received - late)
    shares = {column: float(found.rate[column]) for column in np.flatnonzero(found.blamed).tolist()}
    shares |= {column: rate for rate, columns in found.ties for column in columns}
    return {
        a: share for a, share in shares.items() if a < system.graph.arcs and share >= _NOTABLE_SHARE
    }
