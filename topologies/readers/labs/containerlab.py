"""Reads a containerlab topology. The interface ethN is port N."""

import re
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

from eldm.common.errors import InputError, located, quoted, some
from eldm.common.values import as_ipv4, as_list, as_mapping, as_name, required
from eldm.topologies.builder import check_size
from eldm.topologies.model import Switch, Topology
from eldm.topologies.readers.draft import Addresses, Draft, addresses
from eldm.topologies.readers.graphs import Fields, control_address
from eldm.topologies.readers.labs import bridges
from eldm.topologies.readers.labs.containerlab_nodes import (
    Node,
    forwards,
    inherited,
    is_bridge,
    is_host,
    port,
    stated_role,
)
from eldm.topologies.readers.labs.tutorial import by_name

_OUTSIDE = ("host", "mgmt-net", "macvlan")
"""The link endpoints that are not nodes of the lab."""
_CABLES = (None, "veth", "veth-stitch")
_P4RUNTIME_PORT = 9559
_PUBLISHED = re.compile(r"(?:([\d.]+):)?(\d{1,5}):(?:9559|500[05]1)(?:/tcp)?")
"""A published gRPC port: P4Runtime's own, or that of Stratum's or BMv2's container image."""


class _End(NamedTuple):
    node: str
    interface: str
    addresses: Addresses


def read_containerlab(document: dict[str, Any], name: str) -> Topology:
    """Read a containerlab document's nodes, and the links between them."""
    topology = document["topology"]
    draft = Draft(as_name(document.get("name") or name, "the name"))
    nodes = {
        key: inherited(own, topology) for key, own in by_name(topology["nodes"], "'nodes'").items()
    }
    check_size(0, len(entries := as_list(topology.get("links") or [], "'links'")))
    cables: list[bridges.Located] = []
    for number, entry in enumerate(entries, 1):
        with located(where := f"link {number}"):
            link = dict(as_mapping(entry, "a link"))
            if link.pop("type", None) not in _CABLES:
                draft.ignore("links that leave the lab", [str(number)])
                continue
            a, b = _ends(link)
            if any(end.node in _OUTSIDE and end.node not in nodes for end in (a, b)):
                draft.ignore("links that leave the lab", [str(number)])
                continue
            for key in ("labels", "vars"):  # where people keep delays and capacities
                link = as_mapping(link.pop(key, None) or {}, f"'{key}'") | link
            for side, (end, far) in enumerate(((a, b), (b, a)), 1):
                link[f"port{side}"] = port(end.interface, nodes.get(end.node, {}).get("kind", ""))
                draft.facing.setdefault((end.node, far.node), end.addresses)
            cable = draft.reader.from_attributes(link, a.node, b.node)
            cables.append((where, replace(cable, a_interface=a.interface, b_interface=b.interface)))

    passive = dict.fromkeys(key for key, node in nodes.items() if is_bridge(node))
    segments = bridges.segments(cables, passive)
    cables = [(where, x) for where, x in cables if x.a not in passive and x.b not in passive]
    neighbours = defaultdict(list)
    for _, cable in cables:
        neighbours[cable.a].append(cable.b)
        neighbours[cable.b].append(cable.a)
    # On a bridge, a node that forwards stands for all the neighbours, since hosts may share one.
    for members in segments.values():
        names = sorted((x.a for _, x in members), key=lambda x: not forwards(nodes.get(x, {})))
        for key in names:
            neighbours[key].append(names[0])
    _add_nodes({key: x for key, x in nodes.items() if key not in passive}, neighbours, draft)
    for where, cable in (*cables, *bridges.through_bridges(segments, draft)):
        draft.add_cable(where, cable)
    known = ("nodes", "links", "kinds", "groups", "defaults")
    draft.ignore("keys", (key for key in document if key not in ("name", "topology")))
    draft.ignore("keys", (key for key in topology if key not in known))
    return draft.build()


def _add_nodes(nodes: dict[str, Node], neighbours: dict[str, list[str]], draft: Draft) -> None:
    """Add each node as a host or as a switch, with a note where that is only a guess."""
    hosts = {key for key in nodes if is_host(key, nodes, neighbours[key])}
    guessed = [key for key, x in nodes.items() if stated_role(key, x) is None and not forwards(x)]
    if names := [key for key in guessed if key not in hosts]:
        advice = "the label `role: host` makes one a host"
        draft.notes.append(f"took plain Linux nodes for switches ({some(names)}); {advice}")
    if names := [key for key in guessed if key in hosts and neighbours[key][1:]]:
        advice = "the label `role: switch` makes one a switch"
        draft.notes.append(f"took nodes with several links for hosts ({some(names)}); {advice}")
    for key, node in nodes.items():
        if key in hosts:
            draft.hosts[key] = Addresses()
        else:
            with located(f"node {quoted(key)}"):
                draft.add_switch(key, _switch(key, node, draft))
        draft.ignore("keys of nodes", (x for x in node if x not in ("kind", "image")))


def _ends(link: dict[str, Any]) -> list[_End]:
    """Remove the endpoints from a link in the brief or the extended form, and return them."""
    endpoints = as_list(required(link, "endpoints"), "'endpoints'")
    if len(endpoints) != 2:
        raise InputError(f"a link needs two endpoints, not {quoted(endpoints)}")
    del link["endpoints"]
    ips, ends = [*as_list(link.pop("ipv4", None) or [], "'ipv4'"), None, None], []
    for end, ip in zip(endpoints, ips):
        if not isinstance(end, dict):
            node, _, interface = as_name(end, "an endpoint").partition(":")
            end = {"node": node, "interface": interface or None}
        names = (as_name(required(end, key), f"the {key}") for key in ("node", "interface"))
        ends.append(_End(next(names), next(names), addresses(end.get("ipv4", ip), end.get("mac"))))
        link |= {k: x for k, x in end.items() if k not in ("node", "interface", "ipv4", "mac")}
    return ends


def _switch(key: str, node: dict[str, Any], draft: Draft) -> Switch:
    """Build a node's switch, and remove the settings that gave its P4Runtime address."""
    labels = Fields(as_mapping(node.pop("labels", None) or {}, "'labels'"))
    address, device_id = control_address(labels)
    draft.ignore("labels of nodes", labels.left())
    ports = as_list(node.get("ports") or [], "'ports'")
    published = next(filter(None, (_PUBLISHED.fullmatch(str(x)) for x in ports)), None)
    if not address and published:
        del node["ports"]
        host = published[1] if published[1] not in (None, "0.0.0.0") else "127.0.0.1"
        address = f"{host}:{published[2]}"
    if not address and (ip := node.pop("mgmt-ipv4", None) or node.pop("mgmt_ipv4", None)):
        address = f"{as_ipv4(ip, 'mgmt-ipv4')}:{_P4RUNTIME_PORT}"
        draft.reader.notes[f"took P4Runtime to be on port {_P4RUNTIME_PORT} of mgmt-ipv4"] = None
    return Switch(key, address=address, device_id=device_id)
