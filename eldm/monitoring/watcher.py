"""Keeps the inventory current: sends LLDP, and asks the agents where they are."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Protocol

from eldm.agents.agent_pb2 import Description
from eldm.monitoring.dataplane import Agents, DataPlane
from eldm.monitoring.inventory import Inventory, Observation
from eldm.monitoring.links import FIRST_LOOK_S
from eldm.monitoring.state import State
from eldm.topologies.model import Monitor, Topology

PERIOD_S = 0.5

_FULL_SWEEP_EVERY = 4
_FIRST_LOOKS = 5
"""Enough frames for a lossy link."""


class Clock(Protocol):
    """The part of `time` that the monitor uses."""

    def monotonic(self) -> float: ...

    def sleep(self, seconds: float, /) -> None: ...


class Watcher:
    """One thread at a time calls `look`. Any thread may use `inventory`."""

    def __init__(
        self, network: Topology, plane: DataPlane, agents: Agents, state: State, clock: Clock = time
    ) -> None:
        self._network, self._plane, self._agents, self._clock = network, plane, agents, clock
        self._inventory = Inventory(network, clock.monotonic(), state.discovered, state.failed)
        self._lock = threading.Lock()
        self._looks = 0
        self._stored = state.plan.topology.monitors if state.plan else ()
        self._located: dict[str, Monitor] = {}
        self._unplaced = False
        self.agent_problems: dict[str, str] = {}

    @contextmanager
    def inventory(self) -> Iterator[Inventory]:
        """The inventory, for this thread alone."""
        with self._lock:
            yield self._inventory

    def relist(self, network: Topology) -> None:
        """Take a new version of the network file."""
        self._network = network
        with self.inventory() as inventory:
            inventory.relist(network)

    def first_look(self, *, borrow: bool | None = None) -> None:
        """Look for long enough to have seen every link that passes LLDP.

        That takes the primary role. By default it is borrowed only if there is no other way to
        know any link, or any monitor.
        """
        self.look(all_ports=True)
        if borrow is None:
            with self.inventory() as inventory:
                no_links = not (self._network.links or inventory.discovered())
            borrow = no_links or (self._unplaced and not self._located)
        with self._plane.exploring() if borrow else nullcontext():
            for _ in range(_FIRST_LOOKS):
                self.look(all_ports=True)
                self._clock.sleep(FIRST_LOOK_S / _FIRST_LOOKS)
            self.look()

    def look(self, *, all_ports: bool = False) -> None:
        """Take in what came back since the last look, and send out the next frames."""
        hosts, heard, problems = self._find_hosts()
        states = self._plane.switches()
        ready = {name for name, state in states.items() if state.ready}
        listening = {name for name, state in states.items() if state.listening}
        with self.inventory() as inventory:
            overdue, spared = inventory.overdue(), inventory.ports_facing(states.keys() - listening)
        self._looks += 1
        all_ports = all_ports or self._looks % _FULL_SWEEP_EVERY == 0
        sightings = self._plane.sweep(all_ports=all_ports, overdue=overdue, spared=spared)
        with self.inventory() as inventory:
            seen = Observation(ready, listening, sightings, hosts, heard)
            inventory.update(seen, self._clock.monotonic())
            self.agent_problems = inventory.host_problems() | problems

    def _find_hosts(self) -> tuple[dict[str, Monitor], set[str], dict[str, str]]:
        """Where the agents are, the switches that they have heard, and the agents' problems."""
        descriptions, problems = self._agents.describe()
        uses = Counter(description.address for description in descriptions.values())
        hosts, heard, self._unplaced = {}, set(), False
        for agent, own in descriptions.items():
            end = self._plane.attachment(own.lldp_frames)
            heard |= {end[0]} if end else set()
            end = end or self._last_known_port(agent, own)
            if uses[own.address] > 1:
                problems[agent] = f"another agent has the same address, {own.address}"
            elif end and end[0] in self._network.graph.index:
                hosts[agent] = self._located[agent] = Monitor(*end, own.address, own.mac)
            else:
                self._unplaced = True
                problems[agent] = (
                    f"it hears no LLDP from our switches, and the network file has no monitor "
                    f"with a port and the address {own.address}"
                )
        return hosts, heard, problems

    def _last_known_port(self, agent: str, own: Description) -> tuple[str, int] | None:
        """A renumbered host has not moved. Its calibration flow will show if this is wrong."""
        listed, stored = self._network.monitors, self._stored
        for known in (
            *(monitor for monitor in listed if monitor.address == own.address),
            self._located.get(agent),
            *(monitor for monitor in stored if monitor.address == own.address),
            *(monitor for monitor in (*listed, *stored) if monitor.mac == own.mac),
        ):
            if known and known.port is not None:
                return known.switch, known.port
        return None
