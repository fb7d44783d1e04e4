"""From a round's samples to a report."""

from collections.abc import Sequence, Sized
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from eldm.common.errors import InputError, counted, quoted, some
from eldm.common.values import as_number
from eldm.inference.arrays import SIGMAS, Floats, Indices, Sparse, incidence
from eldm.inference.delivery import Delivery, judge_delivery
from eldm.inference.excess import Excess, LoopFinder, find_excess
from eldm.inference.fit import Fit, fit_flows
from eldm.inference.report import Report
from eldm.inference.samples import Samples
from eldm.inference.statistics import FlowStatistics, flow_statistics
from eldm.inference.swarm import SwarmOptions, swarm
from eldm.inference.system import System
from eldm.inference.variation import jitter_ms, late_shares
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
        self._threshold_ms = as_number(threshold_ms, "the threshold", 0.001)
        self._swarm = swarm or SwarmOptions()
        self._finder = LoopFinder(self._graph)
        self._loops = lru_cache(maxsize=1)(_loops)
        self._flow_set = lru_cache(maxsize=2)(lambda paths: FlowSet(topology.graph, planned, paths))

    def measure(self, samples: Samples) -> Measurement:
        """Fit a round."""
        flows = self._flow_set(samples.paths)
        if unknown := samples.rtt_ms.keys() - flows.known:
            raise InputError(f"the plan has no flow {quoted(min(unknown))}")
        if not all(isinstance(times, Sized) for times in samples.rtt_ms.values()):
            raise InputError("each flow needs a list of round-trip times")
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
        spread = (fit.system, statistics, measurement.live)
        jitter = jitter_ms(*spread)
        verdicts = Verdicts(self._graph, fit, jitter)
        verdicts.add_late_shares(late_shares(*spread, self._threshold_ms))
        verdicts.add_delivery(delivery)
        if before is not None:
            excess = find_excess(fit, before, self._finder, self._threshold_ms, jitter)
            verdicts.add_excess(excess, before)
            verdicts.notes += self._unexplained(measurement, before, excess)
        contradictions = tuple(
            tuple(flows.ids[measurement.live[flow]] for flow in group)
            for group in fit.contradictions
        )
        notes = (*verdicts.notes, *_notes(measurement, delivery, contradictions))
        links = verdicts.links()
        return Report(self._name, self._method, before is not None, links, contradictions, notes)

    def _unexplained(self, measurement: Measurement, before: Fit, excess: Excess) -> list[str]:
        """Flows that are slower than the excess of their identified links can account for."""
        now = measurement.fit
        loops, *expressed = self._loops(now.system, before.system)
        (values, variance), (old_values, old_variance) = map(Fit.evaluate, (now, before), expressed)
        beyond = values - old_values - loops @ np.nan_to_num(excess.high_ms)
        slow = np.flatnonzero(
            beyond > self._threshold_ms + SIGMAS * np.sqrt(variance + old_variance)
        )
        if not len(slow):
            return []
        return [
            f"{counted(len(slow), 'flow')} slower than the baseline, by up to "
            f"{beyond[slow].max():.1f} ms that no identified link accounts for"
        ]


def _loops(now: System, before: System) -> tuple[Sparse, Sparse, Sparse]:
    """The flows that both systems measure without their access links: as arcs, and in each."""
    loops = now.matrix[:, : now.graph.arcs]
    entries, flows = (loops.data, loops.indices, loops.indptr), loops.shape[0]
    current, known_now = now.express(sparse.csr_array(entries, (flows, now.size)))
    old, known_before = before.express(sparse.csr_array(entries, (flows, before.size)))
    both = np.flatnonzero(known_now & known_before)
    return loops[both], current[both], old[both]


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
        notes.append("one sample a flow says nothing of noise: no figure or status allows for any")
    if (lost := int((statistics.sent - statistics.received).sum())) > 0:
        vague = not (delivery.losses.blamed.any() or (statistics.received == 0).any())
        hint = ", too few to blame a link; 5% loss takes about 200 probes a flow" * vague
        notes.append(f"lost {lost:,} of {counted(int(statistics.sent.sum()), 'probe')}{hint}")
    return notes
