"""The data model of a plan: the flows to probe, and all that installing and solving need."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, chain
from typing import TYPE_CHECKING, Any, ClassVar

from eldm.common.traces import IoamFields
from eldm.planner.options import DEFAULT_SIDS, SMALLEST_PROBE_BYTES, Steering
from eldm.topologies.model import End, Graph, Link, Monitor, Topology

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from eldm.planner.steering.base import SteeringMethod

MAX_HOPS = 254
"""The longest path of a probe. Probes leave with a TTL of 255, and every hop takes one from it."""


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
    """A path that probes follow from a monitor and back to it.

    The flow leaves `path[i]` for `path[i + 1]` by the port `ports[i]`. A *loop* is answered by its
    last switch. A *calibration* flow is a loop with no hops, and so measures only the host and its
    access link. A *host-to-host* flow is answered by the monitor at `path[turn]`, and the rest of
    its path is the reply's. A *tour* is a loop into whose probes the switches write the IOAM fields
    that `stamps` names.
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
        """The kind of flow: 'loop', 'tour', 'calibration' or 'host-to-host'."""
        if self.turn is not None:
            return "host-to-host"
        if self.stamps:
            return "tour"
        return "loop" if self.ports else "calibration"

    def arcs(self, graph: Graph) -> list[int]:
        """Return the arcs (link directions) that the flow crosses, in order."""
        return [graph.arc_from[end] for end in zip(self.path, self.ports)]


@dataclass(frozen=True)
class Unmeasured:
    """A link whose round-trip delay the plan does not determine, with the reason and the remedy."""

    link: int
    reason: str


@dataclass(frozen=True)
class Summary:
    """The size, coverage and cost of a plan. docs/formats.md defines each field."""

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
    """The flows that measure a network, as `make_plan` returns them.

    Attributes:
        topology: The network, with the chosen monitors and without any configured delays.
        algorithm: The algorithm that selected the routes.
        flows: The flows that are probed all the time.
        interval_ms: The time between two probes of one flow.
        summary: The plan's size, coverage and cost.
        unidentified: The links that the flows do not measure, each with the reason.
        notes: What the user should know about the plan, as sentences.
        probe_bytes: The size of each probe's IP packet.
        steering: How the probes are made to follow their paths.
        sids: The IPv6 prefix of the SRv6 segment identifiers (SIDs).
        reserve: Diagnostic flows, which are probed only while a tour is lost or its timestamps are
            unusable.
        idle_links: Links that no monitor can reach for now, and that keep their table entries.
        idle_monitors: Monitors that are out of use for now, and that keep their table entries.
        known_macs: The switches whose monitors' MAC addresses are real, and were not made up.
        local_csids_from: The number of hops from which a flow's compressed SIDs leave out their
            routers' part, or 0 if none do.
    """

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
    idle_links: tuple[Link, ...] = ()
    idle_monitors: tuple[Monitor, ...] = ()
    known_macs: frozenset[str] = frozenset()
    local_csids_from: int = 0

    @property
    def method(self) -> "SteeringMethod":
        """The implementation of the plan's steering method."""
        return self.steering.method

    @property
    def all_flows(self) -> tuple[Flow, ...]:
        """The regular flows, followed by the diagnostic flows."""
        return (*self.flows, *self.reserve)

    @property
    def directions(self) -> list[tuple[str, str]]:
        """The source and target of each direction of each link, in the order of a report's links.

        Among parallel links, the source is "NAME:PORT" or "NAME:INTERFACE".
        """
        graph = self.topology.graph
        return [(graph.source_name(arc), graph.names[head]) for arc, head in enumerate(graph.head)]

    def routing_matrix(self) -> "csr_array":
        """Return the sparse matrix with a row for each of `flows`, and a column for each of
        `directions`.

        An element is 1 if the flow crosses the direction. A calibration flow's row is all zeros.
        """
        from scipy.sparse import csr_array  # imported here, because it is slow to import

        graph = self.topology.graph
        rows = [sorted(flow.arcs(graph)) for flow in self.flows]
        columns, starts = list(chain(*rows)), list(accumulate(map(len, rows), initial=0))
        return csr_array(([1.0] * len(columns), columns, starts), (len(rows), graph.arc_count))

    def ends(self, flow: Flow) -> list[End]:
        """Return each switch and port by which a flow enters or leaves a switch."""
        graph, monitor = self.topology.graph, self.topology.monitor_at[flow.path[0]]
        links = (end for arc in flow.arcs(graph) for end in graph.hop(arc))
        return [(monitor.switch, monitor.port or 0), *links]


def highest_number(flows: Sequence[Flow]) -> int:
    """Return the highest number among flow ids such as f12, or 0 if there is none."""
    return max((int(f.id[1:]) for f in flows if f.id[1:].isdecimal() and len(f.id) < 20), default=0)


def probe_bits(probe_bytes: int) -> int:
    """Return a probe's size on the wire in bits, with Ethernet's header, checksum and padding."""
    return 8 * max(14 + probe_bytes + 4, 64)
