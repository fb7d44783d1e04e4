"""The list of known links, with what follows from it. No I/O.

Most links of a large network are *steady*: they work, and no LLDP is expected over them, so time
alone cannot change their state. Polls and judgements visit only the other links.
"""

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property

import numpy as np

from eldm.inference.arrays import Indices
from eldm.inference.link_table import LinkTable
from eldm.monitoring.liveness.links import KnownLink
from eldm.topologies.arcs import link_of
from eldm.topologies.model import End, Graph, Hop, Link, Switch, Topology


class KnownLinks:
    """One version of the list. A new one is made whenever a link is added or dropped."""

    def __init__(self, links: list[KnownLink], switches: Iterable[str]) -> None:
        self.all, self._switches = links, switches
        self._position = {id(known): at for at, known in enumerate(links)}
        self._unsteady = set(range(len(links)))
        self._matched: tuple[Sequence[Hop], Indices] = (), np.full(2 * len(links), -1)
        self._facing: tuple[Collection[str], set[End]] = (), set()

    def unsteady(self) -> dict[int, KnownLink]:
        """Return the links that may not be steady, by their positions and in that order."""
        return {at: self.all[at] for at in sorted(self._unsteady)}

    def disturb(self, links: Iterable[KnownLink | None]) -> None:
        """Note that there is new evidence about these links."""
        self._unsteady.update(self._position[id(known)] for known in links if known)

    def settle(self) -> None:
        """Stop visiting the links that have become steady."""
        self._unsteady = {at for at in self._unsteady if not self.all[at].is_steady}

    @cached_property
    def links(self) -> tuple[Link, ...]:
        """Every link, without its state."""
        return tuple(known.link for known in self.all)

    @cached_property
    def graph(self) -> Graph:
        """The links' graph. Its arcs are in the order of a report."""
        names = dict.fromkeys([*self._switches, *(n for x in self.links for n in (x.a, x.b))])
        return Topology("", tuple(map(Switch, names)), self.links).graph

    @cached_property
    def unlinked(self) -> list[str]:
        """The switches that have no link."""
        return [name for name, arcs in zip(self.graph.names, self.graph.leaving) if not arcs]

    @cached_property
    def unmeasured(self) -> LinkTable:
        """The report on every direction while no probe measures it."""
        return LinkTable.blank(self.graph).with_columns(note="no recent probes")

    def at_switches(self, names: Collection[str]) -> set[int]:
        """Return the positions of the links that have an end at one of these switches."""
        graph = self.graph
        return {link_of(arc) for name in names for arc in graph.leaving[graph.index[name]]}

    def without(self, positions: Collection[int]) -> tuple[Link, ...]:
        """Return the links, but for those at these positions."""
        if not positions:
            return self.links
        return tuple(link for at, link in enumerate(self.links) if at not in positions)

    def rows_in(self, hops: Sequence[Hop]) -> Indices:
        """Return the position of each direction in a list of hops, or -1 if it is not there."""
        if hops is not self._matched[0]:
            row_of = {hop: row for row, hop in enumerate(hops)}
            self._matched = hops, np.array([row_of.get(x, -1) for x in self.graph.hops], np.intp)
        return self._matched[1]

    def ports_facing(self, switches: Collection[str]) -> set[End]:
        """Return the ports whose links lead to these switches."""
        if switches != self._facing[0]:
            self._facing = switches, {near for near, (far, _) in self.graph.hops if far in switches}
        return self._facing[1]
