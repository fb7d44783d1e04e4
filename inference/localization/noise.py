"""Estimates the delay variation that the whole network has, which a queue must stand out from.

Hardware switches add microseconds. Software switches on shared cores delay one probe in ten by
milliseconds, and a longer flow more often. So the cutoff for a late probe comes from the probes.
"""

from dataclasses import dataclass

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats
from eldm.inference.linear.minimum_rtt import Minima
from eldm.inference.window import Window


@dataclass(frozen=True)
class Noise:
    """The background delay variation: the share of probes one switch delays past each level."""

    levels_ms: Floats
    shares: Floats
    cutoffs_ms: tuple[float, ...]
    """The delays from which probes count as late: above usual noise, and above most outliers."""

    def outlier_share(self, level_ms: Floats, visits: Floats) -> Floats:
        """Return the share of each flow's probes that noise alone delays beyond `level_ms`."""
        at = np.maximum(np.searchsorted(self.levels_ms, level_ms, side="right") - 1, 0)
        shares: Floats = self.shares[at] * visits
        return shares.clip(params.OUTLIER_SHARE, params.MAX_OUTLIER_SHARE)


def no_noise(late_ms: float) -> Noise:
    """Return the noise to assume before any probe has been seen."""
    return Noise(late_ms * params.NOISE_LEVELS, 0 * params.NOISE_LEVELS, (late_ms,))


def find_noise(
    window: Window, wait_ms: Floats, visits: Floats, minima: Minima, late_ms: float
) -> Noise:
    """Estimate the background delay variation from the quieter flows in a window.

    `wait_ms` is each probe's RTT above its flow's minimum. `median_pdv_ms` is the median of that on
    a long flow with no queue.
    """
    exposure = window.total(~np.isnan(wait_ms)) * visits
    if not (known := exposure > 0).any():
        return no_noise(late_ms)
    levels_ms, shares = late_ms * params.NOISE_LEVELS, np.zeros(len(params.NOISE_LEVELS))
    for at, level_ms in enumerate(levels_ms):
        late = window.total(wait_ms > level_ms)[known]
        if not late.any():
            break
        quieter = _quieter(late / exposure[known])
        shares[at] = late[quieter].sum() / exposure[known][quieter].sum()
    first = int(np.searchsorted(levels_ms[:-1], params.P99_OVER_MEDIAN * minima.median_pdv_ms))
    clear = levels_ms[first:][shares[first:] * visits.max() <= params.FEW_OUTLIERS]
    return Noise(levels_ms, shares, tuple(sorted({float(levels_ms[first]), *clear[:1].tolist()})))


def noise_by_length(means: Floats, visits: Floats, among: Flags) -> Floats:
    """Return the part of each flow's mean that its length explains.

    The mean for each switch visited is estimated from the quieter of the flows in `among`.
    """
    if not among.any():
        return 0 * visits
    means, own = means[among], visits[among]
    quieter = _quieter(means / own)
    return np.asarray(visits * means[quieter].sum() / own[quieter].sum())


def _quieter(values: Floats) -> Flags:
    """Flag the lowest two thirds of the values."""
    rank = int(params.QUIET_FLOW_SHARE * (len(values) - 1))
    return np.asarray(values <= np.partition(values, rank)[rank])
