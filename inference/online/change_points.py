"""Since when each flow's delay has been as it is now."""

from functools import partial

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Floats, Indices
from eldm.inference.localization.noise import no_noise
from eldm.inference.online.change_tests import steps
from eldm.inference.online.history import History


class ChangePoints:
    """A flow starts afresh at each step of its floor.

    But a queue that keeps filling and emptying is one state, and not many. Its flows *swing*, and
    keep all since they first stirred, so that their mean is over its ups and downs.
    """

    def __init__(self, visits: Floats, window_s: float, late_ms: float, now: float) -> None:
        self._visits, self._window_s, self._late_ms = visits, window_s, late_ms
        flows = len(visits)
        self.min_rtt_ms = np.full(flows, np.nan)
        """Of each flow, as far as that is known."""
        self.may_step_down = np.zeros(flows, bool)
        """The flows whose floor may be about to step down."""
        self.noise = no_noise(late_ms)
        self._valid_from, self._stepped_at, self._unstable_since = np.full((3, flows), now, float)
        self._rose = np.zeros(flows, bool)
        self._repeated_at = np.full((flows, params.SAWTOOTH_STEPS), -np.inf)

    def adopt(self, flows: Indices, other: "ChangePoints", theirs: Indices) -> None:
        """Take over some flows of an earlier plan."""
        self.noise = other.noise
        for name in (
            "min_rtt_ms",
            "_valid_from",
            "_stepped_at",
            "_unstable_since",
            "_rose",
            "_repeated_at",
        ):
            getattr(self, name)[flows] = getattr(other, name)[theirs]

    def discard(self, flows: Indices, until: float | Floats) -> None:
        """Never use these flows' earlier probes again."""
        self._valid_from[flows] = np.maximum(self._valid_from[flows], until)

    def since(self, now: float) -> Floats:
        """For each flow, the time from which its probes describe the present."""
        swinging = self._repeated_at[:, 0] > np.maximum(now - 2 * self._window_s, self._valid_from)
        swinging &= self._stepped_at > now - params.SETTLED_S
        return np.maximum(
            self._valid_from, np.where(swinging, self._unstable_since, self._stepped_at)
        )

    def follow(self, history: History, flows: Indices) -> bool:
        """Look at flows that have new probes. True if any has stepped."""
        above_ms = history.latest(flows, params.MIN_PROBES)[1] - self.min_rtt_ms[flows, None]
        self.may_step_down[flows] |= (above_ms < -self._late_ms).any(axis=1)
        flows = flows[self.may_step_down[flows] | ~(above_ms <= self._late_ms).any(axis=1)]
        if not len(flows):
            return False
        sent_at, rtt_ms = history.latest(flows, params.STEP_PROBES)
        since = np.maximum(self._valid_from[flows], self._stepped_at[flows])
        since = np.maximum(since, sent_at[:, -1] - self._window_s)
        rtt_ms[sent_at < since[:, None]] = np.nan
        outliers = partial(self.noise.outlier_share, visits=self._visits[flows])
        rise, fall = steps(sent_at, rtt_ms, self._late_ms, outliers)
        at = np.maximum(rise, fall)
        if not (stepped := at > since).any():
            return False

        flows, rose = flows[stepped], (rise > fall)[stepped]
        rtt_ms[sent_at < at[:, None]] = np.nan
        was_calm = at[stepped] - self._stepped_at[flows] > params.SETTLED_S
        self._unstable_since[flows[was_calm]] = at[stepped][was_calm]
        self._stepped_at[flows] = at[stepped]
        self.min_rtt_ms[flows] = np.nanmin(rtt_ms[stepped], axis=1)
        again = flows[rose == self._rose[flows]]
        self._repeated_at[again] = np.column_stack(
            [self._repeated_at[again, 1:], self._stepped_at[again]]
        )
        self._rose[flows] = rose
        return True
