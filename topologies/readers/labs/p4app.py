"""Reads the manifest of p4lang/p4app. Ports and addresses follow its mininet/apptopo.py."""

import re
from collections import Counter
from typing import Any

from eldm.common.errors import InputError, located, quoted
from eldm.common.values import as_mapping
from eldm.topologies.model import Topology
from eldm.topologies.readers.draft import Addresses, Draft
from eldm.topologies.readers.labs.tutorial import by_name, listed_links

_PARAMETER = re.compile(r"\$\{(\w+)\}|\$(\w+)")
_KNOWN = ("links", "hosts", "switches", "parameters")
_MAX_IN_A_BYTE = 255


def read_p4app(document: dict[str, Any], name: str) -> Topology:
    """Read the target that p4app would run, or else the first that has links."""
    draft = Draft(name)
    target = _target(document, draft)
    links = listed_links(target["links"])
    hosts, switches = (by_name(target.get(key) or {}, f"'{key}'") for key in ("hosts", "switches"))
    for node in sorted({end for _, ends, _ in links for end in ends}):
        if node in hosts or (node not in switches and node.startswith("h")):
            draft.hosts[node] = Addresses()
        elif node in switches or node.startswith("s"):
            draft.add_switch(node)
        else:
            raise InputError(f"{quoted(node)} is in neither 'hosts' nor 'switches'")
    draft.ignore("nodes that have no link", (x for x in (*hosts, *switches) if x not in draft))
    for what, nodes in (("keys of hosts", hosts), ("keys of switches", switches)):
        draft.ignore(what, (key for settings in nodes.values() for key in settings))

    # The links of the hosts come first, in the order of the hosts' names.
    order = {host: number for number, host in enumerate(draft.hosts, 1)}
    links.sort(key=lambda link: min(order.get(end, len(order) + 1) for end in link[1]))
    parameters = as_mapping(target.get("parameters") or {}, "'parameters'")
    ports: Counter[str] = Counter()
    for where, (a, b), rest in links:
        ports.update((a, b))
        for host, switch in ((a, b), (b, a)):
            if host in order and max(order[host], 100 + ports[host]) <= _MAX_IN_A_BYTE:
                draft.facing[host, switch] = Addresses(
                    f"10.0.{order[host]}.{100 + ports[host]}",
                    f"00:04:00:00:{order[host]:02x}:{ports[host]:02x}",
                )
        given = dict(zip(("delay_ms", "item 4 and later"), rest))
        given |= {"port1": ports[a], "port2": ports[b]}
        if isinstance(given.get("delay_ms"), str):
            given["delay_ms"] = _PARAMETER.sub(
                lambda x: str(parameters.get(x[1] or x[2], x[0]))[:100], given["delay_ms"][:100]
            )
        with located(where):
            draft.add_cable(where, draft.reader.from_attributes(given, a, b))
    return draft.build()


def _target(document: dict[str, Any], draft: Draft) -> dict[str, Any]:
    targets = as_mapping(document["targets"], "'targets'")
    wired = [key for key, x in targets.items() if isinstance(x, dict) and x.get("links")]
    if not wired:
        raise InputError("this is a manifest of p4app, and none of its targets lists any links")
    chosen = document.get("default-target")
    target: dict[str, Any] = targets[chosen := chosen if chosen in wired else wired[0]]
    if "topo_module" in target:
        draft.notes.append("its topo_module is not run, so what that adds to the links is missing")
    draft.ignore("targets", (key for key in targets if key != chosen))
    draft.ignore("keys", (key for key in document if key not in ("targets", "default-target")))
    draft.ignore("keys", (key for key in target if key not in _KNOWN))
    return target
