"""Converts the flags of the commands for a real network to a controller, options and paths."""

import threading
from argparse import Namespace
from dataclasses import replace

from eldm.cli.arguments import plan_options, tls_files
from eldm.cli.printing import load_with_notes, log
from eldm.common.errors import InputError
from eldm.common.progress import ask, can_ask
from eldm.controller.access import Access
from eldm.controller.controller import Controller, SwitchOptions
from eldm.controller.loading import Loading
from eldm.controller.pipeline import SHIPPED, load_pipeline
from eldm.monitoring.backends import backend_class
from eldm.monitoring.backends.p4runtime import P4RuntimeBackend
from eldm.monitoring.igp.command import IgpCommand
from eldm.monitoring.igp.view import advertised_network
from eldm.planner.options import BEST_EFFORT_TOS, PlanOptions, Steering
from eldm.topologies.loading import load_partial
from eldm.topologies.model import Topology
from eldm.topologies.readers.frr.database import Database

_CONFLICTS = (
    ("no_load", "replace_pipeline"),
    ("read_only", "replace_pipeline"),
    ("read_only", "election_id"),
)


class Confirmation:
    """Asks the user, once, before a P4 program is loaded. With --yes or no terminal, it agrees."""

    def __init__(self, arguments: Namespace) -> None:
        self._answer = True if getattr(arguments, "yes", False) or not can_ask() else None

    def __call__(self) -> bool:
        # A running service's worker thread must not wait for an answer.
        if self._answer is None and threading.current_thread() is threading.main_thread():
            self._answer = ask("Load it?")
        return bool(self._answer)


def one_class_options(arguments: Namespace, network: Topology) -> PlanOptions:
    """Convert the planning flags to options, with all probes best effort unless --tos is given.

    Flows between two hosts can be told apart by their ToS alone, so those keep the paper's values.
    """
    options = plan_options(arguments, network)
    if arguments.tos is None and not options.host_to_host:
        return replace(options, tos=BEST_EFFORT_TOS)
    return options


def load_network(arguments: Namespace) -> Topology:
    """Load the network file, and complete it from one run of any --igp-command."""
    if arguments.igp_command is None:
        return load_with_notes(arguments.network)
    return read_igp(arguments).network


def read_igp(arguments: Namespace) -> Database:
    """Run --igp-command once. Return its database, with what any network file adds to the links."""
    listed = load_partial(arguments.network) if arguments.network else Topology("network", (), ())
    database = IgpCommand(arguments.igp_command).read(listed)
    if arguments.network:
        database = replace(database, network=advertised_network(listed, database))
    for note in database.network.notes:
        log.info("note: %s", note)
    return replace(database, network=replace(database.network, notes=()))


def load_p4_network(arguments: Namespace) -> Topology:
    """Load the network file for a command that needs P4Runtime, and refuse a network of routers."""
    network = load_with_notes(arguments.network)
    if backend_class(network) is not P4RuntimeBackend:
        raise InputError(
            f"{arguments.network} is of routers, on which ELDM installs nothing; "
            "use `eldm doctor` or `eldm monitor`"
        )
    return network


def open_controller(arguments: Namespace, network: Topology) -> Controller:
    """Create a controller for the network's P4 switches, not yet connected."""
    return Controller(network.switches, switch_options(arguments, network))


def switch_options(
    arguments: Namespace, network: Topology, confirmation: Confirmation | None = None
) -> SwitchOptions:
    """Read the flags that say how to treat the switches, and refuse those that do not apply."""
    given = {name: value for name, value in vars(arguments).items() if value}
    for name in filter(given.__contains__, backend_class(network).refused_flags):
        raise InputError(f"--{name.replace('_', '-')} applies to P4 switches, not to routers")
    for pair in _CONFLICTS:
        if given.keys() >= set(pair):
            flags = " and ".join(f"--{name.replace('_', '-')}" for name in pair)
            raise InputError(f"{flags} do not go together")
    read_only, confirm = "read_only" in given, confirmation or Confirmation(arguments)
    access = Access(given.get("election_id"), given.get("role", ""), read_only)
    loading = Loading("no_load" in given or read_only, "replace_pipeline" in given, confirm)
    pipeline = load_pipeline(given.get("pipeline", SHIPPED))
    table = Steering(given.get("steering", Steering.TOS)).method.table
    return SwitchOptions(pipeline, tls_files(arguments), access, loading, table)
