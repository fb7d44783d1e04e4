"""Reads the edges of FRR's database. An edge is one direction of a link, as its router sees it."""

import ipaddress
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from eldm.common.errors import InputError, quoted
from eldm.common.values import as_integer, as_ipv4, as_list, as_mapping
from eldm.topologies.routers import HIGHEST_LABEL, LOWEST_LABEL, as_sid, is_routable


class _Flags(NamedTuple):
    """The bits of an adjacency SID's flags. Each protocol has them in other places."""

    protected: int
    shared: int
    """The SID stands for a set of adjacencies, and so for no one link."""
    label: int = 0
    """The value is a label. Without these bits it is an index, which FRR does not resolve."""
    ipv6: int = 0


_ISIS = _Flags(protected=0x40, shared=0x08, label=0x30, ipv6=0x80)  # RFC 8667, section 2.2.1
_OSPF = _Flags(protected=0x80, shared=0x10, label=0x60)  # RFC 8665, section 6.1
_END_X = _Flags(protected=0x80, shared=0x40)  # RFC 9352, section 8.1
_ENDS = ("local", "remote")
_SEGMENT_LISTS = ("segment-routing", "segment-routing-ipv6")
_NEXT_CSID = range(52, 60)
"""IANA's numbers for End.X with the NEXT-CSID flavour, alone or with PSP, USP or USD."""


@dataclass
class Edge:
    """One direction of a link. Its routers are given by their vertex ids."""

    tail: str
    head: str | None
    """FRR leaves this out until it has matched the edge with the opposite one."""
    addresses: dict[int, tuple[str, str | None]] = field(default_factory=dict)
    """For each IP version, the address at this end, and any at the far end."""
    identifiers: tuple[int, int] = (0, 0)
    """The numbers of the interfaces at this end and at the far one, or 0 where none is given."""
    label: int | None = None
    sid: str | None = None
    is_compressed: bool = False
    is_protected: bool = False
    """Whether the label or the SID has a backup path, which takes over when the link fails."""

    @property
    def interface(self) -> str | None:
        """What an operator knows this end by: its address, or the number of its interface."""
        own = (self.addresses[version][0] for version in sorted(self.addresses))
        return next(own, f"#{self.identifiers[0]}" if self.identifiers[0] else None)

    @property
    def global_address(self) -> str | None:
        """The IPv6 address at this end, if routers forward packets for it."""
        own = self.addresses.get(6, (None, None))[0]
        return own if own and is_routable(ipaddress.IPv6Address(own)) else None


def read_edge(fields: dict[str, Any], ip_version: int) -> Edge:
    """Read one edge. Of its labels, an unprotected one for this IP version is preferred."""
    tail, head = (fields.get(f"{end}-vertex-id") for end in _ENDS)
    edge = Edge(vertex_key(tail), None if head is None else vertex_key(head))
    given = as_mapping(fields.get("edge-attributes", {}), "'edge-attributes'")
    for version, suffix in ((4, ""), (6, "-v6")):
        near, far = (_address(given, f"{x}-address{suffix}", version) for x in _ENDS)
        if near:
            edge.addresses[version] = near, far
    own, other = (as_integer(given.get(f"{x}-identifier", 0), "an identifier") for x in _ENDS)
    edge.identifiers = own, other

    # FRR puts an End.X SID in the list of labels, and leaves the list that is meant for it empty.
    lists = (as_list(fields.get(key, []), f"'{key}'") for key in _SEGMENT_LISTS)
    bits = _OSPF if str(fields.get("origin")).startswith("OSPF") else _ISIS
    labels, sids = [], []
    for entry in (as_mapping(x, "an adjacency SID") for entries in lists for x in entries):
        value, flags = entry.get("adj-sid", 0), _hexadecimal(entry, "flags")
        if ":" in str(value):
            is_compressed = _hexadecimal(entry, "endpoint-behavior") in _NEXT_CSID
            with suppress(InputError):  # one router's unusable SID must not spoil the database
                if not flags & _END_X.shared:
                    sids.append((flags & _END_X.protected, as_sid(value, "a SID"), is_compressed))
        elif flags & (bits.label | bits.shared) == bits.label:
            is_other_version = bool(flags & bits.ipv6) != (ip_version == 6)
            if LOWEST_LABEL <= (label := as_integer(value, "a label")) <= HIGHEST_LABEL:
                labels.append((flags & bits.protected, is_other_version, label))
    if labels:
        edge.is_protected, edge.label = bool(min(labels)[0]), min(labels)[2]
    if sids:
        protected, edge.sid, edge.is_compressed = min(sids)
        edge.is_protected |= bool(protected)
    return edge


def vertex_key(value: object) -> str:
    """Validate a vertex id. FRR prints it as a signed number of 64 bits."""
    return str(as_integer(value, "a vertex id", -(2**63)))


def _address(fields: dict[str, Any], key: str, version: int) -> str | None:
    """Return an interface's address, or None if it is missing or all zeros."""
    if (value := fields.get(key)) in (None, "0.0.0.0", "::"):
        return None
    if version == 4:
        return as_ipv4(value, f"'{key}'")
    try:
        return str(ipaddress.IPv6Address(str(value)))
    except ValueError:
        raise InputError(f"'{key}' must be an IPv6 address, not {quoted(value)}") from None


def _hexadecimal(fields: dict[str, Any], key: str) -> int:
    try:
        return int(str(fields.get(key, 0))[:20], 0)
    except ValueError:
        raise InputError(f"'{key}' must be a number, not {quoted(fields[key])}") from None


def pair_up(edges: Sequence[Edge]) -> tuple[list[tuple[Edge, Edge]], list[Edge]]:
    """Match each edge with the opposite one. Return the pairs, and the edges that are left."""
    # An edge may lack its far address, which the opposite edge then has as its own.
    near_of = {far: near for edge in edges for near, far in edge.addresses.values()}
    for edge in edges:
        edge.addresses = {v: (a, b or near_of.get(a)) for v, (a, b) in edge.addresses.items()}
    pairs = []
    for identify in (_by_ipv4, _by_ipv6, _by_identifiers, _by_routers):
        having: dict[Hashable, list[Edge]] = defaultdict(list)
        for edge in edges:
            if ends := identify(edge):
                having[ends].append(edge)
        paired: set[int] = set()
        for edge in edges:
            ends = identify(edge)
            if ends and id(edge) not in paired and len(having[ends]) == 1:
                opposite = list(_facing(edge, having.get(ends[::-1], ())))
                if len(opposite) == 1 and id(opposite[0]) not in paired:
                    pairs.append((edge, opposite[0]))
                    paired |= {id(edge), id(opposite[0])}
        edges = [edge for edge in edges if id(edge) not in paired]
    return pairs, list(edges)


_Ends = tuple[Hashable, Hashable] | None
"""What identifies an edge's own end, and its far end. None if the edge does not say."""


def _by_ipv4(edge: Edge) -> _Ends:
    return ends if (ends := edge.addresses.get(4)) and ends[1] else None


def _by_ipv6(edge: Edge) -> _Ends:
    return ends if (ends := edge.addresses.get(6)) and ends[1] else None


def _by_identifiers(edge: Edge) -> _Ends:
    """Many routers use the same interface numbers, so the routers are part of each end."""
    own, other = edge.identifiers
    return ((edge.tail, own), (edge.head, other)) if own and other and edge.head else None


def _by_routers(edge: Edge) -> _Ends:
    """This is for an edge that names no far end, so it serves only where no link is parallel."""
    names_far_end = _by_ipv4(edge) or _by_ipv6(edge) or edge.identifiers[1]
    return None if names_far_end or not edge.head else (edge.tail, edge.head)


def _facing(edge: Edge, others: Sequence[Edge]) -> Iterator[Edge]:
    for other in others:
        is_consistent = edge.head in (None, other.tail) and other.head in (None, edge.tail)
        if is_consistent and other.tail != edge.tail:
            yield other
