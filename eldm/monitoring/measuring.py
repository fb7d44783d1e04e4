"""One round: probe a plan's flows, solve, and try what has failed."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from eldm.agents.manager import DEFAULT_PROBES, Round
from eldm.inference.report import LinkReport, Report
from eldm.inference.samples import Samples
from eldm.inference.tracker import Tracker
from eldm.monitoring import evidence
from eldm.monitoring.dataplane import Agents, DataPlane
from eldm.monitoring.evidence import LAST_PROBES, Duties
from eldm.monitoring.links import Crossing
from eldm.monitoring.publishing import Result
from eldm.monitoring.timeouts import Timeouts
from eldm.monitoring.watcher import Clock
from eldm.planner.explanation import class_caveats
from eldm.planner.model import Flow, Plan
from eldm.planner.options import SMALLEST_PROBE_BYTES
from eldm.topologies.model import Hop

_TRIAL_PROBES = 3


@dataclass(frozen=True, kw_only=True)
class Probing:
    """How much to probe."""

    probes: int = DEFAULT_PROBES
    timeout_ms: float | None = None
    """None follows the round trips."""
    period_s: float = 1.0


@dataclass
class Findings:
    """What a round has for the board, and for the inventory."""

    result: Result
    since: float = -math.inf
    """No probe on which `crossings` rest was sent before this."""
    crossings: dict[Hop, Crossing] = field(default_factory=dict)
    lossy: set[int] = field(default_factory=set)
    calibrations: dict[str, bool] = field(default_factory=dict)
    """By each monitor's address: whether its calibration flow came back."""

    def add(self, plan: Plan, by_arc: dict[int, Crossing]) -> None:
        """Take in crossings by the plan's arcs."""
        self.crossings |= {plan.topology.graph.hop(arc): found for arc, found in by_arc.items()}

    def add_calibrations(self, flows: Sequence[Flow], samples: Samples) -> None:
        """Take in the calibration flows among these."""
        passed = set(evidence.answered(flows, samples))
        self.calibrations |= {flow.source: flow in passed for flow in flows if not flow.ports}


class Measurer:
    """Adds what it sends and loses to `totals`."""

    def __init__(
        self, plane: DataPlane, agents: Agents, probing: Probing, totals: Counter[str], clock: Clock
    ) -> None:
        self._plane, self._agents, self._probing = plane, agents, probing
        self._totals, self._clock = totals, clock
        self._timeouts = Timeouts(probing.timeout_ms)

    def measure(self, plan: Plan, duties: Duties, tracker: Tracker) -> Findings:
        """Probe the flows that measure, and solve."""
        installed = set(self._plane.installed(plan))
        flows = [flow for flow in duties.measuring if flow in installed]
        timeout_ms, probes = self._timeouts.for_round(flows), self._probing.probes
        since = self._clock.monotonic() + max(probes - LAST_PROBES, 0) * plan.interval_ms / 1000
        result = self._probe(flows, plan.interval_ms, probes, timeout_ms, plan.probe_bytes)
        measured_at, ended = time.time(), self._clock.monotonic()

        # A missing entry looks just like a cut link, so check the tables before blaming one.
        rtt_ms = result.samples.rtt_ms
        quiet = evidence.silent(flows, evidence.last_probes(result.samples))
        doubtful = self._plane.audit({name for flow in quiet for name in flow.path})
        flows = [flow for flow in flows if flow.id not in doubtful]
        samples = Samples({flow.id: rtt_ms[flow.id] for flow in flows if flow.id in rtt_ms})

        report = tracker.update(samples)
        self._timeouts.note_links(report.links)
        report = replace(report, notes=(*report.notes, *_class_notes(plan, duties)))
        findings = Findings(Result(report, problems=result.errors), since)
        findings.add_calibrations(flows, samples)
        if evidence.answered(flows, samples):
            graph = plan.topology.graph
            lossy = findings.lossy = evidence.lossy_arcs(graph, flows, samples)
            findings.add(plan, evidence.round_crossings(graph, flows, samples, report, lossy))
            round_s = (probes * plan.interval_ms + timeout_ms) / 1000
            expires = ended + 2 * max(round_s, self._probing.period_s) + 2
            by_hop = _by_hop(plan, report)
            findings.result = Result(report, by_hop, measured_at, expires, problems=result.errors)
        return findings

    def try_failed(self, plan: Plan, duties: Duties, findings: Findings) -> None:
        """Send a few probes over each link and from each monitor that is on trial."""
        installed = set(self._plane.installed(plan)) if duties.trials else set()
        if not (flows := [flow for flow in duties.trials if flow in installed]):
            return
        busiest = max(Counter(flow.source for flow in plan.flows).values())
        pace = plan.interval_ms / busiest * len(flows), _TRIAL_PROBES, self._timeouts.for_trial()
        samples = self._probe(flows, *pace, plan.probe_bytes).samples
        findings.add_calibrations(flows, samples)
        # Silence says nothing of a link unless its monitor can at least reach its own switch.
        graph = plan.topology.graph
        stopped = evidence.stopped(graph, flows, samples, findings.lossy)
        stopped = [flow for flow in stopped if findings.calibrations.get(flow.source)]
        small: list[Flow] = []
        if stopped and plan.probe_bytes > SMALLEST_PROBE_BYTES:
            retried = self._probe(stopped, *pace, SMALLEST_PROBE_BYTES)
            small = evidence.answered(stopped, retried.samples)
        passed = evidence.answered(flows, samples)
        findings.add(
            plan, evidence.trial_crossings(graph, duties.failed_arcs, passed, stopped, small)
        )

    def _probe(
        self, flows: Sequence[Flow], interval_ms: float, probes: int, timeout_ms: float, size: int
    ) -> Round:
        result = self._agents.round(flows, interval_ms, probes, timeout_ms, size)
        self._timeouts.note_round(result, self._clock.monotonic())
        every = result.samples.rtt_ms.values()
        self._totals.update(result.events)
        self._totals["probes_sent"] += sum(map(len, every))
        self._totals["probes_lost"] += sum(list(times).count(None) for times in every)
        return result


def _class_notes(plan: Plan, duties: Duties) -> list[str]:
    notes = class_caveats(plan.flows)
    if duties.failed_arcs and any(flow.tos for flow in plan.flows):
        notes.append(
            "a link that rewrites the DSCP also stops these probes; --tos 0 rules that out"
        )
    return notes


def _by_hop(plan: Plan, report: Report) -> dict[Hop, LinkReport]:
    reasons = {missing.link: missing.reason for missing in plan.unidentified}
    return {
        plan.topology.graph.hop(arc): (
            replace(link, note=link.note or reasons[arc >> 1]) if arc >> 1 in reasons else link
        )
        for arc, link in enumerate(report.links)
    }
