"""Tells a longer path from a queue, and decides when a link's new delay becomes its baseline.

A rerouted fibre is a *shift*: a step to a level that is as steady as the old one. A queue varies,
builds up gradually, or loses packets. At first the two look alike, so a shift is accepted only
after it has stayed flat for some time, or if the link has had that level as its baseline before.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats
from eldm.inference.settings import AlarmSettings
from eldm.topologies.model import Hop

_MAX_LEVELS = 32
"""The most former baselines that are remembered for one link."""


@dataclass(frozen=True)
class PathChange:
    """A move of one link's baseline, with its round trips before and after."""

    hop: Hop
    before_ms: float
    after_ms: float


@dataclass(frozen=True)
class Levels:
    """What one judgement shows of each link. A delay that is not known is NaN."""

    min_ms: Floats
    """The link's minimum round trip."""
    margin_ms: Floats
    """The largest error that noise alone could give `min_ms`."""
    baseline_ms: Floats
    varies: Flags
    """Whether the link's delay is above its minimum by the threshold, and not just in spikes."""
    lost_at: Floats
    """When the link last lost a probe, or minus infinity."""


@dataclass
class _Track:
    """The recent course of one link's minimum round trip."""

    baseline_ms: float
    level_ms: float
    settled_ms: float
    """The level at the last move. Changes by less than a step from it still count as flat."""
    crept_ms: float = 0.0
    """The part of the level's height above the baseline that built up gradually."""
    quick_rises: int = 0
    """How many rises in a row have each come before the last one could be accepted."""
    disturbed_at: float = -math.inf
    """When the link last varied or lost a probe."""
    moved_at: deque[float] = field(
        default_factory=lambda: deque([-math.inf], params.RESTLESS_MOVES)
    )
    former: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_MAX_LEVELS))
    """The link's former baselines, each with the time at which it was replaced."""

    def move(self, level_ms: float, now: float, step_ms: float, quick_s: float) -> None:
        """Record a new level. A rise of less than `step_ms` is gradual, and so is a staircase
        whose rises are less than `quick_s` apart.
        """
        rise_ms, is_quick = level_ms - self.level_ms, now - self.moved_at[-1] < quick_s

        if abs(rise_ms) >= step_ms:
            self.quick_rises = self.quick_rises * is_quick + 1 if rise_ms > 0 else 0
        if rise_ms < step_ms or self.quick_rises >= params.RESTLESS_MOVES:
            self.crept_ms += rise_ms
        self.crept_ms = max(min(self.crept_ms, level_ms - self.baseline_ms), 0)
        is_minor = abs(rise_ms) < params.NEGLIGIBLE_SHARE * (level_ms - self.baseline_ms)
        if is_minor and now - self.disturbed_at < params.DELAY_WINDOW_S:
            self.disturbed_at = now  # only a large step explains the variation just before it
        self.level_ms = level_ms
        if abs(level_ms - self.settled_ms) >= step_ms:
            self.settled_ms = level_ms
            self.moved_at.append(now)

    def is_restless(self, now: float) -> bool:
        """Say whether the level keeps moving, or the link has been disturbed since it last did."""
        is_full = len(self.moved_at) == params.RESTLESS_MOVES
        often = is_full and now - self.moved_at[0] < 2 * params.DELAY_WINDOW_S
        return often or self.disturbed_at >= max(self.moved_at[-1], now - params.DELAY_WINDOW_S)


class Shifts:
    """Follows the links whose minimum round trip has left the baseline."""

    def __init__(self, settings: AlarmSettings) -> None:
        self._settings, self._step_ms = settings, params.STEP_SHARE * settings.threshold_ms
        self._tracks: dict[Hop, _Track] = {}

    def observe(self, links: Sequence[Hop], levels: Levels, now: float) -> tuple[Flags, Flags]:
        """Flag the links whose present level is to become the baseline, and those with a queue."""
        accepted, is_queue = np.zeros(len(links), bool), levels.varies.copy()
        tolerance_ms = np.maximum(levels.margin_ms, self._settings.late_ms)
        is_sharp = levels.margin_ms <= 2 * self._settings.threshold_ms
        has_left = np.abs(levels.min_ms - levels.baseline_ms) > tolerance_ms
        quick_s = max(self._settings.accept_shift_s, params.RECUR_S)
        for link, hop in enumerate(links):
            if not (has_left[link] or is_queue[link] or hop in self._tracks):
                continue
            min_ms, baseline_ms = float(levels.min_ms[link]), float(levels.baseline_ms[link])
            if math.isnan(baseline_ms):  # it is being learned again
                self._tracks.pop(hop, None)
                continue
            track = self._tracks.setdefault(hop, _Track(baseline_ms, baseline_ms, baseline_ms))
            if abs(baseline_ms - track.baseline_ms) > self._settings.late_ms:
                track.former.append((track.baseline_ms, now))
                track.baseline_ms, track.crept_ms = baseline_ms, 0.0
            # A varying link's minimum is vague, but still shows whether the delay builds up.
            noticed_ms = self._settings.late_ms if levels.varies[link] else tolerance_ms[link]
            if abs(min_ms - track.level_ms) > noticed_ms:
                track.move(min_ms, now, self._step_ms, quick_s)
            disturbed_at = now if levels.varies[link] else float(levels.lost_at[link])
            track.disturbed_at = max(track.disturbed_at, disturbed_at)
            is_queue[link] |= track.is_restless(now) or not self._has_stepped_up(track)
            accepted[link] = has_left[link] and is_sharp[link] and self._accepts(track, now)
        return accepted, is_queue

    def _has_stepped_up(self, track: _Track) -> bool:
        """Say whether the link is above its baseline by steps, with little that crept in."""
        height_ms = track.level_ms - track.baseline_ms
        is_little = (
            track.crept_ms <= params.NEGLIGIBLE_SHARE * height_ms or track.crept_ms < self._step_ms
        )
        return is_little and height_ms - track.crept_ms >= self._step_ms

    def _accepts(self, track: _Track, now: float) -> bool:
        """Say whether a level that differs from the baseline is to replace it."""
        recent = (ms for ms, until in track.former if now - until <= params.FORMER_LEVEL_S)
        has_returned = any(abs(ms - track.level_ms) <= self._settings.late_ms for ms in recent)
        has_returned &= not track.is_restless(now)
        if track.level_ms < track.baseline_ms:
            has_lasted = track.settled_ms < track.baseline_ms - self._settings.late_ms
            return has_returned or (has_lasted and now - track.moved_at[-1] >= params.BASELINE_S)
        flat_s, wanted_s = (
            now - max(track.moved_at[-1], track.disturbed_at),
            self._settings.accept_shift_s,
        )
        return (
            wanted_s > 0
            and self._has_stepped_up(track)
            and flat_s >= (min(wanted_s, params.RECUR_S) if has_returned else wanted_s)
        )
