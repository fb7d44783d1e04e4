"""Linux routers: some wired by hand, and then in the lab."""

import io
import random
import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

from benchmarks import lab
from benchmarks.measuring import verdict
from benchmarks.reaction import POLL_S, delay, lab_of, monitor_on
from eldm import load_topology
from eldm.emulation.lab.machine import LINUX
from eldm.topologies.routers import with_routers
from tests.support.helpers import ELDM, background
from tests.support.wired_routers import routers

INTEROUTE = Path(__file__).with_name("interoute.csv")
_GIVE_UP_S = 30


def _say(what: str, seconds: list[float], target_s: float) -> None:
    print(
        f"{what}: median {statistics.median(seconds):.2f} s, worst {max(seconds):.2f} s "
        f"(target {target_s} s: {verdict(max(seconds) <= target_s)})",
        flush=True,
    )


def _until(read: Callable[[], dict], since: float, **expected: str) -> float:
    """The time from `since` until just these are not ok, and the rest have later probes."""
    while time.monotonic() < since + _GIVE_UP_S:
        links, waited_s = read()["links"], time.monotonic() - since
        odd = {
            x["from"] + x["to"]: x["status"] + "?" * x["ambiguous"]
            for x in links
            if x["status"] != "ok" or x["excess_ms"] is None or x["age_s"] >= waited_s
        }
        if links and odd == expected:
            return waited_s
        time.sleep(POLL_S)
    return float("inf")


def wired() -> None:
    """A triangle and a bridge: a real queue on the bridge, and interfaces that go down."""
    rng, queued, cut = random.Random(0), [], []
    with routers() as net, tempfile.TemporaryDirectory() as folder:
        command = [*ELDM, "monitor", net.network_file(Path(folder)), "--serve", "127.0.0.1:0"]
        with redirect_stdout(io.StringIO()), background(*command) as child:

            def read() -> dict:
                return child.get("api/v1/links")

            def rest() -> float:
                _until(read, time.monotonic())
                time.sleep(1 + rng.random())
                return time.monotonic()

            for ends, far in (("dc", 1), ("cd", 2)) * 5:
                began = rest()
                net.fill_queue(ends[0], "eth5", f"fd00:0:0:5::{far}")
                queued.append(_until(read, began, **{ends: "congested"}))
                net.net.stop("flood")
            for number, (a, b) in [*enumerate(("ab", "bc", "ca"), 2)] * 2:
                began = rest()
                net.on(a, f"ip link set eth{number} down")
                cut.append(_until(read, began, **{a + b: "down", b + a: "down"}))
                net.on(a, f"ip link set eth{number} up")
                net.on(a, f"ip address add fd00:0:0:{number}::1/64 dev eth{number}")
    _say("a TBF queue on a bridge shows on that direction alone", queued, 2)
    _say("an interface's link is down, and the others are ok", cut, 3)


def interoute() -> None:
    """The Zoo's Interoute from one monitor: accuracy, and +10 ms on twenty directions."""
    topology, rng = with_routers(load_topology(INTEROUTE)), random.Random(0)
    with (
        lab_of(topology, LINUX, (), steering="srv6") as (started, gap_ms),
        monitor_on(started, gap_ms, "srv6") as running,
    ):
        polls = []
        for _ in range(10):
            time.sleep(1)
            links = running.links()
            polls.append([links[arc]["delay_ms"] for arc in sorted(links)])
        errors_ms = np.abs(np.array(polls, float) - started.delays_ms()).mean(axis=0)
        print(
            f"{len(topology.switches)} routers, {len(errors_ms)} directions, each over ten looks: "
            f"mean error {errors_ms.mean():.3f} ms, worst {errors_ms.max():.3f} ms "
            f"(target 0.1: {verdict(errors_ms.max() <= 0.1)})"
        )
        arcs = rng.sample(range(topology.graph.arc_count), 20)
        _say("+10 ms shows on that direction alone", [delay(running, x, rng)[0] for x in arcs], 1)


def largest() -> None:
    """Measure accuracy on ever larger labs of Linux routers."""
    lab.largest(LINUX)
