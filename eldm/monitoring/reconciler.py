"""Replans when the network changes, and keeps the switches' tables in line with the plan.

Planning can take seconds, and a frozen switch keeps a P4Runtime call waiting until its deadline. So
the service runs all of this on a worker thread, and never on the thread that measures.
"""

import logging
import math
from collections import Counter
from collections.abc import Collection, Sequence, Set
from dataclasses import dataclass, field, replace

from eldm.common.errors import EldmError, counted
from eldm.monitoring.allowed import plan_allowed
from eldm.monitoring.backends.base import Backend
from eldm.monitoring.liveness.inventory import Scope
from eldm.monitoring.poller import Clock, Poller
from eldm.monitoring.probing.active_flows import ActiveFlows, select_active_flows
from eldm.monitoring.state import StateFile
from eldm.planner.model import Plan
from eldm.planner.options import PlanOptions

STEP_EVERY_S = 0.25
"""The least time between two calls of `Reconciler.step`."""
MAX_SETTLING_S = 4.0
"""The longest that planning waits for switches and hosts that are still failing or returning."""

_AUDIT_EVERY_S = 10.0
"""Each switch's tables are read back this often, a few switches in each step."""
_AUDITED_AT_ONCE = 4
"""The fewest switches that a step audits. Reading one switch's tables takes about 10 ms."""
log = logging.getLogger("eldm")


@dataclass(frozen=True)
class Outcome:
    """What the measuring thread is to act on, after a step or an audit."""

    plan: Plan | None = None
    """The plan to measure with, or None while there is none."""
    flows: ActiveFlows = field(default_factory=ActiveFlows)
    """The plan's flows that are to be probed, and whose entries are all in place."""
    affected: Set[str] = frozenset()
    """The ids of the flows whose entries were missing. Their results so far mean nothing."""
    problem: str | None = None
    """Why no new plan could be made, or what had to be left out of it."""


class Reconciler:
    """Plans, installs and audits. Only one thread at a time may call its methods."""

    def __init__(
        self,
        backend: Backend,
        poller: Poller,
        state_file: StateFile,
        totals: Counter[str],
        clock: Clock,
        *,
        read_only: bool,
    ) -> None:
        self._backend, self._poller, self._state_file = backend, poller, state_file
        self._totals, self._clock, self._read_only = totals, clock, read_only
        self._plan = state_file.state.plan
        self._planned_for: tuple[Scope, PlanOptions, Plan | None] | None = None
        self._replan_is_owed, self._replan_by = False, math.inf
        self._wanted: ActiveFlows | None = None
        """The flows to probe once their entries are in place. None if there is no usable plan."""
        self._outcome = Outcome()
        self.retiring: Set[str] = set()
        """The ids of the flows that the running step retires. Their entries may be gone."""
        self.step_s = 0.0
        """How long the last step took."""
        self.restart_audits()

    def restart_audits(self) -> None:
        """Begin a new pass over all the switches at the next step."""
        self._unaudited: Sequence[str] = ()
        self._next_audit = -math.inf

    def withdraw_plan(self) -> None:
        """Have nothing probed until the next step, and make a new plan then."""
        self._plan = self._planned_for = self._wanted = None
        self._outcome = Outcome()

    def step(self, options: PlanOptions, given: Plan | None = None) -> Outcome:
        """Look for new devices, replan if the network has changed, and audit some switches.

        A `given` plan is kept whatever fails. Only its flows that avoid the failures then measure.
        """
        started = self._clock.monotonic()
        if self._poller.should_explore():
            self._poller.explore(borrow=True)
        names = list(self._backend.switches())
        is_new = self._replan(options, given)
        outcome = self.audit(names if is_new else self._next_to_audit(names))
        self.step_s, self.retiring = self._clock.monotonic() - started, set()
        return outcome

    def check_blame(self, switches: Collection[str]) -> Outcome:
        """Audit these switches against the latest facts, since a link between them is blamed."""
        self._backend.refresh()
        return self.audit(switches)

    def audit(self, switches: Collection[str]) -> Outcome:
        """Read back these switches' tables, and repair them."""
        if self._state_file.is_closed:  # a plan that could not be saved must not be installed
            return self._outcome
        affected, outcome = self._backend.audit(switches), self._outcome
        if self._plan is None or self._wanted is None:
            outcome = replace(outcome, plan=None, flows=ActiveFlows())
        elif affected or outcome.plan is not self._plan or outcome.flows != self._wanted:
            flows = self._wanted.among(set(self._backend.installed(self._plan)))
            outcome = replace(outcome, plan=self._plan, flows=flows)
        self._outcome = outcome
        return replace(outcome, affected=affected)

    def _next_to_audit(self, names: Sequence[str]) -> Sequence[str]:
        if (now := self._clock.monotonic()) >= self._next_audit and not self._unaudited:
            self._unaudited, self._next_audit = names, now + _AUDIT_EVERY_S
        count = max(_AUDITED_AT_ONCE, math.ceil(len(names) * STEP_EVERY_S / _AUDIT_EVERY_S))
        chosen, self._unaudited = self._unaudited[:count], self._unaudited[count:]
        return chosen

    def _replan(self, options: PlanOptions, given: Plan | None) -> bool:
        """Plan for what works now, if that has changed. Say whether entries may be needed."""
        with self._poller.inventory() as inventory:
            scope, settling = inventory.scope(options.monitors), inventory.is_settling()
        stuck = False
        if options.method.has_entries_per_flow:
            # If a switch cannot be written to, half of a new plan measures less than the old one.
            stuck = any(x.ready and x.obstacle for x in self._backend.switches().values())
            scope = replace(scope, idle_links=(), idle_monitors=())
        inputs, now = (scope, options, given), self._clock.monotonic()
        if inputs != self._planned_for and self._planned_for and settling:
            self._replan_by = min(self._replan_by, now + MAX_SETTLING_S)
            if now < self._replan_by:  # each plan in between would be written, and then undone
                return False
        self._replan_by = math.inf
        if inputs == self._planned_for and (stuck or not self._replan_is_owed):
            return False
        self._planned_for = inputs
        self._replan_is_owed = stuck and self._plan is not None and not given
        problem, keeps, has_failed = None, self._replan_is_owed, False
        try:
            if given:
                if given is not self._plan:
                    self._adopt(given)
            elif not keeps:
                new, problem = plan_allowed(scope, options, self._plan)
                self._adopt(new)
        except EldmError as error:
            problem, has_failed = f"nothing is measured: {error}", True
            keeps = bool(scope.suspended_links and scope.network.monitors)  # to retry those links
        if self._plan and keeps:
            size = self._plan.method.probe_bytes(self._plan, options)
            self._plan = replace(self._plan, probe_bytes=size)
            self._backend.want(self._plan)
        plan = self._plan if keeps or not has_failed else None
        self._wanted = select_active_flows(plan, scope) if plan else None
        if self._wanted and options.method.has_entries_per_flow:
            dropped = set(self._outcome.flows.measuring) - set(self._wanted.measuring)
            self.retiring = {flow.id for flow in dropped}
        self._outcome = replace(self._outcome, problem=problem)
        return plan is not None

    def _adopt(self, plan: Plan) -> None:
        self._backend.want(plan)
        self._plan = plan
        # The plan is saved before it is installed, so that a crash leaves no unknown entries.
        if not self._read_only:
            self._state_file.update(plan=plan)
        self._totals["plans"] += 1
        flows, links = counted(len(plan.flows), "flow"), counted(len(plan.topology.links), "link")
        monitors = counted(len(plan.topology.monitors), "monitor")
        log.info("planned %s from %s for %s", flows, monitors, links)
