"""Simulates how long each method takes to locate 10 ms added to one direction of a link."""

import math
import random
import time
from collections.abc import Iterator, Sequence

import numpy as np

from eldm.agents.client.manager import DEFAULT_PROBES
from eldm.emulation.simulator import queueing
from eldm.emulation.simulator.rounds import Conditions, Simulator
from eldm.emulation.simulator.timeline import DetectorRun, Timeline
from eldm.evaluation.methods import Method, Row, summarize
from eldm.inference.report import Status
from eldm.planner.model import Plan

EXTRA_MS = 10.0
FAULTS = 10

_LEARN_S, _GIVE_UP_S, _CLEAR_S = 6.0, 5.0, 3.0


def detection(method: Method, plan: Plan, true_delays_ms: list[float], seed: int) -> Row:
    """Return the share of random faults that a method locates, and its median time to do so."""
    rng = random.Random(seed)
    arcs = rng.sample(range(len(true_delays_ms)), min(FAULTS, len(true_delays_ms)))
    if method.is_live:
        times_s = list(_by_the_detector(plan, true_delays_ms, arcs, rng))
    else:
        times_s = list(_by_rounds(method, plan, true_delays_ms, arcs, rng))
    located_s = [seconds if math.isfinite(seconds) else None for seconds in times_s]
    share = 1 - located_s.count(None) / len(times_s)
    return {"detected_percent": 100 * share, **summarize([{"detect_s": x} for x in located_s])}


def _by_the_detector(
    plan: Plan, true_delays_ms: list[float], arcs: Sequence[int], rng: random.Random
) -> Iterator[float]:
    """Yield the time that the online detector takes to locate each fault, or infinity."""
    timeline = Timeline(plan.topology.graph, true_delays_ms, rng.randrange(2**32))
    simulation = DetectorRun(plan, timeline)
    simulation.run(_LEARN_S)
    for arc in arcs:
        timeline.queues = {arc: queueing.constant(EXTRA_MS)}
        start, shown_s = timeline.now, math.inf
        while timeline.now < min(start + _GIVE_UP_S, start + shown_s):
            simulation.tick()
            links = simulation.report.links
            if [a for a, x in enumerate(links) if x.status == Status.CONGESTED] == [arc]:
                shown_s = timeline.now - start
        yield shown_s
        timeline.queues = {}
        simulation.run(_CLEAR_S + rng.random())


def _by_rounds(
    method: Method, plan: Plan, true_delays_ms: list[float], arcs: Sequence[int], rng: random.Random
) -> Iterator[float]:
    """Yield the time that the paper's method takes to locate each fault, or infinity.

    The paper defines no alarm, so a direction counts as located if it is the only one whose
    estimate rises by half the added delay. The method keeps each flow's minimum RTT, so it needs
    the rest of the round in which the fault begins, one whole round, and the time to solve.
    """
    seed, round_s = rng.randrange(2**32), DEFAULT_PROBES * plan.interval_ms / 1000
    simulator = Simulator(plan, true_delays_ms, seed)
    quiet_ms = method.delays(plan, simulator.round(), seed)
    for arc in arcs:
        samples, started = simulator.round(Conditions(extra_ms={arc: EXTRA_MS})), time.monotonic()
        risen = np.flatnonzero(method.delays(plan, samples, seed) - quiet_ms >= EXTRA_MS / 2)
        seconds = (1 + rng.random()) * round_s + time.monotonic() - started
        yield seconds if risen.tolist() == [arc] else math.inf
