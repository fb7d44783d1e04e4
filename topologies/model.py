"""The network: switches, two-way links, and the monitor hosts attached to it.

An *arc* is one direction of a link. arcs.py says how arcs are numbered.
"""

import ipaddress
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

from eldm.common.errors import InputError, quoted, some, suggestion
from eldm.topologies.arcs import opposite, reverse
from eldm.topologies.project import Project

End = tuple[str, int]
"""A switch's name and one of its ports."""
Hop = tuple[End, End]
"""An arc, identified by its two ends. Unlike its number, these survive a change of topology."""


@dataclass(frozen=True)
class Switch:
    """A switch. `address` and `device_id` say where its P4Runtime server is."""

    name: str
    latitude: float | None = None
    longitude: float | None = None
    address: str | None = None
    device_id: int = 1
    ports: int | None = None


@dataclass(frozen=True)
class Link:
    """A two-way link. Its delays and distance configure the lab, and the solver never sees them.

    Between routers, `sid` is the SRv6 segment that takes a probe from a to b, and `label` is the
    MPLS adjacency label that does. The interfaces' names and the description are those that the
    network's operators use.
    """

    a: str
    b: str
    a_port: int
    b_port: int
    capacity_mbps: float | None = None
    delay_ms: float | None = None
    reverse_delay_ms: float | None = None
    distance_km: float | None = None
    sid: str | None = None
    reverse_sid: str | None = None
    a_interface: str | None = None
    b_interface: str | None = None
    description: str | None = None
    label: int | None = None
    reverse_label: int | None = None

    @property
    def has_segments(self) -> bool:
        """Whether the link has a SID or a label, as one between routers does."""
        return bool(self.sid or self.reverse_sid or self.label or self.reverse_label)

    @property
    def has_address_sids(self) -> bool:
        """Whether the link's SIDs are in one /64, as addresses are, and End.X SIDs never."""
        sids = (ipaddress.IPv6Address(sid) for sid in (self.sid, self.reverse_sid) if sid)
        return len({int(sid) >> 64 for sid in sids}) == 1

    @property
    def segments(self) -> dict[End, tuple[str | None, int | None]]:
        """The SID and the label that take a probe over the link, from each of its ends."""
        there, back = self.ends
        return {there: (self.sid, self.label), back: (self.reverse_sid, self.reverse_label)}

    @property
    def ends(self) -> Hop:
        """The switch and port at each end of the link, with `a` first."""
        return (self.a, self.a_port), (self.b, self.b_port)

    def turned(self) -> "Link":
        """Return the same link with its ends swapped."""
        is_even = self.reverse_delay_ms is None
        return Link(
            a=self.b,
            b=self.a,
            a_port=self.b_port,
            b_port=self.a_port,
            capacity_mbps=self.capacity_mbps,
            delay_ms=self.delay_ms if is_even else self.reverse_delay_ms,
            reverse_delay_ms=None if is_even else self.delay_ms,
            distance_km=self.distance_km,
            sid=self.reverse_sid,
            reverse_sid=self.sid,
            a_interface=self.b_interface,
            b_interface=self.a_interface,
            description=self.description,
            label=self.reverse_label,
            reverse_label=self.label,
        )

    def without_delays(self) -> "Link":
        """Return the link without its configured delays and distance."""
        if self.delay_ms is self.reverse_delay_ms is self.distance_km is None:
            return self
        return replace(self, delay_ms=None, reverse_delay_ms=None, distance_km=None)


@dataclass(frozen=True)
class Monitor:
    """A host on a switch port that sends probes. The planner fills in what the file leaves out."""

    switch: str
    port: int | None = None
    address: str | None = None
    mac: str | None = None


@dataclass(frozen=True)
class Topology:
    """A network, as `load_topology` returns it.

    Attributes:
        name: The network's name.
        switches: The P4 switches or routers.
        links: The two-way links between them.
        monitors: The hosts that send probes, at most one on each switch.
        agents: The gRPC addresses of the agents on those hosts.
        notes: What had to be corrected or ignored when the file was read, as sentences.
        project: What else the lab needs, if the file is that of a P4 project.
        csid_blocks: The IPv6 prefixes (locator blocks) whose SIDs are compressed SIDs.
    """

    name: str
    switches: tuple[Switch, ...]
    links: tuple[Link, ...]
    monitors: tuple[Monitor, ...] = ()
    agents: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    project: Project | None = field(default=None, compare=False, repr=False)
    csid_blocks: tuple[str, ...] = ()

    @cached_property
    def graph(self) -> "Graph":
        """The network with its switches and arcs numbered, for the algorithms."""
        return Graph(self)

    @cached_property
    def monitor_at(self) -> dict[str, Monitor]:
        """The monitors, by the name of their switch."""
        return {monitor.switch: monitor for monitor in self.monitors}

    @cached_property
    def sids(self) -> list[str | None]:
        """The SID of each arc. All are None unless the network is of routers."""
        return [sid for link in self.links for sid in (link.sid, link.reverse_sid)]

    @cached_property
    def labels(self) -> list[int | None]:
        """The MPLS adjacency label of each arc, or None where it has none."""
        return [label for link in self.links for label in (link.label, link.reverse_label)]

    @cached_property
    def is_of_routers(self) -> bool:
        """Whether the network's switches are routers, and not P4 switches."""
        return any(self.sids) or any(self.labels)

    @property
    def ip_version(self) -> int:
        """The IP version for a monitor with no address: that of the others, or what SRv6 needs."""
        given = (monitor.address for monitor in self.monitors if monitor.address)
        return next((6 if ":" in address else 4 for address in given), 6 if any(self.sids) else 4)

    def without_delays(self) -> "Topology":
        """Return the network without its configured delays, as the planner and solver see it."""
        return replace(self, links=tuple(link.without_delays() for link in self.links))


class Graph:
    """A network whose switches and arcs are numbered.

    Arc `a` leaves the switch `tail[a]` by the port `port[a]`, and arrives at the switch `head[a]`.
    """

    def __init__(self, topology: Topology) -> None:
        self.names = [switch.name for switch in topology.switches]
        self.index = {name: position for position, name in enumerate(self.names)}
        ends = [end for link in topology.links for end in link.ends]
        self.arc_from = {end: arc for arc, end in enumerate(ends)}
        self.tail = [self.index[name] for name, _ in ends]
        self.head = [self.tail[opposite(arc)] for arc in range(len(ends))]
        self.port = [port for _, port in ends]
        self.interface = [
            x for link in topology.links for x in (link.a_interface, link.b_interface)
        ]
        self.description = [link.description for link in topology.links for _ in link.ends]
        self.leaving: list[list[int]] = [[] for _ in self.names]
        for arc, tail in enumerate(self.tail):
            self.leaving[tail].append(arc)

    @property
    def arc_count(self) -> int:
        """The number of arcs, which is twice the number of links."""
        return len(self.tail)

    @property
    def link_count(self) -> int:
        """The number of links."""
        return len(self.tail) // 2

    def find(self, name: str) -> int:
        """Return the number of the switch that a user named, or raise `InputError`."""
        if name not in self.index:
            switch, _, interface = name.partition(":")
            if switch in self.index:
                known = filter(None, (self.interface[x] for x in self.leaving[self.index[switch]]))
                hint = suggestion(interface, known)
                raise InputError(f"{quoted(switch)} has no link at {quoted(interface)}{hint}")
            hint = suggestion(name, self.names) or f"; there are {some(self.names, 6)}"
            raise InputError(f"there is no switch {quoted(name)}{hint}")
        return self.index[name]

    def between(self, tail: int, head: int) -> list[int]:
        """Return the arcs from one switch to another. Parallel links give several."""
        return [arc for arc in self.leaving[tail] if self.head[arc] == head]

    def find_arcs(self, source: str, target: str) -> list[int]:
        """Return the arcs that a user named. 'NAME:PORT' or 'NAME:INTERFACE' leaves only one."""
        (tail, port), (head, far_port) = self.split_port(source), self.split_port(target)
        arcs = self.between(self.find(tail), self.find(head))
        chosen = [arc for arc in arcs if port in (None, self.port[arc])]
        if not chosen:
            on_port = "" if port is None else f" on port {source.removeprefix(f'{tail}:')}"
            raise InputError(f"no link joins {quoted(tail)} to {quoted(head)}{on_port}")
        return [arc for arc in chosen if self.port[opposite(arc)] == far_port] or chosen

    def find_arc(self, source: str, target: str) -> int:
        """Return the one arc that a user named, as `find_arcs` reads the names."""
        arc, *others = self.find_arcs(source, target)
        if others:
            choices = " or ".join(quoted(self.source_name(x)) for x in (arc, *others))
            raise InputError(f"parallel links join {source} to {target}; pick a port: {choices}")
        return arc

    def split_port(self, text: str) -> tuple[str, int | None]:
        """Split 's1:3' or 's1:eth3' into a switch and a port, unless it is all a switch's name."""
        if text in self.index:
            return text, None
        for name in (text[:at] for at, mark in enumerate(text) if mark == ":"):
            for arc in self.leaving[self.index[name]] if name in self.index else ():
                if text == f"{name}:{self.interface[arc]}" and self.interface[arc]:
                    return name, self.port[arc]
        name, _, port = text.rpartition(":")
        if name and port.isdecimal() and len(port) < 10:
            return name, int(port)
        return text, None

    def hop(self, arc: int) -> Hop:
        """Return the switch and port at each end of an arc."""
        tail, head = self.names[self.tail[arc]], self.names[self.head[arc]]
        return (tail, self.port[arc]), (head, self.port[opposite(arc)])

    @cached_property
    def hops(self) -> list[Hop]:
        """The switch and port at each end of every arc, in the order of the arcs."""
        return [self.hop(arc) for arc in range(self.arc_count)]

    def is_parallel(self, arc: int) -> bool:
        """Say whether another link joins the same two switches."""
        return len(self.between(self.tail[arc], self.head[arc])) > 1

    def source_name(self, arc: int) -> str:
        """Name an arc's source as users type it: 's1', or among parallel links 's1:eth3'."""
        name = self.names[self.tail[arc]]
        return f"{name}:{self.interface[arc] or self.port[arc]}" if self.is_parallel(arc) else name

    def label(self, arc: int) -> str:
        """Name an arc for a message: 's1>s2', 's1>s2 (eth3)', or if it is parallel 's1:eth3>s2'."""
        label, interface = (
            f"{self.source_name(arc)}>{self.names[self.head[arc]]}",
            self.interface[arc],
        )
        return f"{label} ({interface})" if interface and not self.is_parallel(arc) else label

    def search(self, roots: Iterable[int], avoided: Container[int] = ()) -> "Forest":
        """Run a breadth-first search from several switches at once, without the `avoided` arcs."""
        forest = Forest(self, roots, avoided)
        while forest.grow():
            pass
        return forest

    @cached_property
    def components(self) -> list[list[int]]:
        """The switches of each connected component."""
        seen: set[int] = set()
        parts = []
        for switch in range(len(self.names)):
            if switch not in seen:
                parts.append(sorted(self.search([switch]).depth))
                seen.update(parts[-1])
        return parts

    def ceiling(self, roots: Iterable[int]) -> int:
        """Return the highest rank that loops can reach in the components that hold a root.

        For a component of N switches and E links, that is 2E - N + 1.
        """
        wanted = set(roots)
        return sum(
            sum(len(self.leaving[switch]) for switch in part) - len(part) + 1
            for part in self.components
            if not wanted.isdisjoint(part)
        )


class Forest:
    """Breadth-first trees, grown one level at a time. `inbound` has each switch's tree arc."""

    def __init__(self, graph: Graph, roots: Iterable[int], avoided: Container[int] = ()) -> None:
        self._graph, self._avoided = graph, avoided
        self.frontier = list(roots)
        self.depth = dict.fromkeys(self.frontier, 0)
        self.root = {root: root for root in self.frontier}
        self.inbound: dict[int, int] = {}

    def grow(self) -> bool:
        """Add the next level, which becomes the frontier, and say whether it has any switch."""
        head, arcs = self._graph.head, self.arcs_from(self.frontier)
        self.frontier = [self.extend(arc) for arc in arcs if head[arc] not in self.depth]
        return bool(self.frontier)

    def arcs_from(self, switches: Iterable[int]) -> Iterator[int]:
        """Yield the arcs that leave these switches, except those that the search avoids."""
        leaving, avoided = self._graph.leaving, self._avoided
        return (arc for switch in switches for arc in leaving[switch] if arc not in avoided)

    def extend(self, arc: int) -> int:
        """Add an arc from a switch of the forest to a new one, and return that switch."""
        tail, head = self._graph.tail[arc], self._graph.head[arc]
        self.depth[head], self.root[head] = self.depth[tail] + 1, self.root[tail]
        self.inbound[head] = arc
        return head

    def down(self, switch: int) -> list[int]:
        """Return the arcs from a switch's root to the switch."""
        arcs = []
        while switch in self.inbound:
            arcs.append(self.inbound[switch])
            switch = self._graph.tail[arcs[-1]]
        return arcs[::-1]

    def up(self, switch: int) -> list[int]:
        """Return the arcs from a switch back to its root."""
        return reverse(self.down(switch))
