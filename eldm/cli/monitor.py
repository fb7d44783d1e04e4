"""`eldm monitor`, and the live outputs that it shares with `eldm emulate --serve`."""

import json
import shutil
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from eldm.agents.manager import DEFAULT_TIMEOUT_MS, Manager
from eldm.cli.arguments import plan_options, tls_files
from eldm.cli.network import open_controller, state_path
from eldm.cli.printing import log, print_report
from eldm.common.errors import EldmError, InputError
from eldm.controller.fleet import Controller
from eldm.monitoring.loop import MonitorLoop, Settings
from eldm.monitoring.state import State, exclusive, load_state, save_state
from eldm.outputs.board import Board
from eldm.outputs.text import report_text
from eldm.planner.options import PlanOptions
from eldm.topologies.loading import load_topology
from eldm.topologies.model import Topology

_LINES_KEPT_ABOVE = 8
"""For the latest log lines, and the demo's suggestions."""


def monitor(arguments: Namespace) -> None:
    """Monitor until stopped. SIGHUP reads the network file again."""
    from eldm.outputs.web import serving

    def load() -> tuple[Topology, Settings, Controller, Manager]:
        network = load_topology(arguments.network)
        if not network.agents or not all(switch.address for switch in network.switches):
            raise InputError(
                f"{arguments.network}: monitoring needs `agents`, and an `address` for each "
                "switch; to try a topology without them, use `eldm emulate --serve`"
            )
        settings = live_settings(arguments, plan_options(arguments, network.graph), state)
        controller = open_controller(arguments, network)
        return network, settings, controller, Manager(network.agents, tls_files(arguments))

    def reloaded() -> bool:
        if not hung_up.is_set():
            return False
        hung_up.clear()
        try:
            waiting.append(load())
        except InputError as error:
            log.warning("not reloaded: %s", error)
            return False
        log.info("reloaded %s", arguments.network)
        return True

    state, hung_up = state_path(arguments), threading.Event()
    waiting = [load()]
    board = Board(waiting[0][0].name)
    signal.signal(signal.SIGHUP, lambda *_: hung_up.set())
    with exclusive(state), serving(board, arguments.serve) as url:
        if arguments.relearn:
            _forget(state)
        log.info("The page is at %s, and the metrics at %smetrics", url, url)
        while waiting:
            network, settings, controller, manager = waiting.pop()
            with controller, manager:
                run_monitor(arguments, network, controller, manager, board, settings, reloaded)
            arguments.replace_pipeline = False


def _forget(state: Path) -> None:
    """Keep the plan, if it can be read, so that no entry is rewritten."""
    try:
        plan = load_state(state).plan
    except InputError:
        plan = None
    save_state(State(plan), state)


def live_settings(arguments: Namespace, options: PlanOptions, state: Path) -> Settings:
    """The monitor's settings, from the flags."""
    if arguments.jsonl == "-" and (arguments.json or getattr(arguments, "csv", False)):
        raise InputError("--jsonl - needs standard output to itself")
    if arguments.jsonl:
        _append(arguments.jsonl, "")
    return Settings(
        state=state,
        planning=options,
        probes=arguments.probes,
        timeout_ms=arguments.timeout_ms or DEFAULT_TIMEOUT_MS,
        threshold_ms=arguments.threshold_ms,
        period_s=arguments.period_s,
    )


def run_monitor(
    arguments: Namespace,
    network: Topology,
    controller: Controller,
    manager: Manager,
    board: Board,
    settings: Settings,
    after_round: Callable[[], bool | None],
) -> None:
    """Run until Ctrl-C, the last round, or `after_round` returns true."""
    loop, screen = MonitorLoop(network, controller, manager, board, settings), _Screen(arguments)
    interrupted = False
    try:
        with loop.running():
            while arguments.rounds is None or board.totals["rounds"] < arguments.rounds:
                loop.round()
                if after_round():
                    return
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
    """After each round: a JSON line, and on a terminal a table redrawn in place."""

    def __init__(self, arguments: Namespace) -> None:
        self._jsonl = arguments.jsonl
        machine_readable = arguments.json or getattr(arguments, "csv", False) or self._jsonl == "-"
        self.live = sys.stdout.isatty() and not machine_readable
        self._drawn = 0
        self._statuses: dict[tuple[str, str, int], str] = {}
        if self.live:
            log.addFilter(self._erase)  # so that log lines scroll away above the table

    def _erase(self, _record: object = None) -> bool:
        drawn, self._drawn = self._drawn, 0
        print(f"\x1b[{drawn}F\x1b[J" if drawn else "", end="", flush=True)
        return True

    def show(self, board: Board) -> None:
        document = board.document()
        if self._jsonl:
            try:
                _append(self._jsonl, json.dumps(document) + "\n")
            except InputError as error:
                log.warning("%s", error)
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


def _append(path: str, text: str) -> None:
    """The file is opened each time, so that it can be rotated."""
    if path == "-":
        print(text, end="", flush=True)
        return
    try:
        with Path(path).open("a", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
