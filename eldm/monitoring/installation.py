"""Keeps a plan's entries on the switches, and knows which flows can be trusted."""

import logging
from collections.abc import Collection

from eldm.common.errors import counted
from eldm.controller.entries import Entry, plan_entries
from eldm.controller.fleet import Controller, problems
from eldm.planner.model import Flow, Plan

log = logging.getLogger("eldm")


class Installation:
    """A flow is probed only when all its entries have been read back from the switches."""

    def __init__(self, controller: Controller, audited: dict[str, int]) -> None:
        self._controller, self._audited = controller, audited
        self._wanted: dict[str, list[Entry]] | None = None
        self._confirmed: dict[str, set[Entry]] = {}
        self.problems: dict[str, str] = {}

    def want(self, plan: Plan) -> None:
        """Aim for this plan from the next audit on."""
        self._wanted = plan_entries(plan)

    def reconnected(self) -> list[str]:
        """The switches that have had a new session since their last audit."""
        clients = self._controller.clients
        return [name for name, c in clients.items() if c.sessions != self._audited.get(name, 0)]

    def audit(self, switches: Collection[str] | None = None) -> set[str]:
        """Read switches and put them right. Returns the flows that were not in place."""
        controller, wanted = self._controller, self._wanted or {}
        names = list(controller.clients if switches is None else switches)
        sessions = {name: controller.clients[name].sessions for name in names}
        connected = [n for n in names if controller.clients[n].role in ("primary", "backup")]
        before = controller.survey(wanted, switches=connected)
        if self._wanted is None:  # no plan yet, so leave any earlier one's entries alone
            after = controller.load_pipelines(before)
        else:
            after = controller.apply(wanted, before)

        self._audited.update(sessions)
        others = {name: problem for name, problem in self.problems.items() if name not in names}
        self.problems = others | problems(after)
        for name, found in after.items():
            if found.capacity:  # it was read
                self._confirmed[name] = set(found.correct)
        changed = [name for name, found in before.items() if found.updates > after[name].updates]
        if changed:
            updates = sum(before[name].updates - after[name].updates for name in changed)
            log.info("wrote %s to %s", counted(updates, "update"), counted(len(changed), "switch"))

        doubtful = set()
        for name in names:
            in_place = set(before[name].correct) if name in before else set()
            doubtful |= {str(e.flow) for e in wanted.get(name, ()) if e not in in_place}
        return doubtful

    def installed(self, plan: Plan) -> list[Flow]:
        """The plan's flows that are in place on every switch."""
        lacking = {
            entry.flow
            for name, entries in (self._wanted or {}).items()
            for entry in entries
            if entry not in self._confirmed.get(name, ())
        }
        return [flow for flow in plan.flows if flow.id not in lacking]
