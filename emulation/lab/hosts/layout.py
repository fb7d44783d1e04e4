"""Chooses the lab's hosts, with a port and addresses for each. No I/O."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from eldm.common.errors import InputError, quoted, some, suggestion
from eldm.planner.hosts import attach_hosts, made_up_mac, unused_addresses
from eldm.planner.model import Plan
from eldm.planner.tables import Entry, Table, address_value, mac_value
from eldm.topologies.arcs import opposite
from eldm.topologies.builder import HOST_PORT
from eldm.topologies.model import Monitor, Topology
from eldm.topologies.project import Host

ROUTES = Table("routes", ("destination",), (("route", ("port", "mac")),), b"eldm lab")
"""The table by which ELDM's own P4 program forwards the hosts' traffic."""


def lab_hosts(topology: Topology, plan: Plan, more: Sequence[str]) -> tuple[Host, ...]:
    """Return a host for each monitor and for each switch in `more`, and all of a project's hosts.

    A host that no project names has the name of its switch. Each switch's monitor comes first.
    """
    listed = list(topology.project.hosts if topology.project else ())
    wanted = [*plan.topology.monitor_at, *(x for x in more if all(x != y.name for y in listed))]
    for name in wanted:
        topology.graph.find(name)
    wanted += [host.switch for host in listed if host.switch in topology.monitor_at]
    known = tuple({**topology.monitor_at, **plan.topology.monitor_at}.values())
    firsts = attach_hosts(replace(topology, monitors=known), list(dict.fromkeys(wanted)))

    hosts = []
    for first in firsts:
        alike = (x for x in listed if x.switch == first.switch and x.port in (None, first.port))
        if own := next((x for x in alike if x.address in (None, first.address)), None):
            listed.remove(own)
        host = own or Host(first.switch, first.switch)
        hosts.append(replace(host, port=first.port, address=first.address, mac=first.mac))

    used = {*topology.graph.arc_from, *((host.switch, host.port) for host in hosts)}
    reserved = {(host.switch, host.port) for host in listed}
    fresh = unused_addresses(topology.ip_version, {x.address for x in (*hosts, *listed)})
    for host in listed:
        free = (x for x in itertools.count(HOST_PORT) if (host.switch, x) not in used | reserved)
        port, address = next(free) if host.port is None else host.port, host.address or next(fresh)
        if (host.switch, port) in used:
            raise InputError(f"{host.name} is on port {port} of {host.switch}, which is in use")
        used.add((host.switch, port))
        hosts.append(
            replace(host, port=port, address=address, mac=host.mac or made_up_mac(address))
        )
    return tuple(hosts)


def first_hosts(hosts: Iterable[Host]) -> tuple[Monitor, ...]:
    """Return each switch's first host, as a topology lists its monitors."""
    found: dict[str, Monitor] = {}
    for host in hosts:
        found.setdefault(host.switch, Monitor(host.switch, host.port, host.address, host.mac))
    return tuple(found.values())


def find_host(hosts: Sequence[Host], name: str, topology: Topology) -> Host:
    """Return the host with this name, or else the first host at the switch with this name."""
    for host in (*(x for x in hosts if x.name == name), *(x for x in hosts if x.switch == name)):
        return host
    names = [host.name for host in hosts]
    if name in topology.graph.index:
        places = some([host.switch for host in first_hosts(hosts)], 8)
        raise InputError(
            f"{name} has no host; there are hosts at {places}, and `eldm emulate --hosts` adds more"
        )
    hint = suggestion(name, [*names, *topology.graph.names]) or f"; the hosts are {some(names, 8)}"
    raise InputError(f"there is no switch {quoted(name)}, and no such host{hint}")


def host_routes(topology: Topology, hosts: Iterable[Host]) -> dict[str, list[Entry]]:
    """Return each switch's entries of `ROUTES` for the shortest path to each host."""
    graph, routes = topology.graph, defaultdict(list)
    for host in {x.address: x for x in reversed(list(hosts))}.values():
        assert host.address and host.mac and host.port is not None
        key, mac = ((address_value(host.address), 32),), mac_value(host.mac)
        routes[host.switch].append(Entry(key, "route", (host.port, mac)))
        for switch, arc in graph.search([graph.index[host.switch]]).inbound.items():
            port = graph.port[opposite(arc)]
            routes[graph.names[switch]].append(Entry(key, "route", (port, mac)))
    return dict(routes)
