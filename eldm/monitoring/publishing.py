"""Combines the latest measurements with the liveness of links, and publishes that as a snapshot.

Each snapshot also brings the incidents up to date.
"""

import logging
import math
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from eldm.common.errors import some
from eldm.history.recorder import Recorder
from eldm.incidents.faults import Observation
from eldm.incidents.model import Component, Problem
from eldm.incidents.tracker import Tracker
from eldm.inference.link_table import LinkTable
from eldm.inference.online.shifts import PathChange
from eldm.inference.parameters import HEAVY_LOSS
from eldm.inference.report import Report, Status
from eldm.monitoring.backends.base import Backend, SwitchState
from eldm.monitoring.liveness.links import ProbeFindings
from eldm.monitoring.poller import Clock, Poller
from eldm.outputs.store import Role, Snapshot, SnapshotStore
from eldm.topologies.model import Hop, Topology

_POLL_LIFETIME_S = 5.0
_FIRST_REPLY_S = 60.0
"""A report that has been stale ever since the service started is an incident after this long."""
log = logging.getLogger("eldm")


@dataclass(frozen=True)
class Result:
    """The detector's latest report, with its freshness and the problems that the service met."""

    report: Report
    hops: Sequence[Hop] = ()
    """The ends of each of the report's directions. Empty if the report is too old to show."""
    measured_at: float | None = None
    expires: float = -math.inf
    judged_at: float = -math.inf
    """When the report was made, on the monotonic clock. The ages of its figures count to this time.
    """
    monitors: tuple[str, ...] = ()
    problems: tuple[Problem, ...] = ()
    ties: tuple[frozenset[Hop], ...] = ()
    """Each group of directions that is blamed for one fault, which may be on any of them."""
    path_changes: tuple[PathChange, ...] = ()
    """The baselines that have moved since the last result."""
    probed: ProbeFindings = field(default_factory=ProbeFindings)


class Publisher:
    """Builds snapshots, and puts them in the store. Any thread may publish."""

    def __init__(
        self,
        backend: Backend,
        poller: Poller,
        store: SnapshotStore,
        recorder: Recorder,
        clock: Clock,
    ) -> None:
        self._backend, self._poller = backend, poller
        self._store, self._clock = store, clock
        self._result = Result(Report(poller.network.name, "robust", True, ()))
        self._notes: tuple[str, ...] = ()
        self._cabling: list[str] = []
        self._lock = threading.Lock()
        self._recorder, self._tracker, self._started_at = recorder, Tracker(), clock.monotonic()
        self._known = Topology("", (), ())
        """The network with every link that is listed or has been found."""
        self._monitors = tuple(poller.network.monitor_at)

    def publish(self, result: Result | None = None) -> None:
        """Publish a result with the current state of the links. None repeats the last result."""
        with self._lock:
            is_poll, result = result is None, result or self._result
            measured_at = result.measured_at or self._result.measured_at
            result = replace(result, measured_at=measured_at)
            self._result = replace(result, path_changes=())
            switches = {name: s for name, s in self._backend.switches().items() if s.connected}
            now, agent_problems = self._clock.monotonic(), self._poller.agent_problems
            network, current = self._poller.network, now <= result.expires
            with self._poller.inventory() as inventory:
                links = inventory.complete(result.report.links, result.hops if current else ())
                if is_poll:
                    heavy = links.has_status(Status.LOSSY) & (
                        links.column("loss_high") > HEAVY_LOSS
                    )
                    lossy = {(x.source, x.source_port) for x in links.among(heavy)}
                    self._cabling = inventory.cabling_problems(lossy=lossy)
                known, outages = inventory.links(), inventory.outages()
            if (network.switches, known) != (self._known.switches, self._known.links):
                self._known = Topology(network.name, network.switches, known)
                self._tracker.follow(self._known)
            self._monitors = result.monitors or self._monitors
            own = [*_own_problems(switches, agent_problems), *result.problems]
            if not current and (measured_at or now - self._started_at > _FIRST_REPLY_S):
                own.append(
                    Problem(Component.REPORT, "", "no probe comes back, so nothing is measured")
                )
            # A switch that answers and lacks a program is out of use too, but it is not down.
            silent = frozenset(
                x for x in outages.absent if x in switches and not switches[x].answers
            )
            outages = replace(outages, absent=silent)
            self._track(
                Observation(links, self._monitors, result.ties, outages, own, not current), result
            )
            problems = (
                *(f"switch {name}: {s.problem}" for name, s in switches.items() if s.problem),
                *(f"agent {agent}: {problem}" for agent, problem in agent_problems.items()),
                *self._cabling,
                *self._explain(links, outages.held, result.probed),
                *(problem.text for problem in result.problems),
            )
            notes = _role_notes(switches)
            _log_changes(self._store.snapshot.problems, problems)
            for note in (note for note in notes if note not in self._notes):
                log.info("%s", note)
            self._notes, notes = notes, (*result.report.notes, *notes)
            report = replace(result.report, network=network.name, links=links, notes=notes)
            snapshot = Snapshot(
                report,
                switches=network.switches,
                monitors=result.monitors,
                roles={name: _role(state) for name, state in switches.items()},
                agents_up={agent: agent not in agent_problems for agent in network.agents},
                problems=problems,
                measured_at=result.measured_at,
                expires=result.expires,
                verdicts_expire=-math.inf if current else now + _POLL_LIFETIME_S,
                programmed={name: s.ready and not s.problem for name, s in switches.items()},
                judged_at=result.judged_at,
                network=self._known,
                incidents=self._tracker.incidents(),
                in_incident=self._tracker.owned_links(),
                in_maintenance=self._tracker.coverage.links,
            )
            self._store.publish(snapshot)

    def _explain(self, links: LinkTable, held: Collection[Hop], probed: ProbeFindings) -> list[str]:
        """Ask the backend for the likely causes of the directions that are down, and not held."""
        down = links.among(links.has_status(Status.DOWN))
        if not (ends := {(x.source, x.source_port) for x in down} - {start for start, _ in held}):
            return []
        measured = set(links.column("source")[~np.isnan(links.column("round_trip_ms"))])
        return self._backend.explain(ends, measured, probed)

    def _track(self, seen: Observation, result: Result) -> None:
        """Update the incidents, and queue those that have changed to be recorded."""
        tracker, now, monotonic = self._tracker, self._clock.time(), self._clock.monotonic()
        if restored := self._recorder.take_restored():
            tracker.restore(restored)
        tracker.maintain(self._recorder.maintenance, now)
        for change in result.path_changes:
            tracker.change_path(change, now, monotonic)
        tracker.update(seen, now, monotonic)
        self._recorder.note(tracker.take_changes())


def _own_problems(
    switches: Mapping[str, SwitchState], agents: Mapping[str, str]
) -> Iterator[Problem]:
    """Yield the problems of the agents, and of the switches that answer."""
    for name, state in switches.items():
        if state.answers and (state.problem or not state.ready):
            cause = state.problem or "it has no suitable P4 program"
            yield Problem(Component.TABLES, name, f"switch {name}: {cause}")
    for agent, problem in agents.items():
        yield Problem(Component.AGENT, agent, f"agent {agent}: {problem}")


def _role(state: SwitchState) -> Role:
    if not state.answers:
        return Role.ABSENT
    return Role.PRIMARY if state.primary else Role.BACKUP


def _role_notes(switches: Mapping[str, SwitchState]) -> tuple[str, ...]:
    """Return notes on what the service cannot do on switches that it may not write to."""
    notes = []
    if names := [name for name, state in switches.items() if state.is_backup]:
        notes.append(
            f"another controller is primary on {some(names)}, so ELDM measures as a backup, "
            "and finds no new links there"
        )
    if stuck := [(name, s.obstacle) for name, s in switches.items() if s.ready and s.obstacle]:
        notes.append(
            f"the plan is kept as it is, so a failed link is not planned around, because of "
            f"{some([name for name, _ in stuck])}: {stuck[0][1]}"
        )
    return tuple(notes)


def _log_changes(before: tuple[str, ...], after: tuple[str, ...]) -> None:
    for problem in after:
        if problem not in before:
            log.warning("%s", problem)
    if before and not after:
        log.info("no problem remains")
