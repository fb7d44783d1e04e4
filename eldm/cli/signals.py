"""Ends a command cleanly on Ctrl-C and SIGTERM, and notes SIGHUP.

Python raises `KeyboardInterrupt` between any two instructions. A finalizer swallows it, and between
taking a lock and entering its `with` block, it leaves the lock taken for ever. So a busy loop
defers the interrupt to a safe point, and a shutdown that hangs all the same is cut short.
"""

import atexit
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NoReturn

INTERRUPTED = 130

_MAX_DEFERRED_S = 1
"""The longest that an interrupt is deferred. A loop that takes longer to reach its safe point is
planning or waiting, where an interrupt is safe too.
"""
_MAX_ENDING_S = 20
"""The longest that a shutdown may take. Cutting it short loses nothing, since files are written
atomically and labs clean up after themselves.
"""

_RELOAD_EVERY_S = 0.5
"""SIGHUPs that come closer together than this are acted on together."""

_Handler = Callable[..., None]


class Hangups:
    """Notes each SIGHUP from now on. The handler takes no lock, since it can interrupt itself."""

    def __init__(self) -> None:
        self._is_pending, self._next_at = False, 0.0
        signal.signal(signal.SIGHUP, self._note)
        # As it exits, Python would bring back the default action, which kills the process.
        atexit.register(signal.signal, signal.SIGHUP, signal.SIG_IGN)

    def _note(self, *_: object) -> None:
        self._is_pending = True

    def take(self) -> bool:
        """Return whether it is time to act on a SIGHUP. Each one is followed by a true result."""
        if not self._is_pending or time.monotonic() < self._next_at:
            return False
        self._is_pending, self._next_at = False, time.monotonic() + _RELOAD_EVERY_S
        return True


@contextmanager
def interruptible() -> Iterator[None]:
    """Make either signal raise `KeyboardInterrupt`, and limit the time of the shutdown after it."""
    try:
        with _handling(_interrupt):
            yield
    finally:
        if signal.getsignal(signal.SIGALRM) in (_interrupt, _give_up):
            signal.alarm(0)


@contextmanager
def deferred_interrupts() -> Iterator[Callable[[], None]]:
    """Defer interrupts, inside `interruptible`. Call the yielded function at each safe point."""
    is_due = False

    def note(*_: object) -> None:
        nonlocal is_due
        if not is_due:
            is_due = True
            _after(_MAX_DEFERRED_S, _interrupt)

    def check() -> None:
        if is_due:
            _interrupt()

    with _handling(note):
        yield check
    check()


@contextmanager
def _handling(handler: _Handler) -> Iterator[None]:
    with ExitStack() as restoring:
        restoring.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, handler))
        # A shell's background job ignores SIGINT, and should go on doing so.
        if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
            restoring.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, handler))
        yield


def _after(seconds: int, handler: _Handler) -> None:
    signal.signal(signal.SIGALRM, handler)
    signal.alarm(seconds)


def _interrupt(*_: object) -> NoReturn:
    _after(_MAX_ENDING_S, _give_up)
    raise KeyboardInterrupt


def _give_up(*_: object) -> NoReturn:
    with suppress(OSError):
        os.write(2, f"eldm: interrupted, and cut off after {_MAX_ENDING_S} s\n".encode())
    os._exit(INTERRUPTED)
