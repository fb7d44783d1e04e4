"""A Kalman filter that separates queueing delay from clock offset, on one link from a to b.

A link's round trip needs no synchronised clocks, and shows that the link has a queue. The apparent
offset between the two clocks shows the queue's direction: a queue of q from a to b adds q/2 to it,
and a queue from b to a subtracts q/2. But the true offset also changes, by the clocks' skew. The
filter therefore tracks offset and skew while at least one direction is known to have no queue, and
predicts the offset at other times.
"""

import math

from eldm.inference import parameters as params
from eldm.inference.ioam.traces import wrapped

Waits = tuple[float, float]
"""The queueing delays from a to b and from b to a, in ms."""


class ClockFilter:
    """Tracks the clock offset and skew across one link.

    Readings are taken in blocks of five, because the least delay of five is free of outliers.
    """

    def __init__(self, empty_ms: float) -> None:
        self.empty_ms, self._noise = empty_ms, (params.OFFSET_NOISE_SHARE * empty_ms) ** 2
        """`empty_ms` is the delay below which a queue counts as empty."""
        self.measured_at = self.stepped_at = -math.inf
        """When the offset was last measured, and when it last jumped."""
        self._offset_ms, self.skew, self._at = math.nan, 0.0, 0.0
        self._covariance = (0.0, 0.0, params.INITIAL_SKEW**2)
        self._block: list[tuple[float, float, float]] = []
        self._empty_side: int | None = None
        self._queued_at = [-math.inf, -math.inf]
        """When each direction was last seen to have a queue throughout a block."""
        self._earlier: list[Waits] = []
        """The least queueing delays in each of the last two blocks."""
        self._growth_ms, self._growth_from = 0.0, (-math.inf, 0.0)

    def offset_ms(self, at: float) -> float:
        """Return the offset that a probe would see at this time with no queue, or else NaN."""
        return self._offset_ms + self.skew * (at - self._at)

    def variance(self, at: float) -> float:
        """Return the variance of the predicted offset at this time, in ms squared."""
        return self._predicted(at)[0]

    def uncertainty_ms(self, at: float) -> float:
        """Return how much queueing delay could be attributed to the wrong direction."""
        if math.isnan(self._offset_ms):
            return math.inf
        return params.SIGMAS * math.sqrt(self.variance(at)) + self._growth_ms

    def take(self, at: float, excess_ms: float, offset_ms: float) -> float:
        """Take in one reading, and return its queueing asymmetry, or NaN if that is unknown.

        The asymmetry is the queueing delay from a to b minus that from b to a. `excess_ms` is the
        reading's round trip above the link's quiet round trip.
        """
        waits, gate_ms = self._waits(at, excess_ms, offset_ms), self._gate_ms(at)
        asymmetry_ms = math.nan if self._has_stepped(waits, gate_ms) else waits[0] - waits[1]
        self._block.append((at, excess_ms, offset_ms))
        if len(self._block) == params.MIN_PROBES:
            self._close(self._block)
            self._block = []
        return asymmetry_ms

    def set(self, at: float, offset_ms: float, skew: float, variance: float) -> None:
        """Adopt an offset and skew that were derived from other links between the same clocks."""
        if not abs(wrapped(offset_ms - self.offset_ms(at))) <= self.empty_ms:
            self._empty_side, self._earlier = None, []
        elif self.uncertainty_ms(at) <= self.empty_ms:
            return
        self._offset_ms, self.skew, self._at, self._growth_ms = offset_ms, skew, at, 0.0
        self._covariance = variance, 0.0, variance / params.SLOW_GROWTH_S**2

    def _waits(self, at: float, excess_ms: float, offset_ms: float) -> Waits:
        """Split a reading's excess round trip between the directions, by the predicted offset."""
        off_ms = wrapped(offset_ms - self.offset_ms(at))
        return excess_ms / 2 + off_ms, excess_ms / 2 - off_ms

    def _gate_ms(self, at: float) -> float:
        """Return the filter's validation gate: the largest innovation that is taken for noise."""
        return max(self.empty_ms, params.SIGMAS * math.sqrt(self.variance(at)))

    def _has_stepped(self, waits: Waits, gate_ms: float) -> bool:
        """Return whether a clock must have jumped.

        It has if a queueing delay comes out negative, or if delay seems to move from one direction
        to the other in one go, which real queues do not do.
        """
        if min(waits) < -gate_ms:
            return True
        if (side := self._empty_side) is None or not self._earlier:
            return False
        if self._at - self._queued_at[side] < params.DELAY_WINDOW_S:  # its queue may be back
            return False
        fall_ms = max(earlier[1 - side] for earlier in self._earlier) - waits[1 - side]
        return waits[side] > gate_ms and fall_ms > waits[side] / 2

    def _close(self, block: list[tuple[float, float, float]]) -> None:
        """Update the filter from a full block of readings."""
        at, excess_ms, offset_ms = min(block, key=lambda reading: reading[1])
        self._note_growth(at, excess_ms)
        if excess_ms <= self.empty_ms:
            self._empty_side, self._earlier, self._growth_ms = None, [], 0.0
            self._measure(at, offset_ms, self._noise + (max(excess_ms, 0) / 2) ** 2)
        elif not math.isnan(self._offset_ms):
            self._follow_the_empty_side(block)

    def _follow_the_empty_side(self, block: list[tuple[float, float, float]]) -> None:
        """Measure the offset under a queue, if the opposite direction is known to have none."""
        every, at = [self._waits(*reading) for reading in block], block[-1][0]
        least = min(waits[0] for waits in every), min(waits[1] for waits in every)
        gate_ms, lower = self._gate_ms(at), int(least[1] < least[0])
        for side_of, wait_ms in enumerate(least):
            if wait_ms > gate_ms and not self._has_stepped(least, gate_ms):
                self._queued_at[side_of] = at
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
        self._measure(at, self.offset_ms(at) + off_ms, self._noise)
        earlier = self._earlier[-1:] if side == self._empty_side else []
        total_ms = sum(least)
        self._earlier = [*earlier, (total_ms, 0) if side else (0, total_ms)]
        self._empty_side = side

    def _note_growth(self, at: float, excess_ms: float) -> None:
        """Track how much the queue has grown slowly enough to be mistaken for clock skew."""
        since, before_ms = self._growth_from
        if at - since >= params.SLOW_GROWTH_S:
            if (change_ms := excess_ms - before_ms) < self.empty_ms:
                self._growth_ms = max(self._growth_ms + change_ms, 0)
            self._growth_from = at, excess_ms

    def _predicted(self, at: float) -> tuple[float, float, float]:
        """Return the predicted variance of the offset, the covariance, and the skew's variance."""
        (offset, both, skew), s = self._covariance, at - self._at
        return (
            offset + 2 * both * s + skew * s * s + params.SKEW_WANDER * abs(s) ** 3 / 3,
            both + skew * s + params.SKEW_WANDER * s * abs(s) / 2,
            skew + params.SKEW_WANDER * abs(s),
        )

    def _measure(self, at: float, offset_ms: float, noise: float) -> None:
        """Run the Kalman update for a measured offset, whose variance is `noise`."""
        offset, both, skew = self._predicted(at)
        innovation_ms, spread = wrapped(offset_ms - self.offset_ms(at)), offset + noise
        if abs(innovation_ms) <= max(self.empty_ms, params.SIGMAS * math.sqrt(spread)):
            self._offset_ms = wrapped(self.offset_ms(at) + offset / spread * innovation_ms)
            self.skew += both / spread * innovation_ms
            kept = noise / spread
            self._covariance = offset * kept, both * kept, skew - both * both / spread
        else:  # The clock has jumped. If its switch restarted, the skew may have changed too.
            self.stepped_at = at if self.measured_at > -math.inf else -math.inf
            self._offset_ms = wrapped(offset_ms)
            self._covariance = noise, 0.0, params.INITIAL_SKEW**2
        self._at = self.measured_at = at
