"""Steering by SRv6: a probe carries its own path, so table entries belong to ports, not flows.

srv6_plan.py chooses the flows, and segments.py has their addresses and sizes.
"""

import ipaddress
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from eldm.common.errors import InputError, quoted
from eldm.common.traces import IoamFields
from eldm.common.values import as_integer, required
from eldm.planner.model import Flow, Plan
from eldm.planner.options import LARGEST_PROBE_BYTES, PlanOptions
from eldm.planner.routes.selection import Route, Selection
from eldm.planner.steering import segments
from eldm.planner.steering.base import RouterSteering, SteeringMethod
from eldm.planner.steering.naming import check_one_class
from eldm.planner.steering.srv6_plan import (
    SegmentList,
    encapsulate,
    namer_for,
    plan_tours,
    reach,
    size_of,
)
from eldm.planner.tables import Entry, Table, mac_value
from eldm.topologies.arcs import opposite
from eldm.topologies.model import Link, Monitor, Topology
from eldm.topologies.routers import covering_prefixes

SIDS = Table(
    "sids",
    ("destination",),
    (("end_x", ("mac",)), ("refuse", ())),
    b"eldm",
    beside=(Table("trusted_ports", ("in_port",), (("admit", ()),), b"eldm"),),
    conflict="hold its SIDs; delete them, or choose other --sids",
)
"""The tables of core/srv6.p4. `admit` lets probes in by a port, `end_x` sends them out by the port
of a SID, and `refuse` drops those for any other SID."""

_MIN_MTU, _MIN_SEGMENTS = 256, 4
"""Just enough for a tour of one link: two hops, the monitor's port, and the monitor."""
_LOCAL_MAC = 0x02 << 40


class _OnRouters(RouterSteering):
    """SRv6 through routers. `RouterSteering` documents the members."""

    segment, allow_flag = "SID", "--allow"
    router_advice = (
        "SRv6 is likely off there: set net.ipv6.conf.all.seg6_enabled and "
        "net.ipv6.conf.all.forwarding to 1, and the first for each interface too"
    )
    link_advice = "net.ipv6.conf.*.seg6_enabled is 1 on {routers}"

    def segments(self, network: Topology) -> Sequence[str | None]:
        return network.sids

    def is_allowed(self, segment: str | int, allowed: Sequence[str]) -> bool:
        address = ipaddress.ip_address(segment)
        return any(address in _prefix(x) for x in allowed if "/" in x)

    def needed_allowance(self, network: Topology) -> str:
        return ",".join(covering_prefixes(network))

    def arcs_named(self, network: Topology, flow: Flow) -> list[int]:
        return [*flow.arcs(network.graph), segments.next_hop_arc(network, flow.path, flow.ports)]


_prefix = lru_cache(maxsize=1024)(ipaddress.ip_network)


class Srv6Steering(SteeringMethod):
    """Steers probes by their segment list. `SteeringMethod` documents the members."""

    table = SIDS
    encapsulation = SegmentList
    own_options = ("max_segments", "mtu", "sids")
    has_entries_per_flow = False
    uses_ioam = True
    label = SegmentList.name
    hop_limit_flags = "--max-segments or --mtu"
    on_routers = _OnRouters()

    def adapt(self, network: Topology) -> Topology:
        if network.is_of_routers and not any(network.sids):
            raise InputError("--steering srv6 needs links with a `sid`, and these have only labels")
        for monitor in network.monitors if network.is_of_routers else ():
            if ":" not in (monitor.address or ":"):
                raise InputError(f"for SRv6, the monitor at {monitor.switch} needs an IPv6 address")
        return network

    def check_options(self, options: PlanOptions) -> None:
        as_integer(options.max_segments, "--max-segments", _MIN_SEGMENTS, segments.MAX_SEGMENTS)
        as_integer(options.mtu, "--mtu", _MIN_MTU, LARGEST_PROBE_BYTES)
        segments.as_sid_prefix(options.sids, "--sids")
        check_one_class(options)
        if options.probe_bytes > options.mtu:
            raise InputError(f"--probe-bytes is above the --mtu of {options.mtu:,}")

    def max_hops(self, options: PlanOptions, network: Topology) -> int:
        return reach(options, network, local=True)[IoamFields.NONE]

    def make_plan(
        self, network: Topology, selection: Selection, options: PlanOptions, previous: Plan | None
    ) -> Plan:
        return _with_entries_counted(plan_tours(network, selection, options, previous))

    def plan_loops(self, network: Topology, selection: Selection, options: PlanOptions) -> Plan:
        return _with_entries_counted(plan_tours(network, selection, options, None, stamped=False))

    def add_flows(
        self, plan: Plan, routes: Sequence[Route], options: PlanOptions, previous: Plan | None
    ) -> Plan:
        max_hops = self.max_hops(options, plan.topology)
        namer, local_from = namer_for(plan.topology, options, previous, plan.all_flows)
        flows = namer.flows(route for route in routes if len(route.arcs) <= max_hops)
        added = (flow for flow in flows if size_of(flow) <= plan.probe_bytes)
        plan = replace(plan, flows=(*plan.flows, *added), local_csids_from=local_from)
        return _with_entries_counted(plan)

    def keep_idle(self, plan: Plan, links: Sequence[Link], monitors: Sequence[Monitor]) -> Plan:
        used = {end for link in (*plan.topology.links, *links) for end in link.ends}
        used |= {(host.switch, host.port or 0) for host in plan.topology.monitors}
        by_end = {(host.switch, host.port or 0): host for host in monitors if host.mac}
        away = tuple(host for end, host in by_end.items() if end not in used)
        return _with_entries_counted(replace(plan, idle_links=tuple(links), idle_monitors=away))

    def entries(self, plan: Plan) -> dict[str, list[Entry]]:
        block = ipaddress.IPv6Network(plan.sids)
        refuse = Entry(((int(block.network_address), block.prefixlen),), "refuse", ())
        entries = {name: [refuse] for name in _programmed_switches(plan)}
        for switch, port, mac in _ports(plan):
            if port >> 9:
                raise InputError(f"{switch} uses port {port}, and a SID's port has 9 bits")
            sid = int.from_bytes(segments.sid(plan.sids, switch, port), "big")
            own = entries.setdefault(switch, [])
            own.append(Entry((port,), "admit", (), port=port))
            own.append(Entry(((sid, 128),), "end_x", (mac,), port=port))
        return entries

    def flows_needing(self, plan: Plan, entries: Mapping[str, Iterable[Entry]]) -> set[str]:
        ends = {(switch, entry.port) for switch, own in entries.items() for entry in own}
        return {flow.id for flow in plan.all_flows if ends and not ends.isdisjoint(plan.ends(flow))}

    def entries_along(self, plan: Plan, flow: Flow) -> list[tuple[str, Entry]]:
        own = self.entries(plan).items()
        sids = {(at, x.port): x for at, entries in own for x in entries if x.action == "end_x"}
        exits = zip(flow.path, (*flow.ports, plan.topology.monitor_at[flow.path[0]].port))
        return [(end[0], sids[end]) for end in exits if end in sids]

    def describe_entry(self, entry: Entry) -> str:
        if isinstance(match := entry.key[0], int):
            return f"from port {match}: {entry.action}"
        port = f" to port {match[0] & 0xFFFF}" if entry.action == "end_x" else ""
        return f"for {ipaddress.IPv6Network(match)}: {entry.action}{port}"

    def probe_bytes(self, plan: Plan, options: PlanOptions) -> int:
        return plan.probe_bytes

    def sample_destination(self, options: PlanOptions) -> str:
        return options.sids.split("/")[0]

    def write_fields(self, plan: Plan) -> dict[str, Any]:
        local = {"local_csids_from": plan.local_csids_from} if plan.local_csids_from else {}
        return {"sids": plan.sids, **local}

    def read_fields(self, plan: Plan, document: dict[str, Any]) -> Plan:
        sids = segments.as_sid_prefix(required(document, "sids"), "'sids'")
        local_from = as_integer(document.get("local_csids_from", 0), "'local_csids_from'")
        return replace(
            plan, topology=self.adapt(plan.topology), sids=sids, local_csids_from=local_from
        )

    def read_flow(self, plan: Plan, flow: Flow, fields: dict[str, Any]) -> Flow:
        kinds, name = {kind.name.lower(): kind for kind in IoamFields}, fields.get("stamps", "none")
        if not isinstance(name, str) or name not in kinds:
            raise InputError(f"'stamps' is one of {', '.join(kinds)}, not {quoted(name)}")
        own, size = segments.host_address(plan.sids, flow.source), plan.probe_bytes
        if flow.turn is not None or flow.destination != str(own):
            raise InputError(f"it must end at its own monitor, {own}")
        network, local_from = plan.topology, plan.local_csids_from
        if network.is_of_routers and not all(network.sids[x] for x in flow.arcs(network.graph)):
            raise InputError("it crosses a link that has no SID")
        flow = encapsulate(plan.sids, network, replace(flow, stamps=kinds[name]), local_from)
        most = segments.max_hops_for(flow.stamps, LARGEST_PROBE_BYTES, segments.MAX_SEGMENTS)
        if len(flow.ports) > most or size_of(flow) > size:
            most = segments.max_hops_for(flow.stamps, size, segments.MAX_SEGMENTS)
            raise InputError(f"such a probe of {size:,} bytes has room for only {most} hops")
        way_back: list[int] = []
        for arc in flow.arcs(plan.topology.graph) if kinds[name] else ():
            way_back = way_back[:-1] if way_back[-1:] == [arc] else [*way_back, opposite(arc)]
        if way_back:
            raise InputError("a tour must come back over each link that it went out by")
        return flow


METHOD = Srv6Steering()


def _programmed_switches(plan: Plan) -> list[str]:
    """Return the switches that get entries. Routers forward by their own tables, and get none."""
    return [] if plan.topology.is_of_routers else plan.topology.graph.names


def _ports(plan: Plan) -> Iterator[tuple[str, int, int]]:
    """Yield each switch and port that needs a SID, with the MAC address of its far end."""
    if not _programmed_switches(plan):
        return
    for link in (*plan.topology.links, *plan.idle_links):
        for (switch, port), far in (link.ends, link.ends[::-1]):
            # A switch's port has no address. One is made up, in case a bridge is on the link.
            yield switch, port, _LOCAL_MAC | zlib.crc32(repr(far).encode())
    for monitor in (*plan.topology.monitors, *plan.idle_monitors):
        yield monitor.switch, monitor.port or 0, mac_value(str(monitor.mac))


def _with_entries_counted(plan: Plan) -> Plan:
    """Return the plan with its summary counting one entry for each switch and two for each port."""
    rules = Counter([*_programmed_switches(plan), *2 * [switch for switch, _, _ in _ports(plan)]])
    by_switch = {name: rules[name] for name in plan.topology.graph.names}
    summary = replace(plan.summary, rules=rules.total(), rules_per_switch=by_switch)
    return replace(plan, summary=summary)
