"""Joins the latest round with what the watcher knows, and puts that on the board."""

import logging
import math
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from eldm.controller.fleet import Controller
from eldm.inference.report import LinkReport, Report
from eldm.monitoring.watcher import Watcher
from eldm.outputs.board import Board, Snapshot
from eldm.topologies.model import Hop, Topology

_WATCHER_LIFETIME_S = 5.0
log = logging.getLogger("eldm")


@dataclass(frozen=True)
class Result:
    """A round's outcome, and the problems that the monitor had with it."""

    report: Report
    by_hop: Mapping[Hop, LinkReport] = field(default_factory=dict)
    measured_at: float | None = None
    expires: float = -math.inf
    monitors: tuple[str, ...] = ()
    table_problems: Mapping[str, str] = field(default_factory=dict)
    problems: tuple[str, ...] = ()


class Publisher:
    """Any thread may publish."""

    def __init__(
        self, network: Topology, controller: Controller, watcher: Watcher, board: Board
    ) -> None:
        self._network, self._controller, self._watcher = network, controller, watcher
        self._board = board
        self._result = Result(Report(network.name, "robust", True, ()))
        self._lock = threading.Lock()

    def publish(self, result: Result | None = None) -> None:
        """Publish a new round, or the last one again beside the watcher's news."""
        with self._lock:
            self._result = result = result or self._result
            clients, agent_problems = self._controller.clients, self._watcher.agent_problems
            problems = (
                *(
                    f"switch {name}: {problem}"
                    for name, client in clients.items()
                    if (problem := client.problem or result.table_problems.get(name))
                ),
                *(f"agent {agent}: {problem}" for agent, problem in agent_problems.items()),
                *result.problems,
            )
            _log_changes(self._board.snapshot.problems, problems)
            now = time.monotonic()
            current = now <= result.expires
            self._board.snapshot = Snapshot(
                replace(
                    result.report, links=self._watcher.complete(result.by_hop if current else {})
                ),
                self._network.switches,
                result.monitors,
                {name: client.role for name, client in clients.items()},
                {agent: agent not in agent_problems for agent in self._network.agents},
                problems,
                result.measured_at,
                result.expires,
                -math.inf if current else now + _WATCHER_LIFETIME_S,
            )


def _log_changes(before: tuple[str, ...], after: tuple[str, ...]) -> None:
    for problem in after:
        if problem not in before:
            log.warning("%s", problem)
    if before and not after:
        log.info("every switch and agent answers again")
