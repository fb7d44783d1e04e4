"""`eldm emulate`: runs a network in a Mininet lab, and measures it."""

import os
import shlex
import shutil
import sys
import time
from argparse import Namespace
from contextlib import ExitStack, suppress
from pathlib import Path

from eldm.cli.arguments import given_plan, make_solver, plan_options, switch_list
from eldm.cli.live import live_settings, probing, run_monitor, saving_samples
from eldm.cli.printing import log, print_json, print_report, save_run
from eldm.common.errors import EldmError, InputError, located
from eldm.common.files import make_folder
from eldm.common.progress import progress
from eldm.common.values import as_number
from eldm.controller.pipeline import load_pipeline
from eldm.emulation.lab import machine
from eldm.emulation.lab.launcher import StartedLab, fit_for_lab
from eldm.labs.experiment import (
    Experiment,
    LabOptions,
    Traffic,
    export_network,
    prepare,
    programmed,
    started,
)
from eldm.outputs.store import SnapshotStore
from eldm.outputs.truth import add_truth
from eldm.planner.explanation import class_caveats
from eldm.planner.fitting import fit_plan
from eldm.planner.model import Encapsulation, Plan
from eldm.topologies.delays import configured_delays
from eldm.topologies.loading import load_topology
from eldm.topologies.model import Topology


def emulate(arguments: Namespace) -> None:
    """Start a lab, and measure it once, keep it up, or monitor it."""
    _check_combination(arguments)
    experiment = _experiment(arguments)
    plan, store = experiment.plan, SnapshotStore(experiment.topology.name)
    solver = make_solver(arguments, plan)
    if arguments.save:
        make_folder(arguments.save)

    with ExitStack() as stack:
        if arguments.serve:
            from eldm.outputs.server.web import serving

            url = stack.enter_context(
                serving(store, arguments.serve, arguments.public_url, arguments.link_metrics)
            )
        lab = stack.enter_context(started(experiment))
        if arguments.bare:
            _bare(arguments, lab, plan)
            return
        ready = stack.enter_context(programmed(lab, experiment))
        if arguments.serve:
            _suggest(lab, plan, url)
            settings = live_settings(arguments, experiment.planning, ready.state_file)
            loop, after_round = ready.monitor(saving_samples(arguments, settings), store)
            run_monitor(arguments, loop, store, after_round)
            return
        samples, baseline = ready.measure(probing(arguments), arguments.rounds or 1)
        document = solver.solve(samples, baseline).to_dict()
        quiet_ms = configured_delays(lab.topology)[0]
        add_truth(document, lab.switch, lab.topology.graph, lab.delays_ms(), quiet_ms)
        if arguments.save:
            save_run(arguments.save, plan, samples, baseline)
        print_report(document, arguments)
        if arguments.keep:
            _suggest(lab, plan, None)
            _stay_up(lab)


def _experiment(arguments: Namespace) -> Experiment:
    topology = fit_for_lab(load_topology(arguments.topology), arguments.switch, arguments.steering)
    given = given_plan(arguments, lambda plan: fit_plan(plan, topology))
    options = LabOptions(
        switch=arguments.switch,
        pipeline=load_pipeline(arguments.pipeline) if arguments.pipeline else None,
        hosts=switch_list(arguments.hosts, topology.graph, "--hosts"),
        traffic=_traffic(arguments, topology),
        bmv2_flags=arguments.bmv2_flags,
        clock_ppm=arguments.clock_ppm,
        sets_pace=arguments.gap_ms is None,
    )
    with progress("planning"):
        experiment = prepare(topology, given or plan_options(arguments, topology), options)
    for note in (*experiment.plan.notes, *configured_delays(topology)[1]):
        if note not in class_caveats(experiment.plan.flows):  # the lab queues all classes alike
            log.info("note: %s", note)
    return experiment


def _bare(arguments: Namespace, lab: StartedLab, plan: Plan) -> None:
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
        ("serve", ("bare", "solver pso")),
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
            hosts = {host.name for host in topology.project.hosts} if topology.project else ()
            for name in {source, target}.difference(hosts):
                topology.graph.find(name)
            if source == target:
                raise InputError("it needs two different switches or hosts")
            is_tcp = mbps.lower() == "tcp"
            rate = None if is_tcp else as_number(mbps, "the rate (or 'tcp')", 0.01, 1000)
            traffic.append((source, target, rate))
    if traffic and not machine.find("iperf"):
        raise EldmError(f"--traffic needs iperf; run: {machine.install_hint(['iperf'])}")
    return tuple(traffic)


def _suggest(lab: StartedLab, plan: Plan, url: str | None) -> None:
    """Log some commands that the user can try against the running lab."""
    flow, graph = plan.flows[-1], plan.topology.graph
    arc = flow.arcs(graph)[len(flow.ports) // 2] if flow.ports else 0
    ends = shlex.join([graph.source_name(arc), graph.names[graph.head[arc]]])
    monitor = shlex.quote(flow.path[0])
    tries = [f"shell {monitor}", f"status {lab.network_file}"]
    if not plan.summary.rules:  # routers, which have no tables to look at
        tries = [f"doctor {lab.network_file}", f"exec {monitor} ip address"]
    elif flow.encapsulation == Encapsulation():  # an ordinary ping
        tries.append(f"exec {monitor} ping -c 3 -Q {flow.tos} {flow.destination}")
    tries.append(f"trace {shlex.quote(flow.id)}")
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


def _stay_up(lab: StartedLab) -> None:
    log.info("%s is up. Ctrl-C ends it.", lab.folder.name)
    with suppress(KeyboardInterrupt):
        while True:
            time.sleep(1)
            lab.delays_ms()  # fails if the lab has stopped
