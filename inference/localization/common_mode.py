"""How much of a link's rise may be the whole network's, and not the link's own.

A link's round trip is some flows less some others, and software switches on a busy host slow down
together. A long flow then steps to a new floor, while a short one keeps its floor from seconds ago.
Their difference lands on a link that is no slower than the rest, in two ways:

- Every switch takes 0.15 ms longer. The short flow has risen too, but too little to step.
- Every switch holds up a probe in three. The long flow's few probes have all waited somewhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, Floats, Indices, row_of
from eldm.inference.linear.fit import ValidityIntervals
from eldm.inference.linear.minimum_rtt import Minima
from eldm.inference.linear.system import System
from eldm.inference.localization.noise import noise_by_length
from eldm.inference.window import Window
from eldm.topologies.arcs import arcs_of


@dataclass(frozen=True)
class CommonModeDelay:
    """The visits, the window, the floors and the spans are of all the system's flows."""

    system: System
    visits: Floats
    window: Window
    minima: Minima
    validity: ValidityIntervals
    congested: Sequence[int]
    """The arcs with an alarm, whose flows say nothing of the rest."""
    most_ms: float
    """A flow that is further above its floor is not within its span. Half of it is late."""

    def of(self, link: int) -> float:
        """What the flows that are taken off have risen by, and what the others may have waited."""
        combinations = self.system.round_trips
        entries = slice(*combinations.indptr[link : link + 2])
        flows: Indices = self.system.independent[combinations.indices[entries]]
        weights = combinations.data[entries]
        shared = self.validity.since[flows].max(), self.validity.until[flows].min()
        above_ms = [self._above_ms(flow, *shared) for flow in flows.tolist()]
        return float(np.where(weights < 0, above_ms, self._waited_ms(link, flows)) @ abs(weights))

    def _above_ms(self, flow: int, since: float, until: float) -> float:
        window = self.window
        assert window.sent_at is not None
        own = slice(*np.searchsorted(window.flow, [flow, flow + 1]))
        during = (window.sent_at[own] >= since) & (window.sent_at[own] <= until)
        above_ms = window.rtt_ms[own][during] - self.minima.rtt_ms[flow]
        return float(np.fmin.reduce(above_ms, initial=self.most_ms))

    def _waited_ms(self, link: int, flows: Indices) -> Floats:
        """The margin of these floors as in floors.py, but from the present noise off the link.

        It is 0 once a flow has so many probes that some must have met no noise.
        """
        wait_ms, late_share = self._lately
        elsewhere = ~np.isnan(wait_ms) & ~self._crossing(arcs_of(link))
        noise_ms = noise_by_length(wait_ms, self.visits, elsewhere)[flows]
        chance = np.minimum(noise_by_length(late_share, self.visits, elsewhere)[flows], 1)
        probes = self.minima.answered[flows]
        all_waited = chance**probes > np.exp(-params.LIVE.detection)
        return np.where(all_waited, params.SIGMAS * noise_ms / np.sqrt(probes), 0)

    @cached_property
    def _lately(self) -> tuple[Floats, Floats]:
        """Each flow's mean wait and late share. The wait is NaN if it meets a known queue."""
        window = self.window
        assert window.sent_at is not None
        wait_ms = window.rtt_ms - self.minima.rtt_ms[window.flow]
        latest = (window.sent_at >= window.sent_at.max() - params.COMMON_MODE_S) & ~np.isnan(
            wait_ms
        )
        mean_ms = np.where(self._crossing(self.congested), np.nan, window.mean(wait_ms, latest))
        return mean_ms, window.mean(wait_ms > self.most_ms / 2, latest)

    def _crossing(self, arcs: Sequence[int]) -> Flags:
        crossing = np.zeros(len(self.visits), bool)
        for arc in arcs:
            crossing[row_of(self.system.by_arc, arc)] = True
        return crossing
