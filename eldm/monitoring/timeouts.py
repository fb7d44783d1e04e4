"""How long to wait for a probe, when the operator has not said. No I/O."""

from collections import deque
from collections.abc import Iterable, Sequence

from eldm.agents.manager import DEFAULT_TIMEOUT_MS, Round
from eldm.inference.report import LinkReport
from eldm.planner.model import Flow
from eldm.topologies.model import End

UNKNOWN_PATH_MS = 5000.0
"""For a flow's first round over a link never measured: 16 hops by geostationary satellite."""
MOST_MS = 30_000.0

_HEADROOM = 2.0
_LEAST_FOR_A_TRIAL_MS = 100.0
_FULL_TRIAL_EVERY = 10
"""An agent of the first release does not tell of replies that come after its round has ended."""
_MEMORY_S = 30.0


class Timeouts:
    """Twice the slowest recent reply, late ones included. A round waits only if a probe is lost."""

    def __init__(self, fixed_ms: float | None) -> None:
        self._fixed_ms = fixed_ms
        self._slowest: deque[tuple[float, float]] = deque()
        self._round_trips_ms: dict[End, float] = {}
        self._tried: set[Flow] = set()
        self._trials = 0

    def for_round(self, flows: Sequence[Flow]) -> float:
        """The timeout for a round of these flows."""
        fresh, self._tried = set(flows) - self._tried, set(flows)
        return self._fixed_ms or max([self._usual_ms(), *map(self._first_ms, fresh)])

    def for_trial(self) -> float:
        """A trial's probes are expected to be lost, so waiting for them holds up every round."""
        self._trials += 1
        usual_ms = self._fixed_ms or self._usual_ms()
        if self._trials % _FULL_TRIAL_EVERY == 0:
            return usual_ms
        return min(usual_ms, max(self._needed_ms(), _LEAST_FOR_A_TRIAL_MS))

    def note_round(self, result: Round, now: float) -> None:
        """Take in how long replies took."""
        times = (time or 0.0 for times in result.samples.rtt_ms.values() for time in times)
        slowest_ms = max(result.slowest_late_ms, max(times, default=0.0))
        while self._slowest and self._slowest[-1][1] <= slowest_ms:
            self._slowest.pop()
        self._slowest.append((now, slowest_ms))
        while now - self._slowest[0][0] > _MEMORY_S:
            self._slowest.popleft()

    def note_links(self, links: Iterable[LinkReport]) -> None:
        """Take in the links' round trips, from which a new flow's can be foreseen."""
        for link in links:
            if link.round_trip_ms is not None:
                self._round_trips_ms[link.source, link.source_port] = link.round_trip_ms

    def _needed_ms(self) -> float:
        return min(_HEADROOM * self._slowest[0][1], MOST_MS) if self._slowest else 0.0

    def _usual_ms(self) -> float:
        return max(DEFAULT_TIMEOUT_MS, self._needed_ms())

    def _first_ms(self, flow: Flow) -> float:
        ends = list(zip(flow.path, flow.ports))
        if not all(end in self._round_trips_ms for end in ends):
            return UNKNOWN_PATH_MS
        return min(_HEADROOM * sum(self._round_trips_ms[end] / 2 for end in ends), MOST_MS)
