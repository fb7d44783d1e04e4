"""Flows that keep trying what a plan has had to leave out: failed links, and silent monitors."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from eldm.planner.model import MAX_HOPS, Plan, Unmeasured
from eldm.planner.options import PlanOptions, Steering
from eldm.planner.routes.selection import Route
from eldm.planner.steering.segments import IoamFields, packet_bytes
from eldm.planner.steering.srv6 import FlowNamer, reach, with_rules_counted
from eldm.planner.steering.tos import attach_hosts, tag_routes
from eldm.topologies.model import Forest, Graph, Link, Monitor

_REASON = "it had failed when this plan was made"
_BEHIND = "it lies behind a link that has failed"


def add_recovery_flows(
    plan: Plan,
    links: Sequence[Link],
    monitors: Sequence[Monitor],
    options: PlanOptions,
    previous: Plan | None,
) -> Plan:
    """The plan, with flows that reach each of these links over its own, and calibrate each host."""
    if not links and not monitors:
        return plan
    working = plan.topology
    whole = replace(
        working, links=(*working.links, *links), monitors=(*working.monitors, *monitors)
    )
    whole = replace(whole, monitors=attach_hosts(whole, list(whole.monitor_at)))
    graph = whole.graph
    forests = [working.graph.search([graph.index[name]]) for name in working.monitor_at]
    wanted = [Route(graph.index[monitor.switch], ()) for monitor in monitors]
    for arc in range(working.graph.arc_count, graph.arc_count, 2):
        wanted += _across(graph, arc, forests)

    suspended = (Unmeasured(n, _REASON) for n in range(len(working.links), len(whole.links)))
    connected = graph.search(graph.index[name] for name in working.monitor_at).depth.keys()
    cut_off = connected - {switch for forest in forests for switch in forest.depth}
    missing = (
        replace(x, reason=_BEHIND) if graph.tail[2 * x.link] in cut_off else x
        for x in plan.unidentified
    )
    plan = replace(plan, topology=whole, unidentified=(*missing, *suspended))
    add = _add_with_segments if plan.steering == Steering.SRV6 else _add_with_rules
    plan = add(plan, wanted, options, previous)
    return replace(
        plan, summary=replace(plan.summary, links=len(whole.links), flows=len(plan.flows))
    )


def _add_with_segments(
    plan: Plan, wanted: Sequence[Route], options: PlanOptions, previous: Plan | None
) -> Plan:
    most = reach(options, plan.topology)[IoamFields.NONE]
    fitting = (
        route
        for route in wanted
        if len(route.arcs) <= most
        and packet_bytes(len(route.arcs), IoamFields.NONE) <= plan.probe_bytes
    )
    recovery = FlowNamer(plan.topology, options, previous, plan.all_flows).flows(fitting)
    return with_rules_counted(replace(plan, flows=(*plan.flows, *recovery)))


def _add_with_rules(
    plan: Plan, wanted: Sequence[Route], options: PlanOptions, previous: Plan | None
) -> Plan:
    graph = plan.topology.graph
    recovery, rules = [], Counter(plan.summary.rules_per_switch)
    for route in wanted:
        more = Counter(graph.names[switch] for switch in route.switches(graph))
        if all(rules[name] + n <= (options.table_size or math.inf) for name, n in more.items()):
            recovery.append(route)
            rules.update(more)
    routes = [Route(graph.index[f.path[0]], tuple(f.arcs(graph)), f.turn) for f in plan.flows]
    return replace(
        plan,
        flows=tag_routes(plan.topology, [*routes, *recovery], options, previous),
        summary=replace(plan.summary, rules=rules.total(), rules_per_switch=dict(rules)),
    )


def _across(graph: Graph, arc: int, forests: Sequence[Forest]) -> Iterator[Route]:
    """A loop for each direction, if a monitor reaches both ends. Else one there and back."""
    tail, head = graph.tail[arc], graph.head[arc]
    one_way = [
        [
            Route(f.root[tail], (*f.down(graph.tail[a]), a, *f.up(graph.head[a])))
            for a in (arc, arc + 1)
        ]
        for f in forests
        if tail in f.depth and head in f.depth
    ]
    both_ways = [
        [Route(f.root[end], (*f.down(end), a, a ^ 1, *f.up(end)))]
        for f in forests
        for a, end in ((arc, tail), (arc + 1, head))
        if end in f.depth
    ]
    for choices in (one_way, both_ways):
        shortest = min(choices, key=lambda routes: len(routes[0].arcs), default=[])
        if shortest and len(shortest[0].arcs) <= MAX_HOPS:
            yield from shortest
            return
