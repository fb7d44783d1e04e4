"""From the flags of the commands for a real network to a controller, options and paths."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from eldm.cli.arguments import plan_options, tls_files
from eldm.common.errors import InputError
from eldm.common.progress import ask, can_ask
from eldm.controller.access import Access
from eldm.controller.controller import Controller
from eldm.controller.entries import TABLES
from eldm.controller.loading import Loading
from eldm.controller.pipeline import SHIPPED, Pipeline, load_pipeline
from eldm.planner.options import BEST_EFFORT_TOS, PlanOptions, Steering
from eldm.topologies.model import Topology

_CONFLICTS = (
    ("no_load", "replace_pipeline"),
    ("read_only", "replace_pipeline"),
    ("read_only", "election_id"),
)

_FOR_P4 = ("pipeline", "replace_pipeline", "election_id", "role", "read_only", "clock_ppm")


class Confirmation:
    """Whether a program may be loaded unseen: yes, unless there is a terminal to ask on."""

    def __init__(self, arguments: Namespace) -> None:
        self._answer = True if getattr(arguments, "yes", False) or not can_ask() else None

    def __call__(self) -> bool:
        if self._answer is None:
            self._answer = ask("Load it?")
        return self._answer

    def stop_asking(self) -> None:
        """A running service must not wait for an answer."""
        self._answer = bool(self._answer)


def state_path(arguments: Namespace) -> Path:
    """Where this network's plan and baseline are kept."""
    network: Path = arguments.network
    return arguments.state or network.parent / f"{network.stem}.state.json"


def chosen_pipeline(arguments: Namespace) -> Pipeline:
    """The program for switches that have none."""
    return load_pipeline(getattr(arguments, "pipeline", None) or SHIPPED)


def refuse_p4_flags(arguments: Namespace) -> None:
    """For a network of routers."""
    for name in _FOR_P4:
        if getattr(arguments, name, None):
            raise InputError(f"--{name.replace('_', '-')} applies to P4 switches, not to routers")


def one_class_options(arguments: Namespace, network: Topology) -> PlanOptions:
    """The planning flags, with best effort as the default class.

    Flows between two hosts can be told apart by their ToS alone, so those keep the paper's tags.
    """
    options = plan_options(arguments, network)
    if arguments.tos is None and not options.host_to_host:
        return replace(options, tos=BEST_EFFORT_TOS)
    return options


def open_controller(
    arguments: Namespace, network: Topology, confirmation: Confirmation | None = None
) -> Controller:
    """A controller for the network's switches, not yet connected."""
    given = {name: value for name, value in vars(arguments).items() if value}
    for pair in _CONFLICTS:
        if given.keys() >= set(pair):
            flags = " and ".join(f"--{name.replace('_', '-')}" for name in pair)
            raise InputError(f"{flags} do not go together")
    access = Access(
        election_id=given.get("election_id"),
        role=given.get("role", ""),
        read_only="read_only" in given,
    )
    loading = Loading(
        forbidden="no_load" in given or "read_only" in given,
        replace="replace_pipeline" in given,
        confirm=confirmation or Confirmation(arguments),
    )
    pipeline, tls = chosen_pipeline(arguments), tls_files(arguments)
    table = TABLES[Steering(given.get("steering", Steering.TOS))]
    return Controller(network.switches, pipeline, tls, access=access, loading=loading, table=table)
