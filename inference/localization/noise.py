"""The lateness that a network has everywhere, against which a queue must stand out.

Hardware adds microseconds. Software switches on shared cores hold up one probe in ten by
milliseconds, and a longer flow more often. So what counts as late is read off the probes.
"""

from dataclasses import dataclass

import numpy as np

from eldm.inference.arrays import Flags, Floats
from eldm.inference.parameters import STRAY_SHARE
from eldm.inference.window import Window

_HEIGHTS = 2.0 ** np.arange(6)
"""In units of the least that is late. At the default threshold, from 0.5 to 16 ms."""
_CALMER = 2 / 3
"""The noise is that of this share of the flows. The rest may be crossing a queue."""
_ABOVE_THE_BULK = 2.5
"""Ordinary noise has its 99th percentile at about this many times its median."""
_FEW_STRAYS = 0.04
"""Bursts that a fifth of the probes meet stand out from this many strays within 100 probes."""
_MOST_STRAYS = 0.1
"""More late probes than this on nearly all flows may be a queue that they share."""


@dataclass(frozen=True)
class Noise:
    """For each of some heights above the floor, the share of probes that a switch takes past it."""

    heights_ms: Floats
    shares: Floats
    lines_ms: tuple[float, ...]
    """The heights at which to count late probes: above ordinary noise, and above most strays."""

    def stray_share(self, height_ms: Floats, visits: Floats) -> Floats:
        """The share of a flow's probes that chance alone takes past a height."""
        at = np.maximum(np.searchsorted(self.heights_ms, height_ms, side="right") - 1, 0)
        return np.asarray(np.clip(self.shares[at] * visits, STRAY_SHARE, _MOST_STRAYS))


def no_noise(late_ms: float) -> Noise:
    """What to assume before any probe."""
    return Noise(late_ms * _HEIGHTS, 0 * _HEIGHTS, (late_ms,))


def find_noise(
    window: Window, wait_ms: Floats, visits: Floats, bulk_ms: float, late_ms: float
) -> Noise:
    """`wait_ms` is each probe's time above its floor, and `bulk_ms` the median on a long flow."""
    exposure = window.total(~np.isnan(wait_ms)) * visits
    if not (known := exposure > 0).any():
        return no_noise(late_ms)
    shares = np.zeros(len(_HEIGHTS))
    for at, height_ms in enumerate(late_ms * _HEIGHTS):
        late = window.total(wait_ms > height_ms)[known]
        if not late.any():
            break
        calmer = _calmer(late / exposure[known])
        shares[at] = late[calmer].sum() / exposure[known][calmer].sum()
    heights_ms = late_ms * _HEIGHTS
    first = int(np.searchsorted(heights_ms[:-1], _ABOVE_THE_BULK * bulk_ms))
    clear = heights_ms[first:][shares[first:] * visits.max() <= _FEW_STRAYS]
    return Noise(heights_ms, shares, tuple(sorted({float(heights_ms[first]), *clear[:1].tolist()})))


def noise_by_length(means: Floats, visits: Floats, among: Flags) -> Floats:
    """The mean wait or late share that each flow has for its length alone, going by these flows."""
    if not among.any():
        return 0 * visits
    means, own = means[among], visits[among]
    calmer = _calmer(means / own)
    return np.asarray(visits * means[calmer].sum() / own[calmer].sum())


def _calmer(values: Floats) -> Flags:
    rank = int(_CALMER * (len(values) - 1))
    return np.asarray(values <= np.partition(values, rank)[rank])
