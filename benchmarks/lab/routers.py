"""Linux routers: some wired by hand, and then in the lab."""

import io
import random
import re
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

import numpy as np

from benchmarks.lab import rounds
from benchmarks.lab.reaction import POLL_S, delay, lab_of, monitor_on
from benchmarks.support.measuring import Steal, say_share, verdict
from eldm import load_topology
from eldm.emulation.lab.machine import LINUX
from eldm.topologies.routers import with_routers
from tests.support.helpers import ELDM, background
from tests.support.wiring.wired_routers import Routers, routers

INTEROUTE = Path(__file__).parents[1] / "interoute.csv"
CUBE, BUSY_S = "ab bc cd da ef fg gh he ae bf cg dh", 120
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


def _pinged_ms(net: Routers, links: list[str], seconds: int) -> np.ndarray:
    """Return ping's least and mean round trip over each link, from its first router."""
    pings = (
        f"ip netns exec r-{a} ping -nq -i 0.037 -w {seconds} fd00:0:0:{number}::2 "
        f"> {net.net.folder}/ping-{number} &"
        for number, (a, _) in enumerate(links, 2)
    )
    net.net.spawn(f"pings of {seconds} s", ["sh", "-c", " ".join([*pings, "wait"])])
    time.sleep(seconds + 1)
    texts = ((net.net.folder / f"ping-{n + 2}").read_text() for n in range(len(links)))
    return np.array([re.findall(r"= ([\d.]+)/([\d.]+)/", text)[0] for text in texts], float).T


def _all_busy(*, from_the_start: bool) -> None:
    links, polls = CUBE.split(), []
    with routers(CUBE) as net, tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        command = [*ELDM, "monitor", net.network_file(Path(folder)), "--serve", "127.0.0.1:0"]
        stack.enter_context(redirect_stdout(io.StringIO()))
        child = None if from_the_start else stack.enter_context(background(*command))
        quiet_ms, steal = _pinged_ms(net, links, 10)[0], Steal()
        for number, (a, _) in enumerate(links, 2):
            net.send_bursts(a, f"eth{number}", f"fd00:0:0:{number}::2")
        child = child or stack.enter_context(background(*command))
        pinged = stack.enter_context(ThreadPoolExecutor()).submit(_pinged_ms, net, links, BUSY_S)
        while not pinged.done():
            polls.append({x["from"] + x["to"]: x for x in child.get("api/v1/links")["links"]})
            time.sleep(0.5)

    def share(names: list[str]) -> float:
        found = (poll.get(name, {}) for poll in polls for name in names)
        return statistics.mean(x.get("status") == "congested" and not x["ambiguous"] for x in found)

    print("busy from the start" if from_the_start else "busy later", f"(steal {steal.share():.0%})")
    say_share("  the busy directions are shown", share(links), 0.95)
    say_share("  a quiet one is blamed", share([x[::-1] for x in links]), 0.005, at_most=True)
    excess = [[poll.get(name, {}).get("excess_ms") for name in links] for poll in polls]
    excess_ms, ping_ms = np.nanmean(np.array(excess, float), axis=0), pinged.result()[1] - quiet_ms
    print(f"  mean excess {excess_ms.mean():.2f} ms, ping {ping_ms.mean():.2f} ms")
    say_share("  the worst link differs by", abs(excess_ms / ping_ms - 1).max(), 0.25, at_most=True)


def busy() -> None:
    """Eight routers, with real bursts on one direction of all 12 links, beside ping."""
    _all_busy(from_the_start=False)
    _all_busy(from_the_start=True)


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
    rounds.largest(LINUX)
