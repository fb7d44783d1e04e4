"""From a round's samples to a report."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from eldm.common.errors import InputError, counted, quoted, some
from eldm.common.values import as_number
from eldm.inference.arrays import SIGMAS, Floats, Indices, Sparse, incidence
from eldm.inference.delivery import Delivery, judge_delivery
from eldm.inference.excess import LoopFinder, find_excess
from eldm.inference.fit import Fit, fit_flows
from eldm.inference.report import Report
from eldm.inference.samples import Samples
from eldm.inference.statistics import FlowStatistics, flow_statistics
from eldm.inference.swarm import SwarmOptions, swarm
from eldm.inference.system import System
from eldm.inference.verdicts import Verdicts
from eldm.planner.model import Flow, Plan
from eldm.topologies.model import Graph, Topology

METHODS = ("robust", "pso")
DEFAULT_THRESHOLD_MS = 1.0


class FlowSet:
    """Flows as rows of unknowns, with the factorisations for the subsets that have answered."""

    def __init__(self, graph: Graph, planned: Sequence[Flow], paths: Sequence[Flow]) -> None:
        # A loop measured by other means starts at its switch, unless it comes with a calibration.
        calibrated = {flow.path[0] for flow in paths if not flow.ports}
        rows = []
        for flow in (*planned, *paths):
            hosts = [flow.path[0]] if flow.source or flow.path[0] in calibrated else []
            hosts += [flow.path[flow.turn]] if flow.turn else []
            access = [graph.arcs + graph.index[switch] for switch in hosts]
            rows.append((flow.id, flow.arcs(graph) + access))
        rows.sort(key=lambda row: len(row[1]))
        self.ids = [flow_id for flow_id, _ in rows]
        self.known = frozenset(self.ids)
        self.walks = walks = [walk for _, walk in rows]
        self.matrix: Sparse = incidence(walks, graph.arcs + len(graph.names))
        self._system = lru_cache(maxsize=4)(
            lambda live: System(graph, [walks[at] for at in np.frombuffer(live, np.intp)])
        )

    def system(self, live: Indices) -> System:
        """The system of these flows."""
        return self._system(live.tobytes())


@dataclass(frozen=True)
class Measurement:
    """One round, fitted. The fit's flows are those at the positions `live`."""

    flows: FlowSet
    statistics: FlowStatistics
    live: Indices
    fit: Fit


class Estimator:
    """The steps of a solve, for one plan, which it factorises only once."""

    def __init__(
        self,
        network: Plan | Topology,
        *,
        method: str = "robust",
        threshold_ms: float = DEFAULT_THRESHOLD_MS,
        swarm: SwarmOptions | None = None,
    ) -> None:
        if method not in METHODS:
            raise InputError(f"the solver is one of {', '.join(METHODS)}, not {quoted(method)}")
        topology = network.topology if isinstance(network, Plan) else network.without_delays()
        planned = network.flows if isinstance(network, Plan) else ()
        self._name, self._graph, self._method = topology.name, topology.graph, method
        self.threshold_ms = as_number(threshold_ms, "the threshold", 0.001)
        self._swarm = swarm or SwarmOptions()
        self.finder = LoopFinder(self._graph)
        self._flow_set = lru_cache(maxsize=2)(lambda paths: FlowSet(topology.graph, planned, paths))

    def measure(self, samples: Samples) -> Measurement:
        """Fit a round."""
        flows = self._flow_set(samples.paths)
        if unknown := samples.rtt_ms.keys() - flows.known:
            raise InputError(f"the plan has no flow {quoted(min(unknown))}")
        statistics = flow_statistics([samples.rtt_ms.get(flow, ()) for flow in flows.ids])
        live = np.flatnonzero(statistics.received)
        system, rtt_ms = flows.system(live), statistics.rtt_ms[live]
        fit = fit_flows(system, rtt_ms, statistics.variance[live])
        if self._method == "pso":
            delays = swarm(system.matrix, rtt_ms, self._swarm)
            fit = fit.moved_to((system.matrix @ delays)[system.independent])
        return Measurement(flows, statistics, live, fit)

    def report(
        self,
        measurement: Measurement,
        before: Fit | None,
        counts: tuple[Floats, Floats] | None = None,
    ) -> Report:
        """`counts` are the probes sent and received, where loss is judged over several rounds."""
        flows, statistics, fit = measurement.flows, measurement.statistics, measurement.fit
        sent, received = counts or (statistics.sent, statistics.received)
        delivery = judge_delivery(flows.matrix, sent, received, self._graph.arcs)
        verdicts = Verdicts(self._graph, fit, _jitter_ms(measurement))
        verdicts.add_delivery(delivery)
        if before is not None:
            verdicts.add_excess(find_excess(fit, before, self.finder, self.threshold_ms), before)
        contradictions = tuple(
            tuple(flows.ids[measurement.live[flow]] for flow in group)
            for group in fit.contradictions
        )
        notes = (*verdicts.notes, *_notes(measurement, delivery, contradictions))
        links = verdicts.links()
        return Report(self._name, self._method, before is not None, links, contradictions, notes)


def _jitter_ms(measurement: Measurement) -> Floats:
    """Variances add along a path as delays do. NaN unless a link's own stands out (an F test)."""
    system, statistics = measurement.fit.system, measurement.statistics
    flows = measurement.live[system.independent]
    variance = statistics.probe_variance[flows]
    magnitude = abs(system.round_trips)
    own, both = system.round_trips @ variance, magnitude @ variance
    doubt = magnitude @ (2 / np.maximum(statistics.kept[flows] - 1, 1))
    ratio = np.exp(np.minimum(SIGMAS * np.sqrt(doubt), 50))
    clear = (own > 1e-12) & (both + own > (both - own) * ratio)
    return np.sqrt(np.where(clear, own, np.nan))


def _notes(
    measurement: Measurement, delivery: Delivery, contradictions: Sequence[Sequence[str]]
) -> list[str]:
    ids, statistics, notes = measurement.flows.ids, measurement.statistics, []
    for group in contradictions:
        notes.append(
            f"flow {group[0]} contradicts the rest, and was set aside"
            if len(group) == 1
            else f"one of the flows {some(group, 8)} is wrong; the error bars allow for any of them"
        )
    if delivery.unexplained:
        silent = some([ids[flow] for flow in delivery.unexplained])
        notes.append(f"silent, though other flows cross all their links: {silent}")
    if not measurement.fit.has_errors and len(measurement.live):
        notes.append("one sample a flow says nothing about noise, so there are no standard errors")
    if (lost := int((statistics.sent - statistics.received).sum())) > 0:
        notes.append(f"lost {lost:,} of {counted(int(statistics.sent.sum()), 'probe')}")
    return notes
