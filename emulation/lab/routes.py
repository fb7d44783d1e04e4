"""Shortest-path IPv4 routes between the lab's hosts, so that other traffic can share the links."""

from collections import defaultdict

from eldm.planner.tables import Entry, Table, address_value, mac_value
from eldm.topologies.arcs import opposite
from eldm.topologies.model import Topology

ROUTES = Table("routes", ("destination",), (("route", ("port", "mac")),), b"eldm lab")


def host_routes(topology: Topology) -> dict[str, list[Entry]]:
    """Return each switch's entries for the shortest path to each of the topology's hosts."""
    graph, routes = topology.graph, defaultdict(list)
    for host in topology.monitors:
        assert host.address and host.mac and host.port is not None
        key, mac = ((address_value(host.address), 32),), mac_value(host.mac)
        routes[host.switch].append(Entry(key, "route", (host.port, mac)))
        for switch, arc in graph.search([graph.index[host.switch]]).inbound.items():
            routes[graph.names[switch]].append(
                Entry(key, "route", (graph.port[opposite(arc)], mac))
            )
    return dict(routes)
