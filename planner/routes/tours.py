"""Tours: flows that cross many links, each once in both directions, and are stamped on the way.

A tour walks down a monitor's breadth-first tree and back, as one walks round a hedge, and steps
across each link off the tree and straight back. So whatever it does beyond a link, it returns over
that link, and the stamps at the link's two ends give its round trip.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from eldm.common.traces import IoamFields
from eldm.planner.routes.selection import Route, Selection
from eldm.topologies.arcs import is_backward, reverse

_MAX_ON_THE_WAY = 0.75
"""Where the way there would take more of a tour than this, it does without transit delays."""


@dataclass(frozen=True)
class Tour:
    """A route, and what the switches write into its probes."""

    route: Route
    stamps: IoamFields


def select_tours(selection: Selection, most_hops: dict[IoamFields, int]) -> list[Tour]:
    """Cover the wanted links as far as a tour can reach. `most_hops` is by kind of stamps."""
    room = {kind: int(min(hops, selection.max_length)) // 2 for kind, hops in most_hops.items()}
    full, lean = room[IoamFields.TIME_AND_TRANSIT], room[IoamFields.TIME]
    tours = []
    for monitor in selection.monitors:
        walk: _Walk | None = None
        for way, arc in _depth_first(selection, monitor, lean):
            if walk is None or not walk.add(way, arc):
                tours += [walk.close()] if walk else []
                is_far = len(way) > _MAX_ON_THE_WAY * full or len(way) >= full
                stamps = IoamFields.TIME if is_far and lean > full else IoamFields.TIME_AND_TRANSIT
                walk = _Walk(monitor, stamps, room[stamps])
                walk.add(way, arc)
        tours += [walk.close()] if walk else []
    return tours


def _depth_first(selection: Selection, monitor: int, most: int) -> Iterator[tuple[list[int], int]]:
    """Each wanted link of a monitor's tree: the arcs down to it, and its own arc outward."""
    graph, forest = selection.graph, selection.forest

    def is_ours(arc: int) -> bool:
        """A link off the tree belongs to its nearer end."""
        near, far = forest.depth[graph.tail[arc]], forest.depth[graph.head[arc]]
        return near < far or (near == far and not is_backward(arc))

    def below(switch: int, way: list[int]) -> Iterator[tuple[list[int], int]]:
        for arc in filter(is_ours, graph.leaving[switch] if len(way) < most else ()):
            if selection.wanted(arc):
                yield way, arc
            if forest.inbound.get(graph.head[arc]) == arc:
                yield from below(graph.head[arc], [*way, arc])

    return below(monitor, [])


class _Walk:
    """A tour in the making, with room for so many links."""

    def __init__(self, monitor: int, stamps: IoamFields, room: int) -> None:
        self._monitor, self._stamps, self._room = monitor, stamps, room
        self._arcs: list[int] = []
        self._way_back: list[int] = []

    def add(self, way: list[int], arc: int) -> bool:
        """Go on to cross that arc, if there is room."""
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

    def close(self) -> Tour:
        self._climb_to(0)
        return Tour(Route(self._monitor, tuple(self._arcs)), self._stamps)
