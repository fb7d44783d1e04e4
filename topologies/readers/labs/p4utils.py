"""The p4app.json of p4-utils, and the topology.json that it writes when it runs.

What a file leaves out is filled in as its mininetlib/network_API.py does.
"""

import ipaddress
import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from eldm.common.errors import located, some
from eldm.common.values import as_description, as_integer, as_mapping
from eldm.topologies.model import Switch, Topology
from eldm.topologies.readers.cables import Cable
from eldm.topologies.readers.draft import Addresses, Draft, addresses
from eldm.topologies.readers.graphs import Fields, add_graph, control_address
from eldm.topologies.readers.labs.tutorial import by_name, listed_links
from eldm.topologies.readers.nodelink import nodes_and_edges

_CPU_BRIDGE = "sw-cpu"
_FIRST_GRPC_PORT = 9559
_NUMBERED_HOST = re.compile(r"h(\d{1,5})")
_BARE_NUMBER = re.compile(r"[\d.]+([eE][+-]?\d+)?")
_KNOWN = ("hosts", "switches", "routers", "links", "default", "assignment_strategy")
_EARLY_DEFAULTS = {"default_delay": "delay", "default_bw": "bw"}


def read_generated(document: dict[str, Any], name: str) -> Topology:
    """Read topology.json: node-link JSON whose `port1` and `ip1` are those of `node1`."""
    draft = Draft(name)
    nodes, edges = nodes_and_edges(document, draft)
    hosts = {str(node.key) for node in nodes if node.attributes.get("isHost")}
    kept = []
    for edge in edges:
        ends = str(edge.attributes.get("node1")), str(edge.attributes.get("node2"))
        if _CPU_BRIDGE not in ends:
            with located(edge.where):
                attributes = _link_attributes(dict(edge.attributes), ends, hosts, draft)
            kept.append(edge._replace(attributes=attributes))
    nodes = [
        node._replace(attributes={k: x for k, x in node.attributes.items() if not _is_kind(k)})
        for node in nodes
        if node.key != _CPU_BRIDGE
    ]
    _note_routers([str(node.key) for node in nodes if node.attributes.get("isRouter")], draft)
    add_graph(draft, nodes, kept)
    return draft.build()


def _is_kind(key: str) -> bool:
    return key in ("isSwitch", "isP4Switch", "isP4RuntimeSwitch")


def _note_routers(routers: list[str], draft: Draft) -> None:
    if routers:
        draft.notes.append(f"routers count as switches, though they run no P4 ({some(routers)})")


def _link_attributes(
    given: dict[str, Any], ends: tuple[str, str], hosts: Iterable[str], draft: Draft
) -> dict[str, Any]:
    """Rename Mininet's link parameters to ELDM's, and move the hosts' addresses to the draft."""
    for side in "12":
        own = as_mapping(given.pop(f"params{side}", None) or {}, f"'params{side}'")
        given |= {f"{key}{side}": value for key, value in own.items()}
    for side, host, switch in (("1", *ends), ("2", *ends[::-1])):
        if host in hosts:
            found = addresses(given.pop(f"ip{side}", None), given.pop(f"addr{side}", None))
            draft.facing[host, switch] = found
    for key in ("delay", "delay1", "delay2"):
        if _BARE_NUMBER.fullmatch(str(given.get(key)).strip()):
            given[key] = f"{given[key]}us"
            draft.reader.notes["a delay with no unit is in microseconds, as tc reads it"] = None
    if "delay1" in given or "delay2" in given:  # each end delays what it sends
        both = given.pop("delay", None) or "0ms"
        given |= {"delay": given.pop("delay1", both), "reverse_delay": given.pop("delay2", both)}
    return {"capacity_mbps" if key == "bw" else key: value for key, value in given.items()}


def read_p4utils(document: dict[str, Any], name: str) -> Topology:
    """Read p4-utils' p4app.json, and assign the ports and addresses that it leaves out."""
    draft, topology = Draft(name), document["topology"]
    hosts, switches, routers = (
        by_name(topology.get(key) or {}, f"'{key}'") for key in ("hosts", "switches", "routers")
    )
    for host, settings in hosts.items():
        fields = Fields(settings)
        with located(host):
            draft.hosts[host] = addresses(fields.take("ip"), fields.take("mac"))
        draft.ignore("keys of hosts", fields.left())
    device_ids = _add_switches(switches, document, draft)
    for router, settings in routers.items():
        draft.add_switch(router)
        draft.ignore("keys of routers", settings)
    _note_routers(list(routers), draft)

    default = {new: topology[old] for old, new in _EARLY_DEFAULTS.items() if old in topology}
    default |= as_mapping(topology.get("default") or {}, "'default'")
    found = []
    for where, ends, rest in listed_links(topology.get("links") or []):
        with located(where):
            given = default | as_mapping(rest[0] if rest else {}, "a link's third item")
            attributes = _link_attributes(given, ends, hosts, draft)
            # Mininet takes no port number from an interface's name.
            a, b = (as_description(attributes.pop(f"intfName{side}", None)) for side in "12")
            cable = draft.reader.from_attributes(attributes, *ends)
            found.append((where, replace(cable, a_interface=a, b_interface=b)))
    # Until 2021, p4-utils numbered ports in the file's order, and called p4_src "program".
    early = "program" in document and "p4_src" not in document
    to_cpu = [Cable(x, _CPU_BRIDGE) for x, own in switches.items() if own.get("cpu_port") is True]
    numbered = _with_ports([cable for _, cable in found] + to_cpu, by_name=not early)
    strategy = topology.get("assignment_strategy")
    for (where, _), cable in zip(found, numbered):
        draft.add_cable(where, cable)
        for host, switch in ((cable.a, cable.b), (cable.b, cable.a)):
            if host in hosts and (assigned := _assigned(strategy, host, device_ids.get(switch))):
                draft.facing[host, switch] = assigned
    if strategy not in ("l2", "l3", "mixed", "manual", None):
        draft.ignore("keys", ["assignment_strategy"])
    draft.ignore("keys", (key for key in document if key not in ("topology", "switch_node")))
    draft.ignore("keys", (key for key in topology if key not in (*_KNOWN, *_EARLY_DEFAULTS)))
    return draft.build()


def _natural(name: str) -> list[int | str]:
    """Return the key for Mininet's natural order of names, in which s2 comes before s10."""
    return [int(x) if at % 2 else x for at, x in enumerate(re.split(r"(\d+)", name))]


def _free(first: int, taken: Iterable[object]) -> Iterator[int]:
    used = set(taken)
    return (number for number in itertools.count(first) if number not in used)


def _add_switches(
    switches: dict[str, dict[str, Any]], document: dict[str, Any], draft: Draft
) -> dict[str, int]:
    """Add the switches to the draft, and return their device ids by name."""

    def supply(key: str, first: int) -> Iterator[int]:
        return _free(first, (as_integer(x[key], key) for x in switches.values() if x.get(key)))

    device_ids, grpc_ports = supply("device_id", 1), supply("grpc_port", _FIRST_GRPC_PORT)
    complete = {}
    for switch in sorted(switches, key=_natural):
        complete[switch] = own = {k: x for k, x in switches[switch].items() if x is not None}
        own.pop("cpu_port", None)
        if "device_id" not in own:
            own["device_id"] = next(device_ids)
        kind = own.pop("switch_node", document.get("switch_node"))
        runs_grpc = isinstance(kind, dict) and kind.get("object_name") == "P4RuntimeSwitch"
        if runs_grpc and "grpc_port" not in own:
            own["grpc_port"] = next(grpc_ports)
    found = {}
    for switch in switches:
        fields = Fields(complete[switch])
        with located(switch):
            address, found[switch] = control_address(fields)
        draft.add_switch(switch, Switch(switch, address=address, device_id=found[switch]))
        draft.ignore("keys of switches", draft.note_cli_files(switch, fields.left()))
    return found


def _with_ports(cables: list[Cable], *, by_name: bool) -> list[Cable]:
    """Give each cable end that has no port its node's lowest free one."""
    given = defaultdict(list)
    for cable in cables:
        given[cable.a].append(cable.a_port)
        given[cable.b].append(cable.b_port)
    free = {node: _free(1, ports) for node, ports in given.items()}
    order, numbered = list(range(len(cables))), list(cables)
    if by_name:
        order.sort(key=lambda at: (_natural(cables[at].a), _natural(cables[at].b)))
    for at in order:
        cable = cables[at]
        a_port = next(free[cable.a]) if cable.a_port is None else cable.a_port
        b_port = next(free[cable.b]) if cable.b_port is None else cable.b_port
        numbered[at] = replace(cable, a_port=a_port, b_port=b_port)
    return numbered


def _assigned(strategy: object, host: str, device_id: int | None) -> Addresses | None:
    """Return the addresses that an assignment strategy of p4-utils gives to a host named hN."""
    if not (match := _NUMBERED_HOST.fullmatch(host)) or device_id is None:
        return None
    number = int(match[1])
    octets = {
        "l2": (0, *divmod(number, 256)),
        "mixed": (*divmod(device_id, 256), number),
        "l3": (device_id, number, 2),
    }.get(str(strategy))
    if octets is None or max(octets) > 255:
        return None
    ip = ipaddress.IPv4Address(bytes((10, *octets)))
    return Addresses(str(ip), f"00:00:{ip.packed.hex(':')}")
