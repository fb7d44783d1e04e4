"""Lets the measuring thread go before background jobs, which compete with it for Python's GIL.

A background job, such as building an HTTP response, works in short steps. It pauses between them
until the measuring thread rests, and for as long as a change in the network is being located. In
return, the measuring thread rests for longer when a job has had to wait for it.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Pause = Callable[[], None]
"""What a background job calls between its steps. It returns when the job may go on."""

_LONGEST_REST_S = 0.1
"""The longest rest for the sake of background jobs. It delays the next probe results this much."""
_CHECK_EVERY_S = 0.05
"""How often a paused job checks whether it has become urgent."""


class Precedence:
    """Coordinates one measuring thread with any number of background jobs."""

    def __init__(self) -> None:
        self.settled, self._resting = threading.Event(), threading.Event()
        """The measuring thread clears `settled` while it is locating a change."""
        self.settled.set()
        self._is_measuring, self._is_awaited, self._woke_at = False, False, time.monotonic()

    @contextmanager
    def measuring(self) -> Iterator[None]:
        """Have background jobs pause during a `with` block, except during calls of `rest`.

        Outside such a block no job pauses, so a simulation can run the jobs in its own thread.
        """
        self._is_measuring = True
        try:
            yield
        finally:
            self._is_measuring = False
            self.settled.set()

    def rest(self, least_s: float, sleep: Callable[[float], None]) -> None:
        """Sleep for at least this long, and let background jobs work meanwhile.

        If a job has had to wait, the sleep lasts as long as the work before it, up to 0.1 s.
        """
        is_owed = self._is_awaited and self.settled.is_set()
        owed_s = min(time.monotonic() - self._woke_at, _LONGEST_REST_S) * is_owed
        self._is_awaited = False
        self._resting.set()
        sleep(max(least_s, owed_s))
        self._resting.clear()
        self._woke_at = time.monotonic()

    def pauses(self, limit_s: float, is_urgent: Callable[[], bool] = lambda: False) -> Pause:
        """Return the function that one background job is to call between its steps.

        So that the job always ends, it waits for at most `limit_s` in all for changes to be
        located, and for at most as long again for the measuring thread to rest. It does not wait
        while `is_urgent` returns true.
        """
        left_s = dict.fromkeys((self.settled, self._resting), limit_s)

        def pause() -> None:
            while self._is_measuring and not is_urgent():
                if not (closed := [x for x in left_s if left_s[x] > 0 and not x.is_set()]):
                    return
                self._is_awaited, began = True, time.monotonic()
                closed[0].wait(min(left_s[closed[0]], _CHECK_EVERY_S))
                left_s[closed[0]] -= time.monotonic() - began

        return pause
