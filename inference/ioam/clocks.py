"""Tells a queue from a clock, on one link.

A link's round trip needs no clock, and says *that* it has a queue. Its *lead* (tours.py) says on
which side: a queue of q on the way from a to b adds q/2 to it, and one on the way back takes that
off. But the lead also moves with the two clocks. So a Kalman filter follows it, in offset and
drift, whenever one direction or both are known to be empty, and predicts it in between.
"""

import math

from eldm.inference import parameters as params
from eldm.inference.ioam.traces import wrapped

Waits = tuple[float, float]
"""From a to b, and back."""


class ClockFilter:
    """Readings are taken in blocks of five, whose least waits are free of strays."""

    def __init__(self) -> None:
        self.measured_at = self.stepped_at = -math.inf
        """When the line was last measured, and when it last had to be moved."""
        self._offset_ms, self._skew, self._at = math.nan, 0.0, 0.0
        self._covariance = (0.0, 0.0, params.INITIAL_SKEW**2)
        self._block: list[tuple[float, float, float]] = []
        self._empty_side: int | None = None
        self._earlier: list[Waits] = []
        """The least waits of the last two blocks."""
        self._growth_ms, self._growth_from = 0.0, (-math.inf, 0.0)

    @property
    def skew(self) -> float:
        """Of b's clock against a's, in ms a second."""
        return self._skew

    def offset_ms(self, at: float) -> float:
        """What the lead would be with no queue. NaN if that is not known."""
        return self._offset_ms + self._skew * (at - self._at)

    def variance(self, at: float) -> float:
        """Of that."""
        return self._predicted(at)[0]

    def uncertainty_ms(self, at: float) -> float:
        """How much of a queue may have been put on the wrong side."""
        if math.isnan(self._offset_ms):
            return math.inf
        return params.SIGMAS * math.sqrt(self.variance(at)) + self._growth_ms

    def take(self, at: float, excess_ms: float, offset_ms: float) -> float:
        """Take in a reading. Returns its *tilt*, the wait from a to b less that back, or NaN."""
        waits, gate_ms = self._waits(at, excess_ms, offset_ms), self._gate_ms(at)
        asymmetry_ms = math.nan if self._has_stepped(waits, gate_ms) else waits[0] - waits[1]
        self._block.append((at, excess_ms, offset_ms))
        if len(self._block) == params.MIN_PROBES:
            self._close(self._block)
            self._block = []
        return asymmetry_ms

    def set(self, at: float, offset_ms: float, skew: float, variance: float) -> None:
        """Take the line from other links, which know the same two clocks."""
        if not abs(wrapped(offset_ms - self.offset_ms(at))) <= params.EMPTY_QUEUE_MS:
            self._empty_side, self._earlier = None, []
        elif self.uncertainty_ms(at) <= params.EMPTY_QUEUE_MS:
            return
        self._offset_ms, self._skew, self._at, self._growth_ms = offset_ms, skew, at, 0.0
        self._covariance = variance, 0.0, variance / params.SLOW_GROWTH_S**2

    def _waits(self, at: float, excess_ms: float, offset_ms: float) -> Waits:
        off_ms = wrapped(offset_ms - self.offset_ms(at))
        return excess_ms / 2 + off_ms, excess_ms / 2 - off_ms

    def _gate_ms(self, at: float) -> float:
        return max(params.EMPTY_QUEUE_MS, params.SIGMAS * math.sqrt(self.variance(at)))

    def _has_stepped(self, waits: Waits, gate_ms: float) -> bool:
        """No wait is negative. And a queue does not grow on one side just as the other's falls."""
        if min(waits) < -gate_ms:
            return True
        if (side := self._empty_side) is None or not self._earlier:
            return False
        fall_ms = max(earlier[1 - side] for earlier in self._earlier) - waits[1 - side]
        return waits[side] > gate_ms and fall_ms > waits[side] / 2

    def _close(self, block: list[tuple[float, float, float]]) -> None:
        at, excess_ms, offset_ms = min(block, key=lambda reading: reading[1])
        self._note_growth(at, excess_ms)
        if excess_ms <= params.EMPTY_QUEUE_MS:
            self._empty_side, self._earlier, self._growth_ms = None, [], 0.0
            self._measure(at, offset_ms, params.OFFSET_NOISE_MS**2 + (max(excess_ms, 0) / 2) ** 2)
        elif not math.isnan(self._offset_ms):
            self._follow_the_empty_side(block)

    def _follow_the_empty_side(self, block: list[tuple[float, float, float]]) -> None:
        every, at = [self._waits(*reading) for reading in block], block[-1][0]
        least = min(waits[0] for waits in every), min(waits[1] for waits in every)
        gate_ms, lower = self._gate_ms(at), int(least[1] < least[0])
        if at - self.measured_at > max(params.RECENTLY_EMPTY_S, 3 * (at - block[0][0])):
            self._empty_side = None
        side = self._empty_side
        if abs(least[lower]) <= gate_ms and least[1 - lower] > params.CLEAR_FACTOR * gate_ms:
            side = lower
        elif side is None or not (abs(least[side]) <= gate_ms or self._has_stepped(least, gate_ms)):
            if min(least) < -gate_ms:
                self._offset_ms = math.nan
            self._earlier = [*self._earlier[-1:], least]
            return
        off_ms = -least[side] if side else least[side]
        self._measure(at, self.offset_ms(at) + off_ms, params.OFFSET_NOISE_MS**2)
        earlier = self._earlier[-1:] if side == self._empty_side else []
        total_ms = sum(least)
        self._earlier = [*earlier, (total_ms, 0) if side else (0, total_ms)]
        self._empty_side = side

    def _note_growth(self, at: float, excess_ms: float) -> None:
        since, before_ms = self._growth_from
        if at - since >= params.SLOW_GROWTH_S:
            if (change_ms := excess_ms - before_ms) < params.EMPTY_QUEUE_MS:
                self._growth_ms = max(self._growth_ms + change_ms, 0)
            self._growth_from = at, excess_ms

    def _predicted(self, at: float) -> tuple[float, float, float]:
        (offset, both, skew), s = self._covariance, at - self._at
        return (
            offset + 2 * both * s + skew * s * s + params.SKEW_WANDER * abs(s) ** 3 / 3,
            both + skew * s + params.SKEW_WANDER * s * abs(s) / 2,
            skew + params.SKEW_WANDER * abs(s),
        )

    def _measure(self, at: float, offset_ms: float, noise: float) -> None:
        offset, both, skew = self._predicted(at)
        innovation_ms, spread = wrapped(offset_ms - self.offset_ms(at)), offset + noise
        if abs(innovation_ms) <= max(params.EMPTY_QUEUE_MS, params.SIGMAS * math.sqrt(spread)):
            self._offset_ms = wrapped(self.offset_ms(at) + offset / spread * innovation_ms)
            self._skew += both / spread * innovation_ms
            kept = noise / spread
            self._covariance = offset * kept, both * kept, skew - both * both / spread
        else:  # after a restart, the drift may be another too
            self.stepped_at = at if self.measured_at > -math.inf else -math.inf
            self._offset_ms, self._covariance = (
                wrapped(offset_ms),
                (noise, 0.0, params.INITIAL_SKEW**2),
            )
        self._at = self.measured_at = at
