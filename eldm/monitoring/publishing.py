"""Combines the latest measurements with the liveness of links, and publishes that as a snapshot."""

import logging
import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from eldm.common.errors import some
from eldm.inference.report import LinkReport, Report
from eldm.monitoring.backends.base import Backend, SwitchState
from eldm.monitoring.liveness.links import ProbeFindings
from eldm.monitoring.poller import Clock, Poller
from eldm.outputs.store import Role, Snapshot, SnapshotStore
from eldm.topologies.model import Hop

_POLL_LIFETIME_S = 5.0
log = logging.getLogger("eldm")


@dataclass(frozen=True)
class Result:
    """The detector's latest report, with its freshness and the problems that the service met."""

    report: Report
    by_hop: Mapping[Hop, LinkReport] = field(default_factory=dict)
    measured_at: float | None = None
    expires: float = -math.inf
    judged_at: float = -math.inf
    """When the report was made, on the monotonic clock. The ages of its figures count to this time.
    """
    monitors: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()
    probed: ProbeFindings = field(default_factory=ProbeFindings)


class Publisher:
    """Builds snapshots, and puts them in the store. Any thread may publish."""

    def __init__(
        self, backend: Backend, poller: Poller, store: SnapshotStore, clock: Clock
    ) -> None:
        self._backend, self._poller = backend, poller
        self._store, self._clock = store, clock
        self._result = Result(Report(poller.network.name, "robust", True, ()))
        self._notes: tuple[str, ...] = ()
        self._cabling: list[str] = []
        self._lock = threading.Lock()

    def publish(self, result: Result | None = None) -> None:
        """Publish a result with the current state of the links. None repeats the last result."""
        with self._lock:
            is_poll, result = result is None, result or self._result
            measured_at = result.measured_at or self._result.measured_at
            self._result = result = replace(result, measured_at=measured_at)
            switches = {name: s for name, s in self._backend.switches().items() if s.connected}
            now, agent_problems = self._clock.monotonic(), self._poller.agent_problems
            network, current = self._poller.network, now <= result.expires
            with self._poller.inventory() as inventory:
                links = inventory.complete(result.by_hop if current else {})
                self._cabling = inventory.cabling_problems() if is_poll else self._cabling
            problems = (
                *(f"switch {name}: {s.problem}" for name, s in switches.items() if s.problem),
                *(f"agent {agent}: {problem}" for agent, problem in agent_problems.items()),
                *self._cabling,
                *self._backend.explain(links, result.probed),
                *result.problems,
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
            )
            self._store.publish(snapshot)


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
