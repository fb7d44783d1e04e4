"""Keeps the inventory current: sends LLDP, and asks the agents where they are."""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Protocol

from eldm.monitoring.backends.base import Agents, Backend
from eldm.monitoring.backends.hosts import Hosts
from eldm.monitoring.liveness.inventory import Inventory, Poll
from eldm.monitoring.liveness.links import FIRST_POLL_S
from eldm.monitoring.state import State
from eldm.topologies.model import End, Hop, Monitor, Topology

PERIOD_S = 0.5

_FIRST_POLLS = 5
"""The LLDP sweeps of an exploration. Five are enough to find a lossy link."""
_NEWCOMER_S = 3.0
"""The wait before exploring for a new switch or agent. Ordinary sweeps may locate it meanwhile, and
its own controller may still be programming it.
"""


class Clock(Protocol):
    """The part of the `time` module that the service uses. A simulation supplies its own."""

    def monotonic(self) -> float: ...

    def time(self) -> float: ...

    def sleep(self, seconds: float, /) -> None: ...


class Poller:
    """Polls the switches and agents. One thread at a time calls `poll`; any may use `inventory`."""

    def __init__(
        self, network: Topology, backend: Backend, agents: Agents, state: State, clock: Clock = time
    ) -> None:
        self.network, self._backend, self._agents, self._clock = network, backend, agents, clock
        self._inventory = Inventory(network, clock.monotonic(), state.discovered, state.failed)
        self._lock = threading.Lock()
        self.busy = threading.RLock()
        """Held by the thread that is polling or exploring."""
        self._polls = 0
        self._skipped: set[End] = set()
        self._stored = state.plan.topology if state.plan else None
        self._located: dict[str, Monitor] = {}
        self._looked_for: set[str] = set()
        self._unknown_since: dict[str, float] = {}
        self._listening: set[str] = set()
        self._hosts = Hosts()
        self.agent_problems: dict[str, str] = {}

    @contextmanager
    def inventory(self) -> Iterator[Inventory]:
        """Lock the inventory for the duration of a `with` block, and yield it."""
        with self._lock:
            yield self._inventory

    def relist(self, network: Topology) -> None:
        """Take a new version of the network file."""
        self.network = network
        with self.inventory() as inventory:
            inventory.relist(network)

    def first_poll(self, *, borrow: bool | None = None) -> None:
        """Poll and explore. By default, the primary role is borrowed only for unknown parts."""
        self.poll(all_ports=True)
        self.explore(borrow=bool(self._unknown()) if borrow is None else borrow)

    def awaits_known_members(self) -> bool:
        """Say whether a switch or a monitor of the stored plan has yet to answer."""
        if self._stored is None:
            return False
        with self.inventory() as inventory:
            there = len(inventory.scope().network.monitors)
        switches = self._backend.switches()
        linked = {name for name, _ in self._stored.graph.arc_from} & switches.keys()
        expected = min(len(self._stored.monitors), len(self.network.agents))
        return there < expected or not all(switches[name].answers for name in linked)

    def should_explore(self) -> bool:
        """Say whether a switch or an agent has appeared that only LLDP can locate."""
        now = self._clock.monotonic()
        self._unknown_since = {x: self._unknown_since.get(x, now) for x in self._unknown()}
        return any(now - since >= _NEWCOMER_S for since in self._unknown_since.values())

    def _unknown(self) -> set[str]:
        """Return the agents with no known port, and switches with no link, not yet looked for."""
        ready = self._ready()
        # An agent is worth another look once more switches can send it LLDP.
        unknown = {f"agent {agent} of {len(ready)}" for agent in self._hosts.unplaced if ready}
        if not self.network.links:
            with self.inventory() as inventory:
                linked = {name for link in inventory.discovered() for name in (link.a, link.b)}
            unknown |= {f"switch {name}" for name in ready - linked}
        return unknown - self._looked_for

    def explore(self, *, borrow: bool) -> None:
        """Send LLDP out of all ports, for long enough to find every link that passes it.

        With `borrow`, ELDM becomes primary meanwhile on switches that have another controller.
        """
        self._looked_for |= self._unknown()
        # No agent is asked meanwhile, since a silent one would prolong a borrowed role.
        with self.busy:
            with self._backend.exploring() if borrow else nullcontext():
                for _ in range(_FIRST_POLLS):
                    self._sweep(all_ports=True)
                    self._clock.sleep(FIRST_POLL_S / _FIRST_POLLS)
                self._sweep(all_ports=False)
            self._find_hosts()
            self._take_in({}, swept=False)

    def poll(self, *, all_ports: bool = False) -> None:
        """Ask the agents where they are, record the LLDP that has arrived, and send more."""
        self._find_hosts()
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
        hosts, ready = self._hosts, self._ready()
        seen = Poll(
            ready,
            self._listening,
            sightings,
            hosts.monitors,
            hosts.heard,
            swept,
            self._skipped,
            hosts.allowed,
            self._backend.withdrawn(),
        )
        with self.inventory() as inventory:
            inventory.update(seen, self._clock.monotonic())
            silent = inventory.host_problems(self._backend.monitor_advice)
        self.agent_problems = silent | hosts.problems

    def _ready(self) -> set[str]:
        return {name for name, state in self._backend.switches().items() if state.ready}

    def _find_hosts(self) -> None:
        descriptions, errors = self._agents.describe()
        stored = self._stored.monitors if self._stored else ()
        hosts = self._backend.locate_agents(descriptions, self._located, stored)
        self._located |= hosts.monitors
        self._hosts = replace(hosts, problems=errors | hosts.problems)
