"""Signs of life on standard error, and the one kind of question that ELDM asks there."""

import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_QUIET_FOR_S = 2.0
_REMIND_EVERY_S = 10.0
_asking = threading.Event()


@contextmanager
def progress(doing: str) -> Iterator[None]:
    """Say what is going on, if it takes long enough for anyone to wonder."""
    done, started = threading.Event(), time.monotonic()

    def remind() -> None:
        wait_s = _QUIET_FOR_S
        while not done.wait(wait_s):
            if not _asking.is_set():
                logging.getLogger("eldm").info("%s... (%.0f s)", doing, time.monotonic() - started)
            wait_s = _REMIND_EVERY_S

    threading.Thread(target=remind, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def can_ask() -> bool:
    """Whether there is a terminal to ask on. A job in the background would be stopped for it."""
    with suppress(OSError, ValueError, AttributeError):
        return sys.stderr.isatty() and os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    return False


def ask(question: str) -> bool:
    """Ask for a yes. Anything else is a no."""
    _asking.set()
    try:
        print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
        return sys.stdin.readline().strip().lower() in ("y", "yes")
    finally:
        _asking.clear()
