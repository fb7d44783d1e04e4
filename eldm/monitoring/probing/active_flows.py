"""Divides a plan's flows into those that measure and those that test failed links. No I/O."""

from collections.abc import Set
from dataclasses import dataclass

from eldm.monitoring.liveness.inventory import Scope
from eldm.planner.model import Flow, Plan


@dataclass(frozen=True)
class ActiveFlows:
    """The flows of a plan that are in use now, by purpose. `reserve` holds the diagnostic flows."""

    measuring: tuple[Flow, ...] = ()
    recovery: tuple[Flow, ...] = ()
    """The recovery flows: the shortest over each failed arc, and each silent monitor's calibration.
    """
    failed_arcs: frozenset[int] = frozenset()
    reserve: tuple[Flow, ...] = ()

    def among(self, kept: Set[Flow]) -> "ActiveFlows":
        """Return these groups with only the flows that are in `kept`."""
        groups = (self.measuring, self.recovery, self.reserve)
        measuring, recovery, reserve = (tuple(filter(kept.__contains__, x)) for x in groups)
        return ActiveFlows(measuring, recovery, self.failed_arcs, reserve)


def select_active_flows(plan: Plan, scope: Scope) -> ActiveFlows:
    """Let the flows that avoid all failed links and monitors measure, and pick recovery flows."""
    graph = plan.topology.graph
    ends = {end for link in scope.suspended_links for end in link.ends}
    failed = frozenset(graph.arc_from[end] for end in ends if end in graph.arc_from)
    suspended = {monitor.address for monitor in scope.suspended_monitors}
    measuring, calibrations = [], []
    best: dict[int, tuple[tuple[int, int], Flow]] = {}
    for flow in plan.all_flows:
        met = failed.intersection(flow.arcs(graph)) if failed else failed
        if flow.source in suspended or flow.destination in suspended:
            calibrations += [] if flow.ports else [flow]
        elif not met:
            measuring.append(flow)
        else:
            cost = len(met), len(flow.ports)
            best |= {arc: (cost, flow) for arc in met if arc not in best or cost < best[arc][0]}
    recovery = dict.fromkeys([*calibrations, *(flow for _, flow in best.values())])
    spare = {flow.id for flow in plan.reserve}
    reserve = tuple(flow for flow in measuring if flow.id in spare)
    return ActiveFlows(
        tuple(f for f in measuring if f.id not in spare), tuple(recovery), failed, reserve
    )
