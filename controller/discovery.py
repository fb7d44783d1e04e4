"""Topology discovery: sends LLDP frames out of every port, and notes where each one arrives."""

import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from eldm.controller.controller import Controller
from eldm.controller.lldp import Beacon, Signer
from eldm.controller.p4info import PacketSchema, Unsuitable
from eldm.topologies.model import End, Hop, Topology

DEFAULT_PORTS = 32
"""The highest port to try, unless the network file gives one. P4Runtime cannot list ports."""

_BURST = 6
"""The frames sent at once over an overdue link, so that a lossy link is not taken for a dead one.
"""
_SWEEPS_PER_CYCLE = 60
"""Ports with no known link take turns. Each has one every 30 s, which is LLDP's usual interval."""
_MIN_UNUSED, _MAX_UNUSED = 10, 60
"""The limits on the unused ports tried in one sweep. Each frame costs about a millisecond of CPU.
"""


class Discovery:
    """Sends LLDP frames and records their arrival. Times are those of sending, on the monotonic
    clock.
    """

    def __init__(self, network: Topology, controller: Controller) -> None:
        self._controller = controller
        self._signer = Signer()
        self._schemas: dict[str, tuple[Any, PacketSchema | None]] = {}
        self._lock = threading.Lock()
        self._sightings: dict[Hop, float] = {}
        self._ports_in_use: dict[str, set[int]] = defaultdict(set)
        self._names: list[str] = []
        """The switches' names. Frames identify a switch by its position here, so the list only
        grows.
        """
        self._turns: deque[End] = deque()
        self._turns_per_sweep = _MIN_UNUSED
        self.relist(network)

    def relist(self, network: Topology) -> None:
        """Take the switches and known ports from a new version of the network file."""
        self._switches = network.switches
        known = set(self._names)
        self._names += [switch.name for switch in self._switches if switch.name not in known]
        hosts = [(monitor.switch, monitor.port) for monitor in network.monitors]
        self.expect([*network.graph.arc_from, *((s, p) for s, p in hosts if p is not None)])
        for name, client in self._controller.clients.items():
            client.arbitrator.on_packet = partial(self._on_packet, name)

    def expect(self, ends: Iterable[End]) -> None:
        """Send a frame out of these ports in every sweep from now on."""
        with self._lock:
            for switch, port in ends:
                self._ports_in_use[switch].add(port)

    def _schema(self, name: str) -> PacketSchema | None:
        p4info = self._controller.p4info.get(name)
        cached = self._schemas.get(name)
        if cached is None or cached[0] is not p4info:
            cached = p4info, None
            with suppress(Unsuitable):
                cached = p4info, p4info and PacketSchema(p4info)
            self._schemas[name] = cached
        return cached[1]

    def has_packet_io(self, name: str) -> bool:
        """Say whether the switch's program lets a controller send and receive frames."""
        return bool(self._schema(name))

    def sweep(
        self,
        *,
        all_ports: bool,
        overdue: Collection[End] = (),
        spared: Collection[End] = (),
    ) -> None:
        """Send a frame out of each port in use, and a burst out of those that are `overdue`.

        Of the unused ports it tries the next few, or all if `all_ports` is set. It sends nothing
        out of the `spared` ports.
        """
        with self._lock:
            ends = {(name, port) for name, ports in self._ports_in_use.items() for port in ports}
        if all_ports or not self._turns:
            self._turns = deque(end for end in self._every_port() if end not in ends)
            needed = math.ceil(len(self._turns) / _SWEEPS_PER_CYCLE)
            self._turns_per_sweep = min(max(needed, _MIN_UNUSED), _MAX_UNUSED)
        turns = len(self._turns) if all_ports else min(len(self._turns), self._turns_per_sweep)
        ends.update(self._turns.popleft() for _ in range(turns))
        positions = {name: position for position, name in enumerate(self._names)}
        for name, port in sorted(ends.difference(spared)):
            client, schema = self._controller.clients.get(name), self._schema(name)
            if client and schema and client.arbitrator.primary_stream:
                frame = self._signer.frame(Beacon(positions[name], port, time.monotonic()), name)
                for _ in range(_BURST if (name, port) in overdue else 1):
                    client.send(schema.packet_out(port, frame))

    def _every_port(self) -> Iterator[End]:
        for switch in self._switches:
            highest = DEFAULT_PORTS if switch.ports is None else switch.ports
            yield from ((switch.name, port) for port in range(highest + 1))

    def take_sightings(self) -> dict[Hop, float]:
        """Return each link direction that carried a frame since the last call, with the time."""
        with self._lock:
            sightings, self._sightings = self._sightings, {}
        return sightings

    def attachment(self, frames: Iterable[bytes]) -> End | None:
        """Return the switch and port of a host, given the LLDP frames that its agent received."""
        beacons = filter(None, map(self._signer.beacon, frames))
        latest = max(beacons, key=lambda beacon: beacon.sent_at, default=None)
        return None if latest is None else self._in_use(latest)

    def _in_use(self, beacon: Beacon) -> End:
        end = self._names[beacon.switch], beacon.port
        self.expect([end])
        return end

    def _on_packet(self, name: str, packet: Any) -> None:
        schema, beacon = self._schema(name), self._signer.beacon(packet.payload)
        port = schema.ingress_port(packet) if schema else None
        if beacon and port is not None and (source := self._in_use(beacon))[0] != name:
            with self._lock:
                self._ports_in_use[name].add(port)
                self._sightings[source, (name, port)] = beacon.sent_at
