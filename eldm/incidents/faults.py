"""Groups one moment's statuses by cause: a link, a tie, a dead switch or the monitor itself."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

from eldm.incidents.model import Component, Kind, Problem
from eldm.inference.link_table import LinkTable
from eldm.inference.report import LinkReport, Status
from eldm.topologies.arcs import arcs_of, link_of
from eldm.topologies.model import Graph, Hop

_KINDS = {
    Status.DOWN.value: Kind.DOWN,
    Status.CONGESTED.value: Kind.CONGESTION,
    Status.LOSSY.value: Kind.LOSS,
}
"""The kind of fault that each status shows, with the most serious first."""
_SYMPTOMS = (Component.PROBING, Component.PLAN, Component.REPORT)
"""Troubles that a dead agent or switch causes too. Each can also cause those after it."""


@dataclass(frozen=True)
class Outages:
    """What liveness knows beyond the statuses."""

    absent: frozenset[str] = frozenset()
    """The switches that do not answer."""
    held_switches: frozenset[str] = frozenset()
    """The switches that answer again, and are held out by flap dampening."""
    flapping: frozenset[Hop] = frozenset()
    held: frozenset[Hop] = frozenset()
    """The directions that work again, and keep their status while they are held out."""
    is_settling: bool = False
    """Whether switches are in the middle of failing or returning, as they all do together when the
    management network is cut."""


@dataclass(frozen=True)
class Observation:
    """What the service sees at one moment. `reports` has one entry for each arc of the network."""

    reports: Sequence[LinkReport]
    monitors: Collection[str] = ()
    """The switches that probes start from."""
    ties: Sequence[Collection[Hop]] = ()
    outages: Outages = field(default_factory=Outages)
    problems: Sequence[Problem] = ()
    is_stale: bool = False


@dataclass(frozen=True)
class Fault:
    """One cause of trouble at one moment."""

    kind: Kind
    arcs: tuple[int, ...] = ()
    cut_off: tuple[int, ...] = ()
    """The arcs that cannot be measured because they lie behind the fault."""
    ambiguous: bool = False
    switch: str | None = None
    """The switch that does not answer, or all of whose links towards the monitors have failed."""
    problem: Problem | None = None
    is_held: bool = False
    """Whether the fault has gone for now, and only flap dampening keeps its part out of use."""
    may_open: bool = True
    """If not, another fault explains this one, and it only keeps its own incident open."""


def find_faults(graph: Graph, seen: Observation) -> list[Fault]:
    """Return the faults that explain the statuses and the problems, with dead switches first."""
    links = LinkTable.of(seen.reports)
    troubled = links.chosen(links.has_status(*_KINDS))
    outages, problems = seen.outages, list(seen.problems)
    dead = outages.absent | outages.held_switches
    if len(dead) == len(graph.names) and outages.absent:
        text = "no switch answers; check the management network"
        problems, dead = [Problem(Component.MANAGEMENT, "", text), *problems], frozenset()
    # A link that loses too many probes to be measured cuts off what is behind it, as a cut does.
    failed = {link_of(arc) for arc, x in troubled.items() if x.round_trip_ms is None}
    faults: list[Fault] = []
    behind: dict[int, tuple[int, ...]] = {}
    if failed or dead:
        down = {link_of(arc) for arc, x in troubled.items() if x.status == Status.DOWN}
        faults, behind = _isolating(graph, seen, failed, down, {graph.index[x] for x in dead})
    for arc in (arc for fault in faults for arc in fault.arcs):
        if arc in troubled and troubled[arc].status == Status.DOWN:
            del troubled[arc]
    on_links = [_link_fault(graph, seen, arcs, behind) for arcs in _groups(graph, seen, troubled)]
    faults += sorted(on_links, key=lambda fault: fault.ambiguous)
    is_explained = bool(failed or dead) or any(x.component is Component.AGENT for x in problems)
    return [*faults, *_monitor_faults(problems, is_explained)]


def _isolating(
    graph: Graph, seen: Observation, failed: set[int], down: set[int], dead: set[int]
) -> tuple[list[Fault], dict[int, tuple[int, ...]]]:
    """Return the faults of the dead switches, and the arcs that each failed link cuts off.

    A switch is dead if it does not answer, or if several links that would reach it are all down.
    With only one such link, the fault may as well be that link's.
    """
    roots = {graph.index[name] for name in seen.monitors if name in graph.index}
    reached = _flood(graph, roots - dead, failed, dead)
    entries: dict[int, list[int]] = defaultdict(list)
    for link in sorted(failed):
        for arc in arcs_of(link):
            if graph.tail[arc] in reached and graph.head[arc] not in reached:
                entries[graph.head[arc]].append(link)
    dead = dead | {x for x, own in entries.items() if len(own) > 1 and down.issuperset(own)}
    faults, claimed = [], reached | dead

    def claim(switches: set[int]) -> tuple[int, ...]:
        region = _flood(graph, switches - claimed, (), claimed)
        claimed.update(region)
        links = {link_of(arc) for switch in region for arc in graph.leaving[switch]}
        return tuple(arc for link in sorted(links - failed) for arc in arcs_of(link))

    for switch in sorted(dead):
        name, leaving = graph.names[switch], graph.leaving[switch]
        own = tuple(arc for out in leaving for arc in arcs_of(link_of(out)))
        cut_off = tuple(x for x in claim({graph.head[out] for out in leaving}) if x not in own)
        fault = Fault(Kind.SWITCH_DOWN, own, cut_off, switch=name)
        fault = replace(fault, may_open=not seen.outages.is_settling)
        if name in seen.outages.held_switches:
            fault = replace(fault, is_held=True, may_open=False)
        elif name not in seen.outages.absent:
            fault = replace(fault, kind=Kind.DOWN, is_held=_is_held(graph, seen, own))
        faults.append(fault)
    behind = {own[0]: claim({switch}) for switch, own in entries.items() if switch not in dead}
    return faults, behind


def _flood(
    graph: Graph, start: set[int], failed: Collection[int], avoided: Collection[int]
) -> set[int]:
    """Return the switches that can be reached without the failed links and the avoided switches."""
    found, frontier = set(start), list(start)
    while frontier:
        for arc in graph.leaving[frontier.pop()]:
            head = graph.head[arc]
            if head not in found and head not in avoided and link_of(arc) not in failed:
                found.add(head)
                frontier.append(head)
    return found


def _groups(
    graph: Graph, seen: Observation, troubled: dict[int, LinkReport]
) -> Iterator[list[int]]:
    """Yield the troubled arcs of each tie between several links, and then those of each link."""
    left = dict(troubled)
    for tie in seen.ties:
        arcs = (graph.arc_from.get(hop[0]) for hop in tie)
        tied = sorted(
            arc for arc in arcs if arc is not None and arc in left and left[arc].ambiguous
        )
        if len({link_of(arc) for arc in tied}) > 1:
            for arc in tied:
                del left[arc]
            yield tied
    for link in sorted({link_of(arc) for arc in left}):
        own = [arc for arc in arcs_of(link) if arc in left]
        yield [arc for arc in own if not left[arc].ambiguous] or own


def _link_fault(
    graph: Graph, seen: Observation, arcs: list[int], behind: dict[int, tuple[int, ...]]
) -> Fault:
    statuses = {seen.reports[arc].status for arc in arcs}
    kind = next(kind for status, kind in _KINDS.items() if status in statuses)
    if kind is Kind.DOWN and graph.hops[arcs[0]] in seen.outages.flapping:
        kind = Kind.FLAPPING
    cut_off = tuple(x for link in sorted(set(map(link_of, arcs))) for x in behind.get(link, ()))
    ambiguous = seen.reports[arcs[0]].ambiguous
    return Fault(kind, tuple(arcs), cut_off, ambiguous, is_held=_is_held(graph, seen, arcs))


def _is_held(graph: Graph, seen: Observation, arcs: Sequence[int]) -> bool:
    return all(graph.hops[x] in seen.outages.held for x in arcs if seen.reports[x].status in _KINDS)


def _monitor_faults(problems: Sequence[Problem], is_explained: bool) -> Iterator[Fault]:
    """Yield one fault for each part of the service that has problems."""
    first = {(x.component, x.name): x for x in reversed(problems)}
    present = {component for component, _ in first}
    is_explained |= Component.MANAGEMENT in present
    cause = None if is_explained else next((x for x in _SYMPTOMS if x in present), None)
    for problem in first.values():
        may_open = problem.component not in _SYMPTOMS or problem.component is cause
        yield Fault(Kind.MONITOR, problem=problem, may_open=may_open)
