"""A simulated network for the monitoring service: its switches, its agents and its clock."""

import random
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from eldm.agents.agent_pb2 import Description
from eldm.agents.client.manager import Descriptions
from eldm.agents.client.schedule import ResultBatch, Schedule
from eldm.agents.sender.engine import FLUSH_S
from eldm.controller.controller import SwitchOptions
from eldm.emulation.simulator.timeline import Timeline
from eldm.monitoring.backends.base import Backend, SwitchState
from eldm.monitoring.backends.hosts import Hosts, locate_by_lldp
from eldm.monitoring.backends.p4runtime import P4RuntimeBackend
from eldm.monitoring.poller import PERIOD_S
from eldm.planner.model import Flow
from eldm.topologies.model import End, Hop, Monitor, Topology

_OURS = SwitchState(answers=True, ready=True, primary=True, listening=True)


class SimulatedClock:
    """A clock that moves only when the service sleeps. It stands in for the polling thread too."""

    def __init__(self, now: float = 0.0) -> None:
        self.now = now
        self.poll: Callable[[], None] | None = None
        """What the polling thread would call, once the service has started."""
        self.poll_every_s, self._next_poll = PERIOD_S, 0.0

    def monotonic(self) -> float:
        """Return the simulated time in seconds."""
        return self.now

    def time(self) -> float:
        """Return the simulated time again, where the service asks for a Unix time."""
        return self.now

    def sleep(self, seconds: float, /) -> None:
        """Let this much time pass, and make the polls that fall within it."""
        until = self.now + seconds
        while self.poll and self._next_poll <= until:
            self.now = max(self.now, self._next_poll)
            self._next_poll = self.now + self.poll_every_s
            self.poll()
        self.now = until


class SimulatedAgents:
    """One agent at each monitor, probing on a timeline. `Agents` documents the methods."""

    _flushed = -1

    def __init__(self, network: Topology, timeline: Timeline, clock: SimulatedClock) -> None:
        self._network, self._timeline, self._clock = network, timeline, clock

    def describe(self, destination: str = "") -> tuple[Descriptions, dict[str, str]]:
        return {monitor.switch: _description(monitor) for monitor in self._network.monitors}, {}

    def least_interval_s(self, flows: Iterable[Flow]) -> float:
        return 0

    def follow(self, schedule: Schedule) -> None:
        self._timeline.advance(self._clock.now)
        self._timeline.follow(schedule)

    def prioritize(self, keys: Collection[int]) -> None:
        self._timeline.prioritize(keys)

    def take_results(self) -> ResultBatch:
        self._timeline.advance(self._clock.now)
        # A real agent hands over its results in batches, so some calls find none.
        before, self._flushed = self._flushed, int(self._clock.now / FLUSH_S)
        return ResultBatch() if self._flushed == before else self._timeline.take_results()


def _description(monitor: Monitor) -> Description:
    if ":" in (address := monitor.address or ""):
        return Description(ipv6_addresses=[address])
    return Description(address=address, mac=monitor.mac or "")


class SimulatedSwitches(Backend):
    """P4 switches that always answer and keep their entries. `Backend` documents the methods.

    LLDP frames are lost as often as probes are on the timeline.
    """

    monitor_advice = P4RuntimeBackend.monitor_advice

    def __init__(
        self, network: Topology, timeline: Timeline, clock: SimulatedClock, seed: int = 0
    ) -> None:
        self._network, self._timeline, self._clock = network, timeline, clock
        self._rng = random.Random(seed)
        self._frames: dict[Hop, float] = {}
        """The LLDP frames that the next sweep will find, with when they were sent."""

    @classmethod
    def open(cls, network: Topology, options: SwitchOptions) -> Backend:
        raise TypeError("simulated switches are created with their timeline")

    @staticmethod
    def missing_fields(network: Topology) -> str | None:
        return None

    def relist(self, network: Topology, options: SwitchOptions) -> None:
        self._network = network

    def switches(self) -> Mapping[str, SwitchState]:
        return dict.fromkeys(self._network.graph.names, _OURS)

    def sweep(
        self, *, all_ports: bool, overdue: Collection[Hop], spared: Collection[End]
    ) -> Mapping[Hop, float]:
        loss, hops = self._timeline.loss, enumerate(self._timeline.graph.hops)
        passing = (hop for arc, hop in hops if arc not in loss or self._rng.random() >= loss[arc])
        arrived, now = self._frames, self._clock.now
        self._frames = {hop: now for hop in passing if hop[0] not in spared}
        return arrived | self._frames if all_ports else arrived

    def locate_agents(
        self, descriptions: Descriptions, located: Mapping[str, Monitor], stored: Sequence[Monitor]
    ) -> Hosts:
        return locate_by_lldp(self._network, lambda _frames: None, descriptions, located, stored)
