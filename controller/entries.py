"""Table entries as plain values, and the entries that a plan needs."""

import ipaddress
from collections import defaultdict
from dataclasses import dataclass, field
from functools import lru_cache

from eldm.common.errors import InputError
from eldm.planner.model import MAX_HOPS, Plan
from eldm.planner.rules import Rule, rules_for

Match = int | tuple[int, int]
"""An exact value, or a prefix and its length."""


@dataclass(frozen=True)
class Table:
    """A table that we write, by P4 names, and the mark in the metadata of the entries we own."""

    name: str
    keys: tuple[str, ...]
    actions: tuple[tuple[str, tuple[str, ...]], ...]
    mark: bytes


PROBES = Table(
    "probes",
    ("in_port", "source", "destination", "tos"),
    (("forward", ("port",)), ("deliver", ("port", "mac")), ("reflect", ("port",))),
    b"eldm",
)


@dataclass(frozen=True)
class Entry:
    """Two entries are equal if they match and act alike."""

    key: tuple[Match, ...]
    action: str
    arguments: tuple[int, ...]
    flow: str | None = field(default=None, compare=False)
    owned: bool = field(default=True, compare=False)
    packets: int | None = field(default=None, compare=False)


def describe_probe_entry(entry: Entry) -> str:
    """A steering entry in one line."""
    in_port, source, destination, tos = entry.key
    addresses = " > ".join(str(ipaddress.IPv4Address(end)) for end in (source, destination))
    port = f" to port {entry.arguments[0]}" if entry.arguments else ""
    return f"from port {in_port}, {addresses}, ToS {tos}: {entry.action}{port}"


@lru_cache(maxsize=4096)
def address_value(address: str) -> int:
    """An IPv4 address as a number."""
    return int(ipaddress.IPv4Address(address))


def mac_value(mac: str) -> int:
    """An Ethernet address as a number."""
    return int(mac.replace(":", ""), 16)


def plan_entries(plan: Plan) -> dict[str, list[Entry]]:
    """The steering entries of each switch."""
    if (longest := max((len(flow.ports) for flow in plan.flows), default=0)) > MAX_HOPS:
        raise InputError(
            f"a flow of {longest} hops would outlive its TTL; plan with --max-length {MAX_HOPS}"
        )
    entries = defaultdict(list)
    for rule in rules_for(plan.topology, plan.flows):
        entries[rule.switch].append(_entry(rule))
    return dict(entries)


def _entry(rule: Rule) -> Entry:
    key = (rule.in_port, address_value(rule.source), address_value(rule.destination), rule.tos)
    arguments = (rule.out_port, mac_value(rule.mac)) if rule.mac else (rule.out_port,)
    return Entry(key, rule.action, arguments, rule.flow)
