"""Chooses the flows whose delays are analysed when the plan uses IOAM.

Each IOAM link is treated as a flow that crosses the link and comes straight back, so the code that
analyses loops works on it unchanged. The round trip of the IOAM probe itself is not used. Only its
losses are counted.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from eldm.inference.arrays import Indices
from eldm.inference.linear.flows import FlowSet
from eldm.planner.model import Flow
from eldm.planner.span import Span, crossings
from eldm.topologies.arcs import arcs_of, forward_arc, link_of
from eldm.topologies.model import Graph


class DelayFlows:
    """One flow for each IOAM link, plus those loops that are linearly independent of them."""

    def __init__(self, graph: Graph, links: Sequence[int], loops: Iterable[Flow]) -> None:
        pairs, span = [_there_and_back(graph, link) for link in links], Span()
        walks = {flow: flow.arcs(graph) for flow in loops}
        for link in {link_of(arc) for walk in walks.values() for arc in walk}.intersection(links):
            span.add(crossings(arcs_of(link)))
        self.loops = [flow for flow, walk in walks.items() if not walk or span.add(crossings(walk))]
        self.flows = FlowSet(graph, [*pairs, *self.loops])
        self.links = np.array(links, np.intp)
        self.rows: Indices = np.full(graph.link_count, -1)
        """For each link of the network, the position of its flow in `flows`, or -1 if it has none.
        """
        self.rows[self.links] = [self.flows.position[flow.id] for flow in pairs]


def _there_and_back(graph: Graph, link: int) -> Flow:
    (a, a_port), (b, b_port) = graph.hop(forward_arc(link))
    return Flow(f"(stamps of {a}:{a_port}>{b})", (a, b, a), (a_port, b_port))
