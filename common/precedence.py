"""Lets the measuring thread go before background jobs, which compete with it for Python's GIL.

A background job, such as building an HTTP response, works in short steps. It pauses between them
until the measuring thread rests, and for as long as a change in the network is being located. In
return, the measuring thread rests for longer when a job has had to wait for it.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LONGEST_REST_S = 0.1
"""The longest rest for the sake of background jobs. It delays the next probe results this much."""


class Precedence:
    """Coordinates one measuring thread with any number of background jobs."""

    def __init__(self) -> None:
        self.settled, self._resting = threading.Event(), threading.Event()
        """The measuring thread clears `settled` while it is locating a change."""
        self.settled.set()
        self._resting.set()
        self._is_awaited, self._woke_at = False, time.monotonic()

    @contextmanager
    def measuring(self) -> Iterator[None]:
        """Have background jobs pause during a `with` block, except during calls of `rest`."""
        self._resting.clear()
        try:
            yield
        finally:
            self.settled.set()
            self._resting.set()

    def rest(self, least_s: float, sleep: Callable[[float], None]) -> None:
        """Sleep, and let background jobs work. A waiting job gets as long as measuring took."""
        is_owed = self._is_awaited and self.settled.is_set()
        owed_s = min(time.monotonic() - self._woke_at, _LONGEST_REST_S) * is_owed
        is_measuring, self._is_awaited = not self._resting.is_set(), False
        self._resting.set()
        sleep(max(least_s, owed_s))
        self._woke_at = time.monotonic()
        if is_measuring:
            self._resting.clear()

    def pauses(self, limit_s: float) -> Callable[[], None]:
        """Return the function that one background job is to call between its steps.

        So that the job always ends, it waits for at most `limit_s` in all for changes to be
        located, and for at most as long again for the measuring thread to rest.
        """
        left_s = dict.fromkeys((self.settled, self._resting), limit_s)

        def pause() -> None:
            while closed := [x for x in left_s if left_s[x] > 0 and not x.is_set()]:
                self._is_awaited, began = True, time.monotonic()
                closed[0].wait(left_s[closed[0]])
                left_s[closed[0]] -= time.monotonic() - began

        return pause
