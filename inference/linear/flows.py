"""The flows that are judged together, as the rows of one matrix."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from eldm.inference.arrays import Indices, Sparse, incidence
from eldm.inference.linear.loops import LoopFinder
from eldm.inference.linear.system import System
from eldm.planner.model import Flow
from eldm.topologies.model import Graph


class FlowSet:
    """Shortest first. The columns are the arcs, and then one access link for each switch."""

    def __init__(self, graph: Graph, planned: Sequence[Flow], paths: Sequence[Flow] = ()) -> None:
        # A loop measured by other means starts at its switch, unless it comes with a calibration.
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
        self.calibrations = {walk[0]: at for at, walk in enumerate(walks) if len(walk) == 1}
        """For each access link that has one, the flow that crosses nothing else."""
        self.finder = LoopFinder(graph)
        self._system = lru_cache(maxsize=4)(
            lambda live: System(graph, [walks[at] for at in np.frombuffer(live, np.intp)])
        )

    def __len__(self) -> int:
        return len(self.flows)

    @cached_property
    def by_column(self) -> Sparse:
        """Row i lists the flows that cross column i, shortest first."""
        return self.matrix.T.tocsr()

    def system(self, live: Indices) -> System:
        """The system of these flows, which is factorised only once."""
        return self._system(live.tobytes())

    def name(self, column: int) -> str:
        """An arc or an access link, in words."""
        graph = self.graph
        if column < graph.arc_count:
            return graph.label(column)
        return f"the access link of the monitor at {graph.names[column - graph.arc_count]}"
