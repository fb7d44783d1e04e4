"""A path between two switches: its route, its figures, and the hop that is to blame."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import networkx as nx
import numpy as np

from eldm.common.errors import InputError, quoted
from eldm.history.limits import in_series
from eldm.history.points import AMBIGUOUS, COLUMNS, STATUSES
from eldm.inference.arrays import Flags, Floats
from eldm.topologies.arcs import link_of
from eldm.topologies.model import Graph

_UNMEASURED_MS, _DOWN_MS = 1e7, 1e11
"""The weights of links with no round trip. A route takes one only if there is no way round it."""
_BY_URGENCY = ("down", "congested", "lossy", "unidentified", "ok")
_ROUND_TRIP = COLUMNS["round_trip_ms"]


def choose_route(graph: Graph, stops: Sequence[str], totals: Floats) -> tuple[list[int], list[int]]:
    """Return the arcs of the quickest route by the stops, and those that are down and it avoids.

    `totals` has each link's points over the period. A link weighs its mean round trip, unless it
    had none for most of the time. Where stops between the ends are given, two that are neighbours
    are joined directly. 'NAME:PORT' says by which link a stop is left.
    """
    recorded_s = totals[:, 0, :AMBIGUOUS].sum(1)
    known_s, down_s = totals[:, 0, _ROUND_TRIP.seconds], totals[..., STATUSES.index("down")].max(1)
    is_known, mean_ms = 2 * known_s > recorded_s, np.maximum(totals[:, 0, _ROUND_TRIP.mean], 0)
    is_down = ~is_known & (2 * down_s > recorded_s - known_s)
    weights = np.where(is_known, mean_ms, np.where(is_down, _DOWN_MS, _UNMEASURED_MS))
    route = _quickest(graph, stops, weights, recorded_s > 0)
    if not is_down.any():
        return route, []
    if_mended = _quickest(graph, stops, np.where(is_down, mean_ms, weights), recorded_s > 0)
    return route, [arc for arc in if_mended if is_down[link_of(arc)] and arc not in route]


def _quickest(graph: Graph, stops: Sequence[str], weights: Floats, recorded: Flags) -> list[int]:
    network = nx.DiGraph()
    network.add_nodes_from(range(len(graph.names)))
    for arc in sorted(range(graph.arc_count), key=lambda arc: -weights[link_of(arc)]):
        if recorded[link_of(arc)]:
            network.add_edge(graph.tail[arc], graph.head[arc], ms=weights[link_of(arc)], arc=arc)

    route: list[int] = []
    for source, target in pairwise(stops):
        (name, port), far = graph.split_port(source), graph.split_port(target)[0]
        tail, head = graph.find(name), graph.find(far)
        if tail == head:
            raise InputError(f"the path goes from {quoted(name)} to itself")
        if port is not None:
            if (name, port) not in graph.arc_from:
                raise InputError(f"{quoted(name)} has no link on port {port}")
            route.append(graph.arc_from[name, port])
            tail = graph.head[route[-1]]
        try:
            is_direct = len(stops) > 2 and network.has_edge(tail, head)
            switches = [tail, head] if is_direct else nx.shortest_path(network, tail, head, "ms")
        except nx.NetworkXNoPath:
            raise InputError(
                f"no recorded links lead from {quoted(name)} to {quoted(far)}"
            ) from None
        route += (network.edges[pair]["arc"] for pair in pairwise(switches))
    return route


def point_fields(point: Floats) -> dict[str, Any]:
    """Return a direction's point as JSON data: its worst status, its means and its peaks."""
    values = point.tolist()
    seconds = {status: int(x) for status, x in zip(STATUSES, values) if x}
    status = next((status for status in _BY_URGENCY if status in seconds), None)
    troubled_s = sum(seconds.get(name, 0) for name in _BY_URGENCY[:3])
    fields = {"status": status, "ambiguous": 2 * values[AMBIGUOUS] > troubled_s, "seconds": seconds}
    known = {name: columns for name, columns in COLUMNS.items() if values[columns.seconds]}
    means, peaks = (
        {name: round(values[known[name][at]], 6) if name in known else None for name in COLUMNS}
        for at in (1, 2)
    )
    return {**fields, **means, "peak": peaks}


def path_figures(totals: Floats) -> dict[str, Any]:
    """Return a path's figures for the round trip, from its links' points. A link may lack one."""

    def means(name: str) -> Floats:
        columns = COLUMNS[name]
        return np.where(totals[..., columns.seconds] > 0, totals[..., columns.mean], np.nan)

    loss = means("loss")
    figures = {
        "round_trip_ms": means("round_trip_ms")[:, 0].sum(),
        "excess_ms": means("round_trip_excess_ms")[:, 0].sum(),
        "excess_high_ms": means("excess_high_ms").sum(),
        "loss": 1 if (loss == 1).any() else in_series(loss),
        "loss_high": 1 if (loss == 1).any() else in_series(means("loss_high")),
    }
    return {name: None if np.isnan(x) else round(float(x), 6) for name, x in figures.items()}


def worst_status(hops: Sequence[dict[str, Any]]) -> str:
    """Return the most urgent status of a path's directions."""
    return next(x for x in _BY_URGENCY if x in {hop["status"] or "unidentified" for hop in hops})


def to_blame(hops: Sequence[dict[str, Any]]) -> dict[str, Any] | None:
    """Return the direction that harmed a path most, or None if none was in trouble.

    The harm is a mean over the period. One percent of loss counts as much as 10 ms of delay, and an
    outage as the loss of everything.
    """

    def harm(hop: dict[str, Any]) -> tuple[float, bool]:
        excess_ms = hop["round_trip_excess_ms"] if hop["excess_ms"] is None else hop["excess_ms"]
        loss = hop["loss"] or (hop["loss_high"] if hop["status"] == "lossy" else 0)
        down_share = hop["seconds"].get("down", 0) / sum(hop["seconds"].values())
        return (excess_ms or 0) + 1000 * max(loss or 0, down_share), not hop["ambiguous"]

    return max((hop for hop in hops if hop["status"] in _BY_URGENCY[:3]), key=harm, default=None)
