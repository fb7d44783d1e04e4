"""Makes an SRv6 plan: tours are probed all the time, and the basis is kept as diagnostic flows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from eldm.common.errors import counted, some
from eldm.common.traces import IoamFields
from eldm.planner import explanation
from eldm.planner.model import Encapsulation, Flow, Plan
from eldm.planner.options import PlanOptions
from eldm.planner.routes.selection import Route, Selection
from eldm.planner.routes.tours import select_tours
from eldm.planner.span import Span, crossings
from eldm.planner.steering import csids, segments
from eldm.planner.steering.naming import FlowNamer
from eldm.planner.steering.segments import SEGMENT_BYTES
from eldm.topologies.arcs import arcs_of, forward_arc, link_of, reverse
from eldm.topologies.model import Topology

MIN_INTERVAL_MS = 50.0
"""The shortest time between two probes of a tour. A network may need only two flows, and 20 probes
a second watch a link as closely as ToS loops do.
"""


@dataclass(frozen=True)
class SegmentList(Encapsulation):
    """An IPv6 packet that carries its own path in a segment routing header (RFC 8754)."""

    name: ClassVar[str] = "SRv6"
    agent_feature: ClassVar[str] = "carries_paths"
    segments: bytes = field(repr=False)
    """The addresses that the probe visits, first to last, 16 bytes each."""
    via: bytes = field(default=b"", repr=False, compare=False)
    """Behind a router: the host sends the probe to the next hop that it has for this address."""

    def target_fields(self, flow: Flow) -> dict[str, Any]:
        stamps = int(flow.stamps)
        return {"tos": flow.tos, "segments": self.segments, "stamps": stamps, "via": self.via}


@dataclass(frozen=True)
class CompressedList(SegmentList):
    """A segment list in which a segment can stand for several hops (RFC 9800)."""

    name: ClassVar[str] = "compressed SIDs"
    agent_feature: ClassVar[str] = "carries_compressed"

    def target_fields(self, flow: Flow) -> dict[str, Any]:
        return {**super().target_fields(flow), "visits": len(flow.path)}


def encapsulate(prefix: str, network: Topology, flow: Flow, local_from: int = 0) -> Flow:
    """Return the flow with the segment list for its path, given the prefix of the SIDs.

    `local_from` is the plan's `local_csids_from`.
    """
    local = 0 < local_from <= len(flow.ports)
    packed = segments.segment_list(prefix, network, flow.path, flow.ports, local=local)
    kind = CompressedList if len(packed) < SEGMENT_BYTES * len(flow.path) else SegmentList
    return replace(
        flow, encapsulation=kind(packed, segments.next_hop_hint(network, flow.path, flow.ports))
    )


def size_of(flow: Flow) -> int:
    """Return the bytes to allow for a flow's probes, before any padding."""
    hop_sids = None
    if isinstance(flow.encapsulation, CompressedList):
        hop_sids = len(flow.encapsulation.segments) // SEGMENT_BYTES - 1
    return segments.packet_bytes(len(flow.ports), flow.stamps, hop_sids)


def reach(options: PlanOptions, network: Topology, *, local: bool = False) -> dict[IoamFields, int]:
    """Return the most hops of a probe for each choice of IOAM fields, with or without local CSIDs.

    A path over routers needs one segment fewer than one over P4 switches.
    """
    count = min(options.max_segments + network.is_of_routers, segments.MAX_SEGMENTS)
    per_sid = csids.hops_per_segment(network, local=local)
    return {kind: segments.max_hops_for(kind, options.mtu, count, per_sid) for kind in IoamFields}


def namer_for(
    network: Topology, options: PlanOptions, previous: Plan | None, taken: Sequence[Flow] = ()
) -> tuple[FlowNamer, int]:
    """Return what makes SRv6 flows of routes, and the plan's `local_csids_from`.

    Not every router has local CSIDs, so they are used only for flows that cannot do without.
    """
    whole, local = (reach(options, network, local=x)[IoamFields.NONE] for x in (False, True))
    local_from = whole + 1 if local > whole else 0
    addresses = {
        monitor.address: str(segments.host_address(options.sids, str(monitor.address)))
        for monitor in network.monitors
    }

    def finish(flow: Flow) -> Flow:
        addressed = replace(flow, destination=addresses[flow.source])
        return encapsulate(options.sids, network, addressed, local_from)

    return FlowNamer(network, options, finish, previous, taken), local_from


def plan_tours(
    network: Topology,
    basis: Selection,
    options: PlanOptions,
    previous: Plan | None,
    *,
    stamped: bool = True,
) -> Plan:
    """Plan tours for a network with its monitors, and use the basis's loops where none reaches.

    Unless it is `stamped`, the plan has no tour, and all the loops are probed.
    """
    most, stored = reach(options, network), previous.flows if previous else ()
    graph, tours = network.graph, select_tours(basis, most, stored) if stamped else []
    toured = {link_of(arc) for tour in tours for arc in tour.arcs}
    loops, beyond = _loops_beyond(basis, toured) if stamped else (basis.routes, 0)
    in_use = set(loops)
    spare = [route for route in basis.routes if route not in in_use]
    namer, local_from = namer_for(network, options, previous)
    flows = namer.flows([*(Route(monitor, ()) for monitor in basis.monitors), *tours, *loops])
    reserve = namer.flows(spare)
    needed = max(map(size_of, (*flows, *reserve)))
    size = _probe_bytes(needed, network, options, previous.probe_bytes if previous else 0)
    swept = Selection(graph, basis.monitors)
    swept.routes = [*tours, *loops]
    load = Counter(arc for route in swept.routes for arc in route.arcs)
    swept.load, swept.span = [load[arc] for arc in range(graph.arc_count)], basis.span
    sized = replace(options, probe_bytes=size)
    interval_ms = max(explanation.probing_interval_ms(network, swept, sized), MIN_INTERVAL_MS)

    missing = tuple(x for x in explanation.unmeasured_links(basis, options) if x.link not in toured)
    summary = explanation.summarise(network, swept, size, interval_ms, len(missing))
    notes = explanation.caveats(network, swept, summary, options)
    if beyond:
        notes.append(
            f"no tour reaches {counted(beyond, 'link')}, so loops measure those by their round "
            "trips; add monitors"
        )
    if local_from and any(len(flow.ports) >= local_from for flow in (*flows, *reserve)):
        notes.append(
            f"to fit --max-segments, flows of {local_from} hops or more use local CSIDs: a router "
            "must know each of its End.X SIDs without its own node ID too"
        )
    if network.is_of_routers and (twins := _parallel(network)):
        notes.append(
            f"a detour over a parallel link ({some(twins)}) takes no more hops, so only the "
            "filter in the manual's routers.md can rule it out"
        )
    plan = Plan(network, options.algorithm, flows, interval_ms, summary, missing, (*notes,), size)
    return replace(plan, sids=options.sids, reserve=reserve, local_csids_from=local_from)


def _parallel(network: Topology) -> list[str]:
    """Return the names of the pairs of switches that are joined by more than one link."""
    pairs = Counter("-".join(sorted((link.a, link.b))) for link in network.links)
    return [pair for pair, links in pairs.items() if links > 1]


def _loops_beyond(basis: Selection, toured: set[int]) -> tuple[list[Route], int]:
    """Return the loops that measure the links which no tour crosses, and how many those are."""
    graph, forest = basis.graph, basis.forest
    untoured = (x for x in range(graph.link_count) if x not in toured)
    links = {x for x in untoured if basis.wanted(forward_arc(x)) and basis.span.holds(arcs_of(x))}
    if not links:
        return [], 0
    loops = [route for route in basis.routes if any(link_of(arc) in links for arc in route.arcs)]
    span = Span(forest.inbound.values())
    for walk in (*map(arcs_of, toured), *(route.arcs for route in loops)):
        span.add(crossings(walk))
    # With several monitors, the basis may measure a link by way of loops that do not cross it.
    for link in sorted(links):
        if not span.holds(arcs_of(link)):
            arc = min(arcs_of(link), key=lambda arc: forest.depth[graph.tail[arc]])
            way = [*forest.down(graph.tail[arc]), arc]
            if basis.fits(route := Route(forest.root[graph.tail[arc]], (*way, *reverse(way)))):
                loops.append(route)
                span.add(crossings(route.arcs))
    if not all(span.holds(arcs_of(link)) for link in links):
        loops = list(basis.routes)
    return loops, len(links)


def _probe_bytes(needed: int, network: Topology, options: PlanOptions, before: int) -> int:
    """Choose one size for all probes, so that their round-trip times are comparable.

    There are only two sizes, so that a new plan seldom changes it: that of the longest possible
    tour with transit delays, and that of the largest possible probe. The larger is used if more
    is `needed`, or if the previous plan's size (`before`) was that.
    """
    per_sid = csids.hops_per_segment(network)
    even = {kind: n - n % 2 * bool(kind) for kind, n in reach(options, network).items()}
    largest = {kind: segments.packet_bytes(n, kind, -(-n // per_sid)) for kind, n in even.items()}
    usual, large = largest[IoamFields.TIME_AND_TRANSIT], max(largest.values())
    return max(large if needed > usual or before == large else usual, needed, options.probe_bytes)
