"""How soon a running `eldm monitor` shows a fault, and its end."""

import json
import random
import re
import statistics
import subprocess
import sys
import time
import urllib.request
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

from benchmarks.support.measuring import Steal, verdict
from eldm import PlanOptions, Topology, load_topology
from eldm.controller.controller import Controller
from eldm.emulation.lab.launcher import StartedLab, start_lab
from eldm.emulation.lab.session import plan_for_one_machine, program_lab

_GIVE_UP_S = 60
POLL_S = 0.025


@dataclass(frozen=True)
class Monitored:
    lab: StartedLab
    process: subprocess.Popen[bytes]
    url: str

    def links(self, since: float = 0) -> dict[int, dict]:
        """The API's links by the lab's arcs, less those last measured before `since`."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"{self.url}api/v1/links", timeout=10) as response:
            links = json.load(response)["links"]
        links = [x for x in links if time.time() - (x["age_s"] or 0) >= since]
        return {self.lab.topology.graph.arc_from[x["from"], x["from_port"]]: x for x in links}

    def metric(self, name: str) -> float:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"{self.url}metrics", timeout=10) as response:
            return float(re.findall(rf"\n{name} (\S+)", response.read().decode())[0])

    def troubled(self, since: float = 0) -> dict[int, str]:
        """The arcs that are not ok with a baseline, by probes sent after `since`."""
        links = self.links(since)
        statuses = {arc: links.get(arc, {}) for arc in range(self.lab.topology.graph.arc_count)}
        return {
            arc: link.get("status", "unknown")
            for arc, link in statuses.items()
            if link.get("status") != "ok" or link["excess_high_ms"] is None
        }

    def until(self, condition: Callable[[dict[int, str]], bool], since: float = 0) -> float:
        """Seconds until the troubled arcs meet a condition; infinite if they never do."""
        started = time.monotonic()
        while not condition(self.troubled(since)):
            if time.monotonic() - started > _GIVE_UP_S:
                return float("inf")
            time.sleep(POLL_S)
        return time.monotonic() - started


@contextmanager
def lab_of(
    topology: Topology,
    switch: str,
    monitors: tuple[str, ...],
    hosts: tuple[str, ...] = (),
    steering: str = "tos",
    clock_ppm: float = 0,
) -> Iterator[tuple[StartedLab, float]]:
    """Start a lab, and yield it with the gap between probes that suits it."""
    plan, options = plan_for_one_machine(
        topology, PlanOptions(monitors=monitors, steering=steering)
    )
    with start_lab(topology, plan, switch, hosts, clock_ppm) as lab:
        if hosts:  # they need routes
            with Controller(lab.network.switches) as controller:
                program_lab(lab, controller, plan)
        yield lab, options.gap_ms


def abilene(
    switch: str, monitors: tuple[str, ...]
) -> AbstractContextManager[tuple[StartedLab, float]]:
    """Run Abilene in the lab, under `eldm monitor`."""
    return lab_of(load_topology("abilene-paper"), switch, monitors)


@contextmanager
def monitored(
    switch: str, monitors: tuple[str, ...], name: str = "abilene-paper"
) -> Iterator[Monitored]:
    """Run a network in the lab, under `eldm monitor`."""
    with (
        lab_of(load_topology(name), switch, monitors) as (lab, gap_ms),
        monitor_on(lab, gap_ms) as running,
    ):
        yield running


@contextmanager
def monitor_on(lab: StartedLab, gap_ms: float, steering: str = "tos") -> Iterator[Monitored]:
    """Start `eldm monitor` on a lab, and wait until it has learned its baseline."""
    with (lab.folder / "monitor.log").open("wb") as log:
        command = [sys.executable, "-m", "eldm", "monitor", str(lab.network_file)]
        command += ["--serve", "127.0.0.1:0", "--gap-ms", str(gap_ms), "--steering", steering]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=log)
        try:
            while not (url := re.search(r"http://\S+?/", (lab.folder / "monitor.log").read_text())):
                assert process.poll() is None
                time.sleep(0.1)
            running = Monitored(lab, process, url[0])
            running.until(lambda troubled: not troubled)
            yield running
        finally:
            process.terminate()
            process.wait()


def delay(running: Monitored, arc: int, rng: random.Random) -> tuple[float, float]:
    """The seconds until +10 ms shows on that direction alone, and until it has cleared."""
    time.sleep(1 + rng.random())
    running.lab.impair(arc, extra_ms=10)
    shown_s = running.until({arc: "congested"}.__eq__)
    time.sleep(1 + rng.random())
    running.lab.impair(arc, extra_ms=0)
    return shown_s, running.until(lambda troubled: not troubled)


def cut(running: Monitored, arc: int, rng: random.Random) -> tuple[float, float]:
    """The seconds until both directions are down, and until later probes have measured the rest."""
    time.sleep(1 + rng.random())
    down = {arc: "down", arc ^ 1: "down"}
    for direction in down:
        running.lab.impair(direction, loss=1)
    down_s = running.until(lambda troubled: down.items() <= troubled.items())
    again_s = running.until(down.__eq__, time.time())
    for direction in down:
        running.lab.impair(direction, loss=0)
    running.until(lambda troubled: not troubled)
    return down_s, down_s + again_s


def _print(times: dict[tuple[str, float], list[float]], steal: Steal) -> None:
    for (what, target_s), seconds in times.items():
        print(
            f"{what}: median {statistics.median(seconds):.2f} s, worst {max(seconds):.2f} s "
            f"(target {target_s} s: {verdict(max(seconds) <= target_s)})"
        )
    print(f"steal {steal.share():.0%}", flush=True)


def reaction(switch: str) -> None:
    """On Abilene, a fault of each kind on each link, at random moments."""
    rng, times = random.Random(0), defaultdict(list)
    with monitored(switch, ("s1",)) as running:
        steal = Steal()
        for link in rng.sample(range(14), 14):
            arc = 2 * link + rng.randrange(2)
            measures = (
                ("+10 ms shows on that direction alone", 0.5),
                ("it clears", 2),
                ("a cut link is down", 1),
                ("all others are measured again", 3),
            )
            for what, seconds in zip(
                measures, (*delay(running, arc, rng), *cut(running, arc, rng))
            ):
                times[what].append(seconds)
    _print(times, steal)


def fifty(switch: str) -> None:
    """+10 ms on twelve directions of germany50, from one monitor."""
    rng = random.Random(0)
    with monitored(switch, (), "germany50") as running:
        steal, arcs = Steal(), rng.sample(range(running.lab.topology.graph.arc_count), 12)
        shown, cleared = zip(*(delay(running, arc, rng) for arc in arcs))
    _print({("+10 ms shows on that direction alone", 2): list(shown)}, steal)
    print(f"it clears: median {statistics.median(cleared):.2f} s, worst {max(cleared):.2f} s")
