"""The ELDM paper's routes, and its Path and Flow Selection heuristic (PFS) that picks from them.

The routes are simple cycles through a monitor, and simple paths between two monitors.
"""

from collections.abc import Iterator

import networkx as nx

from eldm.common.errors import InputError
from eldm.planner.routes.selection import Route, Selection
from eldm.topologies.arcs import arcs_of, reverse

MAX_STEPS = 5_000_000
MAX_ROUTES = 100_000


def cycle_links(selection: Selection) -> dict[int, set[int]]:
    """Return the links that each monitor's simple cycles can reach: its biconnected components."""
    graph = selection.graph
    reach: dict[int, set[int]] = {monitor: set() for monitor in selection.monitors}
    for block in nx.biconnected_components(nx.Graph(zip(graph.tail, graph.head))):
        if monitors := block.intersection(reach):
            links = {a >> 1 for at in block for a in graph.leaving[at] if graph.head[a] in block}
            for monitor in monitors:
                reach[monitor] |= links
    return reach


class RouteSearch:
    """Iterates over the simple routes that cross a link to measure, shortest first.

    These are Algorithms 1 and 2 of the ELDM paper, as an iterative-deepening depth-first search.
    """

    def __init__(self, selection: Selection, *, host_to_host: bool) -> None:
        self._selection = selection
        self._graph = selection.graph
        self._host_to_host = host_to_host and len(selection.monitors) > 1
        self._distance = {m: self._graph.search([m]).depth for m in selection.monitors}
        self._reach = cycle_links(selection)
        self._steps = self._routes = self._length = 0
        self._longer_exist = False

    def __iter__(self) -> Iterator[Route]:
        while self._length < self._selection.max_length:
            self._length += 1
            self._longer_exist = False
            for route in self._of_this_length():
                if any(map(self._selection.wanted, route.arcs)):
                    self._routes += 1
                    yield route
            if not self._longer_exist:
                return

    def _of_this_length(self) -> Iterator[Route]:
        monitors = self._selection.monitors
        if self._host_to_host and self._length % 2:
            self._longer_exist = True
        elif self._host_to_host:  # The reply retraces the request's path, so the length is even.
            for position, source in enumerate(monitors):
                for target in monitors[position + 1 :]:
                    for out in self._find(source, target, self._length // 2):
                        yield Route(source, (*out, *reverse(out)), len(out))
        for monitor in monitors:
            for arcs in self._find(monitor, monitor, self._length):
                yield Route(monitor, tuple(arcs))

    def _find(self, source: int, target: int, length: int) -> Iterator[list[int]]:
        """Yield each simple path of exactly this length from `source` to `target`.

        This is the paper's Find_Routes, with a stack in place of recursion. It prunes each branch
        that is too far from the target.
        """
        graph, distance = self._graph, self._distance[target]
        if source not in distance:
            return
        allowed = self._reach[source] if source == target else None
        path: list[int] = []
        visited = {source}
        branches = [iter(graph.leaving[source])]
        while branches:
            for arc in branches[-1]:
                self._steps += 1
                head, remaining = graph.head[arc], length - len(path) - 1
                if head == target:
                    if remaining == 0:
                        yield [*path, arc]
                elif head in visited or (allowed is not None and arc >> 1 not in allowed):
                    continue
                elif distance[head] > remaining:
                    self._longer_exist = True
                else:
                    path.append(arc)
                    visited.add(head)
                    branches.append(iter(graph.leaving[head]))
                    break
            else:
                branches.pop()
                if path:
                    visited.remove(graph.head[path.pop()])
            if self._steps > MAX_STEPS or self._routes > MAX_ROUTES:
                raise InputError(
                    f"the search for simple cycles explodes at length {self._length} (the limits "
                    f"are {MAX_STEPS:,} steps and {MAX_ROUTES:,} routes); "
                    f"pass --max-length {self._length - 1}, or use --algorithm basis"
                )


def select_pfs(selection: Selection, *, stop: str, host_to_host: bool) -> None:
    """Add simple cycles to the selection, shortest first, until the rule `stop` is met.

    The paper stops when it has `all` cycles, or once the links are `covered`. Its authors' code
    looks at all cycles and keeps those that raise the `rank`.
    """
    reachable = set().union(*cycle_links(selection).values())
    lacking = {arc for link in reachable for arc in arcs_of(link)}
    if host_to_host:
        lacking = set(range(selection.graph.arc_count))
    lacking = set(filter(selection.short, lacking))

    for route in RouteSearch(selection, host_to_host=host_to_host):
        covers = not lacking.isdisjoint(route.arcs)
        keep = stop == "all" or covers or (stop == "rank" and selection.raises_rank(route))
        if not (keep and selection.add(route)):
            continue
        lacking.difference_update(arc for arc in route.arcs if not selection.short(arc))
        if not lacking and (stop == "covered" or (stop == "rank" and _complete(selection))):
            return


def _complete(selection: Selection) -> bool:
    """Say whether the selection determines every target link, or else has full rank."""
    if selection.targets:
        return all(selection.span.holds(arcs_of(link)) for link in selection.targets)
    return selection.span.rank == selection.ceiling
