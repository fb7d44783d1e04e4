"""What the service asks of the agents, and what it gets back."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from eldm.agents.sender.in_flight import ProbeResult
from eldm.common.traces import Trace
from eldm.planner.model import Encapsulation, Flow
from eldm.planner.options import SMALLEST_PROBE_BYTES


@dataclass(frozen=True)
class ProbeSession:
    """One flow to keep probing."""

    flow: Flow
    size_bytes: int = SMALLEST_PROBE_BYTES
    every: int = 1
    """It is probed once in so many intervals."""
    expected_ms: float = field(default=0.0, compare=False)
    """Its likely round trip, or 0 if that is not known."""


@dataclass(frozen=True)
class Schedule:
    """Duties by key. A key never changes its meaning, so observations can name it."""

    sessions: Mapping[int, ProbeSession] = field(default_factory=dict)
    interval_s: float = 1.0
    timeout_ms: float | None = None
    """None follows each flow's round trip."""

    def by_source(self) -> dict[str, "Schedule"]:
        """Each monitor's part, by its address."""
        parts: dict[str, dict[int, ProbeSession]] = {}
        for key, session in self.sessions.items():
            parts.setdefault(session.flow.source, {})[key] = session
        return {
            source: Schedule(own, self.interval_s, self.timeout_ms) for source, own in parts.items()
        }

    @cached_property
    def switch(self) -> str:
        """Where its first monitor is."""
        return next(iter(self.sessions.values())).flow.path[0]

    @cached_property
    def largest_bytes(self) -> int:
        """Of any probe."""
        return max(session.size_bytes for session in self.sessions.values())

    @cached_property
    def encapsulations(self) -> set[type[Encapsulation]]:
        """The kinds of probe that the schedule has."""
        return {type(session.flow.encapsulation) for session in self.sessions.values()}

    @cached_property
    def gap_s(self) -> float:
        """Between any two probes, if one agent sends them all."""
        return self.interval_s / sum(1 / session.every for session in self.sessions.values())


@dataclass
class ResultBatch:
    """What has come in. Times are on the service's monotonic clock."""

    results: list[ProbeResult] = field(default_factory=list)
    events: Counter[str] = field(default_factory=Counter)
    problems: list[str] = field(default_factory=list)
    """What is wrong with the agents now."""
    traces: list[tuple[int, Trace]] = field(default_factory=list)
    """By key, as they arrived."""
    detoured: set[int] = field(default_factory=set)
    """The keys whose probes have come back another way."""
