"""Finds the shortest loops, from any candidate monitor, that bring a span to full rank.

This is de Pina's algorithm for a minimum cycle basis (1995). Each free column of the span defines a
weight for each arc, such that the weights of every loop in the span sum to 0. Any basis must hold a
loop whose weights do not, and so needs one at least as long as the shortest such loop. The search
keeps one number for each switch, which is far less than a basis from every candidate needs.
"""

import math
from collections.abc import Iterator, Sequence, Set

from eldm.planner.routes.basis import tree_loop
from eldm.planner.routes.selection import Route
from eldm.planner.span import ZERO, Span, Vector, crossings
from eldm.topologies.model import Forest, Graph


def completing_loops(
    graph: Graph, span: Span, free: Sequence[int], candidates: Set[int]
) -> Iterator[Route]:
    """Yield shortest loops, adding each to the span, until it determines all the `free` columns."""
    for column in free:
        while column not in span.solved:
            weights = span.weights(column)
            # The loop must cross a weighted arc, so it can start at one if all those are
            # candidates.
            starts = {graph.tail[arc] for arc in weights}
            best: Route | None = None
            for start in sorted(starts if starts <= candidates else candidates):
                below = len(best.arcs) if best else math.inf
                best = _shortest(graph, start, weights, below) or best
            assert best is not None
            span.add(crossings(best.arcs))
            yield best


def _shortest(graph: Graph, start: int, weights: Vector, below: float) -> Route | None:
    """Return the shortest loop from `start` whose weights do not sum to 0.

    Returns None if no such loop has fewer than `below` hops.
    """
    tree, down, up = Forest(graph, [start]), {start: 0.0}, {start: 0.0}
    found = None
    while tree.frontier and 2 * tree.depth[tree.frontier[0]] < below:
        for switch in tree.frontier:
            for leaving in graph.leaving[switch]:
                if (far := graph.head[leaving]) not in down:
                    continue
                length = tree.depth[switch] + 1 + tree.depth[far]
                for arc in (leaving, leaving ^ 1) if length < below else ():
                    total = down[graph.tail[arc]] + weights.get(arc, 0) + up[graph.head[arc]]
                    if abs(total) > ZERO:
                        found, below = arc, length
        tree.grow()
        for switch in tree.frontier:
            arc = tree.inbound[switch]
            down[switch] = down[graph.tail[arc]] + weights.get(arc, 0)
            up[switch] = up[graph.tail[arc]] + weights.get(arc ^ 1, 0)
    return None if found is None else tree_loop(graph, tree, found)
