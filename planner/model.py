"""A plan: the flows to send, with all that is needed to install them and to solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from eldm.common.traces import IoamFields
from eldm.planner.options import DEFAULT_SIDS, SMALLEST_PROBE_BYTES, Steering
from eldm.topologies.model import End, Graph, Link, Monitor, Topology

if TYPE_CHECKING:
    from eldm.planner.steering.base import SteeringMethod

MAX_HOPS = 254
"""Probes leave with a TTL of 255, and every hop takes one."""


@dataclass(frozen=True)
class Encapsulation:
    """The kind of packet that a flow's probes are: an ICMP echo request, unless subclassed."""

    name: ClassVar[str] = "ICMP echo"
    agent_feature: ClassVar[str] = ""
    """The flag that an agent sets in its `Description` if it can send these. Empty if all can."""

    def target_fields(self, flow: "Flow") -> dict[str, Any]:
        """Return the fields of the `Target` message that tells an agent how to probe the flow."""
        return {"destination": flow.destination, "tos": flow.tos}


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
    encapsulation: Encapsulation = Encapsulation()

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
    def method(self) -> "SteeringMethod":
        """The implementation of the plan's steering method."""
        return self.steering.method

    @property
    def all_flows(self) -> tuple[Flow, ...]:
        """With the reserve."""
        return (*self.flows, *self.reserve)

    def ends(self, flow: Flow) -> list[End]:
        """The ports that a flow enters or leaves by."""
        graph, monitor = self.topology.graph, self.topology.monitor_at[flow.path[0]]
        links = (end for arc in flow.arcs(graph) for end in graph.hop(arc))
        return [(monitor.switch, monitor.port or 0), *links]


def highest_number(flows: Sequence[Flow]) -> int:
    """Return the highest number among flow ids such as f12, or 0 if there is none."""
    return max((int(f.id[1:]) for f in flows if f.id[1:].isdecimal() and len(f.id) < 20), default=0)


def probe_bits(probe_bytes: int) -> int:
    """A probe on the wire: with Ethernet's header and FCS, and padded to its shortest frame."""
    return 8 * max(14 + probe_bytes + 4, 64)
