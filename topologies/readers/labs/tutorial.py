"""The topology.json of the p4lang tutorials."""

import re
from dataclasses import replace
from typing import Any

from eldm.common.errors import InputError, located, quoted
from eldm.common.values import as_integer, as_list, as_mapping, as_name
from eldm.topologies.builder import check_size
from eldm.topologies.model import Topology
from eldm.topologies.project import Host, Project
from eldm.topologies.readers.draft import Addresses, Draft, addresses
from eldm.topologies.readers.graphs import Fields

_WITH_PORT = re.compile(r"(.+)-p(\d{1,9})")
_MININETS_PREFIX_LENGTH = 8


def read_tutorial(document: dict[str, Any], name: str) -> Topology:
    """Read `hosts`, `switches`, and `links` of the form [end, end, latency, Mbit/s]."""
    draft, hosts = Draft(name), {}
    draft.spare_hosts_are = "unused outside the lab"
    for host, settings in by_name(document["hosts"], "'hosts'").items():
        fields = Fields(settings)
        with located(host):
            hosts[host] = _host(host, fields)
        draft.hosts[host] = Addresses(hosts[host].address, hosts[host].mac)
        draft.ignore("keys of hosts", fields.left())
    files: dict[str, dict[str, str]] = {"runtime_json": {}, "program": {}}
    for switch, settings in by_name(document.get("switches"), "'switches'").items():
        draft.add_switch(switch)
        for key, own in files.items():
            own |= {switch: str(settings[key])} if settings.get(key) else {}
        others = (key for key in settings if key not in files)
        draft.ignore("keys of switches", draft.note_cli_files(switch, others))

    attached: dict[str, Host] = {}
    for where, ends, rest in listed_links(document.get("links")):
        with located(where):
            (a, a_port), (b, b_port) = map(_end, ends)
            given = dict(zip(("delay_ms", "capacity_mbps", "item 5 and later"), rest))
            cable = draft.reader.from_attributes({"port1": a_port, "port2": b_port, **given}, a, b)
        draft.add_cable(where, cable)
        for host, switch, port in ((a, b, b_port), (b, a, a_port)):
            if host in attached:
                draft.ignore("further links of hosts", [host])
            elif host in hosts and switch not in hosts:
                attached[host] = replace(hosts[host], switch=switch, port=port)
    draft.ignore("keys", (key for key in document if key not in ("hosts", "switches", "links")))
    for_the_lab = [key for key, own in files.items() if own]
    for_the_lab += ["commands"] * any(host.commands for host in hosts.values())
    note = f"only a lab with --pipeline uses these keys: {', '.join(map(quoted, for_the_lab))}"
    project = Project(
        hosts=tuple(attached.values()),
        runtime_files=files["runtime_json"],
        programs=files["program"],
    )
    topology = draft.build()
    return replace(topology, project=project, notes=(*topology.notes, *[note] * bool(for_the_lab)))


def _host(name: str, fields: Fields) -> Host:
    """Read a host's addresses and commands. Its switch and port come from the links."""
    ip, mac = addresses(given := fields.take("ip"), fields.take("mac"))
    length = str(given).partition("/")[2] or _MININETS_PREFIX_LENGTH
    prefix_length = as_integer(length, "the prefix length of the host's ip", 0, 32) if ip else None
    listed = fields.take("commands") or []
    commands = map(str, listed if isinstance(listed, list) else [listed])
    return Host(name, "", None, ip, mac, prefix_length, tuple(commands))


def by_name(value: object, what: str) -> dict[str, dict[str, Any]]:
    """Return each node's settings by name, from a mapping or from a list of bare names."""
    if isinstance(value, list):
        return {as_name(item, what): {} for item in value}
    return {
        as_name(key, what): as_mapping(item or {}, quoted(key))
        for key, item in as_mapping(value, what).items()
    }


def listed_links(value: object) -> list[tuple[str, tuple[str, str], list[Any]]]:
    """Split links that are written as lists into their location, their two ends, and the rest."""
    check_size(0, len(entries := as_list(value, "'links'")))
    found = []
    for number, entry in enumerate(entries, 1):
        with located(where := f"link {number}"):
            if len(as_list(entry, "a link")) < 2:
                raise InputError(f"a link needs two ends, not {quoted(entry)}")
            found.append(
                (where, (as_name(entry[0], "an end"), as_name(entry[1], "an end")), entry[2:])
            )
    return found


def _end(text: str) -> tuple[str, int | None]:
    match = _WITH_PORT.fullmatch(text)
    return (match[1], int(match[2])) if match else (text, None)
