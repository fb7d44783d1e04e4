"""Groups of flags that several commands share."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from eldm.common.errors import InputError
from eldm.common.values import MAX_MS, as_integer, as_name, as_number
from eldm.history import DEFAULT_LIMIT_MB
from eldm.inference.settings import (
    DEFAULT_ACCEPT_SHIFT_S,
    DEFAULT_LOSS_THRESHOLD,
    DEFAULT_THRESHOLD_MS,
    MIN_LOSS_THRESHOLD,
    MIN_THRESHOLD_MS,
)
from eldm.planner.options import (
    ALGORITHMS,
    DEFAULT_HELPERS,
    DEFAULT_MTU,
    DEFAULT_SIDS,
    SMALLEST_PROBE_BYTES,
    STEERINGS,
    STOPPING_RULES,
)

AGENT_PORT = 9811
DEFAULT_IGP_EVERY_S = 5.0

Parser = argparse.ArgumentParser
AddCommand = Callable[[str, str, str, str], Parser]
"""Adds a subcommand, given its name, the code that runs it, a summary and an example."""
_T = TypeVar("_T")


def _checked(check: Callable[[str], _T]) -> Callable[[str], _T]:
    """Turn a check that raises `InputError` into an argparse type."""

    def convert(text: str) -> _T:
        try:
            return check(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def whole(low: int, high: int = 10**9) -> Callable[[str], int]:
    """Return an argparse type for a whole number within these limits."""
    return _checked(lambda text: as_integer(text, "it", low, high))


def number(low: float, high: float = MAX_MS) -> Callable[[str], float]:
    """Return an argparse type for a finite number within these limits."""
    return _checked(lambda text: as_number(text, "it", low, high))


def add_topology(parser: Parser) -> None:
    """Add the TOPOLOGY argument."""
    parser.add_argument(
        "topology",
        metavar="TOPOLOGY",
        help="a CSV, GML, GraphML, DOT, JSON or YAML file, or a name from `eldm topologies`",
    )


def add_link(parser: Parser) -> None:
    """Add the FROM and TO arguments, which name a link."""
    add = parser.add_argument
    add(
        "source",
        metavar="FROM",
        help="a switch; add :PORT or :INTERFACE to pick among parallel links",
    )
    add("target", metavar="TO", help="its neighbour")


def add_json(parser: Parser, *, csv: bool = False) -> None:
    """Add the flags that choose the output format."""
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--json", action="store_true", help="print one JSON document")
    if csv:
        group.add_argument("--csv", action="store_true", help="print the links as CSV")


def add_planning(parser: Parser, *, real: bool = False) -> None:
    """Add the planner's flags. `real` is for a real network, whose monitors cannot be placed."""
    group = parser.add_argument_group("planning")
    add = group.add_argument
    add("--monitors", metavar="LIST", help="the switches that have a monitor, such as s1,s9")
    if not real:
        add(
            "--place",
            metavar="K",
            type=_checked(
                lambda k: k if k == "fewest" else as_integer(k, "K, if not 'fewest',", 1)
            ),
            help="choose K monitors for the shortest loops; or 'fewest', with --max-length",
        )
        add("--candidates", metavar="LIST", help="the switches that may get a monitor")
    add(
        "--steering",
        choices=STEERINGS,
        help="by rules for each ToS (the default on P4 switches), by SRv6, or by MPLS labels",
    )
    add("--algorithm", choices=ALGORITHMS, help="the optimal basis (default), or the paper's")
    add("--max-length", metavar="L", type=int, help="the most hops in a flow's round trip")
    add("--targets", metavar="LIST", help="measure only these links, such as s1-s2,s4:eth3-s5")
    add("--min-flows", metavar="X", type=int, help="distinct flows on each direction (default 1)")
    add("--max-share", metavar="S", type=float, help="probes' share of a link at most, as 0.001")
    add("--table-size", metavar="N", type=int, help="the most rules on one switch")
    add("--host-to-host", action="store_true", help="also use flows between monitors")
    add("--stop", choices=STOPPING_RULES, help="which cycles pfs keeps (default rank)")
    add("--time-limit-s", metavar="S", type=float, help="for ilp (default 30)")
    add("--flow-count", metavar="F", type=int, help="for ilp: exactly this many flows")
    add(
        "--gap-ms",
        metavar="MS",
        type=float,
        help="between a monitor's probes (default 2.5, or more in a lab)",
    )
    tags = "0: one class, best effort" if real else "4,8,...,252"
    add(
        "--tos",
        metavar="LIST",
        help=f"the ToS values that tell flows apart (default {tags}); one value for one class",
    )
    add(
        "--probe-bytes",
        metavar="N",
        type=int,
        help=f"of each IPv4 packet; 1500 finds MTU black holes (default {SMALLEST_PROBE_BYTES})",
    )
    add(
        "--helpers",
        metavar="PREFIX",
        help=f"unused addresses for loops (default {DEFAULT_HELPERS})",
    )
    add(
        "--max-segments",
        metavar="N",
        type=int,
        help="for srv6 and mpls: the longest segment list, or label stack",
    )
    add("--mtu", metavar="N", type=int, help=f"for srv6: the largest probe (default {DEFAULT_MTU})")
    add("--sids", metavar="PREFIX", help=f"for srv6: unused addresses (default {DEFAULT_SIDS})")


def add_plan(parser: Parser) -> None:
    """Add the flag that names a saved plan to measure with."""
    parser.add_argument(
        "--plan", metavar="PLAN", type=Path, help="use this plan, in place of the planning flags"
    )


def add_solving(parser: Parser, *, swarm: bool = True) -> None:
    """Add the solver's flags."""
    add = parser.add_argument_group("solving").add_argument
    add(
        "--threshold-ms",
        metavar="MS",
        type=number(MIN_THRESHOLD_MS),
        default=DEFAULT_THRESHOLD_MS,
        help="the excess from which a link is congested (default 1)",
    )
    add(
        "--loss-threshold",
        metavar="SHARE",
        type=number(MIN_LOSS_THRESHOLD, 1),
        default=DEFAULT_LOSS_THRESHOLD,
        help=f"the share of lost probes from which it is lossy (default {DEFAULT_LOSS_THRESHOLD})",
    )
    if swarm:
        add("--solver", choices=("robust", "pso"), default="robust", help="pso is the paper's")
        add(
            "--swarm",
            metavar="LIST",
            help="settings for pso, such as particles=50,seed=7; the others are generations, "
            "inertia, cognitive, social, patience, mutation and tolerance_ms",
        )


def add_probing(parser: Parser, rounds: str, *, real: bool = True) -> None:
    """Add the flags that say how much to probe. `rounds` is the help text of --rounds."""
    add = parser.add_argument_group("probing").add_argument
    add("--rounds", metavar="N", type=whole(1), help=rounds)
    add(
        "--probes",
        metavar="N",
        type=whole(1, 10_000),
        default=20,
        help="probes for each flow in a round (default 20)",
    )
    if real:
        add(
            "--timeout-ms",
            metavar="MS",
            type=number(1),
            help="until a probe is lost (default: follow each flow's round trip)",
        )


def add_live(parser: Parser, serve: str | None) -> None:
    """Add the flags for the outputs of a running service. `serve` is the default address."""
    add = parser.add_argument_group("live monitoring").add_argument
    default = f" (default {serve})" if serve else ", and keep monitoring"
    add("--serve", metavar="HOST:PORT", default=serve, help=f"serve the page and metrics{default}")
    add("--public-url", metavar="URL", help="where a reverse proxy shows the page, path included")
    add(
        "--link-metrics",
        metavar="NAMES",
        type=lambda text: [name.strip() for name in text.split(",")],
        default=["all"],
        help="the eldm_link_ gauges to export, as in status,excess_seconds, or none (default all)",
    )
    add(
        "--jsonl",
        metavar="FILE",
        help="append a report for each round and each change; - is standard output",
    )
    add(
        "--max-ioam-rate",
        metavar="N",
        type=number(1, 100_000_000),
        default=100_000,
        help="the most IOAM readings of links a second; fewer slow the probes (default 100000)",
    )
    add(
        "--period-s",
        metavar="S",
        type=number(0, 86_400),
        default=1.0,
        help="the least time that a round takes; more slows the probes (default 1)",
    )
    add(
        "--history-mb",
        metavar="MB",
        type=_checked(_history_size),
        default=DEFAULT_LIMIT_MB,
        help="the most space that the history may take; 0 keeps only incidents "
        f"(default {DEFAULT_LIMIT_MB:g})",
    )
    add(
        "--accept-shift-s",
        metavar="S",
        type=number(0, math.inf),
        default=DEFAULT_ACCEPT_SHIFT_S,
        help="how long a step in delay stays flat to become the baseline; 0 for never "
        f"(default {DEFAULT_ACCEPT_SHIFT_S:g})",
    )


def _history_size(text: str) -> float:
    return as_number(text, "it") and as_number(text, "it, unless it is 0,", 1, 1e6)


def add_tls(parser: Parser) -> None:
    """Add the flags for mutual TLS."""
    add = parser.add_argument_group("mutual TLS (all three, or none)").add_argument
    add("--tls-ca", metavar="PEM", type=Path, help="the authority that signs the other side")
    add("--tls-cert", metavar="PEM", type=Path, help="our certificate")
    add("--tls-key", metavar="PEM", type=Path, help="our private key")


def add_network(parser: Parser, *, optional: bool = False) -> None:
    """Add the NETWORK argument and the flag for its state file."""
    parser.add_argument(
        "network",
        metavar="NETWORK",
        type=Path,
        nargs="?" if optional else None,
        help="a YAML file with switch and agent addresses",
    )
    parser.add_argument(
        "--state",
        metavar="FILE",
        type=Path,
        help="where the plan and the baseline are kept (default NETWORK's name + .state.json)",
    )


def add_igp(parser: Parser, *, repeated: bool = False) -> None:
    """Add the flags for taking a network from its IGP. `repeated` is for a running service."""
    add = parser.add_argument_group("routers and links from the IGP").add_argument
    add(
        "--igp-command",
        metavar="CMD",
        help="a shell command that prints FRR's traffic-engineering database, such as "
        "\"vtysh -c 'show isis mpls-te database json'\"; "
        "NETWORK then needs only monitors and agents",
    )
    if repeated:
        add(
            "--igp-every-s",
            metavar="S",
            type=number(0.5, 86_400),
            default=DEFAULT_IGP_EVERY_S,
            help="the time between its runs; a new fault also runs it "
            f"(default {DEFAULT_IGP_EVERY_S:g})",
        )


def _election_id(text: str) -> int:
    parts = [part.strip() for part in text.split(",")]
    bits = 128 // len(parts)
    if len(parts) > 2 or not all(
        p.isdecimal() and len(p) < 40 and int(p) >> bits == 0 for p in parts
    ):
        raise InputError("it must be a number of 128 bits, or HIGH,LOW with 64 bits each")
    if not (election_id := int(parts[-1]) + (int(parts[0]) << 64) * (len(parts) == 2)):
        raise InputError("it must be above 0, which outranks nobody")
    return election_id


def add_sharing(parser: Parser, *, read_only: bool = False) -> None:
    """Add the flags for sharing the switches with another controller, and those for TLS."""
    add = parser.add_argument_group("beside another controller").add_argument
    add(
        "--election-id",
        metavar="ID",
        type=_checked(_election_id),
        help="borrow the primary role with just this id, N or HIGH,LOW (default: what it takes)",
    )
    add(
        "--role",
        metavar="NAME",
        type=_checked(lambda text: as_name(text, "it")),
        help="a P4Runtime role for ELDM alone, on switches that have roles",
    )
    if read_only:
        add("--read-only", action="store_true", help="measure what is installed, and never write")
    add_tls(parser)


def add_loading(parser: Parser) -> None:
    """Add the flags that say which P4 program may be loaded, and on which switches."""
    add_pipeline(parser)
    add = parser.add_argument
    add("--no-load", action="store_true", help="never load a P4 program on any switch")
    add("--yes", action="store_true", help="load on switches that report no program, unasked")
    add(
        "--replace-pipeline",
        action="store_true",
        help="replace any other P4 program, which erases all of the switch's tables",
    )


def add_pipeline(parser: Parser) -> None:
    """Add the flag that names a P4 program to use in place of ELDM's."""
    parser.add_argument(
        "--pipeline",
        metavar="JSON",
        type=Path,
        help="p4c's NAME.json, with its P4Info beside it, in place of ELDM's program",
    )


def add_clocks(parser: Parser) -> None:
    """Add the flag that skews the switches' clocks in a lab or a simulation."""
    parser.add_argument(
        "--clock-ppm",
        metavar="PPM",
        type=number(0, 500),
        default=0.0,
        help="give each switch a clock of its own, drifting up to this far from the others",
    )


def add_lab(parser: Parser) -> None:
    """Add the flag that chooses among running labs."""
    parser.add_argument("--lab", metavar="NAME", help="which lab, if several are running")


def add_switch(parser: Parser, *, routers: bool = False) -> None:
    """Add the flag that chooses the lab's kind of switch."""
    parser.add_argument(
        "--switch",
        choices=("auto", "bmv2", "embedded", *["linux"] * routers),
        default="auto",
        help="auto is BMv2 if simple_switch_grpc is on PATH, and else the embedded switch"
        + "; linux gives routers, steered by srv6 unless --steering is mpls" * routers,
    )
