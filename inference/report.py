"""What a solve gives: one entry for each direction of each link."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

from eldm.inference.figures import FIGURES

FORMAT = "eldm.report/1"
ASSUMPTION = (
    "Round trips are measured. One-way delays are the least asymmetric split that fits, "
    "which loops cannot confirm."
)
_JSON_NAMES = {
    "source": "from",
    "target": "to",
    "source_port": "from_port",
    "target_port": "to_port",
}


class Status(str, Enum):
    """A report holds the plain strings, which compare equal to these."""

    OK = "ok"
    CONGESTED = "congested"
    LOSSY = "lossy"
    DOWN = "down"
    UNIDENTIFIED = "unidentified"


@dataclass(frozen=True)
class LinkReport:
    """One direction of a link. What is not known is None. See docs/formats.md."""

    source: str
    target: str
    source_port: int
    target_port: int
    status: str = Status.UNIDENTIFIED.value
    ambiguous: bool = False
    note: str | None = None
    round_trip_ms: float | None = None
    stderr_ms: float | None = None
    delay_ms: float | None = None
    jitter_ms: float | None = None
    loss: float | None = None
    excess_ms: float | None = None
    excess_low_ms: float | None = None
    excess_high_ms: float | None = None
    excess_p95_ms: float | None = None
    age_s: float | None = None
    switch_ms: float | None = None


@dataclass(frozen=True)
class Report:
    """The links in the topology's order, each followed by its reverse direction."""

    network: str
    solver: str
    has_baseline: bool
    links: tuple[LinkReport, ...]
    contradicting_flows: tuple[tuple[str, ...], ...] = ()
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The report as JSON data."""
        omitted = {x.name for x in FIGURES if x.needs_baseline and not self.has_baseline}
        return {
            "format": FORMAT,
            "network": self.network,
            "solver": self.solver,
            "baseline": self.has_baseline,
            "assumption": ASSUMPTION,
            "notes": list(self.notes),
            "contradicting_flows": [list(group) for group in self.contradicting_flows],
            "links": [
                {
                    _JSON_NAMES.get(name, name): round(value, 9) if type(value) is float else value
                    for name, value in vars(link).items()
                    if name not in omitted
                }
                for link in self.links
            ],
        }
