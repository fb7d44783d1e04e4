"""SRv6 probes as the planner sees them: their addresses, their size, and how far they reach."""

import ipaddress
import zlib
from collections.abc import Sequence
from functools import lru_cache

from eldm.common.errors import InputError
from eldm.common.traces import IoamFields
from eldm.common.values import as_ipv6_prefix
from eldm.topologies.model import Topology

SEGMENT_BYTES = 16
MAX_SEGMENTS = 127
"""All that the routing header's length field can describe."""
LONGEST_PREFIX = 64
"""It leaves 16 bits for the kind of address, 32 for the switch or host, and 16 for the port."""
TRACE_WORDS = 61
"""An IPv6 option holds 255 bytes, and the trace's own headers take 10."""

_PLAIN_BYTES = 40 + 8 + 8 + 16
"""IPv6, the routing header before its segments, UDP, and the payload that names the probe."""
_TRACE_HEADER_BYTES = 16
_HOST = 1 << 48


def as_sid_prefix(value: object, what: str) -> str:
    """Check that a user's value is an IPv6 prefix with room for SIDs, and return it."""
    prefix = as_ipv6_prefix(value, what)
    if not 0 < prefix.prefixlen <= LONGEST_PREFIX:
        raise InputError(f"{what} must be 1 to {LONGEST_PREFIX} bits long, not {prefix.prefixlen}")
    return str(prefix)


def packet_bytes(hops: int, stamps: IoamFields) -> int:
    """Of the IPv6 packet. Each visit has a segment and a record, and the monitor a segment."""
    visits = hops + 1
    trace = _TRACE_HEADER_BYTES + 8 * -(-visits * stamps // 2) if stamps else 0
    return _PLAIN_BYTES + trace + SEGMENT_BYTES * (visits + 1)


def most_hops(stamps: IoamFields, mtu: int, max_segments: int) -> int:
    """The longest path that such a probe can take."""
    hops = min(max_segments - 2, TRACE_WORDS // stamps - 1 if stamps else MAX_SEGMENTS)
    while hops > 0 and packet_bytes(hops, stamps) > mtu:
        hops -= 1
    return hops


@lru_cache(maxsize=16)
def _block(prefix: str) -> int:
    return int(ipaddress.IPv6Network(prefix).network_address)


@lru_cache(maxsize=1 << 17)
def sid(prefix: str, switch: str, port: int) -> bytes:
    """The End.X SID by which a probe leaves this port. It needs no assigning, and never changes."""
    return (_block(prefix) | zlib.crc32(switch.encode()) << 16 | port & 0xFFFF).to_bytes(16, "big")


def host_address(prefix: str, address: str) -> ipaddress.IPv6Address:
    """Where a monitor's probes start and end. One made from IPv4 need not be given to its host."""
    if isinstance(own := ipaddress.ip_address(address), ipaddress.IPv6Address):
        return own
    return ipaddress.IPv6Address(_block(prefix) | _HOST | int(own))


def segment_list(
    prefix: str, network: Topology, path: Sequence[str], ports: Sequence[int]
) -> bytes:
    """First to last: a SID for each hop, that of the monitor's port, and the monitor itself.

    A router finds the monitor's port by itself.
    """
    monitor = network.monitor_at[path[0]]
    assert monitor.port is not None and monitor.address
    if network.is_of_routers:
        sids = (_packed(network.sids[network.graph.arc_from[end]]) for end in zip(path, ports))
    else:
        sids = (sid(prefix, *end) for end in zip(path, (*ports, monitor.port)))
    return b"".join(sids) + host_address(prefix, monitor.address).packed


def way_out(network: Topology, router: str, segments: bytes) -> bytes:
    """An address that a monitor's host reaches by its router. Empty for a P4 switch.

    A calibration flow has only the host's own address, which the host would not send anywhere.
    """
    if not network.is_of_routers:
        return b""
    if len(segments) > SEGMENT_BYTES:
        return segments[:SEGMENT_BYTES]
    leaving = network.graph.leaving[network.graph.index[router]]
    return _packed(network.sids[leaving[0] if leaving else 0])


@lru_cache(maxsize=1 << 17)
def _packed(address: str) -> bytes:
    return ipaddress.IPv6Address(address).packed
