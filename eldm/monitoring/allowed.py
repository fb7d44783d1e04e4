"""Keeps a plan for routers within the prefixes that each agent may probe, by its --allow.

An agent refuses a whole schedule that has one forbidden address. So a link whose SID is mistyped
must be left out of the plan, or no link would be measured.
"""

import ipaddress
from collections.abc import Iterable, Iterator
from dataclasses import replace

from eldm.common.errors import EldmError, some
from eldm.monitoring.liveness.inventory import Scope
from eldm.monitoring.planning import plan_for
from eldm.planner.model import Plan, Unmeasured
from eldm.planner.options import PlanOptions
from eldm.planner.steering.srv6_plan import SegmentList
from eldm.topologies.arcs import link_of
from eldm.topologies.model import Link, Topology


def plan_allowed(
    scope: Scope, options: PlanOptions, previous: Plan | None
) -> tuple[Plan, str | None]:
    """Plan without the links and monitors that the agents would refuse, and say which they are."""
    if not any(scope.allowed.values()):
        return plan_for(scope, options, previous), None
    scope, problems = _without_barred_monitors(scope)
    barred: dict[Link, str] = {}
    while True:
        try:
            plan = plan_for(_without(scope, barred), options, previous)
        except EldmError as error:
            raise EldmError(_problem([*problems, *barred.values()]) or str(error)) from None
        # Agents may have different prefixes, so only a plan shows which of them a link matters to.
        if not (more := dict(_refused_links(plan, scope))):
            return _with_unmeasured(plan, barred), _problem([*problems, *barred.values()])
        barred |= more


def _refusals(
    scope: Scope, network: Topology, monitor: str, arcs: Iterable[int]
) -> Iterator[tuple[int, str]]:
    """Yield those of these arcs whose SIDs a monitor's agent may not probe, each with a reason."""
    if prefixes := [ipaddress.ip_network(x) for x in scope.allowed.get(monitor, ())]:
        for arc in arcs:
            if not any(ipaddress.ip_address(str(network.sids[arc])) in x for x in prefixes):
                what = f"{network.sids[arc]}, the SID of {network.graph.label(arc)}"
                yield arc, f"the agent at {monitor} may not probe {what}"


def _without_barred_monitors(scope: Scope) -> tuple[Scope, list[str]]:
    """Remove the monitors that may probe no link out of their own router, and give the reasons."""
    network = replace(scope.network, links=(*scope.network.links, *scope.suspended_links))
    graph, reasons = network.graph, {}
    for monitor in (*network.monitors, *scope.suspended_monitors):
        leaving = graph.leaving[graph.index[monitor.switch]]
        refused = dict(_refusals(scope, network, monitor.switch, leaving))
        if leaving and len(refused) == len(leaving):
            reasons[monitor] = refused[leaving[0]]
    working, suspended = (
        tuple(x for x in monitors if x not in reasons)
        for monitors in (network.monitors, scope.suspended_monitors)
    )
    network = replace(scope.network, monitors=working)
    return replace(scope, network=network, suspended_monitors=suspended), [*reasons.values()]


def _refused_links(plan: Plan, scope: Scope) -> Iterator[tuple[Link, str]]:
    """Yield each link that the plan asks some agent to probe against its --allow."""
    network, graph = plan.topology, plan.topology.graph
    used: dict[str, set[int]] = {name: set() for name in network.monitor_at}
    arc_of = {ipaddress.ip_address(str(sid)).packed: arc for arc, sid in enumerate(network.sids)}
    for flow in plan.all_flows:
        used[flow.path[0]].update(flow.arcs(graph))
        if isinstance(flow.encapsulation, SegmentList):  # the host routes it by this SID
            used[flow.path[0]].add(arc_of[flow.encapsulation.via])
    for monitor, arcs in used.items():
        for arc, reason in _refusals(scope, network, monitor, sorted(arcs)):
            yield network.links[link_of(arc)], reason


def _without(scope: Scope, barred: dict[Link, str]) -> Scope:
    working, suspended = (
        tuple(link for link in links if link not in barred)
        for links in (scope.network.links, scope.suspended_links)
    )
    return replace(scope, network=replace(scope.network, links=working), suspended_links=suspended)


def _with_unmeasured(plan: Plan, barred: dict[Link, str]) -> Plan:
    """Add links to a plan that was made without them, so that reports give their reasons."""
    if not barred:
        return plan
    links = (*plan.topology.links, *barred)
    added = (Unmeasured(*x) for x in enumerate(barred.values(), len(plan.topology.links)))
    return replace(
        plan,
        topology=replace(plan.topology, links=links),
        unidentified=(*plan.unidentified, *added),
        summary=replace(plan.summary, links=len(links)),
    )


def _problem(reasons: list[str]) -> str | None:
    return f"{some(reasons)}; correct the SID, or the agent's --allow" if reasons else None
