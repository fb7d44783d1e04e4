"""The report: a status and figures for each direction of each link."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

from eldm.inference.figures import FIGURES

FORMAT = "eldm.report/1"
ASSUMPTION = (
    "Round trips are measured. One-way delays are the least asymmetric split that fits, "
    "which loops cannot confirm."
)
DECIMALS = 9
"""The decimals of each figure in JSON."""
JSON_NAMES = {
    "source": "from",
    "target": "to",
    "source_port": "from_port",
    "target_port": "to_port",
}
"""The fields of `LinkReport` that have other names in JSON."""


class Status(str, Enum):
    """The status of a link direction. Reports hold plain strings, which compare equal to these."""

    OK = "ok"
    CONGESTED = "congested"
    LOSSY = "lossy"
    DOWN = "down"
    UNIDENTIFIED = "unidentified"


@dataclass(frozen=True)
class LinkReport:
    """The status and figures of one direction of a link. A figure that is not known is None.

    docs/formats.md describes each field.
    """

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
    min_round_trip_ms: float | None = None
    window_s: float | None = None
    cause: str | None = None
    loss_high: float | None = None
    round_trip_excess_ms: float | None = None
    from_interface: str | None = None
    to_interface: str | None = None
    description: str | None = None

    def without_figures(self, note: str) -> "LinkReport":
        """Return an `unidentified` report on the same direction, with only its names and a note."""
        return LinkReport(
            *(self.source, self.target, self.source_port, self.target_port),
            note=note,
            from_interface=self.from_interface,
            to_interface=self.to_interface,
            description=self.description,
        )


@dataclass(frozen=True)
class Report:
    """The result of a solve, or one moment of the live service.

    Attributes:
        network: The name of the topology.
        solver: The method that was used, `robust` or `pso`.
        has_baseline: Whether delays were compared with a baseline.
        links: Each link in the topology's order, followed by its reverse direction.
        contradicting_flows: Groups of flow ids. One flow in each group contradicts the other flows.
        notes: Findings that belong to no single link.
        traffic_class: The class that the probes were in, such as "EF (DSCP 46)", or "mixed". It is
            None for samples of no plan.
    """

    network: str
    solver: str
    has_baseline: bool
    links: Sequence[LinkReport]
    contradicting_flows: tuple[tuple[str, ...], ...] = ()
    notes: tuple[str, ...] = ()
    traffic_class: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the report as JSON data, in the format `eldm.report/1`."""
        omitted = omitted_fields(self)
        return {
            "format": FORMAT,
            "network": self.network,
            "solver": self.solver,
            "baseline": self.has_baseline,
            "traffic_class": self.traffic_class,
            "assumption": ASSUMPTION,
            "notes": list(self.notes),
            "contradicting_flows": [list(group) for group in self.contradicting_flows],
            "links": [
                {
                    JSON_NAMES.get(name, name): round(x, DECIMALS) if type(x) is float else x
                    for name, x in vars(link).items()
                    if name not in omitted
                }
                for link in self.links
            ],
        }


def omitted_fields(report: Report) -> set[str]:
    """Return the fields of `LinkReport` that a report's JSON leaves out."""
    return {x.name for x in FIGURES if x.needs_baseline and not report.has_baseline}
