"""Topology discovery (the paper's TD): LLDP out of every port, and note where it comes back."""

import threading
import time
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from eldm.controller.fleet import Controller
from eldm.controller.lldp import Beacon, Signer
from eldm.controller.schema import PacketSchema, Unsuitable
from eldm.topologies.model import End, Hop, Topology

DEFAULT_PORTS = 32
"""P4Runtime cannot list a switch's ports, so try these unless the network file says how many."""

_BURST = 6
"""Enough that a lossy link is not taken for a dead one."""


class Discovery:
    """Collects sightings. Times are those of sending, on the monotonic clock."""

    def __init__(self, network: Topology, controller: Controller) -> None:
        self._switches = network.switches
        self._controller = controller
        self._signer = Signer()
        self._schemas: dict[str, tuple[Any, PacketSchema | None]] = {}
        self._lock = threading.Lock()
        self._sightings: dict[Hop, float] = {}
        self._ports_in_use: dict[str, set[int]] = defaultdict(set)
        hosts = [(monitor.switch, monitor.port) for monitor in network.monitors]
        for switch, port in (*network.graph.arc_from, *hosts):
            if port is not None:
                self._ports_in_use[switch].add(port)
        for name, client in controller.clients.items():
            client.on_packet = partial(self._on_packet, name)

    def _schema(self, name: str) -> PacketSchema | None:
        p4info = self._controller.p4info.get(name)
        cached = self._schemas.get(name)
        if cached is None or cached[0] is not p4info:
            cached = p4info, None
            with suppress(Unsuitable):
                cached = p4info, p4info and PacketSchema(p4info)
            self._schemas[name] = cached
        return cached[1]

    def listening(self, name: str) -> bool:
        """Whether silence on this switch's ports means anything."""
        return self._controller.clients[name].role == "primary" and bool(self._schema(name))

    def sweep(self, *, all_ports: bool = True, overdue: Collection[End] = ()) -> None:
        """Send a frame out of each port, or only those in use, and a burst out of the overdue."""
        for position, switch in enumerate(self._switches):
            schema = self._schema(switch.name)
            if schema is None:
                continue
            with self._lock:
                ports = set(self._ports_in_use[switch.name])
            if all_ports:
                ports.update(
                    range(1, 1 + (DEFAULT_PORTS if switch.ports is None else switch.ports))
                )
            for port in sorted(ports):
                frame = self._signer.frame(Beacon(position, port, time.monotonic()), switch.name)
                for _ in range(_BURST if (switch.name, port) in overdue else 1):
                    self._controller.clients[switch.name].send(schema.packet_out(port, frame))

    def take_sightings(self) -> dict[Hop, float]:
        """The directions of links that have carried a frame since the last call."""
        with self._lock:
            sightings, self._sightings = self._sightings, {}
        return sightings

    def attachment(self, frames: Iterable[bytes]) -> tuple[End, float] | None:
        """The port that a host is on, from the frames that its agent heard, and when."""
        beacons = filter(None, map(self._signer.beacon, frames))
        latest = max(beacons, key=lambda beacon: beacon.sent_at, default=None)
        return None if latest is None else (self._in_use(latest), latest.sent_at)

    def _in_use(self, beacon: Beacon) -> End:
        name = self._switches[beacon.switch].name
        with self._lock:
            self._ports_in_use[name].add(beacon.port)
        return name, beacon.port

    def _on_packet(self, name: str, packet: Any) -> None:
        schema, beacon = self._schema(name), self._signer.beacon(packet.payload)
        port = schema.ingress_port(packet) if schema else None
        if beacon and port is not None and (source := self._in_use(beacon))[0] != name:
            with self._lock:
                self._ports_in_use[name].add(port)
                self._sightings[source, (name, port)] = beacon.sent_at
