"""Tours: flows that cross many links, once in each direction, and collect IOAM timestamps.

A tour is a depth-first (Euler) tour of part of a monitor's breadth-first tree. It also crosses each
link outside the tree and comes straight back. Whatever it does beyond a link, it returns over that
link, so the timestamps at the link's two ends give the link's round-trip delay.
"""

from collections.abc import Iterable, Iterator

from eldm.common.traces import IoamFields
from eldm.planner.model import Flow
from eldm.planner.routes.balancing import (
    balanced_forest,
    fair_flows,
    is_worthwhile,
    most_flows,
    stored_routes,
)
from eldm.planner.routes.selection import Route, Selection
from eldm.topologies.arcs import is_backward, reverse
from eldm.topologies.model import Forest

_MAX_ON_THE_WAY = 0.75
"""The largest share of a tour that may be spent reaching its first new link. A tour that starts
farther away leaves out the transit delay field, which makes room for more hops.
"""
_SHARES = (1.2, 0.9, 0.7, 0.5, 0.3)
"""The limits on a tree's links that are tried in turn, as multiples of the mean. A tree outgrows
its limit by the parts of the network that only it can reach."""


def select_tours(
    selection: Selection, max_hops: dict[IoamFields, int], stored: Iterable[Flow] = ()
) -> list[Route]:
    """Return tours that cover the links to measure, as far as a tour can reach.

    `max_hops` gives the longest path of a probe for each choice of IOAM fields. Each link goes to
    its nearest monitor, unless that overloads one, and is not how the `stored` flows have it.
    """
    nearest, monitors = _tours(selection, selection.forest, max_hops), selection.monitors
    is_fair = most_flows(nearest) <= fair_flows(nearest, len(monitors))
    if is_fair or set(nearest) <= set(stored_routes(selection.graph, stored)):
        return nearest
    best, needed = nearest, {x for tour in nearest for x in tour.arcs if selection.wanted(x)}
    for share in _SHARES:
        tours = _tours(selection, balanced_forest(selection.graph, monitors, share), max_hops)
        covers = needed <= {arc for tour in tours for arc in tour.arcs}
        if covers and is_worthwhile(tours, nearest) and most_flows(tours) < most_flows(best):
            best = tours
        if most_flows(best) <= fair_flows(best, len(monitors)):
            break
    return best


def _tours(selection: Selection, forest: Forest, max_hops: dict[IoamFields, int]) -> list[Route]:
    room = {kind: int(min(hops, selection.max_length)) // 2 for kind, hops in max_hops.items()}
    full, lean = room[IoamFields.TIME_AND_TRANSIT], room[IoamFields.TIME]
    tours = []
    for monitor in selection.monitors:
        walk: _Walk | None = None
        for way, arc in _depth_first(selection, forest, monitor, lean):
            if walk is None or not walk.add(way, arc):
                tours += [walk.close()] if walk else []
                is_far = len(way) > _MAX_ON_THE_WAY * full or len(way) >= full
                stamps = IoamFields.TIME if is_far and lean > full else IoamFields.TIME_AND_TRANSIT
                walk = _Walk(monitor, stamps, room[stamps])
                walk.add(way, arc)
        tours += [walk.close()] if walk else []
    return tours


def _depth_first(
    selection: Selection, forest: Forest, monitor: int, max_depth: int
) -> Iterator[tuple[list[int], int]]:
    """Yield a monitor's links to measure, depth first, down to `max_depth` hops from it.

    Each is given as the tree's arcs down to the link, and the link's own outward arc.
    """
    graph = selection.graph

    def is_ours(arc: int) -> bool:
        """Say whether the arc points away from the monitors. A link belongs to its nearer end."""
        near, far = forest.depth[graph.tail[arc]], forest.depth[graph.head[arc]]
        return near < far or (near == far and not is_backward(arc))

    def below(switch: int, way: list[int]) -> Iterator[tuple[list[int], int]]:
        for arc in filter(is_ours, graph.leaving[switch] if len(way) < max_depth else ()):
            if selection.wanted(arc):
                yield way, arc
            if forest.inbound.get(graph.head[arc]) == arc:
                yield from below(graph.head[arc], [*way, arc])

    return below(monitor, [])


class _Walk:
    """A tour that is being built, with room for `room` more links."""

    def __init__(self, monitor: int, stamps: IoamFields, room: int) -> None:
        self._monitor, self._stamps, self._room = monitor, stamps, room
        self._arcs: list[int] = []
        self._way_back: list[int] = []

    def add(self, way: list[int], arc: int) -> bool:
        """Extend the tour along `way` and across `arc`, and say whether there was room to."""
        wanted = [*way, arc]
        shared = sum(ours == theirs for ours, theirs in zip(self._way_back, wanted))
        if len(wanted) - shared > self._room:
            return False
        self._room -= len(wanted) - shared
        self._climb_to(shared)
        self._arcs += wanted[shared:]
        self._way_back = wanted
        return True

    def _climb_to(self, depth: int) -> None:
        self._arcs += reverse(self._way_back[depth:])

    def close(self) -> Route:
        """Lead the tour back to its monitor, and return it."""
        self._climb_to(0)
        return Route(self._monitor, tuple(self._arcs), stamps=self._stamps)
