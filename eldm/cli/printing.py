"""What commands write: results on standard output, progress on standard error."""

import json
import logging
import shutil
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from eldm.outputs.text import report_csv, report_text
from eldm.topologies.model import Graph

log = logging.getLogger("eldm")

_QUIET_FOR_S = 2.0
_REMIND_EVERY_S = 10.0


@contextmanager
def progress(doing: str) -> Iterator[None]:
    """Say what is going on, if it takes long enough for anyone to wonder."""
    done, started = threading.Event(), time.monotonic()

    def remind() -> None:
        wait_s = _QUIET_FOR_S
        while not done.wait(wait_s):
            log.info("%s... (%.0f s)", doing, time.monotonic() - started)
            wait_s = _REMIND_EVERY_S

    threading.Thread(target=remind, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def print_json(document: object) -> None:
    """The one JSON document of a command."""
    print(json.dumps(document, allow_nan=False))


def print_report(document: dict[str, Any], arguments: Namespace) -> None:
    """A report, in the format that the flags ask for."""
    if arguments.json:
        print_json(document)
    elif getattr(arguments, "csv", False):
        print(report_csv(document), end="")
    else:
        width = shutil.get_terminal_size().columns if sys.stdout.isatty() else None
        print(report_text(document, width))


def add_truth(
    document: dict[str, Any], switch: str, graph: Graph, delays_ms: Sequence[float]
) -> None:
    """Put the lab's or the simulator's own delays beside the measured ones, after solving."""
    document["switch"] = switch
    for link in document["links"]:
        link["configured_ms"] = delays_ms[graph.arc_from[link["from"], link["from_port"]]]
