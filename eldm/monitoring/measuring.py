"""Passes probe results from the agents to the detector, and turns its reports into results."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Collection
from concurrent.futures import Future
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from eldm.incidents.model import Component, Problem
from eldm.inference.arrays import per_arc
from eldm.inference.detector import Detector
from eldm.inference.linear.baseline import QuietLoop
from eldm.inference.link_table import LinkTable
from eldm.inference.online.access import AccessTrouble
from eldm.inference.online.diagnostic import Demand, Pace
from eldm.inference.parameters import HEAVY_LOSS, MIN_PROBES
from eldm.inference.report import LinkReport, Report, Status
from eldm.monitoring.backends.base import Agents
from eldm.monitoring.liveness.links import ProbeFindings, Reachability
from eldm.monitoring.liveness.recovery import locate
from eldm.monitoring.poller import Clock
from eldm.monitoring.probing.active_flows import ActiveFlows
from eldm.monitoring.probing.pace import Intervals
from eldm.monitoring.probing.samples import SampleCollector
from eldm.monitoring.probing.sessions import (
    Probing,
    SessionTable,
    has_room_to_prioritize,
    least_gap_s,
)
from eldm.monitoring.publishing import Result
from eldm.planner.explanation import class_caveats, traffic_class
from eldm.planner.model import Flow, Plan
from eldm.planner.options import PlanOptions
from eldm.topologies.model import Hop

_RECENT_S, _RECENT_INTERVALS = 0.5, 3
"""A working flow has had a reply within this time, or this many intervals if that is longer. Extra
probes for other flows can double an interval.
"""
_STALE_S = 4.0
"""With no reply on any flow for this much longer, all figures are withdrawn."""
_NO_REPORT = Report("", "robust", True, ())
_BEING_CHECKED = "probes over it are being lost, and its switches' tables are being checked"
_DELAY_BEING_CHECKED = "probes over it are delayed, and its labels are being checked"
_ANSWERING = (Reachability.CARRIED, Reachability.LOSSY, Reachability.UNCONFIRMED)

log = logging.getLogger("eldm")


class Measurer:
    """Keeps the agents probing what the detector needs. It counts the probes in `totals`."""

    def __init__(
        self,
        agents: Agents,
        detector: Detector,
        probing: Probing,
        totals: Counter[str],
        clock: Clock,
        samples: SampleCollector | None = None,
    ) -> None:
        self._agents, self._detector, self._samples = agents, detector, samples
        self._probing, self._totals, self._clock = probing, totals, clock
        self._sessions = SessionTable()
        self._plan: Plan | None = None
        self._active = ActiveFlows()
        self._traffic_class: str | None = None
        self._class_notes: list[str] = []
        self._advice: list[str] = []
        self._monitors: tuple[str, ...] = ()
        self._followed: object = None
        self._followed_at = math.inf
        self._scheduled: Demand | None = None
        self._hops: list[Hop] = []
        self._prioritizes = False
        self.interval_s = probing.period_s / probing.enough
        """The time between two probes of one flow."""
        self.problems: list[str] = []
        self.failures: dict[str, str] = {}
        """For the address of each monitor whose agent is not probing, why that is."""
        self._timeout_s = (probing.timeout_ms or 0) / 1000
        """The fixed timeout, if there is one. A lost probe delays its flow's later results this
        long.
        """
        self._taken, self._collected_at = 0, -math.inf
        """A reply that has come since `_collected_at` is not known yet, so it is not missing."""
        self._heard_at, self._slowest_s = -math.inf, 0.0
        self._report = _NO_REPORT
        self._audits: dict[tuple[Hop, str], tuple[int, Future[Any] | None]] = {}
        """For each direction whose status needs an audit, with that status: its arc, and its audit.

        The audit is None until it has been requested.
        """
        self._alarms: dict[Hop, LinkReport] = {}
        """The directions that the last result gave as congested or lossy."""

    def assign(
        self, plan: Plan | None, active: ActiveFlows, options: PlanOptions, *, hurry: bool
    ) -> None:
        """Probe the active flows of a plan. With `hurry`, --period-s does not slow the probes."""
        if plan is not self._plan or active is not self._active:
            self._traffic_class = traffic_class(plan.flows) if plan else None
            notes = _class_notes(plan, active) if plan and not self._probing.classes_alike else []
            if plan and notes and not self._class_notes and (caveats := class_caveats(plan.flows)):
                log.info("note: %s", *caveats)
            self._class_notes = notes
            self._monitors = tuple(flow.path[0] for flow in active.measuring if not flow.ports)
        self._plan, self._active, measuring = plan, active, active.measuring
        if plan is None:
            self._followed = None
            nothing = Demand(np.zeros(0, np.intp), 1)
            self._agents.follow(self._sessions.schedule((), nothing, (), 0, None))
            return
        agents_s = self._agents.least_interval_s(measuring)
        limits = Intervals.of(plan, measuring, self._probing, agents_s)
        self.interval_s = max(limits._replace(period=0) if hurry else limits)
        advice = limits.advice(measuring, self._probing, options)
        if advice and not self._advice:
            log.warning("%s", *advice)
        self._advice = advice
        self._prioritizes = has_room_to_prioritize(plan, self.interval_s, options.max_share)
        graph, size = plan.topology.graph, plan.probe_bytes
        wanted = graph.names, plan.topology.links, self._active, size, self.interval_s
        if wanted == self._followed:
            return
        self._followed, self._hops = wanted, graph.hops
        arc_of = {hop: arc for arc, hop in enumerate(graph.hops)}
        self._audits = {k: (arc_of[k[0]], x[1]) for k, x in self._audits.items() if k[0] in arc_of}
        gap_s = max(least_gap_s(plan, options), self._agents.least_interval_s(measuring[:1]))
        pace = Pace(self.interval_s, gap_s, self._timeout_s)
        self._detector.follow(
            plan.topology, measuring, pace, self._clock.monotonic(), active.reserve
        )
        self._send_schedule()
        self._followed_at = self._clock.monotonic()

    def _send_schedule(self) -> None:
        """Send the agents a new schedule, if the detector wants other flows probed."""
        if self._plan and self._followed and self._detector.demand is not self._scheduled:
            self._scheduled = demand = self._detector.demand
            rest = self._active.recovery, self._plan.probe_bytes, self._probing.timeout_ms
            self._agents.follow(self._sessions.schedule(self._detector.flows.flows, demand, *rest))

    def start_afresh(self, baseline: tuple[QuietLoop, ...]) -> None:
        """Forget all delays, and probe nothing until the next `assign`."""
        self._detector.start_afresh(baseline)
        self.assign(None, ActiveFlows(), PlanOptions(), hurry=False)

    def collect(self) -> None:
        """Give the detector the agents' new results, and redirect the extra probes as it asks."""
        self._collected_at, batch = self._clock.monotonic(), self._agents.take_results()
        self._totals.update(batch.events)
        self.problems, self.failures = batch.problems, batch.failures
        if self._samples and self._plan:
            self._samples.add(self._plan, self._sessions.flows, batch, self._clock.monotonic())
        observations = self._sessions.dispatch(batch, self._totals)
        if len(observations.flow) or batch.traces:
            self._detector.take(observations, self._clock.monotonic(), self._sessions.traces(batch))
            self._taken += len(observations.flow)
            if len(rtt_ms := observations.rtt_ms[~np.isnan(observations.rtt_ms)]):
                self._heard_at = self._clock.monotonic()
                self._slowest_s = max(float(rtt_ms.max()) / 1000, self._slowest_s * 0.99)
            self._steer()

    def _steer(self) -> None:
        self._send_schedule()
        flows = self._detector.priority() if self._prioritizes else ()
        self._agents.prioritize(self._sessions.keys(flows))

    def detect(self, audited: Collection[Status]) -> None:
        """Run the detector, and note the directions that it newly gives an `audited` status."""
        self._report = self._detector.judge(self._clock.monotonic()) if self._plan else _NO_REPORT
        links = LinkTable.of(self._report.links)
        blamed = links.chosen(links.has_status(*audited)).items()
        keys = {(self._hops[arc], x.status): arc for arc, x in blamed}
        self._audits = {k: (arc, self._audits.get(k, (arc, None))[1]) for k, arc in keys.items()}

    def request_audit(self, submit: Callable[[set[str]], Future[Any]]) -> Future[Any] | None:
        """Submit an audit for the newly blamed directions, if there are any, and return it.

        A missing table entry looks just like a cut or a lossy link. So the switches that could
        have caused the loss are audited before the link is blamed.
        """
        new = [arc for arc, audit in self._audits.values() if audit is None]
        job = submit(self._on_the_way(new)) if new else None
        self._audits = {key: (arc, audit or job) for key, (arc, audit) in self._audits.items()}
        return job

    def forget(self, flow_ids: Collection[str], unfinished: Collection[Future[Any]]) -> None:
        """Discard the results of flows that lacked entries, and the blame that awaits an audit."""
        self._detector.forget(flow_ids, self._clock.monotonic(), self._unchecked(unfinished))

    def _unchecked(self, unfinished: Collection[Future[Any]]) -> list[int]:
        """Return the blamed arcs of the current plan whose audits have not ended."""
        return [arc for arc, audit in self._audits.values() if not audit or audit in unfinished]

    def result(self, unfinished: Collection[Future[Any]]) -> Result:
        """Turn the last report into a result. It blames no link whose audit is `unfinished`."""
        if (plan := self._plan) is None:
            return Result(_NO_REPORT)
        links, held = LinkTable.of(self._report.links), {}
        if unchecked := self._unchecked(unfinished):  # no new plan comes until the audit ends
            self._detector.stop_reading_tours(unchecked, self._clock.monotonic())
        for arc in unchecked:
            is_late = links[arc].status == Status.CONGESTED
            blank = links[arc].without_figures(_DELAY_BEING_CHECKED if is_late else _BEING_CHECKED)
            shown = self._alarms.get(self._hops[arc], blank)  # a worse fault ends no alarm
            held[arc] = replace(blank, status=shown.status, ambiguous=shown.ambiguous)
        links = _explained(plan, links.with_reports(held))
        degraded = links.chosen(links.has_status(Status.CONGESTED, Status.LOSSY))
        self._alarms = {self._hops[arc]: x for arc, x in degraded.items()}
        report = replace(self._report, links=links, traffic_class=self._traffic_class)
        self._sessions.note_round_trips(plan.topology.graph, links.column("round_trip_ms"))
        self._steer()

        troubles = self._detector.access_troubles
        notes = (*report.notes, *map(_figures, troubles), *self._class_notes, *self._advice)
        problems = (
            *(Problem(Component.PROBING, "", text) for text in self.problems),
            *(Problem(Component.ACCESS_LINK, x.switch, _problem(x)) for x in troubles),
        )
        ties = tuple(frozenset(self._hops[arc] for arc in tie) for tie in self._detector.ties())
        result = Result(
            replace(report, notes=notes), monitors=self._monitors, problems=problems, ties=ties
        )
        now, recent_s = self._clock.monotonic(), self._recent_s()
        expires = self._heard_at + recent_s + _STALE_S
        if now <= expires and self._taken >= MIN_PROBES * len(self._active.measuring):
            measured_at = time.time() - (now - self._heard_at)
            result = replace(
                result, hops=self._hops, measured_at=measured_at, expires=expires, judged_at=now
            )
        return replace(result, probed=self._findings(plan, report, self._collected_at - recent_s))

    def _detoured(self, plan: Plan) -> frozenset[Hop]:
        """Return the failed directions whose recovery probes come back by another path."""
        flows, graph = filter(self._sessions.detours, self._active.recovery), plan.topology.graph
        arcs = self._active.failed_arcs.intersection(a for flow in flows for a in flow.arcs(graph))
        return frozenset(map(graph.hop, arcs))

    def _recent_s(self) -> float:
        """Return the time within which a working flow must have had a reply."""
        interval_s = self._scheduled.interval_s if self._scheduled else self.interval_s
        return max(_RECENT_S, _RECENT_INTERVALS * interval_s) + self._slowest_s + self._timeout_s

    def _on_the_way(self, arcs: list[int]) -> set[str]:
        """Return the switches where a missing entry would look like loss on these arcs."""
        if self._plan and not self._plan.method.has_entries_per_flow:
            return {name for arc in arcs for name, _ in self._hops[arc]}
        flows = self._detector.flows
        return {name for at in set(flows.by_column[arcs].indices) for name in flows.flows[at].path}

    def calibrations(self) -> dict[str, bool]:
        """Say, for each monitor's address, whether its calibration probes come back."""
        flows, since = self._detector.flows, self._collected_at - 2 * self._recent_s()
        answered = self._detector.last_answered()
        found = {
            flows.flows[at].source: bool(answered[at] >= since)
            for at in flows.calibrations.values()
        }
        found |= {
            flow.source: self._sessions.recovery(flow).verdict in _ANSWERING
            for flow in self._active.recovery
            if not flow.ports
        }
        return found if self._plan and self._followed_at < since else {}

    def _findings(self, plan: Plan, report: Report, since: float) -> ProbeFindings:
        """Gather what all kinds of flow show about each direction, for its state machine."""
        carried = self._detector.flows.by_column @ (self._detector.last_answered() >= since)
        found = dict.fromkeys(compress(self._hops, carried.tolist()), Reachability.CARRIED)
        links, losses = LinkTable.of(report.links), {}
        for arc, link in links.chosen(links.has_status(Status.DOWN)).items():
            found[self._hops[arc]] = (
                Reachability.SUSPECT if link.ambiguous else Reachability.BLOCKED
            )
        verdicts = self._recovery_verdicts(plan, report)
        located = locate(plan.topology.graph, self._active.failed_arcs, verdicts)
        for arc, (reachability, flow) in located.items():
            found[self._hops[arc]] = reachability
            if verdicts[flow] is Reachability.LOSSY:
                losses[self._hops[arc]] = self._sessions.recovery(flow).loss
        return ProbeFindings(found, since, self._detoured(plan), losses, self.interval_s)

    def _recovery_verdicts(self, plan: Plan, report: Report) -> dict[Flow, Reachability]:
        """Return the verdict of each recovery flow that says something about a failed link."""
        if not self._active.recovery:
            return {}
        sound = {address for address, answered in self.calibrations().items() if answered}
        access_loss = {x.switch: x.loss for x in self._detector.access_troubles if x.loss}
        found = {}
        for flow in self._active.recovery:
            probes, small = (self._sessions.recovery(flow, small=x) for x in (False, True))
            working = (
                x for x in flow.arcs(plan.topology.graph) if x not in self._active.failed_arcs
            )
            links = (report.links[arc] for arc in working)
            losses = [x.loss or (x.status == Status.LOSSY and x.loss_high) or 0 for x in links]
            losses.append(access_loss.get(flow.path[0], 0))
            passing = math.prod(1 - loss for loss in losses)
            probes.elsewhere = small.elsewhere = max(passing, 1 - HEAVY_LOSS)
            # Loss says nothing about a link unless the path to it works, from the monitor on.
            is_conclusive = flow.source in sound and max(losses) < HEAVY_LOSS
            if probes.verdict is Reachability.CARRIED or (probes.verdict and is_conclusive):
                is_large = small.verdict is Reachability.CARRIED
                is_large &= probes.verdict is Reachability.BLOCKED
                found[flow] = Reachability.TOO_LARGE if is_large else probes.verdict
        return found


def _problem(trouble: AccessTrouble) -> str:
    """Describe an access link's problem. It has no figure, since each new wording is logged."""
    if trouble.wait_ms:
        return f"the monitor at {trouble.switch} has a busy access link"
    return (
        f"the monitor at {trouble.switch} loses probes that go no further than its own switch; "
        "check its host for an ICMP rate limit, and its access link"
    )


def _figures(trouble: AccessTrouble) -> str:
    """Describe an access link's problem with its figures, as a note for the report."""
    start = f"between the monitor at {trouble.switch} and its switch,"
    if trouble.wait_ms:
        return f"{start} probes wait {trouble.wait_ms:.1f} ms on average"
    rate = f"; {trouble.replies_per_s:.0f} replies come a second, and loss is not judged"
    return f"{start} {trouble.loss:.0%} of probes are lost{rate * (trouble.replies_per_s > 0)}"


def _class_notes(plan: Plan, active: ActiveFlows) -> list[str]:
    notes = class_caveats(plan.flows)
    if active.failed_arcs and any(flow.tos for flow in plan.flows):
        notes.append(
            "a link that rewrites the DSCP also stops these probes; --tos 0 rules that out"
        )
    return notes


def _explained(plan: Plan, links: LinkTable) -> LinkTable:
    """Return the links, with the planner's reason on each that the plan leaves out."""
    if not plan.unidentified:
        return links
    reasons = np.full(len(plan.topology.links), None)
    reasons[[x.link for x in plan.unidentified]] = [x.reason for x in plan.unidentified]
    notes = links.column("note")
    lacks_note = np.isnan(links.column("round_trip_ms")) & ~notes.astype(bool)
    return links.with_columns(note=np.where(lacks_note, per_arc(reasons), notes))
