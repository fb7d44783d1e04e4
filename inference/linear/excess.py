"""Compares minimum RTTs with the baseline, and finds the direction that has the excess delay.

Queues only add delay. So an arc's excess is at most that of any loop through it, and at least its
link's excess minus the upper bound on the opposite arc. A loop that is otherwise quiet determines
both directions. A bridge (a link with no alternative path) is on no such loop, so without IOAM each
of its directions is only known to have between none and all of the excess.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import (
    Flags,
    Floats,
    Indices,
    link_sums,
    one_way,
    opposites,
    per_arc,
    row_of,
)
from eldm.inference.linear.fit import Fit
from eldm.inference.linear.loops import LoopFinder
from eldm.topologies.arcs import arcs_of, forward_arc, link_of, opposite, reverse

_HOP_COST_MS = 0.01
"""A small weight on each hop, so that the shorter and less noisy of two quiet loops is chosen."""
_FLOWS_TRIED = 8
"""How many flows are tried for a bound, shortest first. A longer one is seldom tighter."""


_Ms = Floats | float


@dataclass(frozen=True)
class Excess:
    """The delay above the baseline. Arrays have one entry for each arc, unless stated otherwise.

    Entries are NaN or False for a link with no baseline.
    """

    middle_ms: Floats
    """The estimate midway between the bounds. The two directions add up to the link's excess."""
    low_ms: Floats
    high_ms: Floats
    congested: Flags
    undecided: Flags
    """The link's round trip rose by the threshold or more, in a direction that is not known.

    If the arc is not also `congested`, the rise is within the link's noise.
    """
    change_ms: Floats
    """For each link, its round trip minus the baseline's. This may be negative."""
    margin_ms: Floats
    """For each link, the largest change that noise alone could produce."""
    faster: Flags
    """For each link, whether it is significantly faster than its baseline."""
    alone: Flags
    """For each link, whether it has changed and is a bridge, so no loop can give the direction."""
    awaited: dict[int, Indices]
    """For each link whose direction is not yet known, the flows whose next probes will tell."""


@dataclass(frozen=True)
class Rises:
    """The evidence for `split_by_direction`: each link's change, and bounds on each arc's share."""

    change_ms: Floats
    margin_ms: Floats
    """For each link, the largest change that noise alone could produce."""
    rise_margin_ms: Floats
    """For each link, the largest rise that noise alone could produce."""
    upper_ms: Floats
    """For each arc, the excess of the quietest path over it that was found."""
    slack_ms: Floats
    """For each arc, the most by which noise could have lowered `upper_ms`."""
    lower_ms: Floats
    """For each arc, a lower bound from a direct measurement, or 0."""

    @classmethod
    def unbounded(cls, change_ms: Floats, margin_ms: Floats) -> "Rises":
        """Return these changes, with each arc bounded only by its own link."""
        upper_ms = per_arc(np.maximum(change_ms, 0))
        return cls(change_ms, margin_ms, margin_ms, upper_ms, per_arc(margin_ms), 0 * upper_ms)


def split_by_direction(rises: Rises, threshold_ms: float) -> Excess:
    """Divide each link's rise between its directions, and say which of them are congested."""
    total, upper = per_arc(np.maximum(rises.change_ms, 0)), rises.upper_ms
    middle = np.clip((total + upper - opposites(upper)) / 2, 0, total)
    high = upper + rises.slack_ms
    least = np.maximum(total - opposites(high) - per_arc(rises.rise_margin_ms), rises.lower_ms)
    certain = (least > 0) & (middle >= threshold_ms / 2)
    is_tight = _is_tight(link_sums(upper), link_sums(rises.slack_ms), rises.change_ms, threshold_ms)
    risen = (rises.change_ms >= threshold_ms) & (rises.change_ms > rises.rise_margin_ms)
    undecided = (total >= threshold_ms) & ~per_arc(risen & is_tight & link_sums(certain))
    negligible_ms = params.NEGLIGIBLE_SHARE * threshold_ms
    return Excess(
        middle_ms=middle,
        low_ms=np.clip(least, 0, middle),
        high_ms=np.maximum(high, middle),
        congested=per_arc(risen) & (certain | undecided),
        undecided=undecided,
        change_ms=rises.change_ms,
        margin_ms=rises.margin_ms,
        faster=rises.change_ms < -np.maximum(rises.margin_ms, negligible_ms),
        alone=np.zeros(len(risen), bool),
        awaited={},
    )


def _is_tight(upper_ms: _Ms, slack_ms: _Ms, change_ms: _Ms, threshold_ms: float) -> Flags:
    """Say whether the sum of a link's two upper bounds is low enough to name the direction."""
    return np.asarray(upper_ms - change_ms <= np.minimum(change_ms / 2, threshold_ms + slack_ms))


IoamBounds = Callable[[int, float], Floats | None]
"""Given a link and its rise in ms, returns IOAM's upper bound for each direction, or None."""


def find_excess(
    now: Fit,
    before: Fit,
    finder: LoopFinder,
    threshold_ms: float,
    ioam_bounds: IoamBounds | None = None,
) -> Excess:
    """Compare the present fit with the baseline's, and bound each arc's excess.

    The baseline's graph may have further links after the shared ones.
    """
    return _Comparison(now, before, finder, threshold_ms, ioam_bounds).excess()


class _Comparison:
    """The working state of `find_excess`."""

    def __init__(
        self,
        now: Fit,
        before: Fit,
        finder: LoopFinder,
        threshold_ms: float,
        ioam_bounds: IoamBounds | None,
    ) -> None:
        self._now, self._before, self._finder, self._ioam_bounds = now, before, finder, ioam_bounds
        self._threshold_ms = threshold_ms
        (values, variance), (old_values, old_variance) = now.round_trips, before.round_trips
        old_values, old_variance = old_values[: len(values)], old_variance[: len(values)]
        self._change = values - old_values
        self._comparable = now.system.identified & ~np.isnan(old_values)
        self._margin = params.SIGMAS * np.sqrt(variance + old_variance) + params.ROUNDING_MS
        sure_variance = np.maximum(variance - now.one_sided_variance(now.system.round_trips), 0)
        self._rise_margin = (
            params.SIGMAS * np.sqrt(sure_variance + old_variance) + params.ROUNDING_MS
        )
        self._unseen_ms = now.unseen_rise_ms(now.system.round_trips)
        self._rise_margin += self._unseen_ms
        # A change well below the threshold is not worth the search for its direction.
        negligible_ms = params.NEGLIGIBLE_SHARE * threshold_ms
        self._risen = self._change > np.maximum(self._rise_margin, negligible_ms)
        self._faster = self._change < -np.maximum(self._margin, negligible_ms)
        self._alone = np.zeros(len(values), bool)
        self._awaited: dict[int, Indices] = {}

    def excess(self) -> Excess:
        rises, threshold_ms = Rises.unbounded(self._change, self._margin), self._threshold_ms
        is_shared = (self._change >= threshold_ms) & (self._change - self._unseen_ms < threshold_ms)
        rises = replace(rises, rise_margin_ms=np.where(is_shared, np.inf, self._rise_margin))
        for link in np.flatnonzero(self._risen).tolist():
            rises.upper_ms[arcs_of(link)], rises.slack_ms[arcs_of(link)] = self._bounds(link)
        found = split_by_direction(rises, self._threshold_ms)
        awaited = {
            x: flows for x, flows in self._awaited.items() if found.undecided[forward_arc(x)]
        }
        return replace(found, alone=self._alone, awaited=awaited)

    def _decided(self, link: int, bound: Floats, margin: Floats) -> bool:
        return bool(_is_tight(bound.sum(), margin.sum(), self._change[link], self._threshold_ms))

    def _bounds(self, link: int) -> tuple[Floats, Floats]:
        """Return the least upper bounds found for the link's two arcs, and their noise margins."""
        bound, margin = np.full(2, self._change[link]), np.full(2, self._rise_margin[link])
        if self._ioam_bounds and (ioam := self._ioam_bounds(link, self._change[link])) is not None:
            bound[:] = ioam
            if self._decided(link, bound, margin):
                return bound, margin

        def tighten(side: int, loop: list[int] | None) -> None:
            if loop:
                value, variance, flows = self._now.walk(loop)
                old, old_variance, _ = self._before.walk(loop)
                if self._is_awaited(link, flows):
                    return
                # A link on the loop that has become faster hides that much of the excess.
                hidden = -sum(self._change[x] for x in map(link_of, loop) if self._faster[x])
                noise = params.SIGMAS * math.sqrt(variance + old_variance)
                if value - old + hidden + noise < bound[side] + margin[side]:
                    bound[side], margin[side] = value - old + hidden, noise

        quietest = self._finder.through(forward_arc(link), self._round_trip_weights)
        self._alone[link] = quietest is None
        if quietest:
            tighten(0, quietest)
            tighten(1, reverse(quietest))
        if not self._decided(link, bound, margin):
            for side in (0, 1):
                for loop in self._flows_through(arcs_of(link)[side]):
                    tighten(side, loop)
        # This last search costs as much as all the others, so small changes do without it.
        matters = self._change[link] >= self._threshold_ms
        if quietest and matters and not self._decided(link, bound, margin):
            for side in (0, 1):
                tighten(side, self._finder.through(arcs_of(link)[side], self._one_way_weights))
        return bound, margin

    def _is_awaited(self, link: int, flows: Indices) -> bool:
        """Return whether these flows have not been measured since the link changed, and note it."""
        validity, own = self._now.validity, row_of(self._now.system.round_trips, link)
        if not validity or validity.of(np.append(flows, own)).overlap():
            return False
        is_ready = validity.until[flows] >= validity.since[np.append(flows, own)].max()
        self._awaited.setdefault(link, flows[np.argsort(is_ready, kind="stable")])
        return True

    @cached_property
    def _size_ms(self) -> Floats:
        """The size of each link's change. A link that is waiting for probes is presumed quiet."""
        return np.where(self._comparable, np.abs(np.nan_to_num(self._change)), np.nan)

    def _weights(self, excess_ms: Floats) -> list[float]:
        weights: list[float] = np.nan_to_num(excess_ms + _HOP_COST_MS, nan=np.inf).tolist()
        return weights

    @cached_property
    def _round_trip_weights(self) -> list[float]:
        """Arc weights for the search for a quiet loop, from each link's change of round trip."""
        return self._weights(per_arc(self._size_ms + self._margin))

    @cached_property
    def _one_way_weights(self) -> list[float]:
        """Arc weights from an estimate of one-way excess. They only pick loops, so may be rough."""
        half = self._size_ms / 2
        some = np.nan_to_num(self._now.asymmetry - self._before.asymmetry[: len(half)])
        limit = np.nan_to_num(half, nan=np.inf)
        asymmetry = self._now.system.asymmetry_solver.least_asymmetry(some, limit, roughly=True)
        return self._weights(one_way(half, asymmetry))

    def _flows_through(self, arc: int) -> list[list[int]]:
        """Return planned flows that cross this arc and not its opposite, as loops.

        A flow that was probed has less noise than a loop that is computed from several flows.
        """
        system = self._now.system
        there, back = row_of(system.by_arc, arc), row_of(system.by_arc, opposite(arc))
        pairs = (there, back), (back, there)
        own, others = (sorted({*a.tolist()} - {*b.tolist()})[:_FLOWS_TRIED] for a, b in pairs)
        return system.loops(own) or [*map(reverse, system.loops(others))]
