"""Reads a containerlab topology. The interface ethN is port N."""

import re
from collections import defaultdict
from typing import Any, NamedTuple

from eldm.common.errors import InputError, located, quoted
from eldm.common.values import as_ipv4, as_list, as_mapping, as_name, required
from eldm.topologies.builder import check_size
from eldm.topologies.model import Switch, Topology
from eldm.topologies.readers.cables import Port, port_of
from eldm.topologies.readers.draft import Addresses, Draft, addresses
from eldm.topologies.readers.graphs import HOST_KINDS, Fields, control_address
from eldm.topologies.readers.labs.tutorial import by_name

_OUTSIDE = ("host", "mgmt-net", "macvlan")
"""The link endpoints that are not nodes of the lab."""
_CABLES = (None, "veth", "veth-stitch")
_P4RUNTIME_PORT = 9559
_PUBLISHED = re.compile(r"(?:([\d.]+):)?(\d{1,5}):(?:9559|500[05]1)(?:/tcp)?")
"""A published gRPC port: P4Runtime's own, or that of Stratum's or BMv2's container image."""
_HOST_NAME = re.compile(r"(h|host|client|server|srv|pc)[-_]?\d*", re.IGNORECASE)
_FORWARDS = re.compile(
    r"frr|quagga|bird|bmv2|p4|stratum|sonic|ovs|openvswitch|vyos|vpp|cumulus|holo"
)
_SERVES = re.compile(r"nginx|httpd|multitool|netshoot|iperf")
_LAST_NUMBER = re.compile(r"(eth|.*\D)(\d{1,9})")
_ALIAS_OF_ETH1 = {
    **dict.fromkeys(("juniper", "vmx", "vqfx", "vsrx", "vjunos", "xrv", "ftdv", "asav"), 0),
    **dict.fromkeys(("vios", "xrd_vrouter"), 0),
    **dict.fromkeys(("csr", "c8000v", "mikrotik", "vr-ros", "forti"), 2),
}
"""For each kind whose alias for eth1 does not end in 1, such as ge-0/0/0: the number it ends in."""


class _End(NamedTuple):
    node: str
    interface: str
    addresses: Addresses


def read_containerlab(document: dict[str, Any], name: str) -> Topology:
    """Read a containerlab document's nodes, and the links between them."""
    topology = document["topology"]
    draft = Draft(as_name(document.get("name") or name, "the name"))
    nodes = {
        key: _inherited(own, topology) for key, own in by_name(topology["nodes"], "'nodes'").items()
    }
    check_size(0, len(entries := as_list(topology.get("links") or [], "'links'")))
    neighbours = defaultdict(list)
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
                link[f"port{side}"] = _port(end.interface, nodes.get(end.node, {}).get("kind"))
                neighbours[end.node].append(far.node)
                draft.facing.setdefault((end.node, far.node), end.addresses)
            draft.add_cable(where, draft.reader.from_attributes(link, a.node, b.node))

    for key, node in nodes.items():
        if _is_host(key, node, [nodes.get(other, {}) for other in neighbours[key]]):
            draft.hosts[key] = Addresses()
        else:
            with located(f"node {quoted(key)}"):
                draft.add_switch(key, _switch(key, node, draft))
        draft.ignore("keys of nodes", (x for x in node if x not in ("kind", "image")))
    known = ("nodes", "links", "kinds", "groups", "defaults")
    draft.ignore("keys", (key for key in document if key not in ("name", "topology")))
    draft.ignore("keys", (key for key in topology if key not in known))
    return draft.build()


def _inherited(own: dict[str, Any], topology: dict[str, Any]) -> dict[str, Any]:
    """Return a node's settings, which override its group's, its kind's and the defaults."""

    def of(section: str, key: object) -> dict[str, Any]:
        shared = as_mapping(topology.get(section) or {}, f"'{section}'").get(str(key))
        return as_mapping(shared or {}, f"{quoted(key)} of '{section}'")

    defaults = as_mapping(topology.get("defaults") or {}, "'defaults'")
    own = of("groups", own.get("group")) | own
    return defaults | of("kinds", own.get("kind", defaults.get("kind"))) | own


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


def _port(interface: str, kind: object) -> Port:
    if match := _LAST_NUMBER.fullmatch(interface):
        if match[1] == "eth":
            return int(match[2])
        for word, first in _ALIAS_OF_ETH1.items():
            if word in str(kind):
                return int(match[2]) - first + 1
    return port_of(interface, "the interface") if interface.isdecimal() else interface


def _is_host(key: str, node: dict[str, Any], neighbours: list[dict[str, Any]]) -> bool:
    """Guess whether a node is a host, from its role, its name, its image and its neighbours."""

    def forwards(other: dict[str, Any]) -> bool:
        plain = other.get("kind", "linux") in ("linux", "host", "ext-container")
        return not plain or bool(_FORWARDS.search(str(other.get("image")).lower()))

    labels = node.get("labels") if isinstance(node.get("labels"), dict) else None
    roles = [node.get("group"), *((labels or {}).get(x) for x in ("role", "graph-icon"))]
    if any(str(role).lower() in HOST_KINDS for role in roles):
        return True
    if _HOST_NAME.fullmatch(key) and node.get("kind", "linux") == "linux":
        return True
    at_the_edge = len(neighbours) < 2 or bool(_SERVES.search(str(node.get("image"))))
    return at_the_edge and not forwards(node) and all(map(forwards, neighbours))


def _switch(key: str, node: dict[str, Any], draft: Draft) -> Switch:
    """Build a node's switch, and remove the settings that gave its P4Runtime address."""
    labels = Fields(as_mapping(node.pop("labels", None) or {}, "'labels'"))
    address, device_id = control_address(labels)
    draft.ignore("labels of nodes", labels.left())
    ports = as_list(node.get("ports") or [], "'ports'")
    published = next(filter(None, (_PUBLISHED.fullmatch(str(port)) for port in ports)), None)
    if not address and published:
        del node["ports"]
        host = published[1] if published[1] not in (None, "0.0.0.0") else "127.0.0.1"
        address = f"{host}:{published[2]}"
    if not address and (ip := node.pop("mgmt-ipv4", None) or node.pop("mgmt_ipv4", None)):
        address = f"{as_ipv4(ip, 'mgmt-ipv4')}:{_P4RUNTIME_PORT}"
        draft.reader.notes[f"took P4Runtime to be on port {_P4RUNTIME_PORT} of mgmt-ipv4"] = None
    return Switch(key, address=address, device_id=device_id)
