"""Progress messages and yes-or-no questions, on standard error."""

import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_QUIET_FOR_S = 2.0
_REMIND_EVERY_S = 10.0
_SPIN_EVERY_S = 0.2
_asking = threading.Event()
_last_line = threading.Lock()
"""Held by a spinner or by a question, whichever has the terminal's last line."""


@contextmanager
def progress(doing: str) -> Iterator[None]:
    """Show what is being done during a `with` block, if that lasts more than two seconds."""
    done, started = threading.Event(), time.monotonic()
    on_a_terminal = sys.stderr.isatty()

    def remind() -> None:
        wait_s = _QUIET_FOR_S
        while not done.wait(wait_s):
            if on_a_terminal:
                _spin(doing, started, done)
            elif not _asking.is_set():
                logging.getLogger("eldm").info("%s... (%.0f s)", doing, time.monotonic() - started)
                wait_s = _REMIND_EVERY_S

    thread = threading.Thread(target=remind, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _spin(doing: str, started: float, done: threading.Event) -> None:
    """Draw a spinner until the work is done, or a question needs the terminal."""
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    spinner, console = Spinner("line"), Console(stderr=True)
    with (
        _last_line,
        Live(
            spinner, console=console, auto_refresh=False, transient=True, redirect_stdout=False
        ) as live,
    ):
        while not (_asking.is_set() or done.wait(_SPIN_EVERY_S)):
            spinner.update(text=Text(f"{doing} ({time.monotonic() - started:.0f} s)"))
            live.refresh()


def can_ask() -> bool:
    """Say whether there is a terminal to ask on. A background job that asked would be stopped."""
    with suppress(OSError, ValueError, AttributeError):
        return sys.stderr.isatty() and os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    return False


def ask(question: str) -> bool:
    """Ask a yes-or-no question. Any answer but 'y' or 'yes' is a no."""
    _asking.set()
    try:
        with _last_line:
            print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
            return sys.stdin.readline().strip().lower() in ("y", "yes")
    finally:
        _asking.clear()
