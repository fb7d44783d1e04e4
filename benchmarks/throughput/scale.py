"""The real service process on large networks of routers, fed by simulated agents."""

import json
import math
import multiprocessing
import os
import random
import re
import statistics
import subprocess
import tempfile
import threading
import time
import urllib.request
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.support.measuring import verdict
from benchmarks.support.networks import planar_network, random_network
from benchmarks.support.simulated_agents import run_agents
from eldm.planner.placement.distances import LoopLengths
from eldm.topologies.model import Monitor, Topology
from eldm.topologies.readers import native
from eldm.topologies.routers import with_labels, with_routers
from tests.support.helpers import ELDM, eventually

MONITORS, MAX_RATE = 16, 4000
_GIVE_UP_S = 30
_TURNS, _FAULTS_PER_TURN = 3, 4
"""Faults with and without readers take turns, so that a drift of the machine affects both."""
_SCRAPE_TIMEOUT_S = 10
_TARGETS_S = {"srv6": 2, "mpls": 5}


@dataclass
class Running:
    """A service, and the means to put faults into its network."""

    network: Topology
    pid: int
    url: str
    faults: Connection
    log: Path

    def get(self, path: str) -> bytes:
        with urllib.request.urlopen(self.url + path, timeout=120) as reply:
            return reply.read()

    def memory_mib(self, kind: str) -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.findall(rf"{kind}:\s+(\d+)", status)[0]) / 1024

    def cpu_s(self) -> float:
        ticks = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")

    def counters(self) -> dict[str, float]:
        text = self.get("metrics").decode()
        found = re.findall(
            r"^eldm_probe\w+?_(\w+?)(?:_total)?(?:{kind=\"(\w+)\"})? (\S+)", text, re.M
        )
        return {kind or name: float(value) for name, kind, value in found}

    def usage(self) -> tuple[float, float, float]:
        """Return the time, the CPU time used, and the probes sent."""
        sent = self.counters()["sent"]
        return time.monotonic(), self.cpu_s(), sent

    def changes(self, since: float) -> list[dict[str, Any]]:
        return [x for x in json.loads(self.get("api/v1/changes"))["changes"] if x["time"] > since]

    def time_to(self, status: str, arcs: list[int], added_ms: float) -> tuple[float, set[Any]]:
        """Set a fault. Return how long until it shows, and the other directions blamed."""
        ends, began = {self.network.graph.hop(arc)[0] for arc in arcs}, time.time()
        self.faults.send((arcs, added_ms))
        while True:
            time.sleep(0.1)
            changes = [((x["from"], x["from_port"]), x) for x in self.changes(began)]
            shown = [x["time"] for end, x in changes if end in ends and x["status"] == status]
            if shown or time.time() > began + _GIVE_UP_S:
                alarms = (
                    end
                    for end, x in changes
                    if x["status"] not in ("ok", "unidentified") and not x["ambiguous"]
                )
                return min(shown, default=math.inf) - began, set(alarms) - ends


def with_monitors(network: Topology, steering: str, count: int, folder: str) -> Topology:
    """Return the network as one of routers, with monitors that are spread over it."""
    network = (with_routers if steering == "srv6" else with_labels)(network)
    lengths = LoopLengths(network.graph, (), ())
    names = [network.graph.names[x] for x in lengths.recentre(lengths.spread([0], count))]
    address = "fd00:f::{}" if steering == "srv6" else "192.0.2.{}"
    monitors = tuple(Monitor(name, None, address.format(n)) for n, name in enumerate(names, 1))
    agents = tuple(f"unix:{folder}/{n}.sock" for n in range(count))
    return replace(network, monitors=monitors, agents=agents)


@contextmanager
def running(
    network: Topology, steering: str, count: int, rate: float, *flags: str, one_core: bool = False
) -> Iterator[Running]:
    """Run the service and its agents, each in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        network = with_monitors(network, steering, count, folder)
        (path := Path(folder, "net.json")).write_text(json.dumps(native.to_document(network)))
        spawn = multiprocessing.get_context("spawn")
        faults, theirs = spawn.Pipe()
        agents = spawn.Process(target=run_agents, args=(network, rate, theirs), daemon=True)
        agents.start()
        faults.recv()
        pace = ("--gap-ms", str(1000 / rate), "--serve", "127.0.0.1:0")
        command = [*ELDM, "monitor", str(path), *pace, *flags]
        if one_core:
            first, *_, last = sorted(os.sched_getaffinity(0)) * 2
            command = ["taskset", "-c", str(first), *command]
            os.sched_setaffinity(agents.pid or 0, [last])
        with (log := Path(folder, "log")).open("w") as errors:
            service = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors)
        try:
            url = eventually(lambda: re.search(r"http://\S+?/", log.read_text()), 60)[0]
            yield Running(network, service.pid, url, faults, log)
        finally:
            service.terminate()
            service.wait(120)
            faults.send(None)
            agents.join()


def has_learned(service: Running) -> dict[str, Any] | None:
    """Return the report, if every link that it measures has a baseline."""
    time.sleep(len(service.network.links) / 4000)
    report = json.loads(service.get("api/v1/links"))
    return report if report["baseline_learned_at"] else None


def _say(what: str, seconds: list[float], target_s: float) -> None:
    print(
        f"  {what}: median {statistics.median(seconds):.2f} s, worst {max(seconds):.2f} s of "
        f"{len(seconds)} (target {target_s} s: {verdict(max(seconds) <= target_s)})",
        flush=True,
    )


def _delays(service: Running, arcs: Iterable[int], times_s: list[float]) -> set[Any]:
    """Add 10 ms to each arc in turn. Append each time to show, and return the others blamed."""
    blamed = set()
    for arc in arcs:
        seconds, others = service.time_to("congested", [arc], 10)
        times_s.append(seconds)
        blamed |= others | service.time_to("ok", [arc], 0)[1]
        time.sleep(0.5 + random.Random(arc).random())
    return blamed


def _cuts(service: Running, arcs: list[int]) -> tuple[list[float], set[Any]]:
    """Cut one link after another, each once the service measures with a plan round the last."""
    times, blamed, began = [], set(), time.time()
    for arc in arcs:
        plans = service.log.read_text().count("planned")
        times.append(service.time_to("down", [arc, arc ^ 1], math.nan)[0])
        eventually(lambda plans=plans: service.log.read_text().count("planned") > plans, 60)
        time.sleep(2 + len(service.network.links) / 1500)
    cut = {end for arc in arcs for end in service.network.graph.hop(arc)}
    for change in service.changes(began):
        if change["status"] not in ("ok", "unidentified") and not change["ambiguous"]:
            blamed.add((change["from"], change["from_port"]))
    return times, blamed - cut


def _measure(network: Topology, steering: str) -> None:
    started = time.monotonic()
    with running(network, steering, MONITORS, MAX_RATE) as service:
        links = eventually(lambda: has_learned(service), 300)["links"]
        learned_s, statuses = time.monotonic() - started, Counter(x["status"] for x in links)
        measured = [arc for arc, link in enumerate(links) if link["status"] == "ok"]
        arcs = iter(random.Random(1).sample(measured, 2 * _TURNS * _FAULTS_PER_TURN + 2))
        alone_s, beside_s, responses_s, blamed, usage = [], [], [], set(), np.zeros(3)
        for _ in range(_TURNS):
            usage -= service.usage()
            blamed |= _delays(service, islice(arcs, _FAULTS_PER_TURN), alone_s)
            usage += service.usage()
            with _readers(service, responses_s):
                time.sleep(1)
                blamed |= _delays(service, islice(arcs, _FAULTS_PER_TURN), beside_s)
        seconds, cpu_s, sent = usage
        print(
            f"{network.name}, {steering}: {dict(statuses)} after {learned_s:.0f} s; "
            f"{sent / seconds:,.0f} probes a second on {cpu_s / seconds:.0%} of a core",
            *re.findall("no monitor is near enough.*", service.log.read_text())[:1],
            flush=True,
        )
        _say("+10 ms shows", alone_s, _TARGETS_S[steering])
        _say("the same beside scrapes and ten pages", beside_s, _TARGETS_S[steering])
        _say("a response to those takes", responses_s, _SCRAPE_TIMEOUT_S)
        cuts, more = _cuts(service, list(arcs))
        _say("a cut shows", cuts, 5)
        peak_mib = service.memory_mib("VmHWM")
        print(
            f"  {len(blamed | more)} others blamed outright; at most {peak_mib:.0f} MiB "
            f"(target 1.5 GB: {verdict(peak_mib * 2**20 < 1.5e9)})",
            flush=True,
        )


def _read(url: str, pause_s: float, stop: threading.Event, times_s: list[float]) -> None:
    while not stop.wait(pause_s):
        began = time.monotonic()
        request = urllib.request.Request(url, headers={"Accept-Encoding": "gzip"})
        with urllib.request.urlopen(request, timeout=120) as reply:
            reply.read()
        times_s.append(time.monotonic() - began)


@contextmanager
def _readers(service: Running, times_s: list[float]) -> Iterator[None]:
    """Scrape the metrics every second, and poll the report as ten open pages do."""
    stop, paths = threading.Event(), [("metrics", 1), *[("api/v1/links", 0.4)] * 10]
    with ThreadPoolExecutor(len(paths)) as pool:
        jobs = [
            pool.submit(_read, service.url + path, pause_s, stop, times_s)
            for path, pause_s in paths
        ]
        try:
            yield
        finally:
            stop.set()
        for job in jobs:
            job.result()


def scale() -> None:
    """Faults at 100, 1,000 and 10,000 switches, with IOAM and with loops."""
    for switches in (100, 1000, 10_000):
        for steering in _TARGETS_S:
            _measure(random_network(switches), steering)


def scale_planar() -> None:
    """The same at 10,000 switches with long paths, where tours do not reach every link."""
    for steering in _TARGETS_S:
        _measure(planar_network(10_000), steering)
