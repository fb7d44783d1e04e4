"""Runs the IGP's command now and then, on a thread of its own, and keeps the latest network."""

import logging
import math
import threading
import time

from eldm.common.errors import InputError
from eldm.monitoring.igp.command import IgpCommand
from eldm.monitoring.igp.view import IgpView, Snapshot
from eldm.topologies.model import Topology
from eldm.topologies.readers.frr.database import Database

_LEAST_PAUSE_S = 0.5
"""The least time from one run's end to the next one's start, however many faults ask for it."""
_REST = 4
"""A routine pause is at least this many times as long as the last run."""
_UNSURE_S = 2.0
_WAIT_S = 2.5
"""How long a new fault is held back, at most, for the IGP's word on it."""
log = logging.getLogger("eldm")


class IgpFollower:
    """Follows the IGP from when it is created. A run of the command that fails changes nothing.

    Raises:
        InputError: The first run failed, and no links are known from the file or an earlier run.
    """

    def __init__(
        self, command: str, listed: Topology, stored: Topology | None, every_s: float
    ) -> None:
        self._command, self._every_s, self._listed = IgpCommand(command), every_s, listed
        self._view = IgpView(listed, stored)
        self._database: Database | None = None
        self.problem: str | None = None
        """Why the last run failed, if it did."""
        self._changed = threading.Condition()
        self._read_from = self._wanted_from = -math.inf
        """When the last finished run started, and the time from which one has been asked for."""
        self._is_closed = False
        self._failure: Exception | None = None
        """What ended the background thread. It is raised in the thread that uses the result."""
        self._read()
        network = self.snapshot.network
        if self.problem and not any(x in network.monitor_at for x, _ in network.graph.arc_from):
            raise InputError(self.problem)

    @property
    def snapshot(self) -> Snapshot:
        """The latest network. Its `network` stays the same object for as long as it is equal."""
        if self._failure:
            raise self._failure
        return self._view.snapshot

    def start(self) -> None:
        """Start running the command in the background."""
        threading.Thread(target=self._follow, name="eldm igp", daemon=True).start()

    def close(self) -> None:
        """Stop running the command, and kill it if it is running."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        self._command.cancel()

    def relist(self, listed: Topology) -> None:
        """Take a new version of the network file. On `InputError`, the old one stays."""
        with self._changed:
            if self._database:
                self._view.update(listed, self._database, self._read_from)
            self._listed = listed

    def refresh(self) -> None:
        """Have the command run again, and wait briefly for that, unless it has been failing."""
        with self._changed:
            self._wanted_from = wanted = time.monotonic()
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._read_from >= wanted or self.problem, _WAIT_S)

    def _follow(self) -> None:
        while True:
            routine_s = min(self._every_s, _UNSURE_S if self._view.is_unsure else math.inf)
            pause_s = max(
                routine_s, _REST * (time.monotonic() - self._read_from) * (not self.problem)
            )
            with self._changed:
                self._changed.wait_for(lambda: self._is_closed, _LEAST_PAUSE_S)
                self._changed.wait_for(
                    lambda: self._is_closed or self._wanted_from > self._read_from,
                    pause_s - _LEAST_PAUSE_S,
                )
            if self._is_closed:
                return
            try:
                self._read()
            except Exception as error:
                self._failure = error
                return

    def _read(self) -> None:
        started, notes = time.monotonic(), self._view.notes
        try:
            database = self._command.read(self._listed)
            with self._changed:
                self._view.update(self._listed, database, started)
                self._database, self.problem = database, None
        except InputError as error:
            self.problem = str(error)
        with self._changed:
            self._read_from = started
            self._changed.notify_all()
        for note in self._view.notes:
            if note not in notes:
                log.info("note: %s", note)
