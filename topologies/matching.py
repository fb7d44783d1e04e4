"""Recognises the same link in two versions of a network, even if its ports have new numbers.

A Linux router's port number is an ifindex, which a reboot can change.
"""

import ipaddress
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable

from eldm.topologies.model import Hop, Link, Topology

_Identifier = Callable[[Link], tuple[Hashable, Hashable]]
_IDENTIFIERS: tuple[_Identifier, ...] = (
    lambda link: (link.a_interface, link.b_interface),
    lambda link: (link.reverse_sid, link.sid),
    lambda link: (link.label, link.reverse_label),
)
"""What tells a link's two ends from others on the same switches, with the most lasting first."""


def _ports(link: Link) -> tuple[int, int]:
    return link.a_port, link.b_port


def match_links(
    old: Iterable[Link], new: Iterable[Link], *, by_ports: bool = True
) -> dict[Hop, Link]:
    """Map the ends of each old link to the same link among the new, facing the same way.

    Both directions are mapped. An old link that is not among the new is left out. The last resort
    is equal ports or, if ports mean nothing, being the only link left between two switches.
    """
    # Each link is taken once, though it may be listed in both directions.
    distinct = ({frozenset(link.ends): link for link in links}.values() for links in (old, new))
    unmatched, unclaimed = ({link.ends: link for link in links} for links in distinct)
    found: dict[Hop, Link] = {}
    for identify in (*_IDENTIFIERS, _ports if by_ports else lambda _: (0, 0)):
        known = {_key(link, identify): link for link in unclaimed.values()}
        for links in (unclaimed, unmatched):
            uses = Counter(_key(link, identify) for link in links.values())
            known = {key: link for key, link in known.items() if key and uses[key] == 1}
        for link in list(unmatched.values()) if known else ():
            if same := known.pop(_key(link, identify), None):
                del unmatched[link.ends], unclaimed[same.ends]
                forward, backward = same, same.turned()
                if same.a != link.a:
                    forward, backward = backward, forward
                found[link.ends], found[link.ends[::-1]] = forward, backward
    return found


def match_renamed(old: Topology, new: Topology) -> dict[str, str]:
    """Map the name of each router that is gone to that of the new one which has its interfaces."""
    gone, added = (a.graph.index.keys() - b.graph.index.keys() for a, b in ((old, new), (new, old)))
    if not (gone and added):
        return {}
    before, after = _owners(old), _owners(new)
    pairs = {(name, after[key]) for key, name in before.items() if key in after}
    pairs = {(was, now) for was, now in pairs if was in gone and now in added}
    uses = Counter(name for pair in pairs for name in pair)
    return {was: now for was, now in pairs if uses[was] == uses[now] == 1}


def _owners(network: Topology) -> dict[Hashable, str]:
    """Return the router that each link's end belongs to, by what identifies the end without it."""
    owners: dict[Hashable, list[str]] = defaultdict(list)
    for link in (x for own in network.links for x in (own, own.turned())):
        if link.sid:
            owners[link.reverse_sid, link.sid].append(link.a)
        if link.a_interface and link.b_interface:
            # An address is unique in the network, and a name or a number only on its router.
            neighbour = None if is_address(link.b_interface) else link.b
            owners[link.a_interface, link.b_interface, neighbour].append(link.a)
    return {key: names[0] for key, names in owners.items() if len(names) == 1}


def is_address(interface: str) -> bool:
    """Say whether an interface goes by its IP address."""
    try:
        ipaddress.ip_address(interface)
    except ValueError:
        return False
    return True


def _key(link: Link, identify: _Identifier) -> Hashable:
    at_a, at_b = identify(link)
    return None if at_a is at_b is None else frozenset([(link.a, at_a), (link.b, at_b)])
