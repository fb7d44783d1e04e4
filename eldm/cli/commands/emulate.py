"""`eldm emulate`: runs a network in a Mininet lab, and measures it."""

import os
import shlex
import shutil
import sys
import time
from argparse import Namespace
from contextlib import ExitStack, suppress
from pathlib import Path

from eldm.cli.arguments import make_solver, plan_options, switch_list
from eldm.cli.connecting import switch_options
from eldm.cli.live import live_settings, probing, run_monitor
from eldm.cli.printing import log, print_json, print_report, save_run
from eldm.common.errors import EldmError, InputError, located
from eldm.common.files import make_folder
from eldm.common.progress import progress
from eldm.common.values import as_number
from eldm.emulation.lab import machine
from eldm.emulation.lab.launcher import Lab, fit_for_lab
from eldm.emulation.lab.session import plan_for_one_machine
from eldm.labs.experiment import Experiment, Traffic, export_network, programmed, started
from eldm.outputs.store import SnapshotStore
from eldm.outputs.truth import add_truth
from eldm.planner.model import Encapsulation, Plan
from eldm.planner.options import PlanOptions
from eldm.planner.planning import make_plan
from eldm.topologies.delays import configured_delays
from eldm.topologies.loading import load_topology
from eldm.topologies.model import Topology


def emulate(arguments: Namespace) -> None:
    """Start a lab, and measure it once, keep it up, or monitor it."""
    _check_combination(arguments)
    experiment, options = _experiment(arguments)
    plan, store = experiment.plan, SnapshotStore(experiment.topology.name)
    solver = make_solver(arguments, plan)
    if arguments.save:
        make_folder(arguments.save)

    with ExitStack() as stack:
        if arguments.serve:
            from eldm.outputs.web import serving

            url = stack.enter_context(serving(store, arguments.serve, arguments.public_url))
        lab = stack.enter_context(started(experiment))
        if arguments.bare:
            _bare(arguments, lab, plan)
            return
        ready = stack.enter_context(programmed(lab, experiment))
        if arguments.serve:
            _suggest(lab, plan, url)
            settings = live_settings(arguments, options, ready.state_file)
            loop, after_round = ready.monitor(settings, store)
            run_monitor(arguments, loop, store, after_round)
            return
        samples, baseline = ready.measure(probing(arguments), arguments.rounds or 1)
        document = solver.solve(samples, baseline).to_dict()
        add_truth(document, lab.switch, lab.topology.graph, lab.delays_ms())
        if arguments.save:
            save_run(arguments.save, plan, samples, baseline)
        print_report(document, arguments)
        if arguments.keep:
            _suggest(lab, plan, None)
            _stay_up(lab)


def _experiment(arguments: Namespace) -> tuple[Experiment, PlanOptions]:
    topology = fit_for_lab(load_topology(arguments.topology), arguments.switch)
    on_switches = switch_options(arguments, topology)
    options, traffic = plan_options(arguments, topology), _traffic(arguments, topology)
    hosts = switch_list(arguments.hosts, topology.graph, "--hosts")
    with progress("planning"):
        if arguments.gap_ms is None:
            plan, options = plan_for_one_machine(topology, options)
        else:
            plan = make_plan(topology, options)
    for note in (*plan.notes, *configured_delays(topology)[1]):
        log.info("note: %s", note)
    lab = arguments.switch, hosts, traffic, arguments.clock_ppm
    return Experiment(topology, plan, on_switches, *lab), options


def _bare(arguments: Namespace, lab: Lab, plan: Plan) -> None:
    network_file = export_network(lab, arguments.save) if arguments.save else lab.network_file
    if arguments.json:
        print_json({"lab": lab.folder.name, "network": str(network_file)})
    command = "install" if plan.summary.rules else "monitor"
    log.info("Try: %s %s %s", _program(), command, network_file)
    _stay_up(lab)


def _check_combination(arguments: Namespace) -> None:
    given = {name for name in vars(arguments) if getattr(arguments, name)}
    given |= {"solver pso"} if arguments.solver == "pso" else set()
    for mode, excluded in (
        ("serve", ("bare", "save", "solver pso")),
        ("bare", ("traffic", "rounds", "pipeline", "csv")),
    ):
        for other in excluded:
            if mode in given and other in given:
                raise InputError(f"--{mode} and --{other} do not go together")
    for flag in ("jsonl", "public_url"):
        if flag in given and not arguments.serve:
            raise InputError(f"--{flag.replace('_', '-')} needs --serve")


def _traffic(arguments: Namespace, topology: Topology) -> tuple[Traffic, ...]:
    traffic = []
    with located("--traffic"):
        for source, target, mbps in arguments.traffic:
            if topology.graph.find(source) == topology.graph.find(target):
                raise InputError("it needs two different switches")
            is_tcp = mbps.lower() == "tcp"
            rate = None if is_tcp else as_number(mbps, "the rate (or 'tcp')", 0.01, 1000)
            traffic.append((source, target, rate))
    if traffic and not machine.find("iperf"):
        raise EldmError(f"--traffic needs iperf; run: {machine.install_hint(['iperf'])}")
    return tuple(traffic)


def _suggest(lab: Lab, plan: Plan, url: str | None) -> None:
    """Log some commands that the user can try against the running lab."""
    flow, graph = plan.flows[-1], plan.topology.graph
    arc = flow.arcs(graph)[len(flow.ports) // 2] if flow.ports else 0
    ends = shlex.join([graph.source_name(arc), graph.names[graph.head[arc]]])
    monitor = shlex.quote(flow.path[0])
    tries = [f"shell {monitor}", f"status {lab.network_file}"]
    if not plan.summary.rules:  # routers, which have no tables to look at
        tries = [f"doctor {lab.network_file}", f"exec {monitor} ip -6 address"]
    elif flow.encapsulation == Encapsulation():  # an ordinary ping
        tries.append(f"exec {monitor} ping -c 3 -Q {flow.tos} {flow.destination}")
    if url:
        log.info("The page is at %s, and the metrics at %smetrics", url, url)
        tries += [
            f"inject {ends} {flag}" for flag in ("--delay-ms 10", "--bursts", "--down", "--clear")
        ]
        tries.append(f"incidents {lab.network_file}")
    log.info("In another terminal, try:%s", "".join(f"\n  {_program()} {x}" for x in tries))


def _program() -> str:
    """Return the command by which another terminal runs this eldm, which may not be on PATH."""
    called = Path(sys.argv[0])
    by_path = called.name == "eldm" and not shutil.which("eldm")
    return "sudo " * ("SUDO_USER" in os.environ) + (shlex.quote(str(called)) if by_path else "eldm")


def _stay_up(lab: Lab) -> None:
    log.info("%s is up. Ctrl-C ends it.", lab.folder.name)
    with suppress(KeyboardInterrupt):
        while True:
            time.sleep(1)
            lab.delays_ms()  # fails if the lab has stopped
