"""The settings and commands that make a namespace an SRv6 or MPLS router, or a host. No I/O."""

import ipaddress
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from eldm.planner.steering.csids import split
from eldm.topologies.arcs import opposite
from eldm.topologies.model import End, Topology
from eldm.topologies.routers import block_of

GATEWAYS = {4: "169.254.0.1", 6: "fe80::1"}
"""What a host calls its switch, by IP version."""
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
_NEIGHBOUR = {4: "169.254.0.2", 6: "fe80::2"}
"""What an MPLS router calls the far end of each of its links, which have no addresses."""
_END_X_NEXT_HOPS = ipaddress.IPv6Address("fd00:e1d:ffff::1")


class Port(NamedTuple):
    """The interface that is one port of a router."""

    name: str
    mac: str


def mpls_settings(network: Topology) -> str:
    """Return the shell command that lets a router take labelled packets on all of its ports.

    A probe ends as a packet from the monitor that arrives by a link, so IPv4's strict reverse-path
    filter must be off.
    """
    size = max(filter(None, network.labels)) + 1
    return (
        f"cd /proc/sys/net && echo {size} > mpls/platform_labels && echo 1 > ipv4/ip_forward && "
        "for x in mpls/conf/*/input; do echo 1 > $x; done && "
        "for x in ipv4/conf/*/rp_filter; do echo 0 > $x; done"
    )


def router_commands(network: Topology, ports: Mapping[End, Port]) -> dict[str, list[str]]:
    """Return each router's segments, neighbours and host routes, as commands for `ip -batch`.

    Neighbour entries are static, since all namespaces share one limit on those that are learned.
    """
    graph, sids = network.graph, network.sids
    commands: dict[str, list[str]] = defaultdict(list)
    next_hops = [_next_hop(network, arc) for arc in range(graph.arc_count)]
    for arc, next_hop in enumerate(next_hops):
        near, far = graph.hop(arc)
        own, device = commands[near[0]], f"dev {ports[near].name}"
        own.append(f"neighbour add {next_hop} lladdr {ports[far].mac} {device}")
        if not network.labels[arc]:
            own.append(f"address add {next_hops[opposite(arc)]} peer {next_hop}/128 {device} nodad")
        if next_hop != (sid := sids[arc]) and sid:
            own += _end_x_commands(network, sid, next_hop, device)
    for host in network.monitors:
        device = f"dev {ports[host.switch, host.port or 0].name}"
        commands[host.switch] += [
            f"neighbour add {host.address} lladdr {host.mac} {device}",
            f"route add {host.address} {device}",
        ]
        for router, arc in graph.search([graph.index[host.switch]]).inbound.items():
            way = f"via {next_hops[opposite(arc)]} dev {ports[graph.hop(opposite(arc))[0]].name}"
            commands[graph.names[router]].append(f"route add {host.address} {way} onlink")
    return dict(commands)


def label_commands(network: Topology, ports: Mapping[End, Port]) -> dict[str, list[str]]:
    """Return each router's MPLS routes, as commands for `ip -M -batch`. Each pops its label."""
    commands: dict[str, list[str]] = defaultdict(list)
    family = "inet6" if network.ip_version == 6 else "inet"
    for arc, ((near, _), label) in enumerate(zip(network.graph.hops, network.labels)):
        way = f"via {family} {_next_hop(network, arc)} dev {ports[near].name}"
        commands[near[0]] += [f"route add {label} {way}"] if label else []
    return dict(commands)


def _next_hop(network: Topology, arc: int) -> str:
    """Return the address of an arc's far end. It is the arc's SID, unless that is compressed."""
    if (sid := network.sids[arc]) is None:
        return _NEIGHBOUR[network.ip_version]
    return str(_END_X_NEXT_HOPS + arc) if block_of(network, sid) else sid


def _end_x_commands(network: Topology, sid: str, next_hop: str, device: str) -> list[str]:
    """Return the routes of a compressed End.X SID: with its node ID, and as a local CSID."""
    packed = ipaddress.IPv6Address(sid).packed
    forms = {split(packed, network.csid_blocks, local) for local in (False, True)}
    commands = []
    for block, own in sorted(filter(None, forms)):
        prefix = ipaddress.IPv6Network(
            ((block + own).ljust(len(packed), b"\0"), 8 * len(block + own))
        )
        commands.append(
            f"route add {prefix} encap seg6local action End.X nh6 {next_hop} flavors next-csid "
            f"lblen {8 * len(block)} nflen {8 * len(own)} {device}"
        )
    return commands
