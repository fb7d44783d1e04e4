"""Plans for a real network, in which some links, switches and monitors may have failed."""

from dataclasses import replace

from eldm.common.errors import EldmError, InputError, some
from eldm.monitoring.liveness.inventory import Scope
from eldm.planner.model import Plan
from eldm.planner.options import PlanOptions
from eldm.planner.planning import make_plan
from eldm.planner.recovery import add_recovery_flows
from eldm.topologies.model import Link, Topology


def unlisted_links(plan: Plan, network: Topology) -> tuple[Link, ...]:
    """Return the plan's links whose ports the network file does not mention."""
    listed = network.graph.arc_from.keys()
    return tuple(link for link in plan.topology.links if listed.isdisjoint(link.ends))


def plan_for(scope: Scope, options: PlanOptions, previous: Plan | None) -> Plan:
    """Plan for the part of the network that works, and add recovery flows for the rest."""
    network = scope.network

    def wanted(name: str) -> bool:
        return not options.monitors or name in options.monitors

    # In the switches' order, so that `install` and `monitor` come to the same plan.
    monitors = tuple(n for n in network.graph.names if n in network.monitor_at and wanted(n))
    targets = tuple(pair for pair in options.targets if _is_linked(network, *pair))
    if not monitors:
        if network.monitors:
            there = some(list(network.monitor_at))
            raise EldmError(
                f"none of the --monitors is attached and answering; there is one at {there}"
            )
        cause = (
            "is attached and answering" if network.agents else "is known: the file has no `agents`"
        )
        raise EldmError(f"no monitor {cause}")
    if not network.links or (options.targets and not targets):
        raise EldmError("no link to measure is up")
    plan = make_plan(
        network, replace(options, monitors=monitors, targets=targets), previous=previous
    )
    suspended = [monitor for monitor in scope.suspended_monitors if wanted(monitor.switch)]
    plan = add_recovery_flows(plan, scope.suspended_links, suspended, options, previous)
    plan = _in_order(plan, previous.topology) if previous else plan
    idle = [monitor for monitor in scope.idle_monitors if wanted(monitor.switch)]
    return plan.method.keep_idle(plan, scope.idle_links, idle)


def _in_order(plan: Plan, earlier: Topology) -> Plan:
    """Keep the order of the links when one fails, so that the baseline's matrices stay valid."""
    links = plan.topology.links
    if links == earlier.links or set(links) != set(earlier.links):
        return plan
    position = {link.ends: at for at, link in enumerate(earlier.links)}
    missing = (replace(x, link=position[links[x.link].ends]) for x in plan.unidentified)
    topology = replace(plan.topology, links=earlier.links)
    return replace(plan, topology=topology, unidentified=tuple(missing))


def _is_linked(network: Topology, source: str, target: str) -> bool:
    try:
        return bool(network.graph.find_arcs(source, target))
    except InputError:
        return False
