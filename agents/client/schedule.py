"""The schedule of probe sessions that the service gives the agents, and their results."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from eldm.common.batches import Results, Traces
from eldm.planner.model import Encapsulation, Flow
from eldm.planner.options import SMALLEST_PROBE_BYTES


@dataclass(frozen=True)
class ProbeSession:
    """One flow to keep probing."""

    flow: Flow
    size_bytes: int = SMALLEST_PROBE_BYTES
    every: int = 1
    """The flow is probed once in this many intervals."""
    expected_ms: float = field(default=0.0, compare=False)
    """The flow's likely round-trip time, which sets its first timeout, or 0 if that is not known.
    """


@dataclass(frozen=True)
class Schedule:
    """The probe sessions to run, by key. A key is never reused, so no late result is misread."""

    sessions: Mapping[int, ProbeSession] = field(default_factory=dict)
    interval_s: float = 1.0
    timeout_ms: float | None = None
    """A fixed loss threshold, or None to adapt it to each flow's round-trip time."""

    def by_source(self) -> dict[str, "Schedule"]:
        """Split the schedule into one for each monitor, by the monitor's address.

        Flows that start alike are put side by side, so that their probes meet the same queues,
        which then cancel in their difference. Delay tomography calls this a packet stripe.
        """
        parts: dict[str, dict[int, ProbeSession]] = {}
        for key, session in sorted(self.sessions.items(), key=lambda item: item[1].flow.path):
            parts.setdefault(session.flow.source, {})[key] = session
        return {source: replace(self, sessions=own) for source, own in parts.items()}

    @cached_property
    def source(self) -> str:
        """The address of the first session's monitor."""
        return next(iter(self.sessions.values())).flow.source

    @cached_property
    def switch(self) -> str:
        """The switch to which the first session's monitor is attached."""
        return next(iter(self.sessions.values())).flow.path[0]

    @cached_property
    def largest_bytes(self) -> int:
        """The size of the schedule's largest probe."""
        return max(session.size_bytes for session in self.sessions.values())

    @cached_property
    def encapsulations(self) -> set[type[Encapsulation]]:
        """The kinds of probe that the schedule has."""
        return {type(session.flow.encapsulation) for session in self.sessions.values()}

    @cached_property
    def targets(self) -> list[tuple[int, int]]:
        """Each session's key with its `every`, as a `ProbeScheduler` takes them."""
        return [(key, session.every) for key, session in self.sessions.items()]

    @cached_property
    def gap_s(self) -> float:
        """The mean time between any two probes, if one agent sends them all."""
        return self.interval_s / sum(1 / session.every for session in self.sessions.values())


@dataclass
class ResultBatch:
    """The probe results that have arrived from the agents. Times are on the service's monotonic
    clock.
    """

    results: Results = field(default_factory=Results)
    events: Counter[str] = field(default_factory=Counter)
    problems: list[str] = field(default_factory=list)
    """What is wrong with the agents now, as sentences for the user."""
    failures: dict[str, str] = field(default_factory=dict)
    """For the address of each monitor whose agent is not probing, why that is."""
    traces: Traces = field(default_factory=Traces)
    """The IOAM traces in order of arrival, each with its session's key."""
    detoured: set[int] = field(default_factory=set)
    """The keys of the sessions whose probes came back by another path than planned."""
