"""The ELDM paper's experiments. Each returns rows of results, which charts.py draws."""

import logging
import random
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

from eldm.agents.client.manager import Manager
from eldm.common.errors import InputError, counted
from eldm.controller.controller import Controller
from eldm.emulation.lab.launcher import start_lab
from eldm.emulation.lab.session import measure, plan_for_one_machine, program_lab
from eldm.emulation.simulator.rounds import Simulator
from eldm.evaluation.detection import detection
from eldm.evaluation.methods import METHODS, TOURS, Method, Row, plan_figures, summarize
from eldm.planner.explanation import arc_capacities
from eldm.planner.options import PlanOptions
from eldm.planner.planning import make_plan
from eldm.topologies.delays import configured_delays
from eldm.topologies.model import Topology

PAPER_NETWORKS = ("abilene-paper", "rediris")
TRAFFIC_MBPS = 1.0

_LENGTHS = range(2, 17)
_AUTHORS_MONITORS = ("s1", "s2", "s9", "s5", "s7")
log = logging.getLogger("eldm")


@dataclass(frozen=True)
class Case:
    """A network with its monitors."""

    topology: Topology
    monitors: tuple[str, ...]
    max_length: int
    """The longest ToS flow, in the experiments that do not vary it. The paper's is 11."""

    def row(self, method: str) -> Row:
        """Return the columns that say which experiment a row belongs to."""
        return {"network": self.topology.name, "monitors": len(self.monitors), "method": method}


def cases(
    topologies: Sequence[Topology],
    monitors: tuple[str, ...],
    counts: Sequence[int],
    max_length: int,
    seed: int,
) -> list[Case]:
    """Return each network with its first few monitors, for each of these counts.

    Unless `monitors` are given, they are drawn at random. The paper's Abilene has its authors'.
    """
    found = []
    for topology in topologies:
        names = topology.graph.names
        drawn = tuple(random.Random(seed).sample(names, min(5, len(names))))
        is_papers = topology.name == PAPER_NETWORKS[0] and set(_AUTHORS_MONITORS) <= set(names)
        own = monitors or (_AUTHORS_MONITORS if is_papers else drawn)
        sizes = dict.fromkeys(min(count, len(own)) for count in counts)
        found += [Case(topology, own[:size], max_length) for size in sizes]
    return found


def sweep(case: Case, repeats: int, seed: int) -> Iterator[Row]:
    """Simulate both ToS methods at every maximum flow length, and yield a row for each."""
    log.info("Simulating %s with %s", case.topology.name, counted(len(case.monitors), "monitor"))
    truth_ms, _ = configured_delays(case.topology)
    for method in METHODS:
        for length in sorted({*_LENGTHS, case.max_length}):
            options, scores = _options(replace(case, max_length=length), method), []
            try:
                for own_seed in range(seed, seed + repeats):
                    started = time.perf_counter()
                    plan = make_plan(case.topology, options)
                    planning = {"planning_s": time.perf_counter() - started}
                    samples = Simulator(plan, truth_ms, own_seed).round()
                    scores.append(planning | method.score(plan, samples, truth_ms, own_seed)[0])
            except InputError as error:  # the paper's search for cycles grows exponentially
                if length <= case.max_length:
                    raise
                log.info("note: %s stops at %d hops: %s", method.name, length, error)
                break
            row = case.row(method.name) | {"max_length": length}
            yield row | plan_figures(plan) | summarize(scores)


def shortest_lengths(swept: list[Row]) -> list[Row]:
    """Find the least maximum length that covers all links, and the least that identifies all."""
    found: dict[tuple[object, ...], Row] = {}
    goals = {"to_cover": "covered_percent", "to_identify": "identified_percent"}
    for row in swept:
        key = {name: row[name] for name in ("network", "monitors", "method")}
        least = found.setdefault(tuple(key.values()), key | dict.fromkeys(goals))
        for goal, figure in goals.items():
            if row[figure] == 100 and least[goal] is None:
                least[goal] = row["max_length"]
    return list(found.values())


def detections(case: Case, seed: int) -> list[Row]:
    """Simulate fault detection at the default probe rate. The rows are ordered as `trial`'s are."""
    truth_ms, _ = configured_delays(case.topology)
    plans = ((x, make_plan(case.topology, _options(case, x))) for x in (*METHODS, TOURS))
    return [detection(method, plan, truth_ms, seed) for method, plan in plans]


def _options(case: Case, method: Method) -> PlanOptions:
    return PlanOptions(
        monitors=case.monitors,
        algorithm=method.algorithm,
        max_length=None if method is TOURS else case.max_length,
        steering=method.steering.value,
    )


def trial(case: Case, switch: str | None, rounds: int, seed: int) -> tuple[list[Row], list[Row]]:
    """Run all three methods in one lab with iperf running, or simulate them if `switch` is None.

    Returns a row for each method, and one for each method and arc, with the median and the range of
    the rounds. The traffic takes at most a tenth of any link, so that it builds no queue.
    """
    topology, graph = case.topology, case.topology.graph
    truth_ms, _ = configured_delays(topology)
    ends = random.Random(seed).sample(graph.names, min(4, len(graph.names) // 2 * 2))
    mbps = min(TRAFFIC_MBPS, min(arc_capacities(topology)) / 10)
    rows, arcs = [], []
    with ExitStack() as stack:
        if switch:
            log.info("Measuring %s with %s", topology.name, counted(len(case.monitors), "monitor"))
            any_plan = make_plan(topology, PlanOptions(monitors=case.monitors))
            lab = stack.enter_context(start_lab(topology, any_plan, switch, ends))
            controller = stack.enter_context(Controller(lab.network.switches))
            manager = stack.enter_context(Manager(lab.network.agents))
            program_lab(lab, controller, any_plan)
            for source, target in zip(ends[::2], ends[1::2]):
                lab.start_traffic(source, target, mbps)

        for method in (*METHODS, TOURS):
            plan, options = plan_for_one_machine(topology, _options(case, method))
            if switch:
                controller.install({})
            started = time.perf_counter()
            make_plan(topology, options)
            if switch:
                controller.install(plan.method.entries(plan), plan.method.table)
            offline_s = time.perf_counter() - started

            simulator, scores, estimates = Simulator(plan, truth_ms, seed), [], []
            for own_seed in range(seed, seed + rounds):
                started = time.perf_counter()
                samples = measure(manager, plan) if switch else simulator.round()
                score, delays_ms = method.score(plan, samples, truth_ms, own_seed)
                scores.append(score | {"online_s": time.perf_counter() - started})
                estimates.append(delays_ms.tolist())
            row = case.row(method.name)
            rows.append(row | plan_figures(plan) | {"offline_s": offline_s} | summarize(scores))
            for arc, (true_ms, *own) in enumerate(zip(truth_ms, *estimates)):
                figures = summarize([{"measured_ms": x, "error_ms": abs(x - true_ms)} for x in own])
                arcs.append(row | {"link": graph.label(arc), "configured_ms": true_ms} | figures)
    return rows, arcs
