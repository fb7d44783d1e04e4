"""How links and their two directions are numbered.

An *arc* is one direction of a link. Link i, between switches a and b, has the forward arc 2i from
a to b, and the backward arc 2i + 1. A few hot loops write these operations out, to save the calls.
"""

from collections.abc import Sequence

FORWARD, BACKWARD = slice(0, None, 2), slice(1, None, 2)
"""Index a list or an array of arcs with one of these to get that direction of every link."""


def link_of(arc: int) -> int:
    """Return the link that an arc belongs to."""
    return arc >> 1


def opposite(arc: int) -> int:
    """Return the other direction of the same link."""
    return arc ^ 1


def forward_arc(link: int) -> int:
    """Return a link's arc from a to b."""
    return 2 * link


def is_backward(arc: int) -> bool:
    """Say whether an arc goes from its link's b to its a."""
    return bool(arc & 1)


def arcs_of(link: int) -> list[int]:
    """Return a link's two arcs, the forward one first."""
    return [2 * link, 2 * link + 1]


def reverse(arcs: Sequence[int]) -> list[int]:
    """Return the way back along the same links."""
    return [arc ^ 1 for arc in reversed(arcs)]
