"""Table entries as plain values, and the entries that a plan needs."""

import ipaddress
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from eldm.common.errors import InputError
from eldm.planner.model import MAX_HOPS, Plan
from eldm.planner.options import Steering
from eldm.planner.rules import Rule, SidRule, rules_for, sid_rules
from eldm.planner.steering.segments import sid

Match = int | tuple[int, int]
"""An exact value, or a prefix and its length."""


@dataclass(frozen=True)
class Table:
    """A table that we write, by P4 names, and the mark in the metadata of the entries we own."""

    name: str
    keys: tuple[str, ...]
    actions: tuple[tuple[str, tuple[str, ...]], ...]
    mark: bytes
    beside: tuple["Table", ...] = ()
    """Tables that are kept together with it. An entry's action says which it belongs in."""


PROBES = Table(
    "probes",
    ("in_port", "source", "destination", "tos"),
    (("forward", ("port",)), ("deliver", ("port", "mac")), ("reflect", ("port",))),
    b"eldm",
)
TRUSTED_PORTS = Table("trusted_ports", ("in_port",), (("admit", ()),), b"eldm")
SIDS = Table(
    "sids", ("destination",), (("end_x", ("mac",)), ("refuse", ())), b"eldm", (TRUSTED_PORTS,)
)
TABLES = {Steering.TOS: PROBES, Steering.SRV6: SIDS}

_LOCAL_MAC = 0x02 << 40


@dataclass(frozen=True)
class Entry:
    """Two entries are equal if they match and act alike."""

    key: tuple[Match, ...]
    action: str
    arguments: tuple[int, ...]
    flow: str | None = field(default=None, compare=False)
    owned: bool = field(default=True, compare=False)
    packets: int | None = field(default=None, compare=False)
    port: int | None = field(default=None, compare=False)
    """Whose entry it is, where it is a port's and not a flow's."""


def describe_probe_entry(entry: Entry) -> str:
    """A steering entry in one line."""
    if len(entry.key) == 1:
        if isinstance(match := entry.key[0], int):
            return f"from port {match}: {entry.action}"
        port = f" to port {match[0] & 0xFFFF}" if entry.action == "end_x" else ""
        return f"for {ipaddress.IPv6Network(match)}: {entry.action}{port}"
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
    if plan.steering == Steering.SRV6:
        for sid_rule in sid_rules(plan):
            entries[sid_rule.switch].append(_sid_entry(sid_rule, plan.sids))
    else:
        for rule in rules_for(plan.topology, plan.flows):
            entries[rule.switch].append(_entry(rule))
    return dict(entries)


def flows_that_need(plan: Plan, entries: Mapping[str, Iterable[Entry]]) -> set[str]:
    """The ids of the flows that cannot do without one of these entries, which are by switch."""
    if plan.steering == Steering.TOS:
        return {str(entry.flow) for own in entries.values() for entry in own}
    ends = {(switch, entry.port) for switch, own in entries.items() for entry in own}
    return {flow.id for flow in plan.all_flows if ends and not ends.isdisjoint(plan.ends(flow))}


def _sid_entry(rule: SidRule, prefix: str) -> Entry:
    if rule.action == "refuse":
        block = ipaddress.IPv6Network(prefix)
        return Entry(((int(block.network_address), block.prefixlen),), rule.action, ())
    if rule.port >> 9:
        raise InputError(f"{rule.switch} uses port {rule.port}, and a SID's port has 9 bits")
    if rule.action == "admit":
        return Entry((rule.port,), rule.action, (), port=rule.port)
    # A switch's port has no address. This one is made up for it, in case a bridge is on the link.
    mac = mac_value(rule.mac) if rule.mac else _LOCAL_MAC | zlib.crc32(repr(rule.far).encode())
    key = ((int.from_bytes(sid(prefix, rule.switch, rule.port), "big"), 128),)
    return Entry(key, rule.action, (mac,), port=rule.port)


def _entry(rule: Rule) -> Entry:
    key = (rule.in_port, address_value(rule.source), address_value(rule.destination), rule.tos)
    arguments = (rule.out_port, mac_value(rule.mac)) if rule.mac else (rule.out_port,)
    return Entry(key, rule.action, arguments, rule.flow)
