"""Writes the service's state file in the background, and seldom if that takes long."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future

from eldm.monitoring.poller import Clock
from eldm.monitoring.state import StateFile
from eldm.monitoring.worker import Worker

_QUICK_S, _REST = 0.2, 60
"""If saving takes over `_QUICK_S` of CPU time, the next routine save waits `_REST` times that."""


class StateSaver:
    """Has a worker thread save a state file, with at most one save under way."""

    def __init__(self, state_file: StateFile, worker: Worker, clock: Clock) -> None:
        self._state_file, self._worker, self._clock = state_file, worker, clock
        self._saving: Future[None] = Future()
        self._saving.set_result(None)
        self._next_save = -math.inf

    def save_if_due(self, pause: Callable[[], None], *, is_urgent: bool) -> None:
        """Queue a save, unless one is under way or was costly. An urgent save ends that wait.

        The save calls `pause` between its steps. If the last save raised an exception, so does this
        method.
        """
        if is_urgent:
            self._next_save = -math.inf
        if self._saving.done() and self._clock.monotonic() >= self._next_save:
            self._saving.result()
            self._next_save = math.inf
            self._saving = self._worker.submit(self._save, pause)

    def _save(self, pause: Callable[[], None]) -> None:
        started = time.thread_time()
        try:
            self._state_file.save(pause)
        finally:
            cost_s = time.thread_time() - started
            rest_s = _REST * cost_s * (cost_s > _QUICK_S)
            self._next_save = min(self._next_save, self._clock.monotonic() + rest_s)
