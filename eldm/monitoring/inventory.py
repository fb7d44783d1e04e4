"""Which switches, links and monitors exist, and which of them can be planned with now. No I/O."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from eldm.inference.report import LinkReport
from eldm.topologies.model import End, Hop, Link, Monitor, Topology

HOLD_S = 3.0
"""Silent for this long is gone."""
FORGET_S = 600.0
"""A link that the network file does not list is dropped after being down for this long."""
START_S = 1.2
"""How long the links in the network file get to show themselves."""

_OVERDUE_S = 1.0
_FLAP_HALF_LIFE_S = 120.0
_MAX_WAIT_S = 300.0


class Presence:
    """Goes at once, and comes back the more slowly the more often it has gone of late."""

    def __init__(self) -> None:
        self.alive = self.usable = False
        self._changed_at = self._last_flap = self._flaps = 0.0

    def update(self, alive: bool, now: float) -> None:
        """Take in whether it answers now."""
        if alive != self.alive:
            self.alive, self._changed_at = alive, now
            if not alive:
                self._flaps = 1 + self._flaps * 0.5 ** ((now - self._last_flap) / _FLAP_HALF_LIFE_S)
                self._last_flap = now
        wait_s = min(4 ** min(self._flaps - 1, 10), _MAX_WAIT_S) if self._flaps else 0
        self.usable = alive and now - self._changed_at >= wait_s


@dataclass
class _KnownLink:
    link: Link
    declared: bool
    deadlines: list[float]
    up: list[bool | None]
    """For each direction. None until it has been heard or is overdue."""
    presence: Presence = field(default_factory=Presence)


@dataclass
class _KnownHost:
    monitor: Monitor
    deadline: float
    presence: Presence = field(default_factory=Presence)


@dataclass(frozen=True)
class Observation:
    """What one look at the network found."""

    ready: Collection[str]
    """Switches that answer, and run a suitable program."""
    listening: Collection[str]
    """Those of them whose LLDP we would hear. Elsewhere, silence is no evidence."""
    sightings: Mapping[Hop, float]
    hosts: Mapping[str, tuple[Monitor, float]]
    """By agent: where it is, and when that was last confirmed."""


class Inventory:
    """Starts from the network file, and follows what discovery sees."""

    def __init__(self, network: Topology, now: float) -> None:
        self._network = network.without_delays()
        self._links = {
            frozenset(link.ends): _KnownLink(link, True, [now + START_S] * 2, [True, True])
            for link in self._network.links
        }
        self._switches = {switch.name: Presence() for switch in network.switches}
        self._switch_deadlines = dict.fromkeys(self._switches, -math.inf)
        self._hosts: dict[str, _KnownHost] = {}

    def update(self, seen: Observation, now: float) -> None:
        """Take in an observation."""
        for name, presence in self._switches.items():
            if name in seen.ready:
                self._switch_deadlines[name] = now + HOLD_S
            presence.update(now < self._switch_deadlines[name], now)
        for hop, sent_at in seen.sightings.items():
            self._sight(hop, sent_at)
        for key, known in list(self._links.items()):
            audible = known.link.a in seen.listening and known.link.b in seen.listening
            for side in (0, 1):
                if known.up[side] and not audible:
                    known.deadlines[side] = now + HOLD_S
                elif now >= known.deadlines[side]:
                    known.up[side] = False
            known.presence.update(all(known.up), now)
            if not known.declared and now > max(known.deadlines) + FORGET_S:
                del self._links[key]

        for agent, (monitor, confirmed_at) in seen.hosts.items():
            host = self._hosts.setdefault(agent, _KnownHost(monitor, 0))
            host.monitor = monitor
            if monitor.switch not in seen.listening:
                confirmed_at = now
            host.deadline = max(host.deadline, confirmed_at + HOLD_S)
        for host in self._hosts.values():
            host.presence.update(now < host.deadline, now)

    def _sight(self, hop: Hop, sent_at: float) -> None:
        key = frozenset(hop)
        if key not in self._links:
            for recabled in [other for other in self._links if other & key]:
                del self._links[recabled]
            (a, a_port), (b, b_port) = sorted(hop)
            deadlines = [sent_at + HOLD_S] * 2
            self._links[key] = _KnownLink(Link(a, b, a_port, b_port), False, deadlines, [None] * 2)
        known = self._links[key]
        side = int(hop != known.link.ends)
        known.up[side] = True
        known.deadlines[side] = max(known.deadlines[side], sent_at + HOLD_S)

    def overdue(self, now: float) -> set[End]:
        """The sending ends of directions that are about to be declared down."""
        return {
            known.link.ends[side]
            for known in self._links.values()
            for side in (0, 1)
            if known.up[side] is not False and known.deadlines[side] - now < HOLD_S - _OVERDUE_S
        }

    def _in_order(self) -> list[_KnownLink]:
        """The same order after a restart, whatever order the links were found in."""
        declared = [known for known in self._links.values() if known.declared]
        found = (known for known in self._links.values() if not known.declared)
        return declared + sorted(found, key=lambda known: known.link.ends)

    def usable(self) -> Topology:
        """The network to plan for."""
        ready = {name for name, presence in self._switches.items() if presence.usable}
        links = (known.link for known in self._in_order() if known.presence.usable)
        monitors: dict[str, Monitor] = {}
        for agent in self._network.agents:
            host = self._hosts.get(agent)
            if host and host.presence.usable and host.monitor.switch in ready:
                monitors.setdefault(host.monitor.switch, host.monitor)
        return replace(
            self._network,
            links=tuple(link for link in links if link.a in ready and link.b in ready),
            monitors=tuple(monitors.values()),
            notes=(),
        )

    def complete(self, measured: Mapping[Hop, LinkReport]) -> tuple[LinkReport, ...]:
        """A report on every known arc: the measured one, unless something has happened since."""
        reports = []
        for known in self._in_order():
            link = known.link
            for side, hop in enumerate((link.ends, link.ends[::-1])):
                (source, source_port), (target, target_port) = hop
                blank = LinkReport(source, target, source_port, target_port)
                if lost := [name for name in (link.a, link.b) if not self._switches[name].usable]:
                    reports.append(replace(blank, note=f"the switch {lost[0]} is out of reach"))
                elif known.up[side] is False:
                    reports.append(replace(blank, status="down", loss=1.0, note="no LLDP arrives"))
                elif known.up[1 - side] is False:
                    reports.append(replace(blank, note="the other direction is down"))
                elif known.presence.alive and not known.presence.usable:
                    reports.append(replace(blank, note="back up, and held out until it stays up"))
                else:
                    reports.append(measured.get(hop) or replace(blank, note="not measured yet"))
        return tuple(reports)
