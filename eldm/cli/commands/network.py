"""`eldm install`, `status` and `remove`, which manage ELDM's table entries on P4 switches."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from eldm.agents.client.manager import Manager
from eldm.cli.arguments import state_path, tls_files
from eldm.cli.connecting import load_p4_network, one_class_options, open_controller
from eldm.cli.printing import log, print_json
from eldm.common.errors import counted
from eldm.common.progress import progress
from eldm.controller.controller import Differences, raise_problems
from eldm.monitoring.state import load_state
from eldm.operations import installing
from eldm.outputs.tables import Table
from eldm.outputs.terminal import show
from eldm.planner.options import PlanOptions, Steering

_STATES = ("correct", "missing", "wrong", "stale", "blocked")


def install(arguments: Namespace) -> None:
    """Install a plan's entries, writing only those that differ."""
    network, dry_run = load_p4_network(arguments), arguments.dry_run
    options = one_class_options(arguments, network)
    choice = installing.given_plan(arguments.plan, network) if arguments.plan else options
    with (
        open_controller(arguments, network) as controller,
        Manager(network.agents, tls_files(arguments)) as manager,
        progress("installing"),
    ):
        path = state_path(arguments)
        differences = installing.install(
            network, controller, manager, path, choice, dry_run=dry_run
        )
    _print_changes({Steering(choice.steering): differences}, arguments, dry_run=dry_run)


def remove(arguments: Namespace) -> None:
    """Delete ELDM's entries from every switch that can be reached. The P4 program stays."""
    with open_controller(arguments, load_p4_network(arguments)) as controller:
        removed, failures = installing.remove(controller, state_path(arguments))
    if arguments.json:
        _print_changes(removed, arguments, dry_run=False)
    elif (switches := {name for own in removed.values() for name in own}) or not failures:
        entries = sum(len(found.stale) for own in removed.values() for found in own.values())
        print(f"Deleted {counted(entries, 'rule')} from {counted(len(switches), 'switch')}.")
    raise_problems(failures)


def _print_changes(
    tables: Mapping[Steering, Differences], arguments: Namespace, *, dry_run: bool
) -> None:
    every = [(x.method, name, found) for x, own in tables.items() for name, found in own.items()]
    changes = [
        {"switch": name, "update": kind, "flow": entry.flow, "entry": method.describe_entry(entry)}
        for method, name, found in every
        for kind, entries in (
            ("insert", found.missing),
            ("modify", found.wrong),
            ("delete", found.stale),
        )
        for entry in entries
    ]
    pipelines = [name for _, name, found in every if found.needs_pipeline]
    if arguments.json:
        print_json({"dry_run": dry_run, "pipelines": pipelines, "updates": changes})
        return
    if dry_run and changes:
        headers = list(changes[0])
        show(Table(headers, [list(change.values()) for change in changes], headers), "")
    loads = f"the pipeline to {counted(len(pipelines), 'switch')}, and " if pipelines else ""
    kept = sum(len(found.correct) for _, _, found in every)
    verb = "Would write" if dry_run else "Wrote"
    print(f"{verb} {loads}{counted(len(changes), 'update')}; {kept:,} already in place.")


def status(arguments: Namespace) -> None:
    """Compare the switches with the plan. This only reads, so it works beside a running service."""
    network = load_p4_network(arguments)
    stored = None if arguments.plan else load_state(state_path(arguments)).plan
    plan = installing.given_plan(arguments.plan, network) if arguments.plan else stored
    if plan is None:
        log.info("note: no plan is stored in %s, so no entry is wanted", state_path(arguments))
    method = (plan or PlanOptions()).method
    wanted = method.entries(plan) if plan else {}
    with open_controller(arguments, network) as controller:
        differences = controller.read_diff(wanted, method.table, counters=True)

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
            "entry": method.describe_entry(e),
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
            show(Table(list(rows[0]), cells, text_columns), "")
        if plan:
            print(f"The switches {'match' if in_order else 'differ from'} the plan.")
    if unread := {name: str(d.error) for name, d in differences.items() if not d.capacity}:
        raise_problems(unread)
