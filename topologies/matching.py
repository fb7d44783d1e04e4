"""Recognises the same link in two versions of a network, even if its ports have new numbers.

A Linux router's port number is an ifindex, which a reboot can change.
"""

from collections.abc import Callable, Hashable, Iterable

from eldm.topologies.model import Hop, Link

_IDENTIFIERS: tuple[Callable[[Link], tuple[Hashable, Hashable]], ...] = (
    lambda link: (link.a_interface, link.b_interface),
    lambda link: (link.reverse_sid, link.sid),
    lambda link: (link.a_port, link.b_port),
)
"""What tells a link's two ends from others on the same switches, with the most lasting first."""


def match_links(old: Iterable[Link], new: Iterable[Link]) -> dict[Hop, Link]:
    """Map the ends of each old link to the same link among the new, facing the same way.

    Both directions are mapped. An old link that is not among the new is left out.
    """
    # Each link is taken once, though it may be listed in both directions.
    distinct = ({frozenset(link.ends): link for link in links}.values() for links in (old, new))
    unmatched, unclaimed = ({link.ends: link for link in links} for links in distinct)
    found: dict[Hop, Link] = {}
    for identify in _IDENTIFIERS:
        known = {_key(link, identify): link for link in unclaimed.values()}
        known.pop(None, None)
        for link in list(unmatched.values()) if known else ():
            if same := known.pop(_key(link, identify), None):
                del unmatched[link.ends], unclaimed[same.ends]
                forward, backward = same, same.turned()
                if same.a != link.a:
                    forward, backward = backward, forward
                found[link.ends], found[link.ends[::-1]] = forward, backward
    return found


def _key(link: Link, identify: Callable[[Link], tuple[Hashable, Hashable]]) -> Hashable:
    at_a, at_b = identify(link)
    return None if at_a is at_b is None else frozenset([(link.a, at_a), (link.b, at_b)])
