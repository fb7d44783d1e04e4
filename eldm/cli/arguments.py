"""Converts parsed command-line flags to the values that the rest of ELDM takes."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eldm.common.errors import InputError, located, quoted
from eldm.common.values import as_integer, as_mapping, as_name, as_number
from eldm.planner.options import PlanOptions, Steering
from eldm.topologies.model import Graph, Topology

if TYPE_CHECKING:
    from eldm.common.rpc import Tls
    from eldm.inference.solver import Solver
    from eldm.planner.model import Plan


def split_list(text: str, known: Callable[[str], bool]) -> list[str]:
    """Split a comma-separated list whose `known` items may hold commas, like 'Washington, DC'."""
    pieces, items = text.split(","), []
    while pieces:
        joined = (",".join(pieces[:count]).strip() for count in range(1, 6))
        count = max((n for n, item in enumerate(joined, 1) if known(item)), default=1)
        items.append(as_name(",".join(pieces[:count]), "an item of the list"))
        del pieces[:count]
    return items


def switch_list(text: str | None, graph: Graph, flag: str) -> tuple[str, ...]:
    """Parse a flag's comma-separated list of switches, and return their names."""
    if text is None:
        return ()
    with located(flag):
        return tuple(graph.names[graph.find(x)] for x in split_list(text, graph.index.__contains__))


def _link_list(text: str | None, graph: Graph) -> tuple[tuple[str, str], ...]:
    """Parse --targets, whose items are like s1-s2 or s1:eth3>s2, into pairs of names."""

    def ends(item: str) -> tuple[str, str] | None:
        cuts = (
            (item[:at].strip(), item[at + 1 :].strip()) for at, c in enumerate(item) if c in "->"
        )
        known = (x for x in cuts if all(graph.split_port(end)[0] in graph.index for end in x))
        return next(known, None)

    links = []
    with located("--targets"):
        for item in split_list(text, lambda item: bool(ends(item))) if text is not None else ():
            if not (pair := ends(item)):
                raise InputError(
                    f"{quoted(item)} is not two of the network's switches, as in s1-s2"
                )
            links.append(pair)
    return tuple(links)


def name_list(text: str | None, flag: str) -> tuple[str, ...]:
    """Parse a flag's comma-separated list, and return its distinct items."""
    with located(flag):
        return tuple(dict.fromkeys(split_list(text, lambda _: False))) if text is not None else ()


def plan_options(arguments: Namespace, network: Topology) -> PlanOptions:
    """Convert the planning flags to options. Routers imply a method that their links allow."""
    graph = network.graph
    given = {field.name: getattr(arguments, field.name, None) for field in fields(PlanOptions)}
    given["monitors"] = switch_list(given["monitors"], graph, "--monitors")
    given["candidates"] = switch_list(given["candidates"], graph, "--candidates")
    given["targets"] = _link_list(given["targets"], graph)
    if (tags := arguments.tos) is not None:
        given["tos"] = tuple(as_integer(tag, "--tos", 0, 255) for tag in tags.split(","))
    if network.is_of_routers:
        from eldm.planner.planning import default_steering

        steering = Steering(given["steering"] or default_steering(network))
        if not steering.method.on_routers or given["sids"]:
            flag = "--sids" if given["sids"] else f"--steering {steering.value}"
            raise InputError(
                f"{flag} applies to P4 switches; routers go by their links' SIDs or labels"
            )
        given["steering"] = steering.value
    chosen: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    options = PlanOptions(**chosen)
    options.method.adapt(network)  # which refuses a network that it cannot steer through
    return options


def given_plan(arguments: Namespace, fit: "Callable[[Plan], Plan]") -> "Plan | None":
    """Load the plan of --plan, if that is given, and return what `fit` makes of it."""
    from eldm.planner.planfile import load_plan

    if arguments.plan is None:
        return None
    for field in fields(PlanOptions):
        if (value := getattr(arguments, field.name, None)) is not None and value is not False:
            flag = f"--{field.name.replace('_', '-')}"
            raise InputError(f"--plan and {flag} do not go together; give {flag} to `eldm plan`")
    plan = load_plan(arguments.plan)
    with located(arguments.plan):
        return fit(plan)


def make_solver(arguments: Namespace, network: "Plan | Topology") -> "Solver":
    """Create the solver that --solver, --swarm and the thresholds ask for."""
    from eldm.inference.pso import SwarmOptions
    from eldm.inference.solver import Solver

    settings: dict[str, Any] = {}
    if arguments.swarm:
        if arguments.solver != "pso":
            raise InputError("--swarm applies to --solver pso")
        kinds = {field.name: field.type for field in fields(SwarmOptions)}
        given = dict(item.partition("=")[::2] for item in arguments.swarm.split(","))
        for name, text in as_mapping(given, "--swarm", kinds).items():
            settings[name] = (as_integer if kinds[name] is int else as_number)(text, name)
    swarm = SwarmOptions(**settings)
    return Solver(
        network,
        method=arguments.solver,
        threshold_ms=arguments.threshold_ms,
        loss_threshold=arguments.loss_threshold,
        swarm=swarm,
    )


def state_path(arguments: Namespace) -> Path:
    """Return the path of the state file, which keeps the network's plan and baseline."""
    network: Path = arguments.network
    return arguments.state or network.parent / f"{network.stem}.state.json"


def tls_files(arguments: Namespace) -> "Tls | None":
    """Return the files that the TLS flags name, or None if none was given."""
    from eldm.common.rpc import Tls

    paths: list[Any] = [getattr(arguments, f"tls_{name}", None) for name in ("ca", "cert", "key")]
    if any(paths) and not all(paths):
        raise InputError("mutual TLS needs all of --tls-ca, --tls-cert and --tls-key")
    return Tls(*paths) if all(paths) else None
