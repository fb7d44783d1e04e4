"""Defines the subcommands that start a lab or act on one. It imports nothing slow."""

import argparse
from pathlib import Path

from eldm.cli import flags
from eldm.cli.flags import AddCommand, number, whole


def add_lab_commands(command: AddCommand) -> None:
    """Add `emulate`, the commands for a running lab, and `evaluate`."""
    parser = command("emulate", "emulate", "measure a network in a Mininet lab", "abilene")
    flags.add_topology(parser)
    flags.add_switch(parser, routers=True)
    flags.add_json(parser, csv=True)
    add = parser.add_argument
    add("--keep", action="store_true", help="after the report, stay up until Ctrl-C")
    add("--bare", action="store_true", help="only start switches and agents, for `eldm install`")
    add(
        "--save",
        metavar="FOLDER",
        type=Path,
        help="save the plan and the samples; with --bare, the network file",
    )
    add("--hosts", metavar="LIST", help="switches that get a host though they have no monitor")
    add(
        "--traffic",
        nargs=3,
        metavar=("FROM", "TO", "MBPS"),
        action="append",
        default=[],
        help="once the baseline is taken, run iperf between these hosts or switches: UDP at that "
        "rate, or TCP if MBPS is 'tcp'",
    )
    flags.add_pipeline(parser)
    add(
        "--bmv2-flags",
        metavar="FLAGS",
        default="",
        help="more for BMv2's command line, as '--log-file s{id} -- --priority-queues 2'",
    )
    flags.add_clocks(parser)
    flags.add_probing(
        parser, "rounds to pool into the report (default 1); with --serve, stop after this many"
    )
    flags.add_live(parser, serve=None)
    flags.add_plan(parser)
    flags.add_planning(parser)
    flags.add_solving(parser)

    parser = command(
        "inject", "lab", "impair one direction of a link in the lab", "Denver Seattle --delay-ms 10"
    )
    flags.add_link(parser)
    add = parser.add_argument
    add("--delay-ms", metavar="D", type=number(0, 60_000), help="add this to the configured delay")
    add(
        "--bursts",
        metavar="MS",
        type=number(1, 50),
        nargs="?",
        const=43.0,
        help="every 100 to 300 ms, send a burst that queues for this long (default 43)",
    )
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--loss", metavar="P", type=number(0, 1), help="lose this share, as 0.05")
    group.add_argument("--down", action="store_true", help="lose everything")
    add("--clear", action="store_true", help="undo all earlier injections on it")
    add("--both", action="store_true", help="do the same to the reverse direction")
    flags.add_lab(parser)

    parser = command("shell", "shell", "open p4runtime-shell on a switch", "Denver")
    add = parser.add_argument
    add("switch", metavar="SWITCH")
    add("--primary", action="store_true", help="take over from the controller, in order to write")
    add("--network", metavar="NETWORK", type=Path, help="a real network's file, in place of a lab")
    flags.add_lab(parser)
    flags.add_tls(parser)

    example = "'Kansas City' ping -Q 8 198.18.0.1"
    parser = command("exec", "lab:execute", "run a command on a host in the lab", example)
    flags.add_lab(parser)
    parser.add_argument("host", metavar="HOST", help="a host's name, or the switch that it is on")
    parser.add_argument("argv", metavar="COMMAND", nargs=argparse.REMAINDER)

    parser = command(
        "capture", "packets", "save a link's packets in the lab as pcap", "s1 s2 -o link.pcap"
    )
    add = parser.add_argument
    add("source", metavar="FROM", help="the switch at whose port to capture, or a host")
    add("target", metavar="TO", nargs="?", help="its neighbour; leave it out for a host's link")
    add("-o", "--output", metavar="PCAP", type=Path, required=True, help="- is standard output")
    add("--seconds", metavar="S", type=number(0.001), help="stop after this long (default: Ctrl-C)")
    add("--count", metavar="N", type=whole(1), help="stop after this many frames")
    flags.add_lab(parser)

    parser = command("trace", "packets", "follow one flow through the switches' tables", "f5")
    add = parser.add_argument
    add(
        "flow",
        metavar="FLOW",
        nargs="?",
        help="its id, or its path as s1>s2>s1; without, list them",
    )
    add(
        "--probes", metavar="N", type=whole(0, 1000), default=5, help="how many to send (default 5)"
    )
    add("--network", metavar="NETWORK", type=Path, help="a real network's file, in place of a lab")
    add("--state", metavar="FILE", type=Path, help="that network's state, if it is not beside it")
    flags.add_lab(parser)
    flags.add_json(parser)
    flags.add_tls(parser)

    parser = command(
        "evaluate",
        "evaluate",
        "compare with the paper's method, and draw charts",
        "--quick -o results",
    )
    add = parser.add_argument
    add(
        "-o",
        "--output",
        metavar="FOLDER",
        type=Path,
        default=Path("evaluation"),
        help="for the charts and their data (default ./evaluation)",
    )
    add("topologies", metavar="TOPOLOGY", nargs="*", help="in place of the paper's two networks")
    add("--monitors", metavar="LIST", help="use the first 1, 2, ... of these (default: random)")
    add(
        "--max-length",
        metavar="L",
        type=whole(2, 254),
        default=11,
        help="of ToS flows (default 11)",
    )
    add(
        "--format",
        choices=("pdf", "svg", "png"),
        action="append",
        help="of the figures; it can repeat (default pdf)",
    )
    add("--quick", action="store_true", help="1 and 3 monitors only, and fewer rounds")
    add("--no-lab", action="store_true", help="simulate the lab's experiments too")
    add("--seed", type=whole(0), default=0, help="for the simulations and PSO (default 0)")
    flags.add_switch(parser)
