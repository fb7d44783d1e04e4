"""The loops that are kept in reserve beside tours, and when each is probed.

A lost tour takes its stamps with it. So a loss wakes the *witnesses* of every link that it
crossed: the shortest loops over that link, whose fates are then judged as those of any loops.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Indices, row_of
from eldm.inference.linear.flows import FlowSet
from eldm.topologies.arcs import arcs_of

_BRIEF_S = 2.0
"""After a single loss, which is mostly a stray. A cut would have shown again by then."""


@dataclass(frozen=True)
class Pace:
    """In seconds."""

    interval_s: float
    """Between two probes of a flow."""
    gap_s: float = 0.0
    """The least between any two of a monitor's probes, which may stretch that interval."""
    timeout_s: float = 0.0
    """For how long a lost probe may keep back later ones, if that is fixed."""


@dataclass(frozen=True, eq=False)
class Demand:
    """What to probe."""

    every: Indices
    """For each flow, the intervals from one of its probes to the next. 0 for none."""
    interval_s: float


class DiagnosticFlows:
    """Flows are named by their positions."""

    def __init__(self, flows: FlowSet, in_reserve: Flags) -> None:
        self._flows, self._in_reserve = flows, in_reserve
        self.loops = np.flatnonzero([not flow.stamps for flow in flows.flows])
        self._lost_at, self._until = np.full((2, flows.graph.link_count), -np.inf)
        self.loops_over = cache(self._loops_over)
        self._searched: tuple[bytes, Flags] = b"", np.zeros(len(flows), bool)

    def _loops_over(self, link: int) -> list[int]:
        """The shortest loop over each direction, and the shortest over that direction alone."""
        there, back = (
            np.intersect1d(row_of(self._flows.by_column, arc), self.loops, assume_unique=True)
            for arc in arcs_of(link)
        )
        choices = there, back, np.setdiff1d(there, back), np.setdiff1d(back, there)
        return sorted({int(flows[0]) for flows in choices if len(flows)})

    def fallback_loops(self, links: Iterable[int]) -> list[int]:
        """The loops that measure these links by round trips, and tell their directions apart."""
        if not (links := list(links)):
            return []
        system = self._flows.system(self.loops)
        links = [link for link in links if system.identified[link]]
        measuring = self.loops[system.independent[system.round_trips[links].indices]]
        return sorted({*measuring.tolist(), *(f for link in links for f in self.loops_over(link))})

    def note_losses(self, flows: Collection[int], now: float) -> None:
        """These flows have each lost a probe."""
        for links in map(self._links_of, flows):
            again = now - self._lost_at[links] < params.LOSS_WINDOW_S
            self._lost_at[links] = now
            self._until[links] = now + np.where(again, params.LOSS_WINDOW_S, _BRIEF_S)

    def note_silence(self, flows: Collection[int], now: float) -> None:
        """These flows seem to have. Waiting to be sure would delay the verdict on a cut."""
        for links in map(self._links_of, flows):
            self._until[links] = np.maximum(self._until[links], now + _BRIEF_S)

    def _links_of(self, flow: int) -> Indices:
        columns = row_of(self._flows.matrix, flow)
        return columns[columns < self._flows.graph.arc_count] // 2  # each arc's link

    def searching(self, now: float) -> Flags:
        """The reserve's flows that are looking for a loss."""
        links = np.flatnonzero(self._until > now)
        if links.tobytes() != self._searched[0]:
            chosen = np.zeros(len(self._flows), bool)
            chosen[[flow for link in links.tolist() for flow in self.loops_over(link)]] = True
            self._searched = links.tobytes(), chosen & self._in_reserve
        return self._searched[1]

    def demand(self, regular: Flags, searching: Flags, pace: Pace) -> Demand:
        """A search gets the probes that the pace leaves over, or else as many as the rest."""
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
