"""Ends a command cleanly on Ctrl-C and SIGTERM.

Python raises `KeyboardInterrupt` between any two instructions. A finalizer swallows it, and between
taking a lock and entering its `with` block, it leaves the lock taken for ever. So a busy loop
defers the interrupt to a safe point, and a shutdown that hangs all the same is cut short.
"""

import os
import signal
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

_Handler = Callable[..., None]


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
