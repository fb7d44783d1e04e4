"""The shortest loops, from any candidate monitor, that complete a span.

This is de Pina's method for a minimum cycle basis (1995). A free column of the span gives each arc
a weight, by which every loop in the span sums to 0. Any basis needs a loop that does not, so the
shortest such loop is needed. That takes one number a switch, where a basis from every candidate
takes a vector for each pair of switches.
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
    """Add loops to the span until none of the `free` columns is, and give each."""
    for column in free:
        while column not in span.solved:
            weights = span.weights(column)
            # Such a loop crosses a weighted arc, and can start there if any switch may.
            starts = {graph.tail[arc] for arc in weights}
            best: Route | None = None
            for start in sorted(starts if starts <= candidates else candidates):
                best = (
                    _shortest(graph, start, weights, len(best.arcs) if best else math.inf) or best
                )
            assert best is not None
            span.add(crossings(best.arcs))
            yield best


def _shortest(graph: Graph, start: int, weights: Vector, below: float) -> Route | None:
    """The shortest loop from a switch whose weights do not sum to 0, if it is `below` that."""
    tree, down, up = Forest(graph, [start]), {start: 0.0}, {start: 0.0}
    found = None
    while tree.frontier and 2 * tree.depth[tree.frontier[0]] < below:
        for switch in tree.frontier:
            for leaving in graph.leaving[switch]:
                if (far := graph.head[leaving]) not in down:
                    continue
                length = tree.depth[switch] + 1 + tree.depth[far]
                for arc in (leaving, leaving ^ 1) if length < below else ():
                    if (
                        abs(down[graph.tail[arc]] + weights.get(arc, 0) + up[graph.head[arc]])
                        > ZERO
                    ):
                        found, below = arc, length
        tree.grow()
        for switch in tree.frontier:
            arc = tree.inbound[switch]
            down[switch] = down[graph.tail[arc]] + weights.get(arc, 0)
            up[switch] = up[graph.tail[arc]] + weights.get(arc ^ 1, 0)
    return None if found is None else tree_loop(graph, tree, found)
