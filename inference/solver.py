"""The offline solver, which turns a round of samples into a report."""

from collections.abc import Iterator, Sized
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from eldm.common.errors import InputError, counted, quoted
from eldm.inference import parameters as params
from eldm.inference.arrays import Floats
from eldm.inference.blocks import blocks_of
from eldm.inference.ioam.delay_flows import DelayFlows
from eldm.inference.ioam.directions import QueueDirections
from eldm.inference.linear.fit import QueueVariance, fit_flows
from eldm.inference.linear.flows import FlowSet
from eldm.inference.linear.minimum_rtt import estimate_minima
from eldm.inference.link_table import LinkTable
from eldm.inference.localization.loss import LossCounts, locate_outage
from eldm.inference.pso import SwarmOptions
from eldm.inference.pso import swarm as run_swarm
from eldm.inference.rates import Counts
from eldm.inference.report import Report
from eldm.inference.samples.model import Samples
from eldm.inference.settings import DEFAULT_LOSS_THRESHOLD, DEFAULT_THRESHOLD_MS, AlarmSettings
from eldm.inference.verdict import wording
from eldm.inference.verdict.evidence import Remark, Verdict
from eldm.inference.verdict.judgement import Judge, Judgement, Measurement
from eldm.inference.verdict.replay import Replay, replay
from eldm.inference.window import Window, window_of
from eldm.planner.explanation import traffic_class
from eldm.planner.model import Flow, Plan
from eldm.topologies.model import Topology

METHODS = ("robust", "pso")


@dataclass(frozen=True)
class _Round:
    """One round of samples, fitted and ready to be judged."""

    judge: Judge
    delay_flows: FlowSet
    measurement: Measurement
    lost: Counts
    replayed: Replay | None = None


class Solver:
    """Solves many rounds of samples from one plan, and factorises its linear system only once.

    Args:
        network: The plan that was probed. A topology will do if the samples define their own paths.
        method: `robust` for weighted least squares, or `pso` for the paper's particle swarm.
        threshold_ms: The mean delay above the baseline from which a direction is congested.
        loss_threshold: The share of lost probes from which a direction is lossy.
        swarm: The parameters for `pso`.

    Raises:
        InputError: The method is unknown, or a threshold is out of range.
    """

    def __init__(
        self,
        network: Plan | Topology,
        *,
        method: str = "robust",
        threshold_ms: float = DEFAULT_THRESHOLD_MS,
        loss_threshold: float = DEFAULT_LOSS_THRESHOLD,
        swarm: SwarmOptions | None = None,
    ) -> None:
        if method not in METHODS:
            raise InputError(f"the solver is one of {', '.join(METHODS)}, not {quoted(method)}")
        topology = network.topology if isinstance(network, Plan) else network.without_delays()
        planned = network.all_flows if isinstance(network, Plan) else ()
        self._traffic_class = traffic_class(planned)
        self._topology, self._method, self._swarm = topology, method, swarm or SwarmOptions()
        self._settings = settings = AlarmSettings(threshold_ms, loss_threshold)
        self._baseline: tuple[Samples, _Round] | None = None

        @lru_cache(maxsize=2)
        def prepare(paths: tuple[Flow, ...]) -> tuple[FlowSet, Judge]:
            flows = FlowSet(topology.graph, planned, paths)
            return flows, Judge(flows, flows, settings, params.OFFLINE)

        self._prepare = prepare
        self._tours = [flow for flow in planned if flow.stamps]

    def solve(self, samples: Samples, baseline: Samples | None = None) -> Report:
        """Infer each link's delay and status from one round of samples.

        Args:
            samples: The round-trip times to analyse.
            baseline: Samples from a quiet time. Without them, a standing queue looks like a long
                link.

        Returns:
            A report with an entry for each direction of each link.

        Raises:
            InputError: The samples name a flow that is not in the plan, or hold an invalid time.
        """
        flows, _ = self._prepare(samples.paths)
        quiet = before = None
        if baseline is not None:
            _check_calibrations(samples, baseline)
            if self._baseline is None or self._baseline[0] != _copied(baseline):
                self._baseline = _copied(baseline), self._round(baseline, None)
            quiet = self._baseline[1]
            before = quiet.measurement.with_cycles or quiet.measurement.fit
        earlier = (baseline, before.round_trips[0]) if baseline and before else None
        found = self._round(samples, earlier)
        now, lost, replayed = found.measurement, found.lost, found.replayed
        outage = locate_outage(flows, lost, params.OFFLINE)
        judgement = found.judge.judge(now, before, LossCounts([lost]), outage)

        switch_ms, ioam_notes = None, list[str]()
        if replayed:
            switch_ms = replayed.switch_ms(quiet.replayed if quiet else None)
            ioam_notes += wording.ioam_notes(self._topology, replayed.unread(), replayed.ioam)
        delays, delivery = judgement.delays, judgement.delivery
        delays.remark[delays.remark == Remark.UNPLACED] = Remark.UNDETERMINED  # no more probes come
        links = tuple(
            wording.link_reports(LinkTable.blank(flows.graph), delays, delivery, None, switch_ms)
        )
        groups = wording.contradictions(found.delay_flows, now)
        notes = (
            *dict.fromkeys((*samples.notes, *(baseline.notes if baseline else ()))),
            *self._access_notes(flows, judgement),
            *wording.notes(flows, judgement, delays, groups),
            *ioam_notes,
            *_sample_notes(now, lost, judgement),
        )
        start = self._topology.name, self._method, before is not None
        return Report(*start, links, groups, notes, self._traffic_class)

    def _round(self, samples: Samples, baseline: tuple[Samples, Floats] | None) -> _Round:
        """Fit one round. `baseline` has the quiet samples, and each link's round trip in them."""
        flows, judge = self._prepare(samples.paths)
        if unknown := (samples.rtt_ms.keys() | samples.traces.keys()) - flows.position.keys():
            raise InputError(f"the plan has no flow {quoted(min(unknown))}")
        if not all(isinstance(times, Sized) for times in samples.rtt_ms.values()):
            raise InputError("each flow needs a list of round-trip times")
        window = window_of([samples.rtt_ms.get(flow.id, ()) for flow in flows.flows])
        lost = Counts(window.total(window.weight), window.total(np.isnan(window.rtt_ms)))
        if not self._tours:
            return _Round(judge, flows, self._measure(flows, window), lost)

        # The baseline's clock offsets give a queue's direction, even on a bridge. Cycles are
        # computed without them.
        alone = replay(flows.graph, self._tours, samples, self._settings)
        replayed = (
            replay(flows.graph, self._tours, samples, self._settings, baseline)
            if baseline
            else alone
        )
        loops = (x for x, n in zip(flows.flows, lost.sent - lost.affected) if n and not x.stamps)
        delay_flows = DelayFlows(flows.graph, list(replayed.readings), loops)
        now = self._measure(delay_flows.flows, replayed.window(delay_flows, samples))
        found = QueueDirections(
            delay_flows.rows, replayed.ioam, replayed.end, now.window, now.minima
        )
        whole = alone.with_cycles(delay_flows, now.fit, now.minima)
        now = replace(now, directions=found, with_cycles=whole)
        judge = Judge(delay_flows.flows, flows, self._settings, params.OFFLINE)
        return _Round(judge, delay_flows.flows, now, lost, alone)

    def _measure(self, flows: FlowSet, window: Window) -> Measurement:
        """Estimate the flows' minimum RTTs, and fit the linear system to them."""
        late_ms = self._settings.late_ms
        minima = estimate_minima(window, flows.visits, late_ms, noise_only_adds=bool(self._tours))
        live = np.flatnonzero(minima.answered)
        system, rtt_ms = flows.system(live), minima.rtt_ms[live]
        queue_variance = QueueVariance(minima.queue_variance, minima.queue_variance > 0).of(live)
        fit = fit_flows(system, rtt_ms, minima.variance[live], None, queue_variance)
        rtts_ms = window.rtt_ms
        if self._method == "pso":
            swarm_ms, moved_ms = (
                system.matrix @ run_swarm(system.matrix, rtt_ms, self._swarm),
                np.zeros(len(flows)),
            )
            fit, moved_ms[live] = fit.moved_to(swarm_ms[system.independent]), swarm_ms - rtt_ms
            rtts_ms = rtts_ms + moved_ms[window.flow]  # so that the means are the swarm's too
        asymmetries = (
            None if window.asymmetry_ms is None else blocks_of(window, window.asymmetry_ms)
        )
        return Measurement(window, minima, live, fit, (blocks_of(window, rtts_ms), asymmetries))

    def _access_notes(self, flows: FlowSet, judgement: Judgement) -> Iterator[str]:
        """Yield a note for each access link that is down, lossy or congested."""
        arcs, failures = flows.graph.arc_count, judgement.outage.failures
        for column in sorted(c for c in failures.certain | failures.possible if c >= arcs):
            yield f"{flows.name(column)} {'is' if column in failures.certain else 'may be'} down"
        for cause in judgement.loss.causes:
            column = max(cause.columns)
            if column >= arcs and cause.proven and cause.share >= self._settings.loss_threshold:
                verb = "loses" if len(cause.columns) == 1 else "may be what loses"
                yield f"{flows.name(column)} {verb} {cause.share:.1%} of probes"
        for queue in judgement.queues.found:
            column = max(queue.cause.columns)
            if (
                column >= arcs
                and queue.cause.proven
                and queue.wait_ms >= self._settings.threshold_ms
            ):
                yield f"probes wait {queue.wait_ms:.1f} ms on average at {flows.name(column)}"


def _sample_notes(now: Measurement, lost: Counts, judgement: Judgement) -> Iterator[str]:
    """Yield notes on what the samples are too few to show."""
    if not now.fit.has_errors and len(now.live):
        yield "one sample a flow says nothing of noise: no figure or status allows for any"
    if count := int(lost.affected.sum()):
        silent = (lost.sent > 0) & (lost.affected == lost.sent)
        lossy = judgement.delivery.lossy >= Verdict.TIED
        proven = judgement.loss.share_per_hop or any(x.proven for x in judgement.loss.causes)
        blamed = silent.any() or lossy.any() or proven
        hint = "" if blamed else ", too few to blame a link; 5% loss takes about 200 probes a flow"
        yield f"lost {count:,} of {counted(int(lost.sent.sum()), 'probe')}{hint}"


def _copied(samples: Samples) -> Samples:
    rtt_ms = {flow: list(times) for flow, times in samples.rtt_ms.items()}
    return Samples(rtt_ms, samples.paths, {flow: list(x) for flow, x in samples.traces.items()})


def _check_calibrations(*rounds: Samples) -> None:
    """Refuse rounds of which only one has a calibration for some monitor.

    Subtracting the access link from only one round would look like a change on the links.
    """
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
    loss_threshold: float = DEFAULT_LOSS_THRESHOLD,
    swarm: SwarmOptions | None = None,
) -> Report:
    """Infer each link's delay and status from one round of samples.

    For many rounds of one plan, a `Solver` is faster.

    Args:
        network: The plan that was probed. A topology will do if the samples define their own paths.
        samples: The round-trip times to analyse.
        baseline: Samples from a quiet time. Without them, a standing queue looks like a long link.
        method: `robust` for weighted least squares, or `pso` for the paper's particle swarm.
        threshold_ms: The mean delay above the baseline from which a direction is congested.
        loss_threshold: The share of lost probes from which a direction is lossy.
        swarm: The parameters for `pso`.

    Returns:
        A report with an entry for each direction of each link.

    Raises:
        InputError: An option is invalid, or the samples do not match the network.
    """
    solver = Solver(
        network,
        method=method,
        threshold_ms=threshold_ms,
        loss_threshold=loss_threshold,
        swarm=swarm,
    )
    return solver.solve(samples, baseline)
