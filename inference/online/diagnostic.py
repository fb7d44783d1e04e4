"""Diagnostic flows: plain loops that are probed only when an IOAM probe is lost.

A lost IOAM probe brings back no timestamps, so it does not show where it was lost. Each loss
therefore starts the shortest loops over every link on the probe's path, and the loss is located
from those. A plan file lists the diagnostic flows under `reserve`.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from eldm.inference.arrays import Flags, Indices, flags_at, row_of
from eldm.inference.linear.flows import FlowSet
from eldm.planner.span import Span, crossings
from eldm.topologies.arcs import arcs_of, link_of

_BRIEF_S = 2.0
"""How long diagnostic flows run after a single loss. A cut would have shown again by then."""


@dataclass(frozen=True)
class Pace:
    """The probing rate that the user chose, as times in seconds."""

    interval_s: float
    """The time between two probes of a flow."""
    gap_s: float = 0.0
    """The least time between any two of a monitor's probes. It may lengthen the interval."""
    timeout_s: float = 0.0
    """How long a lost probe may hold back later results, if the agent's timeout is fixed."""


@dataclass(frozen=True, eq=False)
class Demand:
    """Which flows the detector wants probed, and how often."""

    every: Indices
    """For each flow, the number of intervals between its probes, or 0 if it is not probed."""
    interval_s: float


class DiagnosticFlows:
    """Decides which diagnostic flows are probed. Flows are named by their positions in `flows`."""

    def __init__(self, flows: FlowSet, in_reserve: Flags, window_s: float) -> None:
        """`window_s` is how long diagnostic flows stay on along a path that keeps losing probes."""
        self._flows, self._in_reserve, self._window_s = flows, in_reserve, window_s
        self._is_loop = np.array([not flow.stamps for flow in flows.flows], bool)
        self.loops = np.flatnonzero(self._is_loop)
        self._lost_at, self._until = np.full((2, flows.graph.link_count), -np.inf)
        self._loops_over: dict[int, list[int]] = {}
        self._searched: tuple[bytes, Flags] = b"", np.zeros(len(flows), bool)

    def loops_over(self, link: int) -> list[int]:
        """Return the shortest loop over each direction, and the shortest over it alone."""
        if link not in self._loops_over:
            crossing = (row_of(self._flows.by_column, arc) for arc in arcs_of(link))
            there, back = (set(flows[self._is_loop[flows]].tolist()) for flows in crossing)
            choices = there, back, there - back, back - there
            self._loops_over[link] = sorted({min(flows) for flows in choices if flows})
        return self._loops_over[link]

    def fallback_loops(self, readable: Collection[int], planned: Sequence[int]) -> list[int]:
        """Return loops for the links that neither timestamps nor the `planned` loops measure.

        They give each such link's round trip, and tell its directions apart.
        """
        unread = np.flatnonzero(~flags_at(list(readable), self._flows.graph.link_count)).tolist()
        missing = self._unmeasured(filter(self.loops_over, unread), planned, readable)
        loops = {flow for link in missing for flow in self.loops_over(link)}
        if rest := self._unmeasured(missing, [*planned, *loops], readable):
            system = self._flows.system(self.loops)  # which takes seconds on a large network
            rest = [link for link in rest if system.identified[link]]
            loops.update(self.loops[system.independent[system.round_trips[rest].indices]].tolist())
        return sorted(loops)

    def _unmeasured(
        self, links: Iterable[int], loops: Sequence[int], readable: Collection[int]
    ) -> list[int]:
        """Return those of the links whose round trips the loops and the timestamps do not give."""
        arc_count, span = self._flows.graph.arc_count, Span()
        walks = [[x for x in self._flows.walks[at] if x < arc_count] for at in sorted(loops)]
        crossed = {link_of(arc) for walk in walks for arc in walk}
        for walk in (*map(arcs_of, crossed.intersection(readable)), *walks):
            span.add(crossings(walk))
        return [link for link in links if not span.holds(arcs_of(link))]

    def note_losses(self, flows: Collection[int], now: float) -> None:
        """Start diagnostic flows along these flows, each of which has just lost a probe."""
        for links in map(self._links_of, flows):
            again = now - self._lost_at[links] < self._window_s
            self._lost_at[links] = now
            self._until[links] = now + np.where(again, self._window_s, _BRIEF_S)

    def note_silence(self, flows: Collection[int], now: float) -> None:
        """Start diagnostic flows along these flows, whose replies are overdue.

        Waiting until their probes count as lost would delay the verdict on a cut.
        """
        for links in map(self._links_of, flows):
            self._until[links] = np.maximum(self._until[links], now + _BRIEF_S)

    def _links_of(self, flow: int) -> Indices:
        columns = row_of(self._flows.matrix, flow)
        return columns[columns < self._flows.graph.arc_count] // 2  # each arc's link

    def searching(self, now: float) -> Flags:
        """Flag the diagnostic flows that should be probed now."""
        links = np.flatnonzero(self._until > now)
        if links.tobytes() != self._searched[0]:
            loops = [flow for link in links.tolist() for flow in self.loops_over(link)]
            self._searched = links.tobytes(), flags_at(loops, len(self._flows)) & self._in_reserve
        return self._searched[1]

    def demand(self, regular: Flags, searching: Flags, pace: Pace) -> Demand:
        """Share the probing rate between the regular flows and the active diagnostic flows.

        Diagnostic flows get the capacity that is left over, or as much as the regular flows have,
        whichever is more.
        """
        every, interval_s = regular.astype(np.intp), pace.interval_s
        if not (pace.gap_s and len(self._flows)):
            return Demand(every + searching, interval_s)
        flows, extra = self._flows.flows, np.flatnonzero(searching & ~regular)
        own = Counter(flows[at].source for at in np.flatnonzero(regular).tolist())
        more = Counter(flows[at].source for at in extra.tolist())
        slots = max(interval_s / pace.gap_s, *own.values(), 1)
        turns = {
            host: math.ceil(n / max(slots - own[host], own[host], 1)) for host, n in more.items()
        }
        every[extra] = [turns[flows[at].source] for at in extra.tolist()]
        busiest = max([slots, *(own[host] + n / turns[host] for host, n in more.items())])
        return Demand(every, max(interval_s, busiest * pace.gap_s))
