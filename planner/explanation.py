"""Explains a selection of routes: what it measures, what it costs, and why it misses a link."""

from collections import Counter
from collections.abc import Sequence

from eldm.common.errors import counted, some
from eldm.p4src import HIGHEST_PORT, PROBE_TABLE_SIZE
from eldm.planner.model import MAX_HOPS, Flow, Plan, Summary, Unmeasured, probe_bits
from eldm.planner.options import PlanOptions
from eldm.planner.routes.cycles import cycle_links
from eldm.planner.routes.selection import Selection
from eldm.topologies.arcs import BACKWARD, FORWARD, arcs_of, forward_arc, opposite
from eldm.topologies.model import Topology

ASSUMED_CAPACITY_MBPS = 1000.0

_CLASSES = {
    **{8 * n: f"CS{n}" for n in range(1, 8)},
    **{8 * n + 2 * drop: f"AF{n}{drop}" for n in range(1, 5) for drop in range(1, 4)},
    **{0: "best effort", 1: "LE", 44: "VOICE-ADMIT", 46: "EF"},
}
"""The names of the standard DSCP values, from IANA's registry."""


def arc_capacities(topology: Topology) -> list[float]:
    """Return each arc's capacity in Mbit/s, with a default where the topology gives none."""
    return [x.capacity_mbps or ASSUMED_CAPACITY_MBPS for x in topology.links for _ in range(2)]


def probing_interval_ms(topology: Topology, selection: Selection, options: PlanOptions) -> float:
    """Return the shortest time between probes of one flow that --gap-ms and --max-share allow."""
    flows = Counter(route.monitor for route in selection.routes)
    interval_ms = options.gap_ms * (1 + max(flows.values(), default=0))
    if options.max_share is None:
        return interval_ms
    worst = max(load / capacity for load, capacity in zip(selection.load, arc_capacities(topology)))
    return max(interval_ms, worst * probe_bits(options.probe_bytes) / 1000 / options.max_share)


def unmeasured_links(selection: Selection, options: PlanOptions) -> tuple[Unmeasured, ...]:
    """Return each link whose round-trip delay the routes do not determine, with the reason."""
    links = range(selection.graph.link_count)
    missing = [link for link in links if not selection.span.holds(arcs_of(link))]
    simple = None if options.algorithm == "basis" else set().union(*cycle_links(selection).values())
    return tuple(Unmeasured(link, _reason(selection, link, simple, options)) for link in missing)


def _reason(
    selection: Selection, link: int, simple_reach: set[int] | None, options: PlanOptions
) -> str:
    """Say why a link is not measured, and which option would change that.

    `simple_reach` holds the links that simple cycles can reach, or is None if the algorithm may use
    any closed walk.
    """
    graph, depth, arc = selection.graph, selection.forest.depth, forward_arc(link)
    if not selection.wanted(arc):
        return "not among the --targets"
    if graph.tail[arc] not in depth:
        return "no monitor is connected to it; add one to its component"
    if simple_reach is not None and link not in simple_reach and not selection.load[arc]:
        return "no simple cycle through a monitor reaches it; use --algorithm basis"
    needed = 2 * min(depth[graph.tail[arc]], depth[graph.head[arc]]) + 2
    if simple_reach is None and needed > selection.max_length:
        if selection.max_length != options.max_length and (flags := options.method.hop_limit_flags):
            return f"too far from a monitor for {flags}; add one nearer"
        return f"too far from a monitor; add one nearer, or pass --max-length {needed}"
    if selection.full_switches:
        full = some([graph.names[switch] for switch in sorted(selection.full_switches)])
        return f"no room for its flows on {full}; raise --table-size or add monitors"
    if not (selection.load[arc] and selection.load[opposite(arc)]):
        return (
            "no simple cycle within --max-length crosses it; raise that, or use --algorithm basis"
        )
    return "flows cross it, but cannot tell it from other links; use --algorithm basis"


def summarise(
    topology: Topology,
    selection: Selection,
    probe_bytes: int,
    interval_ms: float,
    unidentified: int,
) -> Summary:
    """Compute a plan's summary. `unidentified` is the number of links that it does not measure."""
    graph, load, flow_kbps = selection.graph, selection.load, probe_bits(probe_bytes) / interval_ms
    lengths = [len(route.arcs) for route in selection.routes]
    flows = len(lengths) + len(selection.monitors)
    shares = [
        max(load[arc] for arc in arcs_of(position)) * flow_kbps / 1000 / link.capacity_mbps
        for position, link in enumerate(topology.links)
        if link.capacity_mbps
    ]
    return Summary(
        switches=len(graph.names),
        links=len(topology.links),
        flows=flows,
        rank=selection.span.rank,
        ceiling=graph.ceiling(range(len(graph.names))),
        max_length=max(lengths, default=0),
        total_length=sum(lengths),
        links_covered=sum(map(all, zip(load[FORWARD], load[BACKWARD]))),
        links_identified=len(topology.links) - unidentified,
        rules=sum(selection.rules.values()),
        rules_per_switch={name: selection.rules[at] for at, name in enumerate(graph.names)},
        probe_kbps=flows * flow_kbps,
        busiest_link_kbps=max(load, default=0) * flow_kbps,
        worst_share=max(shares, default=None),
        optimality_gap=selection.optimality_gap,
        sweep_bytes=flows * probe_bytes,
    )


def caveats(
    topology: Topology, selection: Selection, summary: Summary, options: PlanOptions
) -> list[str]:
    """Return notes on what the plan assumes, and on where it falls short of the options."""
    graph, notes = selection.graph, []
    unknown = sum(link.capacity_mbps is None for link in topology.links)
    if unknown and (options.algorithm == "ilp" or options.max_share is not None):
        notes.append(
            f"assumed {ASSUMED_CAPACITY_MBPS:g} Mbit/s for {counted(unknown, 'link')} "
            "with no capacity"
        )
    short = [arc for arc in range(graph.arc_count) if selection.short(arc)]
    if short and options.min_flows > 1:
        notes.append(
            f"found fewer than {options.min_flows} distinct flows for "
            f"{counted(len(short), 'direction')} ({some([graph.label(arc) for arc in short])})"
        )
    if summary.rank < summary.ceiling and (selection.targets or summary.links_identified):
        notes.append(
            "the rank is below the ceiling, so the direction of congestion may stay unknown "
            "even where the round trip is measured"
        )
    if summary.max_length > MAX_HOPS:
        notes.append(
            f"flows of more than {MAX_HOPS} hops outlive their TTL and cannot be installed; "
            f"add monitors, or pass --max-length {MAX_HOPS}"
        )
    if options.host_to_host and all(route.turn is None for route in selection.routes):
        notes.append("no host-to-host flow was chosen; they need two connected monitors")
    return notes


def program_caveats(plan: Plan) -> list[str]:
    """Return notes on why the plan would not fit ELDM's P4 program. It may still fit another."""
    if not plan.summary.rules:
        return []
    notes, rules = [], plan.summary.rules_per_switch
    if full := sorted((x for x in rules if rules[x] > PROBE_TABLE_SIZE), key=lambda x: -rules[x]):
        notes.append(
            f"this cannot be installed in ELDM's P4 program, whose table holds "
            f"{PROBE_TABLE_SIZE:,} rules: {some([f'{x} needs {rules[x]:,}' for x in full])}; "
            f"add monitors, or pass --table-size {PROBE_TABLE_SIZE} or --steering srv6"
        )
    hosts = ((monitor.switch, monitor.port or 0) for monitor in plan.topology.monitors)
    ends = (*plan.topology.graph.arc_from, *hosts)
    if high := [f"{switch}:{port}" for switch, port in ends if port > HIGHEST_PORT]:
        notes.append(
            f"ELDM's P4 program has ports up to {HIGHEST_PORT}, so flows that use {some(high)} "
            "cannot be installed in it"
        )
    return notes


def class_caveats(flows: Sequence[Flow]) -> list[str]:
    """Return a note on what the plan assumes, if its flows are in several traffic classes."""
    if (classes := len({flow.tos >> 2 for flow in flows})) < 2:
        return []
    return [
        f"the flows span {classes} DSCP classes, which assumes that every link queues all classes "
        "alike and rewrites none; --tos 0 keeps them in one. Several --tos values do not measure "
        "each class: that takes a run for each value"
    ]


def traffic_class(flows: Sequence[Flow]) -> str | None:
    """Name the flows' class by its DSCP, or as "mixed" if there are several. None if no flows."""
    if len(found := {flow.tos >> 2 for flow in flows}) != 1:
        return "mixed" if found else None
    (dscp,) = found
    return f"{_CLASSES[dscp]} (DSCP {dscp})" if dscp in _CLASSES else f"DSCP {dscp}"
