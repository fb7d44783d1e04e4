"""The monitor: plan, install, probe, solve and publish, for as long as it runs."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from eldm.agents.manager import DEFAULT_PROBES, DEFAULT_TIMEOUT_MS, Manager
from eldm.common.errors import EldmError, counted, some
from eldm.controller.fleet import Controller
from eldm.inference.estimator import DEFAULT_THRESHOLD_MS
from eldm.inference.report import Report
from eldm.inference.samples import Samples
from eldm.inference.tracker import Tracker
from eldm.monitoring.installation import Installation
from eldm.monitoring.publishing import Publisher, Result
from eldm.monitoring.state import load_state, save_state
from eldm.monitoring.watcher import PERIOD_S, Watcher, prepare
from eldm.outputs.board import Board
from eldm.planner.model import Plan
from eldm.planner.options import PlanOptions
from eldm.planner.planning import make_plan
from eldm.topologies.model import Topology

AUDIT_EVERY_S = 10.0

_SUSPICIOUS_TAIL = 3
log = logging.getLogger("eldm")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to monitor."""

    state: Path
    planning: PlanOptions = field(default_factory=PlanOptions)
    probes: int = DEFAULT_PROBES
    timeout_ms: float = DEFAULT_TIMEOUT_MS
    threshold_ms: float = DEFAULT_THRESHOLD_MS
    period_s: float = 1.0


def plan_for(network: Topology, options: PlanOptions, previous: Plan | None) -> Plan:
    """Plan with those of the wanted monitors and targets that are there now."""
    monitors = tuple(name for name in network.monitor_at if name in (options.monitors or [name]))
    pairs = {pair for link in network.links for pair in ((link.a, link.b), (link.b, link.a))}
    targets = tuple(pair for pair in options.targets if pair in pairs)
    if not monitors:
        if network.monitors:
            there = some(list(network.monitor_at))
            raise EldmError(
                f"none of the --monitors is attached and answering; there is one at {there}"
            )
        cause = (
            "is attached and answering" if network.agents else "is known: the file has no `agents`"
        )
        raise EldmError(f"no monitor {cause}")
    if not network.links or (options.targets and not targets):
        raise EldmError("no link to measure is up")
    return make_plan(
        network, replace(options, monitors=monitors, targets=targets), previous=previous
    )


class MonitorLoop:
    """Use `running`, and call `round` in it."""

    def __init__(
        self,
        network: Topology,
        controller: Controller,
        manager: Manager,
        board: Board,
        settings: Settings,
    ) -> None:
        self._network, self._controller, self._manager = network, controller, manager
        self._board, self._settings = board, settings
        self._state = self._saved = load_state(settings.state)
        self._watcher = Watcher(network, controller, manager, self._state.discovered)
        self._installation = Installation(controller, self._watcher.audited)
        self._planned_for: Topology | None = None
        self._tracker: Tracker | None = None
        self._publisher = Publisher(network, controller, self._watcher, board)
        self._own_problems: dict[str, str] = {}
        self._next_audit = self._next_round = 0.0
        self._writes_counted = 0
        self._crash: BaseException | None = None

    @contextmanager
    def running(self) -> Iterator[None]:
        """Discover the network, and go on watching it in the background."""
        self._installation.problems = prepare(self._controller, self._watcher)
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
                self._watcher.look()
                self._publisher.publish()
        except BaseException as error:
            self._crash = error

    def round(self) -> None:
        """Repair what needs it, measure once, and publish."""
        if self._crash:
            raise self._crash
        time.sleep(max(0, self._next_round - time.monotonic()))
        started = time.monotonic()
        self._next_round = started + self._settings.period_s
        if self._replan() or started >= self._next_audit:
            self._installation.audit()
            self._next_audit = time.monotonic() + AUDIT_EVERY_S
        elif reconnected := self._installation.reconnected():
            self._installation.audit(reconnected)

        result, plan = Result(Report(self._network.name, "robust", True, ())), self._state.plan
        if self._tracker and plan:
            result = self._measure(plan, self._tracker)
            self._state = replace(self._state, baseline=self._tracker.baseline.known)
        self._save()
        totals = self._board.totals
        totals["rounds"] += 1
        totals["table_writes"] += self._controller.writes - self._writes_counted
        self._writes_counted = self._controller.writes
        self._publisher.publish(
            replace(
                result,
                monitors=tuple(plan.topology.monitor_at) if plan else (),
                table_problems=self._installation.problems,
                problems=(*result.problems, *self._own_problems.values()),
            )
        )
        self._board.record()

    def _replan(self) -> bool:
        network, settings = self._watcher.usable(), self._settings
        if network == self._planned_for:
            return False
        self._planned_for = network
        try:
            plan = plan_for(network, settings.planning, self._state.plan)
            self._installation.want(plan)
        except EldmError as error:
            self._tracker, self._own_problems["plan"] = None, f"nothing is measured: {error}"
            return False
        self._own_problems.pop("plan", None)
        self._tracker = Tracker(plan, settings.threshold_ms, self._state.baseline)
        self._state = replace(self._state, plan=plan)
        self._save()  # before installing, so that a crash in between loses no tag
        self._board.totals["plans"] += 1
        log.info(
            "planned %s from %s for %s",
            counted(len(plan.flows), "flow"),
            counted(len(plan.topology.monitors), "monitor"),
            counted(len(network.links), "link"),
        )
        return True

    def _measure(self, plan: Plan, tracker: Tracker) -> Result:
        settings, flows = self._settings, self._installation.installed(plan)
        result = self._manager.round(flows, plan.interval_ms, settings.probes, settings.timeout_ms)
        measured_at, ended = time.time(), time.monotonic()
        rtt_ms = dict(result.samples.rtt_ms)
        totals = self._board.totals
        totals.update(result.events)
        totals["probes_sent"] += sum(map(len, rtt_ms.values()))
        totals["probes_lost"] += sum(list(times).count(None) for times in rtt_ms.values())

        # A missing entry looks just like a cut link, so check the tables before blaming one.
        quiet = [f for f in flows if set(rtt_ms.get(f.id, ())[-_SUSPICIOUS_TAIL:]) == {None}]
        suspects = {name for flow in quiet for name in flow.path}
        suspects.update(self._installation.reconnected())
        doubtful = self._installation.audit(sorted(suspects)) if suspects else set()
        rtt_ms = {flow: times for flow, times in rtt_ms.items() if flow not in doubtful}
        answered = {flow for flow, times in rtt_ms.items() if set(times) - {None}}
        for flow in flows:
            if not flow.ports and flow.id not in doubtful:
                self._watcher.note_calibration(flow.source, answered=flow.id in answered)

        report = tracker.update(Samples(rtt_ms))
        if not answered:
            return Result(report, problems=result.errors)
        reasons = {missing.link: missing.reason for missing in plan.unidentified}
        by_hop = {
            ((x.source, x.source_port), (x.target, x.target_port)): (
                replace(x, note=x.note or reasons[arc >> 1]) if arc >> 1 in reasons else x
            )
            for arc, x in enumerate(report.links)
        }
        round_s = (settings.probes * plan.interval_ms + settings.timeout_ms) / 1000
        lifetime_s = 2 * max(round_s, settings.period_s) + 2
        return Result(report, by_hop, measured_at, ended + lifetime_s, problems=result.errors)

    def _save(self) -> None:
        state = self._state = replace(self._state, discovered=self._watcher.discovered())
        if state == self._saved:
            return
        try:
            save_state(state, self._settings.state)
        except EldmError as error:  # a full disk is no reason to stop measuring
            self._own_problems["state"] = str(error)
        else:
            self._saved = state
            self._own_problems.pop("state", None)
