"""The default algorithm: a minimum basis, the fewest and shortest loops that reach full rank.

For a monitor m and an arc u->v, the *tree loop* runs from m to u along m's breadth-first tree,
across the arc, and back from v to m along the tree. The tree loops of length L or less span every
loop through m of that length. Independent sets of loops form a matroid, so the greedy algorithm is
optimal: taking tree loops shortest first, from all monitors, minimises their number, their total
length and their maximum length at once.
"""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from eldm.planner.routes.selection import Route, Selection, check_hops
from eldm.planner.span import Span, Vector
from eldm.topologies.arcs import arcs_of, forward_arc, opposite, reverse
from eldm.topologies.model import Forest, Graph


class _Tree(Forest):
    """One monitor's breadth-first tree, grown a level at a time.

    Each path to and from the monitor is kept reduced by the span, so testing whether a tree loop
    raises the rank takes a constant number of vector operations.
    """

    def __init__(self, graph: Graph, monitor: int, span: Span) -> None:
        super().__init__(graph, [monitor])
        self.monitor = monitor
        self._span = span
        self._down: dict[int, Vector] = {monitor: {}}
        self._up: dict[int, Vector] = {monitor: {}}

    def arcs_within_frontier(self) -> list[int]:
        """Return the arcs within the deepest level, whose tree loops have the next odd length."""
        graph, depth = self._graph, self.depth
        arcs = (arc for switch in self.frontier for arc in graph.leaving[switch])
        return [arc for arc in arcs if depth.get(graph.head[arc]) == depth[graph.tail[arc]]]

    def arcs_to_next_level(self) -> list[int]:
        """Grow the tree by a level, and return the arcs whose loops have the next even length.

        The tree's own arcs come first.
        """
        self.grow()
        graph, depth, others = self._graph, self.depth, []
        for switch in self.frontier:
            inbound = self.inbound[switch]
            parent = graph.tail[inbound]
            self._down[switch] = self._span.reduce(self._down[parent], {inbound: 1.0})
            self._up[switch] = self._span.reduce(self._up[parent], {opposite(inbound): 1.0})
            for arc in graph.leaving[switch]:
                if arc != opposite(inbound) and depth.get(graph.head[arc]) == depth[parent]:
                    others += [opposite(arc), arc]
        return [self.inbound[switch] for switch in self.frontier] + others

    def residue(self, arc: int) -> Vector:
        """Return the arc's tree loop reduced by the span. It is empty if the span has the loop."""
        graph = self._graph
        return self._span.reduce(self._down[graph.tail[arc]], {arc: 1.0}, self._up[graph.head[arc]])


def tree_loop(graph: Graph, tree: Forest, arc: int) -> Route:
    """Return the route down one monitor's tree to the arc, across the arc, and back up the tree."""
    tail, head = graph.tail[arc], graph.head[arc]
    return Route(tree.root[tail], (*tree.down(tail), arc, *tree.up(head)))


def new_loops(
    graph: Graph,
    monitors: Sequence[int],
    span: Span,
    max_length: float,
    taken: Mapping[int, int] | None = None,
    most: float = math.inf,
) -> Iterator[tuple[Route, Vector]]:
    """Yield each tree loop that is outside the span, shortest first, with its reduced vector.

    Between loops, the caller may add to the span, and count each monitor's loops in `taken`. Among
    loops of one length, the monitor with the fewest goes first, and one that has `most` gets no
    more. Without `taken`, the monitors go in their order.
    """
    trees, loops = (
        [_Tree(graph, x, span) for x in monitors],
        Counter[int]() if taken is None else taken,
    )
    for length in itertools.count(1):
        trees = [tree for tree in trees if tree.frontier and loops[tree.monitor] < most]
        if length > max_length or not trees:
            return
        arcs = [
            iter(x.arcs_within_frontier() if length % 2 else x.arcs_to_next_level()) for x in trees
        ]
        turns = sorted((loops[tree.monitor], at) for at, tree in enumerate(trees))
        while turns:
            tree = trees[at := heapq.heappop(turns)[1]]
            for arc in arcs[at] if loops[tree.monitor] < most else ():
                if residue := tree.residue(arc):
                    yield tree_loop(graph, tree, arc), residue
                    heapq.heappush(turns, (loops[tree.monitor], at))
                    break


def select_basis(
    selection: Selection, *, host_to_host: bool = False, most_loops: float = math.inf
) -> None:
    """Add to the selection the loops that measure every link, or only its target links."""
    if host_to_host:
        _add_host_to_host(selection)
    if selection.targets:
        _add_targets(selection)
        return
    if selection.table_size is None:
        check_hops(least_hops(selection))
    taken = selection.routes_of if most_loops < math.inf else None
    span, limits = selection.span, (selection.max_length, taken, most_loops)
    for route, _ in new_loops(selection.graph, selection.monitors, span, *limits):
        selection.add(route)
        if span.rank == selection.ceiling:
            return


def least_hops(selection: Selection) -> int:
    """Return a lower bound on the basis's total length. With one monitor the bound is exact.

    Each arc outside the forest takes a loop of its own, and none is shorter than its tree loop.
    """
    graph, forest = selection.graph, selection.forest
    lengths = (
        forest.depth[tail] + 1 + forest.depth[head]
        for arc, (tail, head) in enumerate(zip(graph.tail, graph.head))
        if forest.root.get(tail, -1) == forest.root.get(head) and forest.inbound.get(head) != arc
    )
    return sum(length for length in lengths if length <= selection.max_length)


def _add_host_to_host(selection: Selection) -> None:
    """Add a host-to-host flow over each link whose two ends are nearest to different monitors."""
    graph, forest = selection.graph, selection.forest
    for arc in map(forward_arc, range(graph.link_count)):
        tail, head = graph.tail[arc], graph.head[arc]
        if forest.root.get(tail) != forest.root.get(head) and selection.wanted(arc):
            out = [*forest.down(tail), arc, *forest.up(head)]
            selection.add(Route(forest.root[tail], (*out, *reverse(out)), len(out)))


def _add_targets(selection: Selection) -> None:
    """Add two loops for each target link: to its near end and back, and across it and back."""
    graph, forest = selection.graph, selection.forest
    links = (x for x in sorted(selection.targets) if graph.tail[forward_arc(x)] in forest.depth)
    nearer = [min(arcs_of(link), key=lambda arc: forest.depth[graph.tail[arc]]) for link in links]
    for arc in sorted(nearer, key=lambda arc: forest.depth[graph.tail[arc]]):
        if selection.span.holds((arc, opposite(arc))):
            continue
        monitor, down = forest.root[graph.tail[arc]], forest.down(graph.tail[arc])
        routes = [_out_and_back(monitor, down), _out_and_back(monitor, [*down, arc])]
        if 2 * len(down) + 1 == selection.max_length:
            routes = _around(selection, arc)
        routes = [route for route in routes if selection.raises_rank(route)]
        if selection.fits(*routes):
            for route in routes:
                if selection.raises_rank(route):
                    selection.add(route)


def _out_and_back(monitor: int, arcs: list[int]) -> Route:
    return Route(monitor, (*arcs, *reverse(arcs)))


def _around(selection: Selection, arc: int) -> list[Route]:
    """Return four loops that measure a link whose ends are equally far from one monitor.

    They are a hop shorter than the loop that crosses the link and comes back over it.
    """
    graph = selection.graph
    ends = (graph.tail[arc], graph.head[arc])
    for monitor in selection.monitors:
        tree = graph.search([monitor])
        if all(tree.depth.get(end) == selection.forest.depth[ends[0]] for end in ends):
            return [
                *(_out_and_back(monitor, tree.down(end)) for end in ends),
                tree_loop(graph, tree, arc),
                tree_loop(graph, tree, opposite(arc)),
            ]
    return []
