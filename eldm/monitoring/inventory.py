"""Which switches, links and monitors exist, and which of them can be planned with now. No I/O."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from eldm.inference.report import LinkReport
from eldm.topologies.model import Hop, Link, Monitor, Topology

HOLD_S = 3.0
"""Silent for this long is gone."""
FORGET_S = 86_400.0
"""A link that the network file does not list is dropped after being down for this long."""
START_S = 1.2
"""How long the links in the network file get to show themselves."""

_OVERDUE_S = 1.0
_STALL_S = 2.0
_SILENT_ROUNDS = 2
_RETRY_S = 30.0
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
    audible: bool = False
    presence: Presence = field(default_factory=Presence)


@dataclass
class _KnownHost:
    monitor: Monitor
    deadline: float
    presence: Presence = field(default_factory=Presence)
    silent_rounds: int = 0
    retry_at: float = -math.inf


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

    def __init__(self, network: Topology, now: float, discovered: Sequence[Link] = ()) -> None:
        self._network = network.without_delays()
        self._links = {
            frozenset(link.ends): _KnownLink(link, True, [now + START_S] * 2, [True, True])
            for link in self._network.links
        }
        for link in discovered:
            if all(
                end[0] in network.graph.index and end not in network.graph.arc_from
                for end in link.ends
            ):
                known = _KnownLink(link, False, [now + START_S] * 2, [True, True])
                self._links[frozenset(link.ends)] = known
        self._now = now
        self._switches = {switch.name: Presence() for switch in network.switches}
        self._switch_deadlines = dict.fromkeys(self._switches, -math.inf)
        self._hosts: dict[str, _KnownHost] = {}

    def update(self, seen: Observation, now: float) -> None:
        """Take in an observation."""
        if (stall_s := now - self._now) > _STALL_S:
            self._postpone(stall_s)
        self._now = now
        for name, presence in self._switches.items():
            if name in seen.ready:
                self._switch_deadlines[name] = now + HOLD_S
            presence.update(now < self._switch_deadlines[name], now)
        for hop, sent_at in seen.sightings.items():
            self._sight(hop, sent_at)
        for key, known in list(self._links.items()):
            known.audible = known.link.a in seen.listening and known.link.b in seen.listening
            for side in (0, 1):
                if known.up[side] and not known.audible:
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
            if now >= host.deadline:  # that explains its silence, so it starts afresh on return
                host.silent_rounds, host.retry_at = 0, -math.inf
            host.presence.update(host.retry_at <= now < host.deadline, now)

    def _postpone(self, seconds: float) -> None:
        """We were paused, and sent nothing, so that time's silence is no evidence."""
        for known in self._links.values():
            known.deadlines = [
                d + seconds * (up is not False) for d, up in zip(known.deadlines, known.up)
            ]
        for host in self._hosts.values():
            host.deadline += seconds * (host.deadline > self._now)

    def note_calibration(self, address: str, *, answered: bool) -> None:
        """A monitor that cannot even reach its own switch is set aside, and tried again later."""
        for host in self._hosts.values():
            if host.monitor.address == address:
                host.silent_rounds = 0 if answered else host.silent_rounds + 1
                broken = host.silent_rounds >= _SILENT_ROUNDS
                host.retry_at = self._now + _RETRY_S if broken else -math.inf

    def host_problems(self) -> dict[str, str]:
        """By agent, why a monitor that is known cannot be relied on."""
        problems = {}
        for agent, host in self._hosts.items():
            if self._now >= host.deadline:
                problems[agent] = f"it no longer hears LLDP from {host.monitor.switch}"
            elif host.silent_rounds >= _SILENT_ROUNDS:
                problems[agent] = (
                    "its probes do not come back from its own switch; check its route and "
                    "neighbour entry for the helper addresses, and its --allow"
                )
        return problems

    def discovered(self) -> tuple[Link, ...]:
        """The known links that the network file does not list."""
        return tuple(known.link for known in self._in_order() if not known.declared)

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

    def overdue(self) -> set[Hop]:
        """The directions that are about to be declared down."""
        return {
            known.link.ends[::-1] if side else known.link.ends
            for known in self._links.values()
            for side in (0, 1)
            if known.up[side] is not False and self._is_overdue(known, side)
        }

    def _is_overdue(self, known: _KnownLink, side: int) -> bool:
        return known.deadlines[side] - self._now < HOLD_S - _OVERDUE_S

    def _in_order(self) -> list[_KnownLink]:
        """The same order after a restart, whatever order the links were found in."""
        declared = [known for known in self._links.values() if known.declared]
        found = (known for known in self._links.values() if not known.declared)
        return declared + sorted(found, key=lambda known: known.link.ends)

    def usable(self) -> Topology:
        """The network to plan for."""
        ready = {name for name, presence in self._switches.items() if presence.usable}
        links = (known.link for known in self._in_order() if known.presence.usable)
        hosts = [self._hosts[agent] for agent in self._network.agents if agent in self._hosts]
        hosts = [h for h in hosts if self._now < h.deadline and h.monitor.switch in ready]
        monitors: dict[str, Monitor] = {}
        # A doubtful monitor is better than none.
        for host in [host for host in hosts if host.presence.usable] or hosts:
            monitors.setdefault(host.monitor.switch, host.monitor)
        return replace(
            self._network,
            links=tuple(link for link in links if link.a in ready and link.b in ready),
            monitors=tuple(monitors.values()),
            notes=(),
        )

    def complete(self, measured: Mapping[Hop, LinkReport]) -> tuple[LinkReport, ...]:
        """A report on every known arc: the measured one, unless something has happened since."""
        return tuple(
            self._report(known, side, measured) for known in self._in_order() for side in (0, 1)
        )

    def _report(
        self, known: _KnownLink, side: int, measured: Mapping[Hop, LinkReport]
    ) -> LinkReport:
        hop = known.link.ends[::-1] if side else known.link.ends
        (source, source_port), (target, target_port) = hop
        blank = LinkReport(source, target, source_port, target_port)
        for name in (source, target):
            if not (switch := self._switches[name]).usable:
                state = (
                    "is back, and held out until it stays up" if switch.alive else "is out of reach"
                )
                return replace(blank, note=f"the switch {name} {state}")
        if False in known.up and not known.audible:
            return replace(blank, note="it was down, and LLDP cannot be heard there now")
        if known.up[side] is False:
            return replace(blank, status="down", loss=1.0, note="no LLDP arrives")
        if known.up[1 - side] is False:
            return replace(blank, note="the other direction is down")
        if known.presence.alive and not known.presence.usable:
            return replace(blank, note="back up, and held out until it stays up")
        report = measured.get(hop) or replace(blank, note="no recent round")
        if report.status == "down" and known.audible and not self._is_overdue(known, side):
            return replace(report, note="LLDP arrives, but no probe returns within --timeout-ms")
        return report
