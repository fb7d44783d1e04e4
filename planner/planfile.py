"""Reads and writes plans as JSON. A loaded plan is validated, since people edit the files."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields, replace
from typing import Any

from eldm.common.documents import check_format, parse_json
from eldm.common.errors import InputError, located, quoted
from eldm.common.files import MIB, PathLike, read_text, write_atomically
from eldm.common.values import (
    as_integer,
    as_list,
    as_mac,
    as_mapping,
    as_name,
    as_number,
    required,
)
from eldm.planner.model import Flow, Plan, Summary, Unmeasured
from eldm.planner.options import LARGEST_PROBE_BYTES, SMALLEST_PROBE_BYTES, STEERINGS, Steering
from eldm.topologies.arcs import link_of
from eldm.topologies.model import Monitor, Topology
from eldm.topologies.readers import native

FORMAT = "eldm.plan/1"
MAX_BYTES = 256 * MIB


def plan_document(plan: Plan) -> dict[str, Any]:
    """Convert a plan to JSON data in the `eldm.plan/1` format."""
    network = native.to_document(plan.topology)
    document = {
        "format": FORMAT,
        "algorithm": plan.algorithm,
        "summary": asdict(plan.summary),
        "notes": list(plan.notes),
        "unidentified": [
            {**network["links"][missing.link], "reason": missing.reason}
            for missing in plan.unidentified
        ],
        "interval_ms": plan.interval_ms,
        "probe_bytes": plan.probe_bytes,
        "network": network,
        "flows": _flow_documents(plan, plan.flows),
        **({} if plan.steering == Plan.steering else {"steering": plan.steering.value}),
        **plan.method.write_fields(plan),
    }
    if plan.known_macs:
        document["known_macs"] = sorted(plan.known_macs)
    if not plan.method.has_entries_per_flow:
        document["reserve"] = _flow_documents(plan, plan.reserve)
        document["idle_links"] = list(map(native.link_fields, plan.idle_links))
        document["idle_monitors"] = list(map(asdict, plan.idle_monitors))
    return document


def _flow_documents(plan: Plan, flows: Sequence[Flow]) -> list[dict[str, Any]]:
    """Convert flows to JSON data. The encapsulation is left out, since it follows from the path."""
    omitted = {"encapsulation"} if plan.method.uses_ioam else {"encapsulation", "stamps"}
    documents = ({"kind": x.kind, **vars(x), "stamps": x.stamps.name.lower()} for x in flows)
    return [{key: x[key] for key in x if key not in omitted} for x in documents]


def save_plan(plan: Plan, path: PathLike) -> None:
    """Write a plan to a JSON file, atomically.

    Args:
        plan: The plan to save.
        path: The file to create or replace.

    Raises:
        EldmError: The file cannot be written. An existing file is then left as it was.
    """
    write_atomically(path, json.dumps(plan_document(plan), ensure_ascii=False) + "\n")


def load_plan(path: PathLike) -> Plan:
    """Read a plan that `save_plan` or `eldm plan -o` wrote.

    Args:
        path: The plan file.

    Returns:
        The plan, with every flow checked against the network in the file.

    Raises:
        InputError: The file cannot be read, or is not a valid plan.
    """
    with located(path):
        return read_plan(read_stored(path))


def read_stored(path: PathLike) -> Any:
    """Parse a JSON file that ELDM wrote, and refuse it if it is no longer in Unicode."""
    text = read_text(path, MAX_BYTES)
    if text.notes:
        raise InputError("it is not UTF-8; save it as that")
    return parse_json(text.content)


def read_plan(parsed: object) -> Plan:
    """Validate JSON data in the `eldm.plan/1` format, and convert it to a plan."""
    document = as_mapping(parsed, "a plan")
    check_format(document, FORMAT)
    with located("network"):
        stored = native.read_native(required(document, "network"), "network", is_stored=True)
        topology = replace(stored, notes=())
        for monitor in topology.monitors:
            if None in (monitor.port, monitor.address, monitor.mac):
                raise InputError(f"the monitor at {monitor.switch} needs a port, address and mac")

    if (steering := document.get("steering", Steering.TOS.value)) not in STEERINGS:
        raise InputError(f"'steering' is one of {', '.join(STEERINGS)}, not {quoted(steering)}")
    size = document.get("probe_bytes", SMALLEST_PROBE_BYTES)
    size = as_integer(size, "'probe_bytes'", SMALLEST_PROBE_BYTES, LARGEST_PROBE_BYTES)
    with located("summary"):
        summary = _summary(as_mapping(required(document, "summary"), "it"))
    with located("unidentified"):
        entries = as_list(document.get("unidentified", []), "it")
        missing = tuple(_unmeasured(entry, topology) for entry in entries)
    algorithm = as_name(required(document, "algorithm"), "'algorithm'")
    interval_ms = as_number(required(document, "interval_ms"), "'interval_ms'", 0.01)
    notes = tuple(map(str, as_list(document.get("notes", []), "'notes'")))
    plan = Plan(
        topology, algorithm, (), interval_ms, summary, missing, notes, size, Steering(steering)
    )
    method, taken = plan.method, set[object]()
    plan = method.read_fields(plan, document)

    def listed(key: str) -> list[Any]:
        return [] if method.has_entries_per_flow else as_list(document.get(key, []), f"'{key}'")

    def read_flows(entries: list[Any], what: str) -> Iterator[Flow]:
        for number, entry in enumerate(entries, 1):
            with located(f"{what} {number}"):
                flow = method.read_flow(plan, _flow(as_mapping(entry, "a flow"), topology), entry)
                tag = (frozenset((flow.source, flow.destination)), flow.tos)
                if flow.id in taken or (method.has_entries_per_flow and tag in taken):
                    raise InputError(
                        "an earlier flow has the same id, or the same addresses and ToS"
                    )
                taken.update((flow.id, tag))
                yield flow

    return replace(
        plan,
        flows=tuple(read_flows(as_list(required(document, "flows"), "'flows'"), "flow")),
        reserve=tuple(read_flows(listed("reserve"), "reserve flow")),
        idle_links=tuple(native.read_link(as_mapping(x, "a link")) for x in listed("idle_links")),
        idle_monitors=tuple(map(_idle_monitor, listed("idle_monitors"))),
        known_macs=frozenset(map(str, as_list(document.get("known_macs", []), "'known_macs'"))),
    )


def _idle_monitor(parsed: object) -> Monitor:
    entry = as_mapping(parsed, "a monitor")
    return Monitor(
        as_name(required(entry, "switch"), "'switch'"),
        as_integer(required(entry, "port"), "'port'"),
        native.as_host_address(required(entry, "address"), "'address'"),
        as_mac(required(entry, "mac"), "'mac'"),
    )


def _flow(entry: dict[str, Any], topology: Topology) -> Flow:
    """Read one flow, and check that its path and its monitors exist in the topology."""
    path = tuple(map(str, as_list(required(entry, "path"), "'path'")))
    given = as_list(required(entry, "ports"), "'ports'")
    ports = tuple(port if type(port) is int else as_integer(port, "a port") for port in given)
    turn = entry.get("turn")
    flow = Flow(
        as_name(required(entry, "id"), "'id'"),
        path,
        ports,
        native.as_host_address(required(entry, "source"), "'source'"),
        as_name(required(entry, "destination"), "'destination'"),
        as_integer(required(entry, "tos"), "'tos'", 0, 255),
        None if turn is None else as_integer(turn, "'turn'", 1, max(1, len(ports) - 1)),
    )
    graph = topology.graph
    if len(path) != len(ports) + 1 or path[0] != path[-1] or (flow.turn and not ports):
        raise InputError("its path must end where it starts, with one port for each hop")
    for switch, port, following in zip(path, ports, path[1:]):
        arc = graph.arc_from.get((switch, port))
        if arc is None or graph.names[graph.head[arc]] != following:
            raise InputError(
                f"port {quoted(port)} of {quoted(switch)} does not lead to {quoted(following)}"
            )
    if len(set(zip(path, ports))) < len(ports):
        raise InputError("it crosses one direction of a link twice")
    hosts = [(path[0], flow.source), *([(path[flow.turn], flow.destination)] if flow.turn else [])]
    for switch, address in hosts:
        if switch not in topology.monitor_at or topology.monitor_at[switch].address != address:
            raise InputError(f"there is no monitor {address} at {quoted(switch)}")
    return flow


def _summary(entry: dict[str, Any]) -> Summary:
    rules = as_mapping(required(entry, "rules_per_switch"), "'rules_per_switch'")
    figures: dict[str, Any] = {
        "rules_per_switch": {switch: as_integer(n, "a count") for switch, n in rules.items()}
    }
    for field in fields(Summary):
        if entry.get(field.name) is None and field.type in (float | None, int | None):
            figures[field.name] = None
        elif field.name not in figures:
            check = as_integer if field.type in (int, int | None) else as_number
            figures[field.name] = check(required(entry, field.name), f"'{field.name}'")
    return Summary(**figures)


def _unmeasured(entry: object, topology: Topology) -> Unmeasured:
    link = native.read_link(entry := as_mapping(entry, "an entry"))
    if link.ends[0] not in topology.graph.arc_from:
        raise InputError(f"{quoted(link.a)} has no link on port {link.a_port}")
    return Unmeasured(
        link_of(topology.graph.arc_from[link.ends[0]]), str(required(entry, "reason"))
    )
