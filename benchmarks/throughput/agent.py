"""How many probes one real agent sends and times in a second, beside fping on the same veth."""

import re
import time
from dataclasses import replace

import numpy as np

from benchmarks.support.measuring import verdict
from eldm import load_topology, make_plan
from eldm.agents.client.manager import Manager
from eldm.agents.client.schedule import ProbeSession, Schedule
from eldm.planner.model import Flow
from tests.support.helpers import ELDM, accepts, eventually
from tests.support.wiring.wired_routers import Routers, can_stamp, routers

_TARGETS, _SECONDS, _RUNS = 200, 3, 3
_FPING = f"fping -q -s -i 0 -p 0 -t 100 -c 320 -b 16 -g 10.9.0.1 10.9.0.{_TARGETS}"
"""fping can number at most 65,535 probes in ten seconds."""


def _timed_per_s(manager: Manager, flows: list[Flow], size_bytes: int) -> tuple[float, float]:
    """Probe as fast as the agent can. Return the round trips and the traces that come a second."""
    sessions = {key: ProbeSession(flow, size_bytes) for key, flow in enumerate(flows)}
    manager.follow(Schedule(sessions, len(flows) / 1e6))
    time.sleep(1)
    manager.take_results()
    began, timed, traces = time.monotonic(), 0, 0
    while (seconds := time.monotonic() - began) < _SECONDS:
        time.sleep(0.1)
        batch = manager.take_results()
        timed += int(np.isfinite(batch.results.rtt_ms).sum())
        traces += len(batch.traces)
    manager.follow(Schedule())
    time.sleep(0.5)
    return timed / seconds, traces / seconds


def _fping_per_s(net: Routers) -> float:
    text = net.on("ha", f"{_FPING} 2>&1")
    replies, seconds = (re.search(rf"([\d.]+) {x}", text) for x in ("ICMP Echo Replies", "sec"))
    return float(replies[1]) / float(seconds[1])


def agent() -> None:
    """Echo requests to the first router, and tours with IOAM of a triangle and a bridge."""
    with routers() as net:
        net.on("a", "ip address add 10.8.0.1/24 dev eth1; ip route add local 10.9.0.0/24 dev lo")
        net.on("a", "ip link set lo up")
        net.on("ha", "ip address add 10.8.0.2/24 dev eth1; ip route add default via 10.8.0.1")
        plan = make_plan(load_topology(net.network_file(net.net.folder)))
        net.net.stop("agent a")
        flags = "--interface eth1 --allow fd00::/48,10.9.0.0/24 --max-rate 1000000 --listen"
        command = [*ELDM, "agent", *flags.split(), listen := f"{net.agents[0]}2"]
        net.net.spawn("agent", ["ip", "netns", "exec", "r-ha", *command])
        eventually(lambda: accepts(listen))
        addresses = (f"10.9.0.{n + 1}" for n in range(_TARGETS))
        echoes = [Flow(address, ("a",), (), "10.8.0.2", address) for address in addresses]
        tour = next(flow for flow in plan.flows if flow.stamps)
        tours = [replace(tour, id=f"t{n}") for n in range(_TARGETS)]
        with Manager([listen]) as manager:
            manager.describe()
            runs = [(_timed_per_s(manager, echoes, 44)[0], _fping_per_s(net)) for _ in range(_RUNS)]
            ours, theirs = np.median(runs, axis=0)
            print(
                f"the agent times {ours:,.0f} echoes a second, and fping {theirs:,.0f} "
                f"(target half: {verdict(ours >= theirs / 2)})",
                flush=True,
            )
            if can_stamp():
                runs = [_timed_per_s(manager, tours, plan.probe_bytes) for _ in range(_RUNS)]
                traces = np.median(runs, axis=0)[1]
                print(
                    f"with IOAM over {len(tour.ports)} hops: {traces:,.0f} traces a second "
                    f"(target 15,000: {verdict(traces >= 15_000)})"
                )
