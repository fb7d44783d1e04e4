"""Steering by SR-MPLS: a probe is a stack of adjacency labels over a packet to its own sender.

This is the method of RFC 8403. Each router pops one label, and sends the rest over the link that
the label names. The last router has a plain IP packet for the monitor, which is its neighbour.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

from eldm.common.errors import InputError
from eldm.common.values import as_integer
from eldm.planner import explanation
from eldm.planner.model import Encapsulation, Flow, Plan
from eldm.planner.options import PlanOptions
from eldm.planner.routes.selection import Route, Selection
from eldm.planner.steering.base import RouterSteering, SteeringMethod
from eldm.planner.steering.naming import FlowNamer, check_one_class
from eldm.planner.steering.segments import MAX_SEGMENTS
from eldm.topologies.model import Topology
from eldm.topologies.routers import HIGHEST_LABEL, LOWEST_LABEL, as_label_range, with_labels

_MADE_UP = "the links have no `label`, so labels were made up, which suits only a lab or a model"


@dataclass(frozen=True)
class LabelStack(Encapsulation):
    """An IP packet from the monitor to itself, under a label for each hop."""

    name: ClassVar[str] = "SR-MPLS"
    agent_feature: ClassVar[str] = "carries_labels"
    labels: tuple[int, ...]
    """The labels, first hop first."""

    def target_fields(self, flow: Flow) -> dict[str, Any]:
        return {"tos": flow.tos, "labels": self.labels, "own_address": flow.source}


class _OnRouters(RouterSteering):
    """SR-MPLS through routers. `RouterSteering` documents the members."""

    segment, allow_flag = "label", "--allow-labels"
    router_advice = (
        "MPLS is likely off there, or its labels have changed: Linux needs "
        "net.mpls.platform_labels, and net.mpls.conf.*.input set to 1, on the monitor's port too"
    )
    link_advice = "net.mpls.conf.*.input is 1 on {routers}"
    may_misroute = True

    def segments(self, network: Topology) -> Sequence[int | None]:
        return network.labels

    def is_allowed(self, segment: str | int, allowed: Sequence[str]) -> bool:
        return any(segment in as_label_range(x, "a range") for x in allowed if "/" not in x)

    def needed_allowance(self, network: Topology) -> str:
        # Whole thousands leave room for the labels that a router takes after a restart.
        thousands = [label // 1000 * 1000 for label in network.labels if label]
        return f"{max(min(thousands), LOWEST_LABEL)}-{min(max(thousands) + 999, HIGHEST_LABEL)}"


class MplsSteering(SteeringMethod):
    """Steers probes by their label stack. `SteeringMethod` documents the members."""

    encapsulation = LabelStack
    own_options = ("algorithm", "min_flows", "max_segments")
    has_entries_per_flow = False
    hop_limit_flags = "--max-segments"
    on_routers = _OnRouters()

    def adapt(self, network: Topology) -> Topology:
        if any(network.labels) or not network.links:
            return network
        if network.is_of_routers or any(switch.address for switch in network.switches):
            raise InputError("--steering mpls needs routers whose links have a `label`")
        return replace(with_labels(network), notes=(*network.notes, _MADE_UP))

    def check_options(self, options: PlanOptions) -> None:
        as_integer(options.max_segments, "--max-segments", 2, MAX_SEGMENTS)
        check_one_class(options)

    def max_hops(self, options: PlanOptions, network: Topology) -> int:
        return options.max_segments

    def make_plan(
        self, network: Topology, selection: Selection, options: PlanOptions, previous: Plan | None
    ) -> Plan:
        routes = [*(Route(monitor, ()) for monitor in selection.monitors), *selection.routes]
        flows = FlowNamer(network, options, partial(_labelled, network), previous).flows(routes)
        interval_ms = explanation.probing_interval_ms(network, selection, options)
        missing, size = explanation.unmeasured_links(selection, options), options.probe_bytes
        summary = explanation.summarise(network, selection, size, interval_ms, len(missing))
        no_rules = dict.fromkeys(network.graph.names, 0)
        sweep_bytes = sum(max(size, packet_bytes(x.source, len(x.ports))) for x in flows)
        summary = replace(summary, rules=0, rules_per_switch=no_rules, sweep_bytes=sweep_bytes)
        notes = tuple(explanation.caveats(network, selection, summary, options))
        return Plan(network, options.algorithm, flows, interval_ms, summary, missing, notes, size)

    def add_flows(
        self, plan: Plan, routes: Sequence[Route], options: PlanOptions, previous: Plan | None
    ) -> Plan:
        labelled = partial(_labelled, plan.topology)
        namer = FlowNamer(plan.topology, options, labelled, previous, plan.flows)
        added = namer.flows(x for x in routes if len(x.arcs) <= options.max_segments)
        return replace(plan, flows=(*plan.flows, *added))

    def probe_bytes(self, plan: Plan, options: PlanOptions) -> int:
        return options.probe_bytes

    def read_fields(self, plan: Plan, document: dict[str, Any]) -> Plan:
        if not any(plan.topology.labels):
            raise InputError("'steering' is mpls, and the network's links have no labels")
        return plan

    def read_flow(self, plan: Plan, flow: Flow, fields: dict[str, Any]) -> Flow:
        if flow.turn is not None or flow.destination != flow.source:
            raise InputError(f"it must end at its own monitor, {flow.source}")
        if len(flow.ports) > MAX_SEGMENTS:
            raise InputError(f"a probe has room for only {MAX_SEGMENTS} labels")
        if not all(plan.topology.labels[arc] for arc in flow.arcs(plan.topology.graph)):
            raise InputError("it crosses a link that has no label")
        return _labelled(plan.topology, flow)


METHOD = MplsSteering()


def packet_bytes(address: str, labels: int) -> int:
    """Return the least size of a probe from this address: its labels, IP, UDP and the payload."""
    return 4 * labels + (40 if ":" in address else 20) + 8 + 16


def _labelled(network: Topology, flow: Flow) -> Flow:
    labels = (network.labels[arc] or 0 for arc in flow.arcs(network.graph))
    return replace(flow, encapsulation=LabelStack(tuple(labels)))
