"""How much of a link's rise may come from floors that were taken at different times.

A link's round trip is some flows less some others. Say that every switch slows down by 0.15 ms,
as software ones do on a busy host. A long flow then steps to a new floor. A short one rises too
little for that, and keeps its floor from seconds ago. Their difference would grow by all that the
short one has risen, and land on a link that is no slower than the rest.
"""

from dataclasses import dataclass

import numpy as np

from eldm.inference.arrays import Floats, Indices
from eldm.inference.fit import Spans
from eldm.inference.system import System
from eldm.inference.window import Window


@dataclass(frozen=True)
class Drift:
    """The window, the floors and the spans are of all the system's flows."""

    system: System
    window: Window
    floors_ms: Floats
    spans: Spans
    most_ms: float
    """A flow that is further above its floor is not within its span."""

    def of(self, link: int) -> float:
        """How far above their floors the flows that are taken off were, while all floors held."""
        combinations = self.system.round_trips
        entries = slice(*combinations.indptr[link : link + 2])
        flows: Indices = self.system.independent[combinations.indices[entries]]
        shared = self.spans.since[flows].max(), self.spans.until[flows].min()
        return sum(
            -float(weight) * self._above_ms(flow, *shared)
            for flow, weight in zip(flows.tolist(), combinations.data[entries])
            if weight < 0
        )

    def _above_ms(self, flow: int, since: float, until: float) -> float:
        window = self.window
        assert window.sent_at is not None
        own = slice(*np.searchsorted(window.flow, [flow, flow + 1]))
        during = (window.sent_at[own] >= since) & (window.sent_at[own] <= until)
        above_ms = window.rtt_ms[own][during] - self.floors_ms[flow]
        return float(np.fmin.reduce(above_ms, initial=self.most_ms))
