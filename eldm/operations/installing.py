"""The one-off changes to a real network: discovering it, installing a plan, and removing one."""

import logging
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from eldm.agents.client.manager import Manager
from eldm.common.errors import InputError, quoted
from eldm.controller.controller import Controller, Differences, problems, raise_problems
from eldm.monitoring.backends.p4runtime import P4RuntimeBackend
from eldm.monitoring.liveness.inventory import Scope
from eldm.monitoring.planning import plan_for, unlisted_links
from eldm.monitoring.poller import Poller
from eldm.monitoring.state import State, exclusive, load_state, save_state
from eldm.planner.explanation import class_caveats
from eldm.planner.model import Plan
from eldm.planner.options import PlanOptions, Steering, p4_steerings
from eldm.planner.planfile import load_plan
from eldm.topologies.model import Topology

log = logging.getLogger("eldm")


def restore_owners(path: Path, controller: Controller) -> State:
    """Load the state, and tell the controller whose programs the switches have run."""
    state = load_state(path)
    controller.restore_owners(state.owners)
    return state


def given_plan(path: Path, network: Topology) -> Plan:
    """Load a saved plan, and check that it is for this network's switches."""
    plan = load_plan(path)
    for name in plan.topology.graph.names:
        if name not in network.graph.index:
            raise InputError(f"{path}: the network file has no switch {quoted(name)}")
    return plan


def discover(
    network: Topology,
    controller: Controller,
    manager: Manager,
    state: State,
    *,
    borrow: bool | None = True,
) -> Topology:
    """Return the network, completed with the links and monitors that LLDP finds."""
    backend = P4RuntimeBackend(network, controller, audits=False)
    raise_problems(controller.connect())
    found = controller.read_diff({})
    raise_problems(problems(found))
    raise_problems(problems(controller.check_loading(found, ask=True)))
    raise_problems(problems(controller.load_pipelines(found)))
    poller = Poller(network, backend, manager, state)
    poller.first_poll(borrow=borrow)

    if not network.agents:
        log.warning("note: the file has no `agents`, so no monitor can be found")
    for name, switch in backend.switches().items():
        if switch.obstacle:
            log.warning("switch %s: its links cannot be looked for: %s", name, switch.obstacle)
    for agent, problem in poller.agent_problems.items():
        log.warning("agent %s: %s", agent, problem)
    with poller.inventory() as inventory:
        for problem in inventory.cabling_problems(probed=False):
            log.warning("%s", problem)
        scope = inventory.scope()
    for link in scope.suspended_links:
        log.warning("%s-%s is left out: it is not known to work both ways", link.a, link.b)
    return scope.network


def install(
    network: Topology,
    controller: Controller,
    manager: Manager,
    path: Path,
    choice: Plan | PlanOptions,
    *,
    dry_run: bool,
) -> Differences:
    """Install a plan, or make one from options first. Returns what had to change.

    The state is locked before it is read, and saved before any entry is written. So whatever
    interrupts this, the next run knows which entries may be on the switches.
    """
    with nullcontext() if dry_run else exclusive(path):
        state, controller.table = restore_owners(path, controller), choice.method.table

        def find() -> Topology:
            if dry_run:
                raise InputError(
                    "a dry run sends nothing, so the file must list the links, and the monitors' "
                    "ports and addresses; `eldm discover -o FILE` writes such a file"
                )
            # Stored links are trusted only if LLDP would interrupt another controller.
            controller.connect()
            is_backup = any(client.arbitrator.is_backup for client in controller.clients.values())
            known = state if is_backup else replace(state, discovered=(), failed=())
            return discover(network, controller, manager, known, borrow=None)

        if isinstance(plan := choice, PlanOptions):
            plan = _plan(_with_agents_macs(network, manager), plan, state.plan, find)
        for caveat in class_caveats(plan.flows):
            log.info("note: %s", caveat)
        if dry_run:
            found = controller.read_diff(plan.method.entries(plan))
            found = controller.check_loading(found, ask=False)
            raise_problems(problems(found))
            return found

        def save() -> None:
            links = tuple(dict.fromkeys((*state.discovered, *unlisted_links(plan, network))))
            planned = {frozenset(link.ends) for link in plan.topology.links}
            failed = tuple(link for link in state.failed if frozenset(link.ends) not in planned)
            new = replace(state, plan=plan, discovered=links, failed=failed)
            save_state(replace(new, owners=controller.stored_owners()), path)

        found = controller.install(plan.method.entries(plan), first=save)
        if any(difference.needs_pipeline for difference in found.values()):
            save()
        raise_problems(controller.withdraw(controller.clients))
        return found


def _with_agents_macs(network: Topology, manager: Manager) -> Topology:
    """Fill in the monitors' MAC addresses from the agents that answer, as the service will."""
    if all(monitor.mac or not monitor.address for monitor in network.monitors):
        return network
    macs = {own.address: own.mac for own in manager.describe()[0].values() if own.address}
    monitors = (replace(x, mac=x.mac or macs.get(x.address or "")) for x in network.monitors)
    return replace(network, monitors=tuple(monitors))


def _plan(
    network: Topology, options: PlanOptions, previous: Plan | None, find: Callable[[], Topology]
) -> Plan:
    located = network.monitors and all(m.address and m.port is not None for m in network.monitors)
    if not (network.links and located):
        network = find()
    elif not all(monitor.mac for monitor in network.monitors):
        if options.host_to_host:
            raise InputError("--host-to-host needs each monitor's `mac` in the network file")
        if not options.method.has_entries_per_flow:  # then an entry holds the monitor's MAC
            flag = f"--steering {Steering(options.steering).value}"
            raise InputError(f"{flag} needs each monitor's `mac` in the network file")
    return plan_for(Scope(network), options, previous)


def remove(
    controller: Controller, path: Path
) -> tuple[dict[Steering, Differences], dict[str, str]]:
    """Delete ELDM's entries wherever possible. Returns those deleted, and each switch's error."""
    # With no lock file, no ELDM has ever run here, and the folder need not be writable.
    with exclusive(path, create=False):
        failures = controller.connect()
        reached, holding = controller.clients.keys() - failures.keys(), {}
        suitable: set[str] = set()
        for steering in p4_steerings():
            table = steering.method.table
            before = controller.read_diff({}, table, reached)
            suitable |= {name for name, found in before.items() if not found.unsuitable}
            failures |= problems({n: found for n, found in before.items() if not found.unsuitable})
            stale = {name: found for name, found in before.items() if found.stale}
            failures |= problems(controller.apply({}, stale, table))
            holding[steering] = stale
        # A program needs the table of only one steering method.
        failures |= problems(controller.read_diff({}, switches=reached - suitable))
    removed = {x: {n: own[n] for n in own if n not in failures} for x, own in holding.items()}
    return removed, failures
