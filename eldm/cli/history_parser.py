"""Defines the subcommands that use the history database, and their arguments."""

from pathlib import Path

from eldm.cli import flags
from eldm.cli.flags import AddCommand, Parser, number, whole

_TIMES = (
    "A TIME is as in 2h, 'yesterday 23:00', 03:15 or '2026-03-01 14:00 UTC'. "
    "It is local unless it has a zone."
)


def add_history_commands(command: AddCommand) -> None:
    """Add `incidents`, `history`, `path` and `maintenance`."""
    summary = "list what has gone wrong, and what still is"
    parser = command("incidents", "history", summary, "network.yaml --since 'yesterday 18:00'")
    _add_database(parser)
    _add_switch_or_link(parser)
    add = parser.add_argument
    add("--open", action="store_true", help="only those that have not ended")
    add("--limit", metavar="N", type=whole(1), default=1000, help="the most to list (default 1000)")
    _add_period(parser, "all that is kept")

    summary = "show one direction's figures over time"
    parser = command("history", "history", summary, "network.yaml s1 s2 --since 6h")
    _add_database(parser)
    flags.add_link(parser)
    parser.add_argument("--step", metavar="DURATION", help="the time that each row covers, as 5m")
    _add_period(parser, "an hour before its end")

    summary = "give a path's delay and loss, now or in the past, and check limits on them"
    example = "network.yaml s1 s9 --since 30d --max-round-trip-ms 40 --min-share 0.999"
    parser = command("path", "history", summary, example)
    _add_database(parser)
    add = parser.add_argument
    add("source", metavar="FROM", help="a switch")
    add("target", metavar="TO", help="any other switch")
    add(
        "--via",
        metavar="LIST",
        action="append",
        default=[],
        help="switches to pass (default: the quickest route)",
    )
    add("--at", metavar="TIME", help="a past time (default: now)")
    _add_period(parser, "no period")
    add = parser.add_argument_group("limits (the exit status is 1 unless they held)").add_argument
    add("--max-round-trip-ms", metavar="MS", type=number(0), help="there and back")
    add("--max-loss", metavar="SHARE", type=number(0, 1), help="there and back, as 0.01")
    text = "of the measured time, for which they must have held (default 1)"
    add("--min-share", metavar="SHARE", type=number(0, 1), help=text)

    summary = "keep a link or a switch from raising alerts for a time, or list such windows"
    parser = command("maintenance", "history", summary, "network.yaml s1 s2 --for 2h")
    _add_database(parser)
    _add_switch_or_link(parser)
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--for", dest="duration", metavar="DURATION", help="how long, as 30m or 2h")
    group.add_argument("--end", action="store_true", help="end its windows, and cancel later ones")
    parser.add_argument("--start", metavar="TIME", help="as 22:00 or 'Saturday 2am' (default: now)")
    parser.add_argument("--reason", metavar="TEXT", help="shown with the window")


def _add_database(parser: Parser) -> None:
    add = parser.add_argument
    add(
        "network",
        metavar="NETWORK",
        type=Path,
        help="the file that `eldm monitor` was given, or its history",
    )
    add("--state", metavar="FILE", type=Path, help="the --state that it was given, if any")
    flags.add_json(parser)


def _add_switch_or_link(parser: Parser) -> None:
    add = parser.add_argument
    add("source", metavar="SWITCH", nargs="?", help="a switch, with its links")
    add("target", metavar="NEIGHBOUR", nargs="?", help="only the link to this switch")


def _add_period(parser: Parser, default: str) -> None:
    add = parser.add_argument_group("period", _TIMES).add_argument
    add("--since", metavar="TIME", help=f"its start (default: {default})")
    add("--until", metavar="TIME", help="its end (default: now)")
