"""Tells a queue from a clock, on one link.

A link's round trip needs no clock, and says *that* it has a queue. Its *lead* (tours.py) says on
which side: a queue of q on the way from a to b adds q/2 to it, and one on the way back takes that
off. But the lead also moves with the two clocks. So a Kalman filter follows it, in offset and
drift, whenever one direction or both are known to be empty, and predicts it in between.
"""

import math

from eldm.inference.ioam.traces import wrapped
from eldm.inference.parameters import LOW_PROBES, SIGMAS

EMPTY_MS = 0.25
"""A direction that waits less is empty. The least of five probes is off by less in software."""
_NOISE_MS = 0.03
"""The usual error of that least."""
_UNKNOWN_DRIFT = 0.1
"""In ms a second: 100 ppm, which is what crystals are sold as."""
_WANDER = 1e-8
"""The variance that the drift gains in a second: 1 ppm in 100 s, as in a draught."""
_CLEARLY = 4
"""A direction is taken to be empty if the other waits this many times what could be missed."""
_CREEP_S = 5.0
"""A queue that grows by less than `EMPTY_MS` in this time (50 ppm) would be taken for drift."""
_LATELY_S = 2.0
"""A direction that was empty this recently, or three blocks ago, still is after a clock's step."""

Waits = tuple[float, float]
"""From a to b, and back."""


class ClockLine:
    """Readings are taken in blocks of five, whose least waits are free of strays."""

    def __init__(self) -> None:
        self.pinned_at = self.stepped_at = -math.inf
        """When the line was last measured, and when it last had to be moved."""
        self._lead_ms, self._drift, self._at = math.nan, 0.0, 0.0
        self._covariance = (0.0, 0.0, _UNKNOWN_DRIFT**2)
        self._block: list[tuple[float, float, float]] = []
        self._empty_side: int | None = None
        self._earlier: list[Waits] = []
        """The least waits of the last two blocks."""
        self._creep_ms, self._creep_from = 0.0, (-math.inf, 0.0)

    @property
    def drift(self) -> float:
        """Of b's clock against a's, in ms a second."""
        return self._drift

    def lead_ms(self, at: float) -> float:
        """What the lead would be with no queue. NaN if that is not known."""
        return self._lead_ms + self._drift * (at - self._at)

    def variance(self, at: float) -> float:
        """Of that."""
        return self._predicted(at)[0]

    def doubt_ms(self, at: float) -> float:
        """How much of a queue may have been put on the wrong side."""
        if math.isnan(self._lead_ms):
            return math.inf
        return SIGMAS * math.sqrt(self.variance(at)) + self._creep_ms

    def take(self, at: float, excess_ms: float, lead_ms: float) -> float:
        """Take in a reading. Returns its *tilt*, the wait from a to b less that back, or NaN."""
        waits, gate_ms = self._waits(at, excess_ms, lead_ms), self._gate_ms(at)
        tilt_ms = math.nan if self._has_stepped(waits, gate_ms) else waits[0] - waits[1]
        self._block.append((at, excess_ms, lead_ms))
        if len(self._block) == LOW_PROBES:
            self._close(self._block)
            self._block = []
        return tilt_ms

    def set(self, at: float, lead_ms: float, drift: float, variance: float) -> None:
        """Take the line from other links, which know the same two clocks."""
        if not abs(wrapped(lead_ms - self.lead_ms(at))) <= EMPTY_MS:
            self._empty_side, self._earlier = None, []
        elif self.doubt_ms(at) <= EMPTY_MS:
            return
        self._lead_ms, self._drift, self._at, self._creep_ms = lead_ms, drift, at, 0.0
        self._covariance = variance, 0.0, variance / _CREEP_S**2

    def _waits(self, at: float, excess_ms: float, lead_ms: float) -> Waits:
        off_ms = wrapped(lead_ms - self.lead_ms(at))
        return excess_ms / 2 + off_ms, excess_ms / 2 - off_ms

    def _gate_ms(self, at: float) -> float:
        return max(EMPTY_MS, SIGMAS * math.sqrt(self.variance(at)))

    def _has_stepped(self, waits: Waits, gate_ms: float) -> bool:
        """No wait is negative. And a queue does not grow on one side just as the other's falls."""
        if min(waits) < -gate_ms:
            return True
        if (side := self._empty_side) is None or not self._earlier:
            return False
        fall_ms = max(earlier[1 - side] for earlier in self._earlier) - waits[1 - side]
        return waits[side] > gate_ms and fall_ms > waits[side] / 2

    def _close(self, block: list[tuple[float, float, float]]) -> None:
        at, excess_ms, lead_ms = min(block, key=lambda reading: reading[1])
        self._note_creep(at, excess_ms)
        if excess_ms <= EMPTY_MS:
            self._empty_side, self._earlier, self._creep_ms = None, [], 0.0
            self._measure(at, lead_ms, _NOISE_MS**2 + (max(excess_ms, 0) / 2) ** 2)
        elif not math.isnan(self._lead_ms):
            self._follow_the_empty_side(block)

    def _follow_the_empty_side(self, block: list[tuple[float, float, float]]) -> None:
        every, at = [self._waits(*reading) for reading in block], block[-1][0]
        least = min(waits[0] for waits in every), min(waits[1] for waits in every)
        gate_ms, lower = self._gate_ms(at), int(least[1] < least[0])
        if at - self.pinned_at > max(_LATELY_S, 3 * (at - block[0][0])):
            self._empty_side = None
        side = self._empty_side
        if abs(least[lower]) <= gate_ms and least[1 - lower] > _CLEARLY * gate_ms:
            side = lower
        elif side is None or not (abs(least[side]) <= gate_ms or self._has_stepped(least, gate_ms)):
            if min(least) < -gate_ms:
                self._lead_ms = math.nan
            self._earlier = [*self._earlier[-1:], least]
            return
        off_ms = -least[side] if side else least[side]
        self._measure(at, self.lead_ms(at) + off_ms, _NOISE_MS**2)
        earlier = self._earlier[-1:] if side == self._empty_side else []
        total_ms = sum(least)
        self._earlier = [*earlier, (total_ms, 0) if side else (0, total_ms)]
        self._empty_side = side

    def _note_creep(self, at: float, excess_ms: float) -> None:
        since, before_ms = self._creep_from
        if at - since >= _CREEP_S:
            if (growth_ms := excess_ms - before_ms) < EMPTY_MS:
                self._creep_ms = max(self._creep_ms + growth_ms, 0)
            self._creep_from = at, excess_ms

    def _predicted(self, at: float) -> tuple[float, float, float]:
        (offset, both, drift), s = self._covariance, at - self._at
        return (
            offset + 2 * both * s + drift * s * s + _WANDER * abs(s) ** 3 / 3,
            both + drift * s + _WANDER * s * abs(s) / 2,
            drift + _WANDER * abs(s),
        )

    def _measure(self, at: float, lead_ms: float, noise: float) -> None:
        offset, both, drift = self._predicted(at)
        surprise_ms, spread = wrapped(lead_ms - self.lead_ms(at)), offset + noise
        if abs(surprise_ms) <= max(EMPTY_MS, SIGMAS * math.sqrt(spread)):
            self._lead_ms = wrapped(self.lead_ms(at) + offset / spread * surprise_ms)
            self._drift += both / spread * surprise_ms
            kept = noise / spread
            self._covariance = offset * kept, both * kept, drift - both * both / spread
        else:  # after a restart, the drift may be another too
            self.stepped_at = at if self.pinned_at > -math.inf else -math.inf
            self._lead_ms, self._covariance = wrapped(lead_ms), (noise, 0.0, _UNKNOWN_DRIFT**2)
        self._at = self.pinned_at = at
