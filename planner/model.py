"""A plan: the flows to send, with all that is needed to install them and to solve."""

from dataclasses import dataclass

from eldm.planner.options import SMALLEST_PROBE_BYTES
from eldm.topologies.model import Graph, Topology

MAX_HOPS = 254
"""Probes leave with a TTL of 255, and every hop takes one."""


@dataclass(frozen=True)
class Flow:
    """A round trip from a monitor.

    `ports[i]` is where it leaves `path[i]` for `path[i + 1]`. A loop is answered by its last
    switch; a calibration flow is the loop with no hops. A host-to-host flow is answered by the
    monitor at `path[turn]`, and the rest of the path is the reply's.
    """

    id: str
    path: tuple[str, ...]
    ports: tuple[int, ...]
    source: str = ""
    destination: str = ""
    tos: int = 0
    turn: int | None = None

    @property
    def kind(self) -> str:
        """'loop', 'calibration' or 'host-to-host'."""
        if self.turn is not None:
            return "host-to-host"
        return "loop" if self.ports else "calibration"

    def arcs(self, graph: Graph) -> list[int]:
        """The arcs that it crosses, in order."""
        return [graph.arc_from[end] for end in zip(self.path, self.ports)]


@dataclass(frozen=True)
class Unmeasured:
    """A link whose round trip the plan leaves undetermined, why, and what would fix that."""

    link: int
    reason: str


@dataclass(frozen=True)
class Summary:
    """A plan in figures. See docs/formats.md."""

    switches: int
    links: int
    flows: int
    rank: int
    ceiling: int
    max_length: int
    total_length: int
    links_covered: int
    links_identified: int
    rules: int
    rules_per_switch: dict[str, int]
    probe_kbps: float
    busiest_link_kbps: float
    worst_share: float | None
    optimality_gap: float | None


@dataclass(frozen=True)
class Plan:
    """`topology` holds the chosen monitors, and no delays. Each flow is probed every interval."""

    topology: Topology
    algorithm: str
    flows: tuple[Flow, ...]
    interval_ms: float
    summary: Summary
    unidentified: tuple[Unmeasured, ...]
    notes: tuple[str, ...]
    probe_bytes: int = SMALLEST_PROBE_BYTES


def probe_bits(probe_bytes: int) -> int:
    """A probe on the wire: with Ethernet's header and FCS, and padded to its shortest frame."""
    return 8 * max(14 + probe_bytes + 4, 64)
