"""What `eldm monitor` and `eldm emulate --serve` print while they run, and when they end."""

import shutil
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from eldm.cli.printing import log, print_report
from eldm.common.errors import EldmError, InputError
from eldm.inference.report import Status
from eldm.monitoring.loop import MonitorLoop, Settings
from eldm.monitoring.probing import Probing
from eldm.outputs.board import Board
from eldm.outputs.journal import Journal
from eldm.outputs.text import report_text
from eldm.planner.options import PlanOptions

_LINES_KEPT_ABOVE = 8
"""For the latest log lines, and the demo's suggestions."""


def probing(arguments: Namespace) -> Probing:
    """The probing flags."""
    return Probing(
        probes=arguments.probes, timeout_ms=arguments.timeout_ms, period_s=arguments.period_s
    )


def live_settings(arguments: Namespace, options: PlanOptions, state: Path) -> Settings:
    """The monitor's settings, from the flags."""
    if arguments.jsonl == "-" and (arguments.json or getattr(arguments, "csv", False)):
        raise InputError("--jsonl - needs standard output to itself")
    return Settings(
        state=state,
        planning=options,
        probing=probing(arguments),
        threshold_ms=arguments.threshold_ms,
        read_only=getattr(arguments, "read_only", False),
    )


def run_monitor(
    arguments: Namespace, loop: MonitorLoop, board: Board, after_round: Callable[[], None]
) -> None:
    """Run until Ctrl-C, or the last round."""
    screen, interrupted = _Screen(arguments), False
    try:
        with loop.running():
            while arguments.rounds is None or board.totals["rounds"] < arguments.rounds:
                loop.round(lambda: screen.show_changes(board))
                after_round()
                screen.show(board)
    except KeyboardInterrupt:
        interrupted = True
    finally:
        log.filters.clear()
    if arguments.jsonl != "-" and not screen.live:
        print_report(board.document(), arguments)
    if board.snapshot.stale and not interrupted:
        raise EldmError(
            f"nothing was measured: {next(iter(board.snapshot.problems), 'no samples')}"
        )


class _Screen:
    """After each round and each change: a JSON line, and on a terminal a table redrawn in place."""

    def __init__(self, arguments: Namespace) -> None:
        self._journal = Journal(arguments.jsonl) if arguments.jsonl else None
        machine_readable = arguments.json or getattr(arguments, "csv", False)
        self.live = sys.stdout.isatty() and not machine_readable and arguments.jsonl != "-"
        self._counts_lines = arguments.rounds is not None
        self._alarms: set[tuple[str, int, str]] = set()
        self._drawn = 0
        self._statuses: dict[tuple[str, str, int], str] = {}
        if self.live:
            log.addFilter(self._erase)  # so that log lines scroll away above the table

    def _erase(self, _record: object = None) -> bool:
        drawn, self._drawn = self._drawn, 0
        print(f"\x1b[{drawn}F\x1b[J" if drawn else "", end="", flush=True)
        return True

    def show_changes(self, board: Board) -> None:
        if _alarms(board) != self._alarms:
            self.show(board, journal=not self._counts_lines)

    def show(self, board: Board, *, journal: bool = True) -> None:
        self._alarms, document = _alarms(board), board.document()
        if self._journal and journal:
            self._journal.add(document)
        if self.live:
            columns, rows = shutil.get_terminal_size()
            others = report_text(document, columns - 1, 0).count("\n") + 2
            most = max(rows - others - _LINES_KEPT_ABOVE, 4)
            lines = report_text(document, columns - 1, most).splitlines()[: rows - 1]
            self._erase()
            print("\n".join(line[: columns - 1] for line in lines), flush=True)
            self._drawn = len(lines)
            return
        statuses = {(x["from"], x["to"], x["from_port"]): x["status"] for x in document["links"]}
        for key, status in statuses.items():
            if status != self._statuses.get(key, "ok") and not document["stale"]:
                log.info("%s > %s is %s", key[0], key[1], status)
        self._statuses = self._statuses if document["stale"] else statuses


def _alarms(board: Board) -> set[tuple[str, int, str]]:
    links, quiet = board.snapshot.report.links, (Status.OK, Status.UNIDENTIFIED)
    return {(x.source, x.source_port, x.status) for x in links if x.status not in quiet}
