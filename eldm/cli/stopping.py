"""How Ctrl-C and SIGTERM end a command.

Python raises `KeyboardInterrupt` between any two instructions. A finalizer drops it, and between
taking a lock and entering its `with` block, it leaves the lock taken for ever. So a busy loop puts
the interrupt off to a moment of its own choosing, and an ending that hangs all the same is cut off.
"""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NoReturn

INTERRUPTED = 130

_MAX_PUT_OFF_S = 1
"""A loop that takes longer to come round is planning or waiting, where an interrupt is safe."""
_MAX_ENDING_S = 20
"""Cutting an ending off loses nothing: files are written atomically, and labs end themselves."""

_Handler = Callable[..., None]


@contextmanager
def interruptible() -> Iterator[None]:
    """Either signal raises `KeyboardInterrupt`, and the process then has a limited time to end."""
    try:
        with _handling(_interrupt):
            yield
    finally:
        if signal.getsignal(signal.SIGALRM) in (_interrupt, _give_up):
            signal.alarm(0)


@contextmanager
def put_off() -> Iterator[Callable[[], None]]:
    """Inside `interruptible`: gives a function to call often, which raises any interrupt due."""
    is_due = False

    def note(*_: object) -> None:
        nonlocal is_due
        if not is_due:
            is_due = True
            _after(_MAX_PUT_OFF_S, _interrupt)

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
        if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:  # as in a shell's background job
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
