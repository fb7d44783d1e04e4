"""Packs SRv6 SIDs that have the NEXT-CSID flavour into containers (RFC 9800, section 6).

With the block fc00:0::/32, the SIDs fc00:0:1:e000:: and fc00:0:2:e001:: become the one segment
fc00:0:1:e000:2:e001::. Each router removes its own part, and moves the rest up.

A function from e000 up is a *local CSID* by the usual convention. The probe is already at its
router, so the node ID before it can be left out: fc00:0:e000:e001::.
"""

import ipaddress
from collections.abc import Iterable
from functools import lru_cache

from eldm.topologies.model import Topology

_SID_BYTES, _CSID_BYTES = 16, 2
_FIRST_LOCAL = bytes.fromhex("e000")


@lru_cache(maxsize=1 << 17)
def split(sid: bytes, blocks: tuple[str, ...], local: bool) -> tuple[bytes, bytes] | None:
    """Return a SID's block and what it adds to a container, or None if it is not compressed."""
    for block in map(ipaddress.IPv6Network, blocks):
        if ipaddress.IPv6Address(sid) in block:
            start = block.prefixlen // 8
            length = -(-len(sid[start:].rstrip(b"\0")) // _CSID_BYTES) * _CSID_BYTES
            own = sid[start : start + length]
            if local and length == 2 * _CSID_BYTES and own[_CSID_BYTES:] >= _FIRST_LOCAL:
                own = own[_CSID_BYTES:]
            return (sid[:start], own) if own else None
    return None


def pack(sids: Iterable[bytes], blocks: tuple[str, ...], *, local: bool = False) -> list[bytes]:
    """Return the segments for a path's SIDs. A SID outside the blocks keeps a segment to itself."""
    segments: list[bytes] = []
    open_block = None
    for sid in sids:
        block, own = (blocks and split(sid, blocks, local)) or (None, sid)
        if block and block == open_block and len(segments[-1]) + len(own) <= _SID_BYTES:
            segments[-1] += own
        else:
            segments.append((block or b"") + own)
        open_block = block
    return [segment.ljust(_SID_BYTES, b"\0") for segment in segments]


def hops_per_segment(network: Topology, *, local: bool = False) -> int:
    """Return how many hops of any path are sure to fit in one segment."""
    if not network.csid_blocks:
        return 1
    sids = (ipaddress.IPv6Address(sid).packed for sid in network.sids if sid)
    parts = [split(sid, network.csid_blocks, local) or (b"", b"") for sid in sids]
    blocks = {block for block, _ in parts}
    if len(blocks) != 1 or not (block := blocks.pop()):
        return 1
    return (_SID_BYTES - len(block)) // max(len(own) for _, own in parts)
