"""How much the real monitoring loop can take in, and how long its report takes."""

import re
import statistics
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from benchmarks.measuring import alone, peak_mib, verdict
from benchmarks.networks import planar_network, random_network
from eldm import PlanOptions
from eldm.agents.manager import Manager
from eldm.emulation import queueing
from eldm.monitoring.loop import MonitorLoop, Settings
from eldm.monitoring.state import State
from eldm.outputs.board import Board
from eldm.topologies.model import Monitor
from tests.helpers import loopback_agent
from tests.make_believe import MakeBelieve

_MINUTES = 3


def _resident_mib() -> float:
    return int(re.findall(r"VmRSS:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _rate() -> None:
    """A real agent sends 1,000 switches' flows to loopback, in a namespace of its own."""
    with tempfile.TemporaryDirectory() as name:
        folder, helpers = Path(name), "127.1.0.0/16"
        plane = MakeBelieve(planar_network(1000), folder)
        plane.backup = True
        with (
            loopback_agent(folder, "--allow", helpers, "--max-rate", "100000") as address,
            Manager([address]) as manager,
        ):
            monitors = (Monitor("s1", 1, "127.0.0.1"),)
            network, board = replace(plane.network, monitors=monitors, agents=(address,)), Board("")
            planning = PlanOptions(gap_ms=0.045, helpers=helpers, tos=(0,))
            settings = Settings(state=folder / "state.json", planning=planning)
            loop = MonitorLoop(network, plane, manager, board, settings, State())
            with loop.running():
                loop.round()
                for minute in range(1, _MINUTES + 1):
                    start, cpu, taken = (
                        time.monotonic(),
                        time.process_time(),
                        board.totals["probes_sent"],
                    )
                    while time.monotonic() - start < 60:
                        loop.round()
                    seconds = time.monotonic() - start
                    rate = (board.totals["probes_sent"] - taken) / seconds
                    share = (time.process_time() - cpu) / seconds
                    print(
                        f"minute {minute}: {rate:,.0f} a second on {share:.0%} of a core "
                        f"(target 20,000: {verdict(rate >= 20_000 and share < 1)}), "
                        f"{board.totals['unread']} dropped, {_resident_mib():.0f} MiB",
                        flush=True,
                    )


def _report(kind: str) -> None:
    """From the observations to the published report, with three links congested."""
    topology = {"planar": planar_network, "random": random_network}[kind](10_000)
    with tempfile.TemporaryDirectory() as name:
        world = MakeBelieve(topology, Path(name), topology.graph.names[::625])
        world.look_s, world.backup, world.spikes = 60, True, 0.005
        world.start(gap_ms=0.25)
        world.run(20)
        congested = (5000, 15_001, 30_000)
        world.queues = dict.fromkeys(congested, queueing.constant(10))
        world.run(10)
        assert all(world.link(arc).status == "congested" for arc in congested)
        times = []
        for _ in range(7):
            world.sleep(0.5)
            world.loop._measurer.collect()
            started = time.perf_counter()
            world.loop._judge()
            times.append(time.perf_counter() - started)
    seconds = statistics.median(times)
    print(
        f"10,000 switches, {kind}: report {seconds:.2f} s (target 1 s: {verdict(seconds < 1)}), "
        f"{peak_mib():.0f} MiB",
        flush=True,
    )


def intake() -> None:
    alone(_rate)
    for kind in ("planar", "random"):
        alone(_report, kind)
