"""`eldm discover`, `install`, `status` and `remove`."""

from argparse import Namespace
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from eldm.agents.manager import Manager
from eldm.cli.arguments import plan_options, tls_files
from eldm.cli.printing import log, print_json, progress
from eldm.common.errors import InputError, counted, quoted
from eldm.common.files import write_atomically
from eldm.controller.entries import describe_probe_entry, plan_entries
from eldm.controller.fleet import Controller, Differences, problems, raise_problems
from eldm.controller.pipeline import SHIPPED, load_pipeline
from eldm.monitoring.loop import plan_for
from eldm.monitoring.state import exclusive, load_state, save_state
from eldm.monitoring.watcher import Watcher, prepare
from eldm.outputs.text import table
from eldm.planner.model import Plan
from eldm.planner.planfile import load_plan
from eldm.topologies.loading import load_topology
from eldm.topologies.model import Topology
from eldm.topologies.readers import native

_STATES = ("correct", "missing", "wrong", "stale", "blocked")


def state_path(arguments: Namespace) -> Path:
    """Where this network's plan and baseline are kept."""
    network: Path = arguments.network
    return arguments.state or network.parent / f"{network.stem}.state.json"


def open_controller(arguments: Namespace, network: Topology) -> Controller:
    """A controller for the network's switches, not yet connected."""
    pipeline = load_pipeline(getattr(arguments, "pipeline", None) or SHIPPED)
    replacing = getattr(arguments, "replace_pipeline", False)
    return Controller(network.switches, pipeline, tls_files(arguments), replace_pipeline=replacing)


def _discovered(arguments: Namespace, network: Topology, controller: Controller) -> Topology:
    with Manager(network.agents, tls_files(arguments)) as manager, progress("discovering"):
        watcher = Watcher(network, controller, manager)
        raise_problems(prepare(controller, watcher))
    if not network.agents:
        log.warning("note: the file has no `agents`, so no monitor can be found")
    for agent, problem in watcher.agent_problems.items():
        log.warning("agent %s: %s", agent, problem)
    for link in watcher.complete({}):
        if link.status == "down":
            log.warning("%s:%d > %s carries no LLDP", link.source, link.source_port, link.target)
    return watcher.usable()


def discover(arguments: Namespace) -> None:
    """Print the network file, completed with the links and monitors that LLDP finds."""
    network = load_topology(arguments.network)
    with open_controller(arguments, network) as controller:
        found = _discovered(arguments, network, controller)
    log.info(
        "Found %s and %s.",
        counted(len(found.links), "link"),
        counted(len(found.monitors), "monitor"),
    )
    if arguments.output:
        write_atomically(arguments.output, native.to_yaml(found))
    if arguments.json:
        print_json(native.to_document(found))
    elif not arguments.output:
        print(native.to_yaml(found), end="")


def _given_plan(path: Path, network: Topology) -> Plan:
    plan = load_plan(path)
    for name in plan.topology.graph.names:
        if name not in network.graph.index:
            raise InputError(f"{path}: the network file has no switch {quoted(name)}")
    return plan


def install(arguments: Namespace) -> None:
    """Install a plan, writing only the difference."""
    network, path = load_topology(arguments.network), state_path(arguments)
    state, options = load_state(path), plan_options(arguments, network.graph)
    located = network.monitors and all(m.address and m.port is not None for m in network.monitors)
    lock = nullcontext() if arguments.dry_run else exclusive(path)
    with lock, open_controller(arguments, network) as controller:
        if arguments.plan:
            plan = _given_plan(arguments.plan, network)
        elif network.links and located:
            if options.host_to_host and not all(monitor.mac for monitor in network.monitors):
                raise InputError("--host-to-host needs each monitor's `mac` in the network file")
            plan = plan_for(network, options, state.plan)
        elif arguments.dry_run:
            raise InputError(
                "a dry run sends nothing, so the file must list the links, and the monitors' "
                "ports and addresses; `eldm discover -o FILE` writes such a file"
            )
        else:
            plan = plan_for(_discovered(arguments, network, controller), options, state.plan)

        with progress("installing"):
            if arguments.dry_run:
                differences = controller.survey(plan_entries(plan))
                raise_problems(problems(differences))
            else:
                differences = controller.install(plan_entries(plan))
                save_state(replace(state, plan=plan), path)
    _print_changes(differences, arguments, dry_run=arguments.dry_run)


def remove(arguments: Namespace) -> None:
    """Delete our entries from every switch that can be reached. The pipeline stays."""
    with open_controller(arguments, load_topology(arguments.network)) as controller:
        failures = controller.connect()
        before = controller.survey({}, switches=controller.clients.keys() - failures.keys())
        holding = {name: found for name, found in before.items() if found.stale}
        failures |= problems(before) | problems(controller.apply({}, holding))
    removed = {name: found for name, found in holding.items() if name not in failures}
    if arguments.json:
        _print_changes(removed, arguments, dry_run=False)
    elif removed or not failures:
        entries = counted(sum(len(found.stale) for found in removed.values()), "rule")
        print(f"Deleted {entries} from {counted(len(removed), 'switch')}.")
    raise_problems(failures)


def _print_changes(differences: Differences, arguments: Namespace, *, dry_run: bool) -> None:
    changes = [
        {"switch": name, "update": kind, "flow": entry.flow, "entry": describe_probe_entry(entry)}
        for name, found in differences.items()
        for kind, entries in (
            ("insert", found.missing),
            ("modify", found.wrong),
            ("delete", found.stale),
        )
        for entry in entries
    ]
    pipelines = [name for name, found in differences.items() if found.needs_pipeline]
    if arguments.json:
        print_json({"dry_run": dry_run, "pipelines": pipelines, "updates": changes})
        return
    if dry_run and changes:
        headers = list(changes[0])
        print(table(headers, [list(change.values()) for change in changes], headers), end="\n\n")
    loads = f"the pipeline to {counted(len(pipelines), 'switch')}, and " if pipelines else ""
    kept = sum(len(found.correct) for found in differences.values())
    verb = "Would write" if dry_run else "Wrote"
    print(f"{verb} {loads}{counted(len(changes), 'update')}; {kept:,} already in place.")


def status(arguments: Namespace) -> None:
    """Compare the switches with the plan. It only reads, so it works beside a running monitor."""
    network = load_topology(arguments.network)
    stored = None if arguments.plan else load_state(state_path(arguments)).plan
    plan = _given_plan(arguments.plan, network) if arguments.plan else stored
    if plan is None:
        log.info("note: no plan is stored in %s, so no entry is wanted", state_path(arguments))
    wanted = plan_entries(plan) if plan else {}
    with open_controller(arguments, network) as controller:
        differences = controller.survey(wanted, counters=True)

    switches: list[dict[str, Any]] = []
    for name, found in differences.items():
        counts = {state: len(getattr(found, state)) for state in _STATES}
        counts |= {"foreign": found.foreign, "packets": sum(e.packets or 0 for e in found.correct)}
        switches.append(
            {
                "switch": name,
                "wanted": len(wanted.get(name, ())),
                **(counts if found.capacity else dict.fromkeys(counts)),
                "problem": found.error or ("it has no pipeline" if found.needs_pipeline else None),
            }
        )
    entries = [
        {
            "switch": name,
            "flow": e.flow,
            "state": state,
            "packets": e.packets,
            "entry": describe_probe_entry(e),
        }
        for name, found in differences.items()
        for state in _STATES
        for e in getattr(found, state)
    ]
    faults = (d.updates or d.blocked or d.error or d.needs_pipeline for d in differences.values())
    in_order = plan is not None and not any(faults)
    if arguments.json:
        print_json({"in_order": in_order, "switches": switches, "entries": entries})
    else:
        for rows in filter(None, (entries if arguments.entries else None, switches)):
            cells = [["-" if cell is None else cell for cell in row.values()] for row in rows]
            text_columns = ("switch", "flow", "state", "entry", "problem")
            print(table(list(rows[0]), cells, text_columns), end="\n\n")
        if plan:
            print(f"The switches {'match' if in_order else 'differ from'} the plan.")
    if unread := {name: str(d.error) for name, d in differences.items() if not d.capacity}:
        raise_problems(unread)
