"""Writes the service's state file in the background, and seldom if that takes long."""

import math
import time
from concurrent.futures import Future

from eldm.common.precedence import Pause
from eldm.monitoring.poller import Clock
from eldm.monitoring.state import StateFile
from eldm.monitoring.worker import Worker

_QUICK_S, _REST = 0.2, 60
"""If saving takes over `_QUICK_S` of CPU time, the next routine save waits `_REST` times that."""


class StateSaver:
    """Has a worker thread save a state file, with at most one save under way."""

    def __init__(self, state_file: StateFile, worker: Worker, clock: Clock) -> None:
        self._state_file, self._worker, self._clock = state_file, worker, clock
        self._saving: Future[float] = Future()
        """The latest save. Its result is the time from which the next routine save is due."""
        self._saving.set_result(-math.inf)
        self._is_owed = False

    def save_if_due(self, pause: Pause, *, is_urgent: bool) -> None:
        """Queue a save, unless one is under way. The save calls `pause` between its steps.

        After a costly save, only an urgent one is queued for a while. If the last save raised an
        exception, so does this method.
        """
        self._is_owed |= is_urgent
        if self._saving.done() and (
            self._clock.monotonic() >= self._saving.result() or self._is_owed
        ):
            self._is_owed, self._saving = False, self._worker.submit(self._save, pause)

    def _save(self, pause: Pause) -> float:
        started = time.thread_time()
        self._state_file.save_with_pauses(pause)
        cost_s = time.thread_time() - started
        return self._clock.monotonic() + _REST * cost_s * (cost_s > _QUICK_S)
