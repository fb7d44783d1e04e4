"""Keeps a plan's entries on the switches, and tracks which flows are fully installed."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

from eldm.common.errors import counted
from eldm.controller.controller import Controller, Differences, problems
from eldm.controller.diff import Difference
from eldm.planner.model import Flow, Plan
from eldm.planner.tables import Entry

_REPAIRS, _REPAIR_WINDOW_S = 3, 120.0
"""The most repairs of one plan within this time, where each repair interrupts another controller.
"""
_NEW_CONTROLLER_WAIT_S = 2.0
"""The wait before writing beside a controller that has just connected. It usually pushes its
program first, which would erase ELDM's entries.
"""

log = logging.getLogger("eldm")


class Installation:
    """Audits and repairs tables. A flow counts as installed once all its entries were read back."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._wanted: dict[str, list[Entry]] | None = None
        self._plan: Plan | None = None
        self._confirmed: dict[str, set[Entry]] = {}
        self._audited: dict[str, tuple[object, int]] = {}
        self._repairs: dict[str, list[float]] = defaultdict(list)
        self._shared_since: dict[str, float] = {}
        self._withdrawn: set[str] = set()
        self.problems: dict[str, str] = {}

    def want(self, plan: Plan) -> None:
        """Make this the plan whose entries the next audit installs."""
        wanted, before = plan.method.entries(plan), self._wanted
        self._plan, self._wanted = plan, wanted
        if plan.method.has_entries_per_flow or wanted != before:
            self._repairs.clear()

    def is_current(self, name: str) -> bool:
        """Say whether nothing suggests that the switch has changed since its last audit."""
        return self._audited.get(name) == self._version(name)

    def _version(self, name: str) -> tuple[object, int]:
        client = self._controller.clients.get(name)
        return client, client.epoch if client else 0

    def audit(self, switches: Collection[str]) -> set[str]:
        """Repair the tables of these switches, and of any that may have changed.

        Returns the ids of the flows whose entries were missing, or whose switch did not answer
        throughout.
        """
        controller, clients, wanted = self._controller, self._controller.clients, self._wanted or {}
        names = [n for n in clients if n in switches or not self.is_current(n)]
        versions = {name: self._version(name) for name in names}
        connected = [name for name in names if not clients[name].problem]
        for name in connected:  # the read below would take far longer to notice a frozen switch
            clients[name].check_soon()
        before = controller.read_diff(wanted, switches=connected)
        # A frozen switch answers once it resumes, with sound tables, but has lost probes meanwhile.
        steady = {
            n for n in connected if not clients[n].problem and versions[n] == self._version(n)
        }
        if (wait_s := self._wait_for_new_controller_s(before)) > 0:
            time.sleep(wait_s)
            before = controller.read_diff(wanted, switches=connected)
        after = controller.load_pipelines(controller.check_loading(before, ask=True))
        if self._wanted is not None:  # with no plan yet, leave any earlier one's entries alone
            after = controller.apply(wanted, {n: self._permitted(n, d) for n, d in after.items()})
            self._withdraw(after)

        self._audited.update(versions)
        others = {name: problem for name, problem in self.problems.items() if name not in names}
        self.problems = others | problems(after)
        for name, found in after.items():
            if found.capacity:  # The table has been read.
                self._confirmed[name] = set(found.correct)
        changed = [name for name, found in before.items() if found.updates > after[name].updates]
        if changed:
            updates = sum(before[name].updates - after[name].updates for name in changed)
            log.info("wrote %s to %s", counted(updates, "update"), counted(len(changed), "switch"))

        lacking = {}
        for name in {*names, *switches}:
            in_place = set(before[name].correct) if name in steady else set()
            lacking[name] = self._lacking(name, in_place)
        return self._plan.method.flows_needing(self._plan, lacking) if self._plan else set()

    def _lacking(self, name: str, in_place: Collection[Entry]) -> list[Entry]:
        """Return the entries that a switch should have, and that are not among these."""
        wanted = self._controller.adapted(name, (self._wanted or {}).get(name, ()))
        return [entry for entry in wanted if entry not in in_place]

    def _withdraw(self, found: Differences) -> None:
        """Delete other steering methods' entries from each switch where that is not yet done."""
        clients = self._controller.clients
        pending = (name for name in found.keys() - self._withdrawn if not found[name].error)
        if names := {name for name in pending if not clients[name].arbitrator.obstacle}:
            self._withdrawn |= names - self._controller.withdraw(names).keys()

    def _wait_for_new_controller_s(self, found: Differences) -> float:
        """Return how long to delay writes for a controller that has only just connected."""
        now, wait_s = time.monotonic(), 0.0
        for name, difference in found.items():
            if not self._controller.clients[name].arbitrator.is_backup or difference.needs_pipeline:
                self._shared_since[name] = math.inf
                continue
            since = self._shared_since[name] = min(self._shared_since.get(name, -math.inf), now)
            if difference.updates:
                wait_s = max(wait_s, since + _NEW_CONTROLLER_WAIT_S - now)
        return wait_s

    def _permitted(self, name: str, found: Difference) -> Difference:
        """Return the difference, with an error if it must not be written now."""
        arbitrator, now = self._controller.clients[name].arbitrator, time.monotonic()
        if found.error or not found.updates:
            return found
        if obstacle := arbitrator.obstacle:
            return replace(found, error=f"it needs {counted(found.updates, 'update')}: {obstacle}")
        if arbitrator.is_backup:
            recent = [when for when in self._repairs[name] if now - when < _REPAIR_WINDOW_S]
            if len(recent) > _REPAIRS:  # The first of these writes was the plan's installation.
                error = (
                    "ELDM's entries do not stay as written, so it borrows the primary role less "
                    "often; does its controller delete entries, or is a second ELDM running?"
                )
                return replace(found, error=error)
            self._repairs[name] = [*recent, now]
        return found

    def installed(self, plan: Plan) -> list[Flow]:
        """Return the plan's flows whose entries are in place on every switch."""
        if self._wanted is None:
            return []
        lacking = {
            name: self._lacking(name, self._confirmed.get(name, ())) for name in self._wanted
        }
        broken = plan.method.flows_needing(plan, lacking)
        return [flow for flow in plan.all_flows if flow.id not in broken]
