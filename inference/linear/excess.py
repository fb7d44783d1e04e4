"""Floors above a baseline, and the direction that it is in.

Queues only add delay, so an arc's excess is at most that of any loop through it, and at least its
link's excess minus the bound on the reverse arc. A loop that is otherwise quiet pins both
directions. On a bridge there is none, and without stamps the bounds span the whole range.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, one_way, per_arc, row_of
from eldm.inference.linear.fit import Fit
from eldm.inference.linear.loops import LoopFinder
from eldm.topologies.arcs import arcs_of, forward_arc, link_of, opposite, reverse

_HOP_COST_MS = 0.01
"""Makes the shorter of two quiet loops win, since it carries less noise."""
_FLOWS_TRIED = 8
"""They are tried shortest first, and a longer flow seldom gives a tighter bound."""
_ROUNDING_MS = 1e-7
"""Exact samples still differ by this, once they have been added and subtracted."""


@dataclass(frozen=True)
class Excess:
    """One entry an arc. All are NaN or False where the link has no baseline."""

    middle_ms: Floats
    """Midway between the bounds, with the two directions adding up to the link's excess."""
    low_ms: Floats
    high_ms: Floats
    congested: Flags
    undecided: Flags
    """The link has changed by the threshold or more, and the data do not say in which direction.

    Where it is not also congested, the change is within its noise.
    """
    change_ms: Floats
    """One entry a link: its round trip minus the baseline's, which may be negative."""
    margin_ms: Floats
    """One entry a link: how large a change its noise could produce."""
    faster: Flags
    """One entry a link."""
    alone: Flags
    """One entry a link: it has changed, and no loop avoids it, so no probe can give a direction."""
    awaited: dict[int, Indices]
    """For links whose direction is undecided for now, the independent flows that will tell."""


IoamBounds = Callable[[int, float], Floats | None]
"""From a link and its change, the most of that which each direction can have, if stamps say."""


def find_excess(
    now: Fit,
    before: Fit,
    finder: LoopFinder,
    threshold_ms: float,
    ioam_bounds: IoamBounds | None = None,
    common_mode: Callable[[int], float] | None = None,
) -> Excess:
    """Compare a fit with a baseline's, whose graph may have further links after the shared ones."""
    return _Comparison(now, before, finder, threshold_ms, ioam_bounds, common_mode).excess()


class _Comparison:
    def __init__(
        self,
        now: Fit,
        before: Fit,
        finder: LoopFinder,
        threshold_ms: float,
        ioam_bounds: IoamBounds | None,
        common_mode: Callable[[int], float] | None,
    ) -> None:
        self._now, self._before, self._finder, self._ioam_bounds = now, before, finder, ioam_bounds
        self._threshold_ms = threshold_ms
        (values, variance), (old_values, old_variance) = now.round_trips, before.round_trips
        old_values, old_variance = old_values[: len(values)], old_variance[: len(values)]
        self._change = values - old_values
        self._comparable = now.system.identified & ~np.isnan(old_values)
        self._margin = params.SIGMAS * np.sqrt(variance + old_variance) + _ROUNDING_MS
        sure_variance = np.maximum(variance - now.one_sided_variance(now.system.round_trips), 0)
        self._rise_margin = params.SIGMAS * np.sqrt(sure_variance + old_variance) + _ROUNDING_MS
        self._common_mode = np.zeros(len(values))
        if common_mode:
            risen = np.flatnonzero(self._change >= threshold_ms)
            self._common_mode[risen] = [common_mode(link) for link in risen.tolist()]
            self._rise_margin += self._common_mode
        margin = np.where(self._change > 0, self._rise_margin, self._margin)
        # Well below the threshold, a change is not worth the search for its direction.
        self._changed = np.abs(self._change) > np.maximum(margin, threshold_ms / 4)
        self._faster = self._changed & (self._change < 0)
        self._alone = np.zeros(len(values), bool)
        self._awaited: dict[int, Indices] = {}

    def excess(self) -> Excess:
        total = np.maximum(self._change, 0)
        middle, low = per_arc(total / 2), per_arc(total * 0)
        high = per_arc(total + self._margin)
        congested = np.zeros(len(middle), bool)
        undecided = per_arc(total >= self._threshold_ms)
        for link in np.flatnonzero(self._changed & ~self._faster).tolist():
            arcs = arcs_of(link)
            bound, margin = self._bounds(link)
            middle[arcs] = np.clip((total[link] + bound - bound[::-1]) / 2, 0, total[link])
            least = total[link] - (bound + margin)[::-1]
            low[arcs] = np.clip(least - self._rise_margin[link], 0, middle[arcs])
            high[arcs] = np.maximum(bound + margin, middle[arcs])
            certain = (least > self._rise_margin[link]) & (middle[arcs] >= self._threshold_ms / 2)
            decided = self._decided(link, bound, margin)
            if total[link] - self._common_mode[link] >= self._threshold_ms:
                undecided[arcs] = not (decided and certain.any())
                congested[arcs] = certain | undecided[arcs]
        awaited = {
            link: flows for link, flows in self._awaited.items() if undecided[forward_arc(link)]
        }
        return Excess(
            middle_ms=middle,
            low_ms=low,
            high_ms=high,
            congested=congested,
            undecided=undecided,
            change_ms=self._change,
            margin_ms=self._margin,
            faster=self._faster,
            alone=self._alone,
            awaited=awaited,
        )

    def _decided(self, link: int, bound: Floats, margin: Floats) -> bool:
        width = bound.sum() - self._change[link]
        return bool(width <= min(self._change[link] / 2, self._threshold_ms + margin.sum()))

    def _bounds(self, link: int) -> tuple[Floats, Floats]:
        """The least upper bounds found on the link's two arcs, and their margins for noise."""
        bound, margin = np.full(2, self._change[link]), np.full(2, self._rise_margin[link])
        if self._ioam_bounds and (ioam := self._ioam_bounds(link, self._change[link])) is not None:
            bound = ioam
            if self._decided(link, bound, margin):
                return bound, margin

        def tighten(side: int, loop: list[int] | None) -> None:
            if loop:
                value, variance, flows = self._now.walk(loop)
                old, old_variance, _ = self._before.walk(loop)
                if self._is_awaited(link, flows):
                    return
                # A link that has become faster hides that much of the excess.
                hidden = -sum(
                    self._change[link_of(arc)] for arc in loop if self._faster[link_of(arc)]
                )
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
        # The last resort costs as much as all the rest, and a busy host has many small changes.
        matters = self._change[link] >= self._threshold_ms
        if quietest and matters and not self._decided(link, bound, margin):
            for side in (0, 1):
                tighten(side, self._finder.through(arcs_of(link)[side], self._one_way_weights))
        return bound, margin

    def _is_awaited(self, link: int, flows: Indices) -> bool:
        """Whether these flows have yet to be seen since the link changed."""
        validity = self._now.validity
        if (
            not validity
            or validity.of(np.append(flows, row_of(self._now.system.round_trips, link))).overlap()
        ):
            return False
        self._awaited.setdefault(link, flows)
        return True

    @cached_property
    def _size_ms(self) -> Floats:
        """Of each link's change. One that is only waiting for probes is presumed quiet."""
        return np.where(self._comparable, np.abs(np.nan_to_num(self._change)), np.nan)

    def _weights(self, excess_ms: Floats) -> list[float]:
        weights: list[float] = np.nan_to_num(excess_ms + _HOP_COST_MS, nan=np.inf).tolist()
        return weights

    @cached_property
    def _round_trip_weights(self) -> list[float]:
        return self._weights(per_arc(self._size_ms + self._margin))

    @cached_property
    def _one_way_weights(self) -> list[float]:
        """From a non-negative solution. It only picks loops, so it need not be exact."""
        half = self._size_ms / 2
        some = np.nan_to_num(self._now.asymmetry - self._before.asymmetry[: len(half)])
        limit = np.nan_to_num(half, nan=np.inf)
        asymmetry = self._now.system.asymmetry_solver.least_asymmetry(some, limit, roughly=True)
        return self._weights(one_way(half, asymmetry))

    def _flows_through(self, arc: int) -> list[list[int]]:
        """Flows are loops too, with less noise than a sum of them. These cross the link one way."""
        system = self._now.system
        there, back = row_of(system.by_arc, arc), row_of(system.by_arc, opposite(arc))

        def loops(flows: Indices) -> list[list[int]]:
            walks = (system.walks[flow] for flow in flows[:_FLOWS_TRIED].tolist())
            return [
                [column for column in walk if column < system.graph.arc_count] for walk in walks
            ]

        return loops(np.setdiff1d(there, back)) or [*map(reverse, loops(np.setdiff1d(back, there)))]
