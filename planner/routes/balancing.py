"""Shares the flows among the monitors, since the one with the most sets the pace for all."""

import heapq
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from eldm.planner.model import Flow, Plan
from eldm.planner.routes.basis import new_loops, select_basis
from eldm.planner.routes.selection import Route, Selection
from eldm.planner.span import Span, crossings, spanning_tree
from eldm.topologies.arcs import opposite, reverse
from eldm.topologies.model import Forest, Graph

MAX_IMBALANCE = 1.5
"""The most flows that a monitor should have, as a multiple of the mean."""
_MAX_COST = 1.1
"""A balanced plan may have this many times the hops of the shortest one."""
_FEW_FLOWS = 20
"""A monitor with this many loops probes each as often as is useful, so they get no longer."""
_MAX_TERMS = 120
"""The most other flows that it should take to get a link's delay from a new loop."""


def most_flows(routes: Sequence[Route]) -> int:
    """Return the flows of the busiest monitor, with its calibration flow."""
    return 1 + max(Counter(route.monitor for route in routes).values(), default=0)


def fair_flows(routes: Sequence[Route], monitors: int) -> int:
    """Return the most flows that a monitor has in a balanced plan, with its calibration flow."""
    return int(MAX_IMBALANCE * (len(routes) / monitors + 1))


def is_worthwhile(
    balanced: Sequence[Route], shortest: Sequence[Route], cost: float = _MAX_COST
) -> bool:
    """Say whether other routes relieve the busiest monitor, and take few enough more hops."""
    is_short = _hops(balanced) <= cost * _hops(shortest)
    return is_short and most_flows(balanced) < most_flows(shortest)


def _hops(routes: Sequence[Route]) -> int:
    return sum(len(route.arcs) for route in routes)


def balanced_basis(empty: Selection, previous: Plan | None, longest: float) -> Selection:
    """Return a basis in which no monitor has far more loops than the others, if that costs little.

    Loops of the previous plan are kept instead, wherever they are still as short as they can be.
    Balancing makes no loop longer than `longest`, or than the longest that there is without it.
    """
    shortest = empty.emptied(empty.max_length)
    for route in _still_shortest(empty, previous):
        if shortest.raises_rank(route):
            shortest.add(route)
    is_stored = len(shortest.routes) > shortest.ceiling / 2
    if shortest.span.rank < shortest.ceiling:
        select_basis(shortest)
    fair = fair_flows(shortest.routes, len(empty.monitors))
    if is_stored or most_flows(shortest.routes) <= fair:
        return shortest
    longest = max(longest, *(len(route.arcs) for route in shortest.routes))
    most, max_cost = fair, _MAX_COST if most_flows(shortest.routes) > _FEW_FLOWS else 1
    for _ in range(2):
        balanced = empty.emptied(min(longest, empty.max_length))
        _select_sparsely(balanced, most - 1)
        balanced.max_length = empty.max_length
        is_whole = balanced.span.rank == shortest.span.rank
        if is_whole and is_worthwhile(balanced.routes, shortest.routes, max_cost):
            return balanced
        # If a fair share costs too many hops, a larger one may still relieve the busiest monitor.
        cost = _hops(balanced.routes) / _hops(shortest.routes) - 1
        relief = 0.9 * (_MAX_COST - 1) / max(cost, _MAX_COST - 1) if is_whole else 0.5
        most = round(most**relief * most_flows(shortest.routes) ** (1 - relief))
    return shortest


def _select_sparsely(selection: Selection, most_loops: int) -> None:
    """Fill a selection with the shortest loops, and give no monitor more than `most_loops`.

    Loops from many monitors' trees can depend on each other in long chains. A link's delay would
    then be the sum of hundreds of flows, which is noisy and slow to solve. So a loop goes last
    unless it gives one more direction's delay from a few earlier loops, or comes straight back.
    """
    graph = selection.graph
    span = Span(spanning_tree(graph, selection.forest))
    limits = selection.max_length, selection.routes_of, most_loops
    for route, _ in new_loops(graph, selection.monitors, selection.span, *limits):
        row = span.reduce(crossings(route.arcs))
        is_simple = len(row) <= _MAX_TERMS and sum(column >= 0 for column in row) == 1
        is_simple = is_simple or route.arcs == tuple(reverse(route.arcs))
        if is_simple and selection.add(route):
            span.add({**row, ~len(selection.routes): -1.0})
            if selection.span.rank == selection.ceiling:
                return
    select_basis(selection, most_loops=most_loops)


def stored_routes(graph: Graph, flows: Iterable[Flow]) -> Iterator[Route]:
    """Yield the routes of those flows of an earlier plan whose links are all still there."""
    for flow in flows:
        arcs = [graph.arc_from.get(end, -1) for end in zip(flow.path, flow.ports)]
        if arcs and -1 not in arcs:
            route = Route(graph.tail[arcs[0]], tuple(arcs), flow.turn, flow.stamps)
            if route.path_and_ports(graph)[0] == flow.path:
                yield route


def _still_shortest(selection: Selection, previous: Plan | None) -> Iterator[Route]:
    """Yield a plan's loops that follow their monitor's tree but for one arc, shortest first.

    There are none if a monitor is new or has returned, since it would get no share otherwise.
    """
    graph = selection.graph
    names = {graph.names[monitor] for monitor in selection.monitors}
    if not previous or previous.algorithm != "basis":
        return
    if names - {flow.path[0] for flow in previous.all_flows if flow.ports}:
        return
    trees = {
        monitor: set(graph.search([monitor]).inbound.values()) for monitor in selection.monitors
    }
    for tree in trees.values():
        tree |= set(map(opposite, tree))
    loops = (flow for flow in previous.all_flows if flow.turn is None and not flow.stamps)
    for route in sorted(stored_routes(graph, loops), key=lambda route: len(route.arcs)):
        if route.monitor in trees and len(set(route.arcs) - trees[route.monitor]) <= 1:
            yield route


def balanced_forest(graph: Graph, monitors: Sequence[int], share: float) -> Forest:
    """Return a tree for each monitor, grown so that the trees have about as many links.

    The tree with the fewest links takes the next switch of each level. One that has `share` times
    the mean waits until the others can grow no further, and then takes what is left.
    """
    forest = Forest(graph, monitors)
    links = {monitor: len(graph.leaving[monitor]) for monitor in monitors}
    frontier = {monitor: [monitor] for monitor in monitors}
    for most in (share * graph.arc_count / len(monitors), graph.arc_count + 1):
        while growing := [(links[x], x) for x in monitors if frontier[x] and links[x] < most]:
            heapq.heapify(growing)
            levels = {x: frontier[x] for _, x in growing}
            leaving = {
                x: iter([a for s in own for a in graph.leaving[s]]) for x, own in levels.items()
            }
            frontier |= {monitor: [] for monitor in levels}
            while growing:
                _, monitor = heapq.heappop(growing)
                arc = next((x for x in leaving[monitor] if graph.head[x] not in forest.depth), None)
                if arc is None:
                    continue
                frontier[monitor].append(forest.extend(arc))
                links[monitor] += len(graph.leaving[graph.head[arc]])
                if links[monitor] < most:
                    heapq.heappush(growing, (links[monitor], monitor))
                else:
                    frontier[monitor] = levels[monitor] + frontier[monitor]
    return forest
