"""The public way to solve: all the samples are one window, judged once."""

from collections.abc import Iterator, Sized
from functools import lru_cache

import numpy as np

from eldm.common.errors import InputError, counted, quoted
from eldm.common.values import as_number
from eldm.inference import wording
from eldm.inference.delivery import find_silence
from eldm.inference.evidence import Sign
from eldm.inference.fit import Blur, Fit, fit_flows
from eldm.inference.floors import find_floors
from eldm.inference.flows import FlowSet
from eldm.inference.judgement import Judge, Judgement, Measurement, late_from_ms
from eldm.inference.report import Report
from eldm.inference.samples import Samples
from eldm.inference.swarm import SwarmOptions
from eldm.inference.swarm import swarm as run_swarm
from eldm.inference.tuning import DEFAULT_THRESHOLD_MS, LOSSY_FROM, OFFLINE
from eldm.inference.window import Counts, window_of
from eldm.planner.model import Flow, Plan
from eldm.topologies.model import Topology

METHODS = ("robust", "pso")


class Solver:
    """Solves round after round of one plan, and factorises it only once.

    `method` is 'robust' or 'pso'. A link is congested from `threshold_ms` above its baseline.
    """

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
        self._name, self._method, self._swarm = topology.name, method, swarm or SwarmOptions()
        self._threshold_ms = threshold_ms = as_number(threshold_ms, "the threshold", 0.001)
        self._baseline: tuple[Samples, Fit] | None = None

        @lru_cache(maxsize=2)
        def prepare(paths: tuple[Flow, ...]) -> tuple[FlowSet, Judge]:
            flows = FlowSet(topology.graph, planned, paths)
            return flows, Judge(flows, threshold_ms, OFFLINE)

        self._prepare = prepare

    def solve(self, samples: Samples, baseline: Samples | None = None) -> Report:
        """Report on a round. With a baseline from a quiet time, also find standing queues."""
        flows, judge = self._prepare(samples.paths)
        now, before = self._measure(samples), None
        if baseline is not None:
            _check_calibrations(samples, baseline)
            if self._baseline is None or self._baseline[0] != _copied(baseline):
                fit = self._measure(baseline).fit
                self._baseline = _copied(baseline), fit
            before = self._baseline[1]
        sent = now.window.total(now.window.weight)
        lost = Counts(sent, sent - now.floors.answered)
        judgement = judge.judge(now, before, [lost], find_silence(flows, lost, OFFLINE))

        links = wording.link_reports(flows.graph, judgement.delays, judgement.delivery)
        groups = wording.contradictions(flows, now)
        notes = (
            *self._access_notes(flows, judgement),
            *wording.notes(flows, judgement, groups),
            *_sample_notes(now, lost, judgement),
        )
        return Report(self._name, self._method, before is not None, links, groups, notes)

    def _measure(self, samples: Samples) -> Measurement:
        flows, _ = self._prepare(samples.paths)
        if unknown := samples.rtt_ms.keys() - flows.position.keys():
            raise InputError(f"the plan has no flow {quoted(min(unknown))}")
        if not all(isinstance(times, Sized) for times in samples.rtt_ms.values()):
            raise InputError("each flow needs a list of round-trip times")
        window = window_of([samples.rtt_ms.get(flow.id, ()) for flow in flows.flows])
        floors = find_floors(window, flows.visits, late_from_ms(self._threshold_ms))
        live = np.flatnonzero(floors.answered)
        system, rtt_ms = flows.system(live), floors.rtt_ms[live]
        fit = fit_flows(
            system, rtt_ms, floors.variance[live], blur=Blur(floors.blur, floors.blur > 0).of(live)
        )
        if self._method == "pso":
            delays = run_swarm(system.matrix, rtt_ms, self._swarm)
            fit = fit.moved_to((system.matrix @ delays)[system.independent])
        return Measurement(window, floors, live, fit)

    def _access_notes(self, flows: FlowSet, judgement: Judgement) -> Iterator[str]:
        arcs, failures = flows.graph.arcs, judgement.silence.failures
        for column in sorted(c for c in failures.certain | failures.possible if c >= arcs):
            yield f"{flows.name(column)} {'is' if column in failures.certain else 'may be'} down"
        for cause in judgement.loss.causes:
            if (
                (column := max(cause.columns)) >= arcs
                and cause.proven
                and cause.share >= LOSSY_FROM
            ):
                verb = "loses" if len(cause.columns) == 1 else "may be what loses"
                yield f"{flows.name(column)} {verb} {cause.share:.1%} of probes"
        for queue in judgement.queues.found:
            column = max(queue.cause.columns)
            if column >= arcs and queue.cause.proven and queue.wait_ms >= self._threshold_ms:
                yield f"probes wait {queue.wait_ms:.1f} ms on average at {flows.name(column)}"


def _sample_notes(now: Measurement, lost: Counts, judgement: Judgement) -> Iterator[str]:
    if not now.fit.has_errors and len(now.live):
        yield "one sample a flow says nothing of noise: no figure or status allows for any"
    if count := int(lost.marked.sum()):
        blamed = (judgement.delivery.lossy >= Sign.TIED).any() or len(now.live) < len(lost.sent)
        blamed = blamed or any(cause.proven for cause in judgement.loss.causes)
        hint = "" if blamed else ", too few to blame a link; 5% loss takes about 200 probes a flow"
        yield f"lost {count:,} of {counted(int(lost.sent.sum()), 'probe')}{hint}"


def _copied(samples: Samples) -> Samples:
    return Samples({flow: list(times) for flow, times in samples.rtt_ms.items()}, samples.paths)


def _check_calibrations(*rounds: Samples) -> None:
    """Taking the access link off one side only would look like a change on the links."""
    starts = set.intersection(*({flow.path[0] for flow in each.paths} for each in rounds))
    first, second = ({flow.path[0] for flow in each.paths if not flow.ports} for each in rounds)
    if odd := starts & (first ^ second):
        raise InputError(
            f"only one of the samples and the baseline has a calibration row for {min(odd)}; "
            "give both one, or neither"
        )


def solve(
    network: Plan | Topology,
    samples: Samples,
    baseline: Samples | None = None,
    *,
    method: str = "robust",
    threshold_ms: float = DEFAULT_THRESHOLD_MS,
    swarm: SwarmOptions | None = None,
) -> Report:
    """Solve one round. For many rounds of one plan, keep a `Solver`."""
    solver = Solver(network, method=method, threshold_ms=threshold_ms, swarm=swarm)
    return solver.solve(samples, baseline)
