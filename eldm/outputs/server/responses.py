"""Large HTTP responses, each built and compressed at most once for a report."""

import math
import threading
import time
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from eldm.common.precedence import Pause
from eldm.outputs.store import Snapshot, SnapshotStore

_GZIP, _FASTEST = 31, 1
_COSTLY_S, _REST = 0.05, 5
"""A response that takes over `_COSTLY_S` of CPU time to build is reused for `_REST` times that, so
that readers leave time for judging. If a status has changed, it is reused for just its own cost."""


class Body:
    """The compressed start of a response, to which a different end can be added for each client."""

    def __init__(self, parts: Iterable[bytes], pause: Pause) -> None:
        """Compress the parts, and call `pause` after each."""
        self._compressor = zlib.compressobj(_FASTEST, wbits=_GZIP)
        self._start, self._size = list[bytes](), 0
        for part in parts:
            self._start.append(self._compressor.compress(part))
            self._size += len(part)
            pause()

    def read(self, end: bytes = b"", *, compressed: bool) -> tuple[int, Iterable[bytes]]:
        """Return the response's size and its parts, as gzip or as they were before compression."""
        compressor = self._compressor.copy()
        parts = [*self._start, compressor.compress(end) + compressor.flush()]
        if compressed:
            return sum(map(len, parts)), parts
        return self._size + len(end), map(zlib.decompressobj(_GZIP).decompress, parts)


@dataclass(frozen=True)
class _Built:
    body: Body
    snapshot: Snapshot
    was_stale: tuple[bool, bool]
    changes: int
    ended_at: float
    cost_s: float


class CachedResponse:
    """Builds a response from the store when a client first asks for it. Any thread may ask."""

    def __init__(self, store: SnapshotStore, render: Callable[[], Iterable[bytes]]) -> None:
        """`render` yields the text in parts. Between those, measuring goes first."""
        self._store, self._render = store, render
        self._lock = threading.Lock()
        self._built: _Built | None = None

    def body(self) -> Body:
        """Return the response for the latest report, or for a recent one if building is costly."""
        with self._lock:
            if not (self._built and self._is_usable(self._built)):
                self._built, store, started = None, self._store, time.thread_time()
                seen = store.snapshot, _staleness(store.snapshot), store.changes.revision
                body = Body(self._render(), store.pauses())
                self._built = _Built(body, *seen, time.monotonic(), time.thread_time() - started)
            return self._built.body

    def _is_usable(self, built: _Built) -> bool:
        store = self._store
        if built.was_stale != _staleness(store.snapshot):
            return False
        rest_s = built.cost_s * (_REST if built.changes == store.changes.revision else 1)
        until = built.ended_at + rest_s if built.cost_s > _COSTLY_S else -math.inf
        return built.snapshot is store.snapshot or time.monotonic() < until


def _staleness(snapshot: Snapshot) -> tuple[bool, bool]:
    return snapshot.stale, snapshot.is_withdrawn


def accepts_gzip(accept_encoding: str | None) -> bool:
    """Say whether a request's Accept-Encoding header allows gzip."""
    for coding in (accept_encoding or "").lower().replace(" ", "").split(","):
        name, _, quality = coding.partition(";q=")
        if name == "gzip":
            return not quality or bool(quality.strip("0."))
    return False
