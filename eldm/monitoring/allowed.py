"""Keeps a plan for routers to the links that the steering method and the agents can probe.

An agent refuses a whole schedule that has one forbidden SID or label. So a link whose segment is
mistyped must be left out of the plan, or no link would be measured.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from eldm.common.errors import EldmError, some
from eldm.monitoring.liveness.inventory import Scope
from eldm.monitoring.planning import plan_for
from eldm.planner.model import Plan
from eldm.planner.options import PlanOptions
from eldm.planner.planning import links_without_segments, with_all_links
from eldm.planner.steering.base import RouterSteering
from eldm.topologies.arcs import link_of
from eldm.topologies.model import Link, Topology


def plan_allowed(
    scope: Scope, options: PlanOptions, previous: Plan | None
) -> tuple[Plan, str | None]:
    """Plan without the links and monitors that the agents would refuse, and say which they are."""
    if (steering := options.method.on_routers) is None:
        return plan_for(scope, options, previous), None
    lacking = links_without_segments(_with_suspended(scope), options)
    scope, problems = _without_barred_monitors(_without(scope, lacking), steering)
    barred: dict[Link, str] = {}

    def problem() -> str | None:
        advice = f"correct the {steering.segment}, or the agent's {steering.allow_flag}"
        return f"{some(x)}; {advice}" if (x := [*problems, *barred.values()]) else None

    while True:
        try:
            plan = plan_for(_without(scope, barred), options, previous)
        except EldmError as error:
            raise EldmError(problem() or str(error)) from None
        # Agents may have different limits, so only a plan shows which of them a link matters to.
        if not (more := dict(_refused_links(plan, scope, steering))):
            break
        barred |= more
    if left_out := lacking | barred:
        whole = replace(plan.topology, links=(*plan.topology.links, *left_out))
        plan = with_all_links(plan, whole, left_out)
    return plan, problem()


def _with_suspended(scope: Scope) -> Topology:
    return replace(scope.network, links=(*scope.network.links, *scope.suspended_links))


def refusals(
    network: Topology, steering: RouterSteering, allowed: Sequence[str], arcs: Iterable[int]
) -> Iterator[tuple[int, str]]:
    """Yield those of these arcs whose segments an agent may not send, each with the segment.

    An agent that does not say what it is `allowed` is taken to refuse nothing.
    """
    segments = steering.segments(network)
    for arc in arcs if allowed else ():
        if (own := segments[arc]) and not steering.is_allowed(own, allowed):
            yield arc, f"{own}, the {steering.segment} of {network.graph.label(arc)}"


def _reasons(
    scope: Scope, network: Topology, steering: RouterSteering, monitor: str, arcs: Iterable[int]
) -> dict[int, str]:
    refused = refusals(network, steering, scope.allowed.get(monitor, ()), arcs)
    return {arc: f"the agent at {monitor} may not probe {what}" for arc, what in refused}


def _without_barred_monitors(scope: Scope, steering: RouterSteering) -> tuple[Scope, list[str]]:
    """Remove the monitors that may probe no link out of their own router, and give the reasons."""
    network = _with_suspended(scope)
    graph, reasons = network.graph, {}
    for monitor in (*network.monitors, *scope.suspended_monitors):
        leaving = graph.leaving[graph.index[monitor.switch]]
        refused = _reasons(scope, network, steering, monitor.switch, leaving)
        if leaving and len(refused) == len(leaving):
            reasons[monitor] = refused[leaving[0]]
    working, suspended = (
        tuple(x for x in monitors if x not in reasons)
        for monitors in (network.monitors, scope.suspended_monitors)
    )
    network = replace(scope.network, monitors=working)
    return replace(scope, network=network, suspended_monitors=suspended), [*reasons.values()]


def _refused_links(
    plan: Plan, scope: Scope, steering: RouterSteering
) -> Iterator[tuple[Link, str]]:
    """Yield each link that the plan asks some agent to probe against what it is allowed."""
    network = plan.topology
    used: dict[str, set[int]] = {name: set() for name in network.monitor_at}
    for flow in (flow for flow in plan.all_flows if scope.allowed.get(flow.path[0])):
        used[flow.path[0]].update(steering.arcs_named(network, flow))
    for monitor, arcs in used.items():
        for arc, reason in _reasons(scope, network, steering, monitor, sorted(arcs)).items():
            yield network.links[link_of(arc)], reason


def _without(scope: Scope, barred: dict[Link, str]) -> Scope:
    if not barred:
        return scope
    working, suspended = (
        tuple(link for link in links if link not in barred)
        for links in (scope.network.links, scope.suspended_links)
    )
    return replace(scope, network=replace(scope.network, links=working), suspended_links=suspended)
