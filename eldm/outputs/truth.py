"""Adds the configured delays to a report, after it has been solved without them."""

from collections.abc import Sequence
from typing import Any

from eldm.topologies.arcs import link_of, opposite
from eldm.topologies.model import Graph

_BEYOND_INJECTED_MS = 1.0
"""On a link with injected delay, an excess that is higher by this much is taken for a queue."""


def add_truth(
    document: dict[str, Any],
    switch: str,
    graph: Graph,
    delays_ms: Sequence[float],
    quiet_ms: Sequence[float] | None = None,
) -> None:
    """Put the lab's or the simulator's own delays beside the measured ones, and add the error.

    `quiet_ms` has a lab's delays before any injection. A lab's real queues are in neither list, so
    the error leaves out each link that has one. A simulator includes its queues in `delays_ms`.
    """
    links = {graph.arc_from[x["from"], x["from_port"]]: x for x in document["links"]}
    queued = set()
    for arc, link in links.items():
        link["configured_ms"] = delays_ms[arc]
        both = arc, opposite(arc)
        if quiet_ms and _has_queue(link, sum(delays_ms[x] - quiet_ms[x] for x in both)):
            queued.add(link_of(arc))
    errors_ms = [
        abs(link["delay_ms"] - delays_ms[arc])
        for arc, link in links.items()
        if link["delay_ms"] is not None and link_of(arc) not in queued
    ]
    document["switch"] = switch
    document["configured_error"] = {
        "mean_ms": sum(errors_ms) / len(errors_ms) if errors_ms else None,
        "worst_ms": max(errors_ms, default=None),
        "links_with_queues": len(queued),
    }


def _has_queue(link: dict[str, Any], injected_ms: float) -> bool:
    """Say whether a direction has proved more delay than has been injected on its link."""
    proved_ms = link.get("excess_low_ms") or 0
    if link["status"] != "ok":
        proved_ms = link.get("round_trip_excess_ms") or link.get("excess_ms") or proved_ms
    return bool(proved_ms > (max(injected_ms, 0) + _BEYOND_INJECTED_MS if injected_ms else 0))
