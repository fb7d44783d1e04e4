"""What commands write: results on standard output, their log, and the files of --save."""

import json
import logging
import shutil
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from eldm.common.files import make_folder, write_atomically
from eldm.inference.samples.model import Samples, samples_csv
from eldm.outputs.terminal import show
from eldm.outputs.text import report_blocks, report_csv
from eldm.planner.model import Plan
from eldm.planner.planfile import save_plan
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


def save_run(folder: Path, plan: Plan, samples: Samples, baseline: Samples | None) -> None:
    """Write plan.json, samples.csv and, if there is one, baseline.csv."""
    make_folder(folder)
    save_plan(plan, folder / "plan.json")
    write_atomically(folder / "samples.csv", samples_csv(samples))
    command = f"eldm solve {folder / 'plan.json'} {folder / 'samples.csv'}"
    if baseline:
        write_atomically(folder / "baseline.csv", samples_csv(baseline))
        command += f" --baseline {folder / 'baseline.csv'}"
    log.info("Saved. To solve it again: %s", command)
