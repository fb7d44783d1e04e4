"""When a switch, a link or a host that has come back may be relied on again. No I/O."""

import math

HOLD_S = 3.0
"""Silent for this long is gone."""

_FLAP_HALF_LIFE_S = 120.0
_MAX_WAIT_S = 300.0


class FlapDampener:
    """Goes at once, and comes back the more slowly the more often it has gone of late."""

    def __init__(self) -> None:
        self.alive = self.usable = False
        self.changed_at = -math.inf
        self._last_flap = self._flaps = 0.0

    def update(self, alive: bool, now: float) -> None:
        """Take in whether it works now."""
        if alive and self.usable:
            return
        if alive != self.alive:
            self.alive, self.changed_at = alive, now
            if self.usable:  # failing again while held out costs no plan, so it is no flap
                self._flaps = 1 + self._flaps * 0.5 ** ((now - self._last_flap) / _FLAP_HALF_LIFE_S)
                self._last_flap = now
        wait_s = min(4 ** min(self._flaps - 1, 10), _MAX_WAIT_S) if self._flaps else 0
        self.usable = alive and now - self.changed_at >= wait_s
