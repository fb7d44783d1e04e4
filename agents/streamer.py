"""Probes without pause for one caller, from one socket."""

import math
import socket
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from eldm.agents import echo
from eldm.agents.echo import Stamp, Target
from eldm.agents.interface import read_interface
from eldm.agents.pending import Fate, Pending
from eldm.agents.rota import Rota
from eldm.agents.sockets import READS_TO_EMPTY, Pace, ProbeSocket
from eldm.common.errors import EldmError

MOST_UNREAD = 65_536
"""Fates kept for a reader that lags: 7 MB, or a minute at 1,000 a second. The oldest go first."""

_FETCH_BYTES, _OVERHEAD_BYTES = 32_768, 1024
"""The kernel charges a reply about this much extra. A default buffer holds 13 times the first."""
_FLUSH_S = 0.04
"""Fates go out in batches, since a message costs as much as a dozen probes."""
_STALL_S = 0.5
"""Shorter pauses are common on a busy host, and delay no verdict noticeably."""


@dataclass(frozen=True)
class Assignment:
    """A duty, as the agent needs it."""

    target: Target
    size_bytes: int
    every: int
    expected_ms: float


@dataclass(frozen=True)
class Batch:
    """What has happened since the last."""

    fates: list[Fate]
    events: Counter[str]
    send_error: str


class Streamer:
    """One thread calls `run`. Others may give orders, and `read`."""

    def __init__(self, sock: ProbeSocket, pace: Pace) -> None:
        self._socket, self._pace, self._nonce = sock, pace, echo.new_nonce()
        self._rota: Rota[int] = Rota()
        self._pending: Pending[tuple[bytes, Stamp]] = Pending()
        self._duties: Mapping[int, Assignment] = {}
        self._number = self._dropped = self._unfetched_bytes = 0
        self._due = math.inf
        self._news = threading.Condition()
        self._schedule: tuple[Mapping[int, Assignment], float, float] | None = None
        self._in_doubt: Sequence[int] | None = None
        self._unread: deque[Fate] = deque(maxlen=MOST_UNREAD)
        self._events: Counter[str] = Counter()
        self._send_error = ""

    def set_schedule(
        self, duties: Mapping[int, Assignment], gap_ms: float, timeout_ms: float
    ) -> None:
        """Probe these from now on. Those that stay notice nothing."""
        with self._news:
            self._schedule = duties, gap_ms, timeout_ms

    def set_doubts(self, keys: Sequence[int]) -> None:
        """Give these the spare probes."""
        with self._news:
            self._in_doubt = keys

    def read(self, timeout_s: float) -> Batch:
        """Wait for fates, for that long at most."""
        with self._news:
            self._news.wait_for(lambda: self._unread, timeout_s)
            batch = Batch(list(self._unread), self._events, self._send_error)
            self._unread.clear()
            self._events, self._send_error = Counter(), ""
        return batch

    def run(self, still_wanted: Callable[[], bool]) -> None:
        """An error ends it: replies that we failed to read must not pass for lost probes."""
        flush_at = time.monotonic()
        while True:
            now = time.monotonic()
            if now >= flush_at:
                if not still_wanted():
                    return
                self._pending.events["stall"] += now - flush_at > _STALL_S
                self._flush(now)
                flush_at = now + _FLUSH_S
            wait_s = self._due - now
            if wait_s <= 0 and not (wait_s := self._pace.wait_s()):
                self._send()
            # The kernel stamps replies, so there is no need to wake for each.
            if self._unfetched_bytes > _FETCH_BYTES:
                self._receive()
            time.sleep(max(min(wait_s or self._due - time.monotonic(), flush_at - now), 0))

    def _send(self) -> None:
        now, pause_s = time.monotonic(), self._rota.pause_s()
        # Waking late is made up for, but never so that probes bunch up and delay each other.
        self._due = max(self._due + pause_s, now + pause_s / 2)
        if (key := self._rota.next(now)) is None:
            return
        duty, self._number = self._duties[key], (self._number + 1) % echo.NUMBERS
        self._unfetched_bytes += duty.size_bytes + _OVERHEAD_BYTES
        try:
            when = self._socket.send(
                echo.request(self._nonce, self._number, duty.size_bytes), duty.target
            )
        except OSError as error:  # it never met the network, so it is not a loss
            self._pending.events["send_error"] += 1
            self._send_error = error.strerror or str(error)
        else:
            self._pending.sent(
                self._number, key, now, (socket.inet_aton(duty.target.destination), when)
            )

    def _receive(self) -> None:
        pending, self._unfetched_bytes = self._pending, 0
        for datagram, when in self._socket.replies(READS_TO_EMPTY):
            if (number := echo.number_of(datagram, self._nonce)) is None:
                nonce = echo.nonce_of(datagram)
                pending.events["foreign"] += nonce == self._nonce or not echo.is_ours(nonce)
            elif (sent := pending.awaited(number)) is None:
                pending.events["duplicate"] += 1
            elif echo.sender_of(datagram) != sent[0]:
                pending.events["foreign"] += 1
            elif isinstance(outcome := echo.round_trip_ms(sent[1], when), str):
                pending.events[outcome] += 1
                pending.answered(number, math.nan, time.monotonic())
            else:
                pending.answered(number, outcome, time.monotonic())

    def _flush(self, now: float) -> None:
        """No probe counts as lost until we know that it was not lost on this host."""
        pending, interface = self._pending, self._socket.interface
        self._receive()
        if (dropped := self._socket.dropped()) != self._dropped:
            pending.events["overflow"] += (dropped - self._dropped) % echo.NUMBERS
            pending.excuse()
            self._dropped = dropped
        fates = pending.settle(now)
        troubled = pending.events["send_error"] or any(math.isnan(fate[2]) for fate in fates)
        if troubled and read_interface(interface.name) != interface:
            raise EldmError(f"the interface {interface.name} has changed")

        with self._news:
            pending.events["unread"] += max(len(self._unread) + len(fates) - MOST_UNREAD, 0)
            self._unread.extend(fates)
            self._events += pending.events
            self._news.notify()
            schedule, in_doubt, self._schedule, self._in_doubt = (
                self._schedule,
                self._in_doubt,
                None,
                None,
            )
        pending.events.clear()
        if schedule:
            self._adopt(*schedule)
        if in_doubt is not None:
            self._rota.set_doubts(in_doubt)

    def _adopt(self, duties: Mapping[int, Assignment], gap_ms: float, timeout_ms: float) -> None:
        self._duties, self._pending.fixed_timeout_ms = duties, timeout_ms
        self._pending.follow({key: duty.expected_ms for key, duty in duties.items()})
        gap_s = max(gap_ms / 1000, self._pace.least_gap_s)
        self._rota.set_targets([(key, duty.every) for key, duty in duties.items()], gap_s)
        self._due = min(self._due, time.monotonic() + (gap_s if self._number else 0))
