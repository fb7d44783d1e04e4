"""Common-mode delay: the part of a link's rise that may be the whole network slowing down.

A link's round trip is a sum of some flows minus others, and software switches on a busy host slow
down together. A long flow then steps to a new minimum RTT, while a short flow keeps its minimum
from seconds ago. The difference lands on a link that is no slower than the rest. There are two
cases:
- Every switch takes 0.15 ms longer. The short flow has risen too, but by too little to be a step.
- Every switch delays one probe in three. Each of the long flow's few probes has waited somewhere.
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
    """Bounds the common-mode delay in each link's round trip, from one window of all flows."""

    system: System
    visits: Floats
    window: Window
    minima: Minima
    validity: ValidityIntervals
    congested: Sequence[int]
    """The arcs that have an alarm. Flows over them are not used to estimate the background."""
    most_ms: float
    """The cap on a flow's unnoticed rise. A probe counts as late from half of this."""

    def of(self, link: int) -> float:
        """Return the most common-mode delay that this link's round trip can contain, in ms.

        That is the unnoticed rise of the subtracted flows, plus the noise in the added flows.
        """
        combinations = self.system.round_trips
        entries = slice(*combinations.indptr[link : link + 2])
        flows: Indices = self.system.independent[combinations.indices[entries]]
        weights = combinations.data[entries]
        shared = self.validity.since[flows].max(), self.validity.until[flows].min()
        above_ms = [self._above_ms(flow, *map(float, shared)) for flow in flows.tolist()]
        return float(np.where(weights < 0, above_ms, self._waited_ms(link, flows)) @ abs(weights))

    def _above_ms(self, flow: int, since: float, until: float) -> float:
        """Return how far a flow's fastest probe in this period was above the flow's minimum RTT."""
        window = self.window
        assert window.sent_at is not None
        own = window.span_of(flow)
        during = (window.sent_at[own] >= since) & (window.sent_at[own] <= until)
        above_ms = window.rtt_ms[own][during] - self.minima.rtt_ms[flow]
        return float(np.fmin.reduce(above_ms, initial=self.most_ms))

    def _waited_ms(self, link: int, flows: Indices) -> Floats:
        """Return how much noise the minimum RTTs of these flows may contain.

        The noise is estimated from flows that avoid the link. The result is 0 for a flow with so
        many probes that some of them must have met no noise.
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
        """Each flow's recent mean queueing delay (NaN behind a known queue), and its late share."""
        window = self.window
        assert window.sent_at is not None
        wait_ms = window.rtt_ms - self.minima.rtt_ms[window.flow]
        since = window.sent_at.max() - params.COMMON_MODE_S
        latest = (window.sent_at >= since) & ~np.isnan(wait_ms)
        mean_ms = np.where(self._crossing(self.congested), np.nan, window.mean(wait_ms, latest))
        return mean_ms, window.mean(wait_ms > self.most_ms / 2, latest)

    def _crossing(self, arcs: Sequence[int]) -> Flags:
        """Flag the flows that cross any of these arcs."""
        crossing = np.zeros(len(self.visits), bool)
        for arc in arcs:
            crossing[row_of(self.system.by_arc, arc)] = True
        return crossing
