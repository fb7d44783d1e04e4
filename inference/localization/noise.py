"""The lateness that a network has everywhere, against which a queue must stand out.

Hardware adds microseconds. Software switches on shared cores hold up one probe in ten by
milliseconds, and a longer flow more often. So what counts as late is read off the probes.
"""

from dataclasses import dataclass

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats
from eldm.inference.window import Window


@dataclass(frozen=True)
class Noise:
    """For each of some heights above the floor, the share of probes that a switch takes past it."""

    levels_ms: Floats
    shares: Floats
    cutoffs_ms: tuple[float, ...]
    """The heights at which to count late probes: above ordinary noise, and above most strays."""

    def outlier_share(self, level_ms: Floats, visits: Floats) -> Floats:
        """The share of a flow's probes that chance alone takes past a height."""
        at = np.maximum(np.searchsorted(self.levels_ms, level_ms, side="right") - 1, 0)
        return np.asarray(
            np.clip(self.shares[at] * visits, params.OUTLIER_SHARE, params.MAX_OUTLIER_SHARE)
        )


def no_noise(late_ms: float) -> Noise:
    """What to assume before any probe."""
    return Noise(late_ms * params.NOISE_LEVELS, 0 * params.NOISE_LEVELS, (late_ms,))


def find_noise(
    window: Window, wait_ms: Floats, visits: Floats, median_pdv_ms: float, late_ms: float
) -> Noise:
    """`wait_ms` is each probe's time above its floor, and `median_pdv_ms` the median on a long flow."""
    exposure = window.total(~np.isnan(wait_ms)) * visits
    if not (known := exposure > 0).any():
        return no_noise(late_ms)
    shares = np.zeros(len(params.NOISE_LEVELS))
    for at, level_ms in enumerate(late_ms * params.NOISE_LEVELS):
        late = window.total(wait_ms > level_ms)[known]
        if not late.any():
            break
        quieter = _quieter(late / exposure[known])
        shares[at] = late[quieter].sum() / exposure[known][quieter].sum()
    levels_ms = late_ms * params.NOISE_LEVELS
    first = int(np.searchsorted(levels_ms[:-1], params.P99_OVER_MEDIAN * median_pdv_ms))
    clear = levels_ms[first:][shares[first:] * visits.max() <= params.FEW_OUTLIERS]
    return Noise(levels_ms, shares, tuple(sorted({float(levels_ms[first]), *clear[:1].tolist()})))


def noise_by_length(means: Floats, visits: Floats, among: Flags) -> Floats:
    """The mean wait or late share that each flow has for its length alone, going by these flows."""
    if not among.any():
        return 0 * visits
    means, own = means[among], visits[among]
    quieter = _quieter(means / own)
    return np.asarray(visits * means[quieter].sum() / own[quieter].sum())


def _quieter(values: Floats) -> Flags:
    rank = int(params.QUIET_FLOW_SHARE * (len(values) - 1))
    return np.asarray(values <= np.partition(values, rank)[rank])
