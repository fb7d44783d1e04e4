"""The live detector on simulated networks: 0.1 ms of noise that only adds, and 0.5% spikes."""

import random
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.simulation.accuracy import NETWORKS, column
from benchmarks.support.measuring import in_parallel, verdict
from eldm import PlanOptions, Report, load_topology, make_plan
from eldm.emulation.simulator import queueing
from eldm.emulation.simulator.timeline import DetectorRun, Timeline
from eldm.topologies.delays import configured_delays

FOLDER = f"{Path(__file__).parents[1]}/"
KDL = f"{FOLDER}kdl.csv"
QUIET_HOURS = 6
_ALARMS = ("congested", "lossy", "down")


def _watch(name: str, monitors: int, seed: int) -> tuple[DetectorRun, random.Random]:
    """Simulate a network until the detector has learned its baseline."""
    topology, rng = load_topology(name), random.Random(f"{name.removeprefix(FOLDER)}{seed}")
    chosen = tuple(rng.sample(topology.graph.names, monitors))
    plan = make_plan(topology, PlanOptions(monitors=chosen))
    timeline = Timeline(topology.graph, configured_delays(topology)[0], rng.randrange(2**32))
    timeline.spikes = 0.005
    watch = DetectorRun(plan, timeline)
    watch.run(6)
    while any(link.excess_high_ms is None for link in watch.report.links):
        watch.run(1)
    return watch, rng


def _alarms(report: Report) -> dict[int, bool]:
    """The arcs with an alarm, and whether that is ambiguous."""
    return {arc: x.ambiguous for arc, x in enumerate(report.links) if x.status in _ALARMS}


def _until_located(watch: DetectorRun, arc: int, most_s: float) -> float:
    """Return the seconds until an arc is blamed. On a bridge, blaming both directions counts."""
    start = watch.timeline.now
    while _alarms(watch.report) not in ({arc: False}, {arc: True, arc ^ 1: True}):
        if watch.timeline.now - start > most_s:
            return float("inf")
        watch.tick()
    return watch.timeline.now - start


def _on_ten_networks(case: Callable[..., Any], seeds: int) -> list[Any]:
    return in_parallel(
        case, ((*network, seed) for network in NETWORKS.items() for seed in range(seeds))
    )


def _fluctuating(name: str, monitors: int, seed: int) -> tuple[float, bool, bool]:
    watch, rng = _watch(name, monitors, seed)
    arc = rng.randrange(len(watch.report.links))
    watch.timeline.queues[arc] = queueing.exponential(10, rng)
    wrong = any(_alarms(report).keys() - {arc, arc ^ 1} for _, report in watch.run(30))
    delays = np.array(watch.timeline.delays_ms)
    error = np.abs(column(watch.report, "round_trip_ms") - np.repeat(delays[::2] + delays[1::2], 2))
    worst = np.nan_to_num(np.delete(error, [arc, arc ^ 1]), nan=np.inf).max()
    return float(worst), arc in _alarms(watch.report), wrong


def _on_kdl(seed: int) -> list[float]:
    watch, rng = _watch(KDL, 0, seed)
    times = []
    for arc in rng.sample(range(len(watch.report.links)), 20):
        watch.timeline.queues = {arc: queueing.constant(10)}
        times.append(_until_located(watch, arc, 60))
        watch.timeline.queues = {}
        watch.run(20 + 3 * rng.random())
    return times


def _faint_loss(arc: int, seed: int) -> float:
    watch, _ = _watch("abilene-paper", 1, seed)
    watch.timeline.loss[arc] = 0.02
    return _until_located(watch, arc, 60)


def _two_losses(name: str, monitors: int, seed: int) -> tuple[bool, bool]:
    watch, rng = _watch(name, monitors, seed)
    lossy = set(rng.sample(range(len(watch.report.links)), 2))
    watch.timeline.loss = dict.fromkeys(lossy, 0.05)
    seen = [_alarms(report) for _, report in watch.run(60)]
    outright = {arc for alarms in seen for arc, ambiguous in alarms.items() if not ambiguous}
    return lossy <= seen[-1].keys(), bool(outright - lossy)


def _quiet(name: str, monitors: int, seed: int) -> int:
    return quiet_alarms(_watch(name, monitors, seed)[0])


def quiet_alarms(watch: DetectorRun) -> int:
    """The reports with a link that is not ok, in one network's share of the quiet hours."""
    until, alarms = watch.timeline.now + 3600 * QUIET_HOURS / len(NETWORKS), 0
    while watch.timeline.now < until:
        alarms += watch.tick() and any(link.status != "ok" for link in watch.report.links)
    return alarms


def streaming() -> None:
    errors, shown, wrong = zip(*_on_ten_networks(_fluctuating, 6))
    median = statistics.median(errors)
    print(
        f"one link fluctuates, {len(errors)} runs of 30 s: the worst healthy round trip is off by "
        f"{median:.2f} ms as a median (target 0.5: {verdict(median <= 0.5)}), {max(errors):.2f} at "
        f"most; shown in {sum(shown)}, another link ever flagged in {sum(wrong)}",
        flush=True,
    )
    times = [seconds for run in in_parallel(_on_kdl, [(0,), (1,)]) for seconds in run]
    print(
        f"+10 ms on Kdl, {len(times)} directions: median {statistics.median(times):.1f} s, "
        f"worst {max(times):.1f} s (target 6: {verdict(max(times) <= 6)})",
        flush=True,
    )
    times = in_parallel(_faint_loss, ((run % 28, run) for run in range(112)))
    share = np.isfinite(times).mean()
    print(
        f"2% loss on Abilene, {len(times)} runs: located within 60 s in {share:.1%} "
        f"(target 95%: {verdict(share >= 0.95)}), median {statistics.median(times):.0f} s",
        flush=True,
    )
    both, wrong = zip(*_on_ten_networks(_two_losses, 10))
    print(
        f"5% loss on two links, {len(both)} runs of 60 s: both flagged in {np.mean(both):.1%}, a "
        f"healthy one ever blamed outright in {np.mean(wrong):.1%} "
        f"(target 0.5%: {verdict(np.mean(wrong) <= 0.005)})",
        flush=True,
    )


def quiet() -> None:
    alarms = sum(_on_ten_networks(_quiet, 1))
    print(
        f"{QUIET_HOURS} quiet hours, shared among {len(NETWORKS)} networks: {alarms} reports with "
        f"a link not ok (target 0: {verdict(not alarms)})"
    )
