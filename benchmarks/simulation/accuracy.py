"""The solver's accuracy over many seeds and networks, in simulation.

Noise is 0.1 ms a probe and a round is 20 probes a flow, unless a line says otherwise.
"""

import random
from collections import defaultdict

import networkx as nx
import numpy as np

from benchmarks.support.measuring import in_parallel
from eldm import PlanOptions, Report, Solver, load_topology, make_plan
from eldm.emulation.simulator.rounds import Conditions, Simulator
from eldm.topologies.delays import configured_delays

NETWORKS = {
    "abilene-paper": 1,
    "rediris": 1,
    "fattree-4": 2,
    "ring-12": 1,
    "sndlib/germany50": 5,
    "sndlib/cost266": 1,
    "topozoo/Geant2012": 3,
    "topozoo/Uninett2010": 2,
    "topozoo/TataNld": 1,
    "gabriel/100/3": 4,
}


def column(report: Report, name: str) -> np.ndarray:
    return np.array([getattr(link, name) for link in report.links], float)


def flagged(report: Report) -> set[int]:
    return {arc for arc, link in enumerate(report.links) if link.status != "ok"}


def congested(report: Report) -> set[int]:
    return {arc for arc, link in enumerate(report.links) if link.status == "congested"}


def measure(name: str, monitors: int, seed: int) -> dict[str, list[float]]:
    results: dict[str, list[float]] = defaultdict(list)
    topology = load_topology(name)
    graph, rng = topology.graph, random.Random(f"{name}{seed}")
    plan = make_plan(topology, PlanOptions(monitors=tuple(rng.sample(graph.names, monitors))))
    delays = np.array(configured_delays(topology)[0])
    simulator, solver = Simulator(plan, delays.tolist(), rng.randrange(2**32)), Solver(plan)
    baseline = simulator.round()

    def connected_without(arcs: list[int]) -> bool:
        quiet = nx.MultiGraph()
        quiet.add_nodes_from(range(len(graph.names)))
        hot = {arc & ~1 for arc in arcs}
        kept = (arc for arc in range(0, graph.arc_count, 2) if arc not in hot)
        quiet.add_edges_from((graph.tail[arc], graph.head[arc]) for arc in kept)
        return nx.is_connected(quiet)

    def congest(arcs: list[int], case: str) -> None:
        excess = np.zeros(graph.arc_count)
        excess[arcs] = 10
        report = solver.solve(
            simulator.round(Conditions(extra_ms=dict.fromkeys(arcs, 10))), baseline
        )
        low, high = column(report, "excess_low_ms"), column(report, "excess_high_ms")
        results["bounds hold the truth"].append(((low <= excess) & (excess <= high)).all())
        if connected_without(arcs):
            results[f"{case}: right direction, nothing else"].append(flagged(report) == set(arcs))
            error = np.abs(column(report, "delay_ms") - delays - excess).max()
            results[f"{case}: worst link error (ms)"].append(error)

    exact = solver.solve(simulator.round(Conditions(noise_ms=0)))
    results["no noise: worst error (ms)"].append(np.abs(column(exact, "delay_ms") - delays).max())
    for arc in range(graph.arc_count):
        congest([arc], "+10 ms on one direction")
    for _ in range(30):
        links = rng.sample(range(graph.arc_count // 2), 3)
        congest([2 * link + rng.randrange(2) for link in links], "+10 ms on three links")
    for _ in range(100):
        report = solver.solve(simulator.round(), simulator.round())
        results["quiet rounds that flag a link"].append(bool(flagged(report)))
        error = np.abs(column(report, "round_trip_ms") - 2 * delays)
        results["95% intervals that hold"].append(
            (error <= 1.96 * column(report, "stderr_ms")).mean()
        )
    for _ in range(20):
        spiked = solver.solve(simulator.round(Conditions(spikes=0.05)))
        results["5% spikes: rounds with a link unidentified"].append(bool(flagged(spiked)))
        results["5% spikes: rounds with a link congested"].append(bool(congested(spiked)))
        error = np.delete(np.abs(column(spiked, "delay_ms") - delays), list(flagged(spiked)))
        results["5% spikes: worst error of an ok link (ms)"].append(error.max(initial=0))
    for arc in rng.sample(range(graph.arc_count), 20):
        report = solver.solve(simulator.round(Conditions(loss={arc: 0.05}), probes=200))
        expected = {arc} if connected_without([arc]) else {arc, arc ^ 1}
        results["5% loss located, 200 probes"].append(flagged(report) == expected)
    for _ in range(20):
        lossy = rng.sample(range(graph.arc_count), 2)
        report = solver.solve(simulator.round(Conditions(loss=dict.fromkeys(lossy, 0.05)), 200))
        wrong = [arc for arc in flagged(report) - set(lossy) if not report.links[arc].ambiguous]
        results["5% loss on two links: both flagged"].append(set(lossy) <= flagged(report))
        results["5% loss on two links: a healthy one blamed outright"].append(bool(wrong))
    for arc in rng.sample(range(graph.arc_count), 10):
        report = solver.solve(simulator.round(Conditions(queue_ms={arc: 10})), baseline)
        error = np.delete(np.abs(column(report, "round_trip_ms") - 2 * delays), [arc, arc ^ 1])
        results["one link fluctuates: worst healthy round trip (median ms)"].append(error.max())
    for arc in rng.sample(range(graph.arc_count), 10):
        report = solver.solve(simulator.round(Conditions(burst_ms={arc: 43}), 200), baseline)
        expected = {arc} if connected_without([arc]) else {arc, arc ^ 1}
        results["bursts located, 200 probes"].append(congested(report) == expected)
        results["bursts: another link is unidentified"].append(bool(flagged(report) - expected))
    return results


def asymmetric() -> None:
    """Abilene, with each link's reverse delay either 0.75 or 1.5 times its forward one."""
    topology, errors = load_topology("abilene-paper"), []
    plan = make_plan(topology)
    for seed in range(100):
        delays = np.array(configured_delays(topology)[0])
        delays[1::2] = delays[::2] * np.random.default_rng(seed).choice(
            [0.75, 1.5], len(delays) // 2
        )
        report = Solver(plan).solve(Simulator(plan, delays.tolist(), seed).round(Conditions()))
        truths = {"delay_ms": delays, "round_trip_ms": np.repeat(delays[::2] + delays[1::2], 2)}
        errors.append([np.abs(column(report, name) - x).mean() for name, x in truths.items()])
    print(
        "asymmetric links, mean error: one way {:.2f} ms, round trip {:.2f} ms".format(
            *np.mean(errors, 0)
        )
    )


def accuracy() -> None:
    asymmetric()
    results: dict[str, list[float]] = defaultdict(list)
    for own in in_parallel(measure, [(*x, seed) for x in NETWORKS.items() for seed in range(10)]):
        for case, values in own.items():
            results[case] += values
    for case, values in results.items():
        figure = f"{np.max(values):.2g}" if "(ms)" in case else f"{np.mean(values):.2%}"
        figure = f"{np.median(values):.2g}" if "(median" in case else figure
        print(f"{case:58} {figure:>8}  of {len(values):,} rounds")
