"""Finds the flow that a row of samples belongs to, from its `flow` and `path` cells."""

from itertools import pairwise

from eldm.common.errors import InputError, quoted
from eldm.common.tabular.units import squashed
from eldm.common.values import as_name
from eldm.planner.model import Flow, Plan
from eldm.topologies.model import Graph, Topology
from eldm.topologies.paths import split_path


class FlowNames:
    """Maps rows to flow ids. Loops that are in no plan are collected in `paths`."""

    def __init__(self, network: Plan | Topology) -> None:
        self._planned = {x.id: x for x in network.all_flows} if isinstance(network, Plan) else None
        self._graph = (network.topology if isinstance(network, Plan) else network).graph
        self._known: dict[tuple[str, str], str] = {}
        self.paths: dict[str, Flow] = {}

    def flow_of(self, flow: str, path: str) -> str:
        """Return the flow id for a row's two cells, either of which may be empty."""
        if (flow, path) not in self._known:
            self._known[flow, path] = self._resolve(flow, path)
        return self._known[flow, path]

    def _resolve(self, flow: str, path: str) -> str:
        if flow and self._planned is not None:
            planned = self._planned.get(flow) or self._planned.get(as_name(flow, "flow").lower())
            if planned is None:
                raise InputError(f"the plan has no flow {quoted(flow)}")
            if path and not self._agrees(path, planned):
                raise InputError(
                    f"its path is {quoted(path)}, and the plan's {planned.id} goes "
                    f"{quoted('>'.join(planned.path))}; were these samples taken with another plan?"
                )
            return planned.id
        if path:
            loop = _loop(path, self._graph)
            return self.paths.setdefault(loop.id, loop).id
        if flow:
            raise InputError("flow ids mean nothing without their plan; pass it, not the topology")
        raise InputError("the row names neither a flow nor a path")

    def _agrees(self, path: str, planned: Flow) -> bool:
        """Return whether a path matches a planned flow. Ports and separators may vary."""
        try:
            stops = [self._graph.split_port(stop) for stop in split_path(path, self._graph)]
        except InputError:
            return squashed(path) == squashed("".join(planned.path))
        ports = (port in (None, own) for (_, port), own in zip(stops, planned.ports))
        return tuple(name for name, _ in stops) == planned.path and all(ports)


def _loop(text: str, graph: Graph) -> Flow:
    """Parse a path such as 's1>s2>s1' into a flow. In 's1:3>s2', s1 is left by port 3."""
    stops = split_path(text, graph)
    arcs = [graph.find_arc(source, target) for source, target in pairwise(stops)]
    path = tuple(graph.split_port(stop)[0] for stop in stops)
    if path[0] != path[-1]:
        raise InputError(f"the path {quoted(text)} is not a loop: it must end where it starts")
    hops = "".join(f"{graph.source_name(arc)}>" for arc in arcs)
    ports = tuple(graph.port[arc] for arc in arcs)
    return Flow(f"({hops}{path[0]})", path, ports)
