"""Adds redundant flows, so that at least --min-flows cross each arc (x in the ELDM paper)."""

from collections import defaultdict
from collections.abc import Iterator

from eldm.planner.routes.basis import tree_loop
from eldm.planner.routes.selection import Route, Selection
from eldm.topologies.arcs import link_of, opposite
from eldm.topologies.model import Graph


def add_spare_flows(selection: Selection) -> None:
    """Add distinct loops until each arc has enough. Far arcs go first, as they help near ones."""
    graph, depth = selection.graph, selection.forest.depth
    trees = [graph.search([monitor]) for monitor in selection.monitors]
    seen = {frozenset(route.arcs) for route in selection.routes}
    crossing = defaultdict(list)

    def remember(route: Route) -> None:
        for arc in route.arcs:
            if selection.wanted(arc):
                crossing[arc].append(route)

    for route in selection.routes:
        remember(route)
    reachable = [arc for arc in range(graph.arc_count) if graph.tail[arc] in depth]
    for arc in sorted(reachable, key=lambda arc: -depth[graph.tail[arc]]):
        while selection.short(arc):
            options = [tree_loop(graph, t, arc) for t in trees if graph.tail[arc] in t.depth]
            options += [longer for route in crossing[arc] for longer in _detours(graph, route)]
            options.sort(key=lambda r: (len(r.arcs), -sum(map(selection.short, r.arcs))))
            for route in options:
                arcs = frozenset(route.arcs)
                if len(arcs) == len(route.arcs) and arcs not in seen and selection.add(route):
                    seen.add(arcs)
                    remember(route)
                    break
            else:
                break


def _detours(graph: Graph, route: Route) -> Iterator[Route]:
    """Yield each variant of the route that also crosses one more link and comes back over it."""
    used = {link_of(arc) for arc in route.arcs}
    for position, switch in enumerate(route.switches(graph)):
        for arc in graph.leaving[switch]:
            if link_of(arc) not in used:
                used.add(link_of(arc))
                arcs = (*route.arcs[:position], arc, opposite(arc), *route.arcs[position:])
                yield Route(route.monitor, arcs)
