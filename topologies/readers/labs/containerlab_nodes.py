"""The nodes of a containerlab topology: their settings, their roles and their ports' numbers."""

import re
from collections.abc import Sequence
from typing import Any

from eldm.common.errors import quoted
from eldm.common.values import as_mapping
from eldm.topologies.readers.cables import Port, port_of
from eldm.topologies.readers.graphs import HOST_KINDS

Node = dict[str, Any]

_MERGED = ("labels", "sysctls", "env")
"""The settings whose entries are inherited one by one."""
_HOST_NAME = re.compile(r"h[-_]?\d*|(.*[-_.])?(host|client|server|srv|pc)[-_]?\d*", re.IGNORECASE)
_SWITCH_NAME = re.compile(
    r"(.*[-_.])?(r|s|p|pe|sw|rtr|router|switch|leaf|spine|tor|core|gw|fw)[-_]?\d*", re.IGNORECASE
)
_FORWARDING_IMAGE = re.compile(
    r"frr|quagga|bird|bmv2|p4|stratum|sonic|ovs|openvswitch|vyos|vpp|cumulus|holo"
)
_FORWARDING_SETTING = re.compile(
    r"(ip_forward|forwarding)\W{1,5}1|simple_switch|grpc.?(port|addr)|:9559"
)
_LAST_NUMBER = re.compile(r"(eth|.*\D)(\d{1,9})")
_ALIAS_OF_ETH1 = {
    "cjunosevolved": -3,
    **dict.fromkeys(("juniper", "vmx", "vqfx", "vsrx", "vjunos", "xrv", "ftdv", "asav"), 0),
    **dict.fromkeys(("vios", "xrd_vrouter"), 0),
    **dict.fromkeys(("csr", "c8000v", "mikrotik", "vr-ros", "forti"), 2),
    "f5_bigip": 1,
}
"""For a word in a kind's name, the last number of its alias for eth1, such as 0 for ge-0/0/0."""
_IOL_ALIAS = re.compile(r"(?:e|Ethernet) ?(\d{1,4})/([0-3])")
_IOL_PORTS_A_SLOT = 4
_SROS_CONNECTOR = re.compile(r"1/1/c(\d{1,4})/1")


def inherited(own: Node, topology: dict[str, Any]) -> Node:
    """Return a node's settings, which override its group's, its kind's and the defaults."""

    def of(section: str, key: object) -> Node:
        shared = as_mapping(topology.get(section) or {}, f"'{section}'").get(str(key))
        return as_mapping(shared or {}, f"{quoted(key)} of '{section}'")

    defaults = as_mapping(topology.get("defaults") or {}, "'defaults'")
    with_a_kind = (own, *(of("groups", x.get("group")) for x in (own, defaults)), defaults)
    kind = next((x["kind"] for x in with_a_kind if x.get("kind")), "linux")
    group = own.get("group") or of("kinds", kind).get("group") or defaults.get("group")
    layers = (defaults, of("kinds", kind), of("groups", group), own)
    node = {key: value for layer in layers for key, value in layer.items() if value}
    for key in node.keys() & set(_MERGED):
        parts = (as_mapping(layer.get(key) or {}, f"'{key}'") for layer in layers)
        node[key] = {name: value for part in parts for name, value in part.items()}
    return node | {"kind": str(kind)}


def is_bridge(node: Node) -> bool:
    """Say whether a node is a Linux or Open vSwitch bridge, which only passes frames on."""
    return node.get("kind") in ("bridge", "ovs-bridge")


def _runs_a_switch(node: Node) -> bool:
    is_plain = node.get("kind", "linux") in ("linux", "host", "ext-container")
    return not is_plain or bool(_FORWARDING_IMAGE.search(str(node.get("image")).lower()))


def forwards(node: Node) -> bool:
    """Say whether a node's kind, image or settings show it to be a switch or a router."""
    settings = str([node.get(x) for x in ("sysctls", "exec", "cmd", "ports", "labels")]).lower()
    return _runs_a_switch(node) or bool(_FORWARDING_SETTING.search(settings))


def stated_role(key: str, node: Node) -> bool | None:
    """Return True if a node's role or name says that it is a host, False for a switch, or None."""
    roles = [node.get("group"), *(node.get("labels", {}).get(x) for x in ("role", "graph-icon"))]
    if any(str(role).lower() in HOST_KINDS for role in roles):
        return True
    if any(_SWITCH_NAME.fullmatch(str(role)) for role in roles):
        return False
    return True if _HOST_NAME.fullmatch(key) and node["kind"] == "linux" else None


def is_host(key: str, nodes: dict[str, Node], neighbours: Sequence[str]) -> bool:
    """Guess whether a node is a host, from its role, its name, its image and its neighbours."""
    node = nodes[key]
    if (stated := stated_role(key, node)) is not None:
        return stated
    if _runs_a_switch(node) or (neighbours[1:] and (forwards(node) or _SWITCH_NAME.fullmatch(key))):
        return False
    return all(forwards(nodes.get(other, {})) for other in neighbours)


def port(interface: str, kind: str) -> Port:
    """Return N for the interface ethN or for a kind's alias of it, and otherwise the name."""
    if kind == "cisco_iol" and (match := _IOL_ALIAS.fullmatch(interface)):
        return _IOL_PORTS_A_SLOT * int(match[1]) + int(match[2])
    if "sros" in kind and (match := _SROS_CONNECTOR.fullmatch(interface)):
        return int(match[1])
    if match := _LAST_NUMBER.fullmatch(interface):
        firsts = (first for word, first in _ALIAS_OF_ETH1.items() if word in kind)
        if (first := 1 if match[1] == "eth" else next(firsts, None)) is not None:
            return int(match[2]) - first + 1
    return port_of(interface, "the interface") if interface.isdecimal() else interface
