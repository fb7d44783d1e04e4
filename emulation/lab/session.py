"""Programming and probing a lab, with the same controller and manager as a real network."""

import logging
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

from eldm.agents.client.manager import DEFAULT_PROBES, DEFAULT_TIMEOUT_MS, Manager
from eldm.common.errors import EldmError
from eldm.controller.controller import Controller
from eldm.controller.entries import TABLES, plan_entries
from eldm.emulation.lab.keepawake import cpu_ticks, steal_since
from eldm.emulation.lab.remote import Remote
from eldm.emulation.lab.routes import ROUTES, host_routes
from eldm.inference.samples.model import Samples, pooled
from eldm.inference.verdict.replay import needs_diagnostic_flows
from eldm.planner.model import Flow, Plan
from eldm.planner.options import DEFAULT_GAP_MS, PlanOptions, Steering
from eldm.planner.planning import make_plan
from eldm.topologies.model import Topology

_NOTICEABLE_STEAL = 0.1
_MS_PER_VISIT = {Steering.TOS: 0.35, Steering.SRV6: 0.6}
"""The lab's pace: one probe may pass one switch this often, over the whole lab.

With SRv6, a visit costs either switch nearly twice the time.
"""
_MS_PER_ROUTER = 0.15
"""The same for routers. Nearly all of a visit's cost is then the delay line's."""


def _ms_per_visit(plan: Plan) -> float:
    return _MS_PER_ROUTER if plan.topology.is_of_routers else _MS_PER_VISIT[plan.steering]


def plan_for_one_machine(topology: Topology, options: PlanOptions) -> tuple[Plan, PlanOptions]:
    """Plan with a gap wide enough that switches on the same few cores do not delay each other."""
    plan = make_plan(topology, options)
    summary = plan.summary
    visits = (
        summary.rules if plan.steering == Steering.TOS else summary.total_length + summary.flows
    )
    needed_ms = _ms_per_visit(plan) * visits
    if needed_ms <= plan.interval_ms:
        return plan, options
    busiest = max(Counter(flow.source for flow in plan.flows).values())
    options = replace(options, gap_ms=round(needed_ms / busiest, 2))
    return make_plan(topology, options), options


def program_lab(lab: Remote, controller: Controller, plan: Plan) -> None:
    """Install the plan, and routes between the hosts if the P4 program has ELDM's route table."""
    controller.install(plan_entries(plan), TABLES[plan.steering])
    if _has_routes(controller):
        controller.install(host_routes(lab.topology), ROUTES)


def restore_routes(lab: Remote, controller: Controller, switches: Collection[str]) -> None:
    """Put the routes back on switches that may have restarted, as far as that can be done."""
    if switches and _has_routes(controller):
        routes = host_routes(lab.topology)
        controller.apply(routes, controller.read_diff(routes, ROUTES, switches), ROUTES)


def _has_routes(controller: Controller) -> bool:
    tables = (table for p4info in controller.p4info.values() for table in p4info.tables)
    return any(table.preamble.alias == ROUTES.name for table in tables)


def measure(
    manager: Manager,
    plan: Plan,
    probes: int = DEFAULT_PROBES,
    timeout_ms: float = DEFAULT_TIMEOUT_MS,
) -> Samples:
    """One round, in which every agent must take part. It goes on to the reserve, if need be."""

    def probe(flows: Sequence[Flow], interval_ms: float) -> Samples:
        result = manager.round(flows, interval_ms, probes, timeout_ms, plan.probe_bytes)
        if result.errors:
            raise EldmError(result.errors[0])
        return result.samples

    start = cpu_ticks()
    samples = probe(plan.flows, plan.interval_ms)
    if needs_diagnostic_flows(plan, samples):
        visits = sum(len(flow.path) for flow in plan.reserve)
        interval_ms = max(_ms_per_visit(plan) * visits, DEFAULT_GAP_MS * len(plan.reserve))
        samples = pooled([samples, probe(plan.reserve, interval_ms)])
    if (steal := steal_since(start)) > _NOTICEABLE_STEAL:
        logging.getLogger("eldm").warning(
            "note: the hypervisor withheld %.0f%% of the CPU, which adds to the lab's delays",
            100 * steal,
        )
    return samples
