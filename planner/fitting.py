"""Checks that a saved plan fits a network, so that it can be used in place of a new one."""

from dataclasses import replace

from eldm.common.errors import InputError, quoted
from eldm.planner.model import Plan, Unmeasured
from eldm.planner.options import PlanOptions
from eldm.topologies.arcs import forward_arc, link_of
from eldm.topologies.model import Topology

_ADVICE = "make the plan from this network's file"


def check_fit(plan: Plan, network: Topology) -> Plan:
    """Return the plan, unless the network contradicts it. The network may leave out its links."""
    own, graph = plan.topology.graph, network.graph
    for name in own.names:
        if name not in graph.index:
            raise InputError(f"the network has no switch {quoted(name)}; {_ADVICE}")
    if (kind := _kind(plan.topology)) != _kind(network):
        raise InputError(
            f"it is for {kind}, and the network is of {_kind(network)}; {_ADVICE}, which for a "
            "lab `eldm emulate --bare --save FOLDER` writes"
        )
    on_routers = plan.method.on_routers
    planned, listed_now = (
        on_routers.segments(x) if on_routers else x.sids for x in (plan.topology, network)
    )
    for arc, hop in enumerate(own.hops):
        other = graph.arc_from.get(hop[0])
        if other is not None and (graph.hop(other), listed_now[other]) != (hop, planned[arc]):
            what = f"{on_routers.segment}s" if on_routers else "SIDs"
            raise InputError(
                f"the network has other ports or {what} for {own.label(arc)}; {_ADVICE}"
            )
    for monitor in plan.topology.monitors:
        listed = network.monitor_at.get(monitor.switch, monitor)
        is_alike = listed.port in (None, monitor.port) and listed.address in (None, monitor.address)
        is_alike &= listed.mac in (None, monitor.mac) or monitor.switch not in plan.known_macs
        if not is_alike or (monitor.switch, monitor.port) in graph.arc_from:
            raise InputError(
                f"its monitor at {monitor.switch} has another port or address than the "
                f"network's; {_ADVICE}"
            )
    return plan


def _kind(network: Topology) -> str:
    return "routers" if any(link.has_segments for link in network.links) else "P4 switches"


def fit_plan(plan: Plan, topology: Topology) -> Plan:
    """Return the plan with all of a topology's links, in the topology's order."""
    check_fit(plan, topology := plan.method.adapt(topology))
    own, graph = plan.topology.graph, topology.graph
    reasons = dict.fromkeys(range(graph.link_count), "the plan does not have it")
    missing = {x.link: x.reason for x in plan.unidentified}
    for link in range(own.link_count):
        if (arc := graph.arc_from.get(own.hop(forward_arc(link))[0])) is None:
            raise InputError(f"the network has no link {own.label(forward_arc(link))}; {_ADVICE}")
        reasons[link_of(arc)] = missing.get(link, "")
    network = replace(topology.without_delays(), monitors=plan.topology.monitors, notes=())
    unidentified = tuple(Unmeasured(link, why) for link, why in reasons.items() if why)
    return replace(plan, topology=network, unidentified=unidentified)


def options_of(plan: Plan) -> PlanOptions:
    """Return the options that the service needs beside a plan that it has been given."""
    return PlanOptions(monitors=tuple(plan.topology.monitor_at), steering=plan.steering.value)
