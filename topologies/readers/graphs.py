"""Nodes and edges with attributes, which GML, GraphML, DOT and node-link JSON have in common."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from eldm.common.errors import InputError, located, quoted
from eldm.common.tabular.units import squashed
from eldm.common.values import as_integer, as_name, as_number, required
from eldm.topologies.builder import check_edges
from eldm.topologies.model import Switch
from eldm.topologies.readers.draft import Addresses, Draft, addresses
from eldm.topologies.readers.ports import port_name_notes

HOST_KINDS = frozenset(("host", "hosts", "server", "servers", "client", "clients", "pc", "endhost"))
_KIND_KEYS = ("function", "type", "kind", "role", "nodetype")
_TRUE = ("true", "1")
_squashed = lru_cache(maxsize=1024)(squashed)


class Node(NamedTuple):
    """A node: `where` it is in its file, the `key` that edges use for it, and its attributes."""

    where: str
    key: object
    attributes: Mapping[str, Any]


class Edge(NamedTuple):
    """An edge between two keys. If it is `directed`, an opposite edge is part of the same link."""

    where: str
    source: object
    target: object
    attributes: Mapping[str, Any]
    directed: bool


def add_graph(draft: Draft, nodes: Sequence[Node], edges: Sequence[Edge]) -> None:
    """Add a graph to a topology being read. An edge is a link, or the cable to a host."""
    check_edges(len(edges), lambda: ((str(edge.source), str(edge.target)) for edge in edges))
    labels = {}
    for node in nodes:
        with located(node.where):
            key, fields = _key(node.key, "id"), Fields(node.attributes)
            labels[key] = str(fields.peek("label", "name") or key)
            _add_node(draft, key, fields)
    draft.notes += port_name_notes(labels.values())
    for edge in edges:
        with located(edge.where):
            a, b = _key(edge.source, "source"), _key(edge.target, "target")
            named = labels.get(a, a), labels.get(b, b)
            cable = draft.reader.from_attributes(edge.attributes, a, b, named)
        draft.add_cable(edge.where, cable, directed=edge.directed)


def _key(value: object, what: str) -> str:
    return as_name(required({what: value}, what), f"the {what}")


class Fields:
    """A node's attributes, found whatever their case and punctuation. It tracks the unused ones."""

    def __init__(self, attributes: Mapping[str, Any]) -> None:
        given = ((key, value) for key, value in attributes.items() if value is not None)
        self._left = {key: x for key, x in given if not isinstance(x, str) or x.strip()}
        self._spelling = {_squashed(key): key for key in self._left}

    def peek(self, *names: str) -> Any:
        """Return the value of the first of these that exists. Give names as in 'deviceid'."""
        return next((self._left[key] for key in self._keys(names)), None)

    def take(self, *names: str) -> Any:
        """Return the value of the first of these attributes that exists, and mark it as used."""
        return next((self._left.pop(key) for key in self._keys(names)), None)

    def left(self) -> list[str]:
        """Return the names of the attributes that have not been used."""
        return list(self._left)

    def _keys(self, names: Sequence[str]) -> list[str]:
        return [key for key in map(self._spelling.get, names) if key and key in self._left]


def _add_node(draft: Draft, key: str, fields: Fields) -> None:
    if key in draft:
        raise InputError(f"the switch {quoted(key)} is defined twice")
    if _is_host(fields):
        draft.hosts[key] = _host_addresses(fields)
    else:
        label = fields.take("label", "name")
        name = key if label is None else as_name(label, "the label")
        if fields.peek("name") == label:
            fields.take("name")
        draft.add_switch(key, Switch(name, *_coordinates(fields), *control_address(fields)))
    draft.ignore("node attributes", fields.left())


def _is_host(fields: Fields) -> bool:
    if str(fields.take("ishost")).lower() in _TRUE:
        return True
    # Only Topology Zoo nodes have this attribute, and their type is a map's legend, not a role.
    if fields.peek("internal") is not None:
        return False
    for key in _KIND_KEYS:
        if str(fields.peek(key)).lower() in HOST_KINDS:
            return bool(fields.take(key))
    return False


def _host_addresses(fields: Fields) -> Addresses:
    try:
        found = addresses(fields.peek("ip", "ipv4"), fields.peek("mac"))
    except InputError:
        return Addresses()  # The attributes stay unused, and so are named in a note.
    fields.take("ip", "ipv4")
    fields.take("mac")
    return found


def _coordinates(fields: Fields) -> tuple[float | None, float | None]:
    north, east = ("latitude", "lat"), ("longitude", "lon", "lng", "long")
    try:
        latitude = as_number(fields.peek(*north), "", -90, 90)
        found = latitude, as_number(fields.peek(*east), "", -180, 180)
    except InputError:
        # Only the lab needs coordinates. The attributes stay unused, and so are named in a note.
        return None, None
    fields.take(*north)
    fields.take(*east)
    return found


def control_address(fields: Fields) -> tuple[str | None, int]:
    """Take a switch's P4Runtime address, if it has one, and its device id from its attributes."""
    device_id = fields.take("deviceid")
    device_id = 1 if device_id is None else as_integer(device_id, "device_id")
    if (address := fields.take("grpcaddress", "grpcaddr", "p4runtimeaddress")) is not None:
        return as_name(address, "the gRPC address"), device_id
    if (port := fields.take("grpcport")) is None:
        return None, device_id
    host = as_name(fields.take("grpcip") or "127.0.0.1", "grpc_ip")
    host = "127.0.0.1" if host == "0.0.0.0" else host
    return f"{host}:{as_integer(port, 'grpc_port', 1, 65_535)}", device_id
