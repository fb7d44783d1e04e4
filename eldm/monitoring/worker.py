"""A background thread that runs jobs one at a time, in the order in which they were submitted."""

import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, TypeVar

_T = TypeVar("_T")


class Worker:
    """Runs jobs in the background. Outside `running` they run at once, as simulations need."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] | None = None

    @contextmanager
    def running(self, stop_s: float = 2.0) -> Iterator[None]:
        """Run jobs in the background during a `with` block, and wait `stop_s` for the last ones.

        The thread is a daemon, so a longer job cannot hold up exit, as it would on a
        `ThreadPoolExecutor`.
        """
        self._jobs = jobs = queue.SimpleQueue[Callable[[], None] | None]()

        def work() -> None:
            while job := jobs.get():
                job()

        thread = threading.Thread(target=work, daemon=True)
        thread.start()
        try:
            yield
        finally:
            jobs.put(None)
            thread.join(stop_s)

    def submit(self, job: Callable[..., _T], *arguments: Any) -> Future[_T]:
        """Queue a job. The returned future gives its result, or raises its exception."""
        future: Future[_T] = Future()

        def run() -> None:
            try:
                future.set_result(job(*arguments))
            except BaseException as error:
                future.set_exception(error)

        if self._jobs:
            self._jobs.put(run)
        else:
            run()
        return future
