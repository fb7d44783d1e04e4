"""Samples: the round-trip times of probes, and their CSV files."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from eldm.common.errors import InputError, located, quoted
from eldm.common.files import MIB, PathLike, read_text
from eldm.common.spreadsheets import Row, format_csv, read_rows
from eldm.common.values import as_ms, as_name
from eldm.planner.model import Flow, Plan
from eldm.topologies.model import Graph, Topology

MAX_BYTES = 128 * MIB

_COLUMNS = {"flow": "flow", "flow_id": "flow", "path": "path", "rtt_ms": "rtt_ms"}
_LOST = ("", "-", "lost", "\u2013", "\u2014")


@dataclass(frozen=True)
class Samples:
    """Each flow's round-trip times by id, with None for a lost probe.

    `paths` defines the ids that are not a plan's: loops measured by other means.
    """

    rtt_ms: Mapping[str, Sequence[float | None]]
    paths: tuple[Flow, ...] = ()


def pooled(rounds: Sequence[Samples]) -> Samples:
    """Several rounds of one plan as one."""
    rtt_ms: dict[str, list[float | None]] = defaultdict(list)
    for samples in rounds:
        for flow, times in samples.rtt_ms.items():
            rtt_ms[flow] += times
    return Samples(dict(rtt_ms))


def samples_csv(samples: Samples) -> str:
    """A plan's samples as `load_samples` reads them, at full precision."""
    rows = (
        (flow, "lost" if rtt_ms is None else rtt_ms)
        for flow, times in samples.rtt_ms.items()
        for rtt_ms in times
    )
    return format_csv(("flow", "rtt_ms"), rows)


def load_samples(path: PathLike, network: Plan | Topology) -> Samples:
    """Read a CSV file with `rtt_ms`, and either `flow` or `path`."""
    names = _Names(network)
    rtt_ms: dict[str, list[float | None]] = defaultdict(list)
    with located(path):
        text = read_text(path, MAX_BYTES).content
        for row in read_rows(text, _COLUMNS, [("flow", "rtt_ms"), ("path", "rtt_ms")]):
            try:
                cell = row.number("rtt_ms")
                time = None if cell.lower() in _LOST else as_ms(cell, "rtt_ms")
                rtt_ms[names.flow_of(row)].append(time)
            except InputError as error:
                raise InputError(f"line {row.line}: {error}") from None
        if not rtt_ms:
            raise InputError("it has a header and no samples")
    return Samples(dict(rtt_ms), tuple(names.paths.values()))


class _Names:
    """Resolves each row to a flow."""

    def __init__(self, network: Plan | Topology) -> None:
        self._ids = {flow.id for flow in network.flows} if isinstance(network, Plan) else None
        self._graph = (network.topology if isinstance(network, Plan) else network).graph
        self._by_text: dict[str, str] = {}
        self.paths: dict[str, Flow] = {}

    def flow_of(self, row: Row) -> str:
        flow, path = row.cells.get("flow"), row.cells.get("path")
        if flow and self._ids is not None:
            if flow not in self._ids and (flow := as_name(flow, "flow").lower()) not in self._ids:
                raise InputError(f"the plan has no flow {quoted(row.cells['flow'])}")
            return flow
        if path:
            if path not in self._by_text:
                loop = _loop(path, self._graph)
                self._by_text[path] = self.paths.setdefault(loop.id, loop).id
            return self._by_text[path]
        if flow:
            raise InputError("flow ids mean nothing without their plan; pass it, not the topology")
        raise InputError("the row names neither a flow nor a path")


def _loop(text: str, graph: Graph) -> Flow:
    """'s1>s2>s1' as a flow. 's1:3>s2' leaves s1 by port 3."""
    stops: list[str] = []
    pending = ""
    for piece in text.split(">"):  # a name may itself hold '>'
        pending += piece
        name = as_name(pending, "a switch in the path") if pending.strip() else ""
        if graph.split_port(name)[0] in graph.index:
            stops.append(name)
            pending = ""
        elif len(pending) > 400:
            break
        else:
            pending += ">"
    if pending:
        graph.find(pending.partition(">")[0].strip())
    arcs = [graph.find_arc(source, target) for source, target in pairwise(stops)]
    path = tuple(graph.split_port(stop)[0] for stop in stops)
    if path[0] != path[-1]:
        raise InputError(f"the path {quoted(text)} is not a loop: it must end where it starts")
    hops = "".join(graph.label(arc).removesuffix(name) for arc, name in zip(arcs, path[1:]))
    ports = tuple(graph.port[arc] for arc in arcs)
    return Flow(f"({hops}{path[0]})", path, ports)
