"""Works out which switch and port each agent's host is attached to. No I/O."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from eldm.agents.client.manager import Descriptions, addresses_of
from eldm.common.errors import some
from eldm.planner.hosts import attach_hosts
from eldm.topologies.model import End, Monitor, Topology


@dataclass(frozen=True)
class Hosts:
    """The monitors at which the answering agents are. Agents are named by their gRPC addresses."""

    monitors: dict[str, Monitor] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)
    heard: set[str] = field(default_factory=set)
    """The switches whose LLDP an agent has received."""
    unplaced: set[str] = field(default_factory=set)
    """The agents that only LLDP could place."""
    allowed: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The prefixes and the ranges of labels that each agent behind a router may use, if it says."""


def locate_by_lldp(
    network: Topology,
    attachment: Callable[[Iterable[bytes]], End | None],
    descriptions: Descriptions,
    located: Mapping[str, Monitor],
    stored: Sequence[Monitor],
) -> Hosts:
    """Place each agent by the LLDP that it has received, or else at its last known port.

    A host that was renumbered is assumed not to have moved. Its calibration flow checks that.
    """
    found, uses = Hosts(), Counter(own.address for own in descriptions.values())
    for agent, own in descriptions.items():
        if end := attachment(own.lldp_frames):
            found.heard.add(end[0])
        known = (
            *(monitor for monitor in network.monitors if monitor.address == own.address),
            located.get(agent),
            *(monitor for monitor in stored if monitor.address == own.address),
            *(monitor for monitor in (*network.monitors, *stored) if monitor.mac == own.mac),
        )
        end = end or next(((x.switch, x.port) for x in known if x and x.port is not None), None)
        if not own.address:
            found.problems[agent] = "its interface has no IPv4 address"
        elif uses[own.address] > 1:
            found.problems[agent] = f"another agent has the same address, {own.address}"
        elif end and end[0] in network.graph.index:
            found.monitors[agent] = Monitor(*end, own.address, own.mac)
        else:
            found.unplaced.add(agent)
            found.problems[agent] = (
                f"it hears no LLDP from our switches, and the network file has no monitor "
                f"with a port and the address {own.address}"
            )
    return found


def locate_by_address(network: Topology, descriptions: Descriptions) -> Hosts:
    """Place each agent at the monitor of the network file that has one of its addresses."""
    listed = [monitor.switch for monitor in network.monitors if monitor.address]
    found, unclaimed = Hosts(), {x.address: x for x in attach_hosts(network, listed)}
    for agent, own in descriptions.items():
        if address := next((x for x in addresses_of(own) if x in unclaimed), None):
            found.monitors[agent] = unclaimed.pop(address)
            found.allowed[agent] = (*own.allowed, *own.allowed_labels)
        elif usable := addresses_of(own) if any(network.labels) else own.ipv6_addresses:
            found.problems[agent] = (
                f"the network file has no monitor for it; give one the address "
                f"{some(usable)}, or check its --interface"
            )
        else:
            found.problems[agent] = (
                "its interface has no IPv6 address, or it is too old for routers"
            )
    return found
