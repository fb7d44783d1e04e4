"""Runs `eldm monitor`, which sends itself SIGTERM at an awkward moment after its first round."""

import os
import signal
import sys
import time
from contextlib import suppress

from eldm.cli.main import main
from eldm.monitoring.loop import MonitorLoop
from eldm.monitoring.poller import PERIOD_S


def terminate():
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(0.01)


def holding_a_lock(loop):
    """Signal just after a `with` statement has taken a lock, before it guards its release."""
    taken = loop._poller.inventory()
    taken.__enter__()
    time.sleep(3 * PERIOD_S)  # the watcher comes for it
    terminate()
    taken.__exit__(None, None, None)


def where_errors_are_dropped(_loop):
    """Signal where exceptions are swallowed, as they are in a finalizer."""
    with suppress(KeyboardInterrupt):
        terminate()


def in_a_long_wait(_loop):
    terminate()
    time.sleep(600)


if __name__ == "__main__":
    moment, usual = globals()[sys.argv[1]], MonitorLoop.round

    def once(loop, *arguments):
        MonitorLoop.round = usual
        usual(loop, *arguments)
        moment(loop)

    MonitorLoop.round = once
    sys.exit(main(sys.argv[2:]))
