"""Graph searches for loops, the only paths whose delay needs no synchronised clocks."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import networkx as nx

from eldm.topologies.arcs import arcs_of, forward_arc, is_backward, link_of, reverse
from eldm.topologies.model import Graph, Link, Switch, Topology


class LoopFinder:
    """Finds the loop of least weight through an arc, by Dijkstra's algorithm."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    @cached_property
    def _network(self) -> Any:
        network = nx.DiGraph()
        for arc, ends in enumerate(zip(self._graph.tail, self._graph.head)):
            if not network.has_edge(*ends):
                network.add_edge(*ends, arcs=[])
            network.edges[ends]["arcs"].append(arc)
        return network

    def through(self, arc: int, weights: list[float]) -> list[int] | None:
        """Return the lightest loop through an arc that does not use its link twice, or None."""

        def weight(candidate: int) -> float:
            return math.inf if link_of(candidate) == link_of(arc) else weights[candidate]

        def cost(_tail: int, _head: int, edge: dict[str, list[int]]) -> float | None:
            least = min(map(weight, edge["arcs"]))
            return None if least == math.inf else least

        ends = self._graph.head[arc], self._graph.tail[arc]
        try:
            _, path = nx.bidirectional_dijkstra(self._network, *ends, weight=cost)
        except nx.NetworkXNoPath:
            return None
        hops = (self._network.edges[hop]["arcs"] for hop in pairwise(path))
        return [arc, *(min(parallel, key=weight) for parallel in hops)]


def fundamental_cycles(graph: Graph, links: Sequence[int]) -> Iterator[list[int]]:
    """Yield the fundamental cycles of these links: one for each link outside a spanning forest.

    Together with the links' round trips, the cycles span every loop over these links.
    """
    chosen = tuple(
        Link(a, b, p, q) for (a, p), (b, q) in (graph.hop(forward_arc(link)) for link in links)
    )
    part = Topology("", tuple(map(Switch, graph.names)), chosen).graph
    forest = part.search(switches[0] for switches in part.components)
    tree = {link_of(arc) for arc in forest.inbound.values()}
    for arc in map(forward_arc, range(part.link_count)):
        if link_of(arc) not in tree:
            to_tail, to_head = forest.down(part.tail[arc]), forest.down(part.head[arc])
            shared = sum(a == b for a, b in zip(to_tail, to_head))
            cycle = [*to_tail[shared:], arc, *reverse(to_head[shared:])]
            yield [arcs_of(links[link_of(step)])[is_backward(step)] for step in cycle]
