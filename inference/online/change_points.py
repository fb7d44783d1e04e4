"""Since when each flow's delay has been as it is now."""

from functools import partial

import numpy as np

from eldm.inference.arrays import Floats, Indices
from eldm.inference.localization.noise import no_noise
from eldm.inference.online.change_tests import steps
from eldm.inference.online.history import History
from eldm.inference.parameters import LOW_PROBES, RECUR_S

_STEP_PROBES = 256
"""A step is judged against at most this many probes, which know a share of 1% well enough."""
_STAIRS = 3
"""Faults that come and go step up and down by turns. A sawtooth steps one way again and again."""
_CALM_S = 2 * RECUR_S
"""With no step for this long, a flow has come to rest."""


class Stretches:
    """A flow starts afresh at each step of its floor.

    But a queue that keeps filling and emptying is one state, and not many. Its flows *swing*, and
    keep all since they first stirred, so that their mean is over its ups and downs.
    """

    def __init__(self, visits: Floats, window_s: float, late_ms: float, now: float) -> None:
        self._visits, self._window_s, self._late_ms = visits, window_s, late_ms
        flows = len(visits)
        self.floor_ms = np.full(flows, np.nan)
        """Of each flow, as far as that is known."""
        self.restless = np.zeros(flows, bool)
        """The flows whose floor may be about to step down."""
        self.noise = no_noise(late_ms)
        self._valid_from, self._stepped_at, self._stirred_at = np.full((3, flows), now, float)
        self._rose = np.zeros(flows, bool)
        self._stairs_at = np.full((flows, _STAIRS), -np.inf)

    def adopt(self, flows: Indices, other: "Stretches", theirs: Indices) -> None:
        """Take over some flows of an earlier plan."""
        self.noise = other.noise
        for name in (
            "floor_ms",
            "_valid_from",
            "_stepped_at",
            "_stirred_at",
            "_rose",
            "_stairs_at",
        ):
            getattr(self, name)[flows] = getattr(other, name)[theirs]

    def discard(self, flows: Indices, until: float | Floats) -> None:
        """Never use these flows' earlier probes again."""
        self._valid_from[flows] = np.maximum(self._valid_from[flows], until)

    def since(self, now: float) -> Floats:
        """For each flow, the time from which its probes describe the present."""
        swinging = self._stairs_at[:, 0] > np.maximum(now - 2 * self._window_s, self._valid_from)
        swinging &= self._stepped_at > now - _CALM_S
        return np.maximum(self._valid_from, np.where(swinging, self._stirred_at, self._stepped_at))

    def follow(self, history: History, flows: Indices) -> bool:
        """Look at flows that have new probes. True if any has stepped."""
        above_ms = history.latest(flows, LOW_PROBES)[1] - self.floor_ms[flows, None]
        self.restless[flows] |= (above_ms < -self._late_ms).any(axis=1)
        flows = flows[self.restless[flows] | ~(above_ms <= self._late_ms).any(axis=1)]
        if not len(flows):
            return False
        sent_at, rtt_ms = history.latest(flows, _STEP_PROBES)
        since = np.maximum(self._valid_from[flows], self._stepped_at[flows])
        since = np.maximum(since, sent_at[:, -1] - self._window_s)
        rtt_ms[sent_at < since[:, None]] = np.nan
        strays = partial(self.noise.stray_share, visits=self._visits[flows])
        rise, fall = steps(sent_at, rtt_ms, self._late_ms, strays)
        at = np.maximum(rise, fall)
        if not (stepped := at > since).any():
            return False

        flows, rose = flows[stepped], (rise > fall)[stepped]
        rtt_ms[sent_at < at[:, None]] = np.nan
        was_calm = at[stepped] - self._stepped_at[flows] > _CALM_S
        self._stirred_at[flows[was_calm]] = at[stepped][was_calm]
        self._stepped_at[flows] = at[stepped]
        self.floor_ms[flows] = np.nanmin(rtt_ms[stepped], axis=1)
        again = flows[rose == self._rose[flows]]
        self._stairs_at[again] = np.column_stack(
            [self._stairs_at[again, 1:], self._stepped_at[again]]
        )
        self._rose[flows] = rose
        return True
