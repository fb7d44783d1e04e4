"""The service's main loop: collect probe results, judge them, and publish the report.

The service has four threads. This loop is the measuring thread, and makes no call to a switch.
A worker plans, installs and audits (reconciler.py). A third sends LLDP and polls the agents
(poller.py). A fourth writes the history (history/recorder.py) and the state file.
"""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from eldm.common.precedence import Pause
from eldm.history import DEFAULT_LIMIT_MB
from eldm.history.database import history_path
from eldm.history.queries import History
from eldm.history.recorder import Recorder
from eldm.incidents.model import Component, Problem
from eldm.inference.detector import Detector
from eldm.inference.link_table import LinkTable
from eldm.inference.settings import AlarmSettings
from eldm.monitoring.backends.base import Agents, Backend
from eldm.monitoring.measuring import Measurer
from eldm.monitoring.pacing import LONGEST_REST_S, REST, JudgementPacer
from eldm.monitoring.poller import PERIOD_S, Clock, Poller
from eldm.monitoring.probing.samples import SampleCollector
from eldm.monitoring.probing.sessions import Probing
from eldm.monitoring.publishing import Publisher
from eldm.monitoring.reconciler import MAX_SETTLING_S, STEP_EVERY_S, Outcome, Reconciler
from eldm.monitoring.relearning import pending_requests, without_baseline
from eldm.monitoring.runtime import Runtime
from eldm.monitoring.saving import StateSaver
from eldm.monitoring.state import State, StateFile
from eldm.monitoring.worker import Worker
from eldm.outputs.store import SnapshotStore
from eldm.planner.model import Plan
from eldm.planner.options import PlanOptions
from eldm.topologies.model import Topology

TICK_S = 0.025
"""The time between two collections of results. An agent sends a batch every 40 ms."""
_HOUSEKEEPING_S = 1.0
"""The time between two checks of the monitors and of the state file."""
_AUDIT_WAIT_S = 0.2
"""How long a report waits for the audit that checks a new loss or outage. After that, it is
published with only the suspected links held back.
"""
_FIRST_ROUND_SPARE_S = 6.0
"""Added to the first round, since a probe over an unknown path is waited for 5 s."""
_LAST_WRITES_S = 8.0
"""How long stopping waits for the history. At 10,000 switches, a minute's roll-up takes 3 s."""
log = logging.getLogger("eldm")


@dataclass(frozen=True)
class Settings:
    """The service's settings, from its flags."""

    state: Path
    planning: PlanOptions = field(default_factory=PlanOptions)
    probing: Probing = field(default_factory=Probing)
    alarms: AlarmSettings = field(default_factory=AlarmSettings)
    read_only: bool = False
    history_mb: float = DEFAULT_LIMIT_MB
    plan: Plan | None = None
    """A plan to measure with, in place of those that the service would make."""
    samples: SampleCollector | None = None
    """What is to get the raw result of every probe."""

    @property
    def probe_bytes(self) -> int:
        """The size of the probes, as far as it is known before planning."""
        return (self.plan or self.planning).probe_bytes


class MonitorLoop:
    """Collects, judges and publishes. Call `round` repeatedly, inside `running`.

    A simulation needs no threads. It calls `start`, and then both `ticks` and `poll` itself.
    """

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
        self._backend, self._store, self._settings, self._clock = backend, store, settings, clock
        state = state.renumbered(network)
        self._state_file = state_file = StateFile(settings.state, state)
        self._poller = poller = Poller(network, backend, agents, state, clock)
        self._baseline_bytes = size = settings.probe_bytes
        probing, totals = settings.probing, store.totals
        self._detector = Detector(settings.alarms, probing.probes, state.baseline_for(size))
        self._measurer = Measurer(agents, self._detector, probing, totals, clock, settings.samples)
        self._recorder = Recorder(history_path(settings.state), settings.history_mb)
        self._recording, self._flush = Worker(), Future[None]()
        self._flush.set_result(None)
        self._saver = StateSaver(state_file, self._recording, clock)
        store.history = History(history_path(settings.state), clock=clock.time)
        self._publisher = Publisher(backend, poller, store, self._recorder, clock)
        self._reconciler = Reconciler(
            backend, poller, state_file, totals, clock, read_only=settings.read_only
        )
        self.worker = Worker()
        """The thread that makes every call to a switch."""
        self._jobs: deque[Future[Any]] = deque()
        """The worker's jobs whose outcomes have not been taken yet, oldest first."""
        self._step: Future[Any] | None = None
        self._audit: Future[Any] | None = None
        self._outcome = Outcome()
        self._reload: tuple[Topology, Settings, Callable[[], None]] | None = None
        self._next_step = self._next_housekeeping = -math.inf
        self._pacer, self._runtime = JudgementPacer(self._detector), Runtime(clock.monotonic())
        self._rounds = self._plans = 0

    @property
    def has_baseline(self) -> bool:
        """Whether the latest report compares every measured link with a baseline."""
        links = LinkTable.of(self._store.snapshot.report.links)
        bounds_ms = links.column("excess_high_ms")[~np.isnan(links.column("round_trip_ms"))]
        return len(bounds_ms) > 0 and not np.isnan(bounds_ms).any() and self._detector.has_baseline

    def start(self) -> None:
        """Connect to the switches and the agents, and discover the network."""
        self._recorder.flush(self._clock.time())  # which reads the incidents that are still open
        self._backend.connect()
        self._poller.first_poll()
        # After a power cut the devices return one by one, and an early plan would soon be undone.
        until = self._clock.monotonic() + MAX_SETTLING_S
        while self._poller.awaits_known_members() and self._clock.monotonic() < until:
            self._clock.sleep(PERIOD_S)
            self._poller.poll()
        self._publisher.publish()

    def close_history(self) -> None:
        """Write what is still to be recorded, and close the database."""
        if self._settings.samples:
            self._settings.samples.flush()
        self._recording.submit(self._recorder.flush, self._clock.time())
        self._recording.submit(self._recorder.close)

    def poll(self) -> None:
        """Check on the switches, the links and the agents, and publish any change."""
        with self._poller.busy:
            self._poller.poll()
            self._publisher.publish()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Start, and keep the other threads running during a `with` block."""
        self.start()
        stop, polling = threading.Event(), Worker()

        def keep_polling() -> None:
            while not stop.wait(PERIOD_S):
                # An LLDP sweep competes for the GIL, and makes a judgement ten times slower.
                self._store.precedence.settled.wait(PERIOD_S)
                self.poll()

        with (
            self._runtime.tuned(),
            closing(self._state_file),
            self.worker.running(),
            self._recording.running(_LAST_WRITES_S),
            polling.running(),
        ):
            # It ends early only by an exception, which the measuring thread then raises.
            polling.submit(keep_polling).add_done_callback(self._jobs.append)
            try:
                with self._store.precedence.measuring():
                    yield
            finally:
                stop.set()
                self._state_file.save()
                self.close_history()

    def reload(
        self,
        network: Topology,
        planning: PlanOptions,
        relist: Callable[[], None],
        plan: Plan | None = None,
    ) -> None:
        """Move to a new network file, and any given plan, as soon as the worker is idle.

        `relist` moves the backend and the agents. It is called while no other thread uses them.
        """
        self._reload = network, replace(self._settings, planning=planning, plan=plan), relist

    def round(
        self,
        on_report: Callable[[], None] = lambda: None,
        on_tick: Callable[[], None] = lambda: None,
    ) -> None:
        """Monitor for one round, and call `on_report` after each judgement within it.

        `on_tick` is called between steps, with no lock held, so it may raise to end the round.
        Probing never pauses. A round only paces the journal and `--rounds`.
        """
        for _ in self.ticks(on_report):
            on_tick()

    def ticks(self, on_report: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Monitor for one round as `round` does, and yield before each tick of `TICK_S`."""
        self._reconcile()
        while self._jobs and not self._rounds:  # nothing can be measured before the first plan
            yield
            self._tick()
        started, is_judged = self._clock.monotonic(), False
        while not self._is_over(self._clock.monotonic() - started):
            yield
            self._tick()
            if self._outcome.plan and self._pacer.is_due(self._clock.monotonic()):
                self._judge()
                is_judged = True
                on_report()
            if self._clock.monotonic() >= self._next_step:
                self._reconcile()
        self._rounds += 1
        if self._rounds == 1 or not is_judged:  # the first report must have all of its probes
            self._judge()
        self._save()
        self._store.totals["rounds"] += 1
        self._assign()

    def _tick(self) -> None:
        self._store.precedence.rest(TICK_S, self._clock.sleep)
        self._take_outcomes()
        self._measurer.collect()
        if retiring := self._reconciler.retiring:
            self._detector.forget(retiring, self._clock.monotonic())
        self._update_settled()
        self._record()

    def _record(self) -> None:
        """Queue the latest report for the history once a second, and have the queue written."""
        now, snapshot = self._clock.time(), self._store.snapshot
        is_new = self._recorder.sample(now, snapshot.network, snapshot.report)
        if is_new and self._flush.done():
            self._flush = self._recording.submit(self._recorder.flush, now, self._pauses())

    def _pauses(self) -> Pause:
        """Return the pause for one job of the recording thread, which must not fall far behind."""
        return self._store.pauses(lambda: self._recorder.is_behind or self._state_file.is_awaited)

    def _update_settled(self) -> None:
        settled = self._store.precedence.settled
        (settled.clear if self._detector.is_changing else settled.set)()

    def _is_over(self, seconds: float) -> bool:
        """Say whether the round has ended. The first lasts until its probes' results are in."""
        probing, measurer, plan = self._settings.probing, self._measurer, self._outcome.plan
        length_s = probing.probes * measurer.interval_s if plan else _HOUSEKEEPING_S
        if self._rounds or not plan:
            return seconds >= max(length_s, probing.period_s if self._rounds else 0, TICK_S)
        if self._detector.fewest_probes() >= probing.enough:
            return True
        limit_s = 2 * probing.enough * measurer.interval_s + _FIRST_ROUND_SPARE_S
        return seconds >= (length_s if measurer.problems else limit_s)

    def _judge(self) -> None:
        """Make and publish a report, and set the pause before the next by the time that took."""
        started = self._clock.monotonic()
        self._report()
        self._pacer.note(started, self._clock.monotonic())
        self._update_settled()

    def _report(self) -> None:
        """Run the detector, pass its findings to the liveness inventory, and publish the report."""
        if audit := self._detect():
            wait([audit], _AUDIT_WAIT_S)
            if self._take_outcomes():
                self._detect()
        result = self._measurer.result(self._jobs)
        with self._poller.inventory() as inventory:
            if inventory.note_probes(result.probed):
                self._next_step = -math.inf
        for name, total in self._backend.totals().items():
            self._store.totals[name] = total
        troubles = (
            (Component.PLAN, self._outcome.problem),
            *((Component.PLAN, problem) for problem in self._backend.problems()),
            (Component.STORAGE, self._state_file.problem),
            (Component.STORAGE, self._recorder.problem),
        )
        problems = (*result.problems, *(Problem(part, "", text) for part, text in troubles if text))
        changes, self._detector.path_changes = tuple(self._detector.path_changes), []
        self._publisher.publish(replace(result, problems=problems, path_changes=changes))
        if self._store.baseline_learned_at is None and self.has_baseline:
            self._store.baseline_learned_at = self._clock.time()

    def _detect(self) -> Future[Any] | None:
        """Run the detector, and return any audit that it needs. Only one is queued at a time."""
        self._measurer.detect(self._backend.audited)
        if self._audit in self._jobs:
            return None
        self._audit = self._measurer.request_audit(
            partial(self.submit, self._reconciler.check_blame)
        )
        return self._audit

    def submit(self, job: Callable[..., Outcome | None], *arguments: Any) -> Future[Any]:
        """Queue a job for the worker. If it raises an exception, so does `round`."""
        self._jobs.append(future := self.worker.submit(job, *arguments))
        return future

    def _reconcile(self) -> None:
        """Queue the reconciler's next step, unless the last one or a reload is still waiting."""
        if self._step in self._jobs or self._reload:
            return

        if self._clock.monotonic() >= self._next_housekeeping:
            self._do_housekeeping()
        rest_s = min(max(STEP_EVERY_S, REST * self._reconciler.step_s), LONGEST_REST_S)
        self._next_step = self._clock.monotonic() + rest_s
        self._step = self.submit(
            self._reconciler.step, self._settings.planning, self._settings.plan
        )
        self._take_outcomes()

    def _take_outcomes(self) -> bool:
        """Act on the jobs that have finished, and say whether the last report is out of date."""
        is_outdated = False
        while self._jobs and self._jobs[0].done():
            if (new := (job := self._jobs.popleft()).result()) is None:
                continue
            old, self._outcome = self._outcome, new
            self._plans += new.plan is not old.plan
            if new.plan and new.plan.probe_bytes != self._baseline_bytes:
                self._save()  # a larger probe takes longer, so each size has its own baseline
                self._baseline_bytes = size = new.plan.probe_bytes
                self._measurer.start_afresh(self._state_file.state.baseline_for(size))
                self._store.baseline_learned_at = None
            if new.affected:
                self._measurer.forget(new.affected, [job, *self._jobs])
            if new.affected or new.plan is not old.plan or new.flows != old.flows:
                self._assign()
                is_outdated = True
        if self._reload and not self._jobs:
            (network, settings, relist), self._reload = self._reload, None
            self._renumber(network)
            with self._poller.busy:
                relist()
                self._poller.relist(network)
            self._settings = settings
            self._state_file.expire()
            self._reconciler.restart_audits()
        return is_outdated

    def _renumber(self, network: Topology) -> None:
        """Carry the baseline over to the ports that a new network file gives its links."""
        self._save()
        old, new = self._state_file.state, self._state_file.state.renumbered(network)
        self._state_file.update(baselines=new.baselines, links=new.links)
        if new.baselines != old.baselines:  # the old plan's probes would teach it the old ports
            self._measurer.start_afresh(new.baseline_for(self._baseline_bytes))
            self._reconciler.withdraw_plan()
            self._outcome = Outcome()

    def _assign(self) -> None:
        """Tell the measurer which plan and flows to probe."""
        outcome, options = self._outcome, self._settings.planning
        self._measurer.assign(outcome.plan, outcome.flows, options, hurry=not self._rounds)

    def _do_housekeeping(self) -> None:
        """Act on `eldm relearn`, check the monitors, save the state, and collect garbage."""
        for link in pending_requests(self._settings.state):
            log.info("learning the baseline of %s-%s again", link.a, link.b)
            self._save()
            state = without_baseline(self._state_file.state, link)
            self._detector.baseline = state.baseline_for(self._baseline_bytes)
            self._state_file.update(baselines=state.baselines)
        self._measurer.collect()
        self._update_settled()
        with self._poller.inventory() as inventory:
            for address, answered in self._measurer.calibrations().items():
                failure = self._measurer.failures.get(address)
                inventory.note_calibration(address, answered=answered, failure=failure)
        self._save()
        if not self._detector.is_urgent:
            self._runtime.tidy(self._plans, self._clock.monotonic())
        self._next_housekeeping = self._clock.monotonic() + _HOUSEKEEPING_S

    def _save(self) -> None:
        with self._poller.inventory() as inventory:
            discovered, failed = inventory.discovered(), inventory.failed()
        state, owners = self._state_file.state, self._backend.owners()
        if self._detector.baseline != state.baseline_for(self._baseline_bytes):
            state = state.with_baseline(self._baseline_bytes, self._detector.baseline)
        self._state_file.change(
            baselines=state.baselines, discovered=discovered, failed=failed, owners=owners
        )
        is_new = (discovered, failed, owners) != (state.discovered, state.failed, state.owners)
        self._saver.save_if_due(self._pauses(), is_urgent=is_new)
