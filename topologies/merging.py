"""Brings a known network up to date with what was discovered, and keeps what a user typed."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, replace
from typing import TypeVar

from eldm.topologies.builder import HOST_PORT
from eldm.topologies.matching import is_address, match_links
from eldm.topologies.model import End, Link, Monitor, Switch, Topology

_Part = TypeVar("_Part", Link, Switch, Monitor)


def merge(known: Topology, found: Topology, *, has_ports: bool) -> tuple[Topology, list[Link]]:
    """Return the known network with what was found, and its links that were not found.

    Those links stay, unless what was found contradicts their ports. If the discovery `has_ports`,
    they replace the known ones. Otherwise known links keep theirs, and new links get unused ones.
    """
    same = match_links(known.links, found.links, by_ports=has_ports)
    addresses = {monitor.address for monitor in found.monitors if monitor.address}
    unmoved = (
        x for x in known.monitors if x.address not in addresses or x.switch in found.monitor_at
    )
    claimed = {frozenset(link.ends) for link in same.values()}
    new = [link for link in found.links if frozenset(link.ends) not in claimed]
    monitors = _updated(unmoved, found.monitors, "switch")
    taken = {(x.switch, x.port) for x in monitors if x.port is not None}
    taken |= set((found if has_ports else known).graph.arc_from)
    if not has_ports:
        new = list(_renumbered(new, taken))

    links, missing = [], []
    for link in known.links:
        if other := same.get(link.ends):
            links.append(updated_link(link, other, found, has_ports=has_ports))
            continue
        if has_ports and not taken.isdisjoint(link.ends):
            if not link.has_segments:  # a P4 port has one cable, and a router's is only a number
                continue
            (link,) = _renumbered([link], taken | set(known.graph.arc_from))
            taken |= set(link.ends)
        links.append(link)
        missing.append(link)
    network = replace(
        known,
        switches=_updated(known.switches, found.switches, "name"),
        links=(*links, *new),
        monitors=monitors,
        agents=found.agents or known.agents,
        notes=found.notes,
        csid_blocks=known.csid_blocks or found.csid_blocks,
    )
    return network, missing


def renamed(network: Topology, names: Mapping[str, str]) -> Topology:
    """Return the network with these new names for some of its switches."""

    def name(old: str) -> str:
        return names.get(old, old)

    switches = {name(x.name): replace(x, name=name(x.name)) for x in network.switches}
    links = tuple(replace(x, a=name(x.a), b=name(x.b)) for x in network.links)
    monitors = tuple(replace(x, switch=name(x.switch)) for x in network.monitors)
    return replace(network, switches=tuple(switches.values()), links=links, monitors=monitors)


def _filled(known: _Part, found: _Part) -> _Part:
    """Return a known part with every field that was found for it."""
    values = ((field.name, getattr(found, field.name)) for field in fields(found))
    return replace(known, **{name: value for name, value in values if value is not None})


def _updated(known: Iterable[_Part], found: Iterable[_Part], key: str) -> tuple[_Part, ...]:
    parts = {getattr(part, key): part for part in known}
    for part in found:
        parts[getattr(part, key)] = _filled(parts.get(getattr(part, key), part), part)
    return tuple(parts.values())


def updated_link(known: Link, found: Link, network: Topology, *, has_ports: bool) -> Link:
    """Update a link from what was found of it in a network.

    End.X SIDs and interfaces' names outrank addresses. Where other links were found with a label
    or a SID, and this one without, it has lost its own.
    """
    link = _filled(known, found)
    if known.label and not found.label and any(network.labels):
        link = replace(link, label=None, reverse_label=None)
    if known.sid and not found.sid and any(x.sid and not x.has_address_sids for x in network.links):
        link = replace(link, sid=None, reverse_sid=None)
    if known.sid and found.has_address_sids and not known.has_address_sids:
        link = replace(link, sid=known.sid, reverse_sid=known.reverse_sid)
    if has_ports:
        return link
    a, b = (
        typed if typed and not is_from_the_igp(typed) else latest
        for typed, latest in (
            (known.a_interface, link.a_interface),
            (known.b_interface, link.b_interface),
        )
    )
    return replace(link, a_port=known.a_port, b_port=known.b_port, a_interface=a, b_interface=b)


def is_from_the_igp(interface: str) -> bool:
    """Say whether an interface is named as the IGP names it: by its address, or as #NUMBER."""
    return is_address(interface) or (interface[0] == "#" and interface[1:].isdecimal())


def _renumbered(links: Iterable[Link], taken: set[End]) -> Iterator[Link]:
    """Yield the links with ports that are not taken, and add those to `taken`."""
    counters: dict[str, Iterator[int]] = defaultdict(lambda: itertools.count(HOST_PORT + 1))

    def free(switch: str) -> int:
        taken.add((switch, port := next(x for x in counters[switch] if (switch, x) not in taken)))
        return port

    return (replace(link, a_port=free(link.a), b_port=free(link.b)) for link in links)
