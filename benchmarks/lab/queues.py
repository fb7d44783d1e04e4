"""Real traffic on 10 Mbit/s links, seen by a running monitor and by stock ping."""

import re
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from benchmarks.lab.reaction import Monitored, lab_of, monitor_on
from benchmarks.support.measuring import Steal, verdict
from eldm import load_topology

DIRECTIONS = (("s3", "s11"), ("s9", "s8"))
"""The directions to load: one that a third of the flows cross, and one that a single flow does."""
WATCH_S = 45

_BURSTS = """
import random, select, socket, sys
sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
while not select.select([sys.stdin], [], [], random.uniform(0.1, 0.3))[0]:
    for _ in range(45):
        sock.sendto(bytes(1200), (sys.argv[1], 9))
"""


def _ping(running: Monitored, source: str, target: str, seconds: float) -> subprocess.Popen[str]:
    address = str(running.lab.topology.monitor_at[target].address)
    command = ["ping", "-n", "-q", "-i", "0.037", "-w", str(seconds), address]
    return subprocess.Popen(
        running.lab.host_command(source, command), stdout=subprocess.PIPE, text=True
    )


def _mean_ms(ping: subprocess.Popen[str]) -> float:
    return float(re.findall(r"= [\d.]+/([\d.]+)/", ping.communicate()[0])[0])


@contextmanager
def _bursts(running: Monitored, source: str, target: str) -> Iterator[None]:
    address = str(running.lab.topology.monitor_at[target].address)
    command = running.lab.host_command(source, [sys.executable, "-c", _BURSTS, address])
    with subprocess.Popen(command, stdin=subprocess.PIPE):  # which ends it by closing its input
        yield


@contextmanager
def _tcp(running: Monitored, source: str, target: str) -> Iterator[None]:
    running.lab.start_traffic(source, target, None)
    yield
    running.lab.stop_traffic(source, target)


def queues(switch: str, steering: str = "tos", clock_ppm: float = 0) -> None:
    """Each kind of traffic on each direction, watched from its first packet."""
    topology = load_topology("abilene-paper")
    topology = replace(topology, links=tuple(replace(x, capacity_mbps=10) for x in topology.links))
    hosts = tuple(name for direction in DIRECTIONS for name in direction)
    with (
        lab_of(topology, switch, ("s1",), hosts, steering, clock_ppm) as (lab, gap_ms),
        monitor_on(lab, gap_ms, steering) as running,
    ):
        for source, target in DIRECTIONS:
            arc, quiet_ms = (
                topology.graph.find_arc(source, target),
                _mean_ms(_ping(running, source, target, 2)),
            )
            for name, traffic, wanted in (("bursts", _bursts, 0.9), ("TCP", _tcp, 0.95)):
                steal, polls = Steal(), []
                with traffic(running, source, target):
                    ping = _ping(running, source, target, WATCH_S)
                    while ping.poll() is None:
                        polls.append(running.links())
                        time.sleep(0.1)
                    pinged_ms = _mean_ms(ping) - quiet_ms
                cleared_s = running.until(lambda troubled: not troubled)
                shown = [
                    x[arc]
                    for x in polls
                    if x[arc]["status"] == "congested" and not x[arc]["ambiguous"]
                ]
                before = [x[arc] for x in polls].index(shown[0]) if shown else len(polls)
                others = sum(
                    any(x["status"] != "ok" for n, x in poll.items() if n != arc) for poll in polls
                )
                share, other_share = len(shown) / len(polls), others / len(polls)
                excess_ms = statistics.median([x["excess_ms"] or 0 for x in shown] or [0])
                p95_ms = statistics.median(
                    [x["excess_p95_ms"] for x in shown if x["excess_p95_ms"]] or [0]
                )
                print(
                    f"{name} on {source}>{target}: shown {share:.1%} of {WATCH_S} s, "
                    f"first after {before / len(polls) * WATCH_S:.1f} s "
                    f"(target {wanted:.0%}: {verdict(share >= wanted)}); "
                    f"excess {excess_ms:.1f} ms, ping {pinged_ms:.1f} ms "
                    f"(target 30%: {verdict(abs(excess_ms - pinged_ms) <= 0.3 * pinged_ms)}), "
                    f"95th percentile {p95_ms:.0f} ms; another direction not ok {other_share:.1%} "
                    f"(target 1%: {verdict(other_share <= 0.01)}); cleared in {cleared_s:.1f} s; "
                    f"steal {steal.share():.0%}",
                    flush=True,
                )
