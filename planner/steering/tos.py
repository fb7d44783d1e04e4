"""Steering by ToS, the paper's method: each flow is a ping with table entries on every hop.

A flow's *tag* is its destination, an unused helper address, and its ToS byte. Switches match on
the tag and the ingress port. The last switch turns the echo request into a reply.
"""

import ipaddress
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from eldm.common.errors import InputError, counted
from eldm.common.values import as_ipv4
from eldm.planner import explanation
from eldm.planner.model import MAX_HOPS, Encapsulation, Flow, Plan, highest_number
from eldm.planner.options import PlanOptions, Steering
from eldm.planner.routes.selection import Route, Selection
from eldm.planner.steering.base import SteeringMethod
from eldm.planner.tables import Entry, Table, address_value, mac_value
from eldm.topologies.arcs import opposite
from eldm.topologies.model import Topology

PROBES = Table(
    "probes",
    ("in_port", "source", "destination", "tos"),
    (
        ("forward", ("port",)),
        ("deliver", ("port", "mac")),
        ("reflect", ("port",)),
        ("reflect_to", ("port", "mac")),
    ),
    b"eldm",
    conflict="hold the keys of {flows}; delete them, or choose other --helpers or --tos",
    substitutes=(("reflect_to", "reflect"),),
)
"""The table of core/tos.p4. `forward` sends a probe to the next switch, `deliver` hands it to a
host, and `reflect` turns it into a reply to its source MAC address. `reflect_to` is given that
address, and so also works where switches rewrite it."""


class TosSteering(SteeringMethod):
    """Steers pings by their tag. `SteeringMethod` documents the members."""

    table = PROBES
    encapsulation = Encapsulation
    own_options = ("algorithm", "host_to_host", "min_flows", "table_size", "helpers")
    has_entries_per_flow = True

    def make_plan(
        self, network: Topology, selection: Selection, options: PlanOptions, previous: Plan | None
    ) -> Plan:
        routes = [*(Route(monitor, ()) for monitor in selection.monitors), *selection.routes]
        interval_ms = explanation.probing_interval_ms(network, selection, options)
        missing, size = explanation.unmeasured_links(selection, options), options.probe_bytes
        summary = explanation.summarise(network, selection, size, interval_ms, len(missing))
        flows = tag_routes(network, routes, options, previous)
        notes = tuple(explanation.caveats(network, selection, summary, options))
        return Plan(network, options.algorithm, flows, interval_ms, summary, missing, notes, size)

    def add_flows(
        self, plan: Plan, routes: Sequence[Route], options: PlanOptions, previous: Plan | None
    ) -> Plan:
        graph, rules = plan.topology.graph, Counter(plan.summary.rules_per_switch)
        kept = [Route(graph.index[f.path[0]], tuple(f.arcs(graph)), f.turn) for f in plan.flows]
        for route in routes:
            more = Counter(graph.names[switch] for switch in route.switches(graph))
            if all(rules[name] + n <= (options.table_size or math.inf) for name, n in more.items()):
                kept.append(route)
                rules.update(more)
        summary = replace(plan.summary, rules=rules.total(), rules_per_switch=dict(rules))
        flows = tag_routes(plan.topology, kept, options, previous)
        return replace(plan, flows=flows, summary=summary)

    def entries(self, plan: Plan) -> dict[str, list[Entry]]:
        entries = defaultdict(list)
        for flow in plan.flows:
            if len(flow.ports) > MAX_HOPS:
                raise InputError(
                    f"a flow of {max(len(x.ports) for x in plan.flows)} hops would outlive its "
                    f"TTL; plan with --max-length {MAX_HOPS}"
                )
            for switch, entry in self.entries_along(plan, flow):
                entries[switch].append(entry)
        return dict(entries)

    def entries_along(self, plan: Plan, flow: Flow) -> list[tuple[str, Entry]]:
        hops = len(flow.ports)
        legs = [(0, flow.turn), (flow.turn, hops)] if flow.turn else [(0, hops)]
        return [step for start, end in legs for step in _leg(plan, flow, start, end)]

    def flows_needing(self, plan: Plan, entries: Mapping[str, Iterable[Entry]]) -> set[str]:
        return {str(entry.flow) for own in entries.values() for entry in own}

    def describe_entry(self, entry: Entry) -> str:
        in_port, source, destination, tos = entry.key
        addresses = " > ".join(str(ipaddress.IPv4Address(end)) for end in (source, destination))
        port = f" to port {entry.arguments[0]}" if entry.arguments else ""
        return f"from port {in_port}, {addresses}, ToS {tos}: {entry.action}{port}"

    def probe_bytes(self, plan: Plan, options: PlanOptions) -> int:
        return options.probe_bytes

    def sample_destination(self, options: PlanOptions) -> str:
        return str(next(iter(ipaddress.IPv4Network(options.helpers).hosts())))

    def read_fields(self, plan: Plan, document: dict[str, Any]) -> Plan:
        if plan.topology.is_of_routers:
            raise InputError("'steering' is srv6 or mpls on routers")
        return plan

    def read_flow(self, plan: Plan, flow: Flow, fields: dict[str, Any]) -> Flow:
        return replace(flow, destination=as_ipv4(flow.destination, "'destination'"))


METHOD = TosSteering()


def _leg(plan: Plan, flow: Flow, start: int, end: int) -> Iterator[tuple[str, Entry]]:
    """Yield each switch and its entry, from the host at path[start] to the host at path[end]."""
    graph = plan.topology.graph
    sender, receiver = (plan.topology.monitor_at[flow.path[at]] for at in (start, end))
    assert sender.port is not None and receiver.port is not None
    ends = (flow.source, flow.destination) if start == 0 else (flow.destination, flow.source)
    in_port, tag = sender.port, (*map(address_value, ends), flow.tos)
    for switch, out_port in zip(flow.path[start:end], flow.ports[start:end]):
        yield switch, Entry((in_port, *tag), "forward", (out_port,), flow.id)
        in_port = graph.port[opposite(graph.arc_from[switch, out_port])]
    action, mac = "deliver" if flow.turn else "reflect_to", [mac_value(str(receiver.mac))]
    if not flow.turn and receiver.switch not in plan.known_macs:
        action, mac = "reflect", []
    yield receiver.switch, Entry((in_port, *tag), action, (receiver.port, *mac), flow.id)


def tag_routes(
    topology: Topology, routes: Sequence[Route], options: PlanOptions, previous: Plan | None
) -> tuple[Flow, ...]:
    """Turn routes into flows, each with an id and a tag of its own.

    A flow of the previous plan keeps its id and tag. A new flow reuses neither from that plan, so
    that both plans can be installed side by side.
    """
    graph = topology.graph
    address = {monitor.switch: str(monitor.address) for monitor in topology.monitors}
    drafts = []
    for route in routes:
        path, ports = route.path_and_ports(graph)
        far_host = "" if route.turn is None else address[path[route.turn]]
        drafts.append(Flow("", path, ports, address[path[0]], far_host, turn=route.turn))

    old_flows = previous.flows if previous and previous.steering == Steering.TOS else ()
    tags = _Tags(options, old_flows, set(address.values()))
    survivors = _survivors(drafts, old_flows)
    ids = (f"f{number}" for number in itertools.count(highest_number(old_flows) + 1))
    flows = []
    for position, draft in enumerate(drafts):
        old = survivors.get(position)
        if old and tags.still_valid(old, draft):
            flows.append(replace(old, ports=draft.ports))
        else:
            destination, tos = tags.take(draft)
            flow_id = old.id if old else next(ids)
            flows.append(replace(draft, id=flow_id, destination=destination, tos=tos))
    return tuple(flows)


def _survivors(drafts: Sequence[Flow], old_flows: Sequence[Flow]) -> dict[int, Flow]:
    """Match new flows to old ones by path, and return the old flow for each position matched.

    A flow with the same ports is preferred, which tells parallel links apart. Other ports are
    accepted next, since ports may have been renumbered.
    """
    waiting = defaultdict(list)
    for flow in old_flows:
        waiting[flow.path, flow.turn].append(flow)
    found = {}
    for any_ports in (False, True):
        for position, draft in enumerate(drafts):
            alike = waiting.get((draft.path, draft.turn), [])
            match = next((old for old in alike if any_ports or old.ports == draft.ports), None)
            if match and position not in found:
                alike.remove(match)
                found[position] = match
    return found


class _Tags:
    """Hands out tags (a destination and a ToS) that no other flow from the same source has."""

    def __init__(self, options: PlanOptions, old_flows: Sequence[Flow], hosts: set[str]) -> None:
        self._tos = tuple(dict.fromkeys(options.tos))
        self._helpers = ipaddress.IPv4Network(options.helpers)
        self._reserved = {(flow.source, flow.destination, flow.tos) for flow in old_flows}
        self._supply: dict[tuple[str, str], Iterator[tuple[str, int]]] = {}
        for host in sorted(hosts):
            if ipaddress.IPv4Address(host) in self._helpers:
                raise InputError(f"the monitor {host} is inside --helpers {self._helpers}")

    def still_valid(self, old: Flow, draft: Flow) -> bool:
        """Say whether an old flow's tag is still one that the options allow for the new flow."""
        if old.source != draft.source or old.tos not in self._tos:
            return False
        if draft.destination:
            return old.destination == draft.destination
        return ipaddress.IPv4Address(old.destination) in self._helpers

    def take(self, draft: Flow) -> tuple[str, int]:
        """Reserve an unused destination and ToS for a flow, and return them."""
        source, far_host = draft.source, draft.destination
        if (source, far_host) not in self._supply:
            destinations = [far_host] if far_host else map(str, self._helpers.hosts())
            self._supply[source, far_host] = ((d, tos) for d in destinations for tos in self._tos)
        for destination, tos in self._supply[source, far_host]:
            # A host's reply has the addresses swapped, so that tag must be free too.
            keys = {(source, destination, tos), (destination, source, tos)}
            if self._reserved.isdisjoint(keys):
                self._reserved.add((source, destination, tos))
                return destination, tos
        if far_host:
            raise InputError(
                f"the flows between {source} and {far_host} need more than "
                f"{counted(len(self._tos), 'ToS value')}; widen --tos or lower --max-length"
            )
        raise InputError(f"--helpers {self._helpers} and --tos give too few tags; widen either")
