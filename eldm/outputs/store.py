"""The snapshot store: the service's latest report, which every live output reads."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

from eldm.common.precedence import Pause, Precedence
from eldm.history.queries import History
from eldm.incidents.model import Incident
from eldm.inference.link_table import LinkTable
from eldm.inference.report import DECIMALS, Report, omitted_fields
from eldm.outputs.changes import Changes
from eldm.topologies.model import Switch, Topology

_LINKS_AT_ONCE = 2000
"""The directions that a reader handles in one step, which takes a few milliseconds."""
_GIVE_WAY_S = 0.00007
"""The limit for `Precedence.pauses`, for each direction of the network. At 10,000 switches, a
scrape then still ends within Prometheus's default timeout of 10 s."""


def in_parts(count: int) -> Iterator[slice]:
    """Divide the positions of this many directions into parts that are quick to handle."""
    return (slice(at, at + _LINKS_AT_ONCE) for at in range(0, count, _LINKS_AT_ONCE))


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
    network: Topology = field(default_factory=lambda: Topology("", (), ()))
    """The network whose links the report is on."""
    incidents: tuple[Incident, ...] | None = None
    """The open incidents and the latest to have ended, or None while the service starts."""
    in_incident: frozenset[int] = frozenset()
    in_maintenance: frozenset[int] = frozenset()
    """These two have links by their numbers in `network`."""

    @property
    def aged_s(self) -> float:
        """The time since the report was made, which is to be added to the links' ages."""
        return max(time.monotonic() - self.judged_at, 0) if math.isfinite(self.judged_at) else 0

    @property
    def stale(self) -> bool:
        """Whether the figures are too old to show."""
        return time.monotonic() > self.expires

    @property
    def is_withdrawn(self) -> bool:
        """Whether even the links' statuses are too old to show."""
        return self.stale and time.monotonic() >= self.verdicts_expire


class SnapshotStore:
    """Holds the latest snapshot. `annotate` may add to each report document."""

    def __init__(self, name: str) -> None:
        self.snapshot = Snapshot(Report(name, "robust", True, ()))
        self.changes = Changes()
        self.totals: Counter[str] = Counter()
        self.annotate: Callable[[dict[str, Any]], None] | None = None
        self.history: History | None = None
        """What the service records, once it has started."""
        self.baseline_learned_at: float | None = None
        """When every measured link first had a baseline, as a Unix time."""
        self.on_report: Callable[[Report], None] = lambda _report: None
        """What is called with each report just before it is published."""
        self.precedence = Precedence()

    def pauses(self, is_urgent: Callable[[], bool] = lambda: False) -> Pause:
        """Return the function with which one background job gives way to measuring.

        The time for which the job gives way is limited, and grows with the network.
        """
        return self.precedence.pauses(_GIVE_WAY_S * len(self.snapshot.report.links), is_urgent)

    def publish(self, snapshot: Snapshot) -> None:
        """Make this the snapshot that all outputs show."""
        self.on_report(snapshot.report)
        self.snapshot = snapshot
        self.changes.note(snapshot.report.links)

    def current(self) -> Snapshot:
        """Return the latest snapshot, without its figures if they are stale."""
        snapshot = self.snapshot
        if not snapshot.is_withdrawn:
            return snapshot
        links = LinkTable.of(snapshot.report.links).without_figures("no recent probes")
        return replace(snapshot, report=replace(snapshot.report, links=links, notes=()))

    def document(self) -> dict[str, Any]:
        """Return the current report as JSON data."""
        document, parts = self.document_in_parts()
        return document | {"links": [link for part in parts for link in part]}

    def document_in_parts(self) -> tuple[dict[str, Any], Iterable[list[dict[str, Any]]]]:
        """Return the current report as JSON data with no links, and its links in several lists."""
        snapshot = self.current()
        report, links = snapshot.report, LinkTable.of(snapshot.report.links)
        document = replace(report, links=()).to_dict()
        document["measured_at"] = snapshot.measured_at
        document["baseline_learned_at"] = self.baseline_learned_at
        document |= {"stale": snapshot.stale, "problems": list(snapshot.problems)}
        age_s = (links.column("age_s") + snapshot.aged_s).round(3)
        links, omitted = links.with_columns(age_s=age_s).rounded(DECIMALS), omitted_fields(report)
        if self.annotate:
            document["links"] = links.documents(omitted)
            self.annotate(document)
            return document | {"links": []}, [document["links"]]
        return document, (links[part].documents(omitted) for part in in_parts(len(links)))
