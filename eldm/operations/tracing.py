"""Follows one flow hop by hop: its table entries, and the probes that each of them counts."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from eldm.agents.client.manager import Manager
from eldm.common.errors import InputError, quoted, some
from eldm.controller.controller import Controller
from eldm.planner.model import Flow, Plan
from eldm.planner.tables import Entry
from eldm.topologies.paths import split_path

_GAP_MS = 20.0
_STATES = ("correct", "missing", "wrong", "blocked")

_Reading = tuple[str, int | None]
"""The state of an entry on its switch, and its packet counter if it has one."""


def find_flow(plan: Plan, name: str) -> Flow:
    """Return the flow that has this id, or else this path, such as 's1>s2>s1'."""
    graph, flows = plan.topology.graph, plan.all_flows
    found = [flow for flow in flows if flow.id == name]
    if not found and ">" in name:
        stops = [graph.split_port(stop) for stop in split_path(name, graph)]
        alike = (flow for flow in flows if flow.path == tuple(switch for switch, _ in stops))
        found = [x for x in alike if all(a in (None, b) for (_, a), b in zip(stops, x.ports))]
    if not found:
        known = some([flow.id for flow in flows], 8)
        raise InputError(f"the plan has no flow {quoted(name)}; it has {known}")
    return found[0]


def trace(
    plan: Plan, flow: Flow, controller: Controller | None, manager: Manager, probes: int
) -> dict[str, Any]:
    """Probe a flow between two readings of its entries, and return what they show as JSON data.

    Routers have no controller, and no entries to read.
    """
    steps = plan.method.entries_along(plan, flow)
    before = _read(controller, plan, steps)
    rtt_ms: Sequence[float | None] = []
    problems: Sequence[str] = []
    if probes:
        result = manager.round([flow], _GAP_MS, probes, size_bytes=plan.probe_bytes)
        rtt_ms, problems = result.samples.rtt_ms.get(flow.id, []), result.errors
    hops = [
        {
            "switch": switch,
            "entry": plan.method.describe_entry(entry),
            "state": state,
            "packets": packets,
            "new_packets": None if packets is None or earlier is None else packets - earlier,
        }
        for (switch, entry), (_, earlier), (state, packets) in zip(
            _as_installed(controller, steps), before, _read(controller, plan, steps)
        )
    ]
    if not steps and (steering := plan.method.on_routers):
        graph, segments = plan.topology.graph, steering.segments(plan.topology)
        blank = dict.fromkeys(("state", "packets", "new_packets"))
        hops = [
            {"switch": switch, "entry": f"for {segments[arc]}: {graph.label(arc)}", **blank}
            for switch, arc in zip(flow.path, flow.arcs(graph))
        ]
    return {
        "flow": flow.id,
        "path": list(flow.path),
        "hops": hops,
        "has_own_counters": plan.method.has_entries_per_flow,
        "rtt_ms": list(rtt_ms),
        "problems": list(problems),
    }


def _as_installed(
    controller: Controller | None, steps: Sequence[tuple[str, Entry]]
) -> Sequence[tuple[str, Entry]]:
    """Return the steps with the entries as each switch's program takes them."""
    return [(x, controller.adapted(x, [entry])[0]) for x, entry in steps] if controller else steps


def _read(
    controller: Controller | None, plan: Plan, steps: Sequence[tuple[str, Entry]]
) -> list[_Reading]:
    if controller is None:
        return []
    wanted = defaultdict(list)
    for switch, entry in steps:
        wanted[switch].append(entry)
    found = controller.read_diff(wanted, plan.method.table, wanted, counters=True)
    readings: dict[tuple[str, object], _Reading] = {
        (switch, entry.key): (state, entry.packets)
        for switch, difference in found.items()
        for state in _STATES
        for entry in getattr(difference, state)
    }
    return [
        readings.get((switch, entry.key), (f"not read: {found[switch].error}", None))
        for switch, entry in steps
    ]
