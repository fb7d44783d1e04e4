"""Diagnostic flows: plain loops that are probed only when an IOAM probe is lost.

A lost IOAM probe brings back no timestamps, so it does not show where it was lost. Each loss
therefore starts the shortest loops over every link on the probe's path, and the loss is located
from those. A plan file lists the diagnostic flows under `reserve`.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from eldm.inference.arrays import Flags, Indices, flags_at, row_of
from eldm.inference.linear.flows import FlowSet
from eldm.topologies.arcs import arcs_of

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
        self.loops = np.flatnonzero([not flow.stamps for flow in flows.flows])
        self._lost_at, self._until = np.full((2, flows.graph.link_count), -np.inf)
        self.loops_over = cache(self._loops_over)
        self._searched: tuple[bytes, Flags] = b"", np.zeros(len(flows), bool)

    def _loops_over(self, link: int) -> list[int]:
        """Return the shortest loop over each direction, and the shortest over it alone."""
        there, back = (
            np.intersect1d(row_of(self._flows.by_column, arc), self.loops, assume_unique=True)
            for arc in arcs_of(link)
        )
        choices = there, back, np.setdiff1d(there, back), np.setdiff1d(back, there)
        return sorted({int(flows[0]) for flows in choices if len(flows)})

    def fallback_loops(self, links: Iterable[int]) -> list[int]:
        """Return the loops that can measure these links, and their directions, without IOAM."""
        if not (links := list(links)):
            return []
        system = self._flows.system(self.loops)
        links = [link for link in links if system.identified[link]]
        measuring = self.loops[system.independent[system.round_trips[links].indices]]
        return sorted({*measuring.tolist(), *(f for link in links for f in self.loops_over(link))})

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
