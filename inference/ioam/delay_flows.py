"""Which walks are timed, where there are tours.

A stamped link is timed as if a flow went just over it and back. So all that judges the delays of
flows judges it too. A tour's own round trip is not used, and only its losses are counted.
"""

from collections.abc import Iterable, Sequence

from eldm.inference.linear.flows import FlowSet
from eldm.planner.model import Flow
from eldm.planner.span import Span, crossings
from eldm.topologies.arcs import arcs_of, forward_arc
from eldm.topologies.model import Graph


class DelayFlows:
    """These stamped links, and the loops that tell more than they do."""

    def __init__(self, graph: Graph, links: Sequence[int], loops: Iterable[Flow]) -> None:
        pairs, span = [_there_and_back(graph, link) for link in links], Span()
        for link in links:
            span.add(crossings(arcs_of(link)))
        self.loops = [
            flow
            for flow in dict.fromkeys(loops)
            if not flow.ports or span.add(crossings(flow.arcs(graph)))
        ]
        self.flows = FlowSet(graph, [*pairs, *self.loops])
        self.rows = {link: self.flows.position[flow.id] for link, flow in zip(links, pairs)}
        """Each link's position among the flows."""


def _there_and_back(graph: Graph, link: int) -> Flow:
    (a, a_port), (b, b_port) = graph.hop(forward_arc(link))
    return Flow(f"(stamps of {a}:{a_port}>{b})", (a, b, a), (a_port, b_port))
