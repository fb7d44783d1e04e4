"""The addresses and sizes of SRv6 probes: SIDs, segment lists, and how many hops fit a packet."""

import ipaddress
import itertools
import zlib
from collections.abc import Sequence
from functools import lru_cache

from eldm.common.errors import InputError
from eldm.common.traces import IoamFields
from eldm.common.values import as_prefix
from eldm.planner.steering import csids
from eldm.topologies.arcs import opposite
from eldm.topologies.model import Topology

SEGMENT_BYTES = 16
MAX_SEGMENTS = 127
"""The most segments that the length field of a segment routing header can describe."""
LONGEST_PREFIX = 64
"""The longest prefix for SIDs. It leaves 16 bits for the kind of address, 32 for the switch or
host, and 16 for the port.
"""
TRACE_WORDS = 61
"""The 4-byte words of an IOAM trace. An IPv6 option holds 255 bytes, and its headers take 10."""

_PLAIN_BYTES = 40 + 8 + 8 + 16
"""The size of the IPv6 header, the fixed part of the routing header, UDP, and the payload."""
_TRACE_HEADER_BYTES = 16
_HOST = 1 << 48


def as_sid_prefix(value: object, what: str) -> str:
    """Check that a user's value is an IPv6 prefix with room for SIDs, and return it."""
    prefix = as_prefix(value, what, 6)
    if not 0 < prefix.prefixlen <= LONGEST_PREFIX:
        raise InputError(f"{what} must be 1 to {LONGEST_PREFIX} bits long, not {prefix.prefixlen}")
    return str(prefix)


def packet_bytes(hops: int, stamps: IoamFields, hop_sids: int | None = None) -> int:
    """Return the size of the IPv6 packet of a probe with this many hops and these IOAM fields.

    Each visit to a switch takes a segment and an IOAM record, and the monitor takes a segment.
    With compression, the hops take only `hop_sids` segments.
    """
    visits = hops + 1
    trace = _TRACE_HEADER_BYTES + 8 * -(-visits * stamps // 2) if stamps else 0
    return _PLAIN_BYTES + trace + SEGMENT_BYTES * ((hops if hop_sids is None else hop_sids) + 2)


def max_hops_for(stamps: IoamFields, mtu: int, max_segments: int, per_sid: int = 1) -> int:
    """Return the most hops that a probe with these IOAM fields can have within the two limits.

    `per_sid` is the number of hops that fit in one segment.
    """
    hops = TRACE_WORDS // stamps - 1 if stamps else MAX_SEGMENTS - 2
    hops = min((max_segments - 2) * per_sid, hops)
    while hops > 0 and packet_bytes(hops, stamps, -(-hops // per_sid)) > mtu:
        hops -= 1
    return hops


@lru_cache(maxsize=16)
def _block(prefix: str) -> int:
    return int(ipaddress.IPv6Network(prefix).network_address)


@lru_cache(maxsize=1 << 17)
def sid(prefix: str, switch: str, port: int) -> bytes:
    """Return the End.X SID that sends a probe out of this port.

    It is derived from the switch's name and the port, so it needs no assigning and never changes.
    """
    return (_block(prefix) | zlib.crc32(switch.encode()) << 16 | port & 0xFFFF).to_bytes(16, "big")


def host_address(prefix: str, address: str) -> ipaddress.IPv6Address:
    """Return the IPv6 address at which a monitor's probes start and end.

    A monitor with an IPv4 address gets one derived from that, which its host need not configure.
    """
    if isinstance(own := ipaddress.ip_address(address), ipaddress.IPv6Address):
        return own
    return ipaddress.IPv6Address(_block(prefix) | _HOST | int(own))


def segment_list(
    prefix: str,
    network: Topology,
    path: Sequence[str],
    ports: Sequence[int],
    *,
    local: bool = False,
) -> bytes:
    """Return a path's segments, first to last: each hop's SID, the monitor port's, the monitor.

    A router finds the monitor's port by itself, so on routers that SID is left out. Compressed
    SIDs are packed, as `local` ones if that is asked for.
    """
    monitor = network.monitor_at[path[0]]
    assert monitor.port is not None and monitor.address
    if network.is_of_routers:
        own = (_packed(network.sids[network.graph.arc_from[end]]) for end in zip(path, ports))
        sids = csids.pack(own, network.csid_blocks, local=local)
    else:
        sids = [sid(prefix, *end) for end in zip(path, (*ports, monitor.port))]
    return b"".join(sids) + host_address(prefix, monitor.address).packed


def next_hop_arc(network: Topology, path: Sequence[str], ports: Sequence[int]) -> int:
    """Return an arc whose SID the monitor's host routes through its router.

    The agent sends the probe to the next hop of that SID, which is usually the path's first.
    """
    graph = network.graph
    if (arc := gateway_arc(network, path[0])) is not None:
        return arc
    if ports:
        return graph.arc_from[path[0], ports[0]]
    # A calibration flow's only segment is the host's own address, so it borrows a SID.
    arcs = itertools.chain(graph.leaving[graph.index[path[0]]], range(graph.arc_count))
    return next(arc for arc in arcs if network.sids[arc])


def next_hop_hint(network: Topology, path: Sequence[str], ports: Sequence[int]) -> bytes:
    """Return the SID of `next_hop_arc`, or nothing for P4 switches."""
    is_routed = network.is_of_routers
    return _packed(network.sids[next_hop_arc(network, path, ports)]) if is_routed else b""


def gateway_arc(network: Topology, router: str) -> int | None:
    """Return the arc into a router whose SID is in the /64 of that router's monitor, if any.

    The host is then on that link, where it would reach the far end without passing its router.
    """
    graph, host = network.graph, _packed(str(network.monitor_at[router].address))

    def distance(arc: int) -> int:
        return int.from_bytes(_packed(network.sids[arc]), "big") ^ int.from_bytes(host, "big")

    arriving = map(opposite, graph.leaving[graph.index[router]])
    nearest = min((arc for arc in arriving if network.sids[arc]), key=distance, default=None)
    return nearest if nearest is not None and distance(nearest) >> 64 == 0 else None


@lru_cache(maxsize=1 << 17)
def _packed(address: str) -> bytes:
    return ipaddress.IPv6Address(address).packed
