"""Which flows measure and which are trials, and what their fate says of each link. No I/O."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from eldm.inference.report import Report
from eldm.inference.samples import Samples
from eldm.monitoring.inventory import Scope
from eldm.monitoring.links import Crossing
from eldm.planner.model import Flow, Plan
from eldm.topologies.model import Graph

LAST_PROBES = 3

_FAIR_DELIVERY = 0.5
"""Over a path that delivers this share, 20 probes are all lost by chance once in a million."""


@dataclass(frozen=True)
class Duties:
    """A plan's flows, by what they are for now."""

    measuring: tuple[Flow, ...]
    trials: tuple[Flow, ...]
    """The shortest flow over each failed direction, and each silent monitor's calibration."""
    failed_arcs: frozenset[int]


def assign_duties(plan: Plan, scope: Scope) -> Duties:
    """Flows that meet nothing on trial measure. A few of the others keep trying it."""
    graph = plan.topology.graph
    ends = {end for link in scope.links_on_trial for end in link.ends}
    failed = frozenset(graph.arc_from[end] for end in ends if end in graph.arc_from)
    benched = {monitor.address for monitor in scope.monitors_on_trial}
    measuring, calibrations = [], []
    best: dict[int, tuple[tuple[int, int], Flow]] = {}
    for flow in plan.flows:
        met = failed.intersection(flow.arcs(graph)) if failed else failed
        if flow.source in benched or flow.destination in benched:
            calibrations += [] if flow.ports else [flow]
        elif not met:
            measuring.append(flow)
        else:
            cost = len(met), len(flow.ports)
            best |= {arc: (cost, flow) for arc in met if arc not in best or cost < best[arc][0]}
    trials = dict.fromkeys([*calibrations, *(flow for _, flow in best.values())])
    return Duties(tuple(measuring), tuple(trials), failed)


def last_probes(samples: Samples) -> Samples:
    """The end of a round, which is what a flow that failed in the middle of it shows."""
    return Samples({flow: times[-LAST_PROBES:] for flow, times in samples.rtt_ms.items()})


def answered(flows: Iterable[Flow], samples: Samples) -> list[Flow]:
    """The flows of which any probe came back."""
    return [f for f in flows if any(time is not None for time in samples.rtt_ms.get(f.id, ()))]


def silent(flows: Iterable[Flow], samples: Samples) -> list[Flow]:
    """The flows whose probes were sent, and all lost."""
    return [flow for flow in flows if set(samples.rtt_ms.get(flow.id, ())) == {None}]


def lossy_arcs(graph: Graph, flows: Sequence[Flow], samples: Samples) -> set[int]:
    """The arcs that carried probes, but in no flow most of them. Silence beyond them is no sign."""
    fair: list[Flow] = []
    poor: list[Flow] = []
    for flow in answered(flows, samples):
        times = list(samples.rtt_ms[flow.id])
        delivered = 1 - times.count(None) / len(times)
        (fair if delivered >= _FAIR_DELIVERY else poor).append(flow)
    return _arcs(graph, poor) - _arcs(graph, fair) if poor else set()


def stopped(
    graph: Graph, flows: Iterable[Flow], samples: Samples, lossy: Collection[int]
) -> list[Flow]:
    """The silent flows that loss elsewhere on their way does not explain."""
    return [f for f in silent(flows, samples) if not any(arc in lossy for arc in f.arcs(graph))]


def round_crossings(
    graph: Graph, flows: Sequence[Flow], samples: Samples, report: Report, lossy: Collection[int]
) -> dict[int, Crossing]:
    """By arc, what a round of measuring shows."""
    found = dict.fromkeys(_arcs(graph, answered(flows, last_probes(samples))), Crossing.CARRIED)
    for arc in _arcs(graph, stopped(graph, flows, samples, lossy)):
        if (link := report.links[arc]).status == "down":
            found[arc] = Crossing.SUSPECT if link.ambiguous else Crossing.BLOCKED
    return found


def trial_crossings(
    graph: Graph,
    failed_arcs: Collection[int],
    passed: Sequence[Flow],
    lost: Sequence[Flow],
    passed_small: Collection[Flow],
) -> dict[int, Crossing]:
    """By failed arc, what the trials show. `passed_small` are those that stop only large probes."""
    carried = _arcs(graph, passed)
    found: dict[int, Crossing] = {}
    for flow in sorted(lost, key=lambda flow: flow in passed_small):
        suspects = {arc for arc in flow.arcs(graph) if arc in failed_arcs} - carried
        if len({arc >> 1 for arc in suspects}) != 1:  # it may have stopped at an earlier link
            continue
        if flow in passed_small:
            found |= dict.fromkeys(suspects, Crossing.TOO_LARGE)
        elif len(suspects) == 1:
            found |= dict.fromkeys(suspects, Crossing.BLOCKED)
        else:
            found = dict.fromkeys(suspects, Crossing.SUSPECT) | found
    return found | {arc: Crossing.CARRIED for arc in carried if arc in failed_arcs}


def _arcs(graph: Graph, flows: Iterable[Flow]) -> set[int]:
    return {arc for flow in flows for arc in flow.arcs(graph)}
