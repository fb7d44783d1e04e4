"""The settings and commands that make a namespace an SRv6 router with IOAM, or a host. No I/O."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from eldm.topologies.arcs import opposite
from eldm.topologies.model import End, Topology

GATEWAY = "fe80::1"
HOST_SETTINGS = {"default/accept_dad": 0, "default/addr_gen_mode": 1}
"""Without link-local addresses and duplicate address detection, links are quiet and ready at once.
"""
ROUTER_SETTINGS = {
    **HOST_SETTINGS,
    **{f"{scope}/{x}": 1 for scope in ("all", "default") for x in ("forwarding", "seg6_enabled")},
}
IOAM_SETTINGS = {"default/ioam6_enabled": 1}
IOAM_COMMAND = ("ip", "ioam", "namespace", "add", "0")
"""The command that creates IOAM namespace 0. The kernel refuses it in a user namespace."""


class Port(NamedTuple):
    """The interface that is one port of a router."""

    name: str
    mac: str


def router_commands(network: Topology, ports: Mapping[End, Port]) -> dict[str, list[str]]:
    """Return each router's addresses, neighbours and host routes, as commands for `ip -batch`.

    Neighbour entries are static, since all namespaces share one limit on those that are learned.
    """
    graph, sids = network.graph, network.sids
    commands: dict[str, list[str]] = defaultdict(list)
    for arc in range(graph.arc_count):
        near, far = graph.hop(arc)
        commands[near[0]] += [
            f"address add {sids[opposite(arc)]} peer {sids[arc]}/128 dev {ports[near].name} nodad",
            f"neighbour add {sids[arc]} lladdr {ports[far].mac} dev {ports[near].name}",
        ]
    for host in network.monitors:
        own = ports[host.switch, host.port or 0].name
        commands[host.switch] += [
            f"neighbour add {host.address} lladdr {host.mac} dev {own}",
            f"route add {host.address} dev {own}",
        ]
        for router, arc in graph.search([graph.index[host.switch]]).inbound.items():
            way = f"via {sids[opposite(arc)]} dev {ports[graph.hop(opposite(arc))[0]].name} onlink"
            commands[graph.names[router]].append(f"route add {host.address} {way}")
    return dict(commands)
