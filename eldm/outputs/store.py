"""The snapshot store: the service's latest report, which every live output reads."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import numpy as np

from eldm.inference.arrays import Floats
from eldm.inference.figures import FIGURES
from eldm.inference.report import LinkReport, Report
from eldm.outputs.changes import Changes
from eldm.topologies.model import End, Switch

HISTORY_ROUNDS = 300
_HISTORY_FIELDS = [figure.name for figure in FIGURES if figure.in_history]


class Role(str, Enum):
    """The service's P4Runtime role on one switch, or that the switch does not answer."""

    PRIMARY = "primary"
    BACKUP = "backup"
    ABSENT = "absent"


@dataclass(frozen=True)
class Snapshot:
    """A report with the service's state at that time. It is immutable, so readers need no lock."""

    report: Report
    switches: tuple[Switch, ...] = ()
    monitors: tuple[str, ...] = ()
    roles: Mapping[str, Role] = field(default_factory=dict)
    agents_up: Mapping[str, bool] = field(default_factory=dict)
    problems: tuple[str, ...] = ()
    measured_at: float | None = None
    """When the latest reply arrived, on the wall clock."""
    expires: float = -math.inf
    """When the figures become stale, on the monotonic clock."""
    verdicts_expire: float = -math.inf
    """If the report has no figures and only the links' liveness: when that becomes stale."""
    programmed: Mapping[str, bool] = field(default_factory=dict)
    judged_at: float = -math.inf
    """When the report was made, on the monotonic clock. The links' ages count to this time."""

    @property
    def aged_s(self) -> float:
        """The time since the report was made, which is to be added to the links' ages."""
        return max(time.monotonic() - self.judged_at, 0) if math.isfinite(self.judged_at) else 0

    @property
    def stale(self) -> bool:
        """Whether the figures are too old to show."""
        return time.monotonic() > self.expires


class SnapshotStore:
    """Holds the latest snapshot and a short history. `annotate` may add to each report document."""

    def __init__(self, name: str) -> None:
        self.snapshot = Snapshot(Report(name, "robust", True, ()))
        self.changes = Changes()
        self.totals: Counter[str] = Counter()
        self.annotate: Callable[[dict[str, Any]], None] = lambda _document: None
        self._history: deque[tuple[float, dict[End, int], Floats]] = deque(maxlen=HISTORY_ROUNDS)

    def publish(self, snapshot: Snapshot) -> None:
        """Make this the snapshot that all outputs show."""
        self.snapshot = snapshot
        self.changes.note(snapshot.report.links)

    def current(self) -> Snapshot:
        """Return the latest snapshot, without its figures if they are stale."""
        snapshot = self.snapshot
        if not snapshot.stale or time.monotonic() < snapshot.verdicts_expire:
            return snapshot
        links = tuple(
            LinkReport(x.source, x.target, x.source_port, x.target_port, note="no recent probes")
            for x in snapshot.report.links
        )
        return replace(snapshot, report=replace(snapshot.report, links=links, notes=()))

    def document(self) -> dict[str, Any]:
        """Return the current report as JSON data."""
        snapshot = self.current()
        document = snapshot.report.to_dict()
        document["measured_at"] = snapshot.measured_at
        document |= {"stale": snapshot.stale, "problems": list(snapshot.problems)}
        aged_s = snapshot.aged_s
        for link in document["links"]:
            if link["age_s"] is not None:
                link["age_s"] = round(link["age_s"] + aged_s, 3)
        self.annotate(document)
        return document

    def record(self) -> None:
        """Add the current figures to the history."""
        links = self.current().report.links
        rows = {(link.source, link.source_port): row for row, link in enumerate(links)}
        if self._history and self._history[-1][1] == rows:
            rows = self._history[-1][1]
        figures = [[getattr(link, name) for name in _HISTORY_FIELDS] for link in links]
        self._history.append((time.time(), rows, np.array(figures, np.float32)))

    def history(self, end: End) -> list[dict[str, float | None]]:
        """Return the recent figures of the direction that leaves by this port, oldest first."""
        points = []
        for when, rows, figures in self._history.copy():
            if end in rows:
                row = figures[rows[end]].tolist()
                values = (None if math.isnan(x) else round(x, 4) for x in row)
                points.append({"time": when, **dict(zip(_HISTORY_FIELDS, values))})
        return points
