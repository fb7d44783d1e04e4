"""The monitor: plan, install, probe, solve and publish, for as long as it runs."""

import logging
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from eldm.common.errors import EldmError, counted
from eldm.inference.estimator import DEFAULT_THRESHOLD_MS
from eldm.inference.report import Report
from eldm.inference.tracker import Tracker
from eldm.monitoring.dataplane import Agents, DataPlane
from eldm.monitoring.evidence import Duties, assign_duties
from eldm.monitoring.inventory import Scope
from eldm.monitoring.measuring import Findings, Measurer, Probing
from eldm.monitoring.planning import plan_for
from eldm.monitoring.publishing import Publisher, Result
from eldm.monitoring.relearning import pending_requests, without_baseline
from eldm.monitoring.state import State, save_state
from eldm.monitoring.watcher import PERIOD_S, Clock, Watcher
from eldm.outputs.board import Board
from eldm.planner.explanation import class_caveats
from eldm.planner.model import Plan
from eldm.planner.options import PlanOptions
from eldm.topologies.model import Topology

AUDIT_EVERY_S = 10.0

_MOST_SETTLING_S = 4.0
"""A switch that never settles must not keep the rest from being planned for."""
log = logging.getLogger("eldm")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to monitor."""

    state: Path
    planning: PlanOptions = field(default_factory=PlanOptions)
    probing: Probing = field(default_factory=Probing)
    threshold_ms: float = DEFAULT_THRESHOLD_MS
    read_only: bool = False


class MonitorLoop:
    """Call `round` inside `running`. Or call `start`, and then `look` as well as `round`."""

    def __init__(
        self,
        network: Topology,
        plane: DataPlane,
        agents: Agents,
        board: Board,
        settings: Settings,
        state: State,
        clock: Clock = time,
    ) -> None:
        self._network, self._plane, self._board = network, plane, board
        self._settings, self._clock = settings, clock
        self._state = state
        self._saved: State | None = state
        self._watcher = Watcher(network, plane, agents, state, clock)
        self._measurer = Measurer(plane, agents, settings.probing, board.totals, clock)
        self._publisher = Publisher(network, plane, self._watcher, board, clock)
        self._plan = state.plan
        self._planned_for: tuple[Scope, PlanOptions] | None = None
        self._replan_is_owed = False
        self._duties = Duties((), (), frozenset())
        self._tracker: Tracker | None = None
        self._tracked: object = None
        self._own_problems: dict[str, str] = {}
        self._next_audit = self._next_round = -math.inf
        self._replan_by = math.inf
        self._looking = threading.Lock()
        self._crash: BaseException | None = None

    def start(self) -> None:
        """Connect, and discover the network."""
        self._plane.connect()
        self._watcher.first_look()
        # After a power cut, not all come back at once, and a plan without them would be undone.
        until = self._clock.monotonic() + _MOST_SETTLING_S
        while self._awaits_stragglers() and self._clock.monotonic() < until:
            self._clock.sleep(PERIOD_S)
            self._watcher.look()

    def _awaits_stragglers(self) -> bool:
        if self._plan is None:
            return False
        with self._watcher.inventory() as inventory:
            there = len(inventory.scope().network.monitors)
        before, switches = self._plan.topology, self._plane.switches()
        linked = {name for name, _ in before.graph.arc_from} & switches.keys()
        expected = min(len(before.monitors), len(self._network.agents))
        return there < expected or not all(switches[name].answers for name in linked)

    def look(self) -> None:
        """Check on switches, links and agents, and publish any news."""
        with self._looking:
            self._watcher.look()
            self._publisher.publish()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Start, and go on looking in the background."""
        self.start()
        stop = threading.Event()
        thread = threading.Thread(target=self._watch, args=(stop,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def _watch(self, stop: threading.Event) -> None:
        try:
            while not stop.wait(PERIOD_S):
                self.look()
        except BaseException as error:
            self._crash = error

    @contextmanager
    def reloading(self, network: Topology, planning: PlanOptions) -> Iterator[None]:
        """Between rounds, move to a new network file. Move the plane and the agents inside."""
        with self._looking:
            yield
            self._network, self._settings = network, replace(self._settings, planning=planning)
            self._watcher.relist(network)
            self._publisher.network = network
        self._saved, self._next_audit = None, -math.inf  # the file may be gone, or damaged

    def round(self) -> None:
        """Repair what needs it, measure once, and publish."""
        if self._crash:
            raise self._crash
        self._clock.sleep(max(0, self._next_round - self._clock.monotonic()))
        started = self._clock.monotonic()
        self._next_round = started + self._settings.probing.period_s
        self._relearn()
        if self._watcher.should_explore():
            with self._looking:
                self._watcher.explore(borrow=True)
        everything = self._replan() or started >= self._next_audit
        self._plane.audit(self._network.graph.names if everything else ())
        if everything:
            self._next_audit = self._clock.monotonic() + AUDIT_EVERY_S

        result = self._measure()
        self._save()
        self._board.totals["rounds"] += 1
        for name, total in self._plane.totals().items():
            self._board.totals[name] = total
        monitors = tuple(flow.path[0] for flow in self._duties.measuring if not flow.ports)
        problems = (*result.problems, *self._own_problems.values())
        self._publisher.publish(replace(result, monitors=monitors, problems=problems))
        self._board.record()

    def _measure(self) -> Result:
        plan = self._plan
        findings = Findings(Result(Report(self._network.name, "robust", True, ())))
        if plan and self._tracker:
            findings = self._measurer.measure(plan, self._duties, self._tracker)
            self._state = self._state.with_baseline(plan.probe_bytes, self._tracker.baseline.known)
            self._measurer.try_failed(plan, self._duties, findings)
        with self._watcher.inventory() as inventory:
            inventory.note_probes(findings.crossings, findings.since)
            for address, answered in findings.calibrations.items():
                inventory.note_calibration(address, answered=answered)
        return findings.result

    def _replan(self) -> bool:
        """Follow the inventory. True if the switches may have something new to take."""
        with self._watcher.inventory() as inventory:
            scope = inventory.scope(self._settings.planning.monitors)
            settling = inventory.is_settling()
        # Half of a new plan would measure less than all of the old one.
        stuck = any(state.ready and state.obstacle for state in self._plane.switches().values())
        wish, now = (scope, self._settings.planning), self._clock.monotonic()
        if wish != self._planned_for and self._planned_for and settling:
            self._replan_by = min(self._replan_by, now + _MOST_SETTLING_S)
            if now < self._replan_by:  # each plan in between would be written, and then undone
                return False
        self._replan_by = math.inf
        if wish == self._planned_for and (stuck or not self._replan_is_owed):
            return False
        self._planned_for, self._replan_is_owed = wish, stuck and self._plan is not None
        self._own_problems.pop("plan", None)
        try:
            if stuck and self._plan:
                self._keep(self._plan)
            else:
                self._adopt(plan_for(scope, self._settings.planning, self._plan))
        except EldmError as error:
            self._own_problems["plan"] = f"nothing is measured: {error}"
            if not (self._plan and scope.links_on_trial and scope.network.monitors):
                self._tracker = None
                return False
            self._keep(self._plan)  # it goes on trying the links that failed
        assert self._plan
        self._duties = assign_duties(self._plan, scope)
        self._track(self._plan)
        return True

    def _keep(self, plan: Plan) -> None:
        """Of the planning flags, only the probes' size needs no write."""
        self._plan = replace(plan, probe_bytes=self._settings.planning.probe_bytes)
        self._plane.want(plan)

    def _adopt(self, plan: Plan) -> None:
        self._plane.want(plan)
        if (caveats := class_caveats(plan.flows)) and not self._board.totals["plans"]:
            log.info("note: %s", *caveats)
        self._plan = plan
        if not self._settings.read_only:  # a stored plan is one that was, or is being, installed
            self._state = replace(self._state, plan=plan)
        self._save()  # before installing, so that a crash in between loses no tag
        self._board.totals["plans"] += 1
        log.info(
            "planned %s from %s for %s",
            counted(len(plan.flows), "flow"),
            counted(len(plan.topology.monitors), "monitor"),
            counted(len(plan.topology.links), "link"),
        )

    def _track(self, plan: Plan) -> None:
        """A tracker that is still right keeps its recent rounds."""
        tracked = plan.topology.graph.names, plan.topology.links, self._duties.measuring
        if self._tracker is None or tracked != self._tracked:
            measuring = replace(plan, flows=self._duties.measuring)
            baseline = self._state.baseline_for(plan.probe_bytes)
            self._tracker = Tracker(measuring, self._settings.threshold_ms, baseline)
            self._tracked = tracked

    def _relearn(self) -> None:
        for link in pending_requests(self._settings.state):
            log.info("learning the baseline of %s-%s again", link.a, link.b)
            self._state, self._tracked = without_baseline(self._state, link), None
            if self._plan and self._tracker:
                self._track(self._plan)
            self._save()

    def _save(self) -> None:
        with self._watcher.inventory() as inventory:
            discovered, failed = inventory.discovered(), inventory.failed()
        owners = self._plane.owners()
        self._state = replace(self._state, discovered=discovered, failed=failed, owners=owners)
        if self._state == self._saved:
            return
        try:
            save_state(self._state, self._settings.state)
        except EldmError as error:  # a full disk is no reason to stop measuring
            self._own_problems["state"] = str(error)
        else:
            self._saved = self._state
            self._own_problems.pop("state", None)
