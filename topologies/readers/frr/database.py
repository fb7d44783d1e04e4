"""Reads `show isis mpls-te database json` and `show ip ospf mpls-te database json` as a network."""

import ipaddress
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from eldm.common.errors import InputError, counted, located, some
from eldm.common.values import Prefix, as_list, as_mapping, as_name, required
from eldm.topologies.builder import UNASSIGNED, Builder, check_size
from eldm.topologies.model import Link, Switch, Topology
from eldm.topologies.readers.frr.edges import Edge, pair_up, read_edge, vertex_key
from eldm.topologies.routers import check_routers

_Pair = tuple[Edge, Edge]
_GONE = ("Delete", "Orphan")
_LEAST_BLOCK_BITS, _CSID_BITS = 32, 16
"""The usual format of compressed SIDs: a block of 32 bits, and 16 each for node and function."""


@dataclass(frozen=True)
class Database:
    """What the IGP knows of a network."""

    network: Topology
    aliases: Mapping[str, str]
    """The name of each router, by its router ID and by its IS-IS system ID."""
    without_segments: frozenset[tuple[str, str | None]] = frozenset()
    """The router and the interface at each end of the links left out for lack of a label or SID."""


def is_database(path: Path) -> bool:
    """Say whether a file starts as FRR's database does."""
    try:
        with path.open("rb") as file:
            return bool(re.match(rb'\W*"ted"\s*:', file.read(200).replace(b"\0", b"")))
    except OSError:
        return False


def read_database(document: object, name: str, ip_version: int | None = None) -> Database:
    """Read FRR's database. The network's notes say what was left out, and why.

    `ip_version` is that of the monitors, if it is known. It chooses among a link's labels.
    """
    ted = as_mapping(required(as_mapping(document, "the database"), "ted"), "'ted'")
    listed = {
        key: as_list(ted.get(key, []), f"'{key}'") for key in ("vertices", "edges", "subnets")
    }
    check_size(len(listed["vertices"]), len(listed["edges"]) // 4)

    def entries(key: str) -> Iterator[tuple[str, dict[str, Any]]]:
        for number, entry in enumerate(listed[key], 1):
            where = f"{key} {number}"
            with located(where):
                fields = as_mapping(entry, "an entry")
            if fields.get("status") not in _GONE:
                yield where, fields

    reader = _Reader(name)
    for where, fields in entries("vertices"):
        with located(where):
            reader.add_router(fields)
    for where, fields in entries("edges"):
        with located(where):
            reader.add_edge(fields, ip_version or 4)
    for where, fields in entries("subnets"):
        with located(where):
            reader.add_subnet(fields)
    return reader.finish(ip_version)


class _Reader:
    """Collects the entries of one database."""

    def __init__(self, name: str) -> None:
        self._builder = Builder(name)
        self._names: dict[str, str] = {}
        """The name of each router, by its vertex id."""
        self._aliases: dict[str, str] = {}
        """The vertex id of each router ID and system ID."""
        self._edges: list[Edge] = []
        self._subnets: dict[Prefix, set[str]] = defaultdict(set)
        """The routers that advertise each prefix."""
        self._left_out: dict[str, list[str]] = defaultdict(list)
        """For each reason, the links that were left out for it."""
        self._uses_addresses = False
        self._without_segments: set[tuple[str, str | None]] = set()

    def add_router(self, fields: dict[str, Any]) -> None:
        if fields.get("vertex-type") == "Pseudo":
            return
        key, name = vertex_key(required(fields, "vertex-id")), fields.get("name")
        ids = [fields.get("router-id"), fields.get("router-id-v6")]
        if not str(fields.get("origin")).startswith("OSPF"):
            digits = f"{int(key) % 2**48:012x}"
            ids.insert(0, ".".join(digits[at : at + 4] for at in (0, 4, 8)))
        known = [as_name(x, "a router ID") for x in ids if x not in (None, "0.0.0.0")]
        self._names[key] = as_name(name, "the name") if name else next(iter(known), key)
        self._aliases |= dict.fromkeys(known, key)

    def add_edge(self, fields: dict[str, Any], ip_version: int) -> None:
        if "local-vertex-id" in fields and (x := read_edge(fields, ip_version)).tail in self._names:
            self._edges.append(x)

    def add_subnet(self, fields: dict[str, Any]) -> None:
        try:
            prefix = ipaddress.ip_network(str(fields.get("subnet-id")), strict=False)
        except ValueError:
            return  # subnets serve only to explain what is left out
        if prefix.num_addresses > 1 and (key := str(fields.get("vertex-id"))) in self._names:
            self._subnets[prefix].add(key)

    def finish(self, ip_version: int | None) -> Database:
        pairs = self._usable(_once_each(self._pairs(), ip_version))
        if not pairs:
            raise InputError(
                "it has no link to measure; "
                + "; ".join(self._omissions() or ["check `mpls-te on`, and each `link-params`"])
            )
        linked = {edge.tail for pair in pairs for edge in pair}
        keys = sorted(linked, key=lambda key: (self._names[key], key))
        for key in keys:
            self._builder.add_switch(key, Switch(self._names[key]))
        for link in sorted(map(self._link, pairs), key=self._order):
            self._builder.add_link(link)
        blocks, notes = _csid_blocks([edge for pair in pairs for edge in pair])
        self._builder.notes += [*self._omissions(), *self._caveats(pairs, linked), *notes]
        network = replace(self._builder.build(), csid_blocks=blocks)
        check_routers(network)
        names = dict(zip(keys, network.graph.names))
        aliases = {x: names[key] for x, key in self._aliases.items() if key in names}
        return Database(network, aliases, frozenset(self._without_segments))

    def _pairs(self) -> list[_Pair]:
        """Return the point-to-point links that both of their ends advertise."""
        lengths = {(prefix.version, prefix.prefixlen) for prefix in self._subnets}
        unused, edges = dict(self._subnets), []
        for edge in self._edges:
            around = (
                ipaddress.ip_network((edge.addresses[version][0], length), strict=False)
                for version, length in lengths
                if version in edge.addresses
            )
            subnets = sorted(
                (x for x in around if x in self._subnets), key=lambda x: x.num_addresses
            )
            for subnet in subnets:
                unused.pop(subnet, None)
            if subnets and len(self._subnets[subnets[0]]) > 2:
                self._left_out["three or more routers share its subnet"].append(str(subnets[0]))
            else:
                edges.append(edge)
        pairs, alone = pair_up(edges)
        for edge in alone:
            start = f"{self._names[edge.tail]}:{edge.interface}" if edge.interface else None
            reason = "only one end advertises it, or its two ends cannot be matched"
            self._left_out[reason].append(start or self._names[edge.tail])
        joined = {frozenset((a.tail, b.tail)) for a, b in pairs}
        for subnet, routers in unused.items():
            if len(routers) > 1 and frozenset(routers) not in joined:
                reason = "routers share its subnet, but it is down, or has no `link-params`"
                self._left_out[reason].append(str(subnet))
        return pairs

    def _usable(self, pairs: Sequence[_Pair]) -> list[_Pair]:
        """Keep the links with a label or a SID each way. With no End.X SID, addresses are SIDs."""
        self._uses_addresses = not any(edge.sid for pair in pairs for edge in pair)
        usable = []
        for a, b in pairs:
            if self._uses_addresses:
                a.sid, b.sid = b.global_address, a.global_address
            if not (a.sid and b.sid):
                a.sid = b.sid = None
            if not (a.label and b.label):
                a.label = b.label = None
            if a.sid or a.label:
                usable.append((a, b))
            else:
                reason = "it has no adjacency label or End.X SID of its own in each direction"
                self._left_out[reason].append(self._describe((a, b)))
                self._without_segments |= {(self._names[x.tail], x.interface) for x in (a, b)}
        return usable

    def _link(self, pair: _Pair) -> Link:
        a, b = sorted(pair, key=lambda edge: (self._names[edge.tail], edge.tail))
        return Link(
            *(a.tail, b.tail, UNASSIGNED, UNASSIGNED),
            sid=a.sid,
            reverse_sid=b.sid,
            a_interface=a.interface,
            b_interface=b.interface,
            label=a.label,
            reverse_label=b.label,
        )

    def _order(self, link: Link) -> tuple[str, ...]:
        return self._names[link.a], self._names[link.b], link.a_interface or "", link.sid or ""

    def _describe(self, pair: _Pair) -> str:
        return " - ".join(sorted(self._names[edge.tail] for edge in pair))

    def _omissions(self) -> list[str]:
        distinct = ((why, sorted(set(links))) for why, links in self._left_out.items())
        return [f"left out {some(links)}: {why}" for why, links in distinct]

    def _caveats(self, pairs: Sequence[_Pair], linked: set[str]) -> Iterator[str]:
        if alone := sorted(name for key, name in self._names.items() if key not in linked):
            yield (
                f"left out {counted(len(alone), 'router')} with no link to measure ({some(alone)})"
            )
        if protected := [self._describe(x) for x in pairs if any(y.is_protected for y in x)]:
            yield (
                f"{some(sorted(protected))}: the only label or SID is a protected one, so if the "
                "link fails, its backup path may be measured in its place"
            )
        if self._uses_addresses and not all(a.label for a, _ in pairs):
            yield "there are no End.X SIDs, so addresses serve as SIDs, which only Linux follows"


def _once_each(pairs: Sequence[_Pair], ip_version: int | None) -> list[_Pair]:
    """Merge the links that IS-IS lists once for IPv4, and again for IPv6."""
    between: dict[frozenset[str], tuple[list[_Pair], list[_Pair]]] = defaultdict(lambda: ([], []))
    for a, b in pairs:
        pair = (a, b) if a.tail < b.tail else (b, a)
        between[frozenset((a.tail, b.tail))][a.addresses.keys() == {6}].append(pair)
    merged = []
    for first, again in between.values():
        by_address = {(a.addresses.get(6), b.addresses.get(6)): (a, b) for a, b in again}
        same = [(x, by_address.pop(_ipv6_of(x), None)) for x in first]
        merged += [_merged(pair, other, ip_version) for pair, other in same if other]
        first, again = [pair for pair, other in same if not other], list(by_address.values())
        merged += [pair for pair in first if 6 in pair[0].addresses]
        first = [pair for pair in first if 6 not in pair[0].addresses]
        if len(first) == len(again) == 1:
            merged.append(_merged(first[0], again[0], ip_version))
        else:  # nothing says which of these parallel links are the same, so one list must do
            is_ipv6 = ip_version == 6 or (ip_version is None and any(a.sid for a, _ in again))
            merged += max((again, first) if is_ipv6 else (first, again), key=_measurable)
    return merged


def _ipv6_of(pair: _Pair) -> tuple[Any, Any]:
    return pair[0].addresses.get(6), pair[1].addresses.get(6)


def _measurable(pairs: Sequence[_Pair]) -> tuple[int, int]:
    """Count the links that have a label or an End.X SID, and those that have an address."""
    return sum(bool(a.label or a.sid) for a, _ in pairs), sum(
        bool(a.global_address) for a, _ in pairs
    )


def _merged(ipv4: _Pair, ipv6: _Pair, ip_version: int | None) -> _Pair:
    """Combine the two listings of one link. It gets the labels for the monitors' IP version."""
    a, b = (
        replace(
            six if six.sid else four,
            addresses=six.addresses | four.addresses,
            label=(six.label or four.label) if ip_version == 6 else (four.label or six.label),
            is_protected=four.is_protected or six.is_protected,
        )
        for four, six in zip(ipv4, ipv6)
    )
    return a, b


def _csid_blocks(edges: Sequence[Edge]) -> tuple[tuple[str, ...], list[str]]:
    """Infer the locator blocks of the compressed SIDs, since FRR does not print SIDs' structure.

    A block is what the SIDs of several routers share. Returns the blocks, and any note.
    """
    groups: dict[int, list[tuple[int, Edge]]] = defaultdict(list)
    for edge in edges:
        if edge.sid:
            value = int(ipaddress.IPv6Address(edge.sid))
            groups[value >> 128 - _LEAST_BLOCK_BITS].append((value, edge))
    blocks, whole = [], []
    for group in groups.values():
        values = [value for value, _ in group]
        shared_bits = 128 - (min(values) ^ max(values)).bit_length()
        used_bits = 128 - min((value & -value).bit_length() - 1 for value in values)
        longest = max(-(-used_bits // _CSID_BITS) - 2, _LEAST_BLOCK_BITS // _CSID_BITS)
        bits = _CSID_BITS * min(shared_bits // _CSID_BITS, longest)
        block = str(ipaddress.IPv6Network((values[0], bits), strict=False))
        if all(x.is_compressed for _, x in group) and len({x.tail for _, x in group}) > 1:
            blocks.append(block)
        elif any(edge.is_compressed for _, edge in group):
            whole.append(block)
    note = f"the SIDs in {some(whole)} are not compressed, since their block is not clear"
    return tuple(sorted(blocks)), [note] if whole else []
