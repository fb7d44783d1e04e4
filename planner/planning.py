"""The planner's entry point: turns a topology and options into a plan."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from eldm.common.errors import InputError, counted, located, some
from eldm.common.values import require_type
from eldm.planner import explanation
from eldm.planner.hosts import attach_hosts
from eldm.planner.model import MAX_HOPS, Plan, Unmeasured
from eldm.planner.options import PlanOptions, Steering
from eldm.planner.routes.balancing import balanced_basis
from eldm.planner.routes.basis import select_basis
from eldm.planner.routes.cycles import select_pfs
from eldm.planner.routes.given import GivenRoute, check_routes, numbered
from eldm.planner.routes.redundancy import add_spare_flows
from eldm.planner.routes.selection import Selection
from eldm.topologies.arcs import FORWARD, arcs_of, forward_arc, link_of
from eldm.topologies.model import Graph, Link, Topology

_ROUTE_OPTIONS = (
    *("monitors", "place", "candidates", "algorithm", "max_length", "targets", "min_flows"),
    *("table_size", "host_to_host", "time_limit_s"),
)
"""The options that only choose monitors and routes."""

_MOST_ADVISED = 100
"""The most further monitors that a note places."""


def make_plan(
    topology: Topology, options: PlanOptions | None = None, *, previous: Plan | None = None
) -> Plan:
    """Plan the flows that measure a network.

    Args:
        topology: The network. Routers are steered by their labels if they have any, and else by
            SRv6, unless the options name one of those methods.
        options: The monitors, algorithm, limits and steering method. None means the defaults.
        previous: An earlier plan. Flows that it also has keep their ids, addresses and ToS, so that
            installing the new plan changes few table entries.

    Returns:
        The plan. Links that it cannot measure are listed in `unidentified`, with the reason.

    Raises:
        InputError: The options do not suit the network, or the plan would be too large.
    """
    topology, options = suited(topology, options)
    if not topology.links:
        raise InputError(f"{topology.name} has no links to measure")
    if lacking := links_without_segments(topology, options):
        usable = replace(topology, links=tuple(x for x in topology.links if x not in lacking))
        return with_all_links(make_plan(usable, options, previous=previous), topology, lacking)
    graph = topology.graph
    targets = _target_links(graph, options)
    monitors, max_length, notes, is_optimal = _choose_monitors(topology, targets, options, previous)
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
    selection = _select(topology, selection, options, previous, 0 if is_optimal else MAX_HOPS)

    network = _with_monitors(topology, monitors, previous)
    plan = options.method.make_plan(network, selection, options, previous)
    return _finished(plan, topology, options, [*notes, *_monitors_wanted(selection, plan)])


def plan_from_routes(
    topology: Topology, routes: Iterable[str | Sequence[str]], options: PlanOptions | None = None
) -> Plan:
    """Make a plan whose flows follow routes of your own choice.

    Args:
        topology: The network.
        routes: Loops, each as the names of its switches, or as text such as "s1>s2>s1". A loop
            starts and ends at its monitor's switch, and may cross each direction of a link once.
            "NAME:PORT" or "NAME:INTERFACE" picks among parallel links.
        options: The steering method and the probes' rate, size and addresses. Options that choose
            monitors or routes do not apply.

    Returns:
        The plan. It has a calibration flow for each monitor, and then the routes in their order.

    Raises:
        InputError: A probe could not follow one of the routes, or an option does not apply.
    """
    return plan_labelled_routes(topology, numbered(routes), options)


def plan_labelled_routes(
    topology: Topology, routes: dict[str, GivenRoute], options: PlanOptions | None
) -> Plan:
    """Make a plan from the user's routes. An error about a route begins with its key."""
    topology, options = suited(topology, options)
    graph = topology.graph
    for name in _ROUTE_OPTIONS:
        if getattr(options, name) != getattr(PlanOptions, name):
            raise InputError(f"--{name.replace('_', '-')} does not apply to routes of your own")
    checked = check_routes(routes, graph, options.method.max_hops(options, topology))
    lacking = links_without_segments(topology, options)
    for arc in (arc for route in checked for arc in route.arcs) if lacking else ():
        if reason := lacking.get(topology.links[link_of(arc)]):
            raise InputError(f"a route crosses {graph.label(arc)}, but {reason}")
    selection = Selection(graph, list(dict.fromkeys(route.monitor for route in checked)))
    for route in checked:
        if route.arcs:
            selection.add(route)
    network = _with_monitors(topology, selection.monitors, None)
    plan = options.method.plan_loops(network, selection, options)

    def explained(missing: Unmeasured) -> Unmeasured:
        if all(selection.load[arc] for arc in arcs_of(missing.link)):
            return replace(missing, reason="the routes cannot tell it from other links")
        return replace(missing, reason="the routes do not cross it in both directions")

    plan = replace(plan, algorithm="given", unidentified=tuple(map(explained, plan.unidentified)))
    return _finished(plan, topology, options, [])


def suited(topology: Topology, options: PlanOptions | None) -> tuple[Topology, PlanOptions]:
    """Check the arguments' types, and return a network and a steering method that go together."""
    require_type(topology, "the topology, which load_topology returns,", Topology)
    require_type(options := options or PlanOptions(), "options", PlanOptions)
    if topology.is_of_routers and not options.method.on_routers:
        options = replace(options, steering=default_steering(topology).value)
    return options.method.adapt(topology), options


def default_steering(topology: Topology) -> Steering:
    """Return the steering method for a network if none is named: for routers, one that they have.

    Labels go first, since IPv6 addresses may pass for SIDs, and only Linux follows those.
    """
    if not topology.is_of_routers:
        return Steering.TOS
    if not (labelled := sum(bool(link.label) for link in topology.links)):
        return Steering.SRV6
    with_end_x = sum(bool(link.sid) and not link.has_address_sids for link in topology.links)
    return Steering.MPLS if labelled >= with_end_x or topology.ip_version == 4 else Steering.SRV6


def links_without_segments(topology: Topology, options: PlanOptions) -> dict[Link, str]:
    """Return the links between routers that the steering method cannot cross, with the reason."""
    if not (topology.is_of_routers and (steering := options.method.on_routers)):
        return {}
    segments = zip(topology.links, steering.segments(topology)[FORWARD])
    return {link: f"it has no {steering.segment}" for link, own in segments if own is None}


def with_all_links(plan: Plan, topology: Topology, reasons: Mapping[Link, str]) -> Plan:
    """Put links back into a plan that was made without them, each with the reason for that."""
    whole = replace(topology.without_delays(), monitors=plan.topology.monitors, notes=())
    why = {plan.topology.links[x.link].ends: x.reason for x in plan.unidentified}
    why |= {link.ends: reason for link, reason in reasons.items()}
    missing = (Unmeasured(n, why[x.ends]) for n, x in enumerate(whole.links) if x.ends in why)
    summary = replace(plan.summary, links=len(whole.links))
    return replace(plan, topology=whole, unidentified=tuple(missing), summary=summary)


def _with_monitors(topology: Topology, monitors: Sequence[int], previous: Plan | None) -> Topology:
    """Return the network as a plan holds it: with hosts at these switches, and no delays."""
    known = previous.topology.monitors if previous else ()
    hosts = attach_hosts(topology, [topology.graph.names[at] for at in monitors], known)
    return replace(topology.without_delays(), monitors=hosts, notes=())


def _finished(plan: Plan, topology: Topology, options: PlanOptions, notes: list[str]) -> Plan:
    """Add what a steering method leaves out of its plan."""
    notes = [*notes, *plan.notes, *explanation.program_caveats(plan)]
    all_notes = (*topology.notes, *explanation.class_caveats(plan.flows), *notes)
    with_mac = {monitor.switch for monitor in topology.monitors if monitor.mac}
    known_macs = frozenset(with_mac & plan.topology.monitor_at.keys())
    steering = Steering(options.steering)
    return replace(plan, steering=steering, notes=all_notes, known_macs=known_macs)


def _select(
    topology: Topology,
    selection: Selection,
    options: PlanOptions,
    previous: Plan | None,
    longest: int,
) -> Selection:
    """Fill an empty selection by the chosen algorithm, and return it or a better balanced one.

    Balancing may lengthen the longest loop up to `longest` hops. With 0, it may not grow at all.
    """
    if options.algorithm == "ilp":
        # Imported here, because SciPy's optimisers are slow to import.
        from eldm.planner.routes.ilp import select_ilp

        capacity_mbps = explanation.arc_capacities(topology)
        selection.optimality_gap = select_ilp(selection, capacity_mbps, options)
    elif options.algorithm == "pfs":
        select_pfs(selection, stop=options.stop, host_to_host=options.host_to_host)
    else:
        # With IOAM, the tours are balanced, and the loops are seldom probed.
        is_fixed = options.host_to_host or selection.targets or options.method.uses_ioam
        if len(selection.monitors) == 1 or is_fixed:
            select_basis(selection, host_to_host=options.host_to_host)
        else:
            selection = balanced_basis(selection, previous, longest)
        if options.min_flows > 1:
            add_spare_flows(selection)
    return selection


def _monitors_wanted(selection: Selection, plan: Plan) -> list[str]:
    """Return a note on how many more monitors it takes to reach the links that are too far away."""
    graph, depth = selection.graph, selection.forest.depth
    arcs = (forward_arc(missing.link) for missing in plan.unidentified)
    far = [
        link_of(arc)
        for arc in arcs
        if selection.wanted(arc) and graph.tail[arc] in depth
        if 2 * min(depth[graph.tail[arc]], depth[graph.head[arc]]) + 2 > selection.max_length
    ]
    if not far or selection.max_length < 2:
        return []
    # Imported here, because SciPy is slow to import.
    from eldm.planner.placement.distances import LoopLengths

    # A loop that comes back over its link has an even length, so an odd limit gains nothing.
    longest = selection.max_length - selection.max_length % 2
    limit = len(selection.monitors) + _MOST_ADVISED
    added = LoopLengths(graph, (), far).spread(selection.monitors, limit, longest)
    names = [graph.names[switch] for switch in added[len(selection.monitors) :]]
    remedy = f"{counted(len(names), 'more monitor')} would reach them all, at {some(names, 16)}"
    if len(added) == limit:
        remedy = f"that takes {_MOST_ADVISED} or more further monitors"
    return [f"no monitor is near enough to {counted(len(far), 'link')}; {remedy}"]


def _target_links(graph: Graph, options: PlanOptions) -> set[int]:
    links: set[int] = set()
    with located("--targets"):
        for a, b in options.targets:
            links.update(map(link_of, graph.find_arcs(a, b)))
    return links


def _choose_monitors(
    topology: Topology, targets: set[int], options: PlanOptions, previous: Plan | None
) -> tuple[list[int], int | None, list[str], bool]:
    """Return the monitors, the limit on a loop's length, and a note if the planner placed them.

    The last value says whether the note claims that the longest loop is the shortest possible.
    """
    graph = topology.graph
    names = list(options.monitors or topology.monitor_at)
    if previous and not names:
        names = [name for name in previous.topology.monitor_at if name in graph.index]
    if names and options.place is None and not options.candidates:
        with located("--monitors"):
            return (
                [graph.find(name) for name in dict.fromkeys(names)],
                options.max_length,
                [],
                False,
            )

    # Imported here, because SciPy's optimisers are slow to import.
    from eldm.planner.placement.placer import Placer

    with located("--candidates"):
        candidates = {graph.find(name) for name in options.candidates}
    placer = Placer(graph, candidates, targets)
    max_length, is_optimal = options.max_length, False
    if options.place is None:
        monitors = placer.centres
        part = "the network" if len(monitors) == 1 else "each connected part of the network"
        why = "nearest to the targets" if targets else f"at the centre of {part}"
    else:
        if options.place == "fewest":
            assert max_length is not None
            placement, goal = placer.fewest(max_length), "the fewest for this --max-length"
        else:
            placement, goal = placer.best(options.place), "for the shortest longest loop"
        monitors, is_optimal = placement.monitors, placement.exact
        why = f"{goal}, {'proven optimal' if placement.exact else 'by a farthest-first heuristic'}"
        constrained = options.min_flows > 1 or options.host_to_host or options.table_size
        if constrained or options.algorithm != "basis":
            why += " (for the plain basis, and not for these options)"
        elif targets and max_length is None:
            max_length = placer.longest(monitors)
    placed = some([graph.names[monitor] for monitor in monitors], 8)
    note = f"placed {counted(len(monitors), 'monitor')} ({placed}): {why}"
    return monitors, max_length, [note], is_optimal
