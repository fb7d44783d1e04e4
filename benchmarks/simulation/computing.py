"""The time and memory that planning and solving take."""

import subprocess
import sys

import numpy as np

from benchmarks.simulation.streaming import KDL
from benchmarks.support.measuring import alone, peak_mib, timed, verdict
from benchmarks.support.networks import planar_network, random_network
from eldm import PlanOptions, Solver, Topology, load_topology, make_plan
from eldm.agents.client.manager import DEFAULT_PROBES
from eldm.emulation.simulator.rounds import Conditions, Simulator
from eldm.inference.arrays import incidence
from eldm.topologies.delays import configured_delays

_DENSE_UP_TO_FLOWS = 5000


def _network(name: str, monitors: int) -> tuple[Topology, PlanOptions]:
    kind, _, size = name.partition("-")
    generate = {"random": random_network, "planar": planar_network}.get(kind)
    topology = generate(int(size)) if generate else load_topology(name)
    names = topology.graph.names
    return topology, PlanOptions(monitors=tuple(names[:: -(-len(names) // monitors)]))


def startup() -> None:
    command = [sys.executable, "-m", "eldm", "--help"]
    seconds, _ = timed(lambda: subprocess.run(command, capture_output=True, check=True), 10)
    print(f"eldm --help: {seconds:.3f} s (target 0.3 s: {verdict(seconds <= 0.3)})")


def _plan(name: str, monitors: int, target_s: float | None) -> None:
    topology, options = _network(name, monitors)
    seconds, plan = timed(lambda: make_plan(topology, options), 3)
    target = f" (target {target_s:g} s: {verdict(seconds <= target_s)})" if target_s else ""
    print(
        f"{topology.name}, {monitors} monitors: "
        f"rank {plan.summary.rank:,} of {plan.summary.ceiling:,} "
        f"in {seconds:.3g} s{target}, {peak_mib():.0f} MiB; "
        f"a round of probes takes {DEFAULT_PROBES * plan.interval_ms / 1000:.3g} s",
        flush=True,
    )


def planning() -> None:
    alone(_plan, "germany50", 5, 0.1)
    alone(_plan, KDL, 1, None)
    for size in (100, 1000):
        alone(_plan, f"planar-{size}", 5, None)
    for kind in ("planar", "random"):
        alone(_plan, f"{kind}-10000", 16, 30)


def _solve(name: str, monitors: int, target_s: float) -> None:
    topology, options = _network(name, monitors)
    plan, graph = make_plan(topology, options), topology.graph
    simulator, solver = Simulator(plan, configured_delays(topology)[0]), Solver(plan)
    congested = np.random.default_rng(0).choice(graph.arc_count, 3, replace=False).tolist()
    baseline = simulator.round()
    samples = simulator.round(Conditions(extra_ms=dict.fromkeys(congested, 10)))
    first_s, _ = timed(lambda: solver.solve(samples, baseline))
    seconds, report = timed(lambda: solver.solve(samples, baseline), 9)
    assert all(report.links[arc].status == "congested" for arc in congested)
    line = (
        f"{name}: {1000 * seconds:.3g} ms a round (target {1000 * target_s:g} ms: "
        f"{verdict(seconds <= target_s)}), first round {first_s:.2g} s, {peak_mib():.0f} MiB"
    )

    swarm = Solver(plan, method="pso")
    line += f"; PSO {timed(lambda: swarm.solve(samples))[0]:.2g} s"
    if len(plan.flows) <= _DENSE_UP_TO_FLOWS:
        matrix = incidence([flow.arcs(graph) for flow in plan.flows], graph.arc_count).toarray()
        means = np.array([np.mean(samples.rtt_ms[flow.id]) for flow in plan.flows])
        line += f"; dense lstsq {timed(lambda: np.linalg.lstsq(matrix, means))[0]:.2g} s"
    else:
        line += (
            f"; a dense matrix would take {8 * len(plan.flows) * graph.arc_count / 2**30:.0f} GiB"
        )
    print(line, flush=True)


def solving() -> None:
    alone(_solve, "rediris", 1, 0.005)
    for size, monitors, target_s in ((1000, 5, 0.1), (10_000, 16, 2)):
        for kind in ("planar", "random"):
            alone(_solve, f"{kind}-{size}", monitors, target_s)
