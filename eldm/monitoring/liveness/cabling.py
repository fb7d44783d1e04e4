"""Tracks which port is cabled to which, from the network file and from LLDP. No I/O."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from eldm.common.errors import some
from eldm.monitoring.liveness.dampening import HOLD_S
from eldm.monitoring.liveness.known_links import KnownLinks
from eldm.monitoring.liveness.links import KnownLink, Reachability
from eldm.topologies.matching import match_links
from eldm.topologies.model import End, Hop, Link, Topology

FORGET_S = 86_400.0
"""A link that the network file does not list is dropped after being down for this long."""

_FRESH_S = 10.0
"""The time to live of an LLDP frame. An older frame may be a replay, and is ignored."""
_SHARED_FOR_S = 30.0
"""A port stays marked as shared this long after the last sign, so that the warning is steady."""


@dataclass
class _Peer:
    """When LLDP first and last showed one port to be connected to another."""

    first_s: float
    last_s: float


class Cabling:
    """The known links, at most one for each port. If LLDP and the file disagree, LLDP wins."""

    def __init__(self, network: Topology, discovered: Iterable[Link], now: float) -> None:
        self._at: dict[End, KnownLink] = {}
        self._peers: dict[End, dict[End, _Peer]] = defaultdict(dict)
        self._shared: dict[End, tuple[frozenset[End], float]] = {}
        self._in_order: KnownLinks | None = None
        self._listening: Collection[str] = ()
        self._listened_s = 0.0
        self._listed: dict[frozenset[End], Link] = {}
        self._switches: Mapping[str, int] = {}
        self._miscabled: list[Link] = []
        """The listed links that LLDP has contradicted."""
        for link in discovered:
            self._put(KnownLink(link, False, now))
        self.relist(network, now)

    def relist(self, network: Topology, now: float) -> None:
        """Take the links of a new version of the network file, and keep what is known of them.

        If a link that stays carries probes, a new one must be shown to work before plans use it.
        Otherwise, it could stop the flows that measure the others.
        """
        earlier = self._renumbered(network)
        kept = (old for x in network.links if (old := self.find(x.ends)) and old.has_segments_of(x))
        found = {direction.reachability for known in kept for direction in known.directions}
        before, self._listed = self._listed, {frozenset(link.ends): link for link in network.links}
        self._switches = network.graph.index
        self._in_order, self._listening = None, ()
        for known in earlier:
            heard = any(direction.expected for direction in known.directions)
            unlisted = known.listed and frozenset(known.link.ends) not in self._listed
            has_both_ends = known.link.a in self._switches and known.link.b in self._switches
            if (unlisted and not heard) or not has_both_ends:
                self._drop(known)
            known.listed = False
        for link in network.links:
            listed = KnownLink(link, True, now)
            if (old := self.find(link.ends)) is not None and old.has_segments_of(link):
                by_hop = old.hops
                listed.directions = by_hop[link.ends], by_hop[link.ends[::-1]]
                listed.dampener, listed.receives_lldp = old.dampener, old.receives_lldp
                listed.is_withdrawn = old.is_withdrawn
            elif not old and frozenset(link.ends) in before and self._at.keys() & set(link.ends):
                continue  # The link was found to be miscabled, and the file has not changed it.
            elif Reachability.CARRIED in found:
                for direction in listed.directions:
                    direction.require_proof(now)
            self._put(listed)

    def _renumbered(self, network: Topology) -> list[KnownLink]:
        """Give the known links between routers their new ports, and return all known links."""
        known_links = list(self.known().all) if self._at else []
        same = match_links((x.link for x in known_links if x.link.has_segments), network.links)
        moved = {n: same[x.link.ends] for n, x in enumerate(known_links) if x.link.ends in same}
        for position in moved:
            self._drop(known_links[position])
        for position, new in moved.items():
            link = replace(known_links[position].link, a_port=new.a_port, b_port=new.b_port)
            known_links[position] = replace(known_links[position], link=link)
            self._put(known_links[position])
        return [known for known in known_links if self.find(known.link.ends) is known]

    def find(self, hop: Hop) -> KnownLink | None:
        """Return the link with these two ends, if there is one."""
        known = self._at.get(hop[0])
        return known if known and self._at.get(hop[1]) is known else None

    def known(self) -> KnownLinks:
        """Return the listed links in the file's order, and then the discovered ones, sorted."""
        if self._in_order is None:
            everyone = (known for end, known in self._at.items() if end == known.link.ends[0])
            listed = [self.find(link.ends) for link in self._listed.values()]
            self._miscabled = [x for x, known in zip(self._listed.values(), listed) if not known]
            found = sorted((k for k in everyone if not k.listed), key=lambda known: known.link.ends)
            self._in_order = KnownLinks([*filter(None, listed), *found], self._switches)
        return self._in_order

    def update(
        self,
        sightings: Mapping[Hop, float],
        listening: Collection[str],
        skipped: Collection[End],
        listened_s: float,
        now: float,
    ) -> None:
        """Record one poll: the LLDP frames that arrived during `listened_s` of listening."""
        self._listened_s += listened_s
        recent = (hop for hop, sent_at in sightings.items() if now - sent_at < _FRESH_S)
        fresh = [hop for hop in recent if all(name in self._switches for name, _ in hop)]
        self._note_peers(fresh)
        links = self.known()
        links.disturb(map(self.find, fresh) if listening == self._listening else links.all)
        self._listening = listening
        for known in links.unsteady().values():
            known.receives_lldp = known.link.a in listening and known.link.b in listening
            known.advance(0 if known.link.ends[0] in skipped else listened_s, now)
        for hop in fresh:
            self._sight(hop, listened_s, now)
        for known in self.known().unsteady().values():
            known.step(now)
            on_a_hub = not self._shared.keys().isdisjoint(known.link.ends)
            if not known.listed and (on_a_hub or now > known.alive_at + FORGET_S):
                self._drop(known)
        self.known().settle()

    def note_withdrawn(self, hops: Collection[Hop]) -> None:
        """Record which links the IGP has withdrawn. Each is given by either of its directions."""
        self.known().disturb(map(self.find, hops))
        for known in self.known().unsteady().values():
            known.is_withdrawn = bool(hops) and any(hop in hops for hop in known.hops)

    def _note_peers(self, hops: list[Hop]) -> None:
        """Mark the ports that share a segment, as on a hub: those with two peers at the same time.

        A cable that is moved also gives a port two peers, but one after the other.
        """
        clock = self._listened_s
        for a, b in hops:
            for end, other in ((a, b), (b, a)):
                self._peers[end].setdefault(other, _Peer(clock, clock)).last_s = clock
        for end in {end for hop in hops for end in hop}:
            peers = {e: p for e, p in self._peers[end].items() if clock - p.last_s < HOLD_S}
            self._peers[end] = peers
            newest = max(peer.first_s for peer in peers.values())
            if len(together := [e for e, peer in peers.items() if peer.last_s >= newest]) > 1:
                earlier = self._shared.get(end, (frozenset(), 0))[0]
                self._shared[end] = earlier | {end, *together}, clock + _SHARED_FOR_S
        self._shared = {end: mark for end, mark in self._shared.items() if mark[1] > clock}

    def _sight(self, hop: Hop, age_s: float, now: float) -> None:
        """Record an LLDP frame that crossed this hop, adding its link if that is new."""
        if (known := self.find(hop)) is None:
            listed = self._listed.get(frozenset(hop))
            if not listed and not self._shared.keys().isdisjoint(hop):
                return
            (a, a_port), (b, b_port) = sorted(hop)
            known = KnownLink(
                listed or Link(a, b, a_port, b_port), bool(listed), now, receives_lldp=True
            )
            # A new link is used only once LLDP has crossed it both ways.
            for direction in known.directions:
                direction.expected = True
                direction.require_proof(now)
            self._put(known)
        known.hops[hop].hear(age_s, now)

    def _put(self, known: KnownLink) -> None:
        self._in_order = None
        for end in known.link.ends:
            if end in self._at:
                self._drop(self._at[end])
        self._at.update(dict.fromkeys(known.link.ends, known))

    def _drop(self, known: KnownLink) -> None:
        self._in_order = None
        for end in known.link.ends:
            del self._at[end]

    def problems(self) -> Iterator[str]:
        """Yield a sentence for each miscabled link, shared segment and isolated switch."""
        unlinked = self.known().unlinked
        for link in self._miscabled:
            actual = (self._at[end].link.ends for end in link.ends if end in self._at)
            cables = " and ".join(f"{_port(a)} to {_port(b)}" for a, b in actual)
            yield (
                f"the file lists a link from {_port(link.ends[0])} to {_port(link.ends[1])}, "
                f"but LLDP shows {cables or 'other'} cabled; correct the file or the cables"
            )
        for ports in sorted({tuple(sorted(ports)) for ports, _ in self._shared.values()}):
            yield (
                f"{some([_port(end) for end in ports], 8)} share one segment, as through a hub; "
                "only a link between two of them that the file lists is measured"
            )
        on_a_hub = {name for name, _ in self._shared}
        if alone := [name for name in unlinked if name not in on_a_hub]:
            yield (
                f"no link is listed or found at {some(alone, 8)}; check its cables, its `ports` "
                "and its --cpu-port, or list its links"
            )


def _port(end: End) -> str:
    return "{}:{}".format(*end)
