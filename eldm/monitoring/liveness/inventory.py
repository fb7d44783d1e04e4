"""Which switches, links and monitors exist, and which of them can be planned with now. No I/O."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from eldm.inference.report import LinkReport
from eldm.monitoring.liveness.cabling import Cabling
from eldm.monitoring.liveness.dampening import HOLD_S, FlapDampener
from eldm.monitoring.liveness.links import Reachability
from eldm.monitoring.liveness.reports import link_reports, missing_lldp
from eldm.topologies.model import End, Hop, Link, Monitor, Topology

_MAX_SILENCE_PER_POLL_S = 1.0
"""Silence counts only after a sweep. So a slow look, or a pause of any length, adds this much."""
_SILENT_CHECKS = 2
_ROUTINE_FRAMES = 40
"""A sweep's frames over links that carry probes. Each costs a millisecond, out and back."""
_SETTLE_S = 2.0
"""After a cut in the management network, its switches come back within about this of each other."""


@dataclass
class _Member:
    """A switch or a host."""

    silence_s: float = math.inf
    dampener: FlapDampener = field(default_factory=FlapDampener)


@dataclass(kw_only=True)
class _Host(_Member):
    monitor: Monitor
    silent_checks: int = 0


@dataclass(frozen=True)
class Poll:
    """What one look at the network found."""

    ready: Collection[str]
    """Switches that answer, and run a suitable program."""
    listening: Collection[str]
    """Those of them whose LLDP we would hear."""
    sightings: Mapping[Hop, float]
    hosts: Mapping[str, Monitor]
    """Where each agent that answers is."""
    heard_by_hosts: Collection[str] = ()
    """Switches whose LLDP an agent has heard."""
    swept: bool = True
    """If not, the time since the last observation is no silence."""
    skipped: Collection[End] = ()
    """Nor is it for these ports, out of which the last sweep sent nothing."""


@dataclass(frozen=True)
class Scope:
    """What to plan for, and what to keep trying beside it."""

    network: Topology
    suspended_links: tuple[Link, ...] = ()
    suspended_monitors: tuple[Monitor, ...] = ()
    idle_links: tuple[Link, ...] = ()
    idle_monitors: tuple[Monitor, ...] = ()
    """Both are known, and out of reach for now."""


class Inventory:
    """Starts from the network file and the stored state, and follows LLDP and probes."""

    def __init__(
        self,
        network: Topology,
        now: float,
        discovered: Sequence[Link] = (),
        failed: Sequence[Link] = (),
    ) -> None:
        self._now = now
        self._switches: dict[str, _Member] = {}
        self._hosts: dict[str, _Host] = {}
        self._heard_by_hosts: Collection[str] = ()
        self._cabling = Cabling(network.without_delays(), discovered, now)
        self.relist(network)
        for link in failed:
            known = self._cabling.find(link.ends)
            for direction in known.directions if known and known.has_sids_of(link) else ():
                direction.down_by_probes, direction.judged_at = True, now

    def relist(self, network: Topology) -> None:
        """Take a new version of the network file, and keep what is known of its parts."""
        self._network = network.without_delays()
        self._cabling.relist(self._network, self._now)
        self._switches = {name: self._switches.get(name, _Member()) for name in network.graph.names}
        self._hosts = {
            agent: host
            for agent, host in self._hosts.items()
            if agent in network.agents and host.monitor.switch in self._switches
        }

    def update(self, seen: Poll, now: float) -> None:
        """Take in a look."""
        listened_s, self._now = min(now - self._now, _MAX_SILENCE_PER_POLL_S * seen.swept), now
        self._heard_by_hosts = seen.heard_by_hosts
        self._cabling.update(seen.sightings, seen.listening, seen.skipped, listened_s, now)
        for name, switch in self._switches.items():
            switch.silence_s = 0 if name in seen.ready else switch.silence_s + listened_s
            switch.dampener.update(switch.silence_s < HOLD_S, now)
        for agent, monitor in seen.hosts.items():
            host = self._hosts.setdefault(agent, _Host(monitor=monitor))
            if host.monitor != monitor or host.silence_s >= HOLD_S:  # it starts afresh
                host.monitor, host.silent_checks = monitor, 0
        for agent, host in self._hosts.items():
            host.silence_s = 0 if agent in seen.hosts else host.silence_s + listened_s
            working = host.silence_s < HOLD_S and host.silent_checks < _SILENT_CHECKS
            host.dampener.update(working, now)

    def note_probes(self, reachabilities: Mapping[Hop, Reachability], since: float) -> bool:
        """Take in what the latest probes found. True if a link has failed or come back.

        Among suspects, those whose LLDP is late take the blame.
        """
        suspect, changed = Reachability.SUSPECT, False
        suspected = (hop for hop, reachability in reachabilities.items() if reachability is suspect)
        suspects = [k for k in map(self._cabling.find, suspected) if k and not k.failed]
        late = {id(known) for known in suspects if any(x.overdue for x in known.directions)}
        cleared = {id(known) for known in suspects} - late if late else set()
        for known in self._cabling.links():
            was_usable, is_cleared = known.dampener.usable, id(known) in cleared
            for hop, direction in known.hops.items():
                direction.judge(None if is_cleared else reachabilities.get(hop), since, self._now)
            known.dampener.update(not known.failed, self._now)
            changed |= known.dampener.usable != was_usable
        return changed

    def note_calibration(self, address: str, *, answered: bool) -> None:
        """A monitor that cannot even reach its own switch is put on trial."""
        for host in self._hosts.values():
            if host.monitor.address == address:
                host.silent_checks = 0 if answered else host.silent_checks + 1

    def host_problems(self, advice: str) -> dict[str, str]:
        """By agent, why a monitor that answers cannot be relied on."""
        problem = (
            f"its probes do not come back from its own switch; check its cable, {advice}, "
            "and its --allow"
        )
        return {a: problem for a, h in self._hosts.items() if h.silent_checks >= _SILENT_CHECKS}

    def cabling_problems(self, *, probed: bool = True) -> list[str]:
        """What is odd about the cables. Unless `probed`, no probe has had its say."""
        lldp = missing_lldp(self._cabling.links(), self._heard_by_hosts, probed=probed)
        return [*self._cabling.problems(), *lldp]

    def discovered(self) -> tuple[Link, ...]:
        """The known links that the network file does not list."""
        return tuple(known.link for known in self._cabling.links() if not known.listed)

    def failed(self) -> tuple[Link, ...]:
        """The links that are not known to work."""
        return tuple(known.link for known in self._cabling.links() if known.failed)

    def overdue(self) -> set[Hop]:
        """The directions that are about to be declared down."""
        return {
            hop
            for known in self._cabling.links()
            for hop, direction in known.hops.items()
            if direction.overdue and not direction.lost
        }

    def skippable(self, sweep: int) -> set[End]:
        """The ports that this sweep can skip. Where probes watch the links, LLDP takes turns."""
        links = self._cabling.links()
        turns = math.ceil(2 * len(links) / _ROUTINE_FRAMES)
        return {
            end
            for position, known in enumerate(links)
            if (position + sweep) % turns and known.works
            for end in known.link.ends
        }

    def ports_facing(self, switches: Collection[str]) -> set[End]:
        """The ports whose links lead to these switches."""
        links = self._cabling.links() if switches else []
        return {near for known in links for near, (far, _) in known.hops if far in switches}

    def is_settling(self) -> bool:
        """Whether switches or hosts are in the middle of going or coming."""
        members = [*self._switches.values(), *self._hosts.values()]
        if any(0 < member.silence_s < HOLD_S for member in members):
            return True
        stirring = any(
            self._now - m.dampener.changed_at < _SETTLE_S for m in members if m.dampener.alive
        )
        return stirring and not all(member.dampener.usable for member in members)

    def scope(self, chosen: Collection[str] = ()) -> Scope:
        """What works now, and what has failed. Only the `chosen` monitors will be used, if any."""
        ready = {name for name, switch in self._switches.items() if switch.dampener.usable}
        links = [k for k in self._cabling.links() if k.link.a in ready and k.link.b in ready]
        hosts = [self._hosts[agent] for agent in self._network.agents if agent in self._hosts]
        hosts = [h for h in hosts if h.silence_s < HOLD_S and h.monitor.switch in ready]
        monitors: dict[str, Monitor] = {}
        sound = [host for host in hosts if host.dampener.usable]
        if not any(not chosen or host.monitor.switch in chosen for host in sound):
            sound = hosts  # a doubtful monitor is better than none
        for host in sound:
            monitors.setdefault(host.monitor.switch, host.monitor)
        suspended = {h.monitor.switch: h.monitor for h in hosts if h.monitor.switch not in monitors}
        network = replace(
            self._network,
            links=tuple(known.link for known in links if known.dampener.usable),
            monitors=tuple(monitors.values()),
            notes=(),
        )
        failed = tuple(known.link for known in links if not known.dampener.usable)
        idle = (
            k.link for k in self._cabling.links() if not (k.link.a in ready and k.link.b in ready)
        )
        present = {host.monitor for host in hosts}
        away = (host.monitor for host in self._hosts.values() if host.monitor not in present)
        return Scope(network, failed, tuple(suspended.values()), tuple(idle), tuple(away))

    def complete(self, measured: Mapping[Hop, LinkReport]) -> tuple[LinkReport, ...]:
        """A report on every known arc: the measured one, unless something has happened since."""
        switches = {name: switch.dampener for name, switch in self._switches.items()}
        return tuple(link_reports(self._cabling.links(), measured, switches))
