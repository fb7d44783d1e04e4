"""How much the real monitoring loop can take in, and how long its report takes."""

import itertools
import multiprocessing
import random
import re
import statistics
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import alone, peak_mib, verdict
from benchmarks.networks import planar_network, random_network
from eldm import PlanOptions
from eldm.agents.agent_pb2 import Description, Observations, Orders
from eldm.agents.client.manager import Manager
from eldm.agents.sender.server import Agent, serve
from eldm.emulation.simulator import queueing
from eldm.emulation.simulator.timeline import Timeline
from eldm.labs.simulated_network import SimulatedSwitches
from eldm.monitoring.loop import MonitorLoop, Settings
from eldm.monitoring.state import State
from eldm.outputs.store import SnapshotStore
from eldm.topologies.model import Monitor
from tests.support.fake_network import FakeNetwork
from tests.support.helpers import accepts, eventually

_MINUTES = 3


def _resident_mib() -> float:
    return int(re.findall(r"VmRSS:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


class _SyntheticAgent(Agent):
    """An agent that serves the real API with made-up results. A real one sends 7,000 a second."""

    def __init__(self) -> None:
        pass

    def describe(self, _request: object, _context: object) -> Description:
        return Description(address="127.0.0.1", watches=True)

    def watch(self, orders: Iterator[Orders], context: Any) -> Iterator[Observations]:
        schedule, rng, sent_s = next(orders).schedule, random.Random(0), time.monotonic()
        keys = itertools.cycle([session.key for session in schedule.duties])
        while context.is_active():
            time.sleep(0.04)
            times = np.arange(sent_s, time.monotonic(), schedule.gap_ms / 1000)
            sent_s = times[-1] + schedule.gap_ms / 1000
            yield Observations(
                key=itertools.islice(keys, len(times)),
                sent_s=times.tolist(),
                rtt_ms=[5 + rng.expovariate(10) + 50 * (rng.random() < 0.005) for _ in times],
                now_s=time.monotonic(),
            )


def _talk(address: str) -> None:
    serve(_SyntheticAgent(), address)[0].wait_for_termination()


def _rate() -> None:
    """Measure the service's CPU use for the flows of 1,000 switches, sent over gRPC."""
    with tempfile.TemporaryDirectory() as name:
        folder, address = Path(name), f"unix:{name}/agent.sock"
        backend = FakeNetwork(planar_network(1000), folder)
        backend.backup = True
        talker = multiprocessing.get_context("spawn").Process(
            target=_talk, args=(address,), daemon=True
        )
        talker.start()
        eventually(lambda: accepts(address))
        with Manager([address]) as manager:
            monitors = (Monitor("s1", 1, "127.0.0.1"),)
            network, store = (
                replace(backend.network, monitors=monitors, agents=(address,)),
                SnapshotStore(""),
            )
            backend.timeline = Timeline(network.graph, backend.delays_ms)
            SimulatedSwitches.__init__(backend, network, backend.timeline, backend)
            settings = Settings(state=folder / "state.json", planning=PlanOptions(gap_ms=0.049))
            loop = MonitorLoop(network, backend, manager, store, settings, State())
            with loop.running():
                loop.round()
                for minute in range(1, _MINUTES + 1):
                    start, cpu, taken = (
                        time.monotonic(),
                        time.process_time(),
                        store.totals["probes_sent"],
                    )
                    while time.monotonic() - start < 60:
                        loop.round()
                    seconds = time.monotonic() - start
                    rate = (store.totals["probes_sent"] - taken) / seconds
                    share = (time.process_time() - cpu) / seconds
                    print(
                        f"minute {minute}: {rate:,.0f} a second on {share:.0%} of a core "
                        f"(target 20,000: {verdict(rate >= 20_000 and share < 1)}), "
                        f"{store.totals['unread']} dropped, {_resident_mib():.0f} MiB",
                        flush=True,
                    )


def _report(kind: str) -> None:
    """Time the step from probe results to the published report, with three links congested."""
    topology = {"planar": planar_network, "random": random_network}[kind](10_000)
    with tempfile.TemporaryDirectory() as name:
        world = FakeNetwork(topology, Path(name), topology.graph.names[::625])
        world.poll_every_s, world.backup, world.spikes = 3600, True, 0.005
        world.start(seconds=0)
        judge = world.loop._judge
        world.loop._reconcile()
        congested = (5000, 15_001, 30_000)
        loaded = dict.fromkeys(congested, queueing.constant(10))
        # A tie is held back from the first judgement that sees it, so there are several.
        for sweeps, queues in ((21, {}), (21, loaded), (4, loaded), (4, loaded), (4, loaded)):
            world.queues = queues
            for _ in range(sweeps):
                world.sleep(world.schedules[-1].interval_s)
                world.loop._measurer.collect()
            judge()
        times = []
        for _ in range(7):
            world.sleep(0.5)
            world.loop._measurer.collect()
            started = time.perf_counter()
            judge()
            times.append(time.perf_counter() - started)
        assert all(world.link(arc).status == "congested" for arc in congested)
    seconds = statistics.median(times)
    print(
        f"10,000 switches, {kind}: report {seconds:.2f} s (target 1 s: {verdict(seconds < 1)}), "
        f"{max(times):.2f} at worst, "
        f"{peak_mib():.0f} MiB",
        flush=True,
    )


def intake() -> None:
    _rate()
    for kind in ("planar", "random"):
        alone(_report, kind)
