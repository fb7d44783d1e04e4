"""The network as successive readings of the IGP show it, on top of the network file. No I/O."""

from dataclasses import dataclass, replace

from eldm.common.errors import InputError, quoted, some, suggestion
from eldm.monitoring.liveness.cabling import FORGET_S
from eldm.topologies.arcs import link_of
from eldm.topologies.matching import match_links, match_renamed
from eldm.topologies.merging import is_from_the_igp, merge, renamed, updated_link
from eldm.topologies.model import Hop, Link, Switch, Topology
from eldm.topologies.readers.frr.database import Database
from eldm.topologies.routers import check_routers, clashes

_MISSING_S = 2.0
"""A link is withdrawn once two readings this far apart lack it. Routers re-advertise piecemeal."""
_MOST_MISSING_S = 20.0
"""The wait when most links vanish at once. The likely cause is a restart of the router that the
command asks, which takes some seconds to learn the database again. Probes show any real cut sooner.
"""


@dataclass(frozen=True)
class Snapshot:
    """The network, with the links that the IGP no longer advertises still in it."""

    network: Topology
    withdrawn: frozenset[Hop] = frozenset()


def with_igp_names(listed: Topology, database: Database) -> Topology:
    """Return a network file with each router ID or system ID replaced by its router's name.

    Raises `InputError` if the IGP does not have some monitor's router, unless it has another's.
    """
    known = database.network.graph.index
    listed = renamed(listed, {x: name for x, name in database.aliases.items() if x not in known})
    monitors = listed.monitors
    if monitors and not any(monitor.switch in known for monitor in monitors):
        hint = suggestion(monitors[0].switch, known) or f"; it has {some(list(known), 6)}"
        raise InputError(f"the IGP has no link at {quoted(monitors[0].switch)}{hint}")
    return listed


class IgpView:
    """Gives each link lasting ports, and remembers those that the IGP has withdrawn.

    It starts from the `stored` network of an earlier run, or else from the network file.
    """

    def __init__(self, listed: Topology, stored: Topology | None = None) -> None:
        typed = replace(listed, links=tuple(link for link in listed.links if link.has_segments))
        start = stored or typed
        self._known = replace(start, links=tuple(map(_as_advertised, start.links)))
        """The links with the IGP's names for their ends, which outlast any labels."""
        self._missing_since: dict[Hop, float] | None = None
        """When each missing link was first missed. It is None until the first reading."""
        self.snapshot = Snapshot(replace(_annotated(self._known, listed), notes=()))
        self.notes: tuple[str, ...] = ()
        """What was left out of the last reading, and why."""

    def update(self, listed: Topology, database: Database, now: float) -> Snapshot:
        """Take a reading, and the latest network file. On `InputError`, nothing has changed."""
        listed, before = with_igp_names(listed, database), self.snapshot
        missing_since = self._missing_since or {}
        kept = (x for x in self._known.links if now - missing_since.get(x.ends, now) < FORGET_S)
        known = Topology(listed.name, self._known.switches, tuple(kept))
        known = renamed(known, match_renamed(known, database.network))
        known = replace(known, monitors=listed.monitors)
        known, missing = merge(known, database.network, has_ports=False)
        # A link that is advertised without a segment cannot be measured, but it is not down.
        bare = {x.ends for x in missing if (x.a, x.a_interface) in database.without_segments}
        links = (_without_segments(x) if x.ends in bare else x for x in known.links)
        known = replace(known, links=tuple(links))
        network, absent = _annotated(known, listed), {link.ends for link in missing}
        check_routers(
            replace(network, links=tuple(x for x in network.links if x.ends not in absent))
        )
        gone = absent - bare

        start = now - _MOST_MISSING_S if self._missing_since is None else now
        self._known, self._missing_since = known, {x: missing_since.get(x, start) for x in gone}
        fresh = gone - before.withdrawn
        is_most = len(fresh) > max(len(network.links) - len(before.withdrawn), 4) / 2
        since = now - (_MOST_MISSING_S if is_most else _MISSING_S)
        withdrawn = frozenset(x for x in gone if x not in fresh or self._missing_since[x] <= since)
        # A segment that another link has taken over must not be measured for a moment longer.
        clashing = (arc for a, b, _ in clashes(network) for arc in (a, b)) if gone else ()
        withdrawn |= gone & {network.links[link_of(arc)].ends for arc in clashing}
        self.notes, network = network.notes, replace(network, notes=())
        self.snapshot = Snapshot(
            before.network if network == before.network else network, withdrawn
        )
        return self.snapshot

    @property
    def is_unsure(self) -> bool:
        """Whether some link is missing from the last reading, and not yet taken as withdrawn."""
        return len(self._missing_since or ()) > len(self.snapshot.withdrawn)


def _as_advertised(link: Link) -> Link:
    """Return a link without what a network file added to it, since the file may have changed."""
    a, b = (x if x and is_from_the_igp(x) else None for x in (link.a_interface, link.b_interface))
    return replace(link, a_interface=a, b_interface=b, description=None, capacity_mbps=None)


def _without_segments(link: Link) -> Link:
    return replace(link, sid=None, reverse_sid=None, label=None, reverse_label=None)


def _annotated(known: Topology, listed: Topology) -> Topology:
    """Return the IGP's network with what the file adds: monitors, places, names and capacities."""
    typed = match_links(known.links, listed.links, by_ports=False)
    links = tuple(
        updated_link(replace(own, a_port=x.a_port, b_port=x.b_port), x, known, has_ports=False)
        if (own := typed.get(x.ends))
        else x
        for x in known.links
    )
    used = {name for link in links for name in (link.a, link.b)} | listed.monitor_at.keys()
    placed = {switch.name: switch for switch in listed.switches}
    matched = {frozenset(link.ends) for link in typed.values()}
    unknown = [f"{x.a} - {x.b}" for x in listed.links if frozenset(x.ends) not in matched]
    note = f"ignored the file's {some(unknown)}: the IGP has no such link, or several"
    return replace(
        listed,
        switches=tuple(placed.get(name, Switch(name)) for name in sorted(used)),
        links=links,
        notes=(*known.notes, *[note] * bool(unknown)),
        csid_blocks=listed.csid_blocks or known.csid_blocks,
    )


def advertised_network(listed: Topology, database: Database) -> Topology:
    """Return the links of one reading alone, with what the network file adds to them."""
    view = IgpView(listed)
    snapshot = view.update(listed, database, 0)
    links = snapshot.network.links
    lacking = [x for x in links if x.ends in snapshot.withdrawn or not x.has_segments]
    note = f"the IGP does not have the file's {some([f'{x.a} - {x.b}' for x in lacking])}"
    return replace(
        snapshot.network,
        links=tuple(link for link in links if link not in lacking),
        notes=(*view.notes, *[note] * bool(lacking)),
    )
