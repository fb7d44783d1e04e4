"""Replaces Ethernet bridges with the cables that they amount to."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import networkx as nx

from eldm.common.errors import some
from eldm.topologies.readers.cables import Cable
from eldm.topologies.readers.draft import Addresses, Draft

Located = tuple[str, Cable]
"""A cable, after the place where its file gives it."""


def segments(cables: Sequence[Located], bridges: Collection[str]) -> dict[str, list[Located]]:
    """Return each segment's cables, turned to lead into it. Joined bridges form one segment."""
    joined, found = nx.utils.UnionFind(bridges), defaultdict(list)
    for _, cable in cables:
        if cable.a in bridges and cable.b in bridges:
            joined.union(cable.a, cable.b)
    names = {x: " + ".join(sorted(group)[:3]) for group in joined.to_sets() for x in group}
    for where, cable in cables:
        if (cable.a in bridges) != (cable.b in bridges):
            inward = cable if cable.b in bridges else cable.turned()
            found[names[inward.b]].append((where, inward))
    return {names[bridge]: found[names[bridge]] for bridge in bridges}


def through_bridges(segments: dict[str, list[Located]], draft: Draft) -> Iterator[Located]:
    """Yield the link between a segment's two switches, or those from its one switch to its hosts.

    A note in the draft says what became of each segment.
    """
    outcomes = defaultdict(list)
    for name, members in segments.items():
        hosts = [x for x in members if x[1].a in draft.hosts]
        switches = [x for x in members if x[1].a not in draft.hosts]
        if len(switches) == 2:
            outcomes["took each bridge with two cables to switches for a link"].append(name)
            yield switches[0][0], _joined(switches[0][1], switches[1][1])
        elif len(switches) == 1 and hosts:
            outcomes["took each bridge between hosts and a switch for a cable"].append(name)
            for where, cable in hosts:
                own = draft.facing.get((cable.a, cable.b), Addresses())
                draft.facing[cable.a, switches[0][1].a] = own
                yield where, _joined(cable, switches[0][1])
        elif switches[2:]:
            outcomes["left out each bridge with three or more cables to switches"].append(name)
        else:
            outcomes["left out each bridge that joins no switch to anything"].append(name)
    draft.notes += [f"{what} ({some(names)})" for what, names in outcomes.items()]


def _joined(first: Cable, second: Cable) -> Cable:
    """Return the cable between the outer ends of two cables that lead into one bridge."""

    def total(*values: float | None) -> float | None:
        given = [value for value in values if value is not None]
        return sum(given) if given else None

    is_even = first.reverse_delay_ms is None and second.reverse_delay_ms is None
    return replace(
        first,
        b=second.a,
        b_port=second.a_port,
        b_interface=second.a_interface,
        description=first.description or second.description,
        capacity_mbps=min(filter(None, (first.capacity_mbps, second.capacity_mbps)), default=None),
        delay_ms=total(first.delay_ms, second.turned().delay_ms),
        reverse_delay_ms=None if is_even else total(first.turned().delay_ms, second.delay_ms),
        distance_km=total(first.distance_km, second.distance_km),
    )
