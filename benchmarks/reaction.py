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
from contextlib import contextmanager
from dataclasses import dataclass

from benchmarks.measuring import Steal, verdict
from eldm import PlanOptions, load_topology
from eldm.emulation.lab import Lab, start_lab
from eldm.emulation.session import plan_for_one_machine

_GIVE_UP_S = 60


@dataclass(frozen=True)
class Monitored:
    lab: Lab
    process: subprocess.Popen[bytes]
    url: str

    def links(self, since: float) -> dict[int, dict]:
        """The API's links, by the lab's arcs."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"{self.url}api/v1/links", timeout=10) as response:
            report = json.load(response)
        links = report["links"] if (report["measured_at"] or 0) >= since else []
        return {self.lab.topology.graph.arc_from[x["from"], x["from_port"]]: x for x in links}

    def troubled(self, since: float = 0) -> dict[int, str]:
        """The arcs that are not ok with a baseline, in a round that ended after `since`."""
        links = self.links(since)
        statuses = {arc: links.get(arc, {}) for arc in range(self.lab.topology.graph.arcs)}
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
            time.sleep(0.1)
        return time.monotonic() - started


@contextmanager
def abilene(switch: str, monitors: tuple[str, ...]) -> Iterator[tuple[Lab, float]]:
    """Abilene in the lab, and the gap between probes that suits it."""
    topology = load_topology("abilene-paper")
    plan, options = plan_for_one_machine(topology, PlanOptions(monitors=monitors))
    with start_lab(topology, plan, switch) as lab:
        yield lab, options.gap_ms


@contextmanager
def monitored(switch: str, monitors: tuple[str, ...]) -> Iterator[Monitored]:
    """Abilene in the lab, under a monitor."""
    with abilene(switch, monitors) as (lab, gap_ms), monitor_on(lab, gap_ms) as running:
        yield running


@contextmanager
def monitor_on(lab: Lab, gap_ms: float) -> Iterator[Monitored]:
    """A monitor that has learned its baseline."""
    with (lab.folder / "monitor.log").open("ab") as log:
        command = [sys.executable, "-m", "eldm", "monitor", str(lab.network_file)]
        command += ["--serve", "127.0.0.1:0", "--gap-ms", str(gap_ms)]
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


def reaction(switch: str) -> None:
    """Ten faults of each kind, on different links, at random moments in the round."""
    rng, times = random.Random(0), defaultdict(list)
    with monitored(switch, ("s1",)) as running:
        lab, steal = running.lab, Steal()
        for link in rng.sample(range(14), 10):
            arc = 2 * link + rng.randrange(2)
            time.sleep(rng.random())
            lab.impair(arc, extra_ms=10)
            congested = {arc: "congested"}
            times["+10 ms shows on that direction alone", 3].append(running.until(congested.__eq__))
            time.sleep(rng.random())
            lab.impair(arc, extra_ms=0)
            times["it clears", 5].append(running.until(lambda troubled: not troubled))

            time.sleep(rng.random())
            cut = {arc: "down", arc ^ 1: "down"}
            for direction in cut:
                lab.impair(direction, loss=1)
            after_any_earlier_round = time.time() + 2.2
            down_s = running.until(lambda troubled, cut=cut: cut.items() <= troubled.items())
            times["a cut link is down", 5].append(down_s)
            again_s = running.until(cut.__eq__, after_any_earlier_round)
            times["all others are measured again", 10].append(down_s + again_s)
            for direction in cut:
                lab.impair(direction, loss=0)
            running.until(lambda troubled: not troubled)
    for (what, target_s), seconds in times.items():
        print(
            f"{what}: median {statistics.median(seconds):.1f} s, worst {max(seconds):.1f} s "
            f"(target {target_s} s: {verdict(max(seconds) <= target_s)})"
        )
    print(f"steal {steal.share():.0%}")
