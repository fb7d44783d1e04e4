"""Builds a valid `Topology` from what a file reader found, with a note on each correction."""

import itertools
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from dataclasses import replace

from eldm.common.errors import InputError, counted, quoted, some, suggestion
from eldm.topologies.model import End, Link, Monitor, Switch, Topology

MAX_SWITCHES = 100_000
MAX_LINKS = 500_000
UNASSIGNED = -1
"""The port of a link whose file gives none."""
HOST_PORT = 1
"""This port is left free on every switch, so that placing a monitor renumbers no link."""


def check_size(switches: int, links: int) -> None:
    """Refuse a network past the limits. Readers call this as soon as they can count."""
    if switches > MAX_SWITCHES:
        raise InputError(f"more switches than the limit of {MAX_SWITCHES:,}")
    if links > MAX_LINKS:
        raise InputError(f"more links than the limit of {MAX_LINKS:,}")


def check_edges(count: int, mirrored: Callable[[], Iterable[tuple[object, object]]] | None) -> None:
    """Refuse too many edges. If opposite edges may be one link, `mirrored` gives their ends."""
    if count > MAX_LINKS and mirrored and count <= 2 * MAX_LINKS:
        rows = Counter(mirrored())
        count = rows.total() - sum(min(n, rows.get((b, a), 0)) for (a, b), n in rows.items()) // 2
    check_size(0, count)


class Builder:
    """Collects switches and links under the file's own identifiers."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.notes: list[str] = []
        self.agents: list[str] = []
        self._switches: dict[str, Switch] = {}
        self._links: list[Link] = []
        self._monitors: list[Monitor] = []
        self._unmirrored: dict[tuple[str, str], deque[int]] = defaultdict(deque)
        self._uneven: dict[str, list[str]] = defaultdict(list)

    def __contains__(self, key: str) -> bool:
        return key in self._switches

    def add_switch(self, key: str, switch: Switch | None = None) -> None:
        """Add a switch, named after its key unless one is given."""
        if key in self._switches:
            raise InputError(f"the switch {quoted(key)} is defined twice")
        check_size(len(self._switches) + 1, 0)
        self._switches[key] = switch or Switch(key)

    def add_link(self, link: Link, *, mirrors: bool = False, declare: bool = False) -> None:
        """Add a link between two switches, which are given by their keys.

        With `mirrors`, a link from b to a completes an earlier one from a to b, as its reverse
        direction. With `declare`, a switch that is not known yet is added.
        """
        for key in (link.a, link.b):
            if declare and key not in self:
                self.add_switch(key)
            self._check_known(key)
        if mirrors and self._merge_mirror(link):
            return
        check_size(0, len(self._links) + 1)
        if mirrors:
            self._unmirrored[link.a, link.b].append(len(self._links))
        self._links.append(link)

    def add_monitor(self, monitor: Monitor) -> None:
        """Attach a monitor to a switch, which is given by its key."""
        self._check_known(monitor.switch)
        for other in self._monitors:
            if other.switch == monitor.switch:
                raise InputError(f"the switch {quoted(monitor.switch)} has two monitors")
            if monitor.address and other.address == monitor.address:
                raise InputError(f"two monitors have the address {monitor.address}")
        self._monitors.append(monitor)

    def build(self) -> Topology:
        """Return the topology, with unique names, all ports assigned, and no self-loops."""
        if not self._switches:
            raise InputError("it holds no switches or links")
        names = self._unique_names()
        loops = [names[link.a] for link in self._links if link.a == link.b]
        if loops:
            self.notes.append(f"dropped {counted(len(loops), 'self-loop')} (at {some(loops)})")
        for what, pairs in self._uneven.items():
            self.notes.append(f"took the lesser {what} of two directions ({some(pairs)})")
        links = [replace(x, a=names[x.a], b=names[x.b]) for x in self._links if x.a != x.b]
        monitors = [replace(x, switch=names[x.switch]) for x in self._monitors]
        topology = Topology(
            self.name,
            tuple(replace(switch, name=names[key]) for key, switch in self._switches.items()),
            _with_ports(links, monitors),
            tuple(monitors),
            tuple(self.agents),
        )
        return replace(topology, notes=(*self.notes, *_shape(topology)))

    def _check_known(self, key: str) -> None:
        if key not in self:
            hint = suggestion(key, self._switches)
            raise InputError(f"the switch {quoted(key)} is not defined{hint}")

    def _merge_mirror(self, mirror: Link) -> bool:
        """Merge a link into an earlier one in the opposite direction, and say if there was one."""
        waiting = self._unmirrored[mirror.b, mirror.a]
        for position in waiting:
            link = self._links[position]
            pairs = ((link.a_port, mirror.b_port), (link.b_port, mirror.a_port))
            if all(UNASSIGNED in pair or pair[0] == pair[1] for pair in pairs):
                waiting.remove(position)
                ported = replace(link, a_port=max(pairs[0]), b_port=max(pairs[1]))
                self._links[position] = self._merged(ported, mirror)
                return True
        return False

    def _merged(self, link: Link, mirror: Link) -> Link:
        def delay_ms(a: str, b: str, *given: float | None) -> float | None:
            values = sorted({value for value in given if value is not None})
            if len(values) > 1:
                raise InputError(
                    f"the delay from {quoted(a)} to {quoted(b)} is given as {values[0]:g} ms and "
                    f"as {values[1]:g} ms; give a parallel link its own ports"
                )
            return values[0] if values else None

        def least(what: str, *given: float | None) -> float | None:
            values = {value for value in given if value is not None}
            if len(values) > 1:
                self._uneven[what].append(f"{link.a} - {link.b}")
            return min(values, default=None)

        there_ms = delay_ms(link.a, link.b, link.delay_ms, mirror.reverse_delay_ms)
        back_ms = delay_ms(link.b, link.a, link.reverse_delay_ms, mirror.delay_ms)
        return replace(
            link,
            capacity_mbps=least("capacity", link.capacity_mbps, mirror.capacity_mbps),
            delay_ms=back_ms if there_ms is None else there_ms,
            reverse_delay_ms=back_ms,
            distance_km=least("distance", link.distance_km, mirror.distance_km),
            a_interface=link.a_interface or mirror.b_interface,
            b_interface=link.b_interface or mirror.a_interface,
            description=link.description or mirror.description,
        )

    def _unique_names(self) -> dict[str, str]:
        uses = Counter(switch.name for switch in self._switches.values())
        taken, names, renamed = set(uses), {}, []
        for key, switch in self._switches.items():
            name = switch.name
            if uses[name] > 1:
                name = f"{name[:150]}#{key[:40]}"
                while name in taken:
                    name += "'"
                taken.add(name)
                renamed.append(name)
            names[key] = name
        if renamed:
            self.notes.append(
                f"{counted(len(renamed), 'switch')} share a label, and got their id added to it "
                f"({some(renamed)})"
            )
        return names


def _with_ports(links: list[Link], monitors: list[Monitor]) -> tuple[Link, ...]:
    """Return the links with every unassigned port set to the switch's next free one."""
    given = [end for link in links for end in link.ends if end[1] != UNASSIGNED]
    given += [(monitor.switch, monitor.port) for monitor in monitors if monitor.port is not None]
    for (switch, port), uses in Counter(given).items():
        if uses > 1:
            raise InputError(f"port {port} of the switch {quoted(switch)} is used twice")
    taken = set(given)
    counters: dict[str, itertools.count[int]] = defaultdict(lambda: itertools.count(HOST_PORT + 1))

    def assign(end: End) -> int:
        switch, port = end
        if port != UNASSIGNED:
            return port
        return next(free for free in counters[switch] if (switch, free) not in taken)

    return tuple(replace(x, a_port=assign(x.ends[0]), b_port=assign(x.ends[1])) for x in links)


def _shape(topology: Topology) -> list[str]:
    """Return notes on names that look alike, parallel links and disconnected components."""
    notes, spellings = [], defaultdict(list)
    for switch in topology.switches:
        spellings[switch.name.casefold()].append(quoted(switch.name))
    if alike := [" and ".join(names[:3]) for names in spellings.values() if len(names) > 1]:
        notes.append(f"names that differ only in case are different switches ({some(alike)})")
    pairs = Counter(tuple(sorted((link.a, link.b))) for link in topology.links)
    if parallel := [" - ".join(pair) for pair, uses in pairs.items() if uses > 1]:
        extra = counted(len(topology.links) - len(pairs), "parallel link")
        notes.append(f"{extra} ({some(parallel)}): each is measured on its own")
    parts = topology.graph.components
    if len(parts) > 1 and topology.links:
        sizes = some([str(size) for size in sorted(map(len, parts), reverse=True)], 6)
        notes.append(
            f"the network is in {len(parts):,} components (of {sizes} switches); "
            "each one with links needs its own monitor"
        )
    return notes
