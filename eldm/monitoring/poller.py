"""Keeps the inventory current: sends LLDP, and asks the agents where they are."""

import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Protocol

from eldm.agents.agent_pb2 import Description
from eldm.agents.client.manager import Descriptions
from eldm.common.errors import some
from eldm.monitoring.backends.base import Agents, Backend
from eldm.monitoring.liveness.inventory import Inventory, Poll
from eldm.monitoring.liveness.links import FIRST_POLL_S
from eldm.monitoring.state import State
from eldm.planner.steering.tos import attach_hosts
from eldm.topologies.model import End, Hop, Monitor, Topology

PERIOD_S = 0.5

_FIRST_POLLS = 5
"""Enough frames for a lossy link."""
_NEWCOMER_S = 3.0
"""Ordinary sweeps may place a newcomer, and its controller may still be programming it."""

_Hosts = tuple[dict[str, Monitor], set[str], dict[str, str]]
"""Where the agents are, the switches that they have heard, and the agents' problems."""


class Clock(Protocol):
    """The part of `time` that the service uses."""

    def monotonic(self) -> float: ...

    def sleep(self, seconds: float, /) -> None: ...


class Poller:
    """One thread at a time calls `poll`. Any thread may use `inventory`."""

    def __init__(
        self, network: Topology, backend: Backend, agents: Agents, state: State, clock: Clock = time
    ) -> None:
        self._network, self._backend, self._agents, self._clock = network, backend, agents, clock
        self._inventory = Inventory(network, clock.monotonic(), state.discovered, state.failed)
        self._lock = threading.Lock()
        self._polls = 0
        self._skipped: set[End] = set()
        self._stored = state.plan.topology.monitors if state.plan else ()
        self._located: dict[str, Monitor] = {}
        self._unplaced: set[str] = set()
        self._looked_for: set[str] = set()
        self._unknown_since: dict[str, float] = {}
        self._listening: set[str] = set()
        self._found: _Hosts = {}, set(), {}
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

    def first_poll(self, *, borrow: bool | None = None) -> None:
        """Explore. By default the primary role is borrowed only for what is not known otherwise."""
        self.poll(all_ports=True)
        self.explore(borrow=bool(self._unknown()) if borrow is None else borrow)

    def should_explore(self) -> bool:
        """Whether a switch or an agent has turned up that only LLDP can place."""
        now = self._clock.monotonic()
        self._unknown_since = {x: self._unknown_since.get(x, now) for x in self._unknown()}
        return any(now - since >= _NEWCOMER_S for since in self._unknown_since.values())

    def _unknown(self) -> set[str]:
        """Those not yet looked for: agents with no port and, unless links are listed, switches."""
        ready = {name for name, state in self._backend.switches().items() if state.ready}
        # An agent is worth another look once more switches can send it LLDP.
        unknown = {f"agent {agent} of {len(ready)}" for agent in self._unplaced if ready}
        if not self._network.links:
            with self.inventory() as inventory:
                linked = {name for link in inventory.discovered() for name in (link.a, link.b)}
            unknown |= {f"switch {name}" for name in ready - linked}
        return unknown - self._looked_for

    def explore(self, *, borrow: bool) -> None:
        """Look for long enough to have seen every link that passes LLDP."""
        self._looked_for |= self._unknown()
        # No agent is asked meanwhile, since a silent one would prolong a borrowed role.
        with self._backend.exploring() if borrow else nullcontext():
            for _ in range(_FIRST_POLLS):
                self._sweep(all_ports=True)
                self._clock.sleep(FIRST_POLL_S / _FIRST_POLLS)
            self._sweep(all_ports=False)
        self._found = self._find_hosts()
        self._take_in({}, swept=False)

    def poll(self, *, all_ports: bool = False) -> None:
        """Take in what came back since the last look, and send out the next frames."""
        self._found = self._find_hosts()
        self._sweep(all_ports=all_ports)

    def _sweep(self, *, all_ports: bool) -> None:
        states = self._backend.switches()
        self._listening = {name for name, state in states.items() if state.listening}
        with self.inventory() as inventory:
            overdue = inventory.overdue()
            spared = inventory.ports_facing(states.keys() - self._listening)
            skippable = set() if all_ports else inventory.skippable(self._polls)
        self._take_in(
            self._backend.sweep(all_ports=all_ports, overdue=overdue, spared=spared | skippable)
        )
        self._polls, self._skipped = self._polls + 1, skippable

    def _take_in(self, sightings: Mapping[Hop, float], *, swept: bool = True) -> None:
        hosts, heard, problems = self._found
        ready = {name for name, state in self._backend.switches().items() if state.ready}
        with self.inventory() as inventory:
            seen = Poll(ready, self._listening, sightings, hosts, heard, swept, self._skipped)
            inventory.update(seen, self._clock.monotonic())
            self.agent_problems = inventory.host_problems() | problems

    def _find_hosts(self) -> _Hosts:
        descriptions, problems = self._agents.describe()
        if self._network.is_of_routers:
            return self._behind_routers(descriptions, problems), set(), problems
        uses = Counter(description.address for description in descriptions.values())
        hosts, heard, unplaced = {}, set(), set()
        for agent, own in descriptions.items():
            end = self._backend.attachment(own.lldp_frames)
            heard |= {end[0]} if end else set()
            end = end or self._last_known_port(agent, own)
            if not own.address:
                problems[agent] = "its interface has no IPv4 address"
            elif uses[own.address] > 1:
                problems[agent] = f"another agent has the same address, {own.address}"
            elif end and end[0] in self._network.graph.index:
                hosts[agent] = self._located[agent] = Monitor(*end, own.address, own.mac)
            else:
                unplaced.add(agent)
                problems[agent] = (
                    f"it hears no LLDP from our switches, and the network file has no monitor "
                    f"with a port and the address {own.address}"
                )
        self._unplaced = unplaced
        return hosts, heard, problems

    def _behind_routers(
        self, descriptions: Descriptions, problems: dict[str, str]
    ) -> dict[str, Monitor]:
        """Only the file can say where these hosts are. Adds to the problems."""
        listed = [monitor.switch for monitor in self._network.monitors if monitor.address]
        unclaimed, hosts = {x.address: x for x in attach_hosts(self._network, listed)}, {}
        for agent, own in descriptions.items():
            if address := next((x for x in own.ipv6_addresses if x in unclaimed), None):
                hosts[agent] = unclaimed.pop(address)
            elif own.ipv6_addresses:
                problems[agent] = (
                    f"the network file has no monitor for it; give one the address "
                    f"{some(own.ipv6_addresses)}, or check its --interface"
                )
            else:
                problems[agent] = "its interface has no IPv6 address, or it is too old for routers"
        return hosts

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
