"""Recovery flows: probes that notice when a failed link or a silent monitor works again."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from eldm.planner.hosts import attach_hosts
from eldm.planner.model import MAX_HOPS, Plan, Unmeasured
from eldm.planner.options import PlanOptions
from eldm.planner.routes.basis import tree_loop
from eldm.planner.routes.selection import Route
from eldm.topologies.arcs import forward_arc, opposite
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
    """Add failed links and silent monitors back to a plan that was made without them.

    Each link gets flows that cross it and otherwise use only working links. Each monitor gets a
    calibration flow.
    """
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
    for arc in map(forward_arc, range(len(working.links), len(whole.links))):
        wanted += _across(graph, arc, forests)

    suspended = (Unmeasured(n, _REASON) for n in range(len(working.links), len(whole.links)))
    connected = graph.search(graph.index[name] for name in working.monitor_at).depth.keys()
    cut_off = connected - {switch for forest in forests for switch in forest.depth}
    missing = (
        replace(x, reason=_BEHIND) if graph.tail[forward_arc(x.link)] in cut_off else x
        for x in plan.unidentified
    )
    known_macs = plan.known_macs | {monitor.switch for monitor in monitors if monitor.mac}
    plan = replace(plan, topology=whole, unidentified=(*missing, *suspended), known_macs=known_macs)
    plan = plan.method.add_flows(plan, wanted, options, previous)
    return replace(
        plan, summary=replace(plan.summary, links=len(whole.links), flows=len(plan.flows))
    )


def _across(graph: Graph, arc: int, forests: Sequence[Forest]) -> Iterator[Route]:
    """Yield routes across a failed link, given each monitor's tree of working links.

    If one monitor reaches both ends, there is a loop for each direction. Otherwise one loop crosses
    the link and comes back over it.
    """
    tail, head = graph.tail[arc], graph.head[arc]
    reaching = (f for f in forests if tail in f.depth and head in f.depth)
    one_way = [[tree_loop(graph, f, a) for a in (arc, opposite(arc))] for f in reaching]
    both_ways = [
        [Route(f.root[end], (*f.down(end), a, opposite(a), *f.up(end)))]
        for f in forests
        for a, end in ((arc, tail), (opposite(arc), head))
        if end in f.depth
    ]
    for choices in (one_way, both_ways):
        shortest = min(choices, key=lambda routes: len(routes[0].arcs), default=[])
        if shortest and len(shortest[0].arcs) <= MAX_HOPS:
            yield from shortest
            return
