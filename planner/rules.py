"""The table entries that make switches carry a plan's flows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from eldm.planner.model import Flow, Plan
from eldm.topologies.model import End, Topology


@dataclass(frozen=True)
class Rule:
    """One entry of the steering table.

    `forward` sends the probe to the next switch, `reflect` turns it into a reply to its monitor,
    and `deliver` hands it to the host with that `mac`.
    """

    flow: str
    switch: str
    in_port: int
    source: str
    destination: str
    tos: int
    action: str
    out_port: int
    mac: str | None = None


def rules_for(topology: Topology, flows: Iterable[Flow]) -> Iterator[Rule]:
    """Every rule that the flows need."""
    for flow in flows:
        end = len(flow.ports)
        if flow.turn is None:
            yield from _leg(topology, flow, 0, end, "reflect")
        else:
            yield from _leg(topology, flow, 0, flow.turn, "deliver")
            yield from _leg(topology, flow, flow.turn, end, "deliver")


def _leg(topology: Topology, flow: Flow, start: int, end: int, action: str) -> Iterator[Rule]:
    """From the host at path[start] to the host at path[end]."""
    graph = topology.graph
    sender, receiver = (topology.monitor_at[flow.path[at]] for at in (start, end))
    assert sender.port is not None and receiver.port is not None
    ends = (flow.source, flow.destination) if start == 0 else (flow.destination, flow.source)
    in_port = sender.port
    for switch, out_port in zip(flow.path[start:end], flow.ports[start:end]):
        yield Rule(flow.id, switch, in_port, *ends, flow.tos, "forward", out_port)
        in_port = graph.port[graph.arc_from[switch, out_port] ^ 1]
    mac = receiver.mac if action == "deliver" else None
    yield Rule(flow.id, receiver.switch, in_port, *ends, flow.tos, action, receiver.port, mac)


@dataclass(frozen=True)
class SidRule:
    """One entry for probes that carry their path.

    `admit` lets them in by a port, and `end_x` out by it, to a monitor's `mac` or to the `far` end
    of a link. `refuse` drops those for any other SID.
    """

    switch: str
    action: str
    port: int = 0
    mac: str | None = None
    far: End | None = None


def sid_rules(plan: Plan) -> Iterator[SidRule]:
    """The rules follow the cables and the monitors, and not the flows. Routers need none."""
    if plan.topology.is_of_routers:
        return
    for switch in plan.topology.graph.names:
        yield SidRule(switch, "refuse")
    for link in (*plan.topology.links, *plan.idle_links):
        for (switch, port), far in (link.ends, link.ends[::-1]):
            yield SidRule(switch, "admit", port)
            yield SidRule(switch, "end_x", port, far=far)
    for monitor in (*plan.topology.monitors, *plan.idle_monitors):
        assert monitor.port is not None
        yield SidRule(monitor.switch, "admit", monitor.port)
        yield SidRule(monitor.switch, "end_x", monitor.port, monitor.mac)
