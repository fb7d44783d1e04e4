"""Networks of routers, whose links have SIDs or labels: validation, and conversion for the lab."""

import ipaddress
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from eldm.common.errors import InputError, quoted
from eldm.common.values import as_integer, as_prefix
from eldm.topologies.arcs import BACKWARD, FORWARD, is_backward, opposite
from eldm.topologies.model import Link, Monitor, Topology

LOWEST_LABEL, HIGHEST_LABEL = 16, 2**20 - 1
"""An MPLS label has 20 bits, and those below 16 have special meanings (RFC 3032)."""

_LAB_LINKS = ipaddress.IPv6Address("fd00:e1d::")
_FIRST_LAB_LABEL = 15000
"""The usual start of a router's block of adjacency labels."""


def as_label(value: object, what: str) -> int:
    """Validate an MPLS label."""
    return as_integer(value, what, LOWEST_LABEL, HIGHEST_LABEL)


def as_label_range(text: str, what: str) -> range:
    """Validate a range of MPLS labels, given as LOW-HIGH with both included, or as one label."""
    low, dash, high = (part.strip() for part in text.partition("-"))
    labels = range(as_label(low, what), as_label(high if dash else low, what) + 1)
    if not labels:
        raise InputError(f"{what} is LOW-HIGH, with the lower label first, not {quoted(text)}")
    return labels


def as_csid_block(value: object, what: str) -> str:
    """Validate a locator block: the prefix that compressed SIDs share (RFC 9800)."""
    block = as_prefix(value, what, 6)
    if block.prefixlen % 8 or not 16 <= block.prefixlen <= 96:
        raise InputError(
            f"{what} must be 16 to 96 bits long, in whole bytes, not {block.prefixlen}"
        )
    return str(block)


def block_of(network: Topology, sid: str) -> ipaddress.IPv6Network | None:
    """Return the locator block of a compressed SID, or None if the SID is not compressed."""
    blocks = map(ipaddress.IPv6Network, network.csid_blocks)
    return next((block for block in blocks if ipaddress.IPv6Address(sid) in block), None)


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


def check_routers(network: Topology, *, is_stored: bool = False) -> None:
    """Refuse a network that is of routers only in part, or whose segments cannot all be right.

    A network that `is_stored` by the service may have links whose SID or label the IGP has taken
    away, or has given to another link.
    """
    if not (network.is_of_routers or any(":" in (m.address or "") for m in network.monitors)):
        return
    for switch in network.switches:
        if switch.address:
            raise InputError(
                f"{quoted(switch.name)} has a P4Runtime `address`, but SIDs, labels and IPv6 "
                "monitors are for routers, which have none"
            )
    for monitor in network.monitors:
        if monitor.address and ":" not in monitor.address and not any(network.labels):
            raise InputError(f"the monitor at {quoted(monitor.switch)} needs an IPv6 address")
    _check_complete(network, may_be_bare=is_stored)
    for arc, other, what in () if is_stored else clashes(network):
        raise InputError(f"{network.graph.label(other)} and {network.graph.label(arc)} have {what}")


def _check_complete(network: Topology, *, may_be_bare: bool) -> None:
    """Refuse a link unless it has two SIDs, two labels, or both."""
    graph, sids, labels = network.graph, network.sids, network.labels
    hosts, has_labels = {monitor.address for monitor in network.monitors}, any(labels)
    for arc in range(graph.arc_count):
        back, prefix = opposite(arc), "reverse_" * is_backward(arc)
        is_bare = not (may_be_bare or sids[arc] or sids[back] or labels[arc] or labels[back])
        if not labels[arc] and (labels[back] or (is_bare and has_labels)):
            problem = f"has no `{prefix}label`; give the adjacency label for {graph.label(arc)}"
        elif not sids[arc] and (sids[back] or is_bare):
            problem = (
                f"has no `{prefix}sid`; give {graph.names[graph.head[arc]]}'s address on that "
                f"link, or the End.X SID for {graph.label(arc)}"
            )
        elif sids[arc] and sids[arc] in hosts:
            raise InputError(
                f"the `{prefix}sid` of {graph.label(min(arc, back))} is a monitor's address, not "
                f"{graph.names[graph.head[arc]]}'s"
            )
        else:
            continue
        raise InputError(f"the link {graph.label(min(arc, back))} {problem}")


def clashes(network: Topology) -> Iterator[tuple[int, int, str]]:
    """Yield each two arcs that share a label or a SID which cannot serve both, and name it."""
    graph = network.graph
    users: dict[object, list[int]] = defaultdict(list)
    for arc, (sid, label) in enumerate(zip(network.sids, network.labels)):
        for other in users[graph.tail[arc], label] if label else ():
            yield arc, other, f"the same label, {label}; a router has one for each of its links"
        # Only on a shared segment does one address serve several directions, all towards it.
        # A compressed SID may be local to its router, as a label is.
        for other in users[sid] if sid else ():
            is_shared = graph.head[other] == graph.head[arc] or block_of(network, str(sid))
            if not is_shared or graph.tail[other] == graph.tail[arc]:
                yield arc, other, f"the same SID, {sid}; each needs its own far end's address"
        users[graph.tail[arc], label].append(arc)
        users[sid].append(arc)


def covering_prefixes(network: Topology) -> list[str]:
    """Return prefixes that cover the SIDs: one for each /32 with any, and at least a /48."""
    blocks: dict[int, list[int]] = defaultdict(list)
    whole = (x for x in network.sids if x and not block_of(network, x))
    for sid in map(int, map(ipaddress.IPv6Address, whole)):
        blocks[sid >> 96].append(sid)
    prefixes = ((min(x), min(128 - (min(x) ^ max(x)).bit_length(), 48)) for x in blocks.values())
    covering = (str(ipaddress.IPv6Network(prefix, strict=False)) for prefix in prefixes)
    return [*covering, *network.csid_blocks]


def ioam_advice(network: Topology) -> str:
    """Return what to append to a note on missing IOAM timestamps. P4 switches need no setup."""
    return network.is_of_routers * (
        ". Linux stamps with ioam6_enabled, after `ip ioam namespace add 0`; if that is "
        "set, a swapped `sid` and `reverse_sid` may be skipping a router"
    )


def with_routers(network: Topology) -> Topology:
    """Return the network as one of SRv6 routers alone. A lab's SIDs replace incomplete ones."""
    links = [replace(link, label=None, reverse_label=None) for link in network.links]
    if not all(network.sids):
        prefixes = (_LAB_LINKS + (number << 64) for number in range(1, len(links) + 1))
        links = [
            replace(link, sid=str(prefix + 2), reverse_sid=str(prefix + 1))
            for link, prefix in zip(links, prefixes)
        ]
    is_numbered = all(network.sids) and network.ip_version == 6
    return _as_routers(network if is_numbered else _unnumbered(network), links)


def with_labels(network: Topology) -> Topology:
    """Return the network as one of MPLS routers alone. A lab's labels replace incomplete ones."""
    labels = list(network.labels)
    for leaving in () if all(labels) else network.graph.leaving:
        for label, arc in enumerate(leaving, _FIRST_LAB_LABEL):
            labels[arc] = label
    links = [
        replace(link, sid=None, reverse_sid=None, label=there, reverse_label=back)
        for link, there, back in zip(network.links, labels[FORWARD], labels[BACKWARD])
    ]
    routers = _as_routers(network if network.is_of_routers else _unnumbered(network), links)
    return replace(routers, csid_blocks=())


def _as_routers(network: Topology, links: Sequence[Link]) -> Topology:
    switches = (replace(switch, address=None) for switch in network.switches)
    return replace(network, switches=tuple(switches), links=tuple(links))


def without_routers(network: Topology) -> Topology:
    """Return the network as one of P4 switches, without segments and monitor addresses."""
    if not network.is_of_routers:
        return network
    links = (
        replace(link, sid=None, reverse_sid=None, label=None, reverse_label=None)
        for link in network.links
    )
    return replace(_unnumbered(network), links=tuple(links), csid_blocks=())


def _unnumbered(network: Topology) -> Topology:
    monitors = tuple(Monitor(x.switch, x.port) for x in network.monitors)
    return replace(network, monitors=monitors, project=None)
