"""The topology.json of the p4lang tutorials. Its hosts become the monitors."""

import re
from typing import Any

from eldm.common.errors import InputError, located, quoted, some
from eldm.common.values import as_ipv4, as_list, as_mac, as_mapping, as_ms, as_name, as_number
from eldm.topologies.builder import UNASSIGNED, Builder
from eldm.topologies.model import End, Link, Monitor, Topology

_WITH_PORT = re.compile(r"(.+)-p(\d{1,9})")


def read_tutorial(document: dict[str, Any], name: str) -> Topology:
    """Read `hosts`, `switches`, and `links` of the form [end, end, latency, Mbit/s]."""
    builder = Builder(name)
    hosts = _by_name(document["hosts"], "'hosts'")
    for switch in _by_name(document.get("switches"), "'switches'"):
        builder.add_switch(switch)

    monitored: set[str] = set()
    spare_hosts = []
    for number, entry in enumerate(as_list(document.get("links"), "'links'"), 1):
        with located(f"link {number}"):
            if len(as_list(entry, "a link")) < 2:
                raise InputError(f"a link needs two ends, not {quoted(entry)}")
            ends = sorted(map(_end, entry[:2]), key=lambda end: end[0] not in hosts)
            (a, a_port), (b, b_port) = ends
            if a not in hosts:
                latency, bandwidth = [*entry[2:], None, None][:2]
                capacity = None if bandwidth is None else as_number(bandwidth, "the bandwidth")
                delay = None if latency is None else as_ms(latency, "the latency")
                builder.add_link(Link(a, b, a_port, b_port, capacity or None, delay))
            elif b in monitored:
                spare_hosts.append(a)
            else:
                monitored.add(b)
                builder.add_monitor(_monitor(b, b_port, as_mapping(hosts[a], a)))
    if spare_hosts:
        builder.notes.append(
            f"each switch's first host is its monitor; unused: {some(spare_hosts)}"
        )
    return builder.build()


def _by_name(value: object, what: str) -> dict[str, Any]:
    """Early tutorials list bare names, and later ones map them to settings."""
    if isinstance(value, list):
        return {as_name(item, what): {} for item in value}
    return {as_name(key, what): item for key, item in as_mapping(value, what).items()}


def _end(value: object) -> End:
    text = as_name(value, "an end")
    match = _WITH_PORT.fullmatch(text)
    return (match[1], int(match[2])) if match else (text, UNASSIGNED)


def _monitor(switch: str, port: int, host: dict[str, Any]) -> Monitor:
    return Monitor(
        switch,
        None if port == UNASSIGNED else port,
        as_ipv4(str(host["ip"]).partition("/")[0], "the host's ip") if "ip" in host else None,
        as_mac(host["mac"], "the host's mac") if "mac" in host else None,
    )
