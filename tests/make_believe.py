"""A network with no lab behind it, for the real monitoring loop, on a clock that only pretends."""

import random
import time
from contextlib import nullcontext
from dataclasses import replace

from eldm import PlanOptions, Samples, load_topology
from eldm.agents.agent_pb2 import Description
from eldm.agents.manager import Round
from eldm.monitoring.dataplane import SwitchState
from eldm.monitoring.loop import MonitorLoop, Settings
from eldm.monitoring.measuring import Probing
from eldm.monitoring.state import load_state
from eldm.outputs.board import Board
from eldm.topologies.delays import configured_delays
from eldm.topologies.model import Monitor


class MakeBelieve:
    """Plays the data plane, the agents and the clock. Faults are sets and dicts by arc."""

    def __init__(self, topology, folder, monitors=("s1",)):
        topology = load_topology(topology) if isinstance(topology, str) else topology
        hosts = [
            Monitor(n, 1, f"10.0.0.{k}", f"02:00:00:00:00:0{k}") for k, n in enumerate(monitors)
        ]
        self.network = replace(topology, monitors=tuple(hosts), agents=tuple(monitors))
        self.graph, self.arc = topology.graph, topology.graph.find_arc
        self.delays_ms = configured_delays(topology)[0]
        self.cut, self.no_lldp, self.mute_hosts, self.unreachable = set(), set(), set(), set()
        self.loss, self.absent_agents, self.sizes = {}, set(), set()
        self.backup, self.obstacle, self.look_s = False, None, 0.5
        self.state_file, self.now = folder / "state.json", time.monotonic() + 10**6
        self.plans, self.explorations, self.waited_ms = [], 0, []
        self._rng, self._loop, self._late_ms = random.Random(0), None, []

    def start(self, network=None, timeout_ms=None, **options):
        self._loop, self.board, self._next_look = None, Board("test"), 0
        settings = Settings(
            state=self.state_file,
            planning=PlanOptions(tos=(0,), **options),
            probing=Probing(timeout_ms=timeout_ms),
        )
        state, network = load_state(self.state_file), network or self.network
        loop = MonitorLoop(network, self, self, self.board, settings, state, self)
        loop.start()
        self._loop, self.ever_down = loop, set()
        return self.run(8)

    def run(self, seconds):
        """The arcs that are not ok after that long."""
        until = self.now + seconds
        while self.now < until:
            self._loop.round()
        return self.troubled()

    def link(self, arc):
        return self.board.snapshot.report.links[arc]

    def troubled(self):
        links = self.board.snapshot.report.links
        return {
            arc: x.status + "?" * x.ambiguous for arc, x in enumerate(links) if x.status != "ok"
        }

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        until = self.now + seconds
        while self._loop and self._next_look <= until:
            self.now = max(self.now, self._next_look)
            self._next_look = self.now + self.look_s
            self._loop.look()
            self.ever_down |= {arc for arc, status in self.troubled().items() if "down" in status}
        self.now = until

    def connect(self):
        pass

    def switches(self):
        lead = not self.backup
        state = SwitchState(
            answers=True, ready=True, primary=lead, listening=lead, obstacle=self.obstacle
        )
        return {n: SwitchState() if n in self.unreachable else state for n in self.graph.names}

    def exploring(self):
        self.explorations += 1
        return nullcontext()

    def sweep(self, *, all_ports, overdue, spared):
        arcs = set() if self.backup else set(range(self.graph.arcs)) - self.cut - self.no_lldp
        return {self.graph.hop(arc): self.now for arc in arcs}

    def attachment(self, frames):
        return None

    def want(self, plan):
        if not self.plans or self.plans[-1].flows != plan.flows:
            self.plans.append(plan)

    def audit(self, switches):
        lost = self.unreachable & set(switches)
        return {f.id for plan in self.plans[-1:] for f in plan.flows if lost & set(f.path)}

    def installed(self, plan):
        return list(plan.flows)

    def owners(self):
        return {}

    def totals(self):
        return {}

    def describe(self, destination=""):
        hosts = [m for m in self.network.monitors if m.switch not in self.absent_agents]
        return {m.switch: Description(address=m.address, mac=m.mac) for m in hosts}, {}

    def round(self, flows, interval_ms, probes, timeout_ms, size_bytes):
        rtt_ms, late_ms = {flow.id: [] for flow in flows}, max(self._late_ms, default=0)
        self._late_ms, slowest_ms = [], 0
        for flow in flows:
            arcs = flow.arcs(self.graph)
            for _ in range(probes):
                time_ms = sum(self.delays_ms[a] for a in arcs) + 0.3 + self._rng.expovariate(20)
                passed = self.cut.isdisjoint(arcs) and flow.path[0] not in self.mute_hosts
                passed = passed and all(self._rng.random() >= self.loss.get(a, 0) for a in arcs)
                self._late_ms += [time_ms] if passed and time_ms > timeout_ms else []
                passed = passed and time_ms <= timeout_ms
                rtt_ms[flow.id].append(time_ms if passed else None)
                slowest_ms = max(slowest_ms, time_ms if passed else timeout_ms)
        self.sizes.add(size_bytes)
        self.waited_ms.append(slowest_ms)
        self.sleep((probes * interval_ms + slowest_ms) / 1000)
        return Round(Samples(rtt_ms), slowest_late_ms=late_ms)
