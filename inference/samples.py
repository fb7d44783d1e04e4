"""Samples: the round-trip times of probes, and their CSV files."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from eldm.common.errors import InputError, located, quoted
from eldm.common.files import MIB, PathLike, read_text
from eldm.common.spreadsheets import Row, format_csv, read_rows
from eldm.common.traces import WRAP_MS, Trace
from eldm.common.values import MAX_MS, as_ms, as_name, as_number
from eldm.planner.model import Flow, Plan
from eldm.topologies.model import Graph, Topology

MAX_BYTES = 128 * MIB

_COLUMNS = {"flow": "flow", "flow_id": "flow", "path": "path", "rtt_ms": "rtt_ms"}
_TRACE_COLUMNS = ("sent_s", "stamps_ms", "transit_ms")
_NO_STAMP = "none"
_MOST_S = 1e10
"""Unix times stay below this, and still have room for microseconds."""
_LOST = ("", "-", "lost", "\u2013", "\u2014")


@dataclass(frozen=True)
class Samples:
    """Each flow's round-trip times by id, with None for a lost probe.

    `paths` defines the ids that are not a plan's: loops measured by other means. `traces` has the
    stamps that tours brought back.
    """

    rtt_ms: Mapping[str, Sequence[float | None]]
    paths: tuple[Flow, ...] = ()
    traces: Mapping[str, Sequence[Trace]] = field(default_factory=dict)


def traced(rtt_ms: Mapping[str, Sequence[float]], traces: Mapping[str, Sequence[Trace]]) -> Samples:
    """Samples from times that are NaN for a lost probe, with the traces of just those probes."""
    times = {flow: [None if math.isnan(x) else x for x in own] for flow, own in rtt_ms.items()}
    paired = {flow: _paired(times[flow], traces[flow]) for flow in times if flow in traces}
    return Samples(times, (), {flow: [x for _, x in own if x] for flow, own in paired.items()})


def _paired(
    times: Sequence[float | None], traces: Sequence[Trace]
) -> Iterator[tuple[float | None, Trace | None]]:
    by_time: dict[float | None, deque[Trace]] = defaultdict(deque)
    for trace in traces:
        by_time[trace.rtt_ms].append(trace)
    for time in times:
        yield time, by_time[time].popleft() if by_time.get(time) else None


def pooled(rounds: Sequence[Samples]) -> Samples:
    """Several rounds of one plan as one."""
    rtt_ms: dict[str, list[float | None]] = defaultdict(list)
    traces: dict[str, list[Trace]] = defaultdict(list)
    for samples in rounds:
        for flow, own in samples.traces.items():
            traces[flow] += own
        for flow, times in samples.rtt_ms.items():
            rtt_ms[flow] += times
    return Samples(dict(rtt_ms), (), dict(traces))


def samples_csv(samples: Samples) -> str:
    """A plan's samples as `load_samples` reads them, at full precision."""
    rows = (
        (flow, "lost" if rtt_ms is None else rtt_ms, *(_cells(trace) if samples.traces else ()))
        for flow, times in samples.rtt_ms.items()
        for rtt_ms, trace in _paired(times, samples.traces.get(flow, ()))
    )
    return format_csv(("flow", "rtt_ms", *(_TRACE_COLUMNS if samples.traces else ())), rows)


def _cells(trace: Trace | None) -> tuple[object, ...]:
    if trace is None:
        return ("",) * len(_TRACE_COLUMNS)
    lists = (trace.stamps_ms, trace.transit_ms)
    words = ([_NO_STAMP if math.isnan(x) else repr(x) for x in values] for values in lists)
    return trace.sent_at, *map(" ".join, words)


def _trace(row: Row, rtt_ms: float | None, tour: Flow) -> Trace:
    if rtt_ms is None:
        raise InputError("a lost probe cannot have stamps")

    def values(column: str, most: float) -> list[float]:
        words = row.cells.get(column, "").split()
        if words and len(words) != len(tour.path):
            raise InputError(
                f"{column} has {len(words)} values, and {tour.id} visits {len(tour.path)} switches"
            )
        return [
            math.nan if x.lower() == _NO_STAMP else as_number(x, column, 0, most) for x in words
        ]

    sent_s = as_number(row.number("sent_s"), "sent_s", -_MOST_S, _MOST_S)
    return Trace(sent_s, rtt_ms, values("stamps_ms", WRAP_MS), values("transit_ms", MAX_MS))


def load_samples(path: PathLike, network: Plan | Topology) -> Samples:
    """Read a CSV file with `rtt_ms`, and either `flow` or `path`."""
    names = _Names(network)
    rtt_ms: dict[str, list[float | None]] = defaultdict(list)
    traces: dict[str, list[Trace]] = defaultdict(list)
    tours = {f.id: f for f in network.flows if f.stamps} if isinstance(network, Plan) else {}
    columns = _COLUMNS | {name: name for name in _TRACE_COLUMNS if tours}
    with located(path):
        text = read_text(path, MAX_BYTES).content
        for row in read_rows(text, columns, [("flow", "rtt_ms"), ("path", "rtt_ms")]):
            try:
                cell = row.number("rtt_ms")
                time = None if cell.lower() in _LOST else as_ms(cell, "rtt_ms")
                rtt_ms[flow := names.flow_of(row)].append(time)
                if row.cells.get("stamps_ms"):
                    if flow not in tours:
                        raise InputError(f"it has stamps, and {flow} is not a tour")
                    traces[flow].append(_trace(row, time, tours[flow]))
            except InputError as error:
                raise InputError(f"line {row.line}: {error}") from None
        if not rtt_ms:
            raise InputError("it has a header and no samples")
    return Samples(dict(rtt_ms), tuple(names.paths.values()), dict(traces))


class _Names:
    """Resolves each row to a flow."""

    def __init__(self, network: Plan | Topology) -> None:
        self._ids = {flow.id for flow in network.all_flows} if isinstance(network, Plan) else None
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
