"""The planner's entry point: turns a topology and options into a plan."""

from dataclasses import replace

from eldm.common.errors import InputError, counted, located, some
from eldm.planner import explanation
from eldm.planner.hosts import attach_hosts
from eldm.planner.model import Plan
from eldm.planner.options import PlanOptions, Steering
from eldm.planner.routes.basis import select_basis
from eldm.planner.routes.cycles import select_pfs
from eldm.planner.routes.redundancy import add_spare_flows
from eldm.planner.routes.selection import Selection
from eldm.topologies.arcs import link_of
from eldm.topologies.model import Graph, Topology


def make_plan(
    topology: Topology, options: PlanOptions | None = None, *, previous: Plan | None = None
) -> Plan:
    """Plan the flows that measure a network.

    Args:
        topology: The network. A network of routers is always steered by SRv6.
        options: The monitors, algorithm, limits and steering method. None means the defaults.
        previous: An earlier plan. Flows that it also has keep their ids, addresses and ToS, so that
            installing the new plan changes few table entries.

    Returns:
        The plan. Links that it cannot measure are listed in `unidentified`, with the reason.

    Raises:
        InputError: The options do not suit the network, or the plan would be too large.
    """
    options = options or PlanOptions()
    if topology.is_of_routers:
        options = replace(options, steering=Steering.SRV6.value)
    graph = topology.graph
    if not topology.links:
        raise InputError(f"{topology.name} has no links to measure")
    targets = _target_links(graph, options)
    monitors, max_length, notes = _choose_monitors(topology, targets, options, previous)
    if max_hops := options.method.max_hops(options, topology):
        max_length = min(max_hops, max_length or max_hops)
    selection = Selection(
        graph,
        monitors,
        max_length=max_length,
        targets=targets,
        min_flows=options.min_flows,
        table_size=options.table_size,
    )
    _select(topology, selection, options)

    known = previous.topology.monitors if previous else ()
    hosts = attach_hosts(topology, [graph.names[monitor] for monitor in monitors], known)
    network = replace(topology.without_delays(), monitors=hosts, notes=())
    plan = options.method.make_plan(network, selection, options, previous)
    notes += [*plan.notes, *explanation.program_caveats(plan)]
    all_notes = (*topology.notes, *explanation.class_caveats(plan.flows), *notes)
    return replace(plan, steering=Steering(options.steering), notes=all_notes)


def _select(topology: Topology, selection: Selection, options: PlanOptions) -> None:
    if options.algorithm == "ilp":
        # Imported here, because SciPy's optimisers are slow to import.
        from eldm.planner.routes.ilp import select_ilp

        capacity_mbps = explanation.arc_capacities(topology)
        selection.optimality_gap = select_ilp(selection, capacity_mbps, options)
    elif options.algorithm == "pfs":
        select_pfs(selection, stop=options.stop, host_to_host=options.host_to_host)
    else:
        select_basis(selection, host_to_host=options.host_to_host)
        if options.min_flows > 1:
            add_spare_flows(selection)


def _target_links(graph: Graph, options: PlanOptions) -> set[int]:
    links: set[int] = set()
    with located("--targets"):
        for a, b in options.targets:
            links.update(map(link_of, graph.find_arcs(a, b)))
    return links


def _choose_monitors(
    topology: Topology, targets: set[int], options: PlanOptions, previous: Plan | None
) -> tuple[list[int], int | None, list[str]]:
    """Return the monitors, the limit on a loop's length, and a note if the planner placed them."""
    graph = topology.graph
    names = list(options.monitors or topology.monitor_at)
    if previous and not names:
        names = [name for name in previous.topology.monitor_at if name in graph.index]
    if names and options.place is None and not options.candidates:
        with located("--monitors"):
            return [graph.find(name) for name in dict.fromkeys(names)], options.max_length, []

    # Imported here, because SciPy's optimisers are slow to import.
    from eldm.planner.placement.placer import Placer

    with located("--candidates"):
        candidates = {graph.find(name) for name in options.candidates}
    placer = Placer(graph, candidates, targets)
    max_length = options.max_length
    if options.place is None:
        monitors = placer.centres
        why = "nearest to the targets" if targets else "one at the centre of each component"
    else:
        if options.place == "fewest":
            assert max_length is not None
            placement, goal = placer.fewest(max_length), "the fewest for this --max-length"
        else:
            placement, goal = placer.best(options.place), "for the shortest longest loop"
        monitors = placement.monitors
        why = f"{goal}, {'proven optimal' if placement.exact else 'by a farthest-first heuristic'}"
        constrained = options.min_flows > 1 or options.host_to_host or options.table_size
        if constrained or options.algorithm != "basis":
            why += " (for the plain basis, and not for these options)"
        elif targets and max_length is None:
            max_length = placer.longest(monitors)
    placed = some([graph.names[monitor] for monitor in monitors], 8)
    return monitors, max_length, [f"placed {counted(len(monitors), 'monitor')} ({placed}): {why}"]
