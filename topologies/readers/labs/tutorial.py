"""The topology.json of the p4lang tutorials."""

import re
from typing import Any

from eldm.common.errors import InputError, located, quoted
from eldm.common.values import as_list, as_mapping, as_name
from eldm.topologies.builder import check_size
from eldm.topologies.model import Topology
from eldm.topologies.readers.draft import Draft, addresses
from eldm.topologies.readers.graphs import Fields

_WITH_PORT = re.compile(r"(.+)-p(\d{1,9})")


def read_tutorial(document: dict[str, Any], name: str) -> Topology:
    """Read `hosts`, `switches`, and `links` of the form [end, end, latency, Mbit/s]."""
    draft = Draft(name)
    for host, settings in by_name(document["hosts"], "'hosts'").items():
        fields = Fields(settings)
        with located(host):
            draft.hosts[host] = addresses(fields.take("ip"), fields.take("mac"))
        draft.ignore("keys of hosts", fields.left())
    for switch, settings in by_name(document.get("switches"), "'switches'").items():
        draft.add_switch(switch)
        draft.ignore("keys of switches", settings)
    for where, ends, rest in listed_links(document.get("links")):
        with located(where):
            (a, a_port), (b, b_port) = map(_end, ends)
            given = dict(zip(("delay_ms", "capacity_mbps", "item 5 and later"), rest))
            cable = draft.reader.from_attributes({"port1": a_port, "port2": b_port, **given}, a, b)
        draft.add_cable(where, cable)
    draft.ignore("keys", (key for key in document if key not in ("hosts", "switches", "links")))
    return draft.build()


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
