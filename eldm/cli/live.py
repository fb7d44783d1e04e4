"""What `eldm monitor` and `eldm emulate --serve` print while they run, and when they end."""

import shutil
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from eldm.cli.printing import log, print_report
from eldm.cli.signals import deferred_interrupts
from eldm.common.errors import EldmError, InputError
from eldm.inference.link_table import LinkTable
from eldm.inference.report import Status
from eldm.inference.settings import AlarmSettings
from eldm.monitoring.loop import MonitorLoop, Settings
from eldm.monitoring.probing.samples import SampleCollector
from eldm.monitoring.probing.sessions import Probing
from eldm.outputs.journal import Journal
from eldm.outputs.sample_files import SampleFiles
from eldm.outputs.store import SnapshotStore
from eldm.outputs.tables import Block
from eldm.outputs.terminal import live_screen
from eldm.outputs.text import direction_names, report_blocks
from eldm.planner.options import PlanOptions
from eldm.topologies.model import End

_LINES_KEPT_ABOVE = 8
"""The terminal lines left above the table, for the latest log lines and the demo's suggestions."""


def probing(arguments: Namespace) -> Probing:
    """Convert the probing flags to settings."""
    return Probing(
        probes=arguments.probes,
        timeout_ms=arguments.timeout_ms,
        period_s=arguments.period_s,
        max_ioam_rate=arguments.max_ioam_rate,
    )


def live_settings(arguments: Namespace, options: PlanOptions, state: Path) -> Settings:
    """Convert the flags to the service's settings."""
    if arguments.jsonl == "-" and (arguments.json or getattr(arguments, "csv", False)):
        raise InputError("--jsonl - needs standard output to itself")
    read_only = getattr(arguments, "read_only", False)
    alarms = AlarmSettings(
        arguments.threshold_ms, arguments.loss_threshold, arguments.accept_shift_s
    )
    return Settings(state, options, probing(arguments), alarms, read_only, arguments.history_mb)


def saving_samples(arguments: Namespace, settings: Settings) -> Settings:
    """Return the settings, with a collector that writes every sample if --save asks for that."""
    if not arguments.save:
        return settings
    files = SampleFiles(arguments.save, time.time() - time.monotonic())
    return replace(settings, samples=SampleCollector(files.add))


def run_monitor(
    arguments: Namespace,
    loop: MonitorLoop,
    store: SnapshotStore,
    after_round: Callable[[], None] = lambda: None,
    on_tick: Callable[[], None] = lambda: None,
) -> None:
    """Run the service's loop until Ctrl-C or the last of --rounds, and print the last report."""
    for_people = not (arguments.json or getattr(arguments, "csv", False) or arguments.jsonl == "-")
    is_live, interrupted = for_people and sys.stdout.isatty(), False
    screen = _Screen(arguments)
    try:
        # The service may ask the user a question as it starts, so the live screen opens after it.
        with (
            loop.running(),
            live_screen() if is_live else nullcontext() as screen.draw,
            deferred_interrupts() as heed_interrupt,
        ):

            def tick() -> None:
                heed_interrupt()
                on_tick()

            while arguments.rounds is None or store.totals["rounds"] < arguments.rounds:
                loop.round(lambda: screen.show_changes(store), tick)
                after_round()
                screen.show(store)
    except KeyboardInterrupt:
        interrupted = True
    if arguments.jsonl != "-":
        print_report(store.document(), arguments)
    if store.snapshot.stale and not interrupted:
        raise EldmError(
            f"nothing was measured: {next(iter(store.snapshot.problems), 'no samples')}"
        )


class _Screen:
    """Shows each report: as a JSON line for --jsonl, and as a live table or as log lines."""

    def __init__(self, arguments: Namespace) -> None:
        self._journal = Journal(arguments.jsonl) if arguments.jsonl else None
        self.draw: Callable[[Sequence[Block]], None] | None = None
        self._counts_lines = arguments.rounds is not None
        self._changes = 0
        self._statuses: dict[End, str] = {}
        """The status of each direction that was not `ok` when last logged."""
        self._has_ended: dict[str, bool] = {}

    def show_changes(self, store: SnapshotStore) -> None:
        if store.changes.count != self._changes:
            self.show(store, journal=not self._counts_lines)

    def show(self, store: SnapshotStore, *, journal: bool = True) -> None:
        self._changes = store.changes.count
        if self._journal and journal:
            self._journal.add(store.document())
        if self.draw:
            document = store.document()
            columns, rows = shutil.get_terminal_size()
            lines = "\n".join(map(str, report_blocks(document, columns, 0))).splitlines()
            others = sum(len(line) // columns + 1 for line in lines) + 1
            self.draw(report_blocks(document, columns, max(rows - others - _LINES_KEPT_ABOVE, 4)))
            return
        self._log_changes(store)

    def _log_changes(self, store: SnapshotStore) -> None:
        """Log each incident that has begun or ended, and each change of a direction's status."""
        incidents = {x.id: x for x in store.snapshot.incidents or ()}
        for key, incident in incidents.items():
            if self._has_ended.get(key) != (incident.end is not None):
                state = "is open" if incident.end is None else "has ended"
                log.info("incident %s %s: %s", key, state, incident.summary)
        self._has_ended = {key: incident.end is not None for key, incident in incidents.items()}
        links = LinkTable.of(store.snapshot.report.links)
        sources, ports, own = (
            links.column(x)[~links.has_status(Status.OK)]
            for x in ("source", "source_port", "status")
        )
        statuses = dict(zip(zip(sources, ports), own))
        if store.snapshot.stale or statuses == self._statuses:
            return
        before, self._statuses = self._statuses, statuses
        changed = {end for end, _ in statuses.items() ^ before.items()}
        switches = {name for name, _ in changed}  # their other links decide how these are named
        ends = zip(links.column("source"), links.column("target"))
        near = links.among(np.array([not switches.isdisjoint(x) for x in ends], bool))
        named = direction_names(replace(store.snapshot.report, links=near).to_dict()["links"])
        for link, names in zip(near, named):
            if (link.source, link.source_port) in changed:
                log.info("%s > %s is %s", *names, link.status)
