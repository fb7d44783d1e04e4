"""Tracks which switches, links and monitors exist, and which a plan may use now. No I/O."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from eldm.incidents.faults import Outages
from eldm.inference.link_table import LinkTable
from eldm.inference.report import LinkReport
from eldm.monitoring.liveness.cabling import Cabling
from eldm.monitoring.liveness.dampening import HOLD_S, FlapDampener
from eldm.monitoring.liveness.known_links import KnownLinks
from eldm.monitoring.liveness.links import KnownLink, ProbeFindings, Reachability, State
from eldm.monitoring.liveness.reports import link_reports, missing_lldp
from eldm.topologies.model import End, Hop, Link, Monitor, Topology

_MAX_SILENCE_PER_POLL_S = 1.0
"""The most that one poll adds to the time for which a device or a link has been silent. It keeps a
pause of the service itself from looking like a failure."""
_SILENT_CHECKS = 2
_ROUTINE_FRAMES = 40
"""The LLDP frames in one sweep over links that carry probes. Each costs a millisecond of CPU."""
_SETTLE_S = 2.0
"""After a cut in the management network, the switches return within about this time of each other.
"""


@dataclass
class _Member:
    """The liveness of a switch or a host."""

    silence_s: float = math.inf
    dampener: FlapDampener = field(default_factory=FlapDampener)


@dataclass(kw_only=True)
class _Host(_Member):
    monitor: Monitor
    allowed: tuple[str, ...] = ()
    silent_checks: int = 0
    failure: str | None = None
    """Why the agent sends no probes, if that is known."""


@dataclass(frozen=True)
class Poll:
    """What one poll of the switches and the agents found."""

    ready: Collection[str]
    """Switches that answer, and run a suitable program."""
    listening: Collection[str]
    """The ready switches whose LLDP frames the service would receive."""
    sightings: Mapping[Hop, float]
    hosts: Mapping[str, Monitor]
    """The monitor of each agent that answers, by the agent's gRPC address."""
    heard_by_hosts: Collection[str] = ()
    """Switches whose LLDP an agent has heard."""
    swept: bool = True
    """Whether LLDP was sent before this poll. If not, the time since the last is not silence."""
    skipped: Collection[End] = ()
    """The ports out of which the last sweep sent nothing, so that their silence does not count."""
    allowed: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The prefixes and the labels that each agent may use, where they are known."""
    withdrawn: Collection[Hop] = ()
    """The links that the IGP no longer advertises."""


@dataclass(frozen=True)
class Scope:
    """The working network to plan for, and the parts that are left out of it.

    *Suspended* links and monitors have failed, and get recovery flows. *Idle* ones cannot be
    reached for now, because a switch or an agent does not answer.
    """

    network: Topology
    suspended_links: tuple[Link, ...] = ()
    suspended_monitors: tuple[Monitor, ...] = ()
    idle_links: tuple[Link, ...] = ()
    idle_monitors: tuple[Monitor, ...] = ()
    allowed: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """For each monitor's switch, the prefixes and labels that its agent may use, if known."""


class Inventory:
    """The liveness of every part. It starts from the file and the state, and follows polls."""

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
        self._unready: dict[str, _Member] = {}
        """The switches that are silent or out of use, or that have only just returned."""
        self._judged: tuple[KnownLinks | None, Mapping[Hop, Reachability]] = None, {}
        """The links and the findings of the last call of `note_probes`."""
        self._cabling = Cabling(network.without_delays(), discovered, now)
        self.relist(network)
        for link in failed:
            known = self._cabling.find(link.ends)
            for direction in known.directions if known and known.has_segments_of(link) else ():
                direction.require_proof(now)

    def relist(self, network: Topology) -> None:
        """Take a new version of the network file, and keep what is known of its parts."""
        self._network = network.without_delays()
        self._cabling.relist(self._network, self._now)
        self._switches = {name: self._switches.get(name, _Member()) for name in network.graph.names}
        self._unready = dict(self._switches)
        listed = ((agent, host) for agent, host in self._hosts.items() if agent in network.agents)
        self._hosts = {agent: x for agent, x in listed if x.monitor.switch in self._switches}

    def update(self, seen: Poll, now: float) -> None:
        """Record one poll of the switches and the agents."""
        listened_s, self._now = min(now - self._now, _MAX_SILENCE_PER_POLL_S * seen.swept), now
        self._heard_by_hosts = seen.heard_by_hosts
        self._cabling.note_withdrawn(seen.withdrawn)
        self._cabling.update(seen.sightings, seen.listening, seen.skipped, listened_s, now)
        self._unready |= {name: self._switches[name] for name in self._switches.keys() - seen.ready}
        for name, switch in list(self._unready.items()):
            switch.silence_s = 0 if name in seen.ready else switch.silence_s + listened_s
            (dampener := switch.dampener).update(switch.silence_s < HOLD_S, now)
            if dampener.usable and not switch.silence_s and now - dampener.changed_at >= _SETTLE_S:
                del self._unready[name]
        for agent, monitor in seen.hosts.items():
            host = self._hosts.setdefault(agent, _Host(monitor=monitor))
            host.allowed = seen.allowed.get(agent, ())
            # A monitor that has moved or returned starts afresh.
            if host.monitor != monitor or host.silence_s >= HOLD_S:
                host.monitor, host.silent_checks = monitor, 0
        for agent, host in self._hosts.items():
            host.silence_s = 0 if agent in seen.hosts else host.silence_s + listened_s
            working = host.silence_s < HOLD_S and host.silent_checks < _SILENT_CHECKS
            host.dampener.update(working, now)

    def note_probes(self, found: ProbeFindings) -> bool:
        """Record what the latest probes found, and say whether a link has failed or come back.

        If some suspected links also have overdue LLDP, the other suspects are cleared.
        """
        suspect, changed = Reachability.SUSPECT, False
        reachabilities = found.reachabilities
        suspected = (hop for hop, reachability in reachabilities.items() if reachability is suspect)
        suspects = [k for k in map(self._cabling.find, suspected) if k and not k.failed]
        late = {id(known) for known in suspects if any(x.overdue for x in known.directions)}
        cleared = {id(known) for known in suspects} - late if late else set()
        links, (earlier, before) = self._cabling.known(), self._judged
        if links is not earlier:
            links.disturb(links.all)
        elif reachabilities != before:
            news = [hop for hop, own in reachabilities.items() if before.get(hop) is not own]
            news += (hop for hop in before if hop not in reachabilities)
            links.disturb(map(self._cabling.find, news))
        links.disturb(suspects)
        self._judged = links, reachabilities
        for known in links.unsteady().values():
            was_usable, is_cleared = known.dampener.usable, id(known) in cleared
            for hop, direction in known.hops.items():
                direction.judge(None if is_cleared else reachabilities.get(hop), found, self._now)
            known.step(self._now)
            changed |= known.dampener.usable != was_usable
        for hop, loss in found.losses.items():
            if lossy := self._cabling.find(hop):
                lossy.hops[hop].loss = loss
        links.settle()
        return changed

    def note_calibration(self, address: str, *, answered: bool, failure: str | None = None) -> None:
        """Record a monitor's calibration probe. One that keeps losing them is suspended.

        `failure` says why the agent is not probing, if it is not.
        """
        for host in self._hosts.values():
            if host.monitor.address == address:
                host.silent_checks = 0 if answered else host.silent_checks + 1
                host.failure = failure

    def host_problems(self, advice: str) -> dict[str, str]:
        """Return, by agent, why a monitor whose agent answers cannot be used."""
        problem = (
            f"its probes do not come back from its own switch; check its cable, {advice}, "
            "and its --allow"
        )
        silent = (item for item in self._hosts.items() if item[1].silent_checks >= _SILENT_CHECKS)
        return {agent: host.failure or problem for agent, host in silent}

    def cabling_problems(self, *, probed: bool = True, lossy: Collection[End] = ()) -> list[str]:
        """Return the cabling and LLDP problems. `probed` says whether probes have been sent.

        The links at the `lossy` ports lose LLDP frames as they lose probes, which needs no advice.
        """
        links = [x for x in self._unsteady() if not any(end in lossy for end in x.link.ends)]
        lldp = missing_lldp(links, self._heard_by_hosts, probed=probed)
        return [*self._cabling.problems(), *lldp]

    def discovered(self) -> tuple[Link, ...]:
        """Return the known links that the network file does not list."""
        return tuple(known.link for known in self._unsteady() if not known.listed)

    def failed(self) -> tuple[Link, ...]:
        """Return the links that have failed, by LLDP or by probes."""
        return tuple(known.link for known in self._unsteady() if known.failed)

    def links(self) -> tuple[Link, ...]:
        """Return all the known links, in the order in which `complete` reports on them."""
        return self._cabling.known().links

    def _unsteady(self) -> Collection[KnownLink]:
        return self._cabling.known().unsteady().values()

    def _unusable_switches(self) -> dict[str, FlapDampener]:
        return {name: x.dampener for name, x in self._unready.items() if not x.dampener.usable}

    def outages(self) -> Outages:
        """Return the switches that are out of use, and the links that flap or are held out."""
        switches = self._unusable_switches()
        unused = [known for known in self._unsteady() if not known.dampener.usable]
        return Outages(
            absent=frozenset(name for name, x in switches.items() if not x.alive),
            held_switches=frozenset(name for name, x in switches.items() if x.alive),
            flapping=frozenset(hop for x in unused if x.dampener.is_flapping for hop in x.hops),
            is_settling=bool(switches) and self.is_settling(),
            held=frozenset(
                hop for x in unused for hop, own in x.hops.items() if own.state is State.HELD
            ),
        )

    def overdue(self) -> set[Hop]:
        """Return the directions whose LLDP is overdue, and which are about to be declared down."""
        hops = (item for known in self._unsteady() for item in known.hops.items())
        return {hop for hop, direction in hops if direction.overdue and not direction.lost}

    def skippable(self, sweep: int) -> set[End]:
        """Return the ports that this LLDP sweep can skip. Links that probes watch take turns."""
        links = self._cabling.known()
        turns = math.ceil(2 * len(links.all) / _ROUTINE_FRAMES)
        skipped = (x for at, x in links.unsteady().items() if (at + sweep) % turns and x.works)
        return {end for known in skipped for end in known.link.ends}

    def ports_facing(self, switches: Collection[str]) -> set[End]:
        """Return the ports whose links lead to these switches."""
        return self._cabling.known().ports_facing(switches)

    def is_settling(self) -> bool:
        """Say whether switches or hosts are in the middle of failing or returning."""
        members = [*self._unready.values(), *self._hosts.values()]
        if any(0 < member.silence_s < HOLD_S for member in members):
            return True
        just_returned = any(
            self._now - m.dampener.changed_at < _SETTLE_S for m in members if m.dampener.alive
        )
        return just_returned and not all(member.dampener.usable for member in members)

    def scope(self, chosen: Collection[str] = ()) -> Scope:
        """Return what works now and what has failed. `chosen` names the monitors to use, if any."""
        known, unusable = self._cabling.known(), self._unusable_switches()
        idle = known.at_switches(unusable)
        failed = {at for at, x in known.unsteady().items() if not x.dampener.usable} - idle
        hosts = [self._hosts[agent] for agent in self._network.agents if agent in self._hosts]
        hosts = [h for h in hosts if h.silence_s < HOLD_S and h.monitor.switch not in unusable]
        monitors: dict[str, Monitor] = {}
        sound = [host for host in hosts if host.dampener.usable]
        if not any(not chosen or host.monitor.switch in chosen for host in sound):
            sound = hosts  # An unreliable monitor is better than none.
        for host in sound:
            monitors.setdefault(host.monitor.switch, host.monitor)
        suspended = {h.monitor.switch: h.monitor for h in hosts if h.monitor.switch not in monitors}
        usable = known.without(idle | failed)
        network = replace(self._network, links=usable, monitors=(*monitors.values(),), notes=())
        out, idle_links = (tuple(known.links[at] for at in sorted(x)) for x in (failed, idle))
        present = {host.monitor for host in hosts}
        away = (host.monitor for host in self._hosts.values() if host.monitor not in present)
        allowed = {host.monitor.switch: host.allowed for host in (*hosts[::-1], *sound[::-1])}
        return Scope(network, out, (*suspended.values(),), idle_links, tuple(away), allowed)

    def complete(self, measured: Sequence[LinkReport] = (), hops: Sequence[Hop] = ()) -> LinkTable:
        """Return a report on every known direction: as measured, unless liveness overrides it.

        `hops` has the ends of each measured direction.
        """
        return link_reports(self._cabling.known(), measured, hops, self._unusable_switches())
