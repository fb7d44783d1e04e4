"""`eldm simulate`: plans and solves over a simulated network, with no lab."""

from argparse import Namespace
from dataclasses import replace

from eldm.cli.arguments import given_plan, make_solver, plan_options
from eldm.cli.printing import log, print_report, save_run
from eldm.common.errors import InputError, located
from eldm.common.progress import progress
from eldm.common.values import MAX_MS, as_number
from eldm.emulation.simulator.queueing import mean_of_bursts_ms
from eldm.emulation.simulator.rounds import Conditions, Simulator
from eldm.outputs.truth import add_truth
from eldm.planner.explanation import class_caveats
from eldm.planner.fitting import fit_plan
from eldm.planner.planning import make_plan
from eldm.topologies.delays import configured_delays
from eldm.topologies.loading import load_topology

_MAX_SAMPLES = 20_000_000


def simulate(arguments: Namespace) -> None:
    """Simulate a quiet baseline and a round with the faults, solve them, and print the report."""
    topology = load_topology(arguments.topology)
    graph = topology.graph

    def faults(flag: str, most: float) -> dict[int, float]:
        with located(f"--{flag}"):
            return {
                graph.find_arc(source, target): as_number(value, "the amount", 0, most)
                for source, target, value in getattr(arguments, flag)
            }

    quiet = Conditions(noise_ms=arguments.noise_ms, spikes=arguments.spikes)
    faulty = replace(
        quiet,
        extra_ms=faults("congest", MAX_MS / 1000),
        queue_ms=faults("queue", MAX_MS / 1000),
        burst_ms=faults("bursts", 100),
        loss=faults("loss", 1),
    )
    with progress("planning"):
        given = given_plan(arguments, lambda plan: fit_plan(plan, topology))
        plan = given or make_plan(topology, plan_options(arguments, topology))
    solver, probes = make_solver(arguments, plan), arguments.probes * (arguments.rounds or 1)
    if probes * len(plan.all_flows) > _MAX_SAMPLES:
        raise InputError(f"that is more than {_MAX_SAMPLES:,} samples; lower --rounds or --probes")
    delays_ms, notes = configured_delays(topology)
    for note in (*plan.notes, *notes):
        # The simulator queues all classes alike, so the default ToS values need no warning.
        if arguments.tos or note not in class_caveats(plan.flows):
            log.info("note: %s", note)

    with progress("simulating"):
        simulator = Simulator(plan, delays_ms, arguments.seed, arguments.clock_ppm)
        baseline, samples = simulator.round(quiet, probes), simulator.round(faulty, probes)
        document = solver.solve(samples, baseline).to_dict()
    for arc, added_ms in (*faulty.extra_ms.items(), *faulty.queue_ms.items()):
        delays_ms[arc] += added_ms
    for arc, peak_ms in faulty.burst_ms.items():
        delays_ms[arc] += mean_of_bursts_ms(peak_ms)
    add_truth(document, "simulated", graph, delays_ms)
    if arguments.save:
        save_run(arguments.save, plan, samples, baseline)
    print_report(document, arguments)
