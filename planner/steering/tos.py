"""Addresses for monitors, and an id and a tag (destination and ToS) for each route."""

import ipaddress
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from eldm.common.errors import InputError, counted
from eldm.planner.model import Flow, Plan
from eldm.planner.options import PlanOptions, Steering
from eldm.planner.routes.selection import Route
from eldm.topologies.builder import HOST_PORT
from eldm.topologies.model import Monitor, Topology

_FIRST_ADDRESS = ipaddress.IPv4Address("10.0.0.1")
_FIRST_BEHIND_A_ROUTER = ipaddress.IPv6Address("fd00:e1d::1")


def attach_hosts(
    topology: Topology, switches: Sequence[str], known: Sequence[Monitor] = ()
) -> tuple[Monitor, ...]:
    """A complete host for each switch: as the topology has it, else as known before, else new."""
    given = {monitor.switch: monitor for monitor in topology.monitors}
    earlier = {x.switch: x for x in known if (":" in (x.address or "")) == topology.is_of_routers}
    first = _FIRST_BEHIND_A_ROUTER if topology.is_of_routers else _FIRST_ADDRESS
    declared = {monitor.address for monitor in topology.monitors}
    taken = declared | {monitor.address for monitor in known}
    fresh = (a for n in itertools.count() if (a := str(first + n)) not in taken)

    hosts = []
    for switch in switches:
        host, before = given.get(switch, Monitor(switch)), earlier.get(switch, Monitor(switch))
        ports = itertools.chain([host.port, before.port], itertools.count(HOST_PORT))
        port = next(
            p for p in ports if p is not None and (switch, p) not in topology.graph.arc_from
        )
        kept = None if before.address in declared else before.address
        address = host.address or kept or next(fresh)
        mac = host.mac or f"02:00:{ipaddress.ip_address(address).packed[-4:].hex(':')}"
        hosts.append(Monitor(switch, port, address, mac))
    return tuple(hosts)


def tag_routes(
    topology: Topology, routes: Sequence[Route], options: PlanOptions, previous: Plan | None
) -> tuple[Flow, ...]:
    """Turn routes into flows.

    A flow of the previous plan keeps its id and tag. New flows take neither from it, so that both
    plans can be installed side by side.
    """
    graph = topology.graph
    address = {monitor.switch: str(monitor.address) for monitor in topology.monitors}
    drafts = []
    for route in routes:
        path = tuple(graph.names[switch] for switch in route.switches(graph))
        ports = tuple(graph.port[arc] for arc in route.arcs)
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


def highest_number(flows: Sequence[Flow]) -> int:
    """Among ids such as f12."""
    return max((int(f.id[1:]) for f in flows if f.id[1:].isdecimal() and len(f.id) < 20), default=0)


def _survivors(drafts: Sequence[Flow], old_flows: Sequence[Flow]) -> dict[int, Flow]:
    """Match by path. Ports settle parallel links, but may have been renumbered."""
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
    """Hands out unused tags."""

    def __init__(self, options: PlanOptions, old_flows: Sequence[Flow], hosts: set[str]) -> None:
        self._tos = tuple(dict.fromkeys(options.tos))
        self._helpers = ipaddress.IPv4Network(options.helpers)
        self._reserved = {(flow.source, flow.destination, flow.tos) for flow in old_flows}
        self._supply: dict[tuple[str, str], Iterator[tuple[str, int]]] = {}
        for host in sorted(hosts):
            if ipaddress.IPv4Address(host) in self._helpers:
                raise InputError(f"the monitor {host} is inside --helpers {self._helpers}")

    def still_valid(self, old: Flow, draft: Flow) -> bool:
        if old.source != draft.source or old.tos not in self._tos:
            return False
        if draft.destination:
            return old.destination == draft.destination
        return ipaddress.IPv4Address(old.destination) in self._helpers

    def take(self, draft: Flow) -> tuple[str, int]:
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
