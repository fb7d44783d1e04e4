"""SRv6 tours beside ToS loops, on switches whose clocks drift 100 ppm apart."""

import random
import statistics
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from benchmarks.lab import queues
from benchmarks.lab.reaction import Monitored, cut, delay, lab_of, monitor_on
from benchmarks.simulation.accuracy import NETWORKS
from benchmarks.simulation.streaming import FOLDER, KDL, QUIET_HOURS, quiet_alarms
from benchmarks.support.measuring import Steal, alone, in_parallel, timed, verdict
from benchmarks.support.networks import planar_network, random_network
from eldm import PlanOptions, Topology, load_topology, make_plan
from eldm.emulation.lab.session import plan_for_one_machine
from eldm.emulation.simulator import queueing
from eldm.emulation.simulator.oscillators import oscillators
from eldm.emulation.simulator.timeline import DetectorRun, Timeline
from eldm.topologies.delays import configured_delays
from eldm.topologies.named import from_pairs
from tests.support.competing_controller import CompetingController

PPM = 100
STEERINGS = ("srv6", "tos")
HOLD_S, QUIET_S = 300, 600


def _side_by_side(
    topology: Topology, switch: str, monitors: tuple[str, ...]
) -> Iterator[tuple[str, Monitored]]:
    """One lab, under a monitor of each steering in turn."""
    with lab_of(topology, switch, monitors, clock_ppm=PPM) as (lab, _):
        for steering in STEERINGS:
            options = PlanOptions(monitors=monitors, steering=steering)
            with monitor_on(
                lab, plan_for_one_machine(topology, options)[1].gap_ms, steering
            ) as one:
                yield steering, one


def _say(steering: str, what: str, values: list[float], unit: str, target: float) -> None:
    met = f" (target {target:g}: {verdict(max(values) <= target)})" * (steering == "srv6")
    spread = f"median {statistics.median(values):.2f}, worst " * (len(values) > 1)
    print(f"{steering}: {what}: {spread}{max(values):.2f} {unit}{met}", flush=True)


def _errors(steering: str, running: Monitored) -> None:
    """Print the errors of the delays, as the median of ten reports a second apart."""
    polls = []
    for _ in range(10):
        time.sleep(1)
        links = running.links()
        delays_ms = np.array([links[arc]["delay_ms"] for arc in sorted(links)], float)
        errors_ms = np.nan_to_num(np.abs(delays_ms - running.lab.delays_ms()), nan=np.inf)
        polls.append((errors_ms.mean(), errors_ms.max()))
    mean_ms, worst_ms = np.median(polls, axis=0)
    _say(steering, f"{running.lab.topology.name}, mean error", [mean_ms], "ms", 0.12)
    _say(steering, "worst error", [worst_ms], "ms", 0.2)


@contextmanager
def _beside_a_controller(running: Monitored) -> Iterator[list[CompetingController]]:
    with ExitStack() as stack:
        yield [
            stack.enter_context(CompetingController(switch))
            for switch in running.lab.network.switches
        ]


def _cut(running: Monitored, arc: int, rng: random.Random) -> tuple[float, float, float]:
    """Return the two times of `cut`, and the share of the CPU that the hypervisor withheld."""
    steal = Steal()
    return (*cut(running, arc, rng), steal.share())


def cuts(switch: str) -> None:
    """Accuracy on Abilene, and then a cut of each link while another controller is primary."""
    for steering, running in _side_by_side(load_topology("abilene-paper"), switch, ("s1",)):
        _errors(steering, running)
        rng, writes = random.Random(0), running.metric("eldm_table_writes_total")
        with _beside_a_controller(running) as competitors:
            down, again, stolen = zip(*(_cut(running, 2 * link, rng) for link in range(14)))
            deposed = sum(len(competitor.heard) > 1 for competitor in competitors)
        _say(steering, "a cut is down", list(down), "s", 1)
        _say(steering, "all others are measured again", list(again), "s", 2)
        print(f"{steering}: steal during the slowest cut {max(zip(again, stolen))[1]:.0%}")
        writes = running.metric("eldm_table_writes_total") - writes
        print(f"{steering}: {writes:.0f} table writes, and the role borrowed on {deposed} switches")


def fifty(switch: str) -> None:
    """Accuracy on germany50, and +10 ms on twelve of its directions."""
    for steering, running in _side_by_side(load_topology("germany50"), switch, ()):
        _errors(steering, running)
        rng = random.Random(0)
        arcs = rng.sample(range(running.lab.topology.graph.arc_count), 12)
        shown = [delay(running, arc, rng)[0] for arc in arcs]
        _say(steering, "+10 ms shows on that direction alone", shown, "s", 1)


def _polls(running: Monitored, seconds: float) -> list[dict[int, dict]]:
    polls, until = [], time.monotonic() + seconds
    while time.monotonic() < until:
        polls.append(running.links())
        time.sleep(0.2)
    return polls


def _flagged(polls: list[dict[int, dict]], *statuses: str) -> int:
    return sum(any(x["status"] in statuses for x in poll.values()) for poll in polls)


def bridge(switch: str) -> None:
    """+5 ms on a bridge for five minutes. Loops can only say that it is on that link."""
    topology = from_pairs("lollipop", (tuple(pair) for pair in ("ab", "bc", "ca", "cd", "de")))
    arc = topology.graph.find_arc("d", "c")
    for steering, running in _side_by_side(topology, switch, ("a",)):
        running.lab.impair(arc, extra_ms=5)
        shown_s = running.until(lambda troubled: troubled.get(arc) == "congested")
        polls = _polls(running, HOLD_S if steering == "srv6" else 5)
        running.lab.impair(arc, extra_ms=0)
        running.until(lambda troubled: not troubled)
        right = [
            poll[arc]["excess_ms"]
            for poll in polls
            if [x for x in poll if poll[x]["status"] != "ok"] == [arc]
            and not poll[arc]["ambiguous"]
        ]
        _say(steering, "+5 ms on a bridge shows", [shown_s], "s", 1)
        print(f"{steering}: on that direction alone in {len(right)} of {len(polls)} looks")
        if right:
            _say(steering, "its excess is off by", [abs(x - 5) for x in right], "ms", 0.5)


def calm(switch: str) -> None:
    """Ten quiet minutes on Abilene, and then a step of every clock, and some restarts."""
    topology, rng = load_topology("abilene-paper"), random.Random(0)
    for steering, running in _side_by_side(topology, switch, ("s1",)):
        quiet = _polls(running, QUIET_S)
        count = _flagged(quiet, "congested", "lossy", "down", "unidentified")
        print(f"{steering}: {count} of {len(quiet)} quiet looks flag a link ({verdict(not count)})")
        polls = []
        for name in topology.graph.names:
            running.lab.step_clock(name, rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 0))
            polls += _polls(running, 4)
        for name in rng.sample(topology.graph.names, 4):
            running.lab.restart("switch", name)
            polls += _polls(running, 10)
        count = _flagged(polls, "congested")
        print(f"{steering}: {count} of {len(polls)} looks at steps and restarts show congestion")


def traffic(switch: str) -> None:
    """Bursts and TCP, as in `queues`."""
    for steering in STEERINGS:
        print(f"{steering}:")
        queues.queues(switch, steering, PPM)


def _watch(name: str, monitors: int, seed: int) -> tuple[DetectorRun, random.Random]:
    topology, rng = load_topology(name), random.Random(f"{name.removeprefix(FOLDER)}{seed}")
    graph = topology.graph
    options = PlanOptions(monitors=tuple(rng.sample(graph.names, monitors)), steering="srv6")
    timeline = Timeline(graph, configured_delays(topology)[0], rng.randrange(2**32))
    timeline.spikes = 0.005
    timeline.clocks = dict(zip(graph.names, oscillators(len(graph.names), PPM, 1, seed)))
    watch = DetectorRun(make_plan(topology, options), timeline)
    watch.run(10)
    return watch, rng


def _on_kdl(seed: int) -> list[tuple[float, bool]]:
    watch, rng = _watch(KDL, 0, seed)
    found = []
    for arc in rng.sample(range(len(watch.report.links)), 20):
        watch.timeline.queues, start = {arc: queueing.constant(10)}, watch.timeline.now
        while watch.report.links[arc].status != "congested" and watch.timeline.now < start + 60:
            watch.tick()
        alone_there = sum(link.status != "ok" for link in watch.report.links) == 1
        found.append((watch.timeline.now - start, alone_there))
        watch.timeline.queues = {}
        watch.run(4 + rng.random())
    return found


def _quiet(name: str, monitors: int, seed: int) -> int:
    return quiet_alarms(_watch(name, monitors, seed)[0])


def _plan(kind: str) -> None:
    topology = {"planar": planar_network, "random": random_network}[kind](10_000)
    options = PlanOptions(monitors=tuple(topology.graph.names[::625]), steering="srv6")
    seconds, plan = timed(lambda: make_plan(topology, options), 3)
    _say("srv6", f"10,000 switches, {kind}, {len(plan.flows):,} flows", [seconds], "s", 10)


def simulated() -> None:
    """Kdl with 1 ppm of wander, and planning."""
    times, alone_there = zip(*(x for run in in_parallel(_on_kdl, [(0,), (1,)]) for x in run))
    _say("srv6", f"+10 ms on Kdl ({sum(alone_there)} of 40 by direction)", list(times), "s", 2)
    for kind in ("planar", "random"):
        alone(_plan, kind)


def quiet() -> None:
    """Six quiet hours, with 1 ppm of wander."""
    alarms = sum(in_parallel(_quiet, ((*network, 0) for network in NETWORKS.items())))
    print(
        f"srv6: {alarms} reports of {QUIET_HOURS} quiet hours flag a link ({verdict(not alarms)})"
    )
