"""Flap dampening: when a switch, a link or a host that has come back may be used again. No I/O."""

import math

HOLD_S = 3.0
"""The hold time. Whatever has been silent for this long counts as down."""

FLAP_WINDOW_S, FLAPPING_FAILURES = 300.0, 3
"""A part is flapping if it has failed this often within this time, and is not usable again."""

_BACK_S = 2.0
"""A part that works for less than this, while it is not usable, has not come back."""
_FLAP_HALF_LIFE_S = 120.0
_MAX_WAIT_S = 300.0


class FlapDampener:
    """Marks a part unusable as soon as it fails, and waits longer after each recent failure.

    `alive` says whether the part works now, and `usable` whether it has worked for long enough.
    """

    def __init__(self) -> None:
        self.alive = self.usable = False
        self.changed_at = -math.inf
        self._last_flap = self._flaps = 0.0
        self._failed_at: tuple[float, ...] = ()

    @property
    def wait_s(self) -> float:
        """How long the part must work before it is usable again."""
        return min(4 ** min(self._flaps - 1, 10), _MAX_WAIT_S) if self._flaps else 0

    @property
    def is_flapping(self) -> bool:
        """Whether the part is out of use after several failures in a short time."""
        if self.usable or len(self._failed_at) < FLAPPING_FAILURES:
            return False
        return self._failed_at[-1] - self._failed_at[0] <= FLAP_WINDOW_S

    def update(self, alive: bool, now: float) -> None:
        """Record whether the part works now."""
        if alive and self.usable:
            return
        if alive != self.alive:
            if self.usable or (self.alive and now - self.changed_at >= _BACK_S):
                self._failed_at = (*self._failed_at, now)[-FLAPPING_FAILURES:]
            self.alive, self.changed_at = alive, now
            # Failing again while still unusable causes no new plan, so the wait does not grow.
            if self.usable:
                self._flaps = 1 + self._flaps * 0.5 ** ((now - self._last_flap) / _FLAP_HALF_LIFE_S)
                self._last_flap = now
        self.usable = alive and now - self.changed_at >= self.wait_s
