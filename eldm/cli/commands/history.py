"""`eldm incidents`, `history`, `path` and `maintenance`, which need no running service."""

from argparse import Namespace
from collections.abc import Callable, Sequence

from eldm.cli.arguments import split_list, state_path
from eldm.cli.printing import print_json
from eldm.common.errors import EldmError, InputError, counted, located
from eldm.history.database import history_path, is_database
from eldm.history.queries import History
from eldm.history.record import Document
from eldm.outputs import answers
from eldm.outputs.tables import Block
from eldm.outputs.terminal import show

_ROWS = 60
"""The most rows that `eldm history` prints for people, unless --step asks for more."""


def _open(arguments: Namespace) -> History:
    if not arguments.state and is_database(arguments.network):
        return History(arguments.network)
    if not (path := history_path(state_path(arguments))).exists():
        advice = "" if arguments.state else "; if `eldm monitor` was given --state, pass that too"
        raise InputError(f"there is no history at {path}{advice}")
    return History(path)


def _print(
    arguments: Namespace, document: Document, blocks: Callable[[Document], Sequence[Block]]
) -> None:
    if arguments.json:
        print_json(document)
    else:
        show(*blocks(document))


def incidents(arguments: Namespace) -> None:
    """List the incidents of the network, of a switch or of a link."""
    found = _open(arguments).incidents(
        arguments.source,
        arguments.target,
        since=arguments.since,
        until=arguments.until,
        only_open=arguments.open,
        limit=arguments.limit,
    )
    _print(arguments, found, answers.incident_blocks)


def history(arguments: Namespace) -> None:
    """Show one direction's figures over a period."""
    given = {name: x for name in ("since", "until", "step") if (x := getattr(arguments, name))}
    given |= {} if arguments.json else {"max_points": _ROWS}
    found = _open(arguments).link(arguments.source, arguments.target, **given)
    _print(arguments, found, answers.link_blocks)


def path(arguments: Namespace) -> None:
    """Show a path's figures, and fail unless any limits on them held."""
    names = ("at", "since", "until", "max_round_trip_ms", "max_loss", "min_share")
    given = {name: x for name in names if (x := getattr(arguments, name)) is not None}
    if "min_share" in given and not {"max_round_trip_ms", "max_loss"} & given.keys():
        raise InputError("--min-share needs --max-round-trip-ms or --max-loss")
    record = _open(arguments)
    with located("--via"):
        known = record.switches() if arguments.via else []
        via = [name for text in arguments.via for name in split_list(text, known.__contains__)]
    found = record.path(arguments.source, arguments.target, via=via, **given)
    _print(arguments, found, answers.path_blocks)
    if (limits := found["limits"]) and limits["verdict"] == "broken":
        raise EldmError("the limits were broken")
    if limits and limits["verdict"] == "unknown":
        raise EldmError(f"it is not known whether the limits held: {limits['reason']}")


def maintenance(arguments: Namespace) -> None:
    """Start or end the maintenance of a switch or a link, or list the windows."""
    record, place = _open(arguments), (arguments.source, arguments.target)
    if bool(arguments.source) != bool(arguments.duration or arguments.end):
        raise InputError(
            "name a switch or a link, with --for DURATION or --end; or neither, to list"
        )
    if (arguments.start or arguments.reason) and not arguments.duration:
        raise InputError("--start and --reason need --for")
    if arguments.duration:
        timing = {"duration": arguments.duration, "start": arguments.start or "now"}
        windows = [record.start_maintenance(*place, **timing, reason=arguments.reason)]
        heading = "It raises no alert, and is still measured:"
    elif arguments.end:
        windows = record.end_maintenance(*place)
        heading = f"Ended {counted(len(windows), 'maintenance window')}."
        if not windows and record.maintenance()["maintenance"]:
            heading += " There are others; name one's switch or link as it is listed."
    else:
        windows = record.maintenance()["maintenance"]
        heading = f"{counted(len(windows), 'maintenance window')}, now or to come."
    lines = [heading, *(f"  {answers.window_text(window)}" for window in windows)]
    _print(arguments, {"maintenance": windows}, lambda _: lines)
