"""The ELDM paper's experiments. Each returns rows of results, which charts.py draws."""

import logging
import random
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from eldm.agents.client.manager import Manager
from eldm.common.errors import counted
from eldm.controller.controller import Controller
from eldm.emulation.lab.launcher import start_lab
from eldm.emulation.lab.session import measure, plan_for_one_machine, program_lab
from eldm.emulation.simulator.rounds import Simulator
from eldm.evaluation.detection import detection
from eldm.evaluation.methods import METHODS, TOURS, Method, Row, plan_figures
from eldm.planner.options import PlanOptions
from eldm.planner.planning import make_plan
from eldm.topologies.delays import configured_delays
from eldm.topologies.loading import load_topology
from eldm.topologies.model import Topology

PAPER_MAX_LENGTH = 11
TRAFFIC_MBPS = 1.0

_LENGTHS = range(2, 17)
_AUTHORS_MONITORS = ("s1", "s2", "s9", "s5", "s7")
log = logging.getLogger("eldm")


@dataclass(frozen=True)
class Case:
    """A network with its monitors."""

    topology: Topology
    monitors: tuple[str, ...]

    def row(self, method: str) -> Row:
        """Return the columns that say which experiment a row belongs to."""
        return {"network": self.topology.name, "monitors": len(self.monitors), "method": method}


def cases(counts: tuple[int, ...], seed: int) -> list[Case]:
    """Return the paper's cases: Abilene with the authors' monitors, RedIRIS with random ones."""
    abilene, rediris = load_topology("abilene-paper"), load_topology("rediris")
    drawn = tuple(random.Random(seed).sample(rediris.graph.names, 5))
    setups = (abilene, _AUTHORS_MONITORS), (rediris, drawn)
    return [Case(topology, monitors[:count]) for topology, monitors in setups for count in counts]


def sweep(case: Case, seed: int) -> Iterator[Row]:
    """Simulate both ToS methods at every maximum flow length, and yield a row for each."""
    log.info("Simulating %s with %s", case.topology.name, counted(len(case.monitors), "monitor"))
    truth_ms, _ = configured_delays(case.topology)
    for method in METHODS:
        for length in _LENGTHS:
            options = PlanOptions(
                monitors=case.monitors, algorithm=method.algorithm, max_length=length
            )
            started = time.perf_counter()
            plan = make_plan(case.topology, options)
            planning_s = time.perf_counter() - started
            score, _ = method.score(plan, Simulator(plan, truth_ms, seed).round(), truth_ms, seed)
            figures = {"max_length": length, "planning_s": planning_s, **plan_figures(plan)}
            yield case.row(method.name) | figures | score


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
        max_length=None if method is TOURS else PAPER_MAX_LENGTH,
        steering=method.steering.value,
    )


def trial(case: Case, switch: str | None, rounds: int, seed: int) -> tuple[list[Row], list[Row]]:
    """Run all three methods in one lab with iperf running, or simulate them if `switch` is None.

    Returns a row for each method, with the median of the rounds, and a row for each method and arc.
    """
    topology, graph = case.topology, case.topology.graph
    truth_ms, _ = configured_delays(topology)
    ends = random.Random(seed).sample(graph.names, 4)
    rows, arcs = [], []
    with ExitStack() as stack:
        if switch:
            log.info("Measuring %s with %s", topology.name, counted(len(case.monitors), "monitor"))
            any_plan = make_plan(topology, PlanOptions(monitors=case.monitors))
            lab = stack.enter_context(start_lab(topology, any_plan, switch, ends))
            controller = stack.enter_context(Controller(lab.network.switches))
            manager = stack.enter_context(Manager(lab.network.agents))
            program_lab(lab, controller, any_plan)
            for source, target in (ends[:2], ends[2:]):
                lab.start_traffic(source, target, TRAFFIC_MBPS)

        for method in (*METHODS, TOURS):
            plan, options = plan_for_one_machine(topology, _options(case, method))
            if switch:
                controller.install({})
            started = time.perf_counter()
            make_plan(topology, options)
            if switch:
                controller.install(plan.method.entries(plan), plan.method.table)
            offline_s = time.perf_counter() - started

            simulator, scores = Simulator(plan, truth_ms, seed), []
            for _ in range(rounds):
                started = time.perf_counter()
                samples = measure(manager, plan) if switch else simulator.round()
                score, delays_ms = method.score(plan, samples, truth_ms, seed)
                scores.append(score | {"online_s": time.perf_counter() - started})
            medians = {
                x: float(np.median(np.array([s[x] for s in scores], float))) for x in scores[0]
            }
            row = case.row(method.name)
            rows.append(row | plan_figures(plan) | {"offline_s": offline_s} | medians)
            arcs += [
                row | {"link": graph.label(arc), "configured_ms": truth_ms[arc], "measured_ms": ms}
                for arc, ms in enumerate(delays_ms.tolist())
            ]
    return rows, arcs
