"""A plan: the flows to send, with all that is needed to install them and to solve."""

from dataclasses import dataclass, field

from eldm.planner.options import DEFAULT_SIDS, SMALLEST_PROBE_BYTES, Steering
from eldm.planner.steering.segments import IoamFields
from eldm.topologies.model import End, Graph, Link, Monitor, Topology

MAX_HOPS = 254
"""Probes leave with a TTL of 255, and every hop takes one."""


@dataclass(frozen=True)
class Flow:
    """A round trip from a monitor.

    `ports[i]` is where it leaves `path[i]` for `path[i + 1]`. A loop is answered by its last
    switch; a calibration flow is the loop with no hops. A host-to-host flow is answered by the
    monitor at `path[turn]`, and the rest of the path is the reply's. A tour is a loop that the
    switches stamp.
    """

    id: str
    path: tuple[str, ...]
    ports: tuple[int, ...]
    source: str = ""
    destination: str = ""
    tos: int = 0
    turn: int | None = None
    stamps: IoamFields = IoamFields.NONE
    segments: bytes = field(default=b"", repr=False)
    """The addresses that it visits, first to last, if it carries its path."""
    via: bytes = field(default=b"", repr=False, compare=False)
    """Behind a router, the host sends its probes as it would a packet for this address."""

    @property
    def kind(self) -> str:
        """'loop', 'tour', 'calibration' or 'host-to-host'."""
        if self.turn is not None:
            return "host-to-host"
        if self.stamps:
            return "tour"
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
    sweep_bytes: int | None = None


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
    steering: Steering = Steering.TOS
    sids: str = DEFAULT_SIDS
    reserve: tuple[Flow, ...] = ()
    """Loops that are probed only where a tour is lost, or its stamps are of no use."""
    idle_links: tuple[Link, ...] = ()
    idle_monitors: tuple[Monitor, ...] = ()
    """Both are out of reach for now, and keep their SIDs."""

    @property
    def all_flows(self) -> tuple[Flow, ...]:
        """With the reserve."""
        return (*self.flows, *self.reserve)

    def ends(self, flow: Flow) -> list[End]:
        """The ports that a flow enters or leaves by."""
        graph, monitor = self.topology.graph, self.topology.monitor_at[flow.path[0]]
        links = (end for arc in flow.arcs(graph) for end in graph.hop(arc))
        return [(monitor.switch, monitor.port or 0), *links]


def probe_bits(probe_bytes: int) -> int:
    """A probe on the wire: with Ethernet's header and FCS, and padded to its shortest frame."""
    return 8 * max(14 + probe_bytes + 4, 64)
