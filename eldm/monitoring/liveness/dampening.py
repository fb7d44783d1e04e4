"""Flap dampening: when a switch, a link or a host that has come back may be used again. No I/O."""

import math

HOLD_S = 3.0
"""The hold time. Whatever has been silent for this long counts as down."""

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

    def update(self, alive: bool, now: float) -> None:
        """Record whether the part works now."""
        if alive and self.usable:
            return
        if alive != self.alive:
            self.alive, self.changed_at = alive, now
            # Failing again while still unusable causes no new plan, so it is not counted as a flap.
            if self.usable:
                self._flaps = 1 + self._flaps * 0.5 ** ((now - self._last_flap) / _FLAP_HALF_LIFE_S)
                self._last_flap = now
        wait_s = min(4 ** min(self._flaps - 1, 10), _MAX_WAIT_S) if self._flaps else 0
        self.usable = alive and now - self.changed_at >= wait_s
