"""Defines the subcommands and their arguments. It imports nothing slow, to keep --help quick."""

import argparse
from pathlib import Path
from typing import NoReturn

import eldm.p4src
from eldm import __version__
from eldm.cli import flags
from eldm.cli.flags import AddCommand, Parser, number, whole
from eldm.cli.history_parser import add_history_commands
from eldm.cli.lab_parser import add_lab_commands
from eldm.planner.options import DEFAULT_HELPERS, DEFAULT_SIDS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"eldm: {message}; see `{self.prog} --help`\n")


class _PrintIncludeFolder(argparse.Action):
    def __call__(self, parser: Parser, *_: object) -> NoReturn:
        print(Path(eldm.p4src.__file__).resolve().parent)
        parser.exit()


def build_parser() -> Parser:
    """Build the argument parser of the `eldm` command."""
    parser = _Parser(
        prog="eldm",
        description="Measures every link's delay in a network, with no synchronised clocks.",
        epilog="Start with `eldm emulate abilene`. Each command has its own --help.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"eldm {__version__}")
    parser.add_argument(
        "--p4-include", action=_PrintIncludeFolder, nargs=0, help="print the folder for p4c's -I"
    )
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, run: str, summary: str, example: str) -> Parser:
        """Add a subcommand. `run` is MODULE:FUNCTION in commands/. FUNCTION defaults to `name`."""
        subparser = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"Example: eldm {name} {example}",
            allow_abbrev=False,
        )
        subparser.set_defaults(run=run)
        return subparser

    _offline_commands(command)
    add_lab_commands(command)
    _network_commands(command)
    add_history_commands(command)
    return parser


def _offline_commands(command: AddCommand) -> None:
    parser = command("topologies", "offline", "list the named networks", "sndlib")
    parser.add_argument("filter", metavar="TEXT", nargs="?", help="list only the names with this")
    flags.add_json(parser)

    parser = command(
        "plan", "offline", "choose the flows that measure a network", "rediris --place 2"
    )
    flags.add_topology(parser)
    parser.add_argument("-o", "--output", metavar="PLAN", type=Path, help="save the plan as JSON")
    parser.add_argument(
        "--previous", metavar="PLAN", type=Path, help="keep this plan's ids and tags where possible"
    )
    parser.add_argument(
        "--routes", metavar="FILE", type=Path, help="use these loops, one a line, as s1>s2>s1"
    )
    parser.add_argument("--matrix", metavar="CSV", type=Path, help="save the routing matrix")
    flags.add_json(parser)
    flags.add_planning(parser)

    parser = command(
        "solve", "offline", "infer each link's delay from samples", "plan.json samples.csv"
    )
    parser.add_argument(
        "network", metavar="PLAN|TOPOLOGY", help="a topology needs samples by `path`"
    )
    parser.add_argument("samples", metavar="SAMPLES", help="CSV with rtt_ms, and flow or path")
    parser.add_argument("--baseline", metavar="SAMPLES", help="samples from a quiet time")
    flags.add_json(parser, csv=True)
    flags.add_solving(parser)

    example = "germany50 --place 3 --congest Berlin Leipzig 10"
    summary = "plan and solve over a model of noise, queues and loss"
    parser = command("simulate", "simulate", summary, example)
    flags.add_topology(parser)
    flags.add_json(parser, csv=True)
    parser.add_argument("--save", metavar="FOLDER", type=Path, help="save the plan and the samples")
    add = parser.add_argument_group("the model (faults are on one direction, and can repeat)")
    add.add_argument("--seed", type=whole(0), default=0, help="random seed (default 0)")
    add.add_argument("--noise-ms", metavar="MS", type=number(0), default=0.1, help="(default 0.1)")
    add.add_argument(
        "--spikes", metavar="P", type=number(0, 1), default=0.0, help="share of probes 50 ms late"
    )
    for flag, value, text in (
        ("--congest", "MS", "add a standing delay"),
        ("--queue", "MS", "add a random wait with this mean"),
        ("--bursts", "MS", "every 100 to 300 ms, fill a queue to this depth"),
        ("--loss", "P", "lose this share of probes; 1 cuts the link"),
    ):
        names = ("FROM", "TO", value)
        add.add_argument(flag, nargs=3, metavar=names, action="append", default=[], help=text)
    flags.add_clocks(parser)
    flags.add_probing(parser, "rounds to pool into the report (default 1)", real=False)
    flags.add_plan(parser)
    flags.add_planning(parser)
    flags.add_solving(parser)


def _network_commands(command: AddCommand) -> None:
    parser = command(
        "doctor", "doctor", "check this machine for the lab, or a real network", "network.yaml"
    )
    flags.add_network(parser, optional=True)
    flags.add_igp(parser)
    flags.add_json(parser)
    flags.add_pipeline(parser)
    flags.add_sharing(parser)
    flags.add_planning(parser, real=True)

    parser = command(
        "discover",
        "discover",
        "write a network file: by LLDP on P4 switches, where it loads our program if they have "
        "none, from the routers' IGP, or from their saved addresses",
        "network.yaml",
    )
    flags.add_network(parser, optional=True)
    flags.add_igp(parser)
    add = parser.add_argument_group(
        "routers",
        "In place of NETWORK, give each one's `ip -json address` as NAME.json, or their folder. "
        "Or give FRR's saved `show isis mpls-te database json`, or OSPF's.",
    ).add_argument
    add("more", metavar="FILE", type=Path, nargs="*", help="the other such files")
    add("--monitors", metavar="LIST", help="the NAMEs that are monitors' hosts, and not routers")
    add("--agents", metavar="LIST", help="each monitor's agent (default: its port 9811)")
    flags.add_loading(parser)
    flags.add_sharing(parser)
    parser.add_argument(
        "-o", "--output", metavar="FILE", type=Path, help="save as a network file, or update one"
    )
    flags.add_json(parser)

    parser = command(
        "install", "network", "put a plan's entries on the switches", "network.yaml --dry-run"
    )
    flags.add_network(parser)
    flags.add_loading(parser)
    flags.add_sharing(parser)
    parser.add_argument("--plan", metavar="PLAN", type=Path, help="instead of making a plan")
    parser.add_argument("--dry-run", action="store_true", help="list the writes, and make none")
    flags.add_json(parser)
    flags.add_planning(parser, real=True)

    parser = command(
        "status", "network", "compare installed entries with wanted ones", "network.yaml"
    )
    flags.add_network(parser)
    flags.add_tls(parser)
    parser.add_argument("--plan", metavar="PLAN", type=Path, help="in place of the stored plan")
    parser.add_argument("--entries", action="store_true", help="list each entry, with its counter")
    flags.add_json(parser)

    parser = command("remove", "network", "delete ELDM's entries", "network.yaml")
    flags.add_network(parser)
    flags.add_sharing(parser)
    flags.add_json(parser)

    parser = command("monitor", "monitor", "keep a real network measured", "network.yaml")
    flags.add_network(parser)
    flags.add_igp(parser, repeated=True)
    flags.add_loading(parser)
    flags.add_sharing(parser, read_only=True)
    parser.add_argument(
        "--relearn", action="store_true", help="forget the stored baseline, and discovered links"
    )
    flags.add_json(parser)
    flags.add_probing(parser, "stop after this many rounds")
    flags.add_live(parser, serve="127.0.0.1:9810")
    parser.add_argument(
        "--save", metavar="FOLDER", type=Path, help="save every sample, and the plans"
    )
    flags.add_plan(parser)
    flags.add_planning(parser, real=True)
    flags.add_solving(parser, swarm=False)

    parser = command("relearn", "monitor", "learn one link's baseline again", "network.yaml s1 s2")
    flags.add_network(parser)
    flags.add_link(parser)

    parser = command("agent", "agent", "run the agent on a monitor host", "--interface eth1")
    add = parser.add_argument
    add("--interface", required=True, help="the interface that faces the switch")
    add(
        "--listen",
        metavar="ADDRESS",
        default=f"127.0.0.1:{flags.AGENT_PORT}",
        help="HOST:PORT or unix:PATH (default %(default)s)",
    )
    add(
        "--allow",
        metavar="LIST",
        default=f"{DEFAULT_HELPERS},{DEFAULT_SIDS}",
        help="the prefixes that it may probe (default %(default)s)",
    )
    add(
        "--allow-labels",
        metavar="LOW-HIGH",
        help="the MPLS labels that it may send, as one range or a list of them (default none)",
    )
    add(
        "--max-rate",
        metavar="N",
        type=number(0.01, 1_000_000),
        default=1000.0,
        help="the most probes a second (default 1000)",
    )
    add("--insecure", action="store_true", help="listen beyond loopback even without TLS")
    flags.add_tls(parser)
