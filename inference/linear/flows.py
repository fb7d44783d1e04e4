"""A set of flows as the rows of a routing matrix."""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np

from eldm.inference.arrays import (
    Flags,
    Floats,
    Indices,
    Sparse,
    flags_at,
    incidence,
    link_sums,
    per_arc,
    row_of,
)
from eldm.inference.linear.loops import LoopFinder
from eldm.inference.linear.system import System
from eldm.planner.model import Flow
from eldm.topologies.model import Graph


class FlowSet:
    """Flows, sorted shortest first, and their routing matrix.

    The matrix has a column for each arc, and then one for each switch's access link (the cable to a
    monitor on that switch).
    """

    def __init__(self, graph: Graph, planned: Sequence[Flow], paths: Sequence[Flow] = ()) -> None:
        # A loop from a user's file has no access link, unless the file has a calibration for it.
        calibrated = {flow.path[0] for flow in paths if not flow.ports}
        rows = []
        for flow in (*planned, *paths):
            hosts = [flow.path[0]] if flow.source or flow.path[0] in calibrated else []
            hosts += [flow.path[flow.turn]] if flow.turn else []
            access = [graph.arc_count + graph.index[switch] for switch in hosts]
            rows.append((flow, flow.arcs(graph) + access))
        rows.sort(key=lambda row: len(row[1]))
        self.graph = graph
        self.flows = [flow for flow, _ in rows]
        self.position = {flow.id: at for at, flow in enumerate(self.flows)}
        self.walks = walks = [walk for _, walk in rows]
        self.matrix: Sparse = incidence(walks, graph.arc_count + len(graph.names))
        self.visits = np.array([len(walk) for walk in walks], float)
        """How many times each flow passes a switch."""
        self.hops: Floats = self.matrix @ (np.arange(self.matrix.shape[1]) < graph.arc_count)
        """How many arcs each flow crosses."""
        self.calibrations = {walk[0]: at for at, walk in enumerate(walks) if len(walk) == 1}
        """For each access link's column, its calibration flow: the one that crosses nothing else.
        """
        self.finder = LoopFinder(graph)
        self._system = lru_cache(maxsize=4)(
            lambda live: System(graph, [walks[at] for at in np.frombuffer(live, np.intp)])
        )

    def __len__(self) -> int:
        return len(self.flows)

    @cached_property
    def by_column(self) -> Sparse:
        """The transposed matrix. Row i lists the flows that cross column i, shortest first."""
        return self.matrix.T.tocsr()

    def crossing(self, columns: Sequence[int]) -> Flags:
        """Flag the flows that cross any of these columns."""
        return np.asarray(self.matrix @ flags_at(columns, self.matrix.shape[1]) > 0)

    def over(self, columns: Sequence[int]) -> Iterator[tuple[Indices, Indices]]:
        """Yield, for each column, the flows over it, and those that cross none of the others."""
        crossing = [row_of(self.by_column, column) for column in columns]
        met = np.bincount(np.concatenate([np.zeros(0, np.intp), *crossing]))
        return ((flows, flows[met[flows] == 1]) for flows in crossing)

    def within(self, flows: Indices) -> Flags:
        """Flag the flows that cross only links which these flows cross, in either direction."""
        used, arcs = self.by_column @ flags_at(flows, len(self)) > 0, self.graph.arc_count
        used[:arcs] = per_arc(link_sums(used[:arcs]))
        return np.asarray(self.matrix @ ~used == 0)

    def system(self, live: Indices) -> System:
        """Return the linear system of the flows at these positions. Recent systems are cached."""
        return self._system(live.tobytes())

    def name(self, column: int) -> str:
        """Return the name of a column's arc or access link, for a message."""
        graph = self.graph
        if column < graph.arc_count:
            return graph.label(column)
        return f"the access link of the monitor at {graph.names[column - graph.arc_count]}"
