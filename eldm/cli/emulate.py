"""`eldm emulate`."""

import os
import shlex
import shutil
import sys
import time
from argparse import Namespace
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from eldm.agents.manager import DEFAULT_TIMEOUT_MS, Manager
from eldm.cli.arguments import make_solver, plan_options, switch_list
from eldm.cli.monitor import live_settings, run_monitor
from eldm.cli.printing import add_truth, log, print_json, print_report, progress
from eldm.cli.saving import save_run
from eldm.common.errors import EldmError, InputError, counted, located
from eldm.common.files import make_folder, write_atomically
from eldm.common.values import as_number
from eldm.controller.fleet import Controller
from eldm.controller.pipeline import SHIPPED, load_pipeline
from eldm.emulation import machine
from eldm.emulation.lab import Lab, start_lab
from eldm.emulation.session import measure, plan_for_one_machine, program_lab, restore_routes
from eldm.inference.samples import Samples, pooled
from eldm.inference.solver import Solver
from eldm.monitoring.state import State, exclusive, save_state
from eldm.outputs.board import Board
from eldm.planner.model import Plan
from eldm.planner.options import PlanOptions
from eldm.planner.planning import make_plan
from eldm.topologies.delays import configured_delays
from eldm.topologies.loading import load_topology
from eldm.topologies.model import Topology

_QUEUES_FILL_S = 1.0

_Traffic = list[tuple[str, str, float]]


def emulate(arguments: Namespace) -> None:
    """Start a lab, and measure it once, keep it up, or monitor it."""
    _check_combination(arguments)
    topology = load_topology(arguments.topology)
    options = plan_options(arguments, topology.graph)
    traffic = _traffic(arguments, topology)
    hosts = [*switch_list(arguments.hosts, topology.graph, "--hosts")]
    hosts += [name for source, target, _ in traffic for name in (source, target)]
    pipeline = load_pipeline(arguments.pipeline or SHIPPED)
    with progress("planning"):
        if arguments.gap_ms is None:
            plan, options = plan_for_one_machine(topology, options)
        else:
            plan = make_plan(topology, options)
    solver = make_solver(arguments, plan)
    delays_ms, notes = configured_delays(topology)
    for note in (*plan.notes, *notes):
        log.info("note: %s", note)
    if arguments.timeout_ms is None:  # the lab's own slowest loop must not count as lost
        slowest = max(sum(delays_ms[arc] for arc in f.arcs(topology.graph)) for f in plan.flows)
        arguments.timeout_ms = max(DEFAULT_TIMEOUT_MS, 1.5 * slowest)
    if arguments.save:
        make_folder(arguments.save)

    with ExitStack() as stack:
        board = Board(topology.name)
        if arguments.serve:
            from eldm.outputs.web import serving

            url = stack.enter_context(serving(board, arguments.serve))
        started = time.monotonic()
        with progress("starting the lab"):
            lab = stack.enter_context(start_lab(topology, plan, arguments.switch, hosts))
        log.info(
            "Started %s (%s) and %s in %.1f s, with delays by %s.",
            counted(len(topology.switches), "switch"),
            lab.switch,
            counted(len(topology.links), "link"),
            time.monotonic() - started,
            lab.impairment,
        )
        if arguments.bare:
            network_file = lab.network_file
            if arguments.save:
                network_file = arguments.save / network_file.name
                _check_replaceable(network_file)
                write_atomically(network_file, lab.network_file.read_bytes())
            if arguments.json:
                print_json({"lab": lab.folder.name, "network": str(network_file)})
            log.info("Try: %s install %s", _program(), network_file)
            _stay_up(lab)
            return

        controller = stack.enter_context(Controller(lab.network.switches, pipeline))
        manager = stack.enter_context(Manager(lab.network.agents))
        started = time.monotonic()
        with progress("programming the switches"):
            program_lab(lab, controller, plan)
        stack.enter_context(exclusive(_state_file(lab)))
        save_state(State(plan), _state_file(lab))
        rules, seconds = counted(plan.summary.rules, "rule"), time.monotonic() - started
        log.info("Installed %s for %s in %.1f s.", rules, counted(len(plan.flows), "flow"), seconds)
        if arguments.serve:
            _suggest(lab, plan, url)
            _serve(arguments, lab, controller, manager, board, options, traffic)
            return
        _measure_once(arguments, lab, manager, plan, solver, traffic)
        if arguments.keep:
            _suggest(lab, plan, None)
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
    if arguments.jsonl and not arguments.serve:
        raise InputError("--jsonl needs --serve")


def _state_file(lab: Lab) -> Path:
    return lab.network_file.with_suffix(".state.json")


def _check_replaceable(network_file: Path) -> None:
    if network_file.exists() and b"/lab-" not in network_file.read_bytes():
        raise InputError(f"{network_file} is not a lab's file; choose another folder for --save")


def _traffic(arguments: Namespace, topology: Topology) -> _Traffic:
    traffic = []
    with located("--traffic"):
        for source, target, mbps in arguments.traffic:
            if topology.graph.find(source) == topology.graph.find(target):
                raise InputError("it needs two different switches")
            traffic.append((source, target, as_number(mbps, "the rate", 0.01, 1000)))
    if traffic and not machine.find("iperf"):
        raise EldmError(f"--traffic needs iperf; run: {machine.install_hint(['iperf'])}")
    return traffic


def _measure_once(
    arguments: Namespace, lab: Lab, manager: Manager, plan: Plan, solver: Solver, traffic: _Traffic
) -> None:
    def probe(what: str) -> Samples:
        started = time.monotonic()
        with progress(f"probing {what}"):
            samples = measure(manager, plan, arguments.probes, arguments.timeout_ms)
        seconds = time.monotonic() - started
        log.info(
            "Probed %s, %s a flow, in %.2f s.", what, counted(arguments.probes, "probe"), seconds
        )
        return samples

    baseline = probe("the baseline") if traffic else None
    for stream in traffic:
        lab.start_traffic(*stream)
    time.sleep(_QUEUES_FILL_S if traffic else 0)
    samples = pooled([probe(f"round {n + 1}") for n in range(arguments.rounds or 1)])
    document = solver.solve(samples, baseline).to_dict()
    add_truth(document, lab.switch, lab.topology.graph, lab.delays_ms())
    if arguments.save:
        save_run(arguments.save, plan, samples, baseline)
    print_report(document, arguments)


def _serve(
    arguments: Namespace,
    lab: Lab,
    controller: Controller,
    manager: Manager,
    board: Board,
    options: PlanOptions,
    traffic: _Traffic,
) -> None:
    delays_ms, waiting = lab.delays_ms(), list(traffic)
    sessions: dict[str, int] = {}

    def annotate(document: dict[str, Any]) -> None:
        add_truth(document, lab.switch, lab.topology.graph, delays_ms)

    def after_round() -> None:
        delays_ms[:] = lab.delays_ms()
        latest = {name: client.sessions for name, client in controller.clients.items()}
        restore_routes(lab, controller, [name for name, _ in latest.items() - sessions.items()])
        sessions.update(latest)
        if any(link.excess_high_ms is not None for link in board.snapshot.report.links):
            while waiting:
                lab.start_traffic(*waiting.pop())

    board.annotate = annotate
    options = replace(options, place=None, candidates=())
    settings = live_settings(arguments, options, _state_file(lab))
    run_monitor(arguments, lab.network, controller, manager, board, settings, after_round)


def _suggest(lab: Lab, plan: Plan, url: str | None) -> None:
    flow, graph = plan.flows[-1], plan.topology.graph
    link = graph.label(flow.arcs(graph)[len(flow.ports) // 2] if flow.ports else 0)
    ends = shlex.join(link.split(">", 1))
    monitor = shlex.quote(flow.path[0])
    tries = [f"shell {monitor}", f"status {lab.network_file}"]
    tries.append(f"exec {monitor} ping -c 3 -Q {flow.tos} {flow.destination}")
    if url:
        log.info("The page is at %s, and the metrics at %smetrics", url, url)
        tries += [f"inject {ends} {flag}" for flag in ("--delay-ms 10", "--down", "--clear")]
    log.info("In another terminal, try:%s", "".join(f"\n  {_program()} {x}" for x in tries))


def _program() -> str:
    """How another terminal would call this same eldm. Under `make`, it is not on PATH."""
    called = Path(sys.argv[0])
    by_path = called.name == "eldm" and not shutil.which("eldm")
    return "sudo " * ("SUDO_USER" in os.environ) + (shlex.quote(str(called)) if by_path else "eldm")


def _stay_up(lab: Lab) -> None:
    log.info("%s is up. Ctrl-C ends it.", lab.folder.name)
    with suppress(KeyboardInterrupt):
        while True:
            time.sleep(1)
            lab.delays_ms()  # fails if the lab has stopped
