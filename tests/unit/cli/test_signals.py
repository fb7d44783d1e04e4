"""How a command ends when it is told to. test_monitor.py has the service's own cases."""

import sys

import pytest

from tests.support.helpers import run

PROGRAM = """
import os, signal, sys, threading, time
from eldm.cli.commands import offline
from eldm.cli import signals
from eldm.cli.main import main

def command(_arguments):
    try:
        os.kill(os.getpid(), signal.{signal})
        time.sleep(0.1)
    finally:
        {ending}

signals._MAX_ENDING_S = 1
offline.plan = command
signal.signal(signal.SIGINT, signal.{ctrl_c})
status = main(["plan", "abilene"])
time.sleep(1.5)  # a program that called it carries on
sys.exit(status)
"""
HANG = "threading.Event().wait()"


@pytest.mark.parametrize(
    ("signal", "ctrl_c", "ending", "status", "said"),
    [
        ("SIGINT", "default_int_handler", "pass", 130, "eldm: interrupted\n"),
        ("SIGTERM", "SIG_IGN", HANG, 130, "eldm: interrupted, and cut off after 1 s\n"),
        ("SIGINT", "SIG_IGN", "pass", 0, ""),
    ],
    ids=["in-good-order", "hanging", "in-the-background"],
)
def test_an_interrupted_command_ends(signal, ctrl_c, ending, status, said):
    ended = run([sys.executable, "-c", PROGRAM.format(signal=signal, ctrl_c=ctrl_c, ending=ending)])
    assert (ended.returncode, ended.stderr) == (status, said)
