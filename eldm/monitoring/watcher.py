"""Keeps the inventory current: reconnects, sends LLDP, and asks the agents where they are."""

import math
import threading
import time
from collections.abc import Mapping, Sequence

from eldm.agents.agent_pb2 import Description
from eldm.agents.manager import Manager
from eldm.controller.discovery import Discovery
from eldm.controller.fleet import Controller
from eldm.inference.report import LinkReport
from eldm.monitoring.inventory import START_S, Inventory, Observation
from eldm.topologies.model import Hop, Link, Monitor, Topology

PERIOD_S = 0.5

_FULL_SWEEP_EVERY = 4
_FIRST_LOOKS = 5


class Watcher:
    """One thread calls `look`. Any thread may read."""

    def __init__(
        self,
        network: Topology,
        controller: Controller,
        manager: Manager,
        discovered: Sequence[Link] = (),
    ) -> None:
        self._network, self._controller, self._manager = network, controller, manager
        self._discovery = Discovery(network, controller)
        self._inventory = Inventory(network, math.inf, discovered)
        self._lock = threading.Lock()
        self._looks = 0
        self._located: dict[str, Monitor] = {}
        self.audited: dict[str, int] = {}
        """The session in which each switch's pipeline was last checked. It may have restarted."""
        self.agent_problems: dict[str, str] = {}

    def first_look(self) -> None:
        """Look for long enough to have seen every link that works."""
        self._inventory = Inventory(self._network, time.monotonic(), self.discovered())
        for _ in range(_FIRST_LOOKS):
            self.look(all_ports=True)
            time.sleep(START_S / _FIRST_LOOKS)
        self.look()

    def look(self, *, all_ports: bool = False) -> None:
        """Take in what came back since the last look, and send out the next frames."""
        clients, discovery = self._controller.clients, self._discovery
        self._controller.reconnect()
        descriptions, problems = self._manager.describe()
        hosts = {}
        for agent, description in descriptions.items():
            if sum(d.address == description.address for d in descriptions.values()) > 1:
                problems[agent] = f"another agent has the same address, {description.address}"
            elif host := self._locate(agent, description):
                hosts[agent] = host
            else:
                problems[agent] = (
                    f"it hears no LLDP from our switches, and the network file has no monitor "
                    f"with a port and the address {description.address}"
                )
        ready = [
            name
            for name, client in clients.items()
            if client.role in ("primary", "backup") and name in self._controller.p4info
        ]
        listening = {
            name
            for name in ready
            if discovery.listening(name) and self.audited.get(name) == clients[name].sessions
        }
        now = time.monotonic()
        with self._lock:
            seen = Observation(set(ready), listening, discovery.take_sightings(), hosts)
            self._inventory.update(seen, now)
            overdue = self._inventory.overdue()
            self.agent_problems = self._inventory.host_problems() | problems
        self._looks += 1
        all_ports = all_ports or self._looks % _FULL_SWEEP_EVERY == 0
        discovery.sweep(all_ports=all_ports, overdue={sender for sender, _ in overdue})
        # A frozen switch keeps its stream open, and must not pass for links that have failed.
        self._controller.ping({name for hop in overdue for name, _ in hop} & listening)

    def _locate(self, agent: str, description: Description) -> tuple[Monitor, float] | None:
        """By LLDP, else as before, else by the network file."""
        address, mac = description.address, description.mac
        if attachment := self._discovery.attachment(description.lldp_frames):
            (switch, port), heard_at = attachment
            self._located[agent] = Monitor(switch, port, address, mac)
            return self._located[agent], heard_at
        for known in (self._located.get(agent), *self._network.monitors):
            if known and known.address == address and known.port is not None:
                return Monitor(known.switch, known.port, address, mac), -math.inf
        return None

    def note_calibration(self, address: str, *, answered: bool) -> None:
        """Say whether a monitor's calibration flow came back in the latest round."""
        with self._lock:
            self._inventory.note_calibration(address, answered=answered)

    def discovered(self) -> tuple[Link, ...]:
        """The known links that the network file does not list."""
        with self._lock:
            return self._inventory.discovered()

    def usable(self) -> Topology:
        """The network to plan for."""
        with self._lock:
            return self._inventory.usable()

    def complete(self, measured: Mapping[Hop, LinkReport]) -> tuple[LinkReport, ...]:
        """A report on every known arc."""
        with self._lock:
            return self._inventory.complete(measured)


def prepare(controller: Controller, watcher: Watcher) -> dict[str, str]:
    """Connect, load pipelines where needed, and have a first look. Returns switches' problems."""
    problems = controller.connect()
    sessions = {name: client.sessions for name, client in controller.clients.items()}
    connected = [name for name, count in sessions.items() if count]
    for name, found in controller.load_pipelines(controller.survey({}, switches=connected)).items():
        if found.error:
            problems.setdefault(name, found.error)
        else:
            watcher.audited[name] = sessions[name]
    watcher.first_look()
    return problems
