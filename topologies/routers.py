"""Networks of routers, whose links carry SIDs: their validation, and conversion for the lab."""

import ipaddress
from dataclasses import replace

from eldm.common.errors import InputError, quoted
from eldm.topologies.arcs import is_backward, opposite
from eldm.topologies.model import Monitor, Topology

_LAB_LINKS = ipaddress.IPv6Address("fd00:e1d::")


def as_sid(value: object, what: str) -> str:
    """Validate an IPv6 address for a segment list, and drop any prefix length after it."""
    try:
        address = ipaddress.IPv6Address(str(value).strip().partition("/")[0])
    except ValueError:
        raise InputError(f"{what} must be an IPv6 address, not {quoted(value)}") from None
    if not is_routable(address):
        raise InputError(f"{what} must be a global or unique local address, not {quoted(value)}")
    return str(address)


def is_routable(address: ipaddress.IPv6Address) -> bool:
    """Say whether routers forward packets for this address."""
    special = address.is_link_local or address.is_loopback or address.is_multicast
    return not (special or address.is_unspecified or address.ipv4_mapped or address.scope_id)


def check_routers(network: Topology) -> None:
    """Refuse a network that is of routers only in part, or whose SIDs cannot all be right."""
    if not (network.is_of_routers or any(":" in (m.address or "") for m in network.monitors)):
        return
    for switch in network.switches:
        if switch.address:
            raise InputError(
                f"{quoted(switch.name)} has a P4Runtime `address`, but SIDs and IPv6 monitors "
                "are for routers, which have none"
            )
    for monitor in network.monitors:
        if monitor.address and ":" not in monitor.address:
            raise InputError(f"the monitor at {quoted(monitor.switch)} needs an IPv6 address")

    graph, hosts = network.graph, {monitor.address for monitor in network.monitors}
    users: dict[str, list[int]] = {}
    for arc, sid in enumerate(network.sids):
        key, far = ("sid", "reverse_sid")[is_backward(arc)], graph.names[graph.head[arc]]
        label = graph.label(min(arc, opposite(arc)))
        if sid is None:
            raise InputError(
                f"the link {label} has no `{key}`; give {far}'s address on that "
                f"link, or the End.X SID for {graph.label(arc)}"
            )
        if sid in hosts:
            raise InputError(f"the `{key}` of {label} is a monitor's address, not {far}'s")
        # Only on a shared segment does one address serve several directions, all towards it.
        for other in users.setdefault(sid, []):
            if graph.head[other] != graph.head[arc] or graph.tail[other] == graph.tail[arc]:
                raise InputError(
                    f"{graph.label(other)} and {graph.label(arc)} have the same SID, {sid}; "
                    "each needs its own far end's address"
                )
        users[sid].append(arc)


def ioam_advice(network: Topology) -> str:
    """Return what to append to a note on missing IOAM timestamps. P4 switches need no setup."""
    return network.is_of_routers * (
        ". Linux stamps with ioam6_enabled, after `ip ioam namespace add 0`; if that is "
        "set, a swapped `sid` and `reverse_sid` may be skipping a router"
    )


def with_routers(network: Topology) -> Topology:
    """Return the network as one of routers, with addresses generated for a lab."""
    if network.is_of_routers:
        return network
    prefixes = (_LAB_LINKS + (number << 64) for number in range(1, len(network.links) + 1))
    links = (
        replace(link, sid=str(prefix + 2), reverse_sid=str(prefix + 1))
        for link, prefix in zip(network.links, prefixes)
    )
    switches = (replace(switch, address=None) for switch in network.switches)
    return replace(_unnumbered(network), switches=tuple(switches), links=tuple(links))


def without_routers(network: Topology) -> Topology:
    """Return the network as one of P4 switches, without SIDs and monitor addresses."""
    if not network.is_of_routers:
        return network
    links = (replace(link, sid=None, reverse_sid=None) for link in network.links)
    return replace(_unnumbered(network), links=tuple(links))


def _unnumbered(network: Topology) -> Topology:
    monitors = tuple(Monitor(x.switch, x.port) for x in network.monitors)
    return replace(network, monitors=monitors, project=None)
