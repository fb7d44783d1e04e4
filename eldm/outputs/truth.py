"""Adds the configured delays to a report, after it has been solved without them."""

from collections.abc import Sequence
from typing import Any

from eldm.topologies.model import Graph


def add_truth(
    document: dict[str, Any], switch: str, graph: Graph, delays_ms: Sequence[float]
) -> None:
    """Put the lab's or the simulator's own delays beside the measured ones."""
    document["switch"] = switch
    for link in document["links"]:
        link["configured_ms"] = delays_ms[graph.arc_from[link["from"], link["from_port"]]]
