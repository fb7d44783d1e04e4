"""The accuracy and the speed of single rounds of probes in the real lab."""

import re
import statistics
import struct
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.support.measuring import Steal, alone, peak_mib, timed, verdict
from eldm import Plan, PlanOptions, load_topology, solve
from eldm.agents.client.manager import Manager
from eldm.controller.controller import Controller, SwitchOptions
from eldm.emulation.lab.launcher import StartedLab, fit_for_lab, start_lab
from eldm.emulation.lab.session import measure, plan_for_one_machine, program_lab
from eldm.monitoring.backends import open_backend
from eldm.planner.routes.selection import Route
from eldm.planner.steering.tos import tag_routes
from tests.support.helpers import ELDM


@dataclass(frozen=True)
class Bench:
    lab: StartedLab
    controller: Controller | None
    manager: Manager
    plan: Plan
    up_s: float

    def errors_ms(self) -> np.ndarray:
        """One round's error on each arc. An arc with no figure counts as infinitely wrong."""
        report = solve(self.plan, measure(self.manager, self.plan))
        delays_ms = np.array([link.delay_ms for link in report.links], float)
        return np.nan_to_num(np.abs(delays_ms - self.lab.delays_ms()), nan=np.inf)


@contextmanager
def programmed(name: str, switch: str, **options: object) -> Iterator[Bench]:
    topology = fit_for_lab(load_topology(name), switch)
    plan, _ = plan_for_one_machine(topology, PlanOptions(**options))
    started = time.perf_counter()
    with (
        start_lab(topology, plan, switch) as lab,
        open_backend(lab.network, SwitchOptions()) as backend,
        Manager(lab.network.agents) as manager,
    ):
        if controller := backend.controller:
            program_lab(lab, controller, plan)
        yield Bench(lab, controller, manager, plan, time.perf_counter() - started)


def headline(switch: str) -> None:
    """Single rounds from one monitor, on the paper's two networks."""
    for name in ("abilene-paper", "rediris"):
        with programmed(name, switch) as bench:
            steal, rounds = Steal(), [timed(bench.errors_ms) for _ in range(20)]
        means, worsts = np.array([(errors.mean(), errors.max()) for _, errors in rounds]).T
        print(
            f"{name}: up and programmed in {bench.up_s:.1f} s; a round "
            f"{statistics.median(seconds for seconds, _ in rounds):.2f} s; median of 20 rounds: "
            f"mean error {np.median(means):.2f} ms, worst {np.median(worsts):.2f} ms; "
            f"{((means <= 0.3) & (worsts <= 0.6)).sum()} rounds within 0.3 and 0.6 ms; "
            f"steal {steal.share():.0%}",
            flush=True,
        )


def _stage(switch: str, copies: int) -> None:
    with programmed("abilene-paper", switch) as bench:
        plan, graph = bench.plan, bench.plan.topology.graph
        routes = [Route(graph.index[f.path[0]], tuple(f.arcs(graph))) for f in plan.flows] * copies
        flows = tag_routes(plan.topology, routes, PlanOptions(), None)
        plan = replace(plan, flows=flows, interval_ms=plan.interval_ms * copies)
        bench.controller.install({})
        install_s, _ = timed(lambda: bench.controller.install(plan.method.entries(plan)))
        again_s, _ = timed(lambda: bench.controller.install(plan.method.entries(plan)))
        round_s, samples = timed(lambda: measure(bench.manager, plan))
    lost = sum(list(times).count(None) for times in samples.rtt_ms.values())
    print(
        f"{len(flows):,} flows, {copies * plan.summary.rules:,} rules: install and read back "
        f"{install_s:.2f} s, check again {again_s:.2f} s; a round {round_s:.1f} s, {lost} lost; "
        f"controller {peak_mib():.0f} MiB",
        flush=True,
    )


def stages(switch: str) -> None:
    """Installing and probing Abilene's plan, and 10 and 100 copies of it."""
    for copies in (1, 10, 100):
        alone(_stage, switch, copies)


def _beyond_capture_ms(bench: Bench) -> float:
    """Return how far the agent's median round trip is above that of the same probes' frames."""
    flow = bench.plan.flows[0]
    command = [*ELDM, "capture", flow.path[0], "-o", "-", "--lab", bench.lab.folder.name]
    with tempfile.TemporaryFile() as file:
        with subprocess.Popen([*command, "--seconds", "8"], stdout=file, stderr=subprocess.DEVNULL):
            time.sleep(2)
            own_ms = bench.manager.round([flow], 10, 400).samples.rtt_ms[flow.id]
        file.seek(24)  # past the pcap file's header
        sent_at, times_ms = {}, []
        while header := file.read(16):
            seconds, nanoseconds, size, _ = struct.unpack("=IIII", header)
            payload, at_ns = file.read(size)[38:], seconds * 10**9 + nanoseconds
            if payload in sent_at:  # from its identifier on, an echo reply repeats its request
                times_ms.append((at_ns - sent_at[payload]) / 1e6)
            sent_at[payload] = at_ns
    return statistics.median(filter(None, own_ms)) - statistics.median(times_ms)


def timing(switch: str) -> None:
    """The agent, ping and fping take turns on one path, at one pace."""
    with programmed("ring-3", switch) as bench:
        flow, count, gap_ms = bench.plan.flows[0], 25, 10
        commands = {
            "ping": f"ping -n -c {count} -i {gap_ms / 1000} -s 16 -Q {flow.tos} {flow.destination}",
            "fping": f"fping -c {count} -p {gap_ms} -i 1 -b 16 -O {flow.tos} {flow.destination}",
        }
        times: dict[str, list[float]] = {"agent": [], "ping": [], "fping": []}
        for _ in range(40):
            own = bench.manager.round([flow], gap_ms, count).samples.rtt_ms[flow.id]
            times["agent"] += filter(None, own)
            for tool, command in commands.items():
                argv = bench.lab.host_command(flow.path[0], command.split())
                output = subprocess.run(argv, capture_output=True, text=True, check=True).stdout
                times[tool] += map(float, re.findall(r"(?:time=|bytes, )([\d.]+) ms", output))
        beyond_us = 1000 * _beyond_capture_ms(bench)
    print(f"the agent reads {beyond_us:.0f} us more than a capture at its interface")
    medians_us = {tool: 1000 * statistics.median(values) for tool, values in times.items()}
    for tool, median_us in medians_us.items():
        apart = medians_us["agent"] - median_us
        against = f"; agent {apart:+.0f} us (target 20: {verdict(abs(apart) <= 20)})"
        print(
            f"{tool}: median {median_us:.0f} us of {len(times[tool])}{against * (tool != 'agent')}"
        )


def largest(switch: str) -> None:
    """Ever larger labs, with a monitor for 25 switches, until the mean error passes 0.3 ms."""
    for size in (25, 50, 100, 150, 250):
        with programmed(f"gabriel/{size}/0", switch, place=size // 25) as bench:
            steal = Steal()
            seconds, errors = timed(bench.errors_ms)
        print(
            f"{size} switches: up in {bench.up_s:.0f} s; a round {seconds:.0f} s; mean error "
            f"{errors.mean():.2f} ms, worst {errors.max():.2f} ms; steal {steal.share():.0%}",
            flush=True,
        )
        if errors.mean() > 0.3:
            return
