"""What commands write: results on standard output, and their log on standard error."""

import json
import logging
import shutil
import sys
from argparse import Namespace
from typing import Any

from eldm.outputs.terminal import show
from eldm.outputs.text import report_blocks, report_csv
from eldm.topologies.loading import load_topology
from eldm.topologies.model import Topology

log = logging.getLogger("eldm")


def load_with_notes(source: str) -> Topology:
    """Load a topology and log its notes, for the commands that print no plan."""
    topology = load_topology(source)
    for note in topology.notes:
        log.info("note: %s", note)
    return topology


def print_json(document: object) -> None:
    """Print a command's result as one JSON document."""
    print(json.dumps(document, allow_nan=False))


def print_report(document: dict[str, Any], arguments: Namespace) -> None:
    """Print a report as JSON, as CSV or as a table, as the flags ask."""
    if arguments.json:
        print_json(document)
    elif getattr(arguments, "csv", False):
        print(report_csv(document), end="")
    else:
        width = shutil.get_terminal_size().columns if sys.stdout.isatty() else None
        show(*report_blocks(document, width))
