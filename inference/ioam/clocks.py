"""Kalman filters that separate queueing delay from clock offset, one for each link from a to b.

A link's round trip needs no synchronised clocks, and shows that the link has a queue. The apparent
offset between the two clocks shows the queue's direction: a queue of q from a to b adds q/2 to it,
and a queue from b to a subtracts q/2. But the true offset also changes, by the clocks' skew. A
filter therefore tracks offset and skew while at least one direction is known to have no queue, and
predicts the offset at other times.

Queueing delays come in pairs of rows: from a to b, and from b to a. A *side* is one of those rows.
"""

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, LinkArrays, ranks
from eldm.inference.ioam.traces import wrapped

_NO_SIDE = -1
_SIGNS = np.array([[1.0], [-1.0]])


class ClockFilters(LinkArrays):
    """Tracks the clock offset and skew across each link.

    Readings are taken in blocks of five, because the least delay of five is free of outliers.
    """

    def __init__(self, links: int, empty_ms: float) -> None:
        self.empty_ms, self._noise = empty_ms, (params.OFFSET_NOISE_SHARE * empty_ms) ** 2
        """`empty_ms` is the delay below which a queue counts as empty."""
        self.measured_at, self.stepped_at, self._growth_since = np.full((3, links), -np.inf)
        """When the offset was last measured, when it last jumped, and when growth was noted."""
        self._offset_ms = np.full(links, np.nan)
        self.skew, self._at, self._growth_ms, self._growth_from_ms = np.zeros((4, links))
        self._covariance = np.outer([0, 0, params.INITIAL_SKEW**2], np.ones(links))
        """In three rows: the offset's variance, its covariance with the skew, and the skew's."""
        self._block = np.zeros((3, 2 * params.MIN_PROBES, links))
        """The time, the excess and the offset of each reading in a link's open block, with room
        for the start of the next block."""
        self._filled = np.zeros(links, np.intp)
        self._empty_side = np.full(links, _NO_SIDE)
        self._queued_at = np.full((2, links), -np.inf)
        """When each direction was last seen to have a queue throughout a block."""
        self._earlier = np.full((2, 2, links), np.nan)
        """The least queueing delays in the block before the last, and in the last."""

    def offset_ms(self, links: Indices, at: Floats | float) -> Floats:
        """Return the offsets that a probe would see at this time with no queue, or else NaN."""
        return np.asarray(self._offset_ms[links] + self.skew[links] * (at - self._at[links]))

    def variance(self, links: Indices, at: Floats | float) -> Floats:
        """Return the variances of the predicted offsets at this time, in ms squared."""
        (offset, both, skew), s = self._covariance[:, links], at - self._at[links]
        return np.asarray(offset + s * (2 * both + s * (skew + params.SKEW_WANDER / 3 * abs(s))))

    def uncertainty_ms(self, links: Indices, at: float) -> Floats:
        """Return how much queueing delay could be attributed to the wrong direction."""
        own_ms = params.SIGMAS * np.sqrt(self.variance(links, at)) + self._growth_ms[links]
        return np.where(np.isnan(self._offset_ms[links]), np.inf, own_ms)

    def take(self, links: Indices, at: Floats, excess_ms: Floats, offset_ms: Floats) -> Floats:
        """Take in readings, and return their queueing asymmetries, or NaN where unknown.

        A link may have up to a block of readings, in the order of sending. The asymmetry is the
        queueing delay from a to b minus that from b to a. `excess_ms` is a reading's round trip
        above the link's quiet round trip.
        """
        off_ms = wrapped(offset_ms - self.offset_ms(links, at))
        waits_ms, asymmetry_ms = excess_ms / 2 + _SIGNS * off_ms, 2 * off_ms
        # No gate is narrower than `empty_ms`, so the other readings cannot show a step.
        if len(odd := np.flatnonzero((abs(waits_ms) > self.empty_ms).any(axis=0))):
            gate_ms = self._gate_ms(links[odd], at[odd])
            asymmetry_ms[odd[self._has_stepped(links[odd], waits_ms[:, odd], gate_ms)]] = np.nan
        size, place = params.MIN_PROBES, self._filled[links] + ranks(links)
        self._block[:, place, links] = at, excess_ms, offset_ms
        np.add.at(self._filled, links, 1)
        if len(full := links[place == size - 1]):
            self._close(full)
            self._block[:, :size, full] = self._block[:, size:, full]
            self._filled[full] -= size
        return asymmetry_ms

    def set(self, link: int, at: float, offset_ms: float, skew: float, variance: float) -> None:
        """Adopt an offset and skew that were derived from other links between the same clocks."""
        own = np.array([link])
        if not abs(wrapped(offset_ms - self.offset_ms(own, at)[0])) <= self.empty_ms:
            self._empty_side[link], self._earlier[..., link] = _NO_SIDE, np.nan
        elif self.uncertainty_ms(own, at)[0] <= self.empty_ms:
            return
        self._offset_ms[link], self.skew[link], self._at[link] = offset_ms, skew, at
        self._covariance[:, link] = variance, 0.0, variance / params.SLOW_GROWTH_S**2
        self._growth_ms[link] = 0

    def _gate_ms(self, links: Indices, at: Floats) -> Floats:
        """Return the filters' validation gates: the largest innovations that pass for noise."""
        return np.maximum(self.empty_ms, params.SIGMAS * np.sqrt(self.variance(links, at)))

    def _has_stepped(self, links: Indices, waits_ms: Floats, gate_ms: Floats) -> Flags:
        """Flag the links on which a clock must have jumped.

        It has if a queueing delay comes out negative, or if delay seems to move from one direction
        to the other in one go, which real queues do not do.
        """
        side = self._empty_side[links]
        own_ms, other_ms = np.where(side, waits_ms[::-1], waits_ms)
        # If the empty side had a queue of late, that may be back.
        was_empty = self._at[links] - self._queued_at[side, links] >= params.DELAY_WINDOW_S
        fall_ms = np.fmax(*self._earlier[:, side - 1 & 1, links]) - other_ms
        has_moved = (side != _NO_SIDE) & was_empty & (own_ms > gate_ms) & (fall_ms > own_ms / 2)
        return np.asarray((np.minimum(own_ms, other_ms) < -gate_ms) | has_moved)

    def _close(self, links: Indices) -> None:
        """Update the filters from full blocks of readings."""
        block = self._block[:, : params.MIN_PROBES, links]
        at, excess_ms, offset_ms = block[:, block[1].argmin(axis=0), np.arange(len(links))]
        self._note_growth(links, at, excess_ms)
        is_empty = excess_ms <= self.empty_ms
        is_queued = ~is_empty & ~np.isnan(self._offset_ms[links])
        if len(empty := links[is_empty]):
            self._empty_side[empty], self._earlier[..., empty] = _NO_SIDE, np.nan
            self._growth_ms[empty] = 0
            noise = self._noise + (np.maximum(excess_ms[is_empty], 0) / 2) ** 2
            self._measure(empty, at[is_empty], offset_ms[is_empty], noise)
        if is_queued.any():
            self._follow_the_empty_side(links[is_queued], block[..., is_queued])

    def _follow_the_empty_side(self, links: Indices, block: Floats) -> None:
        """Measure the offsets under queues, where the opposite direction is known to have none."""
        times, excess_ms, offset_ms = block
        off_ms, at = wrapped(offset_ms - self.offset_ms(links, times)), times[-1]
        least_ms = (excess_ms / 2 + _SIGNS[..., None] * off_ms).min(axis=1)
        gate_ms, lower_ms = self._gate_ms(links, at), least_ms.min(axis=0)
        is_queued = (least_ms > gate_ms) & ~self._has_stepped(links, least_ms, gate_ms)
        self._queued_at[:, links] = np.where(is_queued, at, self._queued_at[:, links])
        is_old = at - self.measured_at[links] > np.maximum(
            params.RECENTLY_EMPTY_S, 3 * (at - times[0])
        )
        self._empty_side[links[is_old]] = _NO_SIDE

        before = self._empty_side[links]
        is_clear = abs(lower_ms) <= gate_ms
        is_clear &= least_ms.max(axis=0) > params.CLEAR_FACTOR * gate_ms
        side = np.where(is_clear, least_ms[1] < least_ms[0], before)
        own_ms = np.where(side, least_ms[1], least_ms[0])
        is_known = (abs(own_ms) <= gate_ms) | self._has_stepped(links, least_ms, gate_ms)
        is_known &= side != _NO_SIDE
        self._offset_ms[links[~is_known & (lower_ms < -gate_ms)]] = np.nan
        all_on_one_ms = least_ms.sum(axis=0) * (side == [[1], [0]])
        last_ms = np.where(is_known & (side != before), np.nan, self._earlier[1][:, links])
        self._earlier[..., links] = last_ms, np.where(is_known, all_on_one_ms, least_ms)
        if len(known := links[is_known]):
            measured_ms = self.offset_ms(links, at) + np.where(side, -own_ms, own_ms)
            self._measure(known, at[is_known], measured_ms[is_known], self._noise)
            self._empty_side[known] = side[is_known]

    def _note_growth(self, links: Indices, at: Floats, excess_ms: Floats) -> None:
        """Track how much each queue has grown slowly enough to be mistaken for clock skew."""
        if (is_due := at - self._growth_since[links] >= params.SLOW_GROWTH_S).any():
            links, excess_ms = links[is_due], excess_ms[is_due]
            change_ms = excess_ms - self._growth_from_ms[links]
            grown_ms = self._growth_ms[links] + change_ms * (change_ms < self.empty_ms)
            self._growth_ms[links] = np.maximum(grown_ms, 0)
            self._growth_since[links], self._growth_from_ms[links] = at[is_due], excess_ms

    def _measure(
        self, links: Indices, at: Floats, offset_ms: Floats, noise: Floats | float
    ) -> None:
        """Run the Kalman update for measured offsets, whose variance is `noise`."""
        (_, both, skew), s = self._covariance[:, links], at - self._at[links]
        offset, predicted_ms = self.variance(links, at), self.offset_ms(links, at)
        both = both + s * (skew + params.SKEW_WANDER / 2 * abs(s))
        skew = skew + params.SKEW_WANDER * abs(s)
        innovation_ms, spread = wrapped(offset_ms - predicted_ms), offset + noise
        fits = abs(innovation_ms) <= np.maximum(self.empty_ms, params.SIGMAS * np.sqrt(spread))
        updated_ms = np.where(fits, predicted_ms + offset / spread * innovation_ms, offset_ms)
        self._offset_ms[links] = wrapped(updated_ms)
        self.skew[links] += np.where(fits, both / spread * innovation_ms, 0)
        kept = noise / spread
        self._covariance[:, links] = offset * kept, both * kept, skew - both * both / spread
        if not fits.all():  # A clock has jumped. If its switch restarted, so may its skew have.
            jumped = links[~fits]
            was_measured = self.measured_at[jumped] > -np.inf
            self.stepped_at[jumped] = np.where(was_measured, at[~fits], -np.inf)
            self._covariance[0, jumped] = np.broadcast_to(noise, fits.shape)[~fits]
            self._covariance[1, jumped], self._covariance[2, jumped] = 0, params.INITIAL_SKEW**2
        self._at[links] = self.measured_at[links] = at
