"""Gives each monitor host the port and the addresses that the network file leaves out."""

import ipaddress
import itertools
from collections.abc import Collection, Iterator, Sequence

from eldm.topologies.builder import HOST_PORT
from eldm.topologies.model import Monitor, Topology

_FIRST_ADDRESS = {4: ipaddress.ip_address("10.0.0.1"), 6: ipaddress.ip_address("fd00:e1d::1")}


def attach_hosts(
    topology: Topology, switches: Sequence[str], known: Sequence[Monitor] = ()
) -> tuple[Monitor, ...]:
    """Return a monitor with a port, an IP address and a MAC address for each of these switches.

    Each value comes from the topology if it is there, else from `known` (the monitors of an earlier
    plan), and is otherwise newly assigned.
    """
    given = {monitor.switch: monitor for monitor in topology.monitors}
    earlier = {
        x.switch: x for x in known if (":" in (x.address or "")) == (topology.ip_version == 6)
    }
    declared = {monitor.address for monitor in topology.monitors}
    listed = topology.project.hosts if topology.project else ()
    taken = declared | {x.address for x in known} | {x.address for x in listed}
    fresh = unused_addresses(topology.ip_version, taken)

    hosts = []
    for switch in switches:
        host, before = given.get(switch, Monitor(switch)), earlier.get(switch, Monitor(switch))
        ports = itertools.chain([host.port, before.port], itertools.count(HOST_PORT))
        port = next(
            p for p in ports if p is not None and (switch, p) not in topology.graph.arc_from
        )
        kept = None if before.address in declared else before.address
        address = host.address or kept or next(fresh)
        hosts.append(Monitor(switch, port, address, host.mac or made_up_mac(address)))
    return tuple(hosts)


def unused_addresses(ip_version: int, taken: Collection[str | None]) -> Iterator[str]:
    """Yield private addresses for hosts, other than those that are taken."""
    addresses = (str(_FIRST_ADDRESS[ip_version] + n) for n in itertools.count())
    return (address for address in addresses if address not in taken)


def made_up_mac(address: str) -> str:
    """Return a locally administered MAC address for the host that has this IP address."""
    return f"02:00:{ipaddress.ip_address(address).packed[-4:].hex(':')}"
