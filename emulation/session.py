"""Programming and probing a lab, with the same controller and manager as a real network."""

from dataclasses import replace

from eldm.agents.manager import DEFAULT_PROBES, DEFAULT_TIMEOUT_MS, Manager
from eldm.common.errors import EldmError
from eldm.controller.entries import plan_entries
from eldm.controller.fleet import Controller
from eldm.emulation.remote import Remote
from eldm.emulation.routes import ROUTES, host_routes
from eldm.inference.samples import Samples
from eldm.planner.model import Plan
from eldm.planner.options import PlanOptions
from eldm.topologies.model import Topology


def paced_for_one_machine(options: PlanOptions, topology: Topology) -> PlanOptions:
    """All of a lab's monitors and switches share a few cores, so they share one gap too."""
    placed = options.place if isinstance(options.place, int) else 0
    monitors = placed or len(options.monitors) or len(topology.monitors) or 1
    return replace(options, gap_ms=options.gap_ms * monitors)


def program_lab(lab: Remote, controller: Controller, plan: Plan) -> None:
    """Install the plan, and routes between the hosts if the P4 program has ELDM's route table."""
    controller.install(plan_entries(plan))
    tables = next(iter(controller.p4info.values())).tables
    if any(table.preamble.alias == ROUTES.name for table in tables):
        controller.install(host_routes(lab.topology), ROUTES)


def measure(
    manager: Manager,
    plan: Plan,
    probes: int = DEFAULT_PROBES,
    timeout_ms: float = DEFAULT_TIMEOUT_MS,
) -> Samples:
    """One round, in which every agent must take part."""
    result = manager.round(plan.flows, plan.interval_ms, probes, timeout_ms)
    if result.errors:
        raise EldmError(result.errors[0])
    return result.samples
