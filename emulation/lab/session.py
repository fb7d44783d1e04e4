"""Programming and probing a lab, with the same controller and manager as a real network."""

import logging
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

from eldm.agents.client.manager import DEFAULT_PROBES, DEFAULT_TIMEOUT_MS, Manager
from eldm.common.errors import EldmError
from eldm.controller.controller import Controller, Differences, problems, raise_problems
from eldm.controller.p4info import has_table
from eldm.emulation.lab.hosts.layout import ROUTES, host_routes
from eldm.emulation.lab.keepawake import cpu_ticks, steal_since
from eldm.emulation.lab.project import ProjectFiles
from eldm.emulation.lab.remote import Remote
from eldm.inference.samples.model import Samples, pooled
from eldm.inference.verdict.replay import needs_diagnostic_flows
from eldm.planner.model import Flow, Plan
from eldm.planner.options import DEFAULT_GAP_MS, PlanOptions
from eldm.planner.planning import make_plan
from eldm.topologies.model import Topology

_NOTICEABLE_STEAL = 0.1
_MS_PER_VISIT, _MS_PER_IOAM_VISIT, _MS_PER_ROUTER_VISIT = 0.35, 0.6, 0.15
"""The CPU time to allow for one probe passing one switch, which sets the lab's probing rate.

Writing IOAM timestamps nearly doubles it on a P4 switch. On a router, the delay line is the cost.
"""


def _sweep_ms(plan: Plan, flows: Sequence[Flow]) -> float:
    """Return the time that the lab's switches need to carry one probe of each of these flows."""
    on_p4_ms = _MS_PER_IOAM_VISIT if plan.method.uses_ioam else _MS_PER_VISIT
    visits = sum(len(flow.path) + bool(flow.turn) for flow in flows)
    return visits * (on_p4_ms if plan.summary.rules else _MS_PER_ROUTER_VISIT)


def plan_for_one_machine(topology: Topology, options: PlanOptions) -> tuple[Plan, PlanOptions]:
    """Plan with probes far enough apart that switches on the same cores do not delay each other."""
    plan = make_plan(topology, options)
    needed_ms = _sweep_ms(plan, plan.flows)
    if needed_ms <= plan.interval_ms:
        return plan, options
    busiest = max(Counter(flow.source for flow in plan.flows).values())
    options = replace(options, gap_ms=round(needed_ms / busiest, 2))
    return make_plan(topology, options), options


def slowed_for_one_machine(plan: Plan) -> Plan:
    """Return a given plan, with its probes far enough apart for switches on the same cores."""
    return replace(plan, interval_ms=max(plan.interval_ms, _sweep_ms(plan, plan.flows)))


def program_lab(
    lab: Remote, controller: Controller, plan: Plan, files: ProjectFiles | None = None
) -> None:
    """Install the plan, and a project's own entries or else routes between the hosts."""
    files = files or ProjectFiles()
    files.load_programs(controller)
    controller.install(plan.method.entries(plan), plan.method.table)
    files.load_entries(controller)
    if not files.updates:
        raise_problems(problems(install_routes(lab, controller, controller.clients)))


def install_routes(lab: Remote, controller: Controller, switches: Collection[str]) -> Differences:
    """Put routes between the hosts on those of these switches that have ELDM's route table."""
    p4info, routes = controller.p4info, host_routes(lab.topology, lab.hosts)
    suitable = [name for name in switches if name in p4info and has_table(p4info[name], ROUTES)]
    return controller.apply(routes, controller.read_diff(routes, ROUTES, suitable), ROUTES)


def measure(
    manager: Manager,
    plan: Plan,
    probes: int = DEFAULT_PROBES,
    timeout_ms: float = DEFAULT_TIMEOUT_MS,
) -> Samples:
    """Probe one round, and then the diagnostic flows if needed. Every agent must answer."""

    def probe(flows: Sequence[Flow], interval_ms: float) -> Samples:
        result = manager.round(flows, interval_ms, probes, timeout_ms, plan.probe_bytes)
        if result.errors:
            raise EldmError(result.errors[0])
        return result.samples

    start = cpu_ticks()
    samples = probe(plan.flows, plan.interval_ms)
    if needs_diagnostic_flows(plan, samples):
        interval_ms = max(_sweep_ms(plan, plan.reserve), DEFAULT_GAP_MS * len(plan.reserve))
        samples = pooled([samples, probe(plan.reserve, interval_ms)])
    if (steal := steal_since(start)) > _NOTICEABLE_STEAL:
        logging.getLogger("eldm").warning(
            "note: the hypervisor withheld %.0f%% of the CPU, which adds to the lab's delays",
            100 * steal,
        )
    return samples
