"""ELDM's own network format. It is saved as YAML, and plans embed it as JSON."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any, TypeVar

import yaml

from eldm.common import values
from eldm.common.documents import check_format
from eldm.common.errors import InputError, located
from eldm.common.tabular.units import TIME
from eldm.common.values import as_list, as_mapping, as_name, required
from eldm.p4src import HIGHEST_PORT
from eldm.topologies.builder import UNASSIGNED, Builder, check_size
from eldm.topologies.model import Link, Monitor, Switch, Topology
from eldm.topologies.routers import as_csid_block, as_label, as_sid, check_routers

FORMAT = "eldm.network/1"

_KEYS = ("format", "name", "switches", "links", "monitors", "agents", "csid_blocks")
_SWITCH_KEYS = ("name", "address", "device_id", "ports", "latitude", "longitude")
_MONITOR_KEYS = ("switch", "port", "address", "mac")
_LINK_KEYS = {
    "from": "a",
    "from_port": "a_port",
    "from_interface": "a_interface",
    "to": "b",
    "to_port": "b_port",
    "to_interface": "b_interface",
    **{key: key for key in ("capacity_mbps", "delay_ms", "reverse_delay_ms", "distance_km")},
    **{key: key for key in ("sid", "reverse_sid", "label", "reverse_label", "description")},
}
as_port = partial(values.as_integer, low=0, high=2**32 - 1)
"""P4Runtime numbers ports in 32 bits."""
_T = TypeVar("_T")


def read_native(
    document: object, name: str, *, is_partial: bool = False, is_stored: bool = False
) -> Topology:
    """Read an `eldm.network/1` document. If it lists no `switches`, its links name them.

    A document that `is_partial` leaves the rest to the IGP. Its links need no SIDs or labels, and
    its links and monitors may be at switches that it does not list. One that `is_stored` was saved
    by the service, and may have withdrawn links whose segments other links have taken over.
    """
    document = as_mapping(document, "the network")
    check_format({"format": FORMAT, **document}, FORMAT)
    as_mapping(document, "the network", _KEYS)

    listed = {key: as_list(document.get(key) or [], f"'{key}'") for key in _KEYS[2:]}
    check_size(len(listed["switches"]), len(listed["links"]))

    def entries(key: str) -> enumerate[Any]:
        return enumerate(listed[key], 1)

    builder = Builder(_optional(document, "name", as_name) or name)
    for number, entry in entries("switches"):
        with located(f"switch {number}"):
            switch = _switch(entry if isinstance(entry, dict) else {"name": entry})
            builder.add_switch(switch.name, switch)
    for number, entry in entries("links"):
        with located(f"link {number}"):
            link = read_link(as_mapping(entry, "a link", _LINK_KEYS))
            builder.add_link(link, declare=is_partial or not document.get("switches"))
    for number, entry in entries("monitors"):
        with located(f"monitor {number}"):
            monitor = _monitor(entry if isinstance(entry, dict) else {"switch": entry})
            if monitor.switch not in builder and is_partial:
                builder.add_switch(monitor.switch)
            elif not (listed["switches"] or listed["links"]):
                raise InputError(
                    "the file has no `switches` or `links`; add them, or let `eldm monitor` take "
                    "them from the IGP with --igp-command"
                )
            builder.add_monitor(monitor)
    agents = (as_name(entry, f"agent {number}") for number, entry in entries("agents"))
    builder.agents = list(dict.fromkeys(agents))
    blocks = (as_csid_block(entry, f"CSID block {n}") for n, entry in entries("csid_blocks"))
    network = replace(builder.build(), csid_blocks=tuple(dict.fromkeys(blocks)))
    if not is_partial:
        check_routers(network, is_stored=is_stored)
    return network


def read_link(fields: dict[str, Any]) -> Link:
    """Validate the fields of one link, and return the link."""
    a_port, b_port = (_optional(fields, key, as_port) for key in ("from_port", "to_port"))
    a, b = (as_name(required(fields, key), f"'{key}'") for key in ("from", "to"))

    def sid(key: str) -> str | None:
        return None if fields.get(key) is None else as_sid(fields[key], f"the {key} of {a}>{b}")

    return Link(
        a,
        b,
        UNASSIGNED if a_port is None else a_port,
        UNASSIGNED if b_port is None else b_port,
        _optional(fields, "capacity_mbps", partial(values.as_number, low=0.001)),
        _optional(fields, "delay_ms", TIME.read),
        _optional(fields, "reverse_delay_ms", TIME.read),
        _optional(fields, "distance_km", partial(values.as_number, high=1e8)),
        sid("sid"),
        sid("reverse_sid"),
        _optional(fields, "from_interface", as_name),
        _optional(fields, "to_interface", as_name),
        values.as_description(fields.get("description")),
        _optional(fields, "label", as_label),
        _optional(fields, "reverse_label", as_label),
    )


def as_host_address(value: object, what: str) -> str:
    """Validate a monitor's address: IPv4, or else IPv6 behind a router."""
    return (as_sid if ":" in str(value) else values.as_ipv4)(value, what)


def _optional(fields: dict[str, Any], key: str, check: Callable[[Any, str], _T]) -> _T | None:
    return None if fields.get(key) is None else check(fields[key], key)


def _switch(fields: dict[str, Any]) -> Switch:
    as_mapping(fields, "a switch", _SWITCH_KEYS)
    device_id = _optional(fields, "device_id", values.as_integer)
    return Switch(
        as_name(required(fields, "name"), "the name"),
        _optional(fields, "latitude", partial(values.as_number, low=-90, high=90)),
        _optional(fields, "longitude", partial(values.as_number, low=-180, high=180)),
        _optional(fields, "address", as_name),
        1 if device_id is None else device_id,
        _optional(fields, "ports", partial(values.as_integer, high=HIGHEST_PORT)),
    )


def _monitor(fields: dict[str, Any]) -> Monitor:
    as_mapping(fields, "a monitor", _MONITOR_KEYS)
    return Monitor(
        as_name(required(fields, "switch"), "the switch"),
        _optional(fields, "port", as_port),
        _optional(fields, "address", as_host_address),
        _optional(fields, "mac", values.as_mac),
    )


def _present(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}


def link_fields(link: Link) -> dict[str, Any]:
    """Convert a link to the fields that `read_link` reads."""
    return _present({key: getattr(link, field) for key, field in _LINK_KEYS.items()})


def to_document(topology: Topology) -> dict[str, Any]:
    """Convert a topology to the document that `read_native` reads."""

    def switch_fields(switch: Switch) -> dict[str, Any]:
        return _present({**vars(switch), "device_id": switch.device_id if switch.address else None})

    return {
        "format": FORMAT,
        "name": topology.name,
        "switches": [switch_fields(switch) for switch in topology.switches],
        "links": [link_fields(link) for link in topology.links],
        "monitors": [_present(asdict(monitor)) for monitor in topology.monitors],
        "agents": list(topology.agents),
        **({"csid_blocks": list(topology.csid_blocks)} if topology.csid_blocks else {}),
    }


def to_yaml(topology: Topology) -> str:
    """Convert a topology to the text of a network file."""
    return yaml.safe_dump(
        to_document(topology),
        sort_keys=False,
        default_flow_style=None,
        allow_unicode=True,
        width=1000,
    )
