"""The service's loop: plan, install, probe, solve and publish, for as long as it runs."""

import gc
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from eldm.common.errors import EldmError, counted
from eldm.inference.detector import Detector
from eldm.inference.parameters import DEFAULT_THRESHOLD_MS
from eldm.monitoring.active_flows import ActiveFlows, select_active_flows
from eldm.monitoring.backends.base import Agents, Backend
from eldm.monitoring.liveness.inventory import Scope
from eldm.monitoring.measuring import Measurer
from eldm.monitoring.planning import plan_for
from eldm.monitoring.poller import PERIOD_S, Clock, Poller
from eldm.monitoring.publishing import Publisher
from eldm.monitoring.relearning import pending_requests, without_baseline
from eldm.monitoring.sessions import Probing
from eldm.monitoring.state import State, save_state
from eldm.outputs.store import SnapshotStore
from eldm.planner.explanation import class_caveats
from eldm.planner.model import Plan
from eldm.planner.options import PlanOptions, Steering
from eldm.topologies.model import Topology

AUDIT_EVERY_S = 10.0

_TICK_S = 0.025
"""Between looks at what has come in. It is less than the 40 ms between an agent's batches."""
_CHORES_S, _SLOW_CHORES_S = 0.25, 1.0
"""Between looks at whether to replan, and between those at files and monitors."""
_AUDITED_AT_ONCE = 4
"""Reading a switch's tables takes some 10 ms."""
_REST, _SHORT_REST = 2, 0.25
"""After a judgement or a chore, so many times its cost passes before the next, to let data in.

The short one is for when a change of delay waits to be placed.
"""
_OBJECTS_PER_COLLECTION = 200_000
"""A report is two objects a link, none in a cycle. Collecting at every 700 is slow."""
_COLLECT_EVERY_S = 60.0
"""Old plans' matrices are in cycles, and are too few objects ever to reach that count."""
_FIRST_ROUND_SPARE_S = 6.0
"""A first probe over an unknown path is waited for 5 s."""
_MAX_SETTLING_S = 4.0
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
    """Call `round` inside `running`. Or call `start`, and then `poll` as well as `round`."""

    def __init__(
        self,
        network: Topology,
        backend: Backend,
        agents: Agents,
        store: SnapshotStore,
        settings: Settings,
        state: State,
        clock: Clock = time,
    ) -> None:
        self._network, self._backend, self._store = network, backend, store
        self._settings, self._clock = settings, clock
        self._state = state
        self._saved: State | None = state
        self._poller = Poller(network, backend, agents, state, clock)
        self._baseline_bytes = settings.planning.probe_bytes
        self._detector = Detector(
            settings.threshold_ms, settings.probing.probes, state.baseline_for(self._baseline_bytes)
        )
        self._measurer = Measurer(
            backend, agents, self._detector, settings.probing, store.totals, clock
        )
        self._publisher = Publisher(network, backend, self._poller, store, clock)
        self._plan = state.plan
        self._planned_for: tuple[Scope, PlanOptions] | None = None
        self._replan_is_owed = False
        self._active: ActiveFlows | None = None
        """None while there is no plan to measure with."""
        self._own_problems: dict[str, str] = {}
        self._next_audit = self._next_chores = self._next_slow_chores = -math.inf
        self._next_judgement = self._next_urgent_judgement = -math.inf
        self._next_collection = clock.monotonic() + _COLLECT_EVERY_S
        self._unaudited: Sequence[str] = ()
        self._rounds = 0
        self._replan_by = math.inf
        self._polling = threading.Lock()
        self._settled = threading.Event()
        """Clear while a change of delay is being placed, for which other work briefly waits."""
        self._settled.set()
        self._crash: BaseException | None = None

    def start(self) -> None:
        """Connect, and discover the network."""
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        self._backend.connect()
        self._poller.first_poll()
        # After a power cut, not all come back at once, and a plan without them would be undone.
        until = self._clock.monotonic() + _MAX_SETTLING_S
        while self._awaits_known_members() and self._clock.monotonic() < until:
            self._clock.sleep(PERIOD_S)
            self._poller.poll()
        self._publisher.publish()

    def _awaits_known_members(self) -> bool:
        if self._plan is None:
            return False
        with self._poller.inventory() as inventory:
            there = len(inventory.scope().network.monitors)
        before, switches = self._plan.topology, self._backend.switches()
        linked = {name for name, _ in before.graph.arc_from} & switches.keys()
        expected = min(len(before.monitors), len(self._network.agents))
        return there < expected or not all(switches[name].answers for name in linked)

    def poll(self) -> None:
        """Check on switches, links and agents, and publish any news."""
        with self._polling:
            self._poller.poll()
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
                # A sweep makes a judgement beside it ten times slower, by way of the GIL.
                self._settled.wait(PERIOD_S)
                self.poll()
        except BaseException as error:
            self._crash = error

    @contextmanager
    def reloading(self, network: Topology, planning: PlanOptions) -> Iterator[None]:
        """Between rounds, move to a new network file. Move the plane and the agents inside."""
        with self._polling:
            yield
            self._network, self._settings = network, replace(self._settings, planning=planning)
            self._poller.relist(network)
            self._publisher.network = network
        self._saved = None  # the file may be gone, or damaged
        self._unaudited, self._next_audit = (), -math.inf

    def round(
        self,
        on_update: Callable[[], None] = lambda: None,
        on_tick: Callable[[], None] = lambda: None,
    ) -> None:
        """Monitor for one round, calling `on_update` after each judgement within it.

        `on_tick` is called between steps, with no lock held, so it may raise to end the round.
        Probing never pauses. A round only paces the history, the journal and `--rounds`.
        """
        self._chores()
        started = self._clock.monotonic()
        while not self._is_over(self._clock.monotonic() - started):
            if self._crash:
                raise self._crash
            self._clock.sleep(_TICK_S)
            on_tick()
            self._measurer.collect()
            self._note_stir()
            if self._is_judgement_due(self._clock.monotonic()):
                self._judge()
                self._note_stir()
                on_update()
            if self._clock.monotonic() >= self._next_chores:
                self._chores()
        self._rounds += 1
        self._judge()
        self._save()
        self._store.totals["rounds"] += 1
        self._store.record()
        self._assign()

    def _note_stir(self) -> None:
        if self._detector.is_changing:
            self._settled.clear()
        else:
            self._settled.set()

    def _is_judgement_due(self, now: float) -> bool:
        if self._active is None:
            return False
        detector = self._detector
        rested_at = self._next_urgent_judgement if detector.is_urgent else self._next_judgement
        return now >= rested_at and detector.is_due(now)

    def _is_over(self, seconds: float) -> bool:
        """The first round goes at the plan's own pace, and lasts until its probes are in."""
        probing, measurer = self._settings.probing, self._measurer
        length_s = probing.probes * measurer.interval_s if self._active else _SLOW_CHORES_S
        if self._rounds or not self._active:
            return seconds >= max(length_s, probing.period_s if self._rounds else 0, _TICK_S)
        if measurer.has_had(probing.enough) or (measurer.problems and seconds >= length_s):
            return True
        return seconds >= 2 * probing.enough * measurer.interval_s + _FIRST_ROUND_SPARE_S

    def _judge(self) -> None:
        started, result = self._clock.monotonic(), self._measurer.judge()
        with self._poller.inventory() as inventory:
            if inventory.note_probes(result.probed.reachabilities, result.probed.since):
                self._next_chores = -math.inf
        for name, total in self._backend.totals().items():
            self._store.totals[name] = total
        measuring = self._active.measuring if self._active else ()
        monitors = tuple(flow.path[0] for flow in measuring if not flow.ports)
        problems = (*result.problems, *self._own_problems.values())
        self._publisher.publish(replace(result, monitors=monitors, problems=problems))
        self._next_judgement = self._after(started, 0)
        self._next_urgent_judgement = self._after(started, 0, _SHORT_REST)

    def _after(self, started: float, least_s: float, rest: float = _REST) -> float:
        """When to do again what began then. A wait for a switch is no reason for a long rest."""
        now = self._clock.monotonic()
        return now + max(least_s, min(rest * (now - started), _SLOW_CHORES_S))

    def _chores(self) -> None:
        """Keep the plan fit for the network, and the switches true to the plan."""
        if self._clock.monotonic() >= self._next_slow_chores:
            self._slow_chores()
        started = self._clock.monotonic()
        replanned = self._replan()
        switches = self._network.graph.names if replanned else self._next_to_audit(started)
        if self._measurer.audit(switches) or replanned or (switches and not self._unaudited):
            self._assign()
        self._next_chores = self._after(started, _CHORES_S)

    def _next_to_audit(self, now: float) -> Sequence[str]:
        """A few at a time, since nothing is judged meanwhile."""
        names = self._network.graph.names
        if now >= self._next_audit and not self._unaudited:
            self._unaudited, self._next_audit = names, now + AUDIT_EVERY_S
        count = max(_AUDITED_AT_ONCE, math.ceil(len(names) * _CHORES_S / AUDIT_EVERY_S))
        chosen, self._unaudited = self._unaudited[:count], self._unaudited[count:]
        return chosen

    def _slow_chores(self) -> None:
        self._relearn()
        self._measurer.collect()
        with self._poller.inventory() as inventory:
            for address, answered in self._measurer.calibrations().items():
                inventory.note_calibration(address, answered=answered)
        self._save()
        if self._poller.should_explore():
            with self._polling:
                self._poller.explore(borrow=True)
        if self._clock.monotonic() >= self._next_collection and not self._detector.is_urgent:
            gc.collect()
            self._next_collection = self._clock.monotonic() + _COLLECT_EVERY_S
        self._next_slow_chores = self._clock.monotonic() + _SLOW_CHORES_S

    def _assign(self) -> None:
        plan = self._plan if self._active else None
        options = self._settings.planning
        self._measurer.assign(plan, self._active or ActiveFlows(), options, hurry=not self._rounds)

    def _replan(self) -> bool:
        """Follow the inventory. True if the switches may have something new to take."""
        with self._poller.inventory() as inventory:
            scope = inventory.scope(self._settings.planning.monitors)
            settling = inventory.is_settling()
        # Half of a new plan would measure less than all of the old one.
        stuck = any(state.ready and state.obstacle for state in self._backend.switches().values())
        if self._settings.planning.steering == Steering.SRV6:  # where a plan needs no write
            stuck = False
        else:
            scope = replace(scope, idle_links=(), idle_monitors=())
        wish, now = (scope, self._settings.planning), self._clock.monotonic()
        if wish != self._planned_for and self._planned_for and settling:
            self._replan_by = min(self._replan_by, now + _MAX_SETTLING_S)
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
            if not (self._plan and scope.suspended_links and scope.network.monitors):
                self._active = None
                self._assign()
                return False
            self._keep(self._plan)  # it goes on trying the links that failed
        assert self._plan
        self._active = select_active_flows(self._plan, scope)
        return True

    def _keep(self, plan: Plan) -> None:
        """Of the planning flags, only the probes' size needs no write."""
        if plan.steering == Steering.TOS:
            plan = replace(plan, probe_bytes=self._settings.planning.probe_bytes)
        self._use_baseline_for(plan.probe_bytes)
        self._plan = plan
        self._backend.want(plan)

    def _adopt(self, plan: Plan) -> None:
        self._backend.want(plan)
        if (caveats := class_caveats(plan.flows)) and not self._store.totals["plans"]:
            log.info("note: %s", *caveats)
        self._use_baseline_for(plan.probe_bytes)
        self._plan = plan
        if not self._settings.read_only:  # a stored plan is one that was, or is being, installed
            self._state = replace(self._state, plan=plan)
        self._save()  # before installing, so that a crash in between loses no tag
        self._store.totals["plans"] += 1
        log.info(
            "planned %s from %s for %s",
            counted(len(plan.flows), "flow"),
            counted(len(plan.topology.monitors), "monitor"),
            counted(len(plan.topology.links), "link"),
        )

    def _use_baseline_for(self, probe_bytes: int) -> None:
        """A larger probe takes longer on every link."""
        if probe_bytes != self._baseline_bytes:
            self._save()
            self._baseline_bytes = probe_bytes
            self._measurer.start_afresh(self._state.baseline_for(probe_bytes))

    def _relearn(self) -> None:
        for link in pending_requests(self._settings.state):
            log.info("learning the baseline of %s-%s again", link.a, link.b)
            self._save()
            self._state = without_baseline(self._state, link)
            self._detector.baseline = self._state.baseline_for(self._baseline_bytes)
            self._save()

    def _save(self) -> None:
        with self._poller.inventory() as inventory:
            discovered, failed = inventory.discovered(), inventory.failed()
        owners = self._backend.owners()
        if self._detector.baseline != self._state.baseline_for(self._baseline_bytes):
            self._state = self._state.with_baseline(self._baseline_bytes, self._detector.baseline)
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
