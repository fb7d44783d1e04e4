"""A simulated network for the real monitoring loop, with a simulated clock."""

from contextlib import nullcontext
from dataclasses import replace

from eldm import PlanOptions, load_topology
from eldm.emulation.simulator.timeline import Timeline
from eldm.labs.simulated_network import SimulatedAgents, SimulatedClock, SimulatedSwitches
from eldm.monitoring.backends.base import SwitchState
from eldm.monitoring.backends.routers import RouterBackend
from eldm.monitoring.loop import MonitorLoop, Settings
from eldm.monitoring.probing.sessions import Probing
from eldm.monitoring.state import load_state
from eldm.outputs.store import SnapshotStore
from eldm.topologies.delays import configured_delays
from eldm.topologies.model import Monitor

START_S = 1e8
"""Far ahead of the machine's monotonic clock, so that no report looks stale."""


class FakeNetwork(SimulatedSwitches, SimulatedAgents, SimulatedClock):
    """Stands in for the backend, the agents and the clock. Faults are sets and dicts by arc."""

    def __init__(self, topology, folder, monitors=("s1",)):
        topology = load_topology(topology) if isinstance(topology, str) else topology
        prefix = "fd00::1:" if topology.is_of_routers else "10.0.0."
        hosts = [
            Monitor(n, 1, f"{prefix}{k}", f"02:00:00:00:00:{k:02x}") for k, n in enumerate(monitors)
        ]
        self.network = replace(topology, monitors=tuple(hosts), agents=tuple(monitors))
        self.graph, self.arc = topology.graph, topology.graph.find_arc
        self.delays_ms, self.queues = configured_delays(topology)[0], {}
        self.cut, self.no_lldp, self.mute_hosts, self.unreachable = set(), set(), set(), set()
        self.loss, self.absent_agents = {}, set()
        self.backup, self.obstacle = False, None
        self.state_file = folder / "state.json"
        SimulatedClock.__init__(self, START_S)
        self.plans, self.explorations, self.schedules = [], 0, []
        self.prioritized, self.loop, self.spikes = set(), None, 0

    def start(self, network=None, timeout_ms=None, period_s=1.0, seconds=8, **options):
        self.poll, self.store, self._next_poll = None, SnapshotStore("test"), 0
        settings = Settings(
            state=self.state_file,
            planning=PlanOptions(tos=(0,), **options),
            probing=Probing(timeout_ms=timeout_ms, period_s=period_s),
        )
        self.timeline = Timeline(self.graph, self.delays_ms, now=self.now)
        state, network = load_state(self.state_file), network or self.network
        SimulatedSwitches.__init__(self, network, self.timeline, self)
        backend = RouterBackend(network) if network.is_of_routers else self
        loop = MonitorLoop(network, backend, self, self.store, settings, state, self)
        loop.start()
        self.loop, self.ever_down, self.ever_blamed = loop, set(), set()
        self.poll = lambda: (loop.poll(), self._note())
        return self.run(seconds)

    def run(self, seconds):
        """Run the service for this long, and return the arcs that are not ok."""
        until = self.now + seconds
        while self.now < until:
            self.loop.round(self._note)
        return self.troubled()

    def link(self, arc):
        return self.store.snapshot.report.links[arc]

    def troubled(self):
        links = self.store.snapshot.report.links
        return {
            arc: x.status + "?" * x.ambiguous for arc, x in enumerate(links) if x.status != "ok"
        }

    def _note(self):
        troubled = self.troubled().items()
        self.ever_down |= {arc for arc, status in troubled if "down" in status}
        self.ever_blamed |= {arc for arc, status in troubled if status != "unidentified"}

    def switches(self):
        lead = not self.backup
        state = SwitchState(
            answers=True, ready=True, primary=lead, listening=lead, obstacle=self.obstacle
        )
        return {n: SwitchState() if n in self.unreachable else state for n in self.graph.names}

    def exploring(self):
        self.explorations += 1
        return nullcontext()

    def sweep(self, **asked):
        silent = range(self.graph.arc_count) if self.backup else self.cut | self.no_lldp
        self.timeline.loss, loss = dict.fromkeys(silent, 1), self.timeline.loss
        arrived, self.timeline.loss = super().sweep(**asked), loss
        return arrived

    def want(self, plan):
        if not self.plans or self.plans[-1].flows != plan.flows:
            self.plans.append(plan)

    def audit(self, switches):
        lost = self.unreachable & set(switches)
        return {f.id for plan in self.plans[-1:] for f in plan.all_flows if lost & set(f.path)}

    def describe(self, destination=""):
        hosts = tuple(m for m in self.network.monitors if m.switch not in self.absent_agents)
        found = SimulatedAgents(replace(self.network, monitors=hosts), None, None).describe()[0]
        return found, dict.fromkeys(self.absent_agents, "it does not answer")

    def follow(self, schedule):
        self.schedules.append(schedule)
        super().follow(schedule)

    def prioritize(self, keys):
        self.prioritized.update(keys)
        super().prioritize(keys)

    def take_results(self):
        timeline = self.timeline
        timeline.delays_ms, timeline.queues = self.delays_ms, self.queues
        timeline.loss = self.loss | dict.fromkeys([*self.cut, *self.mute_hosts], 1)
        timeline.spikes = self.spikes
        return super().take_results()
