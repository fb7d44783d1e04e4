"""`eldm doctor NETWORK`: checks a real network from end to end, and changes nothing on it.

It never borrows the primary role, loads a program or writes an entry. It sends LLDP only where no
controller is connected, and a few probes only along flows that are already installed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from eldm.agents.client.manager import Manager, can_send
from eldm.agents.sender.in_flight import UNKNOWN_PATH_MS
from eldm.common.errors import EldmError, counted, some
from eldm.controller.client import Client
from eldm.controller.controller import Controller, problems
from eldm.controller.diff import Difference
from eldm.controller.launch import Launch, find_launches
from eldm.controller.p4info import CPU_PORT, PacketSchema, Unsuitable
from eldm.inference.solver import solve
from eldm.monitoring.backends.p4runtime import P4RuntimeBackend
from eldm.monitoring.planning import plan_for
from eldm.monitoring.poller import Poller
from eldm.monitoring.state import State
from eldm.planner.model import Plan
from eldm.planner.options import DEFAULT_GAP_MS, PlanOptions
from eldm.topologies.model import Topology

NONE_MEASURED = "no link is measured"

_PROBES = 5


@dataclass(frozen=True)
class Finding:
    """The result of one check. If it failed, `detail` gives the remedy."""

    name: str
    present: bool
    required: bool
    detail: str


def good(name: str, detail: str) -> Finding:
    """Make the finding for a check that passed."""
    return Finding(name, True, True, detail)


def advice(name: str, detail: str) -> Finding:
    """Make a finding that is worth knowing, but does not stop ELDM from working."""
    return Finding(name, False, False, detail)


def fault(name: str, detail: str) -> Finding:
    """Make a finding that must be fixed."""
    return Finding(name, False, True, detail)


def check_network(
    network: Topology,
    controller: Controller,
    manager: Manager,
    state: State,
    options: PlanOptions,
    *,
    monitored: bool,
) -> Iterator[Finding]:
    """Check the switches, the agents, the plan and the probes, and yield the findings.

    `monitored` says that a service is using the agents, so that no probes are sent.
    """
    unreachable = controller.connect()
    found = controller.read_diff({}, switches=controller.clients.keys() - unreachable.keys())
    found = controller.check_loading(found, ask=False)
    launches = find_launches([str(switch.address) for switch in network.switches])
    for name, client in controller.clients.items():
        if name in unreachable:
            yield fault(f"switch {name}", f"{unreachable[name]}; check `address`, and any TLS")
        else:
            launch = launches.get(str(client.switch.address))
            yield from _switch(client, found[name], controller, launch)

    poller = Poller(network, P4RuntimeBackend(network, controller, audits=False), manager, state)
    poller.first_poll(borrow=False)
    with poller.inventory() as inventory:
        scope, oddities = inventory.scope(), inventory.cabling_problems(probed=False)
    empty = any(difference.needs_pipeline for difference in found.values())
    yield from _agents(network, manager, poller, options, can_locate=not empty)
    yield from (advice("links", oddity) for oddity in oddities if not empty)
    if empty or unreachable or problems(found):
        yield advice("probes", "not tried, since not every switch runs a suitable program yet")
        return
    try:
        is_stored = state.plan and state.plan.steering == options.steering
        plan = state.plan if state.plan and is_stored else plan_for(scope, options, None)
        differences = controller.read_diff(plan.method.entries(plan))
    except EldmError as error:
        yield fault("plan", f"{error}; list links and monitors in the file, or run `eldm discover`")
        return
    if not plan.summary.links_identified:
        reason = "".join(f": {x.reason}" for x in plan.unidentified[:1])
        yield fault("plan", f"{NONE_MEASURED}{reason}")
    for name, problem in problems(differences).items():
        yield fault(f"switch {name}", problem)
    if missing := sum(len(d.missing) + len(d.wrong) for d in differences.values()):
        yield advice("plan", f"{counted(missing, 'rule')} not installed; run `eldm install`")
        yield advice("probes", "not tried, since the plan is not installed")
    elif not problems(differences):
        yield good("plan", f"{counted(len(plan.flows), 'flow')}, all installed")
        if monitored:
            yield advice("probes", "not tried while `eldm monitor` runs; see its report")
        else:
            size = plan.method.probe_bytes(plan, options)
            yield from _probes(replace(plan, probe_bytes=size), manager)


def _switch(
    client: Client, found: Difference, controller: Controller, launch: Launch | None
) -> Iterator[Finding]:
    name, arbitrator = f"switch {client.switch.name}", client.arbitrator
    if found.error:
        yield fault(name, found.error)
        return
    if found.needs_pipeline:
        caveat = "" if launch else ", in place of any from its command line"
        yield good(name, f"it reports no P4 program, so ELDM would load one{caveat}")
    else:
        yield good(
            name, f"its steering table has room for {found.capacity - found.foreign:,} rules"
        )
        try:
            PacketSchema(controller.p4info[client.switch.name])
        except Unsuitable as error:
            yield advice(name, f"{error}, so it has no LLDP; list its links in the file")
            launch = None
    if launch and launch.cpu_port is None:
        yield advice(
            name, f"it has no LLDP; start it with --cpu-port {CPU_PORT}, or list its links"
        )
    if arbitrator.obstacle:
        yield advice(name, f"ELDM could not write to it: {arbitrator.obstacle}")
    elif arbitrator.is_backup:
        yield good(name, "another client is primary; ELDM would borrow the role for each write")


def _agents(
    network: Topology, manager: Manager, poller: Poller, options: PlanOptions, *, can_locate: bool
) -> Iterator[Finding]:
    if not network.agents:
        yield fault("agents", "the file lists none; add each `eldm agent`'s address to `agents`")
    kind = options.method.encapsulation
    # An old agent would refuse an IPv6 destination, so the agents are first asked without one.
    plain = manager.describe()[0]
    descriptions, errors = manager.describe(options.method.sample_destination(options))
    for agent in network.agents:
        name = f"agent {agent}"
        if agent in plain and not can_send(plain[agent], kind):
            yield fault(name, f"it is too old for --steering {options.steering}; upgrade it")
        elif (own := descriptions.get(agent)) is None:
            yield fault(name, f"{errors[agent]}; check that `eldm agent` runs, and its --listen")
        elif own.obstacle:
            yield fault(name, f"{own.obstacle}; see Set up in the manual's real-network.md")
        elif 0 < own.max_probe_bytes < options.probe_bytes:
            yield fault(name, f"its MTU of {own.max_probe_bytes} is below --probe-bytes")
        elif "mtu" in options.method.own_options and own.max_probe_bytes < options.mtu:
            yield fault(name, f"its MTU is {own.max_probe_bytes}; pass that as --mtu")
        elif (problem := poller.agent_problems.get(agent)) and can_locate:
            yield fault(name, problem)
        else:
            yield good(name, f"it probes from {own.address}")


def _probes(plan: Plan, manager: Manager) -> Iterator[Finding]:
    """Send a few probes along each installed flow, and report where they stop."""
    flows = plan.all_flows
    interval_ms = plan.interval_ms + DEFAULT_GAP_MS * len(plan.reserve)
    result = manager.round(flows, interval_ms, _PROBES, UNKNOWN_PATH_MS, plan.probe_bytes)
    yield from (fault("probes", error) for error in result.errors)
    passed = {f for f in flows if set(result.samples.rtt_ms.get(f.id, ())) - {None}}
    tried = [flow for flow in flows if flow.id in result.samples.rtt_ms]
    if deaf := [flow.path[0] for flow in tried if not flow.ports and flow not in passed]:
        fix = "check its cable, and its `port` in the file"
        yield fault(
            "probes", f"none returns even from the monitor's own switch, {some(deaf)}; {fix}"
        )
    elif len(passed) < len(tried):
        graph, links = plan.topology.graph, solve(plan, result.samples).links
        down = [graph.label(arc) for arc, link in enumerate(links) if link.status == "down"]
        yield fault("probes", _stopped(len(tried) - len(passed), down))
    elif passed:
        yield good("probes", f"{counted(len(passed), 'flow')} came back")


def _stopped(flows: int, down: Sequence[str]) -> str:
    where = f", at {some(down, 8)}" if down else ""
    return f"{counted(flows, 'flow')} stopped{where}; check the cable, its ports and its MTU"
