"""The node and edge attributes that GML, GraphML and node-link JSON have in common."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from eldm.common.errors import InputError, located
from eldm.common.values import as_ms, as_name, as_number, required
from eldm.topologies.builder import UNASSIGNED, Builder
from eldm.topologies.model import Link, Switch, Topology

Record = tuple[str, Mapping[str, Any]]
"""Where a node or an edge is in its file, and its attributes."""


def build_graph(
    name: str, nodes: Iterable[Record], edges: Iterable[Record], *, directed: bool
) -> Topology:
    """Build a topology. In a directed graph, opposite edges pair up into one link."""
    builder = Builder(name)
    for where, node in nodes:
        with located(where):
            fields = _folded(node)
            key = as_name(required(fields, "id"), "the id")
            label = as_name(fields.get("label", fields.get("name", key)), "the label")
            builder.add_switch(key, Switch(label, *_coordinates(fields)))
    for where, edge in edges:
        with located(where):
            builder.add_link(_link(_folded(edge)), mirrors=directed)
    return builder.build()


def _folded(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key.lower(): value
        for key, value in attributes.items()
        if value is not None and not (isinstance(value, str) and not value.strip())
    }


def _coordinates(fields: dict[str, Any]) -> tuple[float | None, float | None]:
    latitude = fields.get("latitude", fields.get("lat"))
    longitude = fields.get("longitude", fields.get("lon"))
    try:
        return as_number(latitude, "", -90, 90), as_number(longitude, "", -180, 180)
    except InputError:
        return None, None  # only the lab needs them, and it says which links it gave a default


def _link(fields: dict[str, Any]) -> Link:
    def first(check: Callable[[object, str], float], *keys: str) -> float | None:
        return next((check(fields[key], key) for key in keys if key in fields), None)

    bits_per_second = first(as_number, "linkspeedraw")
    return Link(
        as_name(required(fields, "source"), "the source"),
        as_name(required(fields, "target"), "the target"),
        UNASSIGNED,
        UNASSIGNED,
        capacity_mbps=first(as_number, "capacity_mbps") or (bits_per_second or 0) / 1e6 or None,
        delay_ms=first(as_ms, "delay_ms", "delay"),
        distance_km=first(as_number, "distance_km", "dist"),
    )
